"""Every message of the protocol. Docstrings and descriptions here become the AsyncAPI document."""

from collections.abc import Iterator
from itertools import chain
from typing import Annotated, ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field

from commonwatt.game.supply import Absence
from commonwatt.protocol.units import MAX_PRICE, PER_CENT

Stamp = Annotated[int, Field(ge=0, lt=2**40, description="A slot's start, in UTC seconds.")]
WirePrice = Annotated[
    int, Field(ge=-MAX_PRICE * PER_CENT, le=MAX_PRICE * PER_CENT, description="Millionths of a cent per kWh.")
]
Energy = Annotated[float, Field(ge=0, description="kWh.")]
Masked = Annotated[int, Field(ge=0, lt=2**64, description="Milliwatt-hours plus masks, modulo 2^64.")]
Count = Annotated[int, Field(ge=0, lt=2**31)]
Id = Annotated[str, Field(max_length=64, description="A party's or a group's id.")]
Month = Annotated[str, Field(pattern=r"^[0-9]{4}-[0-9]{2}$", description="A local calendar month.")]
Slots = Annotated[tuple[Stamp, ...], Field(min_length=1)]

Base64 = Annotated[str, Field(description="Bytes, in base64.")]
Confirmation = Annotated[
    str, Field(max_length=88, description="The trustee's signature on an award's other fields, in base64.")
]

Reason = Literal[
    "unknown-slot",
    "outside-tariff",
    "over-budget",
    "second-award",
    "bad-share",
    "price-not-asked",
    "not-the-sweep",
    "unconfirmed",
]
Stage = Literal["search", "check", "second-search"]


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Message(Frozen):
    kind: ClassVar[str]
    v: Literal[1] = 1


class Tariff(Message):
    """The grid's prices for a block of consecutive slots."""

    kind = "tariff"
    start: Stamp
    retail: tuple[WirePrice, ...]
    feed_in: tuple[WirePrice, ...]


class Call(Message):
    """The SFC's roll call. Each party answers with its status, and leaves on `closed`."""

    kind = "call"
    phase: Literal["opening", "closing", "closed"]
    only: tuple[Id, ...] | None = Field(
        default=None,
        description="If given, only these parties answer. An `opening` that names nobody is a sign of life.",
    )


STILL_OPEN = Call(phase="opening", only=())
"""The sign of life of a market that is slow. It asks nothing of anyone."""


class Status(Message):
    """A party's presence and progress. `gone` is also its last will."""

    kind = "status"
    state: Literal["ready", "done", "gone"]
    next: Stamp | None = Field(
        default=None, description="The first slot whose award or order the party lacks."
    )
    tariff: Stamp | None = Field(default=None, description="A slot whose tariff the party asks the grid for.")
    until: Stamp | None = Field(default=None, description="With `gone`: a planned absence, up to this slot.")
    beat: Count | None = Field(
        default=None, description="From the SFC, which checks its link by hearing it back."
    )


class Price(Message):
    """One round: candidate prices for each of some slots of one window."""

    kind = "price"
    round: Count
    slots: Slots
    prices: tuple[tuple[WirePrice, ...], ...]
    only: tuple[Id, ...] | None = Field(default=None, description="If given, only these RUs answer.")
    retry: Count | None = Field(default=None, description="Counts up when the SFC asks again.")


class Offer(Message):
    """An RU's energy at each price of a round, in the shape of `prices`: either `kwh` or `masked`."""

    kind = "offer"
    slot: Stamp = Field(description="The first slot of the price message that this answers.")
    round: Count
    kwh: tuple[tuple[Energy, ...], ...] | None = None
    masked: tuple[tuple[Masked, ...], ...] | None = None


class Refusal(Message):
    """An RU rejects a whole price message or award. The reason never depends on its private values."""

    kind = "refusal"
    slot: Stamp = Field(description="The first slot of the rejected message.")
    round: Count | None = Field(default=None, description="Absent where an award is rejected.")
    reason: Reason


class Award(Message):
    """The settlement of one window. Each RU that was counted sells `share` of its offer at `price`."""

    kind = "award"
    slots: Slots
    prices: tuple[WirePrice | None, ...] = Field(description="Null where there is no trade.")
    shares: tuple[float, ...]
    absent: tuple[tuple[Id, ...], ...] = Field(
        description="For each slot, the groups, or blind RUs, that were not counted."
    )
    absent_throughout: tuple[Id, ...] | None = Field(
        default=None,
        description="Those not counted in any slot. Used only where `absent` would make the message too big.",
    )
    confirmation: Confirmation | None = None

    def counts(self, name: str) -> list[bool]:
        """Whether a group, or a blind RU, was counted in each slot."""
        present = name not in (self.absent_throughout or ())
        return [present and name not in absent for absent in self.absent]

    @property
    def ever_absent(self) -> list[str]:
        return list(dict.fromkeys(chain(self.absent_throughout or (), *self.absent)))


class Order(Message):
    """The energy that the SFC draws from the grid in one window."""

    kind = "order"
    slots: Slots
    grid_kwh: tuple[float, ...] = Field(
        description='Negative while the SFC exports from its own panels, or with cost = "paper".'
    )
    owed: dict[Month, dict[Id, float]] = Field(
        description="For each month that ends in this window, the cents owed to each group."
    )


class Invoice(Message):
    """An RU's total for a month, which only the grid can read."""

    kind = "invoice"
    month: Month
    sealed: str = Field(pattern=r"^[0-9a-f]{128}$", description="HPKE ciphertext, in hex.")


