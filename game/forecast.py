"""What a home offers when it does not know what it will have: a quantile of its own earlier days.

A simulated home and an agent both call `from_history`, which reads no slot that was not yet measured.
"""

from typing import NamedTuple

import numpy as np

from commonwatt.game import ru
from commonwatt.game.arrays import Array, Integers

DAYS = 21
"""How far a home looks back. `benchmarks/forecast.py` compares other spans."""

_DAYS_TO_TRUST = 4
"""With fewer, it offers that much less."""
_DAY = 1440
_AT_ONCE = 2_000
"""Prices whose outcomes stay in the processor's cache."""


class History(NamedTuple):
    """A home's values by slot. `generation` is NaN where there is no reading."""

    k: Array
    generation: Array
    essential: Array
    minutes: int
    """Of a slot."""
    days: int = DAYS


def critical_ratio(price: Array, retail: Array, feed_in: Array) -> Array:
    """The newsvendor's rule (Arrow, Harris and Marschak, 1951): the chance of a shortfall that is worth taking.

    One more kWh earns `price − feed_in` for sure, and costs `retail − feed_in` if the home then lacks it.
    """
    floor = np.maximum(feed_in, 0.0)
    ratio = np.divide(price - floor, retail - floor, out=np.zeros(np.shape(price)), where=retail > floor)
    return np.asarray(ratio.clip(0.0, 1.0))


def lag_of(lead: float | None, minutes: int) -> int:
    """How many of the slots just before a window have not ended when it is negotiated, `lead` seconds ahead."""
    return int((lead or 0) // (60 * minutes)) + 1


def measured_before(slots: Integers, horizon: int, lag: int = 1) -> Integers:
    """How many slots have ended when each one's window is negotiated."""
    return slots - slots % horizon - lag


def longest_fresh_window(minutes: int, lag: int = 1) -> int:
    """The longest horizon at which every slot's forecast still has the day before."""
    return max(_DAY // minutes - lag, 1)


def from_history(
    history: History, slots: Integers, measured: Integers, prices: Array, ratios: Array
) -> Array:
    """The kWh to offer. The arrays have an entry for each price of each slot, and a slot's prices stand together.

    Each earlier day gives one possible outcome: what the home had to spare at this time of day and this price.
    The offer is their quantile at the critical ratio. Both rise with the price, and so does the offer.
    """
    kwh = np.zeros(len(slots))
    for first in range(0, len(slots), _AT_ONCE):
        part = slice(first, first + _AT_ONCE)
        kwh[part] = _offers(history, slots[part], measured[part], prices[part], ratios[part])
    return kwh


def _offers(history: History, slots: Integers, measured: Integers, prices: Array, ratios: Array) -> Array:
    firsts, of_slot = _runs(slots)
    earlier = slots_looked_back(slots[firsts], measured[firsts], history.minutes, history.days)
    k, generation, essential = (series[np.maximum(earlier, 0)] for series in history[:3])
    generation[earlier < 0] = np.nan
    days = np.count_nonzero(~np.isnan(generation), axis=1)[of_slot]
    # Above this price the home has nothing more to give up, so one sort serves all such prices.
    dearest = np.where(generation > essential, k / (1 + essential), 0.0).max(axis=1)
    prices = np.where(prices > dearest[of_slot], np.inf, prices)
    firsts, of_price = _runs(slots, prices)
    at = of_slot[firsts]
    outcomes = np.zeros((len(at), history.days + 1))
    outcomes[:, 1:] = ru.offer(prices[firsts, None], k[at], generation[at], essential[at])
    outcomes.sort(axis=1)  # A 0 comes first, and the days with no reading last.
    # A new day falls below the j-th least of n earlier ones with the chance j / (n + 1).
    rank = np.minimum(ratios * (days + 1), days)
    below = rank.astype(np.int64)
    low, high = outcomes[of_price, below], outcomes[of_price, np.minimum(below + 1, days)]
    return np.asarray((low + (high - low) * (rank - below)) * np.minimum(days / _DAYS_TO_TRUST, 1.0))


def slots_looked_back(slots: Integers, measured: Integers, minutes: int, days: int) -> Integers:
    """For each slot, its like on each of the latest days that were measured. Days are of 24 hours, as the sun's."""
    nearest = -((measured - 1 - slots) * minutes // _DAY)
    minutes_ago = (nearest[:, None] + np.arange(days)) * _DAY
    return np.asarray(slots[:, None] - (minutes_ago + minutes // 2) // minutes)


def _runs(*columns: Integers | Array) -> tuple[Integers, Integers]:
    """Where each run of equal rows starts, and the run that each row is in."""
    starts = np.ones(len(columns[0]), bool)
    starts[1:] = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    return np.flatnonzero(starts), np.cumsum(starts) - 1
