"""An RU in a blind market: one bid a window, under a mask for each of the three."""

import numpy as np
from numpy.typing import NDArray

from commonwatt.protocol.books import OWN_BIDS, StoredBid
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.crypto.signing import is_confirmed
from commonwatt.protocol.machine import Out
from commonwatt.protocol.messages import Ask, Award, Bid, Message, Reminder
from commonwatt.protocol.ru.household import Household, Whole
from commonwatt.protocol.ru.machine import Place, Refused, Ru
from commonwatt.protocol.ru.response import Responder
from commonwatt.protocol.sweep import Sweep, window_sweep
from commonwatt.protocol.terms import THREE, BlindTerms
from commonwatt.protocol.topics import Dropped, to_base64


class BlindRu(Ru):
    """A mask is a function of slot and price, and must never cover two different values.

    The paper's response is a function of the same, and of inputs that the store is bound to, so it is worked
    out afresh. A user's own response could answer differently each time, so its answers are stored.
    """

    def __init__(
        self, place: Place, household: Household, responder: Responder | None, keys: Keys, blind: BlindTerms
    ) -> None:
        super().__init__(place, household, responder)
        self._keys, self._per_kwh = keys, blind.per_kwh
        self._told_of_falling = False
        self._stored = {first: bid for first, bid in OWN_BIDS.scan(place.books) if first >= self.next}
        self._answered = set(self._stored)

    def answer(self, question: Message, now: float) -> list[Out]:
        match question:
            case Ask():
                window = self.whole_window(question.slots)
            case Reminder() if at := self.terms.window_at(question.slot):
                if question.only is not None and self.me not in question.only:
                    return []
                window = at
            case _:
                raise Dropped("out of turn")
        if (asking := self.put_off(window, question, now)) is not None:
            return asking
        sweep = self._sweep(window)
        if isinstance(question, Ask) and not _lists(question, sweep):
            raise Refused(question.slots[0], "not-the-sweep")
        bid = [self.out(self._bid(sweep))] if len(sweep.flat_prices) else []
        return bid + self.ask_to_catch_up(now)

    def _sweep(self, window: range) -> Sweep:
        stored = self._stored.get(window.start)
        tariff = (stored.retail, stored.feed_in) if stored else self._tariffs.over(window)
        return window_sweep(self.terms, window, *tariff)

    def _bid(self, sweep: Sweep) -> Bid:
        first = sweep.window.start
        if stored := self._stored.get(first):
            energy = np.array(stored.energy, np.uint64)
        else:
            energy = self._energy(sweep, sweep.flat_slots, sweep.flat_prices)
            if first not in self._answered:
                self._remark_on(sweep, energy)
            if self._responder:
                stored = StoredBid(retail=sweep.retail, feed_in=sweep.feed_in, energy=energy.tolist())
                OWN_BIDS.put(self._books, stored, first)
                self._stored[first] = stored
        self._answered.add(first)
        words = np.empty((len(energy), 2), "<u8")
        words[:, 0], words[:, 1] = energy, energy > 0
        for party in THREE:
            words += self._keys.masks(party, sweep.blocks)
        return Bid(slot=sweep.stamps[0], prices=sweep.digest, words=to_base64(words.tobytes()))

    def _energy(self, sweep: Sweep, slots: Whole, prices: Whole) -> NDArray[np.uint64]:
        kwh = self._household.offers(slots, prices, self.calendar, self._responder)
        return np.minimum(np.rint(kwh * self._per_kwh), sweep.most_offer).astype(np.uint64)

    def _remark_on(self, sweep: Sweep, energy: NDArray[np.uint64]) -> None:
        """Nobody else sees a bid, so only the home can say what is odd in it."""

        def when() -> str:
            return self.calendar.local(sweep.window.start).isoformat()

        if energy.max() == sweep.most_offer:
            self.notice(
                f"its offers in the window at {when()} are cut to {sweep.most_offer / self._per_kwh:,.6g} kWh, "
                'the most that a blind search can weigh at this tariff with cost = "paper"'
            )
        if self._responder and not self._told_of_falling:
            same_slot = sweep.flat_slots[1:] == sweep.flat_slots[:-1]
            if (same_slot & (energy[1:] < energy[:-1])).any():
                self._told_of_falling = True
                self.notice(
                    f"its response offers less at a higher price, first in the window at {when()}; a blind "
                    "market takes such offers as they are, where a direct or masked one would leave them out"
                )

    def check(self, award: Award) -> None:
        super().check(award)
        if not is_confirmed(award, self._keys):
            raise Refused(award.slots[0], "unconfirmed")

    def offered(self, window: range, prices: list[int | None]) -> list[float]:
        traded = {slot: price for slot, price in zip(window, prices, strict=True) if price is not None}
        if not traded:
            return [0.0] * len(window)
        sweep, stored = self._sweep(window), self._stored.get(window.start)
        asked = all(price in sweep.prices[slot - window.start] for slot, price in traded.items())
        if not asked or (self._responder and not stored):
            raise Refused(sweep.stamps[0], "price-not-asked")
        if stored:
            pairs = zip(sweep.flat_slots.tolist(), sweep.flat_prices.tolist(), strict=True)
            energy = list(map(dict(zip(pairs, stored.energy, strict=True)).__getitem__, traded.items()))
        else:
            energy = self._energy(sweep, list(traded), list(traded.values())).tolist()
        by_slot = dict(zip(traded, energy, strict=True))
        self._answered.add(window.start)  # It was counted, so it did bid, if perhaps before a restart.
        return [by_slot.get(slot, 0) / self._per_kwh for slot in window]

    def forget(self, window: range) -> bool:
        self._stored.pop(window.start, None)
        answered = window.start in self._answered
        self._answered.discard(window.start)
        return answered


def _lists(ask: Ask, sweep: Sweep) -> bool:
    return max(ask.sweep, default=0) < len(ask.sweeps) and ask.prices == sweep.prices
