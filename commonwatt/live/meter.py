"""From all of a party's channels to one reading a slot. Like its gauges, it does no I/O."""

import math
from collections.abc import Iterator, Mapping
from hashlib import sha256

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.game.forecast import DAYS
from commonwatt.live.gauges import CounterGauge, Curve, Gauge, Point, PowerGauge, Span, overlaps
from commonwatt.live.payloads import number_in, says_online
from commonwatt.live.settings import Channel
from commonwatt.protocol.books import Reading, Record, Table
from commonwatt.protocol.calendar import Calendar

_HOME_KW, _SFC_KW = 50.0, 500.0
"""The most power that is taken for real, unless `max_kw` says otherwise."""
_POWER_STEP, _COUNTER_STEP = 5, 300
"""Seconds within which import and export cancel. A counter's ticks would pass for both in a shorter step."""
_LONGEST_WAIT = 31 * 86_400
"""Seconds for which a slot waits for a counter to come back."""
_SET_BACK = 2.0
"""Seconds. A clock that goes back by more has made the times of all that is held wrong."""


class _Counter(Record):
    good: Point
    points: list[Point]
    unknown: list[Span]
    estimated: list[Span]


class MeterState(Record):
    """Each counter's last good value, so that it fills the time in which the agent was not running."""

    channels: str
    """A digest, since the user may change them."""
    time: float
    next: int
    counters: list[_Counter | None]


METER = Table("meter", MeterState)


class Meter:
    def __init__(
        self,
        quantities: Mapping[str, tuple[Channel, ...]],
        calendar: Calendar,
        time: float,
        max_offer: float | None = None,
    ) -> None:
        self._quantities, self._calendar = quantities, calendar
        self._max_kw = (
            _SFC_KW if "demand" in quantities else max(_HOME_KW, 2 * (max_offer or 0) / calendar.hours)
        )
        self._step = calendar.seconds
        if one_way := quantities.get("export") or quantities.get("net"):
            counted = any(each.is_counter for each in one_way)
            self._step = math.gcd(_COUNTER_STEP if counted else _POWER_STEP, calendar.seconds)
        self._digest = sha256(
            repr([each[:4] for own in quantities.values() for each in own]).encode()
        ).hexdigest()
        self._begin(time)

    def _begin(self, time: float) -> None:
        calendar = self._calendar
        self.sums: dict[str, list[Gauge]] = {
            name: [
                (CounterGauge if each.is_counter else PowerGauge)(
                    each, Curve(calendar.start, self._step), self._max_kw, calendar.seconds
                )
                for each in channels
            ]
            for name, channels in self._quantities.items()
        }
        self._gauges = [gauge for gauges in self.sums.values() for gauge in gauges]
        self._time, self.next = time, self.slot_at(time)
        """The first slot that may still get a reading. Those before the market's count down from -1."""

    def slot_at(self, time: float) -> int:
        return int((time - self._calendar.start) // self._calendar.seconds)

    @property
    def interval(self) -> float:
        """The usual seconds between the slowest channel's numbers."""
        return max(gauge.interval for gauge in self._gauges)

    @property
    def counting(self) -> int:
        """How many counters have a good value."""
        return sum(isinstance(gauge, CounterGauge) and gauge.good is not None for gauge in self._gauges)

    # Events

    def connected(self, time: float) -> None:
        for gauge in self._gauges:
            gauge.listen(time)

    def disconnected(self, time: float) -> None:
        for gauge in self._gauges:
            gauge.set_online(time, None)

    def hear(self, time: float, topic: str, payload: bytes, retained: bool = False) -> None:
        time = self._at(time)
        for gauge in self._gauges:
            channel = gauge.channel
            if topic == channel.availability:
                gauge.set_online(time, says_online(payload))
            elif topic == channel.topic and (number := number_in(payload, channel.field)) is not None:
                if retained:
                    gauge.hear_retained(number * channel.factor)
                else:
                    gauge.hear(time, number * channel.factor)

    def _at(self, time: float) -> float:
        if time < self._time - _SET_BACK:
            self._begin(time)
            self.connected(time)
        self._time = max(time, self._time)
        return self._time

    def readings(self, time: float) -> Iterator[tuple[int, Reading | None]]:
        """The slots that have become final since the last call. None is no reading, for good."""
        time, calendar = self._at(time), self._calendar
        settled = min(
            gauge.settled(time, [each for each in gauges if each is not gauge])
            for gauges in self.sums.values()
            for gauge in gauges
        )
        end = self.slot_at(max(settled, time - _LONGEST_WAIT))
        # No forecast looks further back, and nothing is read for longer, as after a clock that began in 1970.
        first = max(
            self.next, -(DAYS + 1) * 86_400 // calendar.seconds, self.slot_at(time - _LONGEST_WAIT) - 1
        )
        for slot in range(first, min(end, calendar.slots)):
            self.next = slot + 1
            yield slot, self._reading(calendar.stamp(slot), calendar.stamp(slot + 1))
        self.next = max(self.next, end)
        for gauge in self._gauges:
            gauge.curve.forget_before(calendar.stamp(self.next))

    def _reading(self, start: int, end: int) -> Reading | None:
        if not all(gauge.covers(start, end) for gauge in self._gauges):
            return None
        edges = np.arange(start, end + 1, self._step, dtype=float)
        kwh = {name: sum(each.curve.between(edges) for each in own) for name, own in self.sums.items()}
        estimated = any(overlaps(gauge.curve.estimated, start, end) for gauge in self._gauges)
        if "export" in kwh or "net" in kwh:
            return Reading(_total(kwh["export"] if "export" in kwh else -kwh["net"]), estimated=estimated)
        generation = _total(kwh.get("generation", 0))
        if "demand" in kwh:
            return Reading(round(float(np.sum(kwh["demand"])) - generation, 9), estimated=estimated)
        load = _total(kwh["load"])
        return Reading(_total(generation - load), generation, load, estimated)

    # Restarts

    def state(self) -> MeterState:
        counters = [
            _Counter(
                good=each.good,
                **{key: getattr(each.curve, key) for key in ("points", "unknown", "estimated")},
            )
            if isinstance(each, CounterGauge) and each.good
            else None
            for each in self._gauges
        ]
        return MeterState(channels=self._digest, time=self._time, next=self.next, counters=counters)

    def restore(self, state: MeterState | None) -> None:
        if state is None or state.channels != self._digest or state.time > self._time:
            return
        self.next = state.next
        for gauge, kept in zip(self._gauges, state.counters, strict=True):
            if kept and isinstance(gauge, CounterGauge):
                gauge.good = kept.good
                gauge.curve = Curve(
                    self._calendar.start, self._step, kept.points, kept.unknown, kept.estimated
                )


def _total(steps: Array | float) -> float:
    """Of the steps that are positive. A difference of two large counts is rounded, to drop its noise."""
    return round(float(np.maximum(steps, 0.0).sum()), 9)
