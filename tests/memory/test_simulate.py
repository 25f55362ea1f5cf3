"""`commonwatt.simulate`, and pricing rules of one's own."""

import pickle
import socket
import subprocess
import traceback

import numpy as np
import pytest

import commonwatt
from tests.support import ROOT, SHARED, community, needs_shared

DAY = ROOT / "examples/studies/scenarios/day.toml"
KINDS = ("direct", "masked", "blind")


def test_it_gives_the_papers_result_with_no_broker_and_no_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for module, name in ((socket, "socket"), (subprocess, "Popen")):
        monkeypatch.setattr(module, name, None)
    result = commonwatt.simulate()
    assert isinstance(result, commonwatt.Result) and result.folder is None
    assert (result.price, round(result.cost, 4), result.baseline_cost) == (25.45, 1914.2883, 3000)
    assert (result.summary["rounds"], result.summary["best_round"], result.summary["messages"]) == (
        104,
        34,
        0,
    )
    assert [round(ru["utility"], 4) for ru in result.rus] == [
        303.6285,
        323.7607,
        346.0431,
        370.2055,
        396.0379,
    ]
    assert list(tmp_path.iterdir()) == []


def test_it_is_the_market_and_not_the_exact_solver():
    result = commonwatt.simulate(commonwatt.load(DAY, {"market.offers": "blind"}))
    assert round(100 * (1 - result.cost / result.baseline_cost), 1) == 43.3


@needs_shared
def test_the_blind_fontana_year_costs_what_it_does_on_a_broker():
    scenario = commonwatt.load(SHARED / "scenarios/fontana-year.toml", {"market.offers": "blind"})
    assert commonwatt.simulate(scenario).cost == pytest.approx(4_042_949.31, abs=0.005)


def test_a_blind_crowd_counts_in_coarser_units_as_on_a_broker(tmp_path):
    scenario = commonwatt.load(community(np.linspace(20, 150, 101), demand=700, offers="blind", timeout=120))
    real, found = (
        commonwatt.run(scenario, out=tmp_path, trace=False, workers=1),
        commonwatt.simulate(scenario),
    )
    assert (found.slots, found.rus) == (real.slots, real.rus)


@pytest.mark.parametrize("offers", ["direct", "blind"])
def test_of_two_prices_that_cost_the_same_the_later_wins(offers, tmp_path):
    """4 kWh at 20 cents and 5 kWh at 28 each save 160."""
    document = community([50] * 3, offers=offers, search="sweep", step=4, min_sellers=1, timeout=120)
    scenario = commonwatt.load(document, {"grid.feed_in": 8, "ru.ru2.generation": 0, "ru.ru3.generation": 0})
    responses = {"ru1": lambda price, home: 0 if price < 20 else 4 if price < 28 else 5}
    real = commonwatt.run(scenario, out=tmp_path, trace=False, responses=responses)
    assert commonwatt.simulate(scenario, responses=responses).price == real.price == 28


def test_a_result_can_cross_to_another_process():
    result = commonwatt.simulate(DAY)
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.cost, copy.slots, copy.rus) == (result.cost, result.slots, result.rus)


@pytest.mark.parametrize(
    ("overrides", "place"),
    [
        *(({f"faults.{key}": 0.1}, r"\[faults\]") for key in ("loss", "duplicate", "reorder", "delay")),
        *(({"sfc.behaviour": each}, r"\[sfc\] behaviour") for each in ("snoop", "overask", "split")),
        ({"market.offers": "blind", "sfc.behaviour": "tamper"}, r"\[sfc\] behaviour"),
        ({"market.offers": "blind", "ru.ru2.behaviour": "nonsense"}, "'ru2' behaviour"),
        ({"ru.ru2.k": None, "ru.ru2.generation": None, "ru.ru2.external": True}, "'ru2' external"),
    ],
)
def test_what_needs_the_protocol_is_refused(overrides, place):
    with pytest.raises(commonwatt.InputError, match=f"the paper's case: .*{place}: .*use `run`"):
        commonwatt.simulate(commonwatt.load(None, overrides))


def test_a_result_in_memory_has_nothing_to_audit():
    with pytest.raises(commonwatt.InputError, match="sends no messages"):
        commonwatt.simulate().audit()


def cheapest(market):
    saving = (market.retail - market.prices) * np.minimum(market.supply, market.demand)
    return market.prices[::-1][saving[::-1].argmax()]


