"""The SFC's battery from window to window: its level, and what it remembers of the supply. It sees no RU's data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Protocol

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.game.blind_battery import MEMORY, expected_supply, revise
from commonwatt.game.dispatch import Outlook, Settings, plan
from commonwatt.game.search import Curve, Slot


class Days(Protocol):
    """What the battery needs of the calendar."""

    @property
    def slots(self) -> int: ...

    @property
    def hours(self) -> float: ...

    def local(self, index: int) -> datetime: ...

    def day_of(self, index: int) -> range: ...


@dataclass
class Memory:
    """All that carries over between windows. The dictionaries are keyed by the minute of the day."""

    level: float
    day_level: float
    """The level when the latest day began."""
    curves: dict[int, Curve] = field(default_factory=dict)
    """The latest supply curve."""
    opened: dict[int, list[tuple[float, float] | None]] = field(default_factory=dict)
    """Blind: the last few prices and totals. None is no trade."""


@dataclass(frozen=True)
class Planner:
    """Battery kWh for each slot of one window."""

    settings: Settings
    outlook: Outlook
    """With the supply that earlier windows lead it to expect."""
    minutes: Sequence[int]
    """Each of the outlook's slots, as a minute of the day."""

    def before_offers(self) -> Array:
        return plan(self.settings, self.outlook)

    def with_offers(self, curves: Sequence[Curve | None]) -> Array:
        """The window's own curves also stand for the same times of the next day."""
        first, end = self.outlook.first, self.outlook.first + self.outlook.count
        latest = {
            minute: curve for minute, curve in zip(self.minutes[first:end], curves, strict=True) if curve
        }
        later = map(latest.get, self.minutes[end:], self.outlook.curves[end:])
        return plan(self.settings, replace(self.outlook, curves=[*[None] * first, *curves, *later]))

    def after_opening(self, declared: Array, bought: Array) -> Array:
        return revise(self.settings, self.outlook, declared, bought)


class BatteryControl:
    def __init__(self, settings: Settings, calendar: Days) -> None:
        self._settings, self._calendar = settings, calendar
        self.learns = settings.policy == "optimal"
        """Whether its plan depends on the RUs' offers."""
        self.memory = Memory(settings.initial, settings.initial)

    def span(self, window: range) -> range:
        """The slots whose tariff a plan for this window needs: through to the end of the next day."""
        end = self._calendar.day_of(window[-1]).stop
        if end < self._calendar.slots:
            end = self._calendar.day_of(end).stop
        return range(self._calendar.day_of(window.start).start, end)

    def planner(self, window: range, slot_at: Callable[[int], Slot]) -> Planner:
        span, memory = self.span(window), self.memory
        first = window.start - span.start
        times = [self._calendar.local(index) for index in span]
        minutes = list(map(_minute, times))
        known = memory.curves | {
            minute: expected_supply(results) for minute, results in memory.opened.items()
        }
        outlook = Outlook(
            self._calendar.hours,
            [slot_at(index) for index in span],
            [time.toordinal() for time in times],
            first,
            len(window),
            memory.level,
            memory.day_level if first else memory.level,
            [known.get(minute) for minute in minutes],
        )
        return Planner(self._settings, outlook, minutes)

    def remember_curve(self, index: int, curve: Curve) -> None:
        if self.learns:
            self.memory.curves[_minute(self._calendar.local(index))] = curve

    def remember_result(self, index: int, result: tuple[float, float] | None) -> None:
        if self.learns:
            minute, opened = _minute(self._calendar.local(index)), self.memory.opened
            opened[minute] = [*opened.get(minute, ()), result][-MEMORY:]

    def run(self, window: range, metered: Array) -> Array:
        """Charge or discharge as planned, and return the level after each slot."""
        memory, levels = self.memory, []
        last_day = self._calendar.day_of(window[-1]).start
        for index, kwh in zip(window, metered.tolist(), strict=True):
            if index == last_day:
                memory.day_level = memory.level
            memory.level = self._settings.battery.next_level(memory.level, kwh)
            levels.append(memory.level)
        return np.array(levels)


def _minute(time: datetime) -> int:
    return time.hour * 60 + time.minute
