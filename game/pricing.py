"""A price for each group of RUs, where the paper has one for all. Like `equilibrium`, it needs private values."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from commonwatt.game.agreement import GAME
from commonwatt.game.arrays import Array
from commonwatt.game.equilibrium import Equilibrium, exact
from commonwatt.game.search import Slot

_HALVINGS = 30


class Deal(NamedTuple):
    """Each RU's price (NaN if it does not trade), offer and share taken, and what the slot costs the SFC."""

    prices: Array
    offers: Array
    shares: Array
    cost: float


def group_prices(slot: Slot, k: Array, generation: Array, essential: Array, groups: Sequence[slice]) -> Deal:
    """The prices, one for each group, that cost the SFC least.

    This is exact while demand is no limit, and always for one group or for groups of one. Otherwise a group's
    cost need not be convex, and the result can be above the least, though never above one price's.
    """
    everyone = deal_of(slot, [slice(None)], [exact(slot, k, generation, essential)], len(k))
    if len(groups) == 1 or slot.agreement.sets_price or np.isnan(everyone.prices).all():
        return everyone
    homes = [(k[group], generation[group], essential[group]) for group in groups]
    deals = [deal_of(slot, groups, settled, len(k)) for settled in _candidates(slot, homes)]
    return min([everyone, *deals], key=lambda deal: deal.cost)


def _candidates(slot: Slot, homes: Sequence[tuple[Array, Array, Array]]) -> list[list[Equilibrium]]:
    """Ways to settle each group. If supply exceeds demand, a kWh is worth less than retail: find how much."""

    def settle(worth: float) -> list[Equilibrium]:
        return [
            exact(replace(slot, retail=worth, model="paper", agreement=GAME), *values) for values in homes
        ]

    def total(settled: Sequence[Equilibrium]) -> float:
        return sum(group.bought for group in settled)

    low, high = slot.lowest, slot.worth
    under, over = settle(low), settle(high)
    if slot.model == "paper" or total(over) <= slot.demand:
        return [over]
    for _ in range(_HALVINGS):
        worth = (low + high) / 2
        if total(settled := settle(worth)) > slot.demand:
            high, over = worth, settled
        else:
            low, under = worth, settled
    # Supply can jump at that worth, so each group in turn is left to fill what the others leave.
    candidates = []
    for i, values in enumerate(homes):
        if (left := slot.demand - total(over[:i]) - total(under[i + 1 :])) >= 0:
            candidates.append([*over[:i], exact(replace(slot, demand=left), *values), *under[i + 1 :]])
    return candidates


def deal_of(slot: Slot, groups: Sequence[slice], settled: Sequence[Equilibrium], size: int) -> Deal:
    """From how each group settled."""
    prices, offers, shares = np.full(size, np.nan), np.zeros(size), np.zeros(size)
    saved = 0.0
    for group, (price, offered, bought, _) in zip(groups, settled, strict=True):
        if price is not None:
            prices[group], offers[group], shares[group] = price, offered, bought / offered.sum()
            saved += (slot.worth - price) * bought
    return Deal(prices, offers, shares, slot.grid_cost - saved)
