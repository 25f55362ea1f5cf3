"""The cheapest way to run the battery, by dynamic programming over its level.

A slot's cost is not convex in its demand (the SFC picks among prices, and tariffs can be negative), so a
linear programme would not do. The backward pass tries every move between the levels of a grid. It also tries
the moves at a slot's limits, which seldom end on the grid, and values those by interpolation. The forward
pass starts from the true level, so the plan is always feasible, and no worse for being off the grid.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from commonwatt.game.arrays import Array
from commonwatt.game.battery import Battery
from commonwatt.game.cost import cost, grid_cost
from commonwatt.game.search import Curve, Slot

# The grid has at least _FEWEST steps, and up to _MOST so that a slot at full power crosses _STEPS_A_SLOT.
_FEWEST, _MOST, _STEPS_A_SLOT = 100, 1000, 24
# Cents per kWh moved, only to break ties: of two equal plans, wait, for later offers may be better.
_RELUCTANCE = 1e-7
# Under the "paper" cost a slot without demand loses its whole trade, so leaving this many kWh can pay.
_TOKEN_DEMAND = 1e-3


class Stage(ABC):
    """One slot's cost, as a function of what the battery does in it."""

    def __init__(self, demand: float) -> None:
        self.demand = demand
        """Without the battery. It is negative while the SFC's own panels have a surplus."""

    @abstractmethod
    def cost(self, metered: Array) -> Array:
        """For each choice of battery kWh."""

    @abstractmethod
    def corners(self) -> Array:
        """The battery kWh at which the cost changes course, other than where it leaves no demand."""

    def limits(self, rate: float) -> list[float]:
        """Moves that are often best, and seldom end on the grid: to cancel the demand, and to charge in full."""
        return [min(max(-self.demand, -rate), rate), rate]


class _MarketStage(Stage):
    """The SFC buys at the best price that was asked."""

    def __init__(self, slot: Slot, curve: Curve | None) -> None:
        super().__init__(slot.demand)
        self.slot, self.curve = slot, None
        if curve is not None and curve.supply.any() and slot.tradable:
            # A curve that was learned on another day may hold prices that this slot's tariff rules out.
            if slot.agreement.sets_price:
                curve = Curve(np.array([slot.lowest]), curve.supply.max(keepdims=True))
            usable = (curve.prices >= slot.lowest) & (curve.prices < slot.worth)
            if usable.any():
                self.curve = Curve(curve.prices[usable, None], curve.supply[usable, None])

    def cost(self, metered: Array) -> Array:
        slot = self.slot
        demand = slot.demand + metered
        alone = grid_cost(demand, slot.retail, slot.feed_in) if slot.demand < 0 else slot.retail * demand
        if self.curve is None:
            return alone
        costs = cost(*self.curve, demand, slot.retail, slot.model, slot.agreement.fee)
        return np.where(demand > 0, costs.min(axis=0), alone)

    def corners(self) -> Array:
        if self.curve is None:
            return np.empty(0)
        demands = self.curve.supply[:, 0] if self.slot.model == "capped" else np.array([_TOKEN_DEMAND])
        return demands - self.demand

    def limits(self, rate: float) -> list[float]:
        if self.slot.model == "paper" and self.demand <= rate:
            return [*super().limits(rate), min(_TOKEN_DEMAND - self.demand, rate)]
        return super().limits(rate)


def optimal_plan(
    battery: Battery,
    level: float,
    slots: Sequence[Slot],
    curves: Sequence[Curve | None],
    hours: float,
    count: int | None = None,
) -> Array:
    """Battery kWh for the first `count` slots (default: all) of the plan that costs least over all `slots`.

    `slots` hold the demand without the battery. Energy that is left at the end is worth nothing.
    """
    stages = [_MarketStage(slot, curve) for slot, curve in zip(slots, curves, strict=True)]
    return cheapest_moves(battery, level, stages, hours, len(slots) if count is None else count)


def cheapest_moves(
    battery: Battery, level: float, stages: Sequence[Stage], hours: float, count: int
) -> Array:
    """The same, for stages that may be priced in any way."""
    plan = np.zeros(count)
    if not count or battery.capacity <= 0 or battery.power <= 0:
        return plan
    levels = _grid(battery, level, len(stages), hours)
    to_go = _costs_to_go(battery, levels, stages[1:], hours)
    for i in range(count):
        plan[i] = _best_move(battery, level, stages[i], levels, to_go[i], hours)
        level = battery.next_level(level, plan[i])
    return plan


def _grid(battery: Battery, level: float, slots: int, hours: float) -> Array:
    """Evenly spaced levels, over no more than the battery can reach: a large, slow one needs the detail."""
    rate = battery.power * hours
    reach = (slots + 1) * rate / battery.efficiency
    low, high = max(level - reach, 0.0), min(level + reach, battery.capacity)
    steps = math.ceil(_STEPS_A_SLOT * (high - low) / rate)
    return np.linspace(low, high, min(max(steps, _FEWEST), _MOST) + 1)


def _costs_to_go(battery: Battery, levels: Array, stages: Sequence[Stage], hours: float) -> list[Array]:
    """The least cost from each level: before each stage, and (zero) after the last."""
    rate = battery.power * hours
    size, step = len(levels), (levels[-1] - levels[0]) / (len(levels) - 1)
    down = min(int(rate / battery.efficiency / step + 1e-9), size - 1)
    up = min(int(rate * battery.efficiency / step + 1e-9), size - 1)
    on_grid = battery.metered(np.arange(-down, up + 1) * step)
    # Row j of `shifted` is the cost to go after move j, from each level; infinite beyond the grid's ends.
    padded = np.full(down + size + up, np.inf)
    shifted = sliding_window_view(padded, size)
    to_go = [np.zeros(size)]
    for stage in reversed(stages):
        after, limits = to_go[-1], stage.limits(rate)
        padded[down : down + size] = after
        first = int(on_grid.searchsorted(-max(stage.demand, 0.0)))
        moves = np.concatenate((limits, on_grid[first:]))
        costs = stage.cost(moves)[:, None]
        landings = levels + battery.stored(moves[: len(limits), None])
        by_limit = costs[: len(limits)] + np.interp(landings, levels, after, np.inf, np.inf)
        by_grid = costs[len(limits) :] + shifted[first:]
        to_go.append(np.minimum(by_limit.min(axis=0), by_grid.min(axis=0)))
    return to_go[::-1]


def _best_move(
    battery: Battery, level: float, stage: Stage, levels: Array, after: Array, hours: float
) -> float:
    """The battery kWh that cost least, now and afterwards, from a level that need not be on the grid."""
    least, most = battery.limits(level, stage.demand, hours)
    inner = np.concatenate((battery.metered(levels - level), stage.corners(), [-stage.demand]))
    # A move within rounding of a limit is left to the limit itself, so that no crumb of demand remains.
    moves = np.concatenate(((0.0, least, most), inner[(inner > least + 1e-9) & (inner < most - 1e-9)]))
    totals = stage.cost(moves) + np.interp(level + battery.stored(moves), levels, after)
    return float(moves[(totals + _RELUCTANCE * np.abs(moves)).argmin()])
