"""Reference values on 17 measured homes, without a broker."""

from dataclasses import replace

import pytest

import commonwatt
from commonwatt.game.battery import Battery
from commonwatt.game.dispatch import Outlook, Settings, plan
from commonwatt.game.equilibrium import blind, blind_curve, exact
from commonwatt.game.search import least_cost
from commonwatt.simulation.comparison import slots_of
from commonwatt.studies.solvers import homes_of
from tests.support import SHARED, needs_shared
from tests.support.economics import blind_days, probed

pytestmark = needs_shared


@pytest.fixture(scope="module")
def year():
    """For each hour: the slot, and the homes' `k`, generation and essential load."""
    scenario = commonwatt.load(SHARED / "scenarios/fontana-year.toml")
    k, _, generation, essential = homes_of(scenario)
    return list(zip(slots_of(scenario), zip(k, generation, essential, strict=True), strict=True))


@pytest.fixture(scope="module")
def week(year):
    return year[:168]


def test_the_solver_and_both_searches_match_the_reference(week):
    assert sum(exact(slot, *homes).cost for slot, homes in week) == pytest.approx(77_457.02, abs=0.01)
    assert sum(blind(slot, *homes, 0.5, 1).cost for slot, homes in week) == pytest.approx(77_509.77, abs=0.01)
    by_probe = sum(least_cost(slot, probed(slot, homes, 16)[0]) for slot, homes in week)
    assert by_probe == pytest.approx(77_457.02, rel=3e-4)


def test_a_blind_year_matches_the_reference_and_its_battery_comes_close_to_foresight(year):
    slots, curves = [slot for slot, _ in year], [blind_curve(slot, *homes, 0.5, 3) for slot, homes in year]
    assert sum(map(least_cost, slots, curves)) == pytest.approx(4_042_949.3, abs=0.1)
    cost = sum(day.cost for day in blind_days(Battery(100, 24, 0.9), slots, curves))
    assert 0.315 < 1 - cost / sum(slot.retail * slot.demand for slot in slots) < 0.319


def test_the_battery_with_foresight_matches_the_reference(week):
    slots, curves = [slot for slot, _ in week], [blind_curve(slot, *homes, 0.05, 1) for slot, homes in week]
    outlook = Outlook(1.0, slots, [(hour + 23) // 24 for hour in range(168)], 0, 168, 0.0, 0.0, curves)
    metered = plan(Settings(Battery(100, 24, 0.9), policy="optimal"), outlook)
    charged = [replace(slot, demand=slot.demand + kwh) for slot, kwh in zip(slots, metered, strict=True)]
    assert sum(map(least_cost, charged, curves)) == pytest.approx(64_935, rel=1e-3)
