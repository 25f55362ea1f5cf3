import logging

import numpy as np
import pytest

import commonwatt
from commonwatt.planning.assessment import SCHEMES
from tests.support import SHARED, needs_shared
from tests.support.buildings import building, by_hand, random_building

FONTANA = {
    "none": (1_030_851.0, 194_194.2, 456_796.7, 4_423_111.0, 0),
    "game": (964_377.9, 194_191.3, 456_796.7, 4_356_605.7, 3_226.3),
    "fixed": (982_373.8, 192_260.5, 456_796.7, 4_352_130.5, 3_435.6),
    "mid-market": (995_360.8, 191_760.4, 456_796.7, 4_352_130.5, 3_435.6),
    "supply-demand": (968_395.0, 193_878.7, 456_796.7, 4_352_130.5, 3_435.6),
    "everyone": (1_008_637.5, 177_014.3, 432_686.1, 4_100_458.5, 22_894.0),
    "everyone-static": (1_022_199.8, 184_522.4, 446_983.3, 4_250_770.1, 11_970.7),
}


def schemes(document, overrides=None):
    return commonwatt.plan(commonwatt.load(document, overrides))["schemes"]


def members(scheme):
    return np.array([scheme["facility"], *scheme["homes"].values()])


@needs_shared
def test_the_fontana_building_has_its_known_bills():
    scenario = commonwatt.load(SHARED / "scenarios" / "fontana-building.toml", {"plan.batteries": None})
    found = commonwatt.plan(scenario)["schemes"]
    for name, expected in FONTANA.items():
        its = found[name]
        figures = (
            its["facility"],
            its["homes"]["home-01"],
            its["homes"]["home-17"],
            its["total"],
            its["shared_kwh"],
        )
        assert figures == pytest.approx(expected, abs=0.05), name
    market = commonwatt.simulate(scenario)
    assert (market.cost, market.baseline_cost) == pytest.approx((940_209.5, 1_030_851.0), abs=0.05)
    assert found["game-response"]["facility"] == pytest.approx(940_209.5, abs=0.05)


@pytest.mark.parametrize(
    ("retail", "feed_in", "surplus", "deficit", "price"),
    [
        (30, 10, 4, 10, 16.667),
        (35, 15, 1400, 1500, 15.594),
        (35, 15, 1250, 1500, 16.579),
        (30, 10, 20, 10, 10),
    ],
)
def test_the_supply_demand_rule_gives_the_published_prices(retail, feed_in, surplus, deficit, price):
    found = schemes(building({"a": (surplus, 0)}, deficit, retail, feed_in))["supply-demand"]
    sold = found["shared_kwh"]
    assert sold == min(surplus, deficit)
    assert (-found["homes"]["a"] - feed_in * (surplus - sold)) / sold == pytest.approx(price, abs=5e-4)


def test_the_supply_demand_rule_trades_at_a_price_of_zero():
    found = schemes(building({"a": (4, 0)}, 10, feed_in=-3), {"ru.reference_price": 9})["supply-demand"]
    assert found == {"facility": 180, "homes": {"a": 0}, "total": 180, "shared_kwh": 4}


def test_a_dynamic_key_goes_by_need_and_a_static_one_leaves_some_over():
    found = schemes(building({"a": (0, 2), "b": (0, 6), "c": (0, 12)}, 0, sfc={"generation": 10}))
    bought = {name: (members(found["none"]) - members(its))[1:] / 10 for name, its in found.items()}
    assert bought["everyone"] == pytest.approx([1, 3, 6])
    assert bought["everyone-static"] == pytest.approx([2, 2.5, 2.5])
    assert found["mid-market"] == found["none"]


@pytest.mark.parametrize("seed", range(60))
def test_the_bills_add_up_to_what_the_grid_receives_and_nobody_loses(seed):
    document = random_building(seed)
    found = schemes(document)
    assert tuple(found) == SCHEMES
    for name in SCHEMES[:-1]:
        bills, shared, received = by_hand(document, name)
        assert members(found[name]) == pytest.approx(bills, abs=1e-7), name
        assert (found[name]["total"], found[name]["shared_kwh"]) == pytest.approx(
            (received, shared), abs=1e-7
        )
    for name, its in found.items():
        assert (members(its) <= members(found["none"]) + 1e-9).all(), name


