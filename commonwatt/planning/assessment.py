"""`commonwatt.plan`, and the figures that its pages and tables share."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, get_args

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.planning.batteries import Payback, paybacks, years_in
from commonwatt.planning.bills import Bills, Building
from commonwatt.planning.forecasting import Forecasting, forecasting
from commonwatt.scenario.loader import Loadable, load
from commonwatt.scenario.model import Scenario
from commonwatt.scenario.tables import Scheme

log = logging.getLogger("commonwatt.plan")

VERSION = 1
SCHEMES: tuple[Scheme, ...] = get_args(Scheme)
_ABOUT_A_YEAR = 0.02
"""In years: a week."""


def plan(scenario: Loadable) -> dict[str, Any]:
    """Each member's bill under each way of sharing, and the payback of each battery in the scenario's `[plan]`.

    This is what `commonwatt plan --json` prints. It needs no broker, and writes no file. Raises `InputError` if
    a home has no `load`.
    """
    return assess(scenario if isinstance(scenario, Scenario) else load(scenario)).as_dictionary()


class Savings(NamedTuple):
    """Against no sharing, over the whole span."""

    facility: float
    homes: Array

    @property
    def total(self) -> float:
        return self.facility + float(self.homes.sum())

    @property
    def equal_share(self) -> float:
        """Of the facility's saving, for each home."""
        return self.facility / len(self.homes)

    @property
    def spread(self) -> tuple[float, float, float]:
        """The least, the median and the most that a home saves."""
        return float(self.homes.min()), float(np.median(self.homes)), float(self.homes.max())


@dataclass(frozen=True)
class Assessment:
    building: Building
    bills: dict[Scheme, Bills]
    batteries: list[Payback]
    forecasting: Forecasting

    @property
    def scenario(self) -> Scenario:
        return self.building.scenario

    @property
    def lead(self) -> Scheme:
        return self.scenario.plan.scheme

    @cached_property
    def savings(self) -> dict[Scheme, Savings]:
        before = self.bills["none"]
        return {
            scheme: Savings(
                float((before.facility - after.facility).sum()), (before.homes - after.homes).sum(axis=1)
            )
            for scheme, after in self.bills.items()
        }

    def as_dictionary(self) -> dict[str, Any]:
        names = [unit.name for unit in self.scenario.rus]
        schemes = {
            scheme: {
                "facility": float(bills.facility.sum()),
                "homes": dict(zip(names, bills.homes.sum(axis=1).tolist(), strict=True)),
                "total": bills.total,
                "shared_kwh": float(bills.shared.sum()),
            }
            for scheme, bills in self.bills.items()
        }
        return {
            "version": VERSION,
            "schemes": schemes,
            "batteries": [each._asdict() for each in self.batteries],
            "forecasting": self.forecasting._asdict(),
        }


def assess(scenario: Scenario, progress: Callable[[int, int], None] = lambda done, total: None) -> Assessment:
    """`progress` counts the batteries that have been tried."""
    building, batteries = Building(scenario), []
    for warning in warnings_of(scenario):
        log.warning("warning: %s", warning)
    bills = {scheme: building.bills(scheme) for scheme in SCHEMES}
    for payback in paybacks(building):
        batteries.append(payback)
        progress(len(batteries), len(scenario.plan.batteries))
    return Assessment(building, bills, batteries, forecasting(building))


def span_of(scenario: Scenario) -> str:
    """`365 days`, or `6 hours`."""
    hours = scenario.calendar.slots * scenario.calendar.hours
    number, unit = (hours, "hour") if hours < 24 else (hours / 24, "day")
    text = f"{number:,.2f}".rstrip("0").rstrip(".")
    return f"{text} {unit}{'s' * (text != '1')}"


def warnings_of(scenario: Scenario, batteries: bool = True) -> Iterator[str]:
    years = years_in(scenario.calendar)
    if years < 1:
        yield (
            f"the data covers {span_of(scenario)}, which is less than a year; summer flatters solar, "
            "and winter does the opposite"
        )
    if batteries and scenario.plan.batteries and abs(years - max(round(years), 1)) > _ABOUT_A_YEAR:
        yield (
            f"the batteries' payback scales {span_of(scenario)} to a year, which over-counts some seasons; "
            "it can be trusted only for whole years"
        )
