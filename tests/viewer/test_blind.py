"""What the page is told of a blind search."""

import json

import numpy as np
import pytest

import commonwatt
from commonwatt.game.ru import offer
from commonwatt.runs.folder import RunFolder
from commonwatt.viewer.state import RunState
from tests.support import community, runs


def opened(folder, slot=0, home_bytes=2**24):
    state = RunState(RunFolder(folder), home_bytes)
    state.update(2**30)
    return next(each for each in state.messages(slot)["opened"] if each.slot == slot)


def incidents(folder):
    state = RunState(RunFolder(folder), 0)
    state.update(2**30)
    return {each.pop("slot"): each for each in state.progress()["incidents"]["listed"]}


def test_the_hidden_curve_is_the_homes_own_and_its_lowest_point_is_the_one_opened(blind):
    point = opened(blind)
    curve = point.curve
    assert (point.price, point.cost) == (25.45, pytest.approx(1914.2883, abs=1e-4))
    assert point.asked == (104, 8.46, 59.95)
    offers = offer(np.array(curve.prices)[:, None], np.array(runs.BLIND_KS), 10, 0)
    assert curve.supply == pytest.approx(offers.sum(axis=1), abs=1e-3)
    assert curve.sellers == (offers > 0).sum(axis=1).tolist()
    assert min(zip(curve.costs, curve.prices, strict=True)) == (1914.2883, 25.45)


def test_the_curve_and_the_point_include_the_fee(tmp_path):
    result = commonwatt.run(commonwatt.load(community(offers="blind", fee=12, timeout=120)), out=tmp_path)
    point = opened(tmp_path)
    assert (point.cost, min(point.curve.costs)) == pytest.approx((result.cost, result.cost), abs=1e-3)
    assert point.asked[2] == 47.95


def test_a_home_that_was_left_out_is_not_in_the_curve(blind):
    point = opened(blind, 2)
    assert max(point.curve.sellers) == 4
    assert point.curve.supply[point.curve.prices.index(point.price)] == pytest.approx(point.supply, abs=1e-3)


def edit(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


@pytest.mark.parametrize(
    ("why", "spoil"),
    [
        ("ru2 is not in this run folder", lambda run, inputs: inputs.unlink()),
        ("ru2 cannot be read", lambda run, inputs: inputs.write_text("{")),
        (
            "ru2 cannot be read",
            lambda run, inputs: edit(inputs, lambda own: own["series"].update(k=[1, 2, 3])),
        ),
        ("do not give the total", lambda run, inputs: edit(inputs, lambda own: own["series"].update(k=106))),
        (
            "ru2 answers with a response",
            lambda run, inputs: edit(run, lambda own: own.update(custom=["ru2"])),
        ),
    ],
)
def test_no_curve_is_made_up_where_the_folders_cannot_give_it(blind, tmp_path, why, spoil):
    run = runs.copy(blind, tmp_path / "run")
    spoil(run / "run.json", run / "parties" / "ru2" / "inputs.json")
    point = opened(run)
    assert why in point.curve
    assert point.price == 25.45


def test_folders_past_the_limit_are_not_read(blind):
    assert "too large" in opened(blind, home_bytes=1000).curve


def test_checks_absences_attempts_and_refusals_are_incidents(troubled, overasked):
    found = incidents(troubled)
    assert found[0] == {"counted": 4, "left_out": [("ru5", "impossible")], "checks": 1}
    assert ("ru4", "silent") in found[1]["left_out"]
    assert found[1]["reminders"] > 0
    assert [slot for slot, what in found.items() if "attempts" in what] == [2]
    assert incidents(overasked) == {0: {"refusals": 5}}
