"""The building's energy as a whole: how much of its solar it uses, and what its days look like."""

from typing import NamedTuple

import numpy as np

from commonwatt.game.arrays import Flags, Integers
from commonwatt.planning.assessment import Assessment
from commonwatt.scenario.tables import Scheme

FEWEST_HOMES = 3
"""A curve that adds up fewer homes than this would be nearly one home's profile."""
_SEASONS = {"June to August": (6, 7, 8), "December to February": (12, 1, 2)}
_DAY = 24 * 60


class Use(NamedTuple):
    """Solar that is used by its owner or shared, as a share of two wholes. None where the whole is 0."""

    self_consumption: float | None
    """Of all generation."""
    self_sufficiency: float | None
    """Of all load."""


class Day(NamedTuple):
    name: str
    hours: list[float]
    """When each step begins, on the local clock."""
    curves: dict[str, list[float]]
    """Mean kW, for those of `load`, `generation` and `shared` that show no one home."""


class Energy:
    """Its arrays are totals of the facility and the homes, by slot."""

    def __init__(self, assessment: Assessment) -> None:
        self._assessment, facility = assessment, assessment.scenario.facility
        self.load = facility.demand.copy()
        self.generation = (
            np.zeros_like(self.load) if facility.generation is None else facility.generation.copy()
        )
        self._own_use = float(np.minimum(self.load, self.generation).sum())
        for meter in assessment.building.meters:
            self.load += meter.load
            self.generation += meter.generation
            self._own_use += float(np.minimum(meter.load, meter.generation).sum())
        self.solar = np.array([meter.generation.any() for meter in assessment.building.meters])
        """Whether each home has panels."""

    def use(self, scheme: Scheme) -> Use:
        """As the bills count it. Homes that cut back have no measured load to count it against."""
        if scheme == "game-response":
            return Use(None, None)
        return self._as_shares(self._own_use + float(self._assessment.bills[scheme].shared.sum()))

    @property
    def physical_use(self) -> Use:
        """If all members are behind one connection. No scheme changes it."""
        return self._as_shares(float(np.minimum(self.load, self.generation).sum()))

    def _as_shares(self, used: float) -> Use:
        wholes = float(self.generation.sum()), float(self.load.sum())
        return Use(*(used / whole if whole else None for whole in wholes))

    @property
    def hidden(self) -> tuple[str, ...]:
        """The curves that too few homes go into."""
        if len(self.solar) < FEWEST_HOMES:
            return "load", "generation", "shared"
        return ("generation", "shared") if 0 < self.solar.sum() < FEWEST_HOMES else ()

    def typical_days(self) -> list[Day]:
        """None where slots are whole days, or no curve may be shown."""
        assessment, calendar = self._assessment, self._assessment.scenario.calendar
        totals = {
            "load": self.load,
            "generation": self.generation,
            "shared": assessment.bills[assessment.lead].shared,
        }
        power = {name: kwh / calendar.hours for name, kwh in totals.items() if name not in self.hidden}
        width = calendar.minutes if _DAY % calendar.minutes == 0 else max(calendar.minutes, 60)
        if not power or width == _DAY:
            return []
        times = map(calendar.local, range(calendar.slots))
        month, minute = np.array([(time.month, 60 * time.hour + time.minute) for time in times]).T
        days = []
        for title, slots in self._seasons(month).items():
            steps, which, counts = np.unique(minute[slots] // width, return_inverse=True, return_counts=True)
            means = {name: (np.bincount(which, kw[slots]) / counts).tolist() for name, kw in power.items()}
            days.append(Day(title, (steps * width / 60).tolist(), means))
        return days

    def _seasons(self, month: Integers) -> dict[str, Flags]:
        """The slots of summer and of winter. The sunnier is summer, in either hemisphere, which takes both to tell."""
        seasons = {name: np.isin(month, months) for name, months in _SEASONS.items()}
        if not all(slots.any() for slots in seasons.values()):
            return {"A typical day": np.ones(len(month), bool)}
        summer, winter = sorted(seasons, key=lambda name: -self.generation[seasons[name]].mean())
        return {
            f"A typical summer day ({summer})": seasons[summer],
            f"A typical winter day ({winter})": seasons[winter],
        }
