"""Algorithm 1 as printed, and the markets against it."""

from dataclasses import replace

import numpy as np
import pytest

import commonwatt
from commonwatt.game.algorithm import algorithm_1
from commonwatt.game.equilibrium import blind
from commonwatt.game.search import Slot
from commonwatt.simulation.comparison import slots_of
from commonwatt.studies.solvers import homes_of, on_broker
from tests.support import community
from tests.support.economics import random_community


def test_it_settles_the_papers_case():
    k = np.array([90.0, 105, 120, 135, 150])
    settled = algorithm_1(Slot(50, 60, 8.45, 0.01, "paper"), k, np.full(5, 10.0), np.zeros(5), 0.5)
    assert (settled.price, round(settled.cost, 4)) == (25.45, 1914.2883)


@pytest.mark.parametrize("min_sellers", [1, 3, 5])
@pytest.mark.parametrize("model", ["capped", "paper"])
def test_all_prices_at_once_give_the_same_answer(model, min_sellers):
    rng = np.random.default_rng(min_sellers)
    for retail in (-5, 8.46, 8.95, 20, 60) * 6:
        slot, homes = random_community(rng)
        slot = replace(slot, retail=retail, model=model, demand=slot.demand * (rng.random() > 0.1))
        printed, ours = (solve(slot, *homes, 0.5, min_sellers) for solve in (algorithm_1, blind))
        assert (ours.price, ours.cost) == (printed.price, pytest.approx(printed.cost))


@pytest.mark.parametrize(("offers", "cost"), [("direct", "capped"), ("direct", "paper"), ("blind", "capped")])
def test_the_live_sweep_settles_every_slot_as_printed(offers, cost):
    """The slots include one without demand, one without supply, and tariffs with one price and with none."""
    document = community(slots=12, offers=offers, cost=cost, search="sweep", horizon=12, step=1.5)
    overrides = {
        "grid.retail": [60, 60, 8.47, 8.0, 20, 20, 35, 35, 35, 60, 60, 9.95],
        "grid.feed_in": [8.45] * 8 + [-3, 0, 20, 8.45],
        "sfc.demand": [0, 50, 9, 9, 3, 30, 3, 30, 12, 12, 80, 5],
        "ru.k": {"uniform": [10, 200]},
        "ru.generation": [10, 0, *[10] * 10],
        "ru.essential": {"uniform": [0, 4]},
    }
    scenario = commonwatt.load(document, overrides)
    live, (k, _, generation, essential) = on_broker(scenario), homes_of(scenario)
    for i, slot in enumerate(slots_of(scenario)):
        printed = algorithm_1(slot, k[i], generation[i], essential[i], 1.5, 3 if offers == "blind" else 1)
        assert live.prices[i, 0] == pytest.approx(printed.price or np.nan, nan_ok=True)
        assert live.cost[i] == pytest.approx(printed.cost, abs=1e-3)
        assert live.offers[i] == pytest.approx(printed.offers, abs=1e-6)
    assert 5 <= np.isfinite(live.prices[:, 0]).sum() <= 9
