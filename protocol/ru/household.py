"""An RU's private values, and the offers that follow from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from commonwatt.game import ru
from commonwatt.game.arrays import Array, side_by_side
from commonwatt.protocol.calendar import Calendar
from commonwatt.protocol.machine import MarketError
from commonwatt.protocol.ru.response import Home, Responder, Sale
from commonwatt.protocol.units import MAX_OFFER, PER_CENT

Whole = Sequence[int] | NDArray[np.int64]


@dataclass(frozen=True)
class Household:
    """One value per slot of each series. `acts_as_k` replaces `k` in offers, and nowhere else."""

    generation: Array
    k: Array
    essential: Array
    acts_as_k: Array | None = None
    retail: Array | None = None
    """What it pays for its own imports, if not the grid's price. No offer depends on it."""

    @property
    def stated_k(self) -> Array:
        return self.k if self.acts_as_k is None else self.acts_as_k

    def offers(self, slots: Whole, prices: Whole, calendar: Calendar, responder: Responder | None) -> Array:
        """The kWh offered at each (slot index, wire price). A slot's prices stand together."""
        at, cents = np.asarray(slots), np.asarray(prices) / PER_CENT
        if responder is None:
            kwh = ru.offer(cents, self.stated_k[at], self.generation[at], self.essential[at])
        else:
            kwh, changes = np.empty(len(at)), np.flatnonzero(at[1:] != at[:-1]) + 1
            for first, end in pairwise([0, *changes.tolist(), len(at)]):
                kwh[first:end] = responder.offers(cents[first:end], self._home(int(at[first]), calendar))
        if kwh.max() > MAX_OFFER:
            raise MarketError(f"an offer is above {MAX_OFFER:,} kWh, the most that a message can carry")
        return kwh

    def _home(self, i: int, calendar: Calendar) -> Home:
        return Home(
            calendar.local(i), float(self.stated_k[i]), float(self.generation[i]), float(self.essential[i])
        )

    def sales(
        self, window: range, prices: Array, offered: Array, shares: Array, feed_in: Array, calendar: Calendar
    ) -> list[Sale]:
        """The arrays have a value for each slot of the window. A price is NaN where this RU did not trade."""
        at = slice(window.start, window.stop)
        fared = ru.outcome(
            self.k[at], self.generation[at], self.essential[at], feed_in, prices, offered, shares
        )
        rows = np.array([prices, offered, fared.sold_kwh, fared.revenue, fared.gain]).T.tolist()
        return [
            Sale(calendar.local(index), None if math.isnan(price) else price, *amounts)
            for index, (price, *amounts) in zip(window, rows, strict=True)
        ]


def stacked(homes: Sequence[Household], *series: str) -> list[Array]:
    """Each of the named series, by slot and RU."""
    return [side_by_side([getattr(home, name) for home in homes]) for name in series]
