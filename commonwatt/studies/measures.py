"""What a study reports of each run. Every RU is scored with its true `k`."""

import math
from typing import Any, NamedTuple

import numpy as np

from commonwatt.game.equilibrium import centralised, welfare
from commonwatt.game.ru import best_response, outcome, utility
from commonwatt.scenario.model import Scenario
from commonwatt.studies.solvers import Homes, Trades, homes_of, slots_of

MEASURES = {
    "cost": "SFC's cost (cents)",
    "baseline_cost": "Cost from the grid alone (cents)",
    "saving_percent": "SFC's saving (% of the grid alone)",
    "price": "Mean price paid to RUs (cents/kWh)",
    "bought_kwh": "Bought from RUs (kWh)",
    "utility": "RUs' utility (cents)",
    "gain": "RUs' gain (cents)",
    "shifted_kwh": "Consumption given up (kWh)",
    "shifted_percent": "Consumption given up (%)",
    "inconvenience": "Utility of consumption given up (cents)",
    "welfare": "Welfare (cents)",
    "centralised_welfare": "Centralised welfare (cents)",
    "welfare_gap_percent": "Welfare below centralised (%)",
    "acting_gain": "Gain from acting (cents)",
    "rounds": "Price rounds (count)",
    "degraded_slots": "Degraded slots (count)",
}
"""Each column, and its label on an axis."""
RU_MEASURES = ("sold_kwh", "revenue", "utility", "gain", "shifted_kwh", "inconvenience")


class Scores(NamedTuple):
    run: dict[str, Any]
    rus: dict[str, dict[str, float]]
    """By name."""


def score(scenario: Scenario, trades: Trades) -> Scores:
    homes, feed_in = homes_of(scenario), scenario.feed_in[:, None]
    k, _, generation, essential = homes
    fared = outcome(k, generation, essential, feed_in, trades.prices, trades.offers, trades.shares)
    alone = best_response(np.maximum(feed_in, 0.0), k, generation, essential)
    given_up = utility(k, generation, alone, 0.0) - utility(k, generation, alone - fared.shifted_kwh, 0.0)
    by_ru = {
        key: values.sum(axis=0) for key, values in (fared._asdict() | {"inconvenience": given_up}).items()
    }
    total = {key: float(values.sum()) for key, values in by_ru.items()}
    cost, baseline = math.fsum(trades.cost), float(scenario.retail @ scenario.demand)
    # The planner keeps the battery's schedule, so that the gap measures the price alone.
    reached = total["utility"] + baseline + float(scenario.retail @ trades.battery) - cost
    best = _centralised_welfare(scenario, homes, trades)
    run = {
        "cost": cost,
        "baseline_cost": baseline,
        "saving_percent": _percent(baseline - cost, baseline),
        "price": total["revenue"] / total["sold_kwh"] if total["sold_kwh"] else None,
        "bought_kwh": total["sold_kwh"],
        **{key: total[key] for key in ("utility", "gain", "shifted_kwh", "inconvenience")},
        "shifted_percent": _percent(total["shifted_kwh"], float(alone.sum())),
        "welfare": reached,
        "centralised_welfare": best,
        "welfare_gap_percent": _percent(best - reached, best),
        "rounds": trades.rounds,
        "degraded_slots": trades.degraded_slots,
    }
    rus = {
        unit.name: {key: float(by_ru[key][i]) for key in RU_MEASURES} for i, unit in enumerate(scenario.rus)
    }
    return Scores(run, rus)


def _percent(part: float, whole: float) -> float | None:
    return 100 * part / whole if whole > 0 else None


def _centralised_welfare(scenario: Scenario, homes: Homes, trades: Trades) -> float:
    values = zip(slots_of(scenario, trades.battery), homes.k, homes.generation, homes.essential, strict=True)
    return math.fsum(
        welfare(slot, k, generation, centralised(slot, k, generation, essential))
        for slot, k, generation, essential in values
    )
