from itertools import product

import numpy as np
import pytest

import commonwatt
from commonwatt.planning.assessment import SCHEMES
from tests.support.buildings import building, by_hand, random_building


def batteries(document, **overrides):
    return commonwatt.plan(commonwatt.load(document, overrides))["batteries"]


def test_payback_and_present_value_follow_from_the_saving():
    """It stores 9 of the roof's 10 spare kWh, which lose 10 cents each, and gives 8.1 back at 30."""
    plan = {"batteries": [20, 0], "battery_cost": 50_000, "battery_years": 2, "discount": 0.25}
    found, nothing = batteries(building({"a": (0, 1)}, [0, 20], sfc={"generation": [10, 0]}, plan=plan))
    yearly = 143 * 365 * 12
    assert found == pytest.approx(
        {
            "capacity": 20,
            "power": 10,
            "saving": 143,
            "payback_years": 1e6 / yearly,
            "npv": 1.44 * yearly - 1e6,
        }
    )
    assert nothing == {"capacity": 0, "power": 0, "saving": 0, "payback_years": None, "npv": 0}


def test_a_battery_that_saves_nothing_never_pays_back():
    (found,) = batteries(building({"a": (0, 1)}, [5, 5], plan={"batteries": [10], "battery_cost": 7}))
    assert (found["saving"], found["payback_years"], found["npv"]) == (0, None, -70)


def test_power_and_efficiency_follow_the_scenarios_battery_but_not_its_charge():
    own = {"generation": [10, 0], "battery": {"capacity": 100, "power": 40, "efficiency": 1, "initial": 100}}
    (found,) = batteries(
        building({"a": (0, 1)}, [0, 20], sfc=own, plan={"batteries": [20], "battery_cost": 1})
    )
    assert (found["power"], found["saving"]) == pytest.approx((8, 8 * 20))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("scheme", "price"), [("mid-market", "mid-market"), ("game-response", "game"), ("none", 999)]
)
def test_the_saving_is_what_the_markets_own_battery_makes(seed, scheme, price):
    """One window holds the whole run, so that the market foresees as much as the plan does."""
    same = {"market.offers": "direct", "market.horizon": 30, "market.price": price, "ru.essential_share": 1}
    same |= {"grid.feed_in": 9, "plan": {"scheme": scheme, "batteries": [12], "battery_cost": 1}}
    battery = {"sfc.battery": {"capacity": 12, "power": 6, "policy": "optimal"}}
    document = random_building(seed)
    without, with_one = (
        commonwatt.simulate(commonwatt.load(document, same | more)).cost for more in ({}, battery)
    )
    assert batteries(document, **same)[0]["saving"] == pytest.approx(without - with_one, rel=2e-3)


@pytest.mark.parametrize(("scheme", "seed"), list(product(SCHEMES[:-1], range(3))))
def test_no_schedule_on_a_grid_of_moves_saves_more(scheme, seed):
    document = random_building(seed, slots=3)
    document["grid"]["retail"] = [21, 33, 60]
    document["sfc"]["battery"] = {"capacity": 4, "power": 4, "efficiency": 1}
    document["plan"] |= {"scheme": scheme, "batteries": [4], "battery_cost": 1}
    demand = np.array(document["sfc"]["demand"])
    lacking = (demand - document["sfc"]["generation"]).clip(0)

    def bill(moves):
        return by_hand(document | {"sfc": document["sfc"] | {"demand": demand + moves}}, scheme)[0][0]

    levels = product(np.linspace(0, 4, 9), repeat=2)
    schedules = (np.array([a, b - a, -min(b, lacking[2])]) for a, b in levels if a - b <= lacking[1])
    best = bill(0) - min(map(bill, schedules))
    assert best * 0.99 - 1e-9 <= batteries(document)[0]["saving"] <= best + 0.5 * 60
