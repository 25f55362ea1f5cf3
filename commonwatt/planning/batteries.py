"""What a battery of each size would save the facility, under the plan's leading scheme."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.game.battery import Battery
from commonwatt.game.dispatch import day_by_day
from commonwatt.game.optimal import Stage, cheapest_moves
from commonwatt.planning.bills import Building, facility_bill
from commonwatt.planning.sharing import NOISE, Pool
from commonwatt.protocol.calendar import Calendar
from commonwatt.protocol.terms import BatteryTerms
from commonwatt.scenario import tables


class Payback(NamedTuple):
    capacity: float
    power: float
    saving: float
    """Over the scenario's span."""
    payback_years: float | None
    """Not discounted. None if it saves nothing."""
    npv: float


def years_in(calendar: Calendar) -> float:
    return calendar.slots * calendar.minutes / (365 * 24 * 60)


def battery_of(capacity: float, model: BatteryTerms | None) -> Battery:
    """In proportion to the scenario's own, if it has one."""
    if model and model.capacity:
        return Battery(capacity, capacity * model.power / model.capacity, model.efficiency)
    return Battery(capacity, capacity / 2, model.efficiency if model else 0.9)


def paybacks(building: Building) -> Iterator[Payback]:
    scenario, trials = building.scenario, _Trials(building)
    plan = scenario.plan
    annuity = sum((1 + plan.discount) ** -year for year in range(1, plan.battery_years + 1))
    for capacity in plan.batteries:
        battery, price = battery_of(capacity, scenario.battery), plan.cost_of(capacity)
        saving = trials.saving(battery)
        yearly = saving / years_in(scenario.calendar)
        years = price / yearly if saving > NOISE else None
        yield Payback(capacity, battery.power, saving, years, yearly * annuity - price)


class _Stage(Stage):
    def __init__(self, pool: Pool, demand: float) -> None:
        super().__init__(demand)
        self._pool = pool

    def cost(self, metered: Array) -> Array:
        return facility_bill(self._pool, self.demand + metered)

    def corners(self) -> Array:
        """Where the homes' surplus runs out, or the facility's equal part of it does."""
        pool = self._pool
        demands: Array = np.array([pool.surplus - pool.wanted, pool.surplus / pool.members])
        return demands - self.demand


class _Trials:
    """Each battery starts empty, and runs by the "optimal" policy."""

    def __init__(self, building: Building) -> None:
        self._building, self._scheme = building, building.scenario.plan.scheme
        self._calendar = building.scenario.calendar

    def saving(self, battery: Battery) -> float:
        return self._without - self._bill(battery)

    @cached_property
    def _without(self) -> float:
        return self._bill(None)

    def _bill(self, battery: Battery | None) -> float:
        building = self._building
        if self._scheme == "game-response":
            return float(building.play(_terms_of(battery) if battery else None).purchases.cost.sum())
        net = building.facility + (self._moves(battery) if battery else 0.0)
        return float(facility_bill(building.pool(self._scheme, net), net).sum())

    @cached_property
    def _stages(self) -> list[Stage]:
        """What the homes would buy is taken as it is without a battery. The bill afterwards is exact."""
        net = self._building.facility
        return list(map(_Stage, self._building.pool(self._scheme, net).by_slot(len(net)), net.tolist()))

    @cached_property
    def _days(self) -> list[tuple[range, slice]]:
        return list(day_by_day(self._calendar.days()))

    def _moves(self, battery: Battery) -> Array:
        moves, level = [], 0.0
        for today, seen in self._days:
            for kwh in cheapest_moves(battery, level, self._stages[seen], self._calendar.hours, len(today)):
                moves.append(kwh)
                level = battery.next_level(level, kwh)
        return np.array(moves)


def _terms_of(battery: Battery) -> BatteryTerms:
    keys = dict(
        tables.Battery.model_construct(**vars(battery), policy="optimal", charge_target=battery.capacity)
    )
    return BatteryTerms.model_validate(keys)
