"""Algorithm 1 as the paper prints it, with every RU's values in one place. The comments number its lines.

The markets reach the same answer by messages, and are tested against it.
"""

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.game.cost import bought
from commonwatt.game.equilibrium import Equilibrium
from commonwatt.game.ru import best_response
from commonwatt.game.search import Slot, sweep_prices


def algorithm_1(
    slot: Slot, k: Array, generation: Array, essential: Array, step: float, min_sellers: int = 1
) -> Equilibrium:
    """Ours are the rules that a price needs `min_sellers` RUs that sell at it, and an SFC that needs energy."""
    best = Equilibrium(None, np.zeros(len(k)), 0.0, slot.grid_cost)  # 1: the grid alone
    for price in sweep_prices(slot, step).tolist():  # 2: from feed-in to retail
        consumption = best_response(price, k, generation, essential)  # 3 to 5: each RU's choice (16)
        offers = generation - consumption
        supply = offers.sum()
        paid = float(slot.cost(price, supply))  # 6: the SFC's cost (17)
        allowed = np.count_nonzero(offers) >= min_sellers and slot.demand > 0
        if allowed and paid <= best.cost:  # 7
            best = Equilibrium(price, offers, float(bought(supply, slot.demand, slot.model)), paid)  # 8: (18)
    return best  # 10: the Stackelberg equilibrium
