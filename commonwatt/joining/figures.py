"""What each party's statement holds, as in its JSON. Money is in cents, and prices in cents per kWh."""

from collections.abc import Sequence
from typing import Literal

from pydantic import BaseModel, Field, SerializeAsAny

from commonwatt.protocol.calendar import Calendar
from commonwatt.protocol.terms import Offers, Role


class Statement(BaseModel):
    version: Literal[1] = 1
    role: Role
    name: str
    community: str
    fingerprint: str | None
    offers: Offers
    currency: str | None
    slots: int
    settled_slots: int
    dropped: dict[str, int]
    """Messages that this party ignored, by cause."""
    abandoned_attempts: int = 0
    failed_checks: int = 0
    """Of a blind market's searches, and of any bills that this party helped to compute."""
    live: bool = Field(default=False, exclude=True)
    calendar: Calendar = Field(exclude=True)
    by_slot: dict[str, list[float | None]] = Field(exclude=True)
    """Each column has a value for each settled slot."""


class _Month(BaseModel):
    month: str


class RuMonth(_Month):
    sold_kwh: float
    revenue: float
    gain: float | None
    """Over selling to the grid alone. None in books that do not hold the feed-in price."""
    invoice: Literal["received", "not received", "not due", "carried over"]
    cash_gain: float | None
    """What the sales earned above the feed-in price, less what any shortfall cost. None as for `gain`."""
    mean_price: float | None
    """Weighted by energy. None if nothing was sold."""
    billed: int | None = None
    """Blind: the grid's bill that ends with this month. It covers those before it that were carried over."""
    shortfall_kwh: float


class RuStatement(Statement):
    sold_kwh: float
    revenue: float
    gain: float | None
    cash_gain: float | None
    mean_price: float | None
    shortfall_kwh: float
    months: list[RuMonth]
    left_out_slots: int
    offered_slots: int
    sent: dict[str, int]
    """Every message that left the home, by kind."""


class Metered(BaseModel):
    """Each list holds the starts of settled slots that have ended."""

    no_reading: list[str]
    estimated: list[str]
    """Filled by a counter that came back."""
    measured_kwh: float
    """A home's export, or the SFC's demand less its generation."""


class MeteredRuStatement(Metered, RuStatement):
    unmeasured_kwh: float
    """Sold in slots that have no reading, or have not ended. The shortfall and the gains leave those out."""


class SfcTotals(BaseModel):
    demand_kwh: float
    bought_kwh: float
    grid_kwh: float
    paid_to_rus: float
    cost: float
    baseline_cost: float
    generation_kwh: float
    fees: float
    """Paid to the grid on what was bought. `cost` includes them."""


class SfcMonth(SfcTotals, _Month):
    pass


class SfcStatement(SfcTotals, Statement):
    degraded_slots: int
    unsearchable: list[str]
    """The start of each slot whose demand was too large for a blind search, so that it had no trade."""
    missed_slots: int = Field(exclude=True)
    """Those that an RU was missing from, or refused."""
    min_sellers: int | None = Field(exclude=True)
    months: list[SfcMonth]


class LiveSfcStatement(SfcStatement):
    missed: list[str]
    """The start of each slot that began before it could be traded."""
    no_tariff: list[str]
    """What it drew in these slots is in no cost."""


class MeteredSfcStatement(Metered, LiveSfcStatement):
    """Its demand, grid energy and costs are as measured, and as declared where there is no reading."""

    declared_kwh: float
    imbalance_cost: float
    """What `cost` is above the cost as it was cleared."""


class Payment(BaseModel):
    month: str
    ru: str
    sold_kwh: float | None
    invoiced: float | None
    status: Literal["pay", "disputed", "waiting", "no invoice", "carried over"]
    payable: float
    """The bill, or else the invoice, rounded to what can be paid. It is 0 unless the status is `pay`."""
    billed: int | None = None
    """Blind: what the three computed. An invoice is then only the home's own check."""


class Dispute(BaseModel):
    month: str
    rus: list[str]
    owed: float
    invoiced: float
    missing: list[str]
    """The payment is held until these RUs invoice."""
    paid: bool
    """Whether the group had been paid, so that only a late invoice is in dispute."""
    cause: Literal["invoices", "bills", "impossible bill"] = "invoices"


class GridStatement(Statement):
    grid_kwh: float
    to_pay: float
    payable: float
    """The sum of the rounded payments."""
    fees: float
    """What the SFC owes the grid on the kWh whose payment is agreed."""
    payments: list[Payment]
    disputed: list[Dispute]


class Opened(BaseModel):
    start: str
    price: float | None
    supply_kwh: float
    demand_kwh: float
    rus_left_out: int


class LiveOpened(Opened):
    retail: float | None
    feed_in: float | None
    """As the grid announced them. None where it had no tariff."""
    missed: bool


class LeftOut(BaseModel):
    ru: str
    reason: str
    slots: int


class RangeCheck(BaseModel):
    start: str
    culprits: list[str]


class TrusteeStatement(Statement):
    opened: Sequence[SerializeAsAny[Opened]]
    left_out: list[LeftOut]
    checks: list[RangeCheck]