@pytest.mark.parametrize("battery", [None, "paper", "optimal"])
@pytest.mark.parametrize("offers", KINDS)
def test_the_papers_rule_as_a_function_gives_the_markets_result(offers, battery):
    overrides = {"market.offers": offers, "market.search": "sweep", "market.price_budget": 200}
    overrides |= {"sfc.battery.policy": battery} if battery else {"sfc.battery": None}
    scenario = commonwatt.load(DAY, overrides | {"ru.load": {"uniform": [0.2, 2]}})
    ours, market = commonwatt.simulate(scenario, pricing=cheapest), commonwatt.simulate(scenario)
    assert (ours.slots, ours.rus) == (market.slots, market.rus)
    assert ours.summary["bought_kwh"] > 100


@pytest.mark.parametrize("offers", KINDS)
def test_a_rule_sees_the_sweep_and_may_name_any_price(offers):
    seen = []
    document = community(slots=4, offers=offers, min_sellers=1)
    scenario = commonwatt.load(document, {"sfc.demand": [50, 0, 50, 20], "grid.retail": [60, 60, 5, 60]})
    result = commonwatt.simulate(scenario, pricing=lambda market: seen.append(market) or 30.123)
    first, last = seen
    assert (first.start.hour, first.retail, first.feed_in, first.demand, last.demand) == (0, 60, 8.45, 50, 20)
    assert first.prices[[0, 1, 34, -1]].tolist() == [8.46, 8.95, 25.45, 59.95]
    assert first.supply[34] == pytest.approx(55 - 600 / 25.45, abs=1e-5)
    supply = 55 - 600 / 30.123
    assert [row["price"] for row in result.slots] == [30.123, None, None, 30.123]
    assert [row["bought_kwh"] for row in result.slots] == pytest.approx([supply, 0, 0, 20], abs=1e-5)
    assert sum(ru["revenue"] for ru in result.rus) == pytest.approx(30.123 * (supply + 20), abs=1e-3)


@pytest.mark.parametrize("offers", KINDS)
@pytest.mark.parametrize("price", [None, 8, 60.5, -1, 1e300])
def test_no_price_or_one_outside_the_tariff_is_no_trade(offers, price, caplog):
    result = commonwatt.simulate(community([5] * 3, offers=offers), pricing=lambda market: price)
    assert (result.price, result.cost, result.rus[0]["gain"]) == (None, 3000, 0)
    assert ("or above retail less any fee, in 1 of the slots" in caplog.text) == (price is not None)


def test_a_blind_market_keeps_its_fewest_sellers_under_a_rule():
    seen, document = [], community((10, 20, 400), offers="blind")
    assert commonwatt.simulate(document, pricing=lambda market: seen.append(market) or 30).price is None
    assert seen[0].prices[seen[0].supply > 0][0] == 36.45
    assert commonwatt.simulate(document, pricing=lambda market: 37).price == 37


@pytest.mark.parametrize("offers", KINDS)
def test_a_rule_that_changes_its_arrays_changes_nothing_else(offers):
    def careless(market):
        market.prices[:], market.supply[:] = 1, 1
        return 25.45

    assert commonwatt.simulate(community(slots=2, offers=offers), pricing=careless).cost == pytest.approx(
        2 * 1914.2883
    )


@pytest.mark.parametrize("answer", [float("nan"), float("inf"), "20", True, np.array([20.0, 21.0])])
def test_what_is_no_price_is_named(answer):
    with pytest.raises(commonwatt.RunError, match=r"pricing function returned .* at 2024-01-01T00:00:00"):
        commonwatt.simulate(pricing=lambda market: answer)


def test_a_rule_must_be_a_function_and_its_sweep_within_the_limit():
    with pytest.raises(commonwatt.InputError, match="pricing: should be a function"):
        commonwatt.simulate(pricing="mid-market")
    with pytest.raises(commonwatt.InputError, match="use a larger step"):
        commonwatt.simulate(community(step=1e-6), pricing=cheapest)


@pytest.mark.parametrize("error", [KeyError, ValueError, StopIteration, OSError])
@pytest.mark.parametrize("offers", KINDS)
def test_an_exception_in_a_rule_keeps_its_traceback(offers, error):
    def my_rule(market):
        raise error("mine")

    with pytest.raises(error, match="mine") as caught:
        commonwatt.simulate(community(offers=offers), pricing=my_rule)
    assert traceback.extract_tb(caught.tb)[-1].name == "my_rule"
