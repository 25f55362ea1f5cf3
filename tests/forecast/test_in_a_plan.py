"""What a plan says of forecasting."""

import pytest

import commonwatt
from tests.support import invoke
from tests.support.forecasts import street
from tests.support.joined import toml

UNCHANGED = {"ru.essential_share": 1}


def building(scheme, forecast="perfect", **market):
    document = street(forecast=forecast, fee=2, **market)
    document["ru"].pop()
    document["sfc"]["generation"] = [0, 3, 20, 0] * 4 + [0, 3, 4, 0] * 4
    return document | {"plan": {"scheme": scheme, "fixed_price": 19}}


@pytest.mark.parametrize(
    ("lead", "scheme", "keys"),
    [
        ("mid-market", "mid-market", UNCHANGED | {"market.price": "mid-market", "market.min_sellers": 1}),
        ("everyone", "mid-market", UNCHANGED | {"market.price": "mid-market", "market.min_sellers": 1}),
        ("fixed", "fixed", UNCHANGED | {"market.price": 19, "market.min_sellers": 1}),
        ("game", "game", UNCHANGED),
        ("game-response", "game-response", {}),
    ],
)
@pytest.mark.parametrize(("given", "used"), [("perfect", "history"), (1.5, 1.5)])
def test_its_figures_are_those_of_the_market(lead, scheme, keys, given, used):
    result = commonwatt.simulate(commonwatt.load(building(lead, used), keys))
    assert commonwatt.plan(building(lead, given))["forecasting"] == {
        "scheme": scheme,
        "facility_saving": pytest.approx(result.baseline_cost - result.cost),
        "homes_saving": pytest.approx(
            sum(ru["cash_gain"] + 8 * ru["shifted_kwh"] for ru in result.rus), abs=1e-3
        ),
        "shortfall_kwh": pytest.approx(sum(ru["shortfall_kwh"] for ru in result.rus), abs=1e-4),
    }
    assert result.cost < result.baseline_cost


def test_a_scenarios_forecasts_change_no_bill():
    ours, perfect = (commonwatt.plan(building("game-response", each)) for each in ("history", "perfect"))
    assert ours == perfect


def test_the_terminal_and_the_boards_page_have_the_line(tmp_path):
    (tmp_path / "s.toml").write_text(toml(document := building("mid-market")))
    said = " ".join(invoke("plan", tmp_path / "s.toml", "--out", tmp_path / "plan").split())
    plan = commonwatt.plan(document)
    perfect = plan["schemes"]["none"]["total"] - plan["schemes"]["mid-market"]["total"]
    kept = plan["forecasting"]["facility_saving"] + plan["forecasting"]["homes_saving"]
    line = f"would then save €{kept / 100:.2f} in place of €{perfect / 100:.2f} ({kept / perfect:.0%})"
    assert line in said and line in (tmp_path / "plan" / "plan.html").read_text(encoding="utf-8")
    assert "data this short understates it" in said
