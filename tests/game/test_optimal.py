from dataclasses import replace

import highspy
import numpy as np
import pytest

from commonwatt.game.agreement import Agreement
from commonwatt.game.battery import Battery
from commonwatt.game.optimal import optimal_plan
from commonwatt.game.search import Curve, Slot, least_cost

NOTHING = Curve(np.empty(0), np.empty(0))


def bill(slots, curves, metered):
    return sum(
        least_cost(replace(slot, demand=slot.demand + kwh), curve or NOTHING)
        for slot, curve, kwh in zip(slots, curves, metered, strict=True)
    )


def least_bill(battery, level, slots, curves, hours):
    """The same problem with continuous levels, as a mixed-integer programme for HiGHS."""
    solver = highspy.Highs()
    solver.silent()
    solver.setOptionValue("threads", 1)
    solver.setOptionValue("mip_rel_gap", 1e-7)
    rate, total = battery.power * hours, 0
    for slot, curve in zip(slots, curves, strict=True):
        charge, discharge = solver.addVariable(0, rate), solver.addVariable(0, min(rate, max(slot.demand, 0)))
        if slot.retail < 0:  # Otherwise it would be paid to waste energy by doing both at once.
            charging = solver.addBinary()
            solver.addConstrs(charge <= rate * charging, discharge <= rate - rate * charging)
        before, level = level, solver.addVariable(0, battery.capacity)
        solver.addConstr(level == battery.efficiency * charge - discharge * (1 / battery.efficiency) + before)
        demand = charge - discharge + slot.demand
        if slot.demand < 0:  # Exporting and importing at once does not pay, since feed-in is below retail.
            exported = solver.addVariable(0, -slot.demand)
            demand, total = demand + exported, total - max(slot.feed_in, 0) * exported
            solver.addConstr(demand >= 0)
        total = slot.retail * demand + total
        if curve:
            picks = [solver.addBinary() for _ in curve.prices]
            solver.addConstr(sum(picks) <= 1)
            for pick, price, supply in zip(picks, curve.prices.tolist(), curve.supply.tolist(), strict=True):
                taken = solver.addVariable(0, supply)
                solver.addConstrs(taken <= supply * pick, taken <= demand)
                total = total - (slot.retail - slot.agreement.fee - price) * taken
    solver.minimize(total)
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return solver.getObjectiveValue()


def share_of_best_saving(battery, level, slots, curves, hours):
    idle = bill(slots, curves, np.zeros(len(slots)))
    planned = bill(slots, curves, optimal_plan(battery, level, slots, curves, hours))
    return (idle - planned) / (idle - least_bill(battery, level, slots, curves, hours))


def test_the_plan_is_exact_when_every_limit_is_on_the_grid():
    rng = np.random.default_rng(0)
    slots = [Slot(float(rng.integers(0, 30)), rng.uniform(-10, 60), 8, 0.01, "capped") for _ in range(24)]
    assert share_of_best_saving(Battery(100, 24, 1.0), 37, slots, [None] * 24, 1.0) == pytest.approx(
        1, abs=1e-6
    )


@pytest.mark.parametrize(
    ("battery", "level", "minutes", "cheapest"),
    [
        (Battery(100, 24, 0.9), 12.345, 60, 5),
        (Battery(100, 24, 0.9), 99.9, 60, -20),
        (Battery(100, 24, 0.9), 0, 5, 5),
        (Battery(13.5, 5, 0.95), 1.01, 30, -5),
        (Battery(5000, 0.3, 0.9), 0.77, 60, 5),
        (Battery(5000, 0.3, 0.9), 0.77, 5, 5),
        (Battery(5000, 0.3, 0.9), 2500.1, 60, -20),
        (Battery(2, 500, 0.8), 0.123, 60, 5),
    ],
)
def test_the_plan_matches_highs_on_a_tariff(battery, level, minutes, cheapest):
    rng = np.random.default_rng(1)
    hours = minutes / 60
    retail = np.repeat(rng.uniform(cheapest, 60, 36), 60 // minutes)
    slots = [Slot(rng.uniform(0, 30) * hours, float(price), 8, 0.01, "capped") for price in retail]
    assert 0.995 < share_of_best_saving(battery, level, slots, [None] * len(slots), hours) < 1 + 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_the_plan_matches_highs_with_supply_curves(seed):
    rng = np.random.default_rng(seed)
    slots = [Slot(rng.uniform(0, 30), rng.uniform(20, 60), 8, 0.01, "capped") for _ in range(12)]
    curves = [
        Curve(np.array([9.0, 13.0, 19.0]), np.sort(rng.uniform(0, 50, 3))) if i % 2 else None
        for i in range(12)
    ]
    assert (
        0.995 < share_of_best_saving(Battery(60, 24, 0.9), rng.uniform(0, 60), slots, curves, 1.0) < 1 + 1e-6
    )


def test_it_stores_cheap_local_surplus_on_a_flat_tariff():
    slots = [Slot(10, 30, 8, 0.01, "capped")] * 3
    curves = [Curve(np.array([9.0]), np.array([17.3])), None, None]
    metered = optimal_plan(Battery(100, 24, 0.9), 0, slots, curves, 1.0)
    assert [metered[0], metered[1:].sum()] == pytest.approx([7.3, -7.3 * 0.81])


def test_it_ignores_learned_prices_that_the_tariff_rules_out():
    slots = [Slot(10, 30, 12, 0.01, "capped")] * 2
    curves = [Curve(np.array([9.0, 35.0]), np.array([40.0, 50.0])), None]
    assert not optimal_plan(Battery(100, 24, 0.9), 0, slots, curves, 1.0).any()


def test_under_the_papers_cost_it_leaves_some_demand_so_that_the_slot_still_trades():
    slots, curves = [Slot(10, 30, 8, 0.01, "paper")], [Curve(np.array([9.0]), np.array([40.0]))]
    metered = optimal_plan(Battery(100, 24, 0.9), 100, slots, curves, 1.0)
    assert bill(slots, curves, metered) == pytest.approx(-21 * 40, abs=0.1)


@pytest.mark.parametrize("battery", [Battery(0, 24, 0.9), Battery(100, 0, 0.9)])
def test_a_battery_without_capacity_or_power_does_nothing(battery):
    slots = [Slot(10, retail, 8, 0.01, "capped") for retail in (10, 60)]
    assert not optimal_plan(battery, 0, slots, [None, None], 1.0).any()


@pytest.mark.parametrize("seed", range(6))
def test_with_a_roof_and_a_fee_the_plan_is_nearly_the_best(seed):
    rng = np.random.default_rng(seed)
    terms = rng.uniform(-12, 12, 16), rng.uniform(20, 60, 16), rng.uniform(-4, 10, 16)
    slots = [Slot(*map(float, each), 0.01, "capped", Agreement(fee=3.0)) for each in zip(*terms, strict=True)]
    curves = [Curve(np.array([11.0, 16.0]), rng.uniform(0, 4, 2).cumsum()) for _ in slots]
    assert 0.995 <= share_of_best_saving(Battery(17, 6, 0.9), 0.0, slots, curves, 1.0) <= 1 + 1e-6


def test_supply_that_was_seen_at_another_agreed_price_is_expected_at_this_slots():
    slots = [Slot(10, retail, 8, 0.01, "capped", Agreement("mid-market")) for retail in (30, 40, 60)]
    seen = Curve(np.array([15.0]), np.array([20.0]))
    assert optimal_plan(Battery(10, 10, 1.0), 0.0, slots, [None, seen, None], 1.0) == pytest.approx(
        [0, 10, -10]
    )
