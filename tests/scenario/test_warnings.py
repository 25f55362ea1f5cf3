"""What cannot work is said before a run, with its cause and what to do."""

import pytest

import commonwatt
from commonwatt.errors import InputError
from commonwatt.protocol.messages import Bid
from commonwatt.scenario.model import warning_of_no_trade
from tests.support import cli, community, invoke
from tests.support.bench import Bench, Cast
from tests.support.joined import toml


def two_roofs(**market):
    document = community((90, 105, 120), slots=2, offers="blind", **market)
    document["ru"][2]["generation"] = 0
    return document


def test_two_solar_homes_and_three_min_sellers_are_warned_of_before_and_explained_after(tmp_path):
    (path := tmp_path / "two.toml").write_text(toml(two_roofs()))
    cause = (
        "a trade needs 3 RUs that sell in the same slot ([market] min_sellers), and no slot has more than 2"
    )
    assert f"warning: there will be no trade: {cause}" in invoke("check", path)
    done = cli("run", path, "--out", tmp_path / "run")
    assert done.returncode == 0 and f"warning: there will be no trade: {cause}" in done.stderr
    assert f"No trade: {cause}" in done.stdout
    assert "3 RUs that sell at it (min_sellers)" in invoke("statement", tmp_path / "run" / "parties" / "sfc")


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"ru.ru3.generation": 10, "ru.ru3.k": 9000}, "no slot has more than 2"),
        ({"ru.ru3.generation": 10, "ru.ru3.essential": 10}, "no slot has more than 2"),
        ({"ru.ru3.generation": [0, 9], "ru.ru1.generation": [9, 0]}, "no slot has more than 2"),
        ({"ru.ru3.generation": [0, 9], "sfc.demand": [9, 0]}, "no slot has more than 2"),
        ({"ru.generation": 0, "market.offers": "direct"}, "no RU has energy that it would sell"),
        ({"sfc.demand": 0}, "the SFC has no demand"),
        ({"grid.feed_in": 60}, "no price suits both sides"),
        ({"ru.ru3.generation": [0, 9]}, None),
        ({"market.min_sellers": 2}, None),
        ({"market.offers": "masked"}, None),
    ],
)
def test_the_warning_is_given_just_where_the_market_has_no_trade(overrides, cause):
    scenario = commonwatt.load(two_roofs(), overrides)
    warning = warning_of_no_trade(scenario)
    assert cause in warning if cause else warning is None
    assert any(row["price"] for row in Bench(Cast(scenario)).run().slots) == (cause is None)


def test_a_home_with_its_own_response_may_sell():
    assert warning_of_no_trade(commonwatt.load(two_roofs()), custom={"ru3"}) is None


@pytest.mark.parametrize(
    ("key", "value", "place"),
    [("sfc.behaviour", "snoop", "[sfc] behaviour"), ("ru.ru2.behaviour", "nonsense", "'ru2' behaviour")],
)
def test_the_exact_solver_refuses_a_behaviour(tmp_path, key, value, place):
    (path := tmp_path / "s.toml").write_text(toml(community(offers="blind")))
    with pytest.raises(InputError) as caught:
        invoke("study", path, "--solver", "exact", "--vary", f"{key}=honest,{value}", "--out", tmp_path / "s")
    assert f"{place}: the exact solver sends no messages; use the broker" in str(caught.value)
    assert not (tmp_path / "s").exists()


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("ru.ru1.battery.capacity", "an RU has no battery; only the SFC has one, under sfc.battery"),
        ("ru.battery.capacity", "an RU has no battery"),
        ("ru.ru1.generaton.scale", "generaton: unknown key; did you mean 'generation'?"),
        ("ru.ru1.k.low", "k is not a table"),
        ("ru.flat-2.k", "the RUs of a [[ru]] with a count are set together, as ru.flat"),
        ("ru.ru9.k", "the scenario has no such [[ru]]"),
    ],
)
def test_a_key_inside_an_ru_is_refused_for_its_true_cause(key, cause):
    document = community()
    document["ru"].append({"name": "flat", "count": 2, "generation": 1, "k": 9})
    with pytest.raises(InputError) as caught:
        commonwatt.load(document, {key: 10})
    assert f"{key}: {cause}" in str(caught.value)


def test_a_key_inside_an_rus_table_can_be_set_even_if_its_name_has_a_dot():
    document = community((90,), offers="direct")
    document["ru"][0] |= {"name": "no. 1", "k": {"uniform": [1, 2]}}
    for key in ("ru.no. 1.k.uniform", "ru.k.uniform"):
        assert 70 <= commonwatt.load(document, {key: [70, 71]}).rus[0].household.k[0] <= 71


@pytest.mark.parametrize("offers", ["direct", "masked", "blind"])
def test_offers_that_fall_are_left_out_except_in_a_blind_market_where_the_home_is_warned(offers):
    cast = Cast(community(range(90, 150, 10), slots=2, offers=offers, group_size=3))
    bench = Bench(cast, responses={"ru1": lambda price, home: 80 / price}.get).run()
    warnings = [party for party, text in bench.notices if "offers less at a higher price" in text]
    if offers == "blind":
        assert warnings == ["ru1"] and bench.slots[0]["rus"] == 6 and bench.messages(Bid, "ru1")
    elif offers == "direct":
        assert not warnings and bench.slots[0]["left_out"] == {"ru1": "impossible"}
    else:  # Its neighbours' offers rise faster than its own falls, and the SFC sees only their sum.
        assert not warnings and not bench.slots[0]["left_out"]
