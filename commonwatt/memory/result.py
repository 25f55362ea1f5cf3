"""`simulate`, and its result: what a run's files would hold, worked out when it is asked for."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.game.cost import grid_cost
from commonwatt.game.ru import Outcome
from commonwatt.memory.market import Record, settle
from commonwatt.memory.pricing import Pricing
from commonwatt.protocol.ru.response import Response
from commonwatt.protocol.units import as_announced
from commonwatt.runs.summary import Cases, Injected, Summary
from commonwatt.runs.tables import Row, as_stored, slot_columns
from commonwatt.scenario.loader import Loadable, load
from commonwatt.scenario.model import Scenario
from commonwatt.scenario.terms import search_of
from commonwatt.simulation.api import Result
from commonwatt.simulation.comparison import four_cases, slots_of


def simulate(
    scenario: Loadable = None,
    *,
    responses: Mapping[str, Response] | None = None,
    pricing: Pricing | None = None,
) -> Result:
    """Settle a scenario in memory, with no broker, cryptography or files. Each slot is what `run` gives.

    `responses` gives RUs, by name, their own way to answer prices. `pricing` takes a `SlotMarket` and returns the
    slot's price, or None for no trade. Raises `InputError` for message faults and dishonest behaviours.
    """
    scenario = scenario if isinstance(scenario, Scenario) else load(scenario)
    return Simulated(settle(scenario, responses, pricing))


class Simulated(Result):
    """An episode that reads only its cost pays for no table."""

    _record: Record

    def __init__(self, record: Record) -> None:
        vars(self).update(folder=None, _record=record)

    @property
    def cost(self) -> float:
        return _total(self._record.purchases.cost)

    @property
    def baseline_cost(self) -> float:
        return _total(self._baseline)

    @property
    def price(self) -> float | None:
        prices, kwh = np.nan_to_num(self._record.price), self._record.purchases.bought_kwh
        return round(_total(prices * kwh) / _total(kwh), 6) if kwh.any() else None

    @property
    def _baseline(self) -> Array:
        scenario = self._record.scenario
        return grid_cost(
            scenario.facility.net_demand, *map(as_announced, (scenario.retail, scenario.feed_in))
        )

    @cached_property
    def summary(self) -> dict[str, Any]:
        record, scenario = self._record, self._record.scenario
        market, slots, best_round = scenario.market, scenario.calendar.slots, float(record.best_round[0])
        offline = scenario.faults.offline_ru_slots(market.horizon, slots) if scenario.faults else None
        # No invoice is sent, so there is no `clearing`, which a stored summary must have.
        return Summary.model_construct(
            name=scenario.name,
            offers=market.offers,
            search=search_of(market),
            rus=len(scenario.rus),
            slots=slots,
            price=self.price,
            best_round=None if slots > 1 or math.isnan(best_round) else int(best_round),
            cost=self.cost,
            baseline_cost=self.baseline_cost,
            bought_kwh=_total(record.purchases.bought_kwh),
            grid_kwh=_total(record.purchases.grid_kwh),
            rounds=record.total_rounds,
            messages=0,
            degraded_slots=record.degraded_slots,
            left_out=record.left_out,
            dropped={},
            filled_slots=scenario.filled_slots,
            incomplete_books=[],
            clearing=None,
            cases=self._cases(),
            market_seconds=round(record.seconds, 6),
            faults=None if offline is None else Injected(offline_ru_slots=offline),
            seconds=round(record.seconds, 3),
        ).model_dump()

    def _cases(self) -> Cases | None:
        scenario = self._record.scenario
        if scenario.battery is None:
            return None
        slots = slots_of(scenario)
        homes = None if self._record.custom else [unit.household for unit in scenario.rus if unit.household]
        return four_cases(scenario.battery, scenario.calendar, slots, homes, self.baseline_cost, self.cost)

    @cached_property
    def slots(self) -> list[Row]:
        record, scenario, purchases = self._record, self._record.scenario, self._record.purchases
        amounts = {
            "retail": as_announced(scenario.retail),
            "price": record.price,
            "demand_kwh": scenario.demand,
            "battery_kwh": record.battery,
            "stored_kwh": record.stored,
            "bought_kwh": purchases.bought_kwh,
            "grid_kwh": purchases.grid_kwh,
            "cost": purchases.cost,
            "baseline_cost": self._baseline,
        }
        if (generation := scenario.facility.generation) is not None:
            amounts["generation_kwh"] = generation
        columns: dict[str, list[Any]] = {name: as_stored(values) for name, values in amounts.items()}
        columns |= {
            "start": [scenario.calendar.local(index).isoformat() for index in range(len(record.price))],
            "rus": record.counted.sum(axis=1).tolist(),
            "rounds": record.rounds.tolist(),
            "best_round": [None if math.isnan(each) else int(each) for each in record.best_round.tolist()],
        }
        names = slot_columns(panels=generation is not None)
        return [
            dict(zip(names, row, strict=True)) for row in zip(*map(columns.__getitem__, names), strict=True)
        ]

    @cached_property
    def rus(self) -> list[Row]:
        totals = (as_stored(np.sum(fared, axis=1)) for fared in self._record.outcomes())
        return [
            {"name": unit.name, **dict(zip(Outcome._fields, own, strict=True))}
            for unit, own in zip(self._record.scenario.rus, totals, strict=True)
        ]


def _total(values: Array) -> float:
    """Added slot by slot, as a run's summary is, so that the last digit agrees too."""
    return float(np.cumsum(values)[-1])
