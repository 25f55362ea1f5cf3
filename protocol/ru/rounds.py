"""An RU that answers the SFC round by round, with direct or masked offers."""

from collections import Counter
from itertools import accumulate, chain, pairwise
from operator import add
from typing import Any

import numpy as np
from numpy.typing import NDArray

from commonwatt.protocol.books import ANSWERS, Answers
from commonwatt.protocol.crypto.masks import blocks_of
from commonwatt.protocol.machine import Out
from commonwatt.protocol.messages import Message, Price
from commonwatt.protocol.offers import DirectWriter
from commonwatt.protocol.ru.household import Household
from commonwatt.protocol.ru.machine import Place, Refused, Ru
from commonwatt.protocol.ru.response import Responder
from commonwatt.protocol.terms import Terms
from commonwatt.protocol.topics import Dropped
from commonwatt.protocol.units import MAX_PRICES_PER_MESSAGE, PER_CENT, to_wire

_PRICE_BITS = 41


def _key(slot: int, price: int) -> int:
    """One number for a slot's index and a price within the tariff."""
    return slot << _PRICE_BITS | price


class _Question:
    """A price message as arrays, with an entry for each price of each slot. Making one checks its form."""

    def __init__(self, message: Price, terms: Terms) -> None:
        self.message, self.terms = message, terms
        self.sizes = list(map(len, message.prices))
        if (
            len(self.sizes) != len(message.slots)
            or 0 in self.sizes
            or sum(self.sizes) > MAX_PRICES_PER_MESSAGE
        ):
            raise Dropped("malformed")
        # The calendar is pinned, so the SFC cannot invent a slot.
        self.slots = [index for stamp in message.slots if (index := terms.calendar.index(stamp)) is not None]
        if len(self.slots) < len(message.slots) or self.slots != sorted(set(self.slots)):
            raise Refused(message.slots[0], "unknown-slot")
        self.window = terms.window(self.slots[0])
        if self.slots[-1] not in self.window:
            raise Refused(message.slots[0], "unknown-slot")
        self.flat_slots = np.repeat(self.slots, self.sizes)
        self.flat_prices = np.fromiter(chain.from_iterable(message.prices), np.int64)
        self.blocks = blocks_of(np.repeat(message.slots, self.sizes), self.flat_prices)
        self.keys: list[int] = (self.flat_slots << _PRICE_BITS | self.flat_prices).tolist()
        self.distinct = len(set(self.keys)) == len(self.keys)
        self.rows = [slice(*ends) for ends in pairwise(accumulate(self.sizes, initial=0))]
        self._within: tuple[tuple[int, ...], tuple[int, ...]] | None = None

    def is_within(self, tariff: tuple[tuple[int, ...], tuple[int, ...]]) -> bool:
        """Whether the tariff allows every price. Where one is agreed, it allows no other."""
        if tariff != self._within:
            retail, feed_in = np.array(tariff)[:, self.flat_slots - self.window.start]
            prices, agreement = self.flat_prices, self.terms.agreement
            if agreement.sets_price:
                allowed = (prices > 0) & (prices == agreement.ticks(retail / PER_CENT, feed_in / PER_CENT))
            else:
                allowed = (prices > np.maximum(feed_in, 0)) & (prices <= retail - to_wire(agreement.fee))
            if not allowed.all():
                return False
            self._within = tariff
        return True


_latest: list[_Question] = []


def _question_of(message: Price, terms: Terms) -> _Question:
    """The RUs of one process all hear the same broadcast, and share this public part of the work."""
    for question in _latest:
        if question.message is message and question.terms.community == terms.community:
            return question
    question = _Question(message, terms)
    _latest[:] = [question]
    return question


class RoundsRu(Ru):
    def __init__(
        self, place: Place, household: Household, responder: Responder | None, writer: DirectWriter
    ) -> None:
        super().__init__(place, household, responder)
        self._writer = writer
        self._answers: dict[int, dict[int, float]] = {}
        """By window and `_key`: kWh, or whole milliwatt-hours where offers are masked."""
        self._spent: Counter[int] = Counter()
        """How many prices it has answered in each slot."""
        self._answer_rows = 0
        for _, row in ANSWERS.scan(self._books):
            self._answer_rows += 1
            if row.slots[0] >= self.next:
                self._remember(
                    row, [_key(slot, p) for slot, prices in zip(*row[:2], strict=True) for p in prices]
                )

    def answer(self, question: Message, now: float) -> list[Out]:
        if not isinstance(question, Price):
            raise Dropped("out of turn")
        if question.only is not None and self.me not in question.only:
            return []
        asked = _question_of(question, self.terms)
        if (asking := self.put_off(asked.window, question, now)) is not None:
            return asking
        if not asked.is_within(self._tariffs.over(asked.window)):
            raise Refused(question.slots[0], "outside-tariff")
        answers = self._answers.get(asked.window.start, {})
        if asked.distinct and answers.keys().isdisjoint(asked.keys):
            energy = self._work_out(asked, question.slots[0])
        else:
            if new := self._unanswered(asked, answers):
                self._work_out(new, question.slots[0])
            energy = np.array(list(map(self._answers[asked.window.start].__getitem__, asked.keys)))
        offer = self._writer.offer(question.slots[0], question.round, energy, asked.rows, asked.blocks)
        return [self.out(offer), *self.ask_to_catch_up(now)]

    def _unanswered(self, asked: _Question, answers: dict[int, float]) -> _Question | None:
        new = {
            stamp: prices
            for slot, stamp, row in zip(asked.slots, asked.message.slots, asked.message.prices, strict=True)
            if (prices := tuple({price for price in row if _key(slot, price) not in answers}))
        }
        return (
            _Question(Price(round=0, slots=tuple(new), prices=tuple(new.values())), self.terms)
            if new
            else None
        )

    def _work_out(self, new: _Question, stamp: int) -> NDArray[Any]:
        """Fix and store the answers to new prices. A mask must never cover two different values."""
        if max(map(add, map(self._spent.__getitem__, new.slots), new.sizes)) > self._writer.budget:
            raise Refused(stamp, "over-budget")
        kwh = self._household.offers(new.flat_slots, new.flat_prices, self._outlook, self._responder)
        energy = self._writer.amounts(kwh)
        row = Answers(new.slots, new.message.prices, energy.tolist())
        ANSWERS.put(self._books, row, self._answer_rows)
        self._answer_rows += 1
        self._remember(row, new.keys)
        return energy

    def _remember(self, row: Answers, keys: list[int]) -> None:
        first = self.terms.window(row.slots[0]).start
        self._answers.setdefault(first, {}).update(zip(keys, row.energy, strict=True))
        for slot, prices in zip(row.slots, row.prices, strict=True):
            self._spent[slot] += len(prices)

    def offered(self, window: range, prices: list[int | None]) -> list[float]:
        unit, answers = self._writer.per_kwh, self._answers.get(window.start, {})
        try:
            terms = zip(window, prices, strict=True)
            return [0.0 if price is None else answers[_key(slot, price)] / unit for slot, price in terms]
        except KeyError:
            raise Refused(self.calendar.stamp(window.start), "price-not-asked") from None

    def forget(self, window: range) -> bool:
        answered = self._answers.pop(window.start, None) is not None
        if self._answer_rows and not self._answers:
            ANSWERS.clear(self._books)
            self._answer_rows = 0
            self._spent.clear()
        return answered
