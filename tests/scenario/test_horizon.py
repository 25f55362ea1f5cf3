"""`horizon = "auto"`."""

import json

import pytest

import commonwatt
from commonwatt.scenario.starter import write_starter
from tests.support import community, invoke, twins


def auto(overrides=None, slots=5000, **market):
    return commonwatt.load(community(slots=slots, horizon="auto", **market), overrides)


@pytest.mark.parametrize(
    ("market", "overrides", "horizon"),
    [
        ({"offers": "blind"}, {}, 20_000 // 104),
        ({"offers": "blind", "step": 0.006}, {}, 2),
        ({"offers": "masked"}, {}, 1000),
        ({"offers": "masked", "price_budget": 100}, {}, 200),
        ({"offers": "direct", "search": "sweep"}, {}, 1000),
        ({"offers": "blind"}, {"ru.ru1.count": 996}, 5_000_000 // (1000 * 104)),
        ({"offers": "blind"}, {"time.slots": 30}, 30),
        ({}, {"sfc.battery": {"capacity": 9, "power": 3}}, 1000),
        ({}, {"sfc.battery": {"capacity": 9, "power": 3, "policy": "optimal"}}, 1),
        ({}, {"faults.offline": [{"ru": "ru1", "first": 25, "last": 60}]}, 12),
        ({}, {"faults.offline": [{"ru": "ru1", "first": 8, "last": 5000}]}, 7),
        ({}, {"ru.ru1.forecast": "history"}, 23),
        ({}, {"ru.ru1.forecast": "history", "time.minutes": 1440}, 1),
        ({}, {"ru.ru1.forecast": 4}, 1000),
        ({}, {"faults.loss": 0.1}, 1),
        ({}, {"sfc.behaviour": "snoop"}, 1),
        ({"offers": "blind"}, {"ru.ru1.behaviour": "nonsense"}, 1),
    ],
)
def test_it_is_the_longest_window_that_fits_and_changes_nothing(market, overrides, horizon):
    assert auto(overrides, **market).market.horizon == horizon
    commonwatt.load(community(slots=5000, horizon=horizon, **market), overrides)


@pytest.mark.parametrize("seed", range(200, 272))
def test_it_gives_what_a_horizon_of_one_gives(seed):
    """A response makes the market in memory keep to the true windows."""
    document, responses = twins.scenario(seed)
    document["ru"][1].pop("forecast", None)
    one, chosen = (
        commonwatt.simulate(
            commonwatt.load(document, {"market.horizon": each}), responses={"ru1": twins.step} | responses()
        )
        for each in (1, "auto")
    )
    assert (chosen.slots, chosen.rus) == (one.slots, one.rus)


def test_the_starter_has_it_and_check_shows_the_choice(tmp_path):
    assert 'horizon = "auto"' in (starter := write_starter(tmp_path)).read_text()
    assert "horizon 48 (auto)" in invoke("check", starter)


@pytest.mark.parametrize("wrong", ["Auto", "24", 0, 2.5, True])
def test_any_other_word_is_refused(wrong):
    with pytest.raises(
        commonwatt.InputError, match='horizon: should be a whole number from 1 to 1,000, or "auto"'
    ):
        commonwatt.load(community(horizon=wrong))


@pytest.mark.parametrize(
    ("slots", "horizon", "responses", "said"),
    [
        (100, 1, {}, True),
        (99, 1, {}, False),
        (100, "auto", {}, False),
        (100, 1, {"ru1": twins.Learner()}, False),
    ],
)
def test_a_long_run_without_it_says_so_at_the_start(slots, horizon, responses, said, tmp_path, caplog):
    def stop(folder):
        raise LookupError

    with pytest.raises(LookupError):
        commonwatt.run(
            community(slots=slots, horizon=horizon), out=tmp_path, responses=responses, on_folder=stop
        )
    assert ('horizon = "auto" in [market] it would need only 1,' in caplog.text) == said


def test_a_run_is_resumed_with_the_horizon_that_it_began_with(tmp_path):
    first = commonwatt.run(community(slots=4, horizon=3, timeout=120), out=tmp_path)
    assert commonwatt.run(auto(slots=4, timeout=120), out=tmp_path, resume=True).summary == first.summary


def test_an_invitation_pins_a_number(tmp_path, caplog):
    (tmp_path / "terms.toml").write_text(
        '[time]\nslots = 48\n[market]\nhorizon = "auto"\n[[ru]]\nname = "h"\ncount = 3'
    )
    invoke("invite", tmp_path / "terms.toml", "--out", tmp_path / "out")
    assert json.loads((tmp_path / "out/invitation.json").read_text())["terms"]["market"]["horizon"] == 1
    assert '"auto" is 1 here' in caplog.text


def test_a_probe_that_has_ended_is_not_taken_up_again_while_the_windows_others_go_on():
    """The first slot's third round has no new price to ask, though a fourth would."""
    document = community((143, 67, 92), slots=2, offers="direct", price_budget=12)
    overrides = {"sfc.demand": [9, 8], **{f"ru.ru{n}.generation": kwh for n, kwh in enumerate((7, 6, 8), 1)}}
    together = commonwatt.simulate(commonwatt.load(document, overrides | {"market.horizon": 2}))
    alone = commonwatt.simulate(commonwatt.load(document, overrides | {"time.slots": 1, "sfc.demand": 9}))
    assert together.slots[0] == alone.slots[0]
    assert [row["rounds"] for row in together.slots] == [2, 4]
