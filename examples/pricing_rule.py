"""Set the price by a rule of your own, and see who gains.

Run: python examples/pricing_rule.py
"""

import numpy as np

import commonwatt


def mid_market(market: commonwatt.SlotMarket) -> float:
    """Halfway between what the grid pays and what it charges."""
    return (max(market.feed_in, 0) + market.retail) / 2


def clearing(market: commonwatt.SlotMarket) -> float | None:
    """The lowest price at which the homes cover the demand. If none does, there is no trade."""
    enough = np.flatnonzero(market.supply >= market.demand)
    return market.prices[enough[0]] if len(enough) else None


scenario = commonwatt.load(overrides={"sfc.demand": 40, "market.cost": "capped"})  # The paper's five homes.
for label, rule in (("the paper's", None), ("mid-market", mid_market), ("clearing", clearing)):
    result = commonwatt.simulate(scenario, pricing=rule)
    saved, gained = result.baseline_cost - result.cost, sum(home["gain"] for home in result.rus)
    print(f"{label}: price {result.price:.2f}, facility saves {saved:.0f}, homes gain {gained:.0f} (cents)")