class Receipt(Message):
    """The grid has stored an RU's invoice. It says nothing on whether the group's total is right."""

    kind = "receipt"
    month: Month = Field(
        description="`0000-00` in a receipt for nothing, which only says what the grid lacks."
    )
    lacks: tuple[Month, ...] | None = Field(
        default=None, description="Months whose invoices are overdue. The RU sends them, receipt or not."
    )


NO_MONTH = "0000-00"


class Ask(Message):
    """Blind: every candidate price of one window. An RU answers only the sweep that the tariff gives."""

    kind = "ask"
    slots: Slots
    sweeps: tuple[tuple[WirePrice, ...], ...] = Field(description="The distinct lists of prices.")
    sweep: tuple[Count, ...] = Field(description="For each slot, the position of its list in `sweeps`.")

    @property
    def prices(self) -> tuple[tuple[int, ...], ...]:
        return tuple(self.sweeps[position] for position in self.sweep)


class Demand(Message):
    """Blind: the SFC declares its demand for one window. The trustee takes only the first."""

    kind = "demand"
    slot: Stamp = Field(description="The window's first slot.")
    demand_kwh: tuple[Energy, ...]


class Reminder(Message):
    """Blind: the trustee lacks some bids. The prices follow from the tariff, so it need not list them."""

    kind = "reminder"
    slot: Stamp = Field(description="The window's first slot.")
    only: tuple[Id, ...] | None = Field(default=None, description="If given, only these RUs answer.")


class Bid(Message):
    """Blind: an RU's offer at each price of a window, and whether it sells there, under three masks."""

    kind = "bid"
    slot: Stamp = Field(description="The window's first slot.")
    prices: str = Field(pattern=r"^[0-9a-f]{16}$", description="A digest of the prices that it answers.")
    words: Base64


class Pin(Message):
    """Blind: the trustee fixes the demand and who counts, and starts an attempt at the computation."""

    kind = "pin"
    slot: Stamp = Field(description="The window's first slot.")
    demand_kwh: tuple[Energy, ...]
    left_out: dict[Id, Absence]
    stage: Stage = Field(description="After a search that meets an impossible total come the other two.")
    attempt: Count = Field(description="Counts up through a window's stages, and after a crash.")


class Share(Message):
    """Blind: one step of the computation, from one of the three to another, which alone can read it."""

    kind = "share"
    slot: Stamp = Field(description="The window's first slot.")
    attempt: Count
    step: Count
    sealed: Base64


class Stall(Message):
    """Blind: one of the three has waited too long, and says where it is."""

    kind = "stall"
    slot: Stamp = Field(description="The window's first slot.")
    attempt: Count
    step: Count | None = Field(
        default=None, description="The step that it lacks. Absent if it has lost the attempt in a crash."
    )


class Opening(Message):
    """Blind: the grid and the trustee open an attempt's answer between them, each after storing its half."""

    kind = "opening"
    slot: Stamp = Field(description="The window's first slot.")
    attempt: Count
    sealed: Base64 | None = Field(
        default=None, description="Absent where the grid says only that it is ready."
    )


class Outcome(Message):
    """Blind: all that was opened for one window, which is a price and a total for each slot."""

    kind = "outcome"
    slots: Slots
    prices: tuple[WirePrice | None, ...] = Field(description="Null where there is no trade.")
    supply_kwh: tuple[Energy, ...] = Field(description="The total offered at that price.")
    demand_kwh: tuple[Energy, ...]
    shares: tuple[float, ...]
    left_out: dict[Id, Absence]
    checked: bool = Field(description="Whether a total was impossible, so that the bids were range-checked.")
    confirmation: Confirmation


class Tried(Frozen):
    """What one round taught the SFC about one slot."""

    slot: Stamp
    demand_kwh: float
    prices: tuple[WirePrice, ...]
    supply_kwh: tuple[float, ...]
    costs: tuple[float, ...]
    restated: bool = Field(description="Demand or the groups counted changed: these replace earlier points.")
    best_price: WirePrice | None = None
    best_cost: float


class Search(Message):
    """The SFC's working after a round, with its running minimum. For the observer alone."""

    kind = "search"
    round: Count
    slots: tuple[Tried, ...]
    left_out: dict[Id, Absence] = Field(description="The groups that dropped out in this round.")


class Settled(Frozen):
    """The SFC's record of one slot. Money is in cents."""

    slot: Stamp
    retail: WirePrice
    price: WirePrice | None = None
    demand_kwh: float
    generation_kwh: float | None = Field(default=None, description="Absent if the SFC has no panels.")
    battery_kwh: float
    stored_kwh: float
    bought_kwh: float
    grid_kwh: float
    cost: float
    baseline_cost: float
    rus: Count
    rounds: Count
    best_round: Count | None = None
    left_out: dict[Id, Absence]
    degraded: bool
    unsearchable: bool | None = Field(
        default=None,
        description="Blind: the demand was too large for the search at this tariff, so no trade.",
    )


class Result(Message):
    """The SFC's record of one window. For the observer alone."""

    kind = "result"
    slots: tuple[Settled, ...]
    left_out: dict[Id, Absence] | None = Field(
        default=None,
        description="Those left out of every slot. Used only where the slots' own lists would be too big.",
    )

    @property
    def rows(self) -> Iterator[Settled]:
        """Each slot's record, with all who were left out of it."""
        for row in self.slots:
            yield row.model_copy(update={"left_out": self.left_out | row.left_out}) if self.left_out else row
