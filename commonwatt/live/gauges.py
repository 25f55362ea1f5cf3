"""From one channel's numbers to the energy that has passed it. No glitch may become energy.

A gauge does no I/O, and is handed the time of each message's arrival, in UTC seconds.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.live.settings import Channel

_HOUR = 3600
_SLACK = 30
"""Seconds' worth of energy by which a counter may run ahead, as one does that is updated less often than sent."""
_SURE_FOR = 900
"""Seconds' worth of the most power. A larger step counts only once the next value bears it out."""
_PERSISTS, _PERSISTS_FLAT = 60, 3 * _HOUR
"""Seconds after which a counter's new level is believed: if it has risen from there, and if only others have."""
_SMALL = 0.25
"""kWh. A counter that has risen by no more in a long silence was idle, not away."""
_MISSED = 2.5
"""So many of its usual intervals with no message are a silence."""
_LEAST_HOLD, _FIRST_HOLD, _MOST_HOLD = 90, 330, 900
"""Seconds for which a power is held. Before its interval is known, that covers Tasmota's five minutes."""

Span = tuple[float, float]


class Point(NamedTuple):
    time: float
    value: float


@dataclass
class Curve:
    """The kWh so far, with straight lines between points. Of each step of time it keeps two points at most."""

    origin: float
    step: float
    points: list[Point] = field(default_factory=list)
    unknown: list[Span] = field(default_factory=list)
    estimated: list[Span] = field(default_factory=list)

    @property
    def end(self) -> float:
        return self.points[-1].time if self.points else -math.inf

    def extend(self, time: float, kwh: float | None, estimated: bool = False) -> None:
        """With the energy since the last point, or None if that is not known."""
        if not self.points:
            self.points.append(Point(time, 0.0))
            return
        last = self.points[-1]
        if (kwh is None or estimated) and time > last.time:
            spans = self.unknown if kwh is None else self.estimated
            spans.append((spans.pop()[0] if spans and spans[-1][1] == last.time else last.time, time))
        if len(self.points) > 1 and self._step_of(self.points[-2].time) == self._step_of(time):
            self.points.pop()
        self.points.append(Point(max(time, last.time), last.value + (kwh or 0.0)))

    def _step_of(self, time: float) -> float:
        return (time - self.origin) // self.step

    def between(self, edges: Array) -> Array:
        """The kWh in each step. Past its end it is flat."""
        times, kwh = np.array(self.points or [Point(0.0, 0.0)]).T
        return np.diff(np.interp(edges, times, kwh))

    def forget_before(self, time: float) -> None:
        passed = next((at for at, point in enumerate(self.points) if point.time > time), len(self.points))
        del self.points[: max(passed - 1, 0)]
        for spans in (self.unknown, self.estimated):
            spans[:] = [span for span in spans if span[1] > time]


def overlaps(spans: list[Span], start: float, end: float) -> bool:
    return any(first < end and start < last for first, last in spans)


class Gauge(ABC):
    def __init__(self, channel: Channel, curve: Curve, max_kw: float, slot_seconds: int) -> None:
        self.channel, self.curve = channel, curve
        self.max_kw, self._slot_seconds = channel.max_kw or max_kw, slot_seconds
        self.heard_at = -math.inf
        """When its latest number came."""
        self._intervals: deque[float] = deque(maxlen=5)
        self._online: bool | None = None
        """By its availability topic."""
        self.glitches = 0

    @property
    def interval(self) -> float:
        """Its usual seconds between numbers, or 0 until that is known."""
        return median(self._intervals or [0.0])

    def hear(self, time: float, value: float) -> None:
        """`value` is in kWh or kW, and NaN if the device says that it has none."""
        if self._online is False:  # A relay goes on repeating the last value of a device that is gone.
            return
        if not math.isfinite(value):
            self.lose(time)
            return
        self._take(Point(time, value))
        if -math.inf < self.heard_at < time:
            self._intervals.append(time - self.heard_at)
        self.heard_at = time

    def set_online(self, time: float, online: bool | None) -> None:
        """None when the connection to the broker is new or lost."""
        if not online:
            self.lose(time)
        self._online = online

    def listen(self, time: float) -> None:  # noqa: B027
        """From now on, it would hear whatever the device sends."""

    def hear_retained(self, value: float) -> None:  # noqa: B027
        """It has no age, so it is never a point."""

    def covers(self, start: float, end: float) -> bool:
        """Whether the curve can be trusted for a slot that has been `settled`."""
        points = self.curve.points
        inside = bool(points) and points[0].time <= start and end <= self.curve.end
        return inside and not overlaps(self.curve.unknown, start, end)

    @abstractmethod
    def _take(self, point: Point) -> None: ...

    @abstractmethod
    def lose(self, time: float) -> None:
        """From now on it is not known whether the last number still holds."""

    @abstractmethod
    def settled(self, time: float, siblings: list["Gauge"]) -> float:
        """The time up to which waiting would tell no more. `siblings` are the others of the same sum."""


