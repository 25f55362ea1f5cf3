"""Every message of the protocol. Docstrings and descriptions here become the AsyncAPI document."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Annotated, ClassVar, Literal, NamedTuple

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
Time = Annotated[float, Field(ge=0, description="Live: the sender's clock, in UTC seconds.")]
Slots = Annotated[tuple[Stamp, ...], Field(min_length=1)]

Base64 = Annotated[str, Field(description="Bytes, in base64.")]
Signature = Annotated[str, Field(max_length=88, description="Ed25519, in base64.")]
Hex32 = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$", description="A key or a digest, in hex.")]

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
Miss = Literal["late", "no tariff"]
Stage = Literal["search", "check", "second-search"]
Lack = Literal["pairs", "bids", "holding", "copies", "pin", "outcome"]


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
    digests: Base64 | None = Field(
        default=None, description="Blind: each block's digest. The roster holds the digest of them all."
    )
    unpriced: tuple[Count, ...] | None = Field(
        default=None, description="Live: the positions of the slots that have no tariff, and so no trade."
    )


class Call(Message):
    """The SFC's roll call. Each party answers with its status, and leaves on `closed`."""

    kind = "call"
    phase: Literal["opening", "closing", "closed"]
    only: tuple[Id, ...] | None = Field(
        default=None,
        description="If given, only these parties answer. An `opening` that names nobody is a sign of life.",
    )
    time: Time | None = None

    @property
    def is_sign_of_life(self) -> bool:
        return self.phase == "opening" and self.only == ()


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
    billing: bool | None = Field(default=None, description="Blind: the grid is still computing bills.")
    time: Time | None = None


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


class Endorsement(Frozen):
    """Blind: the signature of one of the three on an award, and on its own counts for that window."""

    abandoned: Count = Field(description="Attempts at the computation that it gave up.")
    failed: Count = Field(description="Checks that failed.")
    signature: Signature


Endorsements = Annotated[dict[Id, Endorsement], Field(max_length=3, description="By signer.")]
Confirmation = Annotated[
    Signature,
    Field(description="The trustee's signature. Alone, it serves for windows from before an upgrade."),
]


class Trouble(NamedTuple):
    """What went wrong in computing a blind window, or in many."""

    abandoned_attempts: int = 0
    failed_checks: int = 0

    @staticmethod
    def of(endorsements: Mapping[str, Endorsement] | None) -> "Trouble":
        """The highest counts that any of the three gives, so that none can hide a failure."""
        given = (endorsements or {}).values()
        return Trouble(
            *map(max, zip(Trouble(), *((each.abandoned, each.failed) for each in given), strict=True))
        )

    @staticmethod
    def total(each: Iterable["Trouble"]) -> "Trouble":
        return Trouble(*map(sum, zip(Trouble(), *each, strict=True)))

    def __str__(self) -> str:
        return f"attempts abandoned: {self.abandoned_attempts:,}, checks failed: {self.failed_checks:,}"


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
    endorsements: Endorsements | None = None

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
    billed: bool | None = Field(
        default=None,
        description="Blind: it is only a check on the bill that ends with this month, and is rounded alike.",
    )


class Receipt(Message):
    """The grid has stored an RU's invoice. It says nothing on whether the group's total is right."""

    kind = "receipt"
    month: Month = Field(
        description="`0000-00` in a receipt for nothing, which only says what the grid lacks."
    )
    lacks: tuple[Month, ...] | None = Field(
        default=None, description="Months whose invoices are overdue. The RU sends them, receipt or not."
    )
    bill: Base64 | None = Field(default=None, description="Blind: the RU's bill, which only it can read.")


NO_MONTH = "0000-00"


class PairKeys(Frozen):
    """Blind: the public keys that one of the three holds jointly with each of the others, and its signature."""

    before: Hex32
    after: Hex32
    signature: Signature


Announced = Annotated[
    dict[Id, PairKeys], Field(max_length=3, description="The keys for masking bids, by who announces them.")
]


class Pairs(Message):
    """Blind: one of the three gives the others every announcement of the pairs' keys that it has."""

    kind = "pairs"
    announced: Announced


class Ask(Message):
    """Blind: every candidate price of one window. An RU answers only the sweep that the tariff gives."""

    kind = "ask"
    slots: Slots
    sweeps: tuple[tuple[WirePrice, ...], ...] = Field(description="The distinct lists of prices.")
    sweep: tuple[Count, ...] = Field(description="For each slot, the position of its list in `sweeps`.")
    pairs: Announced | None = None

    @property
    def prices(self) -> tuple[tuple[int, ...], ...]:
        return tuple(self.sweeps[position] for position in self.sweep)


class Demand(Message):
    """Blind: the SFC declares its demand for one window. Only the first counts."""

    kind = "demand"
    slot: Stamp = Field(description="The window's first slot.")
    demand_kwh: tuple[Energy, ...]


class Reminder(Message):
    """Blind: the trustee lacks some bids. The prices follow from the tariff, so it need not list them."""

    kind = "reminder"
    slot: Stamp = Field(description="The window's first slot.")
    only: tuple[Id, ...] | None = Field(default=None, description="If given, only these RUs answer.")
    pairs: Announced | None = None


