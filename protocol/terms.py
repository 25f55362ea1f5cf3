"""What enrolment pins in a party's folder. No message can change any of it."""

import math
from typing import Literal

from pydantic import BaseModel, ConfigDict

from commonwatt.game.agreement import Agreement, PriceRule
from commonwatt.game.cost import CostModel
from commonwatt.game.forecast import lag_of
from commonwatt.game.window import SearchMethod
from commonwatt.protocol.calendar import Calendar

SFC, GRID, TRUSTEE, OBSERVER = "sfc", "grid", "trustee", "observer"
THREE = (SFC, GRID, TRUSTEE)
"""The parties that compute in a blind market, in the order of their places in the secret sharing."""
Role = Literal["sfc", "grid", "trustee", "ru", "observer"]
Offers = Literal["direct", "masked", "blind"]
Behaviour = Literal["honest", "snoop", "overask", "split", "tamper", "steer"]
PeerBehaviour = Literal["honest", "tamper", "steer", "split"]
"""The grid's or the trustee's."""
RuBehaviour = Literal["honest", "nonsense", "overstate"]
Groups = dict[str, tuple[str, ...]]
"""Each group's members. With direct offers, each RU is a group of one that bears its id.
A blind market has one group, which the SFC owes as a whole."""

RETRIES = 10
"""How often a silent party is asked again within one timeout."""


def lead_of(lead: float | None, calendar: Calendar) -> float:
    """With its default."""
    return lead or min(120.0, calendar.seconds / 2)


class Pinned(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class _Agreed(Pinned):
    price: PriceRule = "game"
    fee: float = 0.0

    @property
    def agreement(self) -> Agreement:
        return Agreement(self.price, self.fee)


class BlindTerms(_Agreed):
    """What fixes the candidate prices and the winner of a blind market, so that the SFC chooses neither."""

    step: float
    margin: float
    cost: CostModel
    min_sellers: int
    homes: int
    per_kwh: int
    """Units of energy in a kWh."""
    max_offer: float | None = None
    """The most kWh that a home may offer in a slot. If it is set, every bid is range-checked."""


class Terms(_Agreed):
    """What every party knows. Times are in seconds."""

    community: str
    calendar: Calendar
    offers: Offers
    horizon: int = 1
    price_budget: int = 16
    timeout: float = 5.0
    startup: float = 120.0
    outage: float = 300.0
    blind: BlindTerms | None = None
    signed: bool = False
    """Whether every message must prove its sender. Always so in a blind market."""
    currency: str | None = None
    live: bool = False
    """Whether the market follows the wall clock."""
    lead: float | None = None
    """How long before it starts a window is negotiated."""

    @property
    def lead_seconds(self) -> float:
        return lead_of(self.lead, self.calendar)

    @property
    def lag(self) -> int:
        return lag_of(self.lead, self.calendar.minutes)

    @property
    def hubs(self) -> tuple[str, ...]:
        """The parties that all RUs write to."""
        return THREE if self.blind else (SFC, GRID)

    @property
    def retry(self) -> float:
        return self.timeout / RETRIES

    @property
    def keepalive(self) -> int:
        return round(min(max(2 * self.timeout, 2), 600))

    @property
    def endurance(self) -> float:
        """How long a party waits for the broker, or for one that it cannot do without."""
        return math.inf if self.live else self.outage

    @property
    def patience(self) -> float:
        """How long a party may be gone and still come back: an outage, and then a restart."""
        return self.endurance + self.startup

    def window_at(self, stamp: int) -> range | None:
        """The window that starts at exactly this time, if there is one."""
        index = self.calendar.index(stamp)
        return None if index is None or index % self.horizon else self.window(index)

    def window(self, index: int) -> range:
        """The slots that are negotiated and settled together with this one."""
        first = index - index % self.horizon
        return range(first, min(first + self.horizon, self.calendar.slots))


class BatteryTerms(Pinned):
    capacity: float
    power: float
    efficiency: float
    initial: float
    policy: Literal["paper", "optimal"]
    charge_below: float | Literal["auto"]
    discharge_above: float | Literal["auto"]
    charge_target: float
    discharge_target: float


class SfcSetup(Pinned):
    role: Literal["sfc"] = "sfc"
    groups: Groups
    search: SearchMethod
    cost: CostModel
    step: float
    margin: float
    behaviour: Behaviour = "honest"
    battery: BatteryTerms | None = None


class RuSetup(Pinned):
    role: Literal["ru"] = "ru"
    group: str
    peers: dict[str, str]
    """The public keys, in hex, of the group's other members."""
    grid_key: str
    external: bool = False
    behaviour: RuBehaviour = "honest"


class GridSetup(Pinned):
    role: Literal["grid"] = "grid"
    groups: Groups
    behaviour: PeerBehaviour = "honest"


class TrusteeSetup(Pinned):
    role: Literal["trustee"] = "trustee"
    groups: Groups
    behaviour: PeerBehaviour = "honest"


class ObserverSetup(Pinned):
    role: Literal["observer"] = "observer"


Setup = SfcSetup | RuSetup | GridSetup | TrusteeSetup | ObserverSetup


class Keyring(Pinned):
    """The part of a signed market's roster that one party needs. Keys are public, and in hex."""

    roster: str
    """The whole roster's digest. Every signature, MAC and blind mask is bound to it."""
    verify_keys: dict[str, str]
    """The Ed25519 keys of the SFC, the grid and the trustee."""
    keys: dict[str, str]
    """The X25519 keys of those that this party writes to or hears from."""
    tariff: str | None = None
    """The digest of a blind market's tariff, if the grid gave it before the roster was made."""
