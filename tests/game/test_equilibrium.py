import numpy as np
import pytest

from commonwatt.game import ru
from commonwatt.game.cost import cost
from commonwatt.game.equilibrium import centralised, closed_form, exact, supply, welfare
from commonwatt.game.search import Slot

K = np.array([90.0, 105, 120, 135, 150])
PAPER = Slot(50, 60, 8.45, 0.01, "paper")


def communities(model, count):
    rng = np.random.default_rng(0)
    for _ in range(count):
        size = rng.integers(1, 8)
        slot = Slot(rng.uniform(1, 40), rng.uniform(12, 80), rng.uniform(-5, 10), 0.01, model)
        yield slot, np.exp(rng.uniform(2, 6, size)), rng.uniform(0, 12, size), rng.uniform(0, 3, size)


def test_the_closed_form_and_the_solver_match_the_reference():
    found = exact(PAPER, K, 10.0, 0.0)
    assert [closed_form(PAPER, K, 10.0), found.price] == pytest.approx([25.584086] * 2, abs=1e-6)
    assert found.cost == pytest.approx(1914.2495, abs=1e-4)
    assert found.bought == pytest.approx(found.offers.sum())


def test_the_closed_form_stays_above_the_feed_in_price():
    assert closed_form(PAPER, K / 100, 10.0) == 8.46


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", ["capped", "paper"])
def test_a_dense_scan_comes_close_to_the_solver_and_never_beats_it(model):
    for slot, *homes in communities(model, 200):
        prices = np.linspace(slot.lowest, slot.retail, 5000)
        scanned = cost(prices, supply(prices, *homes), slot.demand, slot.retail, model).min()
        resolution = (prices[1] - prices[0]) * homes[1].sum()
        assert scanned - resolution <= exact(slot, *homes).cost <= scanned + 1e-9


@pytest.mark.parametrize(("demand", "retail", "generation"), [(0, 60, 10), (50, -2, 10), (50, 60, 0)])
def test_without_trade_the_grid_supplies_all(demand, retail, generation):
    found = exact(Slot(demand, retail, 8.45, 0.01, "paper"), K, generation, 0.0)
    assert (found.price, found.bought, found.cost, found.offers.sum()) == (None, 0, demand * retail, 0)


@pytest.mark.parametrize(("retail", "loss"), [(60, 9.49), (85, 10.72)])
def test_the_equilibriums_welfare_falls_short_of_the_planners(retail, loss):
    slot, k = Slot(50, retail, 8.45, 0.01, "paper"), np.full(5, 120.0)
    planned = centralised(slot, k, 10.0, 0.0)
    assert planned == pytest.approx(k / retail - 1)
    ratio = welfare(slot, k, 10.0, 10 - exact(slot, k, 10.0, 0.0).offers) / welfare(slot, k, 10.0, planned)
    assert 100 * (1 - ratio) == pytest.approx(loss, abs=0.005)


@pytest.mark.parametrize("model", ["capped", "paper"])
def test_no_other_consumption_beats_the_planners(model):
    rng = np.random.default_rng(1)
    for slot, k, generation, essential in communities(model, 40):
        planned = centralised(slot, k, generation, essential)
        nearby = np.minimum(np.maximum(planned + rng.normal(0, 0.1, (20, len(k))), essential), generation)
        priced = ru.best_response(np.linspace(0, 90, 20)[:, None], k, generation, essential)
        rival = max(welfare(slot, k, generation, other) for other in [*nearby, *priced])
        assert rival <= welfare(slot, k, generation, planned) + 1e-9
