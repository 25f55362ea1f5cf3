import numpy as np
import pytest

from commonwatt.game.battery import Battery, thresholds
from commonwatt.game.dispatch import Outlook, Settings, battery_only, plan
from commonwatt.game.search import Curve, Slot

BATTERY = Battery(100, 24, 0.9)
POLICIES = ["paper", "optimal"]


def slots_at(retail, demand=20.0, model="capped"):
    demands = np.broadcast_to(demand, len(retail))
    return [Slot(float(d), float(r), 8.45, 0.01, model) for r, d in zip(retail, demands, strict=True)]


def assert_feasible(battery, level, slots, hours, metered):
    """Worked out here, because `Battery.next_level` would hide a breach of the level."""
    stored = np.where(metered > 0, metered * battery.efficiency, metered / battery.efficiency)
    levels = level + np.cumsum(stored)
    assert -1e-9 <= levels.min() <= levels.max() <= battery.capacity + 1e-9
    assert np.abs(metered).max() <= battery.power * hours
    assert all(slot.demand + kwh >= 0 for slot, kwh in zip(slots, metered, strict=True))


def test_losses_are_paid_in_both_directions():
    assert BATTERY.next_level(50, 10) == pytest.approx(59)
    assert BATTERY.next_level(50, -9) == pytest.approx(40)


@pytest.mark.parametrize(
    ("wanted", "level", "demand", "expected"),
    [
        (99, 0, 20, 12),
        (99, 91, 20, 10),
        (-99, 100, 20, -12),
        (-99, 10, 20, -9),
        (-99, 100, 3, -3),
        (5, 0, 0, 5),
    ],
)
def test_clipping_to_rate_level_and_no_export_in_a_half_hour(wanted, level, demand, expected):
    assert BATTERY.clip(wanted, level, demand, 0.5) == pytest.approx(expected)


def test_the_papers_rule_follows_the_printed_equations():
    settings = Settings(Battery(100, 50, 0.9), 40, "paper", 25, 35, charge_target=80, discharge_target=30)
    metered = battery_only(settings, slots_at([10, 20, 25, 35, 45, 55]), [0] * 6, 1.0)
    # 40 × 0.9 in the ratio 15:5, then 50 × 0.9 in the ratio 10:20, the last held to the demand.
    assert metered == pytest.approx([27, 9, 0, 0, -15, -20])


def test_a_battery_above_its_target_is_not_drained_in_cheap_slots():
    settings = Settings(BATTERY, 90, "paper", 25, 35, charge_target=50)
    assert not battery_only(settings, slots_at([10, 20]), [0, 0], 1.0).any()


def test_automatic_thresholds_leave_room_for_the_losses():
    assert thresholds(np.array([10.0, 70.0]), 0.9) == pytest.approx((30, 50))
    assert thresholds(np.array([21.0, 22.0]), 0.9)[0] < 21
    assert thresholds(np.array([10.0, 40.0]), 0.9, charge_below=40.5) == pytest.approx((40.5, 50))
    assert thresholds(np.array([-9.0, -3.0]), 0.9) == pytest.approx((-7, 0))


@pytest.mark.parametrize("policy", POLICIES)
def test_a_flat_tariff_leaves_an_empty_battery_idle(policy):
    days = [0] * 24 + [1] * 24
    assert not battery_only(Settings(BATTERY, 0, policy), slots_at([30] * 48), days, 1.0).any()


@pytest.mark.parametrize("policy", POLICIES)
def test_charge_is_carried_across_an_idle_day(policy):
    slots = slots_at([10] * 24 + [30] * 24 + [60] * 24, [20] * 24 + [0] * 24 + [20] * 24)
    metered = battery_only(Settings(BATTERY, 80, policy, 25, 35, 80), slots, np.repeat([0, 1, 2], 24), 1.0)
    assert metered[24:48].min() == 0
    assert metered[48:].sum() <= -72 + 1e-9


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("minutes", [5, 30, 60])
@pytest.mark.parametrize("tariff", [(5, 60), (-20, 40), (-20, -1), (30, 30)])
def test_limits_hold_on_days_of_23_and_25_hours(policy, minutes, tariff):
    rng = np.random.default_rng(minutes)
    hours, days = minutes / 60, np.repeat([0, 1], np.array([23, 25]) * 60 // minutes)
    for battery in [BATTERY, Battery(5000, 0.3, 0.8), Battery(0.7, 500, 1.0)]:
        slots = slots_at(
            rng.uniform(*tariff, len(days)), np.maximum(rng.uniform(-9, 40, len(days)), 0) * hours
        )
        settings = Settings(battery, rng.uniform(0, battery.capacity), policy)
        assert_feasible(battery, settings.initial, slots, hours, battery_only(settings, slots, days, hours))


@pytest.mark.parametrize("model", ["capped", "paper"])
def test_limits_hold_with_learned_curves(model):
    rng = np.random.default_rng(0)
    for _ in range(10):
        slots = slots_at(rng.uniform(-10, 60, 48), np.maximum(rng.uniform(-9, 40, 48), 0), model)
        curves = [Curve(np.geomspace(5, 70, 8), np.sort(rng.uniform(0, 60, 8))) for _ in slots]
        level = rng.uniform(0, 100)
        outlook = Outlook(1.0, slots, [0] * 24 + [1] * 24, 5, 19, level, 0.0, curves)
        assert_feasible(BATTERY, level, slots[5:24], 1.0, plan(Settings(BATTERY, 0, "optimal"), outlook))


@pytest.mark.parametrize("horizon", [1, 7, 30])
def test_the_papers_rule_does_not_depend_on_the_window(horizon):
    days = np.repeat([0, 1, 2, 3], [5, 23, 25, 24]).tolist()
    slots = slots_at(np.random.default_rng(0).uniform(5, 60, len(days)))
    settings = Settings(BATTERY, 33.0)
    metered, levels = [], [settings.initial]
    for first in range(0, len(days), horizon):
        start, count = days.index(days[first]), min(horizon, len(days) - first)
        seen = slots[start:]
        outlook = Outlook(
            1.0, seen, days[start:], first - start, count, levels[-1], levels[start], [None] * len(seen)
        )
        for kwh in plan(settings, outlook):
            metered.append(kwh)
            levels.append(BATTERY.next_level(levels[-1], kwh))
    assert metered == pytest.approx(battery_only(settings, slots, days, 1.0))