class PowerGauge(Gauge):
    """A power holds until the next. A silence that is longer than it should be is not known to be anything."""

    _held: float | None = None
    _lost = False

    def _take(self, point: Point) -> None:
        if abs(point.value) > self.max_kw:
            self.glitches += 1
            self.lose(point.time)
            return
        self._hold_until(point.time)
        self._held, self._lost = point.value, False

    def lose(self, time: float) -> None:
        if self._online and not self._lost and self._held is not None:
            self._hold_until(time)
        self._lost = True

    def _holds_at(self, time: float) -> bool:
        if self._lost:  # One bad message among good ones costs no slot.
            return time - self.curve.end <= min(_MISSED * self.interval, _MOST_HOLD)
        usual = min(max(_MISSED * self.interval, _LEAST_HOLD), max(_MOST_HOLD, self._slot_seconds + 60))
        limit = self.channel.silence or (usual if self._intervals else _FIRST_HOLD)
        return bool(self._online) or time - self.curve.end <= limit

    def _hold_until(self, time: float) -> None:
        if self._held is not None and self._holds_at(time):
            self.curve.extend(time, self._held * max(time - self.curve.end, 0.0) / _HOUR)
        else:
            self._held = None
            self.curve.extend(time, None)

    def settled(self, time: float, siblings: list[Gauge]) -> float:
        if self._held is None or not self._holds_at(time) or (self._online and not self._lost):
            self._hold_until(time)
        return self.curve.end


def _has_persisted(run: list[Point]) -> bool:
    return len(run) > 2 and run[-1].value != run[0].value and run[-1].time - run[0].time >= _PERSISTS


class CounterGauge(Gauge):
    """It holds the last good value. Values that cannot follow from that are kept apart, as a run.

    A run is dropped if the counter comes back. If it persists, the counter was reset or replaced: the run goes on
    from its own first value, and the energy across the break is not known.
    """

    def __init__(self, channel: Channel, curve: Curve, max_kw: float, slot_seconds: int) -> None:
        super().__init__(channel, curve, max_kw, slot_seconds)
        self.good: Point | None = None
        self._run: list[Point] = []
        self._steady_since = math.inf
        """Since when a change would have been heard."""
        self._exists = self._failing = False

    def _take(self, point: Point) -> None:
        good, run = self.good, self._run
        self._exists, self._failing = True, False
        self._steady_since = min(self._steady_since, point.time)
        nearer = good and run and abs(point.value - run[-1].value) < abs(point.value - good.value)
        if good is None:
            self._accept([point], follows=False)
        elif nearer and self._can_follow(run[-1], point):
            if len(run) > 1 and run[-2].value == run[-1].value == point.value:
                run.pop()
            run.append(point)
            if self._can_follow(good, run[0]):
                self._accept(run, follows=True)
            elif _has_persisted(counted := [each for each in run if each.value]):  # A 0 may be only a glitch.
                self._accept(counted, follows=False)
        elif self._can_follow(good, point, sure=True):
            self._accept([point], follows=True)
        else:
            self.glitches += not self._can_follow(good, point)
            self._run = [point]

    def _can_follow(self, before: Point, point: Point, sure: bool = False) -> bool:
        if point.value == 0 != before.value:
            return False
        seconds = point.time - before.time
        most = self.max_kw * (min(seconds, _SURE_FOR) if sure else seconds + _SLACK) / _HOUR
        rose = abs(point.value) >= abs(before.value) and point.value * before.value >= 0
        return (rose or self.channel.signed) and abs(point.value - before.value) <= max(most, 0.0)

    def _accept(self, points: list[Point], follows: bool) -> None:
        for point in points:
            if follows and self.good:
                kwh, seconds = point.value - self.good.value, point.time - self.good.time
                long = seconds > max(2 * self._slot_seconds, _MISSED * min(self.interval, _HOUR))
                self.curve.extend(point.time, kwh, estimated=long and abs(kwh) > _SMALL)
            else:
                self.curve.extend(point.time, None)
            self.good, follows = point, True
        self._run = []

    def lose(self, time: float) -> None:
        self._steady_since, self._failing = math.inf, True

    def listen(self, time: float) -> None:
        self._steady_since, self._failing = time, False

    def set_online(self, time: float, online: bool | None) -> None:
        was_offline = self._online is False
        super().set_online(time, online)
        if online and was_offline:
            self.listen(time)

    def hear_retained(self, value: float) -> None:
        self._exists |= math.isfinite(value)
        self._failing |= not math.isfinite(value)
        if self.good and value == self.good.value:  # So nothing was missed.
            self._steady_since = min(self._steady_since, self.good.time)

    def settled(self, time: float, siblings: list[Gauge]) -> float:
        """A silent counter is unchanged while its device is online, or another of its registers speaks."""
        stood = self._run[0].time + _PERSISTS_FLAT if self._run else math.inf
        if any(isinstance(each, CounterGauge) and each.good and each.good.time >= stood for each in siblings):
            self._accept(self._run, follows=False)  # An idle register that was reset may never rise again.
        if self._run or self._failing or not (self._exists or self.good):
            return self.curve.end if self.good else time
        usual = self.interval or max([each.interval for each in siblings], default=0.0) or _FIRST_HOLD
        if time - max(self.heard_at, self._steady_since) <= min(_MISSED * usual, _MOST_HOLD):
            return self.curve.end
        return time if self._online else max([self.curve.end, *(each.heard_at for each in siblings)])

    def covers(self, start: float, end: float) -> bool:
        known = self.curve.end
        if end <= known:
            return super().covers(start, end)
        idle = self._exists and not (self._failing or self._run) and self._steady_since <= max(start, known)
        return idle and (start >= known or super().covers(start, known))
