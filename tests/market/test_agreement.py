"""An agreed price, a fee and the facility's own panels, on a real broker."""

import pytest

import commonwatt
from commonwatt.runs.folder import RunFolder
from commonwatt.viewer.state import RunState
from tests.support import community, invoke
from tests.support.buildings import random_building
from tests.support.joined import toml

OFFERS = pytest.mark.parametrize("offers", ["direct", "masked", "blind"])


def run(document, folder, overrides):
    return commonwatt.run(commonwatt.load(document, overrides | {"market.timeout": 120}), out=folder)


def simulate(document, overrides):
    return commonwatt.simulate(commonwatt.load(document, overrides))


def column(result, name):
    return [row[name] for row in result.slots]


@OFFERS
def test_a_fixed_price_trades_only_between_feed_in_and_retail_less_the_fee(offers, tmp_path):
    tariff = {"grid.retail": [60, 20.3, 20.299999, 60, 60], "grid.feed_in": [8, 8, 8, 20.1, 20.100001]}
    result = run(community(slots=5, demand=10, offers=offers, price=20.1, fee=0.2), tmp_path, tariff)
    assert column(result, "price") == [20.1, 20.1, None, 20.1, None]
    assert column(result, "cost") == pytest.approx([203, 203, 202.99999, 203, 600])
    assert result.summary["degraded_slots"] == 0 and result.summary["clearing"]["paid"] == pytest.approx(603)
    assert all(row["gain"] > 0 and row["shifted_kwh"] <= row["sold_kwh"] + 1e-9 for row in result.rus)


@OFFERS
def test_no_home_can_move_an_agreed_price_or_gain_by_trying(offers):
    """Under the paper's price the same pretence pays."""
    for price, moved in (("game", True), ("mid-market", False)):
        document = community(ks=[120] * 5, offers=offers, price=price, step=0.1)
        honest, acting = (simulate(document, {"ru.ru1.acts_as_k": k}) for k in (120, 138.6))
        assert (acting.price != honest.price) == moved
        assert (acting.rus[0]["utility"] > honest.rus[0]["utility"]) == moved
    assert honest.price == 34.225


@OFFERS
@pytest.mark.parametrize("cost", ["capped", "paper"])
def test_a_fee_is_a_lower_retail_price_for_the_search_alone(offers, cost):
    document = community(offers=offers, cost=cost)
    with_fee, cheaper = simulate(document, {"market.fee": 12}), simulate(document, {"grid.retail": 48})
    assert (with_fee.price, with_fee.rus) == (cheaper.price, cheaper.rus)
    assert with_fee.price < simulate(document, {}).price
    assert (with_fee.cost, with_fee.baseline_cost) == pytest.approx((cheaper.cost + 12 * 50, 3000))


@OFFERS
def test_the_facilitys_panels_serve_it_first_and_the_rest_is_exported_or_curtailed(offers, tmp_path):
    keys = {"sfc.generation": [4, 10, 16, 16], "grid.feed_in": [8, 8, 8, -3], "market.price": 20}
    result = run(community(slots=4, demand=10, offers=offers), tmp_path, keys)
    assert column(result, "demand_kwh") == [10] * 4 and column(result, "generation_kwh") == [4, 10, 16, 16]
    assert column(result, "bought_kwh") == [6, 0, 0, 0] and column(result, "grid_kwh") == [0, 0, -6, 0]
    assert column(result, "cost") == [120, 0, -48, 0] and column(result, "baseline_cost") == [360, 0, -48, 0]
    for has_trace in (True, False):
        if not has_trace:
            (tmp_path / "trace.jsonl").unlink()
        (state := RunState(RunFolder(tmp_path), 2**24)).update(2**30)
        assert state.progress()["slots"]["generation_kwh"] == [4, 10, 16, 16]


@OFFERS
@pytest.mark.parametrize(("policy", "moves", "cost"), [("optimal", [10, -10], 0), ("paper", [0, 0], 520)])
def test_only_the_optimal_battery_stores_the_roofs_surplus(offers, policy, moves, cost):
    battery = {"capacity": 20, "power": 20, "efficiency": 1, "policy": policy}
    keys = {"sfc.generation": [20, 0], "sfc.battery": battery, "grid.feed_in": 8}
    result = simulate(community(slots=2, demand=10, generation=0, offers=offers), keys)
    assert column(result, "battery_kwh") == pytest.approx(moves)
    cases = {"grid_only": 520, "battery_only": cost, "game_only": 520, "both": cost}
    assert result.summary["cases"] == pytest.approx(cases)


@pytest.mark.parametrize("policy", ["paper", "optimal"])
def test_a_battery_does_not_export_beside_the_panels(policy):
    battery = {"capacity": 20, "power": 20, "initial": 20, "policy": policy}
    keys = {"sfc.generation": [0, 15, 7], "sfc.battery": battery, "grid.retail": [10, 60, 60]}
    result = simulate(community(slots=3, demand=10, generation=0), keys)
    assert column(result, "battery_kwh")[1:] == pytest.approx([0, -3])