class Relay(Message):
    """Blind: to the RUs, a reminder from the SFC or the grid, or an award that the trustee passes on."""

    kind = "relay"
    reminder: Reminder | None = None
    award: Award | None = None


class Bid(Message):
    """Blind: an RU's offer at each price of a window, and whether it sells there, under three masks."""

    kind = "bid"
    slot: Stamp = Field(description="The window's first slot.")
    prices: str = Field(pattern=r"^[0-9a-f]{16}$", description="A digest of the prices that it answers.")
    key: Hex32 | None = Field(
        default=None, description="The RU's own. The first pin to count it certifies it."
    )
    signature: Signature | None = None
    words: Base64


class Holding(Message):
    """Blind: one of the three has stopped waiting for bids, and says which it holds."""

    kind = "holding"
    slot: Stamp = Field(description="The window's first slot.")
    lacking: dict[Id, Absence]
    digests: Base64 = Field(description="Of every other RU's bid, in the roster's order.")
    begun: Count | None = Field(default=None, description="Live: how many slots have begun, by its clock.")


class Copy(Message):
    """Blind: one of the three passes on a bid that another lacks."""

    kind = "copy"
    slot: Stamp = Field(description="The window's first slot.")
    ru: Id
    bid: Bid


class Pin(Message):
    """Blind: all that a window's answer depends on. The trustee signs it here, and the others in a vote."""

    kind = "pin"
    slot: Stamp = Field(description="The window's first slot.")
    demand_kwh: tuple[Energy, ...]
    left_out: dict[Id, Absence]
    stage: Stage = Field(description="What comes first: with `max_offer`, the range check.")
    attempt: Count = Field(description="0: a window has one pin, however many attempts it takes.")
    tariff: Hex32 | None = Field(default=None, description="A digest of the window's tariff.")
    bids: Hex32 | None = Field(default=None, description="A digest of the bids that count.")
    begun: Count | None = Field(
        default=None, description="Live: the most that any holding gives. These slots are not searched."
    )


class Exchange(Message):
    """A message about one attempt at a computation."""

    slot: Stamp = Field(description="The first slot of the window, or of the bills.")
    month: Month | None = Field(default=None, description="Given for bills: the last month that they cover.")
    attempt: Count


class Share(Exchange):
    """Blind: one step of the computation, from one of the three to another, which alone can read it."""

    kind = "share"
    step: Count
    sealed: Base64


class Stall(Exchange):
    """Blind: one of the three has waited too long, and says where it is."""

    kind = "stall"
    step: Count | None = Field(
        default=None, description="The step that it lacks. With no `lacks` either, it has lost the attempt."
    )
    lacks: Lack | None = Field(default=None, description="What it waits for, outside a computation.")
    rus: tuple[Id, ...] | None = Field(
        default=None, max_length=100, description="Whose bids it wants copied."
    )
    beat: Count | None = Field(default=None, description="It checks its link by hearing this back.")


class Checked(Exchange):
    """Blind: one of the three says whether every multiplication so far was right. Nothing is opened before."""

    kind = "check"
    step: Count
    passed: bool
    pin: Hex32 = Field(description="A digest of the pin, or of the awards that are billed.")
    commitments: Base64 | None = Field(default=None, description="To its two shares of the answer.")
    suspects: tuple[Id, ...] | None = Field(
        default=None, max_length=2, description="If it failed: the sender holds one of these at fault."
    )


class Opening(Exchange):
    """Blind: one of the three gives another the share of the answer that it lacks."""

    kind = "opening"
    step: Count | None = None
    sealed: Base64 | None = None


class Outcome(Message):
    """Blind: all that was opened for one window, which is a price and a total for each slot.

    The trustee signs it here, and the others in a vote.
    """

    kind = "outcome"
    slots: Slots
    prices: tuple[WirePrice | None, ...] = Field(description="Null where there is no trade.")
    supply_kwh: tuple[Energy, ...] = Field(description="The total offered at that price.")
    demand_kwh: tuple[Energy, ...]
    shares: tuple[float, ...]
    left_out: dict[Id, Absence]
    checked: bool = Field(description="Whether a total or a bid was out of range, so that a range check ran.")
    culprits: tuple[Id, ...] | None = Field(default=None, description="The RUs that the range check named.")
    void: bool | None = Field(default=None, description="The window was given up, and has no trade.")
    missed: Count | None = Field(
        default=None, description="Live: how many slots, from the first, began too soon to be traded."
    )
    confirmation: Confirmation | None = None
    endorsements: Endorsements | None = None


class Vote(Message):
    """Blind: a pin or an outcome that the SFC or the grid signs, or an outcome that any of the three repeats."""

    kind = "vote"
    pin: Pin | None = None
    outcome: Outcome | None = None
    words: Base64 | None = Field(
        default=None, description="For a party that has lost them: the masked offers at the outcome's prices."
    )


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
    missed: Miss | None = Field(default=None, description="Live: why the slot could not be traded.")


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
