"""What a study reports of each run. Every RU is scored with its true `k`."""

import math
from typing import Any, NamedTuple

import numpy as np

from commonwatt.audit.scoring import SHARES
from commonwatt.audit.verdict import PAIRS, PARTIES
from commonwatt.game.agreement import worth
from commonwatt.game.arrays import Array, Values
from commonwatt.game.cost import grid_cost
from commonwatt.game.equilibrium import Slots, centralised, welfare
from commonwatt.game.ru import best_response, outcome, utility
from commonwatt.scenario.model import Scenario
from commonwatt.studies.solvers import Homes, Trades, homes_of

MEASURES = (
    *("cost", "baseline_cost", "saving_percent", "price", "bought_kwh", "utility", "gain"),
    *(
        "shifted_kwh",
        "shifted_percent",
        "inconvenience",
        "welfare",
        "centralised_welfare",
        "welfare_gap_percent",
    ),
    *("acting_gain", "rounds", "degraded_slots", "cash_gain", "shortfall_kwh"),
)
AUDIT_SCORES = {
    **{
        f"audit_{who.replace('+', '_')}_{field}": (who, "k", field)
        for who in (*PARTIES, *PAIRS)
        for field in SHARES
    },
    **{f"audit_sfc_generation_{field}": ("sfc", "generation", field) for field in SHARES},
}
"""Each column that `--audit` adds: whose score it is, of what, and its field in the audit."""
RU_MEASURES = (
    *("sold_kwh", "revenue", "utility", "gain", "shifted_kwh", "inconvenience"),
    *("cash_gain", "shortfall_kwh"),
)


class Scores(NamedTuple):
    run: dict[str, Any]
    rus: dict[str, dict[str, float]]
    """By name."""


def score(scenario: Scenario, trades: Trades) -> Scores:
    homes, feed_in = homes_of(scenario), scenario.feed_in[:, None]
    k, _, generation, essential = homes
    sales, retail = (trades.prices, trades.offers, trades.shares), scenario.retail[:, None]
    fared = outcome(k, generation, essential, feed_in, *sales, _spare(scenario, trades), retail)
    alone = best_response(np.maximum(feed_in, 0.0), k, generation, essential)
    given_up = utility(k, generation, alone, 0.0) - utility(k, generation, alone - fared.shifted_kwh, 0.0)
    by_ru = {
        key: values.sum(axis=0) for key, values in (fared._asdict() | {"inconvenience": given_up}).items()
    }
    total = {key: float(values.sum()) for key, values in by_ru.items()}
    cost, baseline = math.fsum(trades.cost), _grid_alone(scenario)
    # The planner keeps the battery's schedule, so that the gap measures the price alone.
    reached = total["utility"] + _grid_alone(scenario, trades.battery) - cost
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
        **{key: total[key] for key in ("cash_gain", "shortfall_kwh")},
        **(_audited(trades.audit) if trades.audit else {}),
    }
    rus = {
        unit.name: {key: float(by_ru[key][i]) for key in RU_MEASURES} for i, unit in enumerate(scenario.rus)
    }
    return Scores(run, rus)


def _spare(scenario: Scenario, trades: Trades) -> Array:
    """By slot and RU."""
    spare = np.empty(trades.prices.shape)
    for column, unit in enumerate(scenario.rus):
        assert unit.household
        spare[:, column] = unit.household.spare(trades.prices[:, column], unit.behaviour)
    return spare


def _grid_alone(scenario: Scenario, battery: Values = 0.0) -> float:
    return math.fsum(grid_cost(scenario.facility.net_demand + battery, scenario.retail, scenario.feed_in))


def _percent(part: float, whole: float) -> float | None:
    return 100 * part / whole if whole > 0 else None


def _centralised_welfare(scenario: Scenario, homes: Homes, trades: Trades) -> float:
    market, demand = scenario.market, np.maximum(scenario.facility.net_demand + trades.battery, 0.0)
    slots = Slots(demand, np.asarray(worth(scenario.retail, market.fee)), scenario.feed_in, market.cost)
    return welfare(
        slots, homes.k, homes.generation, centralised(slots, homes.k, homes.generation, homes.essential)
    )


def _audited(audit: dict[str, Any]) -> dict[str, float | None]:
    """A market that is not blind has no trustee and no pairs, so their columns stay empty."""
    columns = {}
    for column, (who, quantity, field) in AUDIT_SCORES.items():
        scores = audit.get(who) or audit.get("pairs", {}).get(who)
        columns[column] = scores and (scores if quantity == "k" else scores[quantity])[field]
    return columns
