"""The paper's figures about the battery: Figs. 3, 7 and 8."""

from itertools import groupby, product
from statistics import fmean

import numpy as np

from commonwatt.charts.page import Chart, Series
from commonwatt.game.arrays import Array
from commonwatt.game.dispatch import battery_only
from commonwatt.paper.sections import Claim, Number, Section
from commonwatt.protocol.sfc.battery import settings_of
from commonwatt.scenario.loader import load
from commonwatt.scenario.model import Scenario
from commonwatt.simulation.comparison import slots_of
from commonwatt.studies.solvers import SOURCES, Trades, exactly, homes_of, on_broker

TARIFF = [25] * 5 + [35] * 3 + [42] * 6 + [55] * 3 + [70] * 4 + [42] * 3
"""Cents per kWh for each hour. It is ours: the paper cites its tariff, and does not print it."""
CHARGE_BELOW, DISCHARGE_ABOVE = 40, 45
DEMAND = (300, 700)
CAPACITY, POWER, EFFICIENCY = 100, 24, 0.9

_CAPACITIES = range(0, 401, 25)
_POWERS = (12, 24, 48)
_HOURS = range(0, len(TARIFF) + 1, 3)


def _day(capacity: float = CAPACITY, power: float = POWER) -> Scenario:
    battery = {"capacity": capacity, "power": power, "efficiency": EFFICIENCY, "policy": "paper"}
    overrides = {
        "time.slots": len(TARIFF),
        "market.horizon": len(TARIFF),
        "market.search": "probe",
        "grid.retail": TARIFF,
        "sfc.demand": {"uniform": list(DEMAND)},
        "sfc.battery": battery | {"charge_below": CHARGE_BELOW, "discharge_above": DISCHARGE_ABOVE},
    }
    return load(None, overrides)


def _without_game(day: Scenario) -> Array:
    """Each hour's cost with the battery alone."""
    assert day.battery
    metered = battery_only(settings_of(day.battery), slots_of(day), [0] * len(TARIFF), day.calendar.hours)
    return day.retail * (day.demand + metered)


def _hourly(name: str, values: Array | list[int]) -> Series:
    return Series(name, range(len(values)), list(values), "step")


def _saved(cost: Array, against: Array) -> float:
    return float(100 * (1 - cost.sum() / against.sum()))


def _out_of_reach(day: Scenario) -> str:
    generated = float(homes_of(day).generation.sum(axis=1).max())
    return (
        f"Five RUs generate {generated:g} kWh an hour, against a demand of {DEMAND[0]} to {DEMAND[1]}. Even if "
        f"they gave it all away, it would cover at most {generated / DEMAND[0]:.1%} of any hour, on any tariff."
    )


def battery_figures() -> list[Section]:
    day = _day()
    trades = on_broker(day)
    return [_figure_3(trades), _figure_7(day, trades), _figure_8()]


def _figure_3(trades: Trades) -> Section:
    starts = [next(hours) for _, hours in groupby(range(len(TARIFF)), TARIFF.__getitem__)]
    steps = ", ".join(f"{TARIFF[hour]} from {hour}:00" for hour in starts)
    limits = [
        _hourly(f"{what} {price}", [price] * len(TARIFF))
        for what, price in (("charge below", CHARGE_BELOW), ("discharge above", DISCHARGE_ABOVE))
    ]
    retail, metered = np.array(TARIFF), trades.battery
    follows = np.array_equal(np.sign(metered), 1 * (retail < CHARGE_BELOW) - (retail > DISCHARGE_ABOVE))
    evidence = (
        f"It takes {metered[metered > 0].sum():.1f} kWh, and gives back {-metered[metered < 0].sum():.1f}."
    )
    flows = [_hourly("charging", np.maximum(metered, 0)), _hourly("discharging", np.minimum(metered, 0))]
    return Section(
        "Fig. 3",
        "When the battery charges",
        SOURCES["broker"],
        f"The paper's text gives no tariff, so Figs. 3, 7 and 8 use one of ours, in cents/kWh: {steps}. The "
        f"battery is the paper's: {CAPACITY} kWh, {POWER} kW and an efficiency of {EFFICIENCY}. It starts empty, and "
        "aims to fill and to empty. Equation (22) undershoots, so it runs dry before the peak is over.",
        "fig3.csv",
        [{"hour": hour, "retail": TARIFF[hour], "battery_kwh": kwh} for hour, kwh in enumerate(metered)],
        [
            Chart("Time of day (hours)", "Price (cents/kWh)", [_hourly("retail", TARIFF), *limits], _HOURS),
            Chart("Time of day (hours)", "Battery, at the meter (kWh an hour)", flows, _HOURS),
        ],
        claims=[Claim("It charges below one threshold, and discharges above the other.", follows, evidence)],
    )