@pytest.mark.parametrize("seed", range(12))
def test_when_homes_cut_back_the_bills_add_up_too(seed):
    """The grid sells less, is paid the fee, and buys what is given up but not what is shared."""
    document = random_building(seed)
    document["grid"]["feed_in"] = [9] * 30
    found, market = schemes(document), commonwatt.simulate(commonwatt.load(document))
    fee, shifted = document["market"]["fee"], sum(row["shifted_kwh"] for row in market.rus)
    less = sum((row["retail"] - fee - 9) * row["bought_kwh"] for row in market.slots) + 9 * shifted
    assert found["game-response"]["total"] == pytest.approx(by_hand(document, "none")[2] - less, abs=1e-4)
    assert found["game-response"]["facility"] == pytest.approx(market.cost)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("scheme", "price"), [("mid-market", "mid-market"), ("fixed", 12)])
def test_a_run_through_the_broker_gives_the_plans_bills(seed, scheme, price, tmp_path):
    market = {"market.price": price, "market.min_sellers": 1, "market.horizon": 30, "market.timeout": 60}
    homes = {"ru.essential_share": 1, "ru.reference_price": None, "grid.feed_in": 8, "plan.fixed_price": 12}
    scenario = commonwatt.load(random_building(seed), market | homes)
    found, run = commonwatt.plan(scenario)["schemes"], commonwatt.run(scenario, out=tmp_path, trace=False)
    saved = [run.baseline_cost - run.cost, *(row["cash_gain"] for row in run.rus)]
    assert members(found["none"]) - saved == pytest.approx(members(found[scheme]), abs=1e-3)
    assert run.baseline_cost == pytest.approx(found["none"]["facility"])
    assert run.summary["bought_kwh"] == pytest.approx(found[scheme]["shared_kwh"], abs=1e-4)


def test_what_only_a_run_uses_changes_no_bill():
    document = random_building(2)
    extras = {
        "market.price": 20,
        "market.cost": "paper",
        "sfc.battery": {"capacity": 10, "power": 5},
        "sfc.behaviour": "snoop",
        "ru.h0.behaviour": "nonsense",
        "faults": {"loss": 0.1, "offline": [{"ru": "h1", "first": 1}]},
    }
    assert schemes(document, extras) == schemes(document)


def test_export_and_import_give_the_bills_of_generation_and_load():
    document = random_building(5)
    before = schemes(document)
    for home in document["ru"]:
        net = np.subtract(home["load"], home["generation"])
        home |= {"generation": (-net).clip(0), "load": net.clip(0)}
    for name, its in list(schemes(document).items())[:-1]:
        assert members(its) == pytest.approx(members(before[name]))


def test_a_home_with_no_load_is_refused_by_name():
    document = building({"a": (3, 1)}, 5)
    document["ru"] += [{"name": "Flat <2>", "generation": 3, "k": 20}, {"name": "guest", "external": True}]
    with pytest.raises(commonwatt.InputError) as refused:
        schemes(document)
    first, second = refused.value.problems
    assert "'Flat <2>' load: missing; a bill needs the home's measured load" in first
    assert "'guest' load: missing" in second and "external" in second


def test_a_search_that_an_agreed_price_was_spared_is_checked():
    with pytest.raises(commonwatt.InputError, match=r"\[market\] step"):
        schemes(building({"a": (3, 1)}, 5, market={"price": 15, "search": "sweep", "step": 0.00001}))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"batteries": [10]}, "battery_cost: missing"),
        ({"batteries": 10, "battery_cost": 1}, "batteries: should be a list of up to 50 capacities"),
        ({"batteries": [-1], "battery_cost": 1}, "batteries: should be a list"),
        ({"scheme": "midmarket"}, "scheme: should be 'none', 'game'"),
        ({"discount": 4}, "discount: should be a yearly rate from 0 to below 1: 0.04 is 4%"),
        ({"battery_years": 0}, "battery_years: should be greater than or equal to 1"),
        ({"battery": [10]}, "battery: unknown key; did you mean"),
    ],
)
def test_a_bad_plan_is_refused_with_its_place(keys, cause):
    with pytest.raises(commonwatt.InputError) as refused:
        commonwatt.load(building({"a": (3, 1)}, 5, plan=keys))
    assert f"[plan] {cause}" in str(refused.value)


@pytest.mark.parametrize(
    ("days", "short", "uneven"),
    [
        (30, True, True),
        (364, True, False),
        (365, False, False),
        (366, False, False),
        (548, False, True),
        (731, False, False),
    ],
)
def test_a_span_that_is_no_whole_year_gets_a_warning(days, short, uneven, caplog):
    plan = {"batteries": [0], "battery_cost": 1}
    with caplog.at_level(logging.WARNING):
        schemes(building({"a": (0, 1)}, 5, time={"slots": days, "minutes": 1440}, plan=plan))
    assert ("less than a year" in caplog.text, "only for whole years" in caplog.text) == (short, uneven)
    assert "no trade" not in caplog.text
