"""Forecasts and shortfalls in `run`, `simulate`, studies, statements, the audit and the viewer."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import commonwatt
from commonwatt.audit.evidence import curves_of, read_households, read_views
from commonwatt.audit.verdict import FORECASTS
from commonwatt.cli.summary import describe_run
from commonwatt.joining import layout
from commonwatt.joining.statement import read_statement
from commonwatt.memory.market import settle
from commonwatt.runs.folder import RunFolder
from commonwatt.viewer.state import RunState
from tests.support import SHARED, community, invoke, needs_shared, runs
from tests.support.forecasts import SLOTS_A_DAY, street
from tests.support.joined import Joined, play, toml

OFFERS = ("direct", "masked", "blind")


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    @cache
    def ran(offers):
        return commonwatt.run(commonwatt.load(street(offers=offers)), out=tmp_path_factory.mktemp(offers))

    return ran


def by_hand(offers, **market):
    """Each of three homes promises 4 kWh at 20 cents, and has 5, then 3, then none."""
    home = {"name": "home", "count": 3, "generation": [6, 4, 0], "load": 1, "essential_share": 1}
    return {
        "time": {"slots": 3},
        "market": {"offers": offers, "price": 20, "timeout": 120} | market,
        "grid": {"retail": [32, 32, 50], "feed_in": [8, 8, -2]},
        "sfc": {"demand": [12, 12, 6]},
        "ru": [home | {"forecast": 4}],
    }


@pytest.mark.parametrize("offers", OFFERS)
def test_a_forecast_of_the_users_own_is_settled_as_by_hand(offers, tmp_path):
    scenario = commonwatt.load(by_hand(offers))
    cash = 12 * 4 + (12 * 4 - 24 * 1) + (20 * 2 - 50 * 2)
    expected = {"sold_kwh": 10, "revenue": 200, "shortfall_kwh": 3, "cash_gain": cash, "gain": cash}
    result = commonwatt.run(scenario, out=tmp_path)
    statement = read_statement(tmp_path / "parties" / "home-1")
    for found in (result.rus[0], commonwatt.simulate(scenario).rus[0], dict(statement)):
        assert {key: found[key] for key in expected} == pytest.approx(expected)
    assert statement.by_slot["shortfall_kwh"] == [0, 1, 2]
    assert result.cost == 20 * 30


@pytest.mark.parametrize("offers", OFFERS)
def test_run_simulate_a_study_and_the_statements_agree(ran, offers):
    real, scenario = ran(offers), commonwatt.load(street(offers=offers))
    found = commonwatt.simulate(scenario)
    assert (found.slots, found.rus) == (real.slots, real.rus)
    assert not real.summary["degraded_slots"] and not real.summary["clearing"]["disputed"]
    assert not any(row["bought_kwh"] for row in real.slots[:SLOTS_A_DAY])
    (row,) = commonwatt.study(scenario, solver="memory" if offers == "blind" else "broker")
    for key in ("shortfall_kwh", "cash_gain", "gain"):
        assert row[key] == pytest.approx(sum(home[key] for home in real.rus), abs=1e-4)
        for home in real.rus:
            statement = read_statement(real.folder / "parties" / home["name"])
            assert getattr(statement, key) == pytest.approx(home[key], abs=1e-5)
            assert sum(getattr(month, key) for month in statement.months) == pytest.approx(
                home[key], abs=1e-5
            )
    assert all(0 < home["shortfall_kwh"] < home["sold_kwh"] for home in real.rus)


def with_another_future(document, first):
    """From this slot on, every home has other weather and other habits."""
    for home, other in zip(document["ru"], street(seed=1)["ru"], strict=True):
        for key in home.keys() & {"generation", "load"}:
            home[key][first:] = other[key][first:]
    document["ru"][-1]["k"] = [30] * first + [11] * (document["time"]["slots"] - first)
    return commonwatt.load(document)


@pytest.mark.parametrize("offers", OFFERS)
def test_changing_the_future_changes_no_earlier_offer(offers):
    """Nor any in the window that it begins with, whose negotiation is during the slot before."""
    first = 5 * SLOTS_A_DAY
    before = settle(commonwatt.load(street(offers=offers))).offered
    after = settle(with_another_future(street(offers=offers), first - 1)).offered
    same = (before == after).all(axis=1)
    assert before[first : first + SLOTS_A_DAY].any() and same[: first + SLOTS_A_DAY].all()
    assert not same[first + SLOTS_A_DAY : first + 2 * SLOTS_A_DAY].all()


def test_no_message_tells_of_a_shortfall(ran, tmp_path):
    def said(folder):
        entries = map(json.loads, (folder / "trace.jsonl").read_text().splitlines())
        kinds = ((entry["topic"].split("/", 2)[2], str(entry["payload"])) for entry in entries)
        return {each for each in kinds if each[0].startswith(("offer", "price", "award", "order"))}

    other = commonwatt.run(with_another_future(street(offers="direct"), 7 * SLOTS_A_DAY), out=tmp_path)
    assert said(other.folder) == said(ran("direct").folder) != set()
    for ours, theirs in zip(ran("direct").rus, other.rus, strict=True):
        assert ours["revenue"] == theirs["revenue"] and ours["shortfall_kwh"] != theirs["shortfall_kwh"]


def test_a_blurred_home_forecasts_from_the_k_that_it_acts_on():
    def offered(k):
        return settle(commonwatt.load(street(), {"ru.ru5.k": k, "ru.ru5.acts_as_k": 25})).offered

    assert offered(10).tolist() == offered(90).tolist() != settle(commonwatt.load(street())).offered.tolist()


def test_a_perfect_forecast_is_the_default_and_never_falls_short():
    given = commonwatt.simulate(commonwatt.load(street(forecast="perfect"), {"ru.ru5.acts_as_k": 3}))
    default = commonwatt.simulate(commonwatt.load(street(), {"ru.forecast": None, "ru.ru5.acts_as_k": 3}))
    assert given.rus == default.rus and not any(home["shortfall_kwh"] for home in given.rus)


def test_overstating_does_not_pay(tmp_path):
    document = community(offers="blind", timeout=120)
    document["ru"][0]["behaviour"] = "overstate"
    result = commonwatt.run(commonwatt.load(document), out=tmp_path)
    liar, statement = result.rus[0], read_statement(tmp_path / "parties" / "ru1")
    spare = max(10 - (90 / result.price - 1), 0)
    assert liar["shortfall_kwh"] == pytest.approx(liar["sold_kwh"] - spare) and liar["cash_gain"] < -1000
    assert (statement.shortfall_kwh, statement.gain) == pytest.approx((liar["shortfall_kwh"], liar["gain"]))
    assert "less than feed-in would have" in " ".join(layout.sections(statement)[0].notes)


async def test_a_home_that_joined_with_a_forecast_reads_its_shortfall(tmp_path, read_csv):
    scenario = street(startup=600)
    scenario["ru"][1]["forecast"] = 2.5
    joined = Joined(scenario, tmp_path).admit()
    with joined.broker(), joined.agents() as agents:
        await play(agents.values(), joined.addresses)
    (tmp_path / "slots.csv").write_text("start,price,feed_in,offered_kwh,sold_kwh,revenue,gain,cash_gain\n")
    for home in commonwatt.simulate(commonwatt.load(scenario)).rus[:2]:
        said = invoke("statement", joined.folders[home["name"]], "--slots", tmp_path / "slots.csv")
        assert f"{home['shortfall_kwh']:.2f} kWh was a shortfall" in said and "shortfall (kWh)" in said
        rows = pd.read_csv(tmp_path / "slots.csv").dropna()
        cash = (rows.price - rows.feed_in) * rows.sold_kwh - (rows.retail - rows.feed_in) * rows.shortfall_kwh
        assert (cash.sum(), rows.cash_gain.sum()) == pytest.approx([home["cash_gain"]] * 2, abs=1e-3)


def test_the_terminal_shows_a_shortfall_only_if_there_is_one(ran, tmp_path):
    assert f" {ran('blind').rus[0]['shortfall_kwh']:.2f} " in describe_run(ran("blind").folder)
    assert "shortfall" not in describe_run(commonwatt.run(out=tmp_path).folder)


def test_the_audit_and_the_viewer_make_the_bids_again_from_the_forecasts(ran):
    result, run = ran("blind"), RunFolder(ran("blind").folder)
    views, slots = read_views(run, None)
    view, state = views["sfc"], RunState(run, 2**24)
    state.update(2**30)
    curves = curves_of(read_households(run), view, slots, run.manifest.terms.blind.per_kwh)
    opened, by_slot = view.opened(slots), {curve.slot: curve for curve in curves}
    assert len(opened.slot) > 10
    for slot, price, total in zip(opened.slot.tolist(), opened.price, opened.total, strict=True):
        assert by_slot[slot].supply[by_slot[slot].prices == price] == pytest.approx([total], abs=1e-6)
        (shown,) = (each.curve for each in state.messages(slot)["opened"] if each.slot == slot)
        assert shown.supply == pytest.approx(by_slot[slot].supply, abs=1e-3)
    assert result.audit()["pairs"]


@pytest.mark.parametrize("offers", OFFERS)
def test_the_audit_says_that_its_attacks_are_not_made_for_forecasts(ran, offers):
    assert FORECASTS in ran(offers).audit()["verdict"]


@pytest.mark.parametrize("days", [0, 1e9])
def test_a_folder_with_an_impossible_span_of_history_is_damaged(ran, tmp_path, days):
    inputs = runs.copy(ran("blind").folder, tmp_path / "run") / "parties" / "ru1" / "inputs.json"
    inputs.write_text(inputs.read_text().replace('"history_days":21.0', f'"history_days":{days}'))
    with pytest.raises(commonwatt.InputError, match=r"inputs\.json: damaged"):
        commonwatt.read_run(tmp_path / "run").audit()


@pytest.mark.browser
def test_the_page_shows_the_shortfall(ran, show):
    with show(ran("blind").folder / "report.html") as page:
        page.wait_for_selector("#gains-body table")
        text = page.inner_text("#gains-body")
    assert "Shortfall (kWh)" in text and f"{ran('blind').rus[0]['shortfall_kwh']:.2f}" in text


def test_a_forecast_takes_every_form_of_a_quantity(tmp_path):
    times = pd.date_range("2024-01-01", periods=6, freq="30min")
    pd.Series(2000, times, name="Forecast (Wh)").to_csv(tmp_path / "mine.csv", index_label="Time")
    forms = [[4] * 3, np.full(3, 4), pd.Series(2, times), {"file": str(tmp_path / "mine.csv")}]
    for form in (*forms, {"uniform": [4, 4]}):
        loaded = commonwatt.load(by_hand("blind"), {"ru.forecast": form})
        assert loaded.rus[2].household.forecast.tolist() == [4, 4, 4]


def test_check_shows_each_forecast(tmp_path):
    scenario = street()
    scenario["ru"][1]["forecast"], scenario["ru"][2]["forecast"] = 2, "perfect"
    (tmp_path / "s.toml").write_text(toml(scenario))
    rows = [line for line in invoke("check", tmp_path / "s.toml").splitlines() if line.startswith("  ru")]
    assert [row.rpartition("  ")[2] for row in rows[:3]] == ["history", "64.00 kWh", "perfect"]


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (
            {"ru.ru2.forecast": "History"},
            """forecast: should be "perfect", "history", or kWh.*not 'History'""",
        ),
        ({"ru.ru2.forecast": ""}, "forecast: should be .*, not ''"),
        ({"ru.ru2.forecast": True}, 'forecast: should be "perfect", .*, not True'),
        ({"ru.ru2.forecast": -1}, "forecast: should be from 0 to"),
        ({"ru.ru2.forecast": [1, 2]}, "forecast: has 2 values"),
        ({"ru.ru2.forecast": 1e6, "market.cost": "paper", "grid.retail": 50.123457}, "forecast: .* 64-bit"),
        ({"ru.ru2.external": True}, "forecast: an external RU keeps its values to itself"),
    ],
)
def test_a_bad_forecast_is_refused_with_its_place(overrides, cause):
    with pytest.raises(commonwatt.InputError, match=rf"\[\[ru\]\] 2 \('ru2'\) {cause}"):
        commonwatt.load(street(), overrides)


def test_what_cannot_honour_a_forecast_refuses_it():
    scenario = commonwatt.load(street())
    with pytest.raises(commonwatt.InputError, match="forecast: the exact solver knows only perfect"):
        commonwatt.study(scenario, solver="exact")
    with pytest.raises(commonwatt.InputError, match="'ru1' has a forecast"):
        commonwatt.simulate(scenario, responses={"ru1": lambda price, home: 0})
    battery = commonwatt.load(street(), {"sfc.battery": {"capacity": 5, "power": 1}})
    assert commonwatt.simulate(battery).summary["cases"]["game_only"] is None


def test_a_run_too_short_for_any_history_says_so(caplog):
    assert commonwatt.simulate(commonwatt.load(street(days=1))).price is None
    assert "offers nothing in the first day" in caplog.text


def test_a_run_cannot_be_resumed_with_another_forecast(tmp_path):
    commonwatt.run(commonwatt.load(by_hand("direct"), {"ru.forecast": "history"}), out=tmp_path)
    (tmp_path / "summary.json").unlink()
    with pytest.raises(commonwatt.InputError, match="the values of home-1"):
        commonwatt.run(commonwatt.load(by_hand("direct"), {"ru.forecast": None}), out=tmp_path, resume=True)


@needs_shared
def test_on_fontana_no_home_loses_and_most_of_the_gain_is_kept():
    def gains(forecast):
        keys = {"market.offers": "blind", "ru.essential_share": 1, "ru.forecast": forecast}
        result = commonwatt.simulate(commonwatt.load(SHARED / "scenarios/fontana-year.toml", keys))
        return [result.baseline_cost - result.cost, *(home["cash_gain"] for home in result.rus)]

    found = gains("history")
    assert min(found) > 0 and sum(found) / sum(gains("perfect")) == pytest.approx(0.80, abs=0.005)
