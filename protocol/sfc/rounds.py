"""Algorithm 1 over the wire, with direct or masked offers: broadcast prices, add up the replies, repeat."""

from itertools import chain

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.game.supply import Absence, SlotSupply
from commonwatt.game.window import Asked, Bargaining
from commonwatt.protocol.books import ASKED
from commonwatt.protocol.deadline import Deadline
from commonwatt.protocol.machine import Out
from commonwatt.protocol.messages import Message, Offer, Price, Refusal, Search, Tried
from commonwatt.protocol.offers import DirectReader
from commonwatt.protocol.sfc.negotiation import Conclusion, Market, Negotiation, Turnout
from commonwatt.protocol.sizes import differences_fit, in_parts
from commonwatt.protocol.topics import Dropped


class Rounds(Negotiation):
    """Its choices follow from the offers alone, so an SFC that restarts makes the same ones."""

    def __init__(self, market: Market, window: range, reader: DirectReader) -> None:
        super().__init__(window, market.terms.timeout)
        self.market, self.terms, self.attendance = market, market.terms, market.attendance
        self._reader = reader
        self._bargaining = Bargaining(market.buyer, window, market.attendance.ceilings)
        self.slots = self._bargaining.slots
        self._by_stamp = {self.terms.calendar.stamp(slot.index): slot for slot in self.slots}
        self.expected = set(self.attendance.position)
        self.question: Price | None = None
        self._offers = np.empty((0, 0))
        self.refused: set[int] = set()
        """Slots in which an RU refused a question."""
        self._dropped_out: dict[str, Absence] = {}
        self._reported: dict[int, tuple[int, int]] = {}
        for ru in sorted(self.attendance.away):
            self.leave_out(ru, "away")

    def prices(self, supply: SlotSupply) -> Array:
        """Line 2. A dishonest SFC chooses others."""
        return self._bargaining.prices(supply, self.rounds)

    def next_round(self) -> bool:
        # Before a restart other RUs may have been present. Asking the same again spends no budget.
        question = ASKED.get(self.market.books, self.rounds) if self.expected else None
        if question is None:
            if not (prices := self._bargaining.wanted(self.prices)):
                self._bargaining.end_search()
                return False
            question = self.question_of(prices)
            ASKED.put(self.market.books, question, self.rounds)
        self.begin(question)
        return True

    def question_of(self, prices: Asked, only: tuple[str, ...] | None = None) -> Price:
        slots = tuple(map(self.terms.calendar.stamp, prices))
        return Price(round=self.rounds, slots=slots, prices=tuple(prices.values()), only=only)

    def begin(self, question: Price) -> None:
        self.question, self.rounds = question, self.rounds + 1
        self.waiting = self.expected.intersection(question.only) if question.only else set(self.expected)
        shape = (len(self.attendance.position), sum(map(len, question.prices)))
        self._offers = np.zeros(shape, self._reader.dtype)

    def ask(self, deadline: Deadline) -> list[Message]:
        """Line 3."""
        assert self.question
        if not deadline.retries:
            return [self.question]
        again = {"only": deadline.named(self.waiting) or self.question.only, "retry": deadline.retries}
        return [self.question.model_copy(update=again)]

    def receive(self, sender: str, message: Message) -> list[Out]:
        """Lines 4 and 5: an RU's reply."""
        question = self.question
        if not isinstance(message, Offer | Refusal) or sender not in self.attendance.position:
            raise Dropped("out of turn")
        if question is None or (message.slot, message.round) != (question.slots[0], question.round):
            raise Dropped("stale")
        if isinstance(message, Offer):
            rows = self._reader.rows(message)
            if rows is None or list(map(len, rows)) != list(map(len, question.prices)):
                raise Dropped("malformed")
        if sender not in self.waiting:
            raise Dropped("stale")
        self.waiting.remove(sender)
        if isinstance(message, Offer):
            self._offers[self.attendance.position[sender]] = list(chain.from_iterable(rows or ()))
        else:
            self.refused.update(question.slots)
            self.leave_out(sender, "refused")
        return []

    def finish_round(self) -> None:
        """Line 6: the supply at each price."""
        assert self.question
        question, self.question = self.question, None
        sums, impossible = self._reader.sums(self._offers, self.attendance.starts), False
        for stamp, prices in zip(question.slots, question.prices, strict=True):
            own, sums = sums[: len(prices)], sums[len(prices) :]
            for group in self._by_stamp[stamp].learn(question.round, prices, own):
                self._dropped_out[self.attendance.groups[group]], impossible = "impossible", True
        if impossible:
            self._keep_absences_listable()
        self._bargaining.end_round(question.round)

    def _keep_absences_listable(self) -> None:
        """Where no message could list who is out of which slot, a group that is out of one is out of all."""
        groups = self.attendance.groups
        if not differences_fit([{groups[group] for group in slot.left_out} for slot in self.slots]):
            for group in sorted({group for slot in self.slots for group in slot.left_out}):
                self.leave_out(self.attendance.members[group][0], "impossible")

    def give_up(self) -> None:
        for ru in sorted(self.waiting):
            self.attendance.away.add(ru)
            self.leave_out(ru, "silent")

    def excuse(self, ru: str) -> None:
        if ru in self.waiting:
            self.leave_out(ru, "away")

    def leave_out(self, ru: str, reason: Absence) -> None:
        """Drop an RU's group from the whole window, earlier rounds included."""
        group = self.attendance.group_of[ru]
        if ru in self.expected:
            self.expected.difference_update(self.attendance.members[group])
            self.waiting.difference_update(self.attendance.members[group])
            self._dropped_out[self.attendance.groups[group]] = reason
            for slot in self.slots:
                slot.leave_out(group, reason)

    def conclude(self) -> Conclusion:
        chosen = [slot.best for slot in self.slots]
        offered = np.zeros((len(chosen), len(self.attendance.groups)))
        for row, slot, best in zip(offered, self.slots, chosen, strict=True):
            if best is not None:
                row[slot.counted] = slot.sums[best, slot.counted]
        return Conclusion(
            self._bargaining.close(chosen), offered, list(map(self._turnout, self.slots, chosen))
        )

    def _turnout(self, slot: SlotSupply, best: int | None) -> Turnout:
        return Turnout(
            rus=int(self.attendance.sizes[slot.counted].sum()),
            rounds=slot.rounds_asked,
            best_round=None if best is None else slot.rounds[best],
            left_out={self.attendance.groups[group]: why for group, why in sorted(slot.left_out.items())},
            degraded=bool(slot.left_out) or self.terms.calendar.stamp(slot.index) in self.refused,
        )

    def report(self) -> list[Search]:
        tried = tuple(filter(None, map(self._tried, self.slots)))
        left_out, self._dropped_out = self._dropped_out, {}
        return list(in_parts(Search(round=self.rounds - 1, slots=tried, left_out=left_out))) if tried else []

    def _tried(self, supply: SlotSupply) -> Tried | None:
        state = (supply.revision, len(supply.prices))
        revision, told = self._reported.get(supply.index, (supply.revision, 0))
        if (revision, told) == state or not supply.prices:
            return None
        self._reported[supply.index] = state
        new = slice(told if revision == supply.revision else 0, None)
        slot, curve, best = supply.slot, supply.curve, supply.best
        costs = slot.cost(curve.prices, curve.supply)
        return Tried(
            slot=self.terms.calendar.stamp(supply.index),
            demand_kwh=slot.demand,
            prices=tuple(supply.prices[new]),
            supply_kwh=curve.supply[new].tolist(),
            costs=costs[new].tolist(),
            restated=revision != supply.revision,
            best_price=None if best is None else supply.prices[best],
            best_cost=slot.grid_cost if best is None else float(costs[best]),
        )
