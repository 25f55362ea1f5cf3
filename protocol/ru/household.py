"""An RU's private values, and the offers that follow from them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from commonwatt.game import ru
from commonwatt.game.arrays import Array, Integers, Values, side_by_side
from commonwatt.game.forecast import History, critical_ratio, from_history, measured_before
from commonwatt.protocol.calendar import Calendar
from commonwatt.protocol.machine import MarketError
from commonwatt.protocol.ru.response import Home, Responder, Sale
from commonwatt.protocol.units import MAX_OFFER, PER_CENT, as_announced

Whole = Sequence[int] | Integers


class Outlook(NamedTuple):
    """What every home knows of the market when it makes an offer."""

    calendar: Calendar
    horizon: int
    tariff: Callable[[Integers], tuple[Array, Array]]
    """Retail and feed-in at these slots, in cents and as announced."""
    lag: int

    @staticmethod
    def of(calendar: Calendar, horizon: int, lag: int, retail: Array, feed_in: Array) -> "Outlook":
        """From the whole run's tariff."""
        return Outlook(
            calendar, horizon, lambda at: (as_announced(retail[at]), as_announced(feed_in[at])), lag
        )


@dataclass(frozen=True)
class Household:
    """One value per slot of each series. `acts_as_k` replaces `k` in offers, and nowhere else."""

    generation: Array
    k: Array
    essential: Array
    acts_as_k: Array | None = None
    retail: Array | None = None
    """What it pays for its own imports, if not the grid's price. No offer depends on it."""
    forecast: Array | None = None
    """A user's own: the kWh that it offers at every price."""
    history_days: Array | None = None
    """If it offers from its history, how far it looks back. It is stored, so that no upgrade changes a bid."""

    def __post_init__(self) -> None:
        if (days := self.history_days) is not None and not ((days >= 1) & (days <= 366)).all():
            raise ValueError("history_days is out of range")

    @property
    def stated_k(self) -> Array:
        return self.k if self.acts_as_k is None else self.acts_as_k

    @property
    def forecasts(self) -> bool:
        """Whether it offers without knowing the slot's true values."""
        return self.forecast is not None or self.history_days is not None

    def offers(
        self, slots: Whole, prices: Whole, outlook: Outlook, responder: Responder | None = None
    ) -> Array:
        """The kWh offered at each (slot index, wire price). A slot's prices stand together."""
        at, cents = np.asarray(slots, np.int64), np.asarray(prices) / PER_CENT
        if responder:
            kwh, changes = np.empty(len(at)), np.flatnonzero(at[1:] != at[:-1]) + 1
            for first, end in pairwise([0, *changes.tolist(), len(at)]):
                home = self._home(int(at[first]), outlook.calendar)
                kwh[first:end] = responder.offers(cents[first:end], home)
        elif self.forecast is not None:
            kwh = self.forecast[at]
        elif self.history_days is not None:
            kwh = self._from_history(at, cents, critical_ratio(cents, *outlook.tariff(at)), outlook)
        else:
            kwh = ru.offer(cents, self.stated_k[at], self.generation[at], self.essential[at])
        if kwh.max(initial=0.0) > MAX_OFFER:
            raise MarketError(f"an offer is above {MAX_OFFER:,} kWh, the most that a message can carry")
        return kwh

    def _from_history(self, slots: Integers, cents: Array, ratios: Array, outlook: Outlook) -> Array:
        assert self.history_days is not None
        minutes, days = outlook.calendar.minutes, int(self.history_days[0])
        history = History(self.stated_k, self.generation, self.essential, minutes, days)
        return from_history(
            history, slots, measured_before(slots, outlook.horizon, outlook.lag), cents, ratios
        )

    def spare(self, prices: Array, behaviour: str = "honest") -> Values:
        """What it had to deliver at each slot's price, from the first slot on. A price is NaN with no trade.

        That is what it would have offered with a perfect forecast. A home that did so can never fall short.
        """
        if behaviour == "honest" and not self.forecasts:
            return np.inf
        at = slice(len(prices))
        return ru.offer(np.nan_to_num(prices), self.stated_k[at], self.generation[at], self.essential[at])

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
