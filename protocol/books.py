"""Each party's memory, as typed tables. The shell commits it before sending what a step returned."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError, model_validator

from commonwatt.protocol.messages import Award, Bid, Holding, Order, Outcome, Pin, Price, Result, Trouble

T = TypeVar("T")


class Shelf(Protocol):
    """Books that can only be read: tables of JSON values under integer keys."""

    def get(self, table: str, key: int) -> Any:
        """The value, or None."""

    def scan(self, table: str) -> Iterator[tuple[int, Any]]:
        """Every row, in the order of its key."""

    def damaged(self, cause: str) -> Exception:
        """What to raise for records that make no sense."""


class Books(Shelf, Protocol):
    def put(self, table: str, key: int, value: Any) -> None: ...

    def clear(self, table: str) -> None: ...


class Table(Generic[T]):
    """One table's name and the type of its rows. A table with one row keeps it under 0."""

    names: ClassVar[set[str]] = set()

    def __init__(self, name: str, row: type[T]) -> None:
        self.name, self._row = name, row
        Table.names.add(name)

    @cached_property
    def _adapter(self) -> TypeAdapter[T]:
        return TypeAdapter(self._row)

    def _typed(self, books: Shelf, value: Any) -> T:
        try:
            return self._adapter.validate_python(value)
        except ValidationError:
            raise books.damaged(f"a record of {self.name} has the wrong form") from None

    def get(self, books: Shelf, key: int = 0) -> T | None:
        value = books.get(self.name, key)
        return None if value is None else self._typed(books, value)

    def put(self, books: Books, row: T, key: int = 0) -> None:
        books.put(self.name, key, row)

    def scan(self, books: Shelf) -> Iterator[tuple[int, T]]:
        return ((key, self._typed(books, value)) for key, value in books.scan(self.name))

    def clear(self, books: Books) -> None:
        books.clear(self.name)


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)


class Tally(Record):
    """What a party has sent and ignored. A process that is killed may leave its last few messages out."""

    sent: int = 0
    dropped: dict[str, int] = Field(default_factory=dict)
    kinds: dict[str, int] = Field(default_factory=dict)
    """Messages sent, by kind."""
    sequence: int = 0
    """The number of the latest signed message."""


TALLY = Table("tally", Tally)

# The SFC. Tables with a row for each window are keyed by the index of its first slot.


class Settlement(Record):
    award: Award
    order: Order
    result: Result
    rounds: int
    seconds: float


class BatteryState(Record):
    level: float
    day_level: float
    curves: list[tuple[int, list[float], list[float]]]
    """For each minute of the day, the latest prices and the supply at each."""
    opened: dict[int, list[tuple[float, float] | None]] = Field(default_factory=dict)
    """Blind: for each minute of the day, the last few prices and totals. None is no trade."""


class SfcState(Record):
    """What carries over from one window to the next."""

    next: int
    owed: list[float]
    battery: BatteryState | None


WINDOWS = Table("windows", Settlement)
STATE = Table("state", SfcState)
ASKED = Table("asked", Price)
"""The open window's questions, by round."""
DELIVERED = Table("delivered", bool)
CLOSED = Table("closed", bool)

# An RU.


class StoredSale(Record):
    """One window. A price is in wire units, and None where this RU did not trade; `offered` is in kWh."""

    prices: list[int | None]
    shares: list[float]
    offered: list[float]
    feed_in: list[int] | None = None
    """None if the RU did not hold the tariff, which in a signed market means that it did not trade."""
    retail: list[int] | None = None
    """Likewise, and in the books of versions 1 and 2, where no home could fall short."""
    left_out: int = 0
    """Slots in which it was not counted."""
    answered: bool = False
    billed: bool = False
    """Whether the three bill it from shares. Otherwise the RU's invoice is what it is paid by."""
    trouble: Trouble = Trouble()

    @model_validator(mode="after")
    def _has_every_slot(self) -> "StoredSale":
        lists = self.shares, self.offered, self.feed_in or self.prices, self.retail or self.prices
        if any(len(each) != len(self.prices) for each in lists):
            raise ValueError("its lists differ in length")
        return self


class StoredBid(Record):
    retail: tuple[int, ...]
    feed_in: tuple[int, ...]
    energy: list[int]


class Answers(NamedTuple):
    slots: list[int]
    prices: tuple[tuple[int, ...], ...]
    energy: list[int] | list[float]
    """At each price of each slot: kWh, or whole milliwatt-hours where offers are masked."""


