"""What the battery does next, from what the SFC knows. The same outlook always gives the same plan."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Literal

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.game.battery import Battery, Threshold, paper_day, thresholds
from commonwatt.game.optimal import optimal_plan
from commonwatt.game.search import Curve, Slot

Policy = Literal["paper", "optimal"]


@dataclass(frozen=True)
class Settings:
    """A battery and how to run it. Thresholds and targets apply to the "paper" policy only."""

    battery: Battery
    initial: float = 0.0
    policy: Policy = "paper"
    charge_below: Threshold = "auto"
    discharge_above: Threshold = "auto"
    charge_target: float | None = None
    """None means the capacity."""
    discharge_target: float = 0.0


@dataclass(frozen=True)
class Outlook:
    """All that the SFC knows when it plans a window of slots."""

    hours: float
    """The length of a slot."""
    slots: Sequence[Slot]
    """Without the battery's demand. From the start of the local day that holds the window's first slot
    to the end of the day after the one that holds its last, cut at the run's ends."""
    days: Sequence[int]
    """The local day of each slot."""
    first: int
    """The position in `slots` at which the window starts."""
    count: int
    """The slots in the window."""
    level: float
    """Stored kWh now."""
    day_level: float
    """Stored kWh when `slots[0]` began."""
    curves: Sequence[Curve | None]
    """For each slot: learned in this window, or else the latest for that time of day, or else None."""


def plan(settings: Settings, outlook: Outlook) -> Array:
    """Feasible battery kWh at the meter, for each slot of the window."""
    if settings.policy == "paper":
        return _paper_plan(settings, outlook)
    ahead = slice(outlook.first, None)
    return optimal_plan(
        settings.battery,
        outlook.level,
        outlook.slots[ahead],
        outlook.curves[ahead],
        outlook.hours,
        outlook.count,
    )


def daily_plans(
    settings: Settings,
    slots: Sequence[Slot],
    days: Sequence[int],
    hours: float,
    curves: Sequence[Curve | None],
) -> Array:
    """Battery kWh in each slot of a whole run, planned a day at a time with that day and the next in view."""
    metered = np.zeros(len(slots))
    level = settings.initial
    for today, seen in day_by_day(days):
        outlook = Outlook(hours, slots[seen], days[seen], 0, len(today), level, level, curves[seen])
        metered[today.start : today.stop] = plan(settings, outlook)
        for position in today:
            level = settings.battery.next_level(level, metered[position])
    return metered


def day_by_day(days: Sequence[int]) -> Iterator[tuple[range, slice]]:
    """The positions of each day's slots, and of those that its plan has in view: its own and the next day's."""
    spans = _day_spans(days)
    for today, tomorrow in zip(spans, [*spans[1:], spans[-1]], strict=True):
        yield today, slice(today.start, tomorrow.stop)


def battery_only(settings: Settings, slots: Sequence[Slot], days: Sequence[int], hours: float) -> Array:
    """Battery kWh in each slot of a whole run in which no RU sells."""
    return daily_plans(settings, slots, days, hours, [None] * len(slots))


def _paper_plan(settings: Settings, outlook: Outlook) -> Array:
    """Follow each day's plan through the window, as far as the battery can."""
    battery, level = settings.battery, outlook.level
    metered = []
    for day in _day_spans(outlook.days):
        due = range(max(day.start, outlook.first), min(day.stop, outlook.first + outlook.count))
        if not due:
            continue
        day_level = outlook.day_level if day.start < outlook.first else level
        wanted = _paper_day(settings, outlook.slots[day.start : day.stop], outlook.hours, day_level)
        for i in due:
            metered.append(battery.clip(wanted[i - day.start], level, outlook.slots[i].demand, outlook.hours))
            level = battery.next_level(level, metered[-1])
    return np.array(metered, dtype=np.float64)


def _paper_day(settings: Settings, slots: Sequence[Slot], hours: float, level: float) -> Array:
    battery = settings.battery
    retail = np.array([slot.retail for slot in slots])
    below, above = thresholds(retail, battery.efficiency, settings.charge_below, settings.discharge_above)
    return paper_day(
        battery,
        retail,
        np.array([slot.demand for slot in slots]),
        hours,
        level=level,
        charge_below=below,
        discharge_above=above,
        charge_target=battery.capacity if settings.charge_target is None else settings.charge_target,
        discharge_target=settings.discharge_target,
    )


def _day_spans(days: Sequence[int]) -> list[range]:
    """The positions of each day's slots."""
    spans: list[range] = []
    for _, members in groupby(days):
        start = spans[-1].stop if spans else 0
        spans.append(range(start, start + len(list(members))))
    return spans
