"""The grid of a live market. It announces each window's tariff once it has all of it, or else at the last call."""

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from commonwatt.game.arrays import Array
from commonwatt.protocol.books import TARIFFS, Books, StoredTariff
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.grid.blind import BlindGrid
from commonwatt.protocol.grid.payouts import Payouts
from commonwatt.protocol.live.tariffs import LiveTariffs, too_wide
from commonwatt.protocol.machine import Out
from commonwatt.protocol.messages import Message, Tariff
from commonwatt.protocol.tariffs import BLOCK
from commonwatt.protocol.terms import OBSERVER, GridSetup, Terms
from commonwatt.protocol.three.seat import Seat
from commonwatt.protocol.units import PER_CENT, to_wire
from commonwatt.words import counted

AHEAD = 2 * 86_400
"""Seconds. No window is announced longer before it opens, so that a standing tariff can still be changed."""


class Prices:
    """What the grid has learnt so far: retail and feed-in for each slot, in cents, and NaN where it lacks one."""

    def __init__(self, known: Array | None = None) -> None:
        self.known = known
        """None until its sources have been tried once."""

    def learn(self, prices: Array) -> None:
        """A feed drops the slots that have passed, and a file may be away for a moment."""
        self.known = prices if self.known is None else np.where(np.isnan(prices), self.known, prices)


class LiveGrid(BlindGrid):
    def __init__(
        self,
        terms: Terms,
        setup: GridSetup,
        key: X25519PrivateKey,
        prices: Prices,
        books: Books,
        keys: Keys,
        seat: Seat,
        payouts: Payouts,
    ) -> None:
        super().__init__(terms, setup, key, np.empty(0), np.empty(0), books, keys, seat, payouts)
        self._prices, self._booked = prices, LiveTariffs(terms, books)
        self._unbooked = seat.history.next
        """The first slot whose tariff is not in the books."""
        while self._unbooked < self.calendar.slots and TARIFFS.get(books, self._unbooked):
            self._unbooked = terms.window(self._unbooked).stop
        self._compared: Array | None = None

    def start(self, now: float) -> list[Out]:
        return super().start(now) + self._announce_from(self._seat.history.next)

    def handle(self, sender: str, message: Message, now: float) -> list[Out]:
        """Nobody waits for an observer, and its trace must have the tariff."""
        again = self._announce_from(self.next) if sender == OBSERVER else []
        return super().handle(sender, message, now) + again

    def follow(self, now: float) -> list[Out]:
        first, known = self._unbooked, self._prices.known
        if known is not None:
            self._remark_on_changes(known)
            self._book(known)
        return self._announce_from(first) + super().follow(now)

    def _book(self, known: Array) -> None:
        lacking: list[int] = []
        while self._unbooked < self.calendar.slots:
            window = self.terms.window(self._unbooked)
            cents = known[:, window.start : window.stop]
            gaps = np.isnan(cents).any(axis=0)
            due = self.schedule.last_call(window) if gaps.any() else self.schedule.opens(window) - AHEAD
            if not self.schedule.has_come(due):
                break
            retail, feed_in = (
                [to_wire(price) for price in row] for row in np.where(gaps, 0.0, cents).tolist()
            )
            wide = too_wide(self.terms, retail, feed_in)
            for at in wide:
                retail[at] = feed_in[at] = 0
            if wide:
                when = self.calendar.local(window[wide[0]]).isoformat()
                self.notice(
                    f"no trade at {when}: its tariff gives more prices than a bid can hold; check the unit"
                )
            unpriced = np.flatnonzero(gaps).tolist()
            lacking += [window[at] for at in unpriced]
            row = StoredTariff(retail=retail, feed_in=feed_in, unpriced=sorted(unpriced + wide))
            TARIFFS.put(self._books, row, window.start)
            self._unbooked = window.stop
        if lacking:
            when = self.calendar.local(lacking[0]).isoformat()
            self.notice(f"no tariff in time for {counted(len(lacking), 'slot')} from {when}, so no trade")

    def _remark_on_changes(self, known: Array) -> None:
        first = self._seat.history.next
        if known is self._compared:
            return
        self._compared = known
        if (told := self._booked.announcement(first, self.calendar.slots)) is None:
            return
        now = known[:, first : first + len(told.retail)]
        changed = (np.abs(np.rint(now * PER_CENT) - (told.retail, told.feed_in)) > 0).any(axis=0)
        if changed.any():
            when = self.calendar.local(first + int(changed.argmax())).isoformat()
            slots = counted(int(changed.sum()), "slot")
            self.notice(
                f"the tariff has changed for {slots} from {when}; what was announced for those stands"
            )

    def _announce_from(self, first: int) -> list[Out]:
        out = []
        while first < self._unbooked and (tariff := self._booked.announcement(first, BLOCK)):
            out.append(self.out(tariff))
            first += len(tariff.retail)
        return out

    def _block_of(self, index: int) -> range:
        return self.terms.window(index)

    def _announcement(self, block: range) -> Tariff | None:
        return self._booked.announcement(block.start, BLOCK)
