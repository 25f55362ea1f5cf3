"""Reference values on 17 measured homes, without a broker."""

import csv
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.probe_quality import probe, settled_cost, sweep
from commonwatt.game.battery import Battery
from commonwatt.game.dispatch import Outlook, Settings, plan
from commonwatt.game.equilibrium import exact
from commonwatt.game.ru import calibrate
from commonwatt.game.search import Slot

SCENARIO = Path(__file__).resolve().parents[3] / "shared/scenarios/fontana-week.toml"
pytestmark = pytest.mark.skipif(not SCENARIO.exists(), reason="the Fontana data is not beside the checkout")


def column(table):
    with (SCENARIO.parent / table["file"]).open() as file:
        rows = zip(range(168), csv.DictReader(file), strict=False)
        return np.array([float(row[table["column"]]) for _, row in rows]) * table.get("scale", 1)


@pytest.fixture(scope="module")
def week():
    """For each hour: the slot, and the homes' `k`, generation and essential load."""
    scenario = tomllib.loads(SCENARIO.read_text())
    generation, load = (
        np.array([column(ru[key]) for ru in scenario["ru"]]).T for key in ("generation", "load")
    )
    k, essential = calibrate(load, 8.45, 0.5)
    slots = [Slot(20, retail, 8.45, 0.01, "capped") for retail in column(scenario["grid"]["retail"])]
    return list(zip(slots, zip(k, generation, essential, strict=True), strict=True))


def total(week, search, setting):
    return sum(settled_cost(slot, search(slot, homes, setting)[0]) for slot, homes in week)


def test_the_solver_and_both_searches_match_the_reference(week):
    assert sum(exact(slot, *homes).cost for slot, homes in week) == pytest.approx(77_457.02, abs=0.01)
    assert total(week, sweep, 0.5) == pytest.approx(77_509.77, abs=0.01)
    assert total(week, probe, 16) == pytest.approx(77_457.02, rel=3e-4)


def test_the_battery_with_foresight_matches_the_reference(week):
    slots, curves = [slot for slot, _ in week], [sweep(slot, homes, 0.05)[0] for slot, homes in week]
    outlook = Outlook(1.0, slots, [(hour + 23) // 24 for hour in range(168)], 0, 168, 0.0, 0.0, curves)
    metered = plan(Settings(Battery(100, 24, 0.9), policy="optimal"), outlook)
    charged = [replace(slot, demand=slot.demand + kwh) for slot, kwh in zip(slots, metered, strict=True)]
    assert sum(map(settled_cost, charged, curves)) == pytest.approx(64_935, rel=1e-3)