@pytest.mark.parametrize("seed", range(36))
def test_with_a_battery_every_slots_energy_and_money_add_up(seed):
    document, policy = random_building(seed), ("paper", "optimal")[seed % 2]
    keys = {"market.price": ("game", "mid-market", 14)[seed // 12], "market.horizon": 6}
    result = simulate(document, keys | {"sfc.battery": {"capacity": 12, "power": 5, "policy": policy}})
    for row, feed_in in zip(result.slots, document["grid"]["feed_in"], strict=True):
        lacking = row["demand_kwh"] - row.get("generation_kwh", 0)
        rest = lacking + row["battery_kwh"] - row["bought_kwh"]
        assert row["battery_kwh"] >= -max(lacking, 0) - 1e-8 and (rest >= -1e-8 or not row["bought_kwh"])
        assert row["grid_kwh"] == pytest.approx(max(rest, 0) if feed_in < 0 else rest, abs=1e-8)
        shared = ((row["price"] or 0) + document["market"]["fee"]) * row["bought_kwh"]
        paid = shared + row["grid_kwh"] * (row["retail"] if rest > 0 else feed_in)
        assert row["cost"] == pytest.approx(paid, abs=1e-6)
    assert all(row["gain"] >= -1e-6 for row in result.rus)


def test_the_defaults_and_a_homes_own_retail_price_change_nothing():
    keys = {"market.price": "game", "market.fee": 0, "sfc.generation": 0, "ru.retail": 12}
    plain, spelt_out = simulate(community(), {}), simulate(community(), keys)
    assert (plain.slots, plain.rus) == (spelt_out.slots, spelt_out.rus)


@pytest.mark.parametrize("price", ["game", "mid-market", 22])
def test_the_exact_solver_agrees_and_no_market_beats_the_planner(price):
    document = community(slots=3, demand=30, offers="direct", price=price, fee=5)
    scenario = commonwatt.load(document, {"sfc.generation": [0, 20, 45]})
    (exact,), (played,) = (commonwatt.study(scenario, solver=solver) for solver in ("exact", "memory"))
    for key in ("cost", "baseline_cost", "welfare", "cash_gain"):
        assert exact[key] == pytest.approx(played[key], rel=2e-3)
    assert played["baseline_cost"] == pytest.approx(40 * 60 - 15 * 8.45)
    assert -1e-9 <= exact["welfare_gap_percent"] < 5


def test_the_audit_allows_for_the_fee(tmp_path):
    """A neighbour turns the price into the others' k, which works only with retail less the fee."""
    document = community(ks=[120] * 5, offers="masked", fee=20, cost="paper")
    assert run(document, tmp_path, {}).audit()["neighbour"]["assuming_alike"]["attributed"] == 1


@OFFERS
def test_the_terminal_and_the_audit_say_that_the_price_was_agreed(offers, tmp_path):
    (tmp_path / "s.toml").write_text(toml(community(offers=offers, price=20, fee=2, timeout=120)))
    said = invoke("run", tmp_path / "s.toml", "--out", tmp_path / "run")
    assert "offers, at 20 cents/kWh" in said and "plus a fee of 2 cents/kWh" in said and "infer" not in said
    assert "a low score proves little" in commonwatt.read_run(tmp_path / "run").audit()["verdict"]


@pytest.mark.parametrize(
    ("offers", "behaviour"),
    [
        ("masked", "snoop"),
        ("masked", "overask"),
        ("masked", "split"),
        ("blind", "overask"),
        ("blind", "split"),
    ],
)
def test_a_dishonest_sfc_settles_at_no_other_price(offers, behaviour, tmp_path):
    result = run(community(offers=offers, price=20), tmp_path, {"sfc.behaviour": behaviour})
    assert result.price in (20, None)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("market.price", "midmarket", '[market] price: should be "game", "mid-market", or cents per kWh'),
        ("market.price", 0, "[market] price: should be"),
        ("market.price", True, "[market] price: should be"),
        ("market.fee", -1, "[market] fee: should be greater than or equal to 0"),
        ("sfc.generation", -1, "[sfc] generation: should be from 0"),
        ("ru.ru2.retail", "high", "('ru2') retail: should be a number"),
    ],
)
def test_a_bad_value_is_refused_with_its_place(key, value, cause):
    with pytest.raises(commonwatt.InputError) as refused:
        commonwatt.load(community(), {key: value})
    assert cause in str(refused.value)


def test_a_price_outside_every_tariff_is_warned_of(caplog):
    assert simulate(community(price=59, fee=2), {}).price is None
    assert "in no slot does the agreed price lie between feed-in and retail less the fee" in caplog.text


def test_a_pricing_rule_sees_the_fee_and_cannot_override_an_agreed_price():
    scenario = commonwatt.load(community(fee=2))
    assert commonwatt.simulate(scenario, pricing=lambda slot: slot.retail - slot.fee).price == 58
    assert commonwatt.simulate(scenario, pricing=lambda slot: 59).price is None
    with pytest.raises(commonwatt.InputError, match="a pricing function chooses the price"):
        commonwatt.simulate(commonwatt.load(community(price=20)), pricing=lambda slot: 30)
