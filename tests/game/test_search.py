from fractions import Fraction

import numpy as np
import pytest

from commonwatt.game.cost import bought, cost
from commonwatt.game.equilibrium import supply
from commonwatt.game.search import Curve, Slot, best, sweep_length, sweep_prices


def test_the_sweep_reproduces_the_papers_case():
    slot = Slot(50, 60, 8.45, 0.01, "paper")
    prices = sweep_prices(slot, 0.5)
    curve = Curve(prices, supply(prices, np.array([90.0, 105, 120, 135, 150]), 10.0, 0.0))
    assert (len(prices), prices[0], best(slot, curve), prices[34]) == (104, 8.46, 34, 25.45)
    assert cost(25.45, curve.supply[34], 50, 60, "paper") == pytest.approx(1914.2883, abs=1e-4)


def test_only_the_papers_cost_buys_beyond_demand():
    assert (bought(8.0, 5.0, "paper"), cost(10.0, 8.0, 5.0, 30.0, "paper")) == (8, -10)
    assert (bought(8.0, 5.0, "capped"), cost(10.0, 8.0, 5.0, 30.0, "capped")) == (5, 50)


def test_sweep_prices_agree_with_exact_arithmetic():
    rng = np.random.default_rng(0)
    for _ in range(500):
        retail, feed_in, margin, step = (
            Fraction(int(rng.integers(*ends)), 10) for ends in [(-20, 150), (-20, 60), (1, 8), (1, 8)]
        )
        floor = max(feed_in, 0)
        rungs = [floor + i * step for i in range(160) if margin < i * step <= retail - floor]
        expected = [float(p) for p in [floor + margin, *rungs]] if retail > floor + margin else []
        # Scaled as a tariff in dollars is, which leaves rounding errors.
        slot = Slot(1, float(retail / 100) * 100, float(feed_in / 100) * 100, float(margin), "capped")
        assert sweep_prices(slot, float(step)).tolist() == expected
        assert sweep_length(slot.retail, slot.feed_in, slot.margin, float(step)) == len(expected)


@pytest.mark.parametrize("step", [1e-9, 1.5e-6, 1 / 3000, 100])
def test_odd_steps_give_distinct_positive_prices_inside_the_tariff(step):
    prices = sweep_prices(Slot(1, 0.01, -2, 0, "capped"), step)
    assert np.all(np.diff(prices) > 0)
    assert 0 < prices[0] <= prices[-1] <= 0.01
    assert sweep_length(np.array([0.01, -1]), -2, 0, step).tolist() == [len(prices), 0]


def test_no_asked_price_is_cheaper_than_the_best():
    """Inequality (14)."""
    rng = np.random.default_rng(1)
    for model in ["capped", "paper"] * 100:
        slot = Slot(rng.uniform(1, 50), rng.uniform(40, 80), rng.uniform(-5, 10), 0.01, model)
        prices = sweep_prices(slot, 0.5)
        offered = supply(prices, rng.uniform(10, 150, 5), rng.uniform(3, 12, 5), rng.uniform(0, 2, 5))
        costs = cost(prices, offered, slot.demand, slot.retail, model)
        assert costs[best(slot, Curve(prices, offered))] == costs.min()


@pytest.mark.parametrize(
    ("demand", "retail", "prices", "offered", "expected"),
    [
        (9, 30, [10, 20, 25], [1, 2, 2], 1),  # the last of equal costs
        (9, 30, [10, 30], [0, 2], 1),  # a tie with the grid is recorded
        (9, 30, [10, 30], [0, 0], None),
        (0, 30, [10, 30], [1, 2], None),
        (9, 30, [31], [2], None),
        (9, 30, [], [], None),
        (9, 8.46, [8.46], [2], None),
        (9, -5, [10], [2], None),
    ],
)
@pytest.mark.parametrize("model", ["capped", "paper"])
def test_the_record_rule(demand, retail, prices, offered, expected, model):
    curve = Curve(np.array(prices, float), np.array(offered, float))
    assert best(Slot(demand, retail, 8.45, 0.01, model), curve) == expected
