import numpy as np
import pytest

from commonwatt.game.battery import Battery
from commonwatt.game.blind_battery import MEMORY, expected_supply, revise
from commonwatt.game.dispatch import Outlook, Settings
from commonwatt.game.search import Curve, Slot
from tests.support.economics import blind_days


def test_a_trade_is_expected_again_until_it_is_forgotten():
    assert np.array_equal(expected_supply([(9.0, 4.0), *[None] * (MEMORY - 1)]), [[9], [4]])
    assert expected_supply([(9.0, 4.0), *[None] * MEMORY]) is None
    assert expected_supply([]) is None


def revised(retail, declared, bought, demand=(10, 10, 10)):
    slots = [Slot(kwh, price, 8, 0.01, "capped") for kwh, price in zip(demand, retail, strict=True)]
    outlook = Outlook(1.0, slots, [0] * len(slots), 0, len(slots), 0.0, 0.0, [None] * len(slots))
    return revise(
        Settings(Battery(10, 10, 1.0), policy="optimal"), outlook, np.array(declared), np.array(bought)
    )


def test_when_the_hoped_for_surplus_fails_it_charges_where_the_grid_is_cheaper():
    assert revised([20, 30, 60], [0.0, 10, -10], [0.0, 0, 0]) == pytest.approx([10, 0, -10])


def test_the_roofs_surplus_is_exported_after_all_if_that_pays_better():
    assert revised([20, 3, 60], [10.0, 0, -10], [0.0, 0, 0], demand=[-10, 10, 10]) == pytest.approx(
        [0, 10, -10]
    )


def test_it_leaves_room_for_what_was_bought_even_if_the_grid_would_pay_it_to_charge():
    assert revised([-50, 30, 60], [0.0, 10, -10], [0.0, 16, 0]) == pytest.approx([4, 6, -10])


@pytest.mark.parametrize("seed", range(20))
def test_a_revised_plan_is_possible_and_uses_all_that_was_bought(seed):
    rng = np.random.default_rng(seed)
    battery = Battery(rng.uniform(1, 60), rng.uniform(1, 30), rng.uniform(0.6, 1))
    tariff = rng.uniform(-20, 70, 6).tolist() * 8
    slots = [Slot(max(rng.uniform(-3, 20), 0), retail, 8, 0.01, "capped") for retail in tariff]
    curves = [Curve(np.array([9.0, 14, 25]), np.sort(rng.uniform(-20, 50, 3).clip(0))) for _ in slots]
    for day in blind_days(battery, slots, curves, day=6):
        assert day.grid.min() > -1e-9
        assert np.abs(day.metered).max() <= battery.power
        assert -1e-9 < day.levels.min() <= day.levels.max() < battery.capacity + 1e-9
