"""Dishonest SFCs for direct and masked offers, so that users can test the privacy claims.

Each still settles at the best price that it asked.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.game.probe import ROUNDS, probe_prices
from commonwatt.game.slopes import Line, read_lines
from commonwatt.game.supply import Absence, SlotSupply
from commonwatt.protocol.sfc.rounds import Rounds
from commonwatt.protocol.terms import Behaviour, Terms
from commonwatt.protocol.units import MAX_HORIZON, MAX_PRICES_PER_MESSAGE, to_cents, to_wire

_PER_ROUND = MAX_PRICES_PER_MESSAGE // MAX_HORIZON
"""Prices for one slot that fit in a message, whatever the horizon."""

Plan = dict[int, list[int]]
"""Wire prices by slot index."""


class Snoop(Rounds):
    """Keeps to the budget, but spends it on finding the kinks in one group's sum: another group each slot.

    Two prices close together give the sum's slope there. Where two such lines cross lies either a kink, whose
    size is one member's `k`, or a line not yet found.
    """

    def prices(self, supply: SlotSupply) -> Array:
        slot, budget = supply.slot, self.terms.price_budget
        # Near a price of zero, 1/price stretches so far that the budget would all be spent there.
        start, end = 1 / max(slot.lowest, slot.highest / 10), 1 / slot.highest
        step = (start - end) / 100
        ends = [start, end, start - step, end + step]
        wanted = _towards_kinks(self._lines(supply), step) if supply.prices else ends
        new = [p for p in dict.fromkeys(to_wire(1 / x) for x in wanted) if p not in supply.prices]
        if not new:  # With no kink left to find, what remains of the budget may as well lower the cost.
            return probe_prices(slot, supply.curve, budget, ROUNDS - 1)[:_PER_ROUND]
        room = min(budget - len(supply.prices), _PER_ROUND)
        return np.array(sorted(map(to_cents, new[:room])))

    def _lines(self, supply: SlotSupply) -> list[Line]:
        counted = np.flatnonzero(supply.counted)
        group = counted[supply.index % len(counted)]
        sums = supply.sums[:, group].tolist()
        return read_lines(supply.curve.prices.tolist(), sums, int(self.attendance.sizes[group]))


def _towards_kinks(lines: list[Line], step: float) -> list[float]:
    """Values of 1/price to ask next: one in each chord whose shape is unknown and follows a known line."""
    known = [line.straight or line.width < 1.5 * step for line in lines]
    wanted = []
    for i in range(1, len(lines)):
        if known[i] or not known[i - 1]:
            continue
        start, end = lines[i].first[0], lines[i].last[0]
        if i + 1 < len(lines) and known[i + 1]:
            crossing = lines[i - 1].crossing(lines[i + 1])
            wanted.append(crossing if end < crossing < start else (start + end) / 2)
        else:
            wanted.append(end + step)
    return wanted


class ExtraQuestion(NamedTuple):
    """Wire prices by slot index, for some RUs or for all."""

    prices: dict[int, tuple[int, ...]]
    only: tuple[str, ...] | None = None


class AsksMore(Rounds):
    """After the search it asks further questions, whose answers play no part in the settlement."""

    _extra: Iterator[ExtraQuestion] | None = None

    @abstractmethod
    def extra_questions(self, slots: Sequence[SlotSupply]) -> Iterator[ExtraQuestion]: ...

    def next_round(self) -> bool:
        if self._extra is None:
            if super().next_round():
                return True
            self._extra = self.extra_questions([supply for supply in self.slots if supply.prices])
        if question := next(self._extra, None):
            self.begin(self.question_of(*question))
        return question is not None

    def finish_round(self) -> None:
        if self._extra is None:
            super().finish_round()

    def give_up(self) -> None:
        if self._extra is None:
            super().give_up()

    def leave_out(self, ru: str, reason: Absence) -> None:
        if self._extra is None or reason != "refused":
            super().leave_out(ru, reason)


class Overask(AsksMore):
    """Searches honestly and uses up the budget. Then it asks one price more, and one outside the tariff."""

    def extra_questions(self, slots: Sequence[SlotSupply]) -> Iterator[ExtraQuestion]:
        fresh = {b.index: _unasked(b, _left(b, self.terms) + 1) for b in slots}
        yield from _ask({slot: prices[:-1] for slot, prices in fresh.items()})
        yield from _ask({slot: prices[-1:] for slot, prices in fresh.items()})
        yield from _ask(_outside_tariff(slots))


class Split(AsksMore):
    """Holds back a price, and then treats the members of each group in three different ways.

    Each third has its budget filled with prices of its own, in the hope that masks cancel across prices.
    Then all are asked a price that only the first third has answered. Last, that third is sent a price
    outside the tariff.
    """

    def prices(self, supply: SlotSupply) -> Array:
        if self.market.setup.search == "sweep":
            return super().prices(supply)
        return probe_prices(supply.slot, supply.curve, self.terms.price_budget - 1, self.rounds)

    def extra_questions(self, slots: Sequence[SlotSupply]) -> Iterator[ExtraQuestion]:
        fresh = {b.index: _unasked(b, 3 * max(_left(b, self.terms), 1)) for b in slots}
        thirds = [tuple(self.attendance.position)[third::3] for third in range(3)]
        for third, members in enumerate(thirds):
            if members:
                yield from _ask({slot: prices[third::3] for slot, prices in fresh.items()}, members)
        yield from _ask({slot: prices[:1] for slot, prices in fresh.items()})
        yield from _ask(_outside_tariff(slots), thirds[0])


def _left(supply: SlotSupply, terms: Terms) -> int:
    return max(terms.price_budget - len(supply.prices), 0)


def _unasked(supply: SlotSupply, count: int) -> list[int]:
    """New prices inside the tariff: fewer than `count` only if it has no room for them."""
    asked = set(supply.prices)
    spread = np.geomspace(supply.slot.lowest, supply.slot.highest, count + len(asked))
    return list(islice((p for p in dict.fromkeys(map(to_wire, spread.tolist())) if p not in asked), count))


def _outside_tariff(slots: Sequence[SlotSupply]) -> Plan:
    return {supply.index: [to_wire(supply.slot.feed_in / 2)] for supply in slots}


def _ask(plan: Plan, only: tuple[str, ...] | None = None) -> Iterator[ExtraQuestion]:
    for start in range(0, max(map(len, plan.values()), default=0), _PER_ROUND):
        part = {slot: tuple(prices[start : start + _PER_ROUND]) for slot, prices in plan.items()}
        yield ExtraQuestion({slot: prices for slot, prices in part.items() if prices}, only)


ROUNDS_OF: dict[Behaviour, type[Rounds]] = {
    "honest": Rounds,
    "snoop": Snoop,
    "overask": Overask,
    "split": Split,
}
