"""All that one party knows: the public terms, its own folder, and the messages that it sent or received."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from numpy.typing import NDArray

from commonwatt.game.agreement import worth
from commonwatt.game.arrays import Array, Flags
from commonwatt.protocol.attendance import Attendance
from commonwatt.protocol.bills import Periods
from commonwatt.protocol.crypto.sealing import Total, unseal
from commonwatt.protocol.messages import Award, Invoice, Message, Offer, Outcome, Price, Tariff
from commonwatt.protocol.ru.household import Household
from commonwatt.protocol.sweep import slot_sweep
from commonwatt.protocol.terms import Terms
from commonwatt.protocol.topics import Dropped
from commonwatt.protocol.units import MAX_OFFER, PER_CENT, to_wire


class Answers(NamedTuple):
    """Every offer seen for one slot, by RU and by price in rising order."""

    slot: int
    prices: Array
    values: NDArray[Any]
    """kWh, or masked milliwatt-hours. Zero where there was no answer."""
    given: Flags


class Opened(NamedTuple):
    """What a blind market opened, for each slot that traded. Prices are in cents, and energy in kWh."""

    slot: NDArray[np.intp]
    price: Array
    cheaper: Array
    dearer: Array
    """The candidate prices on either side. NaN at an end of the sweep."""
    worth: Array
    """Retail less the fee."""
    total: Array
    demand: Array
    """Infinite where all that is offered is bought."""

    @property
    def share(self) -> Array:
        return np.minimum(self.demand / self.total, 1.0)

    def only(self, which: NDArray[Any]) -> "Opened":
        return Opened._make(values[which] for values in self)


class SlotOutcome(NamedTuple):
    price: int | None
    total: float
    demand: float
    left_out: tuple[str, ...]
    billed: bool = True
    """False in version 2, where homes were paid by exact invoices."""


class Sales(NamedTuple):
    slots: range
    totals: dict[str, Total]
    """By RU."""
    rounded: bool


@dataclass
class _Round:
    question: Price | None = None
    replies: dict[int, NDArray[Any]] = field(default_factory=dict)


class View:
    def __init__(
        self,
        party: str,
        terms: Terms,
        roster: Attendance,
        household: Household | None = None,
        key: X25519PrivateKey | None = None,
    ) -> None:
        """`household` is an RU's own values, and `key` the one that opens the grid's invoices."""
        self.party, self.terms, self.roster, self.household, self._key = party, terms, roster, household, key
        self.retail, self.feed_in = np.full((2, terms.calendar.slots), np.nan)
        self.settled = np.full(terms.calendar.slots, np.nan)
        """The price awarded in each slot."""
        self.invoices: defaultdict[str, dict[str, Total]] = defaultdict(dict)
        self.bills: defaultdict[str, dict[str, Total]] = defaultdict(dict)
        """Blind: in whole kWh and cents, by the last month that they cover."""
        self.outcomes: dict[int, SlotOutcome] = {}
        self._dtype = np.uint64 if terms.offers == "masked" else np.float64
        self._rounds: list[_Round] = []
        self._latest: dict[tuple[int, int], _Round] = {}

    @property
    def worth(self) -> Array:
        """Retail less the fee, which is what the SFC weighs each price against."""
        return np.asarray(worth(self.retail, self.terms.fee))

    def hear(self, sender: str, message: Message) -> None:
        index = self.terms.calendar.index
        match message:
            case Offer() if sender in self.roster.position and sender != self.party:
                if rows := message.masked if self.terms.offers == "masked" else message.kwh:
                    values = np.fromiter(chain.from_iterable(rows), self._dtype)
                    self._round(message.slot, message.round).replies[self.roster.position[sender]] = values
            case Price() if len(message.slots) == len(message.prices):
                self._round(message.slots[0], message.round, message).question = message
            case Tariff() if (first := index(message.start)) is not None:
                for known, prices in ((self.retail, message.retail), (self.feed_in, message.feed_in)):
                    block = known[first : first + len(prices)]
                    block[:] = np.array(prices[: len(block)]) / PER_CENT
            case Outcome():
                columns = message.slots, message.prices, message.supply_kwh, message.demand_kwh
                for stamp, price, supply, demand in zip(*columns, strict=False):
                    if (slot := index(stamp)) is not None:  # A trustee that steers sends a false one first.
                        left_out, billed = tuple(message.left_out), bool(message.endorsements)
                        self.outcomes[slot] = SlotOutcome(price, supply, demand, left_out, billed)
            case Award():
                for stamp, price in zip(message.slots, message.prices, strict=False):
                    if price is not None and (slot := index(stamp)) is not None:
                        self.settled[slot] = price / PER_CENT
            case Invoice() if self._key and sender in self.roster.position:
                with suppress(Dropped):
                    total = unseal(message, self.terms.community, sender, self._key)
                    (self.bills if message.billed else self.invoices)[message.month].setdefault(sender, total)

    def sales(self) -> Iterator[Sales]:
        """Each set of totals that the grid has been given."""
        periods = Periods(self.terms.calendar)
        for slot in range(self.terms.calendar.slots) if self.bills else ():
            outcome = self.outcomes.get(slot, SlotOutcome(None, 0.0, 0.0, ()))
            period = periods.add(slot, float(outcome.price is not None)) if outcome.billed else None
            if period and (bills := self.bills.get(period.months[-1])):
                yield Sales(period.slots, bills, rounded=True)
        for month, slots in self.terms.calendar.months().items() if self.invoices else ():
            if invoices := self.invoices.get(month):
                billed = (slot for slot in slots if slot in self.outcomes and self.outcomes[slot].billed)
                yield Sales(range(slots.start, next(billed, slots.stop)), invoices, rounded=False)

    def _round(self, stamp: int, number: int, question: Price | None = None) -> _Round:
        """A dishonest SFC may use a round's number again, for other prices."""
        known = self._latest.get((stamp, number))
        old = known.question if known else None
        if known is None or (
            old and question and (old.slots, old.prices) != (question.slots, question.prices)
        ):
            known = self._latest[stamp, number] = _Round()
            self._rounds.append(known)
        return known

    def sweep(self, slot: int) -> tuple[int, ...]:
        """A blind slot's candidate prices, in wire units. Empty if its tariff was not heard."""
        if self.terms.blind is None or np.isnan(self.retail[slot] + self.feed_in[slot]):
            return ()
        return slot_sweep(self.terms.blind, to_wire(self.retail[slot]), to_wire(self.feed_in[slot])).prices

    def opened(self, slots: int) -> Opened:
        """What was opened in the first so many slots."""
        rows, capped = [], self.terms.blind and self.terms.blind.cost == "capped"
        most = self.worth
        for slot, (price, total, demand, absent, _) in sorted(self.outcomes.items()):
            possible = 0 < total <= MAX_OFFER * len(self.roster.position) and len(absent) < len(
                self.roster.position
            )
            if slot < slots and possible and price and price in (sweep := self.sweep(slot)):
                at = sweep.index(price)
                cheaper, dearer = np.array((np.nan, *sweep, np.nan)[at : at + 3 : 2]) / PER_CENT
                wanted = demand if capped else np.inf
                rows.append((slot, price / PER_CENT, cheaper, dearer, most[slot], total, wanted))
        indices, *values = np.reshape(rows, (-1, len(Opened._fields))).T
        return Opened(indices.astype(np.intp), *values)

    def counted(self, slots: Sequence[int]) -> Flags:
        """By slot and RU, for slots whose outcome was heard."""
        counted, position = np.ones((len(slots), len(self.roster.position)), bool), self.roster.position
        for row, slot in zip(counted, slots, strict=True):
            row[[position[ru] for ru in self.outcomes[slot].left_out if ru in position]] = False
        return counted

    def answers(self, slots: int) -> Iterator[Answers]:
        """What was offered in each of the first so many slots, whichever round it came in."""
        windows: defaultdict[int, list[_Round]] = defaultdict(list)
        for round in self._rounds:
            first = self.terms.calendar.index(round.question.slots[0]) if round.question else None
            if round.replies and first is not None and first < slots:
                windows[first // self.terms.horizon].append(round)
        for _, rounds in sorted(windows.items()):
            yield from (each for each in self._tabulate(rounds) if each.slot < slots)

    def _tabulate(self, rounds: list[_Round]) -> Iterator[Answers]:
        asked = [
            [(stamp, price) for stamp, row in zip(q.slots, q.prices, strict=True) for price in row]
            for q in (round.question for round in rounds)
            if q
        ]
        pairs = sorted(set(chain.from_iterable(asked)))
        if not pairs:
            return
        column = {pair: number for number, pair in enumerate(pairs)}
        values = np.zeros((len(self.roster.position), len(pairs)), self._dtype)
        given = np.zeros(values.shape, bool)
        for round, its_pairs in zip(rounds, asked, strict=True):
            replies = {ru: row for ru, row in round.replies.items() if len(row) == len(its_pairs)}
            if replies and its_pairs:
                cells = np.ix_(list(replies), [column[pair] for pair in its_pairs])
                values[cells], given[cells] = list(replies.values()), True
        stamps, prices = np.array(pairs).T
        usable = given.any(axis=0) & (prices > 0)
        for stamp in sorted(set(stamps[usable].tolist())):
            if (slot := self.terms.calendar.index(stamp)) is not None:
                its = np.flatnonzero(usable & (stamps == stamp))
                yield Answers(slot, prices[its] / PER_CENT, values[:, its], given[:, its])
