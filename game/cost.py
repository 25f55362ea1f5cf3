"""What the shared facility controller (SFC) buys and pays."""

from typing import Literal, TypeVar

import numpy as np

from commonwatt.game.agreement import worth
from commonwatt.game.arrays import Array, Values

CostModel = Literal["capped", "paper"]
_Same = TypeVar("_Same", float, Array)


def bought(supply: Values, demand: Values, model: CostModel) -> Array:
    """Energy taken from the RUs: all that they offer ("paper"), or no more than is needed ("capped")."""
    return np.asarray(np.minimum(supply, demand if model == "capped" else demand + np.inf))


def cost(
    price: Values, supply: Values, demand: Values, retail: Values, model: CostModel, fee: float = 0.0
) -> Array:
    """Equation (2), as the grid-only cost less a saving, so that saving nothing ties with it exactly."""
    return np.asarray(retail * demand - (worth(retail, fee) - price) * bought(supply, demand, model))


def grid_cost(demand: Values, retail: Values, feed_in: Values) -> Array:
    """With the grid alone. A negative demand is exported, or curtailed if exporting would cost money."""
    return np.asarray(np.where(demand < 0, np.maximum(feed_in, 0.0), retail) * demand + 0.0)


def turning_price(retail: float, slope: _Same, limit: _Same) -> _Same:
    """Equation (10): the price at which (2) is least, for a supply of `limit − slope/price`."""
    price: _Same = (max(retail, 0.0) * slope / limit) ** 0.5
    return price
