"""The award: from the prices that a window's search found to what the SFC buys and pays."""

from typing import NamedTuple

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.game.cost import CostModel, bought, cost, grid_cost


class Deals(NamedTuple):
    """How the search ended in each slot of a window."""

    price: Array
    """NaN where there is no trade."""
    supply: Array
    """The kWh offered at that price."""
    demand: Array
    """The demand that the price was found for."""
    battery: Array
    """kWh at the meter. A blind market revises it after the search, so it need not be the part in `demand`."""


class Purchases(NamedTuple):
    share: Array
    """Of each RU's offer."""
    bought_kwh: Array
    grid_kwh: Array
    """Negative while exporting. What is curtailed is not in it."""
    cost: Array


def award(
    deals: Deals, net_demand: Array, retail: Array, feed_in: Array, model: CostModel, fee: float
) -> Purchases:
    """Every RU sells the same share of its offer, and the grid supplies the rest."""
    traded = ~np.isnan(deals.price)
    taken = np.where(traded, bought(deals.supply, deals.demand, model), 0.0)
    need = net_demand + deals.battery
    if model == "capped":
        need = np.where(traded, np.maximum(need, taken), need)  # A revised battery may round below it.
    paid = np.where(
        traded, cost(deals.price, taken, need, retail, model, fee), grid_cost(need, retail, feed_in)
    )
    drawn = np.where((need < 0) & (feed_in < 0), 0.0, need - taken)
    return Purchases(taken / np.where(traded, deals.supply, 1.0), taken, drawn, paid)