def _figure_7(day: Scenario, trades: Trades) -> Section:
    grid, battery, both = day.retail * day.demand, _without_game(day), trades.cost
    cases = {"1: grid only": grid, "2: battery only": battery, "3: battery and game": both}
    costs = [_hourly(name, cents / 100) for name, cents in cases.items()]
    savings = [_hourly(name, (grid - cents) / 100) for name, cents in cases.items()]
    sold = (trades.offers * trades.shares).sum(axis=1)
    columns = {
        "retail": day.retail,
        "demand_kwh": day.demand,
        "battery_kwh": trades.battery,
        "bought_kwh": sold,
    }
    columns |= {"grid_only_cost": grid, "battery_only_cost": battery, "both_cost": both}
    return Section(
        "Fig. 7",
        "Cost through the day",
        f"{SOURCES['broker']} for case 3; the same battery rule without RUs for case 2",
        f"The RUs of Fig. 4, and an hourly demand drawn from {DEMAND[0]} to {DEMAND[1]} kWh with seed 0. The RUs sell "
        f"at most {sold.max():.1f} kWh an hour, so the cases lie close. The second chart shows how they differ.",
        "fig7.csv",
        [{"hour": hour} | {key: row[hour] for key, row in columns.items()} for hour in range(len(TARIFF))],
        [
            Chart("Time of day (hours)", "SFC's cost ($ an hour)", costs, _HOURS),
            Chart("Time of day (hours)", "Saving against case 1 ($ an hour)", savings, _HOURS),
        ],
        numbers=[
            Number("Saving of case 3 against case 2 (%)", "53.8", _saved(both, battery), _out_of_reach(day))
        ],
    )


def _figure_8() -> Section:
    rows = []
    for power, capacity in product(_POWERS, _CAPACITIES):
        day = _day(capacity, power)
        grid, both = day.retail * day.demand, exactly(day).cost
        rows.append(
            {
                "power_kw": power,
                "capacity_kwh": capacity,
                "cost": float(both.sum()),
                "saving_against_grid_percent": _saved(both, grid),
                "saving_against_battery_percent": _saved(both, _without_game(day)),
            }
        )
    curves = [[row["saving_against_grid_percent"] for row in rows if row["power_kw"] == kw] for kw in _POWERS]
    series = [Series(f"{kw} kW", _CAPACITIES, curve) for kw, curve in zip(_POWERS, curves, strict=True)]
    by_game, by_both = (
        fmean(row[f"saving_against_{key}_percent"] for row in rows) for key in ("battery", "grid")
    )
    rises = all(curve[-1] > curve[0] and np.diff(curve).min() > -1e-9 for curve in curves)
    paper_power = curves[_POWERS.index(POWER)]
    evidence = f"At {POWER} kW, from {paper_power[0]:.2f}% with no battery to {paper_power[-1]:.2f}% with the largest."
    return Section(
        "Fig. 8",
        "Saving against the battery's size",
        SOURCES["exact"],
        "The day of Fig. 7, with capacities and rates of our choosing. The averages are over all the points.",
        "fig8.csv",
        rows,
        [Chart("Capacity (kWh)", "Saving against the grid alone (%)", series)],
        numbers=[
            Number("Mean saving against the battery alone (%)", "54.02", by_game, _out_of_reach(day)),
            Number("Mean saving against the grid alone (%)", "58.1", by_both, _out_of_reach(day)),
        ],
        claims=[Claim("The saving rises with the capacity.", rises, evidence)],
    )