SALES = Table("sales", StoredSale)
ANSWERS = Table("answers", Answers)
OWN_BIDS = Table("own-bids", StoredBid)
"""Blind: the bids that cannot be worked out again, which are a response function's, and all in a live market."""
SENT_BIDS = Table("sent-bids", str)
"""Blind: the digest of the one bid that the RU may send for a window."""
RECEIPTS = Table("receipts", str)
"""The month's name, by its number in the run."""


class Bill(NamedTuple):
    kwh: int
    cents: int


OWN_BILLS = Table("own-bills", Bill)
"""Blind: what the grid says that it will pay, by the number of the last month covered."""

# The grid.


class StoredInvoice(Record):
    month: str
    ru: str
    kwh: float
    cents: float


class Cleared(Record):
    """One group's month. `paid` holds each member's cents, and is empty while the payment is held."""

    month: str
    group: str
    owed: float
    invoiced: float
    agreed: bool
    paid: dict[str, float]
    missing: tuple[str, ...] = ()
    """Members that had sent no invoice by the deadline."""

    @property
    def final(self) -> bool:
        """Money that is held for want of an invoice is not lost to a home that was only away."""
        return self.agreed or not self.missing


class BilledMonth(Record):
    """Blind: what a month's awards come to, without any from before an upgrade, which are invoiced instead."""

    month: str
    kwh: float
    cents: float
    whole: bool
    """Whether that is all of them."""


class Payout(Record):
    """Blind: each RU's bill for one month, or for several if they had few trades."""

    months: tuple[str, ...]
    bills: dict[str, Bill]
    impossible: tuple[str, ...]
    """The RUs whose bills no honest offers could give."""


ORDERS = Table("orders", Order)
INVOICES = Table("invoices", StoredInvoice)
CLEARED = Table("cleared", Cleared)
BILLED_MONTHS = Table("billed-months", BilledMonth)
PAYOUTS = Table("payouts", Payout)
CHECK_INVOICES = Table("check-invoices", StoredInvoice)
"""Blind: what each RU makes its own bill."""

# The three that compute in a blind market.


class Signed(Record):
    """What a party has said of the open window, and so can never say otherwise."""

    slot: int
    demand: tuple[float, ...] | None = None
    holding: Holding | None = None
    pin: Pin | None = None
    outcome: Outcome | None = None


class Attempts(Record):
    latest: int = -1
    begun: int = 0
    failed: tuple[int, ...] = ()

    @property
    def trouble(self) -> Trouble:
        return Trouble(max(self.begun - 1, len(self.failed)), len(self.failed))


class Check(Record):
    """A range check that a total called for, or that named a home."""

    month: str
    culprits: tuple[str, ...] = ()


SIGNED = Table("signed", Signed)
HELD_BIDS = Table("held-bids", dict[str, Bid])
"""The open window's, by RU: under 0 those that came from the RUs, and under 1 the copies that count."""
CERTIFIED = Table("certified", dict[str, str])
"""The keys of the RUs that a window was the first to count."""
ATTEMPTS = Table("attempts", Attempts)
BILL_ATTEMPTS = Table("bill-attempts", Attempts)
"""By the number of the last month covered."""
CHECKS = Table("checks", Check)
OUTCOMES = Table("outcomes", Outcome)
"""All that was opened."""
SOLD = Table("sold", str)
"""The masked offers at a window's prices, by RU counted and slot traded, in base64. Bills are made from them."""

# Any party of a live market.


class StoredTariff(Record):
    """One window, in wire units."""

    retail: list[int]
    feed_in: list[int]
    unpriced: list[int]
    """The positions of the slots that have no tariff. Both prices are 0 there."""


class Reading(NamedTuple):
    """One slot, in kWh."""

    kwh: float
    """A home's export, or the SFC's demand less its own generation."""
    generation: float | None = None
    load: float | None = None
    estimated: bool = False
    """Whether it is a share of what a counter rose by in a long silence."""


TARIFFS = Table("tariffs", StoredTariff)
READINGS = Table("readings", Reading)
"""By slot. One with no row has no reading."""
DECLARED = Table("declared", tuple[float, ...])
"""The demand that the SFC has forecast from its meter."""

EARLIER_PIN = Table("pin", Pin)
"""The last that a party took part in before it upgraded."""
EARLIER = (EARLIER_PIN, Table("half", object), Table("bids", object))
"""What version 2 kept of its open window."""
