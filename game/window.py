"""What the SFC decides in one window, with no messages. Its agent and the in-memory market both run this.

`Bargaining` is for direct and masked offers, where it asks prices round by round. `Declaration` is for blind ones,
where it declares its demand, and is told one price and one total a slot.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from commonwatt.game.agreement import TICKS
from commonwatt.game.arrays import Array, Flags, Integers
from commonwatt.game.award import Deals
from commonwatt.game.control import BatteryControl
from commonwatt.game.probe import probe_prices
from commonwatt.game.search import Slot, sweep_prices
from commonwatt.game.supply import SlotSupply

SearchMethod = Literal["sweep", "probe"]
Asked = Mapping[int, tuple[int, ...]]
"""One round's prices in ticks, by the index of their slot."""

_sweep_prices = lru_cache(maxsize=1024)(sweep_prices)


@dataclass(frozen=True)
class Buyer:
    """What the SFC brings to every window."""

    net_demand: Array
    """For each slot of the run: the equipment's demand less the SFC's own generation, without the battery."""
    slot: Callable[[int], Slot]
    battery: BatteryControl | None
    search: SearchMethod
    step: float
    budget: int
    """The most prices that the probe asks in a slot."""


class Bargaining:
    """Each round is `wanted`, the slots' `learn`, and `end_round`. Then come `end_search` and `close`."""

    def __init__(self, buyer: Buyer, window: range, ceilings: Array) -> None:
        """`ceilings` holds the most that each group could possibly offer."""
        self._buyer, battery = buyer, buyer.battery
        self.slots = [SlotSupply(index, buyer.slot(index), ceilings) for index in window]
        self._planner = battery.planner(window, buyer.slot) if battery else None
        self._replans = battery is not None and battery.learns
        self._planned_from: list[tuple[int, int]] = []
        if self._planner and not self._replans:
            self._set_battery(self._planner.before_offers())

    def sweep(self, supply: SlotSupply) -> Array:
        """Line 2 of Algorithm 1: the prices that a slot's sweep has yet to ask, in cents."""
        return _sweep_prices(supply.slot, self._buyer.step)[len(supply.prices) :]

    def prices(self, supply: SlotSupply, round: int) -> Array:
        """The next prices for a slot, in cents. None at all ends its search."""
        if self._buyer.search == "sweep":
            return self.sweep(supply)[:1]
        if supply.rounds and supply.rounds[-1] < round - 1 and not supply.left_out:
            # It has ended. Its price must not depend on how long the window's others go on.
            return np.empty(0)
        return probe_prices(supply.slot, supply.curve, self._buyer.budget, round)

    def wanted(self, prices: Callable[[SlotSupply], Array]) -> Asked:
        """The next round, with these `prices` for each slot that is still open. Empty when the search is over."""
        cents = {supply.index: prices(supply).tolist() for supply in self.slots if self._is_open(supply)}
        return {index: tuple([round(price * TICKS) for price in row]) for index, row in cents.items() if row}

    def _is_open(self, supply: SlotSupply) -> bool:
        return (self._replans or supply.slot.demand > 0) and supply.slot.tradable and supply.has_sellers

    def end_round(self, round: int) -> None:
        if round == 0 and self._buyer.search == "probe":
            self._replan()  # Later rounds then refine the price for the demand that the battery brings.

    def end_search(self) -> None:
        self._replan()

    def _replan(self) -> None:
        """Set the battery from the offers so far, if its policy looks at them."""
        if not (self._planner and self._replans):
            return
        known = [(len(supply.prices), len(supply.left_out)) for supply in self.slots]
        if known != self._planned_from:  # At night, the first round is also the last.
            self._planned_from = known
            curves = [supply.curve if supply.prices else None for supply in self.slots]
            self._set_battery(self._planner.with_offers(curves))

    def _set_battery(self, planned: Array) -> None:
        for supply, kwh in zip(self.slots, planned.tolist(), strict=True):
            supply.set_battery(kwh)

    def close(self, chosen: Sequence[int | None]) -> Deals:
        """`chosen` holds the position of each slot's price among those asked, which in the market is its `best`."""
        rows = []
        for supply, at in zip(self.slots, chosen, strict=True):
            point = (np.nan, 0.0) if at is None else (supply.curve.prices[at], supply.curve.supply[at])
            rows.append((*point, supply.slot.demand, supply.battery))
            if self._buyer.battery and supply.prices:
                self._buyer.battery.remember_curve(supply.index, supply.curve)
        return Deals(*np.array(rows).T)


class Declaration:
    """The demand is pinned before any offer, so the battery is planned first, and revised at the end."""

    def __init__(self, buyer: Buyer, window: range) -> None:
        self._battery, self._window = buyer.battery, window
        self._planner = buyer.battery.planner(window, buyer.slot) if buyer.battery else None
        self._planned = self._planner.before_offers() if self._planner else np.zeros(len(window))
        self.demand: Array = np.maximum(buyer.net_demand[window.start : window.stop] + self._planned, 0.0)

    def close(self, prices: Array, totals: Array, searched: Flags) -> Deals:
        """From what was opened. A slot that was `searched` and has the price NaN had none that could win."""
        traded = searched & ~np.isnan(prices) & (totals > 0)
        prices, totals, battery = (
            np.where(traded, prices, np.nan),
            np.where(traded, totals, 0.0),
            self._planned,
        )
        if self._battery and self._planner:
            battery = self._planner.after_opening(self._planned, np.minimum(totals, self.demand))
            for at in np.flatnonzero(searched).tolist():
                result = (float(prices[at]), float(totals[at])) if traded[at] else None
                self._battery.remember_result(self._window[at], result)
        return Deals(prices, totals, self.demand, battery)


def blind_winners(starts: Integers, weights: Integers, bought: Integers, allowed: Flags) -> Integers:
    """The rule that a blind market computes on shares: of the allowed prices, the last that saves the most.

    The arrays are flat over slots and prices, and `starts` holds each slot's first place. A weight is retail less
    the fee and the price. Returns each slot's winning place, or -1.
    """
    saving = np.where(allowed, weights * bought, -1)
    most = np.repeat(np.maximum.reduceat(saving, starts), np.diff(starts, append=len(saving)))
    return np.maximum.reduceat(np.where(allowed & (saving == most), np.arange(len(saving)), -1), starts)
