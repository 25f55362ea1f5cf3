"""A search that finds nearly the best price from a few questions, several to a round.

The cost has local minima, so following its slope would mislead. The probe rests on two facts instead.
Supply never falls as the price rises, which limits what a gap between two asked prices can hide. And
supply is a straight line in 1/price wherever no RU meets a bound, which says where in a gap to look.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.game.search import TICKS, Curve, Slot

OPENING = 8
"""Prices in round 0."""

ROUNDS = 4
"""The most rounds that a probe takes."""

# A saving that is smaller than this share of the best one so far is not worth a question.
_NEGLIGIBLE = 1e-8
# Three answers lie on one line if the middle one is off it by less than this share of the supply.
_STRAIGHT = 1e-5


class _Gap(NamedTuple):
    """The stretch between two neighbouring asked prices."""

    low: float
    high: float
    supply_low: float
    supply_high: float

    @property
    def slope(self) -> float:
        """Supply gained for each unit that 1/price falls: the sum of `k` over RUs that are off their bounds."""
        return (self.supply_high - self.supply_low) / (1 / self.low - 1 / self.high)

    def supply(self, price: float) -> float:
        return self.supply_low + self.slope * (1 / self.low - 1 / price)


def probe_prices(slot: Slot, curve: Curve, budget: int, round: int) -> Array:
    """The prices to ask in round `round`, counted from 0, given the answers so far. Empty when finished."""
    left = budget - len(curve.prices)
    if left <= 0 or round >= ROUNDS or not slot.tradable:
        return np.empty(0)
    if round == 0:
        count = min(OPENING, left)
        ratio = (slot.highest / slot.lowest) ** (1 / max(count - 1, 1))
        wanted = [slot.lowest * ratio**i for i in range(count)]
    elif slot.demand > 0 and curve.supply.any():
        count = math.ceil(left / (ROUNDS - round))
        wanted = _refine(slot, curve, count)
    else:
        return np.empty(0)
    return np.array(sorted({_on_tick(price) for price in wanted}.difference(curve.prices.tolist())))


def _on_tick(price: float) -> float:
    return round(price * TICKS) / TICKS


def _refine(slot: Slot, curve: Curve, count: int) -> list[float]:
    """Up to `count` prices: the best that interpolation promises, then splits of the most hopeful gaps."""
    cap = slot.demand if slot.model == "capped" else math.inf
    points = sorted(zip(curve.prices.tolist(), curve.supply.tolist(), strict=True))
    gaps = [_Gap(a[0], b[0], a[1], b[1]) for a, b in pairwise(points) if b[0] > a[0]]
    to_beat = max((slot.retail - price) * min(supply, cap) for price, supply in points) * (1 + _NEGLIGIBLE)
    hopeful = [i for i, gap in enumerate(gaps) if _ceiling(gap, slot.retail, cap) > to_beat]
    if not hopeful:
        return []
    wanted = []
    saving, price = max(_peak(gaps[i], slot.retail, cap) for i in hopeful)
    if saving > to_beat:
        wanted.append(price)
        to_beat = saving
    unknown = [gaps[i] for i in hopeful if not _is_straight(gaps, i)]
    if wanted:
        unknown = [part for gap in unknown for part in _split(gap, price)]
    while unknown and len(wanted) < count:
        gap = max(unknown, key=lambda gap: _ceiling(gap, slot.retail, cap))
        if _ceiling(gap, slot.retail, cap) <= to_beat:
            break
        unknown.remove(gap)
        wanted.append(math.sqrt(gap.low * gap.high))
        unknown += _split(gap, wanted[-1])
    return wanted


def _split(gap: _Gap, price: float) -> list[_Gap]:
    if not gap.low < price < gap.high:
        return [gap]
    supply = gap.supply(price)
    return [_Gap(gap.low, price, gap.supply_low, supply), _Gap(price, gap.high, supply, gap.supply_high)]


def _ceiling(gap: _Gap, retail: float, cap: float) -> float:
    """No price in the gap saves more than its top supply would at its bottom price."""
    return (retail - gap.low) * min(gap.supply_high, cap)


def _peak(gap: _Gap, retail: float, cap: float) -> tuple[float, float]:
    """The greatest saving in the gap, and its price, if supply is straight across it."""
    slope = gap.slope
    price = gap.low
    if slope > 0:
        limit = gap.supply_low + slope / gap.low
        price = math.sqrt(retail * slope / limit)
        if limit > cap:
            price = min(price, slope / (limit - cap))
        price = min(max(price, gap.low), gap.high)
    return (retail - price) * min(gap.supply(price), cap), price


def _is_straight(gaps: list[_Gap], i: int) -> bool:
    """Whether a gap continues a neighbour's line, which it would hardly do with a bound inside it."""
    gap = gaps[i]
    width = 1 / gap.low - 1 / gap.high
    return any(
        abs(gaps[j].slope - gap.slope) * width <= _STRAIGHT * gap.supply_high
        for j in (i - 1, i + 1)
        if 0 <= j < len(gaps)
    )
