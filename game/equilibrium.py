"""The equilibrium and the centralised optimum, worked out from the RUs' private values.

These are yardsticks for tests and studies. The SFC agent never has their inputs.
"""

from typing import NamedTuple

import numpy as np

from commonwatt.game import ru
from commonwatt.game.arrays import Array, Values
from commonwatt.game.cost import CostModel, bought, turning_price
from commonwatt.game.search import Curve, Slot, best, sweep_prices

_SHORTLIST = 8


class Equilibrium(NamedTuple):
    """How a slot settles. With no trade, `price` is None and every offer is 0."""

    price: float | None
    offers: Array
    bought: float
    cost: float


class Slots(NamedTuple):
    """Many slots at once. The RUs' values are then by slot and RU."""

    demand: Array
    worth: Array
    feed_in: Array
    model: CostModel


def supply(prices: Values, k: Values, generation: Values, essential: Values) -> Array:
    """The sum of the RUs' offers at each price."""
    return np.asarray(ru.offer(np.asarray(prices)[..., None], k, generation, essential).sum(axis=-1))


def closed_form(slot: Slot, k: Values, generation: Values) -> float:
    """Equations (10) and (11). They hold only while no RU is at a bound and every offer is taken."""
    k, generation = np.broadcast_arrays(k, generation)
    return max(float(turning_price(slot.worth, k.sum(), k.size + generation.sum())), slot.lowest)


def exact(slot: Slot, k: Values, generation: Values, essential: Values) -> Equilibrium:
    """The price that costs the SFC least, with the RUs' bounds and under either cost model."""
    k, generation, essential = np.broadcast_arrays(np.atleast_1d(k), generation, essential)
    if slot.agreement.sets_price or not slot.tradable:
        prices = sweep_prices(slot, step=1.0)  # One price, or none.
    else:
        prices = _candidates(slot, k, generation, essential)
    return _cheapest(slot, Curve(prices, supply(prices, k, generation, essential)), k, generation, essential)


def blind_curve(
    slot: Slot, k: Array, generation: Array, essential: Array, step: float, min_sellers: int
) -> Curve:
    """Supply at those of the sweep's prices that can win in a blind market."""
    prices = sweep_prices(slot, step)
    offers = ru.offer(prices[:, None], k, generation, essential)
    allowed = np.count_nonzero(offers, axis=1) >= min_sellers
    return Curve(prices[allowed], offers[allowed].sum(axis=1))


def blind(
    slot: Slot, k: Array, generation: Array, essential: Array, step: float, min_sellers: int
) -> Equilibrium:
    """What a blind market settles on: Algorithm 1, with all its prices at once."""
    curve = blind_curve(slot, k, generation, essential, step, min_sellers)
    return _cheapest(slot, curve, k, generation, essential)


def _cheapest(slot: Slot, curve: Curve, k: Array, generation: Array, essential: Array) -> Equilibrium:
    chosen = best(slot, curve)
    if chosen is None:
        return Equilibrium(None, np.zeros(k.shape), 0.0, slot.grid_cost)
    price, offered = float(curve.prices[chosen]), curve.supply[chosen]
    return Equilibrium(
        price,
        ru.offer(price, k, generation, essential),
        float(bought(offered, slot.demand, slot.model)),
        float(slot.cost(price, offered)),
    )


def _candidates(slot: Slot, k: Array, generation: Array, essential: Array) -> Array:
    """The few prices, in rising order, at which the cost can be least.

    Between the prices at which some RU meets a bound, supply is `limit − slope/price` and the cost is convex.
    So it is least at an end, at its turning point, or where supply meets demand.
    """
    kept = np.minimum(essential, generation)
    # By (6), an RU adds to the limit and the slope where it starts to sell, and takes from them where it runs out.
    bounds = np.concatenate((k / (1 + generation), k / (1 + kept)))
    order = np.argsort(bounds)
    changes = np.array([np.concatenate((1 + generation, -1 - kept)), np.concatenate((k, -k))])
    lines = np.concatenate(([[0], [0]], changes[:, order].cumsum(axis=1)), axis=1)
    bounds = bounds[order]

    ends = np.concatenate((bounds, [slot.lowest, slot.worth]))
    ends = np.unique(ends[(ends >= slot.lowest) & (ends <= slot.worth)])
    limit, slope = lines[:, bounds.searchsorted(ends[:-1], "right")]
    with np.errstate(divide="ignore", invalid="ignore"):
        inner = np.stack((turning_price(slot.worth, slope, limit), slope / (limit - slot.demand)))
    prices = np.concatenate((ends, inner[(inner > ends[:-1]) & (inner < ends[1:])]))
    limit, slope = lines[:, bounds.searchsorted(prices, "right")]
    costs = slot.cost(prices, limit - slope / prices)
    # Running sums carry rounding, so the choice among the best is left to the RUs' own offers.
    return np.sort(prices[np.lexsort((-prices, costs))[:_SHORTLIST]])


def centralised(slot: Slot | Slots, k: Values, generation: Values, essential: Values) -> Array:
    """The consumption that a planner who knew every RU would choose, to maximise `welfare`.

    Each RU answers the worth of one more kWh. Under the "paper" cost that is retail less the fee.
    Under the "capped" cost it falls, no lower than the feed-in price, until supply no longer exceeds demand.
    """
    k, generation, essential = np.broadcast_arrays(np.atleast_1d(k), generation, essential)
    low = np.maximum(slot.feed_in, 0.0)
    worth = np.maximum(slot.worth, low)
    if slot.model == "capped" and (supply(worth, k, generation, essential) > slot.demand).any():
        for _ in range(60):
            middle = (low + worth) / 2
            over = supply(middle, k, generation, essential) > slot.demand
            low, worth = np.where(over, low, middle), np.where(over, middle, worth)
    return ru.best_response(worth[..., None], k, generation, essential)


def welfare(slot: Slot | Slots, k: Values, generation: Values, consumption: Values) -> float:
    """The RUs' utility plus the SFC's saving. The price between them cancels out.

    The paper's social cost is `retail·demand` less this.
    """
    k, generation, consumption = np.broadcast_arrays(k, generation, consumption)
    export_price = np.maximum(slot.feed_in, 0.0)
    taken = bought((generation - consumption).sum(axis=-1), slot.demand, slot.model)
    exported = ru.utility(k, generation, consumption, export_price[..., None]).sum()
    return float(exported + (np.maximum(slot.worth - export_price, 0.0) * taken).sum())
