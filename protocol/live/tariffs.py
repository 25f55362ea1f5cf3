"""A live market's tariff. Each party writes a window's prices to its books once, and never changes them."""

import numpy as np

from commonwatt.game.search import sweep_length
from commonwatt.protocol.books import TARIFFS, Books, StoredTariff
from commonwatt.protocol.messages import Tariff
from commonwatt.protocol.tariffs import Tariffs
from commonwatt.protocol.terms import Terms
from commonwatt.protocol.topics import Dropped
from commonwatt.protocol.units import MAX_PRICES, MAX_PRICES_PER_MESSAGE, PER_CENT


def held_tariffs(terms: Terms, books: Books, pinned: str | None) -> Tariffs:
    """What a party has heard of the tariff. `pinned` is the roster's digest of it, if it has one."""
    return LiveTariffs(terms, books) if terms.live else Tariffs(terms.calendar, pinned)


def too_wide(terms: Terms, retail: list[int], feed_in: list[int]) -> list[int]:
    """The positions of a window's slots whose candidate prices would not fit in a bid."""
    blind = terms.blind
    assert blind
    cents = np.array((retail, feed_in)) / PER_CENT
    room, wide = MAX_PRICES_PER_MESSAGE, []
    for at, prices in enumerate(sweep_length(cents[0], cents[1], blind.margin, blind.step, blind.agreement)):
        if prices > min(room, MAX_PRICES):
            wide.append(at)
        else:
            room -= int(prices)
    return wide


class LiveTariffs(Tariffs):
    def __init__(self, terms: Terms, books: Books) -> None:
        super().__init__(terms.calendar)
        self._terms, self._books = terms, books

    def add(self, tariff: Tariff) -> None:
        """It holds whole windows, one after another."""
        terms, count, unpriced = self._terms, len(tariff.retail), set(tariff.unpriced or ())
        if (first := terms.window_at(tariff.start)) is None:
            raise Dropped("unknown slot")
        if (
            not 0 < count == len(tariff.feed_in)
            or terms.window(first.start + count - 1).stop != first.start + count
        ):
            raise Dropped("malformed")
        rows = {}
        for at in range(0, count, terms.horizon):
            if TARIFFS.get(self._books, first.start + at) is None:
                places = range(at, min(at + terms.horizon, count))
                retail, feed_in = (
                    [0 if place in unpriced else prices[place] for place in places]
                    for prices in (tariff.retail, tariff.feed_in)
                )
                if too_wide(terms, retail, feed_in):
                    raise Dropped("tariff with more prices than a bid can hold")
                lacking = [place - at for place in places if place in unpriced]
                rows[first.start + at] = StoredTariff(retail=retail, feed_in=feed_in, unpriced=lacking)
        for start, row in rows.items():
            TARIFFS.put(self._books, row, start)

    def missing(self, slots: range) -> list[int]:
        return [] if TARIFFS.get(self._books, slots.start) else [self._calendar.stamp(slots.start)]

    def _row(self, index: int) -> StoredTariff:
        row = TARIFFS.get(self._books, self._terms.window(index).start)
        assert row
        return row

    def at(self, index: int) -> tuple[int, int]:
        row, at = self._row(index), index % self._terms.horizon
        return row.retail[at], row.feed_in[at]

    def over(self, slots: range) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """They lie in one window."""
        row, first = self._row(slots.start), slots.start % self._terms.horizon
        return tuple(row.retail[first : first + len(slots)]), tuple(row.feed_in[first : first + len(slots)])

    def unpriced(self, window: range) -> list[int]:
        return self._row(window.start).unpriced

    def announcement(self, first: int, slots: int) -> Tariff | None:
        """Of the windows that it holds from this one on, until they cover so many slots."""
        retail, feed_in, unpriced = list[int](), list[int](), list[int]()
        while len(retail) < slots and (row := TARIFFS.get(self._books, first + len(retail))):
            unpriced += [len(retail) + at for at in row.unpriced]
            retail += row.retail
            feed_in += row.feed_in
        if not retail:
            return None
        return Tariff(
            start=self._calendar.stamp(first),
            retail=tuple(retail),
            feed_in=tuple(feed_in),
            unpriced=tuple(unpriced) or None,
        )
