"""How much more than the exact optimum each search costs, over random five-home communities.

Run: python benchmarks/probe_quality.py [COMMUNITIES [SEED]]
"""

import sys

import numpy as np

from commonwatt.game.cost import cost
from commonwatt.game.equilibrium import exact, supply
from commonwatt.game.probe import ROUNDS, probe_prices
from commonwatt.game.search import Curve, Slot, best, sweep_prices


def community(rng):
    """A slot, and the `k`, generation and essential load of five homes."""
    k = np.exp(rng.uniform(np.log(10), np.log(300), 5))
    generation, essential = rng.uniform(2, 12, 5), rng.uniform(0, 2, 5)
    demand = rng.uniform(0.1, 1.2) * generation.sum()
    return Slot(demand, 60.0, 8.45, 0.01, "capped"), (k, generation, essential)


def probe(slot, homes, budget):
    """The curve that a probe learns from offers in whole milliwatt-hours, and the rounds that it takes."""
    curve = Curve(np.empty(0), np.empty(0))
    for done in range(ROUNDS + 1):
        prices = probe_prices(slot, curve, budget, done)
        if not len(prices):
            break
        curve = Curve(
            np.append(curve.prices, prices), np.append(curve.supply, supply(prices, *homes).round(6))
        )
    return curve, done


def sweep(slot, homes, step):
    prices = sweep_prices(slot, step)
    return Curve(prices, supply(prices, *homes)), len(prices)


def settled_cost(slot, curve):
    chosen = best(slot, curve)
    if chosen is None:
        return slot.retail * slot.demand
    return float(cost(curve.prices[chosen], curve.supply[chosen], slot.demand, slot.retail, slot.model))


def measure(search, setting, communities, seed):
    """For each community: the per cent above the optimum, the prices asked, and the rounds."""
    rng = np.random.default_rng(seed)
    rows = []
    for _ in range(communities):
        slot, homes = community(rng)
        curve, rounds = search(slot, homes, setting)
        excess = 100 * (settled_cost(slot, curve) / exact(slot, *homes).cost - 1)
        rows.append((excess, len(curve.prices), rounds))
    return np.array(rows).T


def main(communities=500, seed=0):
    print(f"Cost above the exact optimum: {communities} communities, seed {seed}")
    print(f"{'search':<18}{'mean':>9}{'99th':>9}{'worst':>9}{'prices':>8}{'rounds':>8}")
    searches = [(f"probe, budget {budget}", probe, budget) for budget in (8, 12, 16, 32)]
    for name, search, setting in [*searches, ("sweep, step 0.5", sweep, 0.5)]:
        excess, prices, rounds = measure(search, setting, communities, seed)
        figures = "".join(f"{x:8.4f}%" for x in (excess.mean(), np.percentile(excess, 99), excess.max()))
        print(f"{name:<18}{figures}{prices.mean():8.1f}{rounds.mean():8.1f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
