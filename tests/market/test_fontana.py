"""Measured homes through the broker, against the reference figures."""

import pytest

import commonwatt
from tests.support import SHARED, needs_shared

pytestmark = [needs_shared, pytest.mark.timeout(900)]


def run(name, folder, overrides=None):
    scenario = commonwatt.load(SHARED / "scenarios" / name, overrides)
    return commonwatt.run(scenario, out=folder, trace=False)


def test_the_week_by_algorithm_1(tmp_path):
    # A day in each message asks the same prices of the same slots, in a twentieth of the messages.
    result = run("fontana-week.toml", tmp_path, {"market.horizon": 24})
    assert (round(result.cost, 2), round(result.baseline_cost, 2)) == (77_509.77, 93_520.00)
    assert [slot["rus"] for slot in result.slots] == [17] * 168


def test_the_masked_year(tmp_path):
    result = run("fontana-year.toml", tmp_path, {"market.horizon": "auto"})
    assert 4_039_943.55 - 1 < result.cost < 4_039_943.55 * 1.0003
    assert (round(result.baseline_cost, 2), result.summary["degraded_slots"]) == (4_785_260.00, 0)
    assert result.summary["clearing"]["agreed"] == 13 * 2
