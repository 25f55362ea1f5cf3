"""The cheapest way to run the battery, by dynamic programming over its level.

A slot's cost is not convex in its demand (the SFC picks among prices, and tariffs can be negative), so a
linear programme would not do. The backward pass tries every move between the levels of a grid. It also tries
the moves at a slot's limits, which seldom end on the grid, and values those by interpolation. The forward
pass starts from the true level, so the plan is always feasible, and no worse for being off the grid.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from commonwatt.game.arrays import Array
from commonwatt.game.battery import Battery
from commonwatt.game.cost import cost
from commonwatt.game.search import Curve, Slot

# The grid has at least _FEWEST steps, and up to _MOST so that a slot at full power crosses _STEPS_A_SLOT.
_FEWEST, _MOST, _STEPS_A_SLOT = 100, 1000, 24
# Cents per kWh moved, only to break ties: of two equal plans, wait, for later offers may be better.
_RELUCTANCE = 1e-7
# Under the "paper" cost a slot without demand loses its whole trade, so leaving this many kWh can pay.
_TOKEN_DEMAND = 1e-3


class _Stage:
    """One slot's cost, as a function of what the battery does in it."""

    def __init__(self, slot: Slot, curve: Curve | None) -> None:
        self.slot = slot
        self.curve = None
        if curve is not None and curve.supply.any() and slot.tradable:
            # A curve that was learned on another day may hold prices that this slot's tariff rules out.
            usable = (curve.prices >= slot.lowest) & (curve.prices < slot.retail)
            if usable.any():
                self.curve = Curve(curve.prices[usable, None], curve.supply[usable, None])

    def cost(self, metered: Array) -> Array:
        """The cost at the best price that was asked, for each choice of battery kWh."""
        slot = self.slot
        demand = slot.demand + metered
        if self.curve is None:
            return slot.retail * demand
        costs = cost(self.curve.prices, self.curve.supply, demand, slot.retail, slot.model)
        return np.where(demand > 0, costs.min(axis=0), 0.0)

    def corners(self) -> Array:
        """The battery kWh at which the cost changes course."""
        if self.curve is None:
            return np.empty(0)
        demands = self.curve.supply[:, 0] if self.slot.model == "capped" else np.array([_TOKEN_DEMAND])
        return demands - self.slot.demand


def optimal_plan(
    battery: Battery,
    level: float,
    slots: Sequence[Slot],
    curves: Sequence[Curve | None],
    hours: float,
    count: int | None = None,
) -> Array:
    """Battery kWh for the first `count` slots (default: all) of the plan that costs least over all `slots`.

    `slots` hold the equipment's demand alone. Energy that is left at the end is worth nothing.
    """
    plan = np.zeros(len(slots) if count is None else count)
    if not len(plan) or battery.capacity <= 0 or battery.power <= 0:
        return plan
    stages = [_Stage(slot, curve) for slot, curve in zip(slots, curves, strict=True)]
    levels = _grid(battery, level, len(stages), hours)
    to_go = _costs_to_go(battery, levels, stages[1:], hours)
    for i in range(len(plan)):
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


def _costs_to_go(battery: Battery, levels: Array, stages: Sequence[_Stage], hours: float) -> list[Array]:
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
        after, demand = to_go[-1], stage.slot.demand
        padded[down : down + size] = after
        first = int(on_grid.searchsorted(-demand))
        limits = [-min(rate, demand), rate]
        if stage.slot.model == "paper" and demand <= rate:
            limits.append(min(_TOKEN_DEMAND - demand, rate))
        moves = np.concatenate((limits, on_grid[first:]))
        costs = stage.cost(moves)[:, None]
        landings = levels + battery.stored(moves[: len(limits), None])
        by_limit = costs[: len(limits)] + np.interp(landings, levels, after, np.inf, np.inf)
        by_grid = costs[len(limits) :] + shifted[first:]
        to_go.append(np.minimum(by_limit.min(axis=0), by_grid.min(axis=0)))
    return to_go[::-1]


def _best_move(
    battery: Battery, level: float, stage: _Stage, levels: Array, after: Array, hours: float
) -> float:
    """The battery kWh that cost least, now and afterwards, from a level that need not be on the grid."""
    least, most = battery.limits(level, stage.slot.demand, hours)
    inner = np.concatenate((battery.metered(levels - level), stage.corners()))
    # A move within rounding of a limit is left to the limit itself, so that no crumb of demand remains.
    moves = np.concatenate(((0.0, least, most), inner[(inner > least + 1e-9) & (inner < most - 1e-9)]))
    totals = stage.cost(moves) + np.interp(level + battery.stored(moves), levels, after)
    return float(moves[(totals + _RELUCTANCE * np.abs(moves)).argmin()])
