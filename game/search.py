"""The SFC's search for a price: Algorithm 1's sweep, and the parts that it shares with the probe."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from commonwatt.game.agreement import GAME, TICKS, Agreement, worth
from commonwatt.game.arrays import Array, Values
from commonwatt.game.cost import CostModel, cost

# In ticks: far above the error of a float, and far below anything that a user could mean.
_NOISE = 1e-3


@dataclass(frozen=True)
class Slot:
    """What the SFC knows of a slot before it has heard any offer."""

    demand: float
    """Less what its own panels give, so it is negative while they give more than is needed."""
    retail: float
    feed_in: float
    margin: float
    model: CostModel
    agreement: Agreement = GAME
    worth: float = field(init=False, compare=False)
    """Retail less the fee. It stands for retail wherever the paper's equations weigh a price."""
    lowest: float = field(init=False, compare=False)
    """The floor of (11), which is always positive: a negative feed-in counts as 0. Or the agreed price."""
    highest: float = field(init=False, compare=False)
    """`worth`, rounded down to a tick. Or the agreed price."""
    tradable: bool = field(init=False, compare=False)
    """Whether the tariff leaves room for a price that suits both sides."""

    def __post_init__(self) -> None:
        vars(self).update(_bounds(self.retail, self.feed_in, self.margin, self.agreement))

    def cost(self, price: Values, supply: Values) -> Array:
        return cost(price, supply, self.demand, self.retail, self.model, self.agreement.fee)

    @property
    def grid_cost(self) -> float:
        """`cost.grid_cost` without numpy, since a search asks for it in every round."""
        return self.retail * self.demand if self.demand >= 0 else max(self.feed_in, 0.0) * self.demand


@lru_cache(maxsize=1024)
def _bounds(retail: float, feed_in: float, margin: float, agreement: Agreement) -> dict[str, float]:
    most = float(worth(retail, agreement.fee))
    if agreement.sets_price:
        price = float(agreement.ticks(retail, feed_in)) / TICKS
        return {"worth": most, "lowest": price, "highest": price, "tradable": price > 0}
    lowest = max(round((max(feed_in, 0.0) + margin) * TICKS), 1) / TICKS
    highest = math.floor(most * TICKS + _NOISE) / TICKS
    return {"worth": most, "lowest": lowest, "highest": highest, "tradable": highest > lowest}


class Curve(NamedTuple):
    """The prices asked in a slot and the total offered at each, in the order asked."""

    prices: Array
    supply: Array


def sweep_prices(slot: Slot, step: float) -> Array:
    """Line 2 of Algorithm 1: `feed_in + i·step` from `slot.lowest` up to `slot.highest`."""
    if not slot.tradable:
        return np.empty(0)
    if slot.agreement.sets_price:
        return np.array([slot.lowest])
    base, stride, first, last, _ = _ladder(slot.worth, slot.feed_in, slot.margin, step)
    rungs = np.floor(base + stride * np.arange(int(first), int(last) + 1) + 0.5) / TICKS
    return np.concatenate(([slot.lowest], rungs))


def sweep_length(
    retail: Values, feed_in: Values, margin: Values, step: float, agreement: Agreement = GAME
) -> NDArray[np.int64]:
    """How many prices `sweep_prices` gives in each slot."""
    if agreement.sets_price:
        return (agreement.ticks(retail, feed_in) > 0).astype(np.int64)
    _, _, first, last, tradable = _ladder(worth(retail, agreement.fee), feed_in, margin, step)
    return np.where(tradable, 2 + last - first, 0).astype(np.int64)


def _ladder(
    most: Values, feed_in: Values, margin: Values, step: float
) -> tuple[Array, float, Array, Array, NDArray[np.bool_]]:
    """The sweep in ticks: base, stride, the first and last `i` above the floor, and whether it runs."""
    floor = np.maximum(feed_in, 0.0)
    base = np.rint(floor * TICKS)
    lowest = np.maximum(np.rint((floor + margin) * TICKS), 1.0)
    highest = np.floor(most * TICKS + _NOISE)
    stride = max(step * TICKS, 1.0)
    # Rung i is base + i·stride to the nearest tick, so it passes a tick once it is half a tick beyond.
    first = np.ceil((lowest + 0.5 + _NOISE - base) / stride)
    last = np.floor((highest + 0.5 - _NOISE - base) / stride)
    return base, stride, first, np.maximum(last, first - 1), highest > lowest


def best(slot: Slot, curve: Curve) -> int | None:
    """Lines 7 and 8 of Algorithm 1: the position in `curve` of the last price to be recorded.

    A price is recorded when its cost is at or below the best so far, starting from the grid-only cost.
    None means no trade.
    """
    if slot.demand <= 0 or not slot.tradable or not np.count_nonzero(curve.supply):
        return None
    costs = slot.cost(curve.prices, curve.supply)
    last = len(costs) - 1 - int(costs[::-1].argmin())
    if costs[last] > slot.grid_cost or curve.supply[last] <= 0:
        return None
    return last


def least_cost(slot: Slot, curve: Curve) -> float:
    """What the slot costs at the `best` price, or from the grid alone."""
    if (chosen := best(slot, curve)) is None:
        return slot.grid_cost
    return float(slot.cost(curve.prices[chosen], curve.supply[chosen]))
