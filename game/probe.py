"""A search that finds nearly the best price from a few questions, several to a round.

The cost has local minima, so following its slope would mislead. The probe rests on two facts instead.
Supply never falls as the price rises, which limits what a gap between two asked prices can hide. And
supply is a straight line in 1/price wherever no RU meets a bound, which says where in a gap to look.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise, starmap

import numpy as np

from commonwatt.game.agreement import TICKS
from commonwatt.game.arrays import Array
from commonwatt.game.cost import turning_price
from commonwatt.game.search import Curve, Slot

OPENING = 8
"""Prices in round 0."""

ROUNDS = 4
"""The most rounds that a probe takes."""

# A saving that is smaller than this share of the best one so far is not worth a question.
_NEGLIGIBLE = 1e-8
# Three answers lie on one line if the middle one is off it by less than this share of the supply.
_STRAIGHT = 1e-5


class _Gap:
    """The stretch between two neighbouring asked prices. A year makes some 100,000, so it is kept lean."""

    __slots__ = ("high", "low", "slope", "supply_high", "supply_low", "width")

    def __init__(self, low: float, high: float, supply_low: float, supply_high: float) -> None:
        self.low, self.high, self.supply_low, self.supply_high = low, high, supply_low, supply_high
        self.width = 1 / low - 1 / high
        self.slope = (supply_high - supply_low) / self.width
        """Supply gained as 1/price falls by one: the sum of `k` over RUs that are off their bounds."""

    def supply(self, price: float) -> float:
        return self.supply_low + self.slope * (1 / self.low - 1 / price)


_FINISHED = np.empty(0)


def probe_prices(slot: Slot, curve: Curve, budget: int, round: int) -> Array:
    """The prices to ask in round `round`, counted from 0, given the answers so far. Empty when finished."""
    left = budget - len(curve.prices)
    if left <= 0 or round >= ROUNDS or not slot.tradable:
        return _FINISHED
    if round == 0:
        wanted = _opening(slot.lowest, slot.highest, min(OPENING, left))
    elif slot.demand > 0 and np.count_nonzero(curve.supply):
        wanted = _on_ticks(_refine(slot, curve, math.ceil(left / (ROUNDS - round))))
    else:
        return _FINISHED
    return np.array(sorted(wanted.difference(curve.prices.tolist()))) if wanted else _FINISHED


def probe(slot: Slot, answer: Callable[[Array], Array], budget: int) -> tuple[Curve, int]:
    """A whole search without messages, where `answer` gives the supply: what it learns, and its rounds."""
    curve, rounds = Curve(np.empty(0), np.empty(0)), 0
    while len(prices := probe_prices(slot, curve, budget, rounds)):
        curve, rounds = (
            Curve(np.append(curve.prices, prices), np.append(curve.supply, answer(prices))),
            rounds + 1,
        )
    return curve, rounds


@lru_cache(maxsize=1024)
def _opening(lowest: float, highest: float, count: int) -> frozenset[float]:
    ratio = (highest / lowest) ** (1 / max(count - 1, 1))
    return _on_ticks([lowest * ratio**i for i in range(count)])


def _on_ticks(prices: list[float]) -> frozenset[float]:
    return frozenset([round(price * TICKS) / TICKS for price in prices])


def _refine(slot: Slot, curve: Curve, count: int) -> list[float]:
    """Up to `count` prices: the best that interpolation promises, then splits of the most hopeful gaps."""
    worth, cap = slot.worth, slot.demand if slot.model == "capped" else math.inf
    points = sorted(zip(curve.prices.tolist(), curve.supply.tolist(), strict=True))
    saved: float = max([(worth - price) * (cap if kwh > cap else kwh) for price, kwh in points])
    to_beat = saved * (1 + _NEGLIGIBLE)

    def hidden(low: float, supply_high: float) -> float:
        """No price in a gap saves more than its top supply would at its bottom price."""
        return (worth - low) * (cap if supply_high > cap else supply_high) - to_beat

    ends = [(a[0], b[0], a[1], b[1]) for a, b in pairwise(points) if b[0] > a[0]]
    hopeful = [i for i, (low, _, _, supply_high) in enumerate(ends) if hidden(low, supply_high) > 0]
    if not hopeful:
        return []
    first = max(hopeful[0] - 1, 0)  # Only the hopeful gaps and their neighbours matter.
    gaps = list(starmap(_Gap, ends[first : hopeful[-1] + 2]))
    pieces, unknown = [], []
    for i in hopeful:
        if _is_straight(gaps, i - first):
            pieces.append(gaps[i - first])
        else:
            pieces += _bend(gaps, i - first)
            unknown.append(gaps[i - first])
    saving, guess = max([_peak(piece, worth, cap) for piece in pieces])
    wanted = [guess] if saving > to_beat else []
    unexplored = [part for gap in unknown for part in _split(gap, guess)] if wanted else unknown

    def promise(gap: _Gap) -> float:
        return hidden(gap.low, gap.supply_high) * math.log(gap.high / gap.low)

    while unexplored and len(wanted) < count:
        gap = max(unexplored, key=promise)
        if promise(gap) <= 0:
            break
        wanted.append(math.sqrt(gap.low * gap.high))
        unexplored.remove(gap)
        unexplored += _split(gap, wanted[-1])
    return wanted


def _bend(gaps: list[_Gap], i: int) -> list[_Gap]:
    """A gap as two straight pieces that continue its neighbours' lines, if those meet inside it.

    That is exact when one RU meets a bound in the gap. A chord would only creep towards such a corner.
    """
    gap = gaps[i]
    if not 0 < i < len(gaps) - 1:
        return [gap]
    before, after = gaps[i - 1].slope, gaps[i + 1].slope
    if not min(before, after) < gap.slope < max(before, after):
        return [gap]
    run = gap.width * (gap.slope - after) / (before - after)
    return _cut(gap, 1 / (1 / gap.low - run), gap.supply_low + before * run)


def _split(gap: _Gap, price: float) -> list[_Gap]:
    return _cut(gap, price, gap.supply(price))


def _cut(gap: _Gap, price: float, supply: float) -> list[_Gap]:
    # Half a tick from an end is that end, and would leave a piece with no width.
    if not gap.low + 0.5 / TICKS < price < gap.high - 0.5 / TICKS:
        return [gap]
    return [_Gap(gap.low, price, gap.supply_low, supply), _Gap(price, gap.high, supply, gap.supply_high)]


def _peak(gap: _Gap, worth: float, cap: float) -> tuple[float, float]:
    """The greatest saving in the gap, and its price, if supply is straight across it."""
    slope = gap.slope
    price = gap.low
    if slope > 0:
        limit = max(gap.supply_low, 0.0) + slope / gap.low
        price = turning_price(worth, slope, limit)
        if limit > cap:
            price = min(price, slope / (limit - cap))
        price = min(max(price, gap.low), gap.high)
    return (worth - price) * min(gap.supply(price), cap), price


def _is_straight(gaps: list[_Gap], i: int) -> bool:
    """Whether a gap continues a neighbour's line, which it would hardly do with a bound inside it."""
    gap = gaps[i]
    off = _STRAIGHT * gap.supply_high
    return (i > 0 and abs(gaps[i - 1].slope - gap.slope) * gap.width <= off) or (
        i + 1 < len(gaps) and abs(gaps[i + 1].slope - gap.slope) * gap.width <= off
    )
