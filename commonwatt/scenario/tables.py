"""The keys of a scenario file, their defaults and their limits."""

from datetime import date, datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from commonwatt.game.agreement import Agreement
from commonwatt.game.cost import CostModel
from commonwatt.game.window import SearchMethod
from commonwatt.protocol.terms import Behaviour, Offers, PeerBehaviour, RuBehaviour
from commonwatt.protocol.units import MAX_HORIZON, MAX_OFFER, MAX_PRICE, to_cents, to_wire

MAX_SLOTS = 1_100_000
MAX_RUS = 100_000
MAX_RU_SLOTS = 100_000_000
MAX_ENERGY = 1e9
MAX_SCENARIO_BYTES = 64 * 2**20

Quantity = Any
"""A number, a list, a draw or a file: `quantities.py` checks these."""
QUANTITIES = frozenset(
    {"retail", "feed_in", "demand", "generation", "load", "k", "essential", "acts_as_k", "forecast"}
)
Level = Annotated[float, Field(ge=0, le=MAX_ENERGY)]
Increment = Annotated[float, Field(ge=0.000001, le=MAX_PRICE)]
Charge = Annotated[float, Field(ge=0, le=MAX_PRICE)]
Seconds = Annotated[float, Field(ge=0.05, le=86_400)]
Name = Annotated[str, Field(min_length=1, max_length=100)]
Seed = Annotated[int, Field(ge=0)]
Scheme = Literal[
    "none", "game", "fixed", "mid-market", "supply-demand", "everyone", "everyone-static", "game-response"
]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


class Heading(Table):
    """The public keys at the top of a file. A field's description is what a refusal asks for."""

    version: Literal[1] = 1
    name: Name | None = None
    seed: Seed = 0
    currency: str | None = Field(
        default=None,
        pattern="^[A-Z]{3}$",
        description='an ISO 4217 code of three capitals, such as "EUR", "GBP" or "USD"',
    )
    time: dict[str, Any] = {}
    market: dict[str, Any] = {}
    ru: list[dict[str, Any]] = Field(
        min_length=1, description="a table for each home, under the heading [[ru]] in double brackets"
    )

    @property
    def auto_horizon(self) -> bool:
        return isinstance(horizon := self.market.get("horizon"), str) and horizon == "auto"

    @property
    def live(self) -> bool:
        return self.time.get("live") is True


class Top(Heading):
    faults: dict[str, Any] | None = None
    plan: dict[str, Any] = {}
    trustee: dict[str, Any] = {}
    grid: dict[str, Any] = Field(description="a [grid] table with retail and feed_in")
    sfc: dict[str, Any] = Field(description="an [sfc] table with demand")


class Time(Table):
    start: datetime | date | str = datetime(2024, 1, 1)
    timezone: str = "UTC"
    slots: Annotated[int, Field(ge=1, le=MAX_SLOTS)] = 1
    minutes: Annotated[int, Field(ge=1, le=1440)] = 60
    live: bool = False


class Market(Table):
    offers: Offers = "masked"
    search: SearchMethod = "probe"
    cost: CostModel = "capped"
    step: Increment = 0.5
    margin: Increment = 0.01
    group_size: Annotated[int, Field(ge=3, le=1000)] = 8
    price_budget: Annotated[int, Field(ge=2, le=1000)] = 16
    min_sellers: Annotated[int, Field(ge=1, le=MAX_RUS)] = 3
    horizon: int = Field(
        default=1, ge=1, le=MAX_HORIZON, description=f'a whole number from 1 to {MAX_HORIZON:,}, or "auto"'
    )
    """For "auto", the loader puts in a number."""
    timeout: Seconds | None = None
    startup: Seconds | None = None
    outage: Seconds = 300.0
    price: Literal["game", "mid-market"] | Increment = Field(
        default="game", description=f'"game", "mid-market", or cents per kWh from 0.000001 to {MAX_PRICE:,}'
    )
    fee: Charge = 0.0
    max_offer: Annotated[float, Field(ge=0.000001, le=MAX_OFFER)] | None = None
    lead: Annotated[float, Field(ge=1, le=86_400)] | None = None

    @property
    def agreement(self) -> Agreement:
        """The fee is held to the unit of every other price."""
        return Agreement(self.price, to_cents(to_wire(self.fee)))


class Plan(Table):
    scheme: Scheme = "mid-market"
    fixed_price: Charge | None = None
    batteries: list[Level] = Field(
        default=[], max_length=50, description="a list of up to 50 capacities in kWh, such as [10, 20]"
    )
    battery_cost: Annotated[float, Field(ge=0, le=1e12)] | None = None
    battery_years: Annotated[int, Field(ge=1, le=100)] = 15
    discount: float = Field(
        default=0.04, ge=0, lt=1, description="a yearly rate from 0 to below 1: 0.04 is 4%"
    )

    def cost_of(self, capacity: float) -> float:
        """Of a battery, installed."""
        return capacity * (self.battery_cost or 0.0)


class Faults(Table):
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    loss: Annotated[float, Field(ge=0, le=0.5)] = 0.0
    duplicate: Annotated[float, Field(ge=0, le=1)] = 0.0
    reorder: Annotated[float, Field(ge=0, le=0.5)] = 0.0
    delay: Annotated[float, Field(ge=0, le=60)] = 0.0
    offline: list[dict[str, Any]] = []


class Offline(Table):
    ru: Name
    first: Annotated[int, Field(ge=1)]
    last: Annotated[int, Field(ge=1)] | None = None


class Grid(Table):
    retail: Quantity
    feed_in: Quantity
    behaviour: PeerBehaviour = "honest"


class Trustee(Table):
    behaviour: PeerBehaviour = "honest"


class Sfc(Table):
    demand: Quantity
    generation: Quantity = None
    behaviour: Behaviour = "honest"
    battery: dict[str, Any] | None = None


class Battery(Table):
    capacity: Level
    power: Level
    efficiency: Annotated[float, Field(ge=0.01, le=1)] = 0.9
    initial: Level = 0.0
    policy: Literal["paper", "optimal"] = "paper"
    charge_below: float | Literal["auto"] = "auto"
    discharge_above: float | Literal["auto"] = "auto"
    charge_target: Level | None = None
    discharge_target: Level = 0.0


class Home(Table):
    """The keys that are a home's own."""

    behaviour: RuBehaviour = "honest"
    generation: Quantity = None
    k: Quantity = None
    essential: Quantity = None
    load: Quantity = None
    essential_share: Annotated[float, Field(ge=0, le=1)] = 0.5
    reference_price: Annotated[float, Field(gt=0, le=MAX_PRICE)] | None = None
    acts_as_k: Quantity = None
    blur: Annotated[float, Field(ge=0, le=5)] = 0.0
    retail: Quantity = None
    forecast: Quantity = "perfect"
    """Or "history", or a quantity."""


class Member(Table):
    """The keys of a home that its neighbours know."""

    name: Name
    count: Annotated[int, Field(ge=1, le=MAX_RUS)] | None = None


class Ru(Home, Member):
    external: bool = False
