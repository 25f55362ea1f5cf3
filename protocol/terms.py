"""What enrolment pins in a party's folder. No message can change any of it."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from commonwatt.game.cost import CostModel
from commonwatt.protocol.calendar import Calendar

SFC, GRID, OBSERVER = "sfc", "grid", "observer"
Role = Literal["sfc", "grid", "ru", "observer"]
Offers = Literal["direct", "masked"]
SearchMethod = Literal["sweep", "probe"]
Behaviour = Literal["honest", "snoop", "overask", "split"]
Groups = dict[str, tuple[str, ...]]
"""Each group's members. With direct offers, each RU is a group of one that bears its id."""

RETRIES = 10
"""How often a silent party is asked again within one timeout."""


class Pinned(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Terms(Pinned):
    """What every party knows. Times are in seconds."""

    community: str
    calendar: Calendar
    offers: Offers
    horizon: int = 1
    price_budget: int = 16
    timeout: float = 5.0
    startup: float = 120.0
    outage: float = 300.0

    @property
    def retry(self) -> float:
        return self.timeout / RETRIES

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


class GridSetup(Pinned):
    role: Literal["grid"] = "grid"
    groups: Groups


class ObserverSetup(Pinned):
    role: Literal["observer"] = "observer"
