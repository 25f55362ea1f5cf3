"""Energy from the readings of a cumulative counter."""

import math
import re
from bisect import bisect_right
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from commonwatt.series.repeats import Lines
from commonwatt.series.source import Remarks
from commonwatt.series.zones import DAY, HOUR, Seconds
from commonwatt.words import counted

_SURGE = 10  # a counter never runs this many times faster than it does when busy
_JUMP_KW = 50  # below this, a surge that stays may be a car that charges
_LOOK_AHEAD = 500  # changes of reading within which a dip must end


def runs_backwards(name: str, readings: NDArray[np.float64]) -> bool:
    """A net register falls when the home exports, and that is no fault to be bridged."""
    if not re.match(r"net(?![a-z])(?!.*(import|export|lever|afname|inject))", name, re.I):
        return False
    before, after = readings[:-1], readings[1:]
    return bool(((after < before) & (np.abs(after) > np.abs(before) / 4) & (before != 0)).any())


def energy_between(
    times: Seconds, readings: NDArray[np.float64], to_kwh: float, lines: Lines, remarks: Remarks
) -> NDArray[np.float64]:
    """What was counted between each reading and the next; NaN where that cannot be known."""
    _warn_of_long_silence(np.diff(times), lines, remarks)
    counter = _Counter(times, readings)
    energy = counter.energy(_JUMP_KW / to_kwh / HOUR)
    for (event, outcome), rows in counter.events.items():
        remarks.notes.append(
            f"the counter has {counted(len(rows), event)}, from line {lines[rows[0]]}: {outcome}"
        )
    if (counter.rises < 0).sum() > max(2, (counter.rises > 0).sum() / 2):
        remarks.warnings.append("the values fall too often for a counter; check `cumulative`")
    return energy


class _Counter:
    """Explains each fall: the readings before it were too high, those after it too low, or it was reset."""

    def __init__(self, times: Seconds, readings: NDArray[np.float64]) -> None:
        self.times, self.readings = times, readings.copy()
        self.spans, self.rises = np.diff(times), np.diff(readings)
        self.changes = np.flatnonzero(self.rises) + 1
        self.events: dict[tuple[str, str], list[int]] = defaultdict(list)
        rising = (self.rises > 0) & (readings[:-1] > 0) & np.append(True, self.rises[:-1] >= 0)
        lasting = rising & np.append(self.rises[1:] >= 0, True)
        rates = (self.rises / self.spans)[lasting if lasting.any() else rising]
        self.busy = float(np.quantile(rates, 0.9, method="lower")) if len(rates) else math.inf
        resets = times[1:][readings[1:] < readings[:-1] / 4]
        self.resets_by_hour = np.bincount(resets % DAY // HOUR, minlength=24)

    def energy(self, jump: float) -> NDArray[np.float64]:
        """`jump` is the rate past which a sudden rise that stays is a new meter, or a glitch."""
        readings, after_fall, run = self.readings, {}, 0
        falls = np.flatnonzero(self.rises < 0) + 1
        for row in falls.tolist():
            while row < len(readings) and readings[row] < readings[row - 1]:
                level, reading, busy = readings[row - 1], readings[row], self.busy * self.spans[row - 1]
                near_zero = reading <= min(level / 4, _SURGE * busy)
                if level - reading <= min(0.1 * level, busy):
                    self.events["small step back", "ignored"].append(row)
                    readings[row] = level
                    row += 1
                elif spike := self._around_spike(run, row, near_zero):
                    self.events["spike", "bridged"].append(spike[0] + 1)
                    self._bridge(*spike)
                elif back := self._after_dropout(row, near_zero):
                    self.events["dropout", "bridged"].append(row)
                    self._bridge(row - 1, back)
                elif row not in after_fall:
                    reset = 0 <= reading <= max(min(level / 2, _SURGE * busy), min(0.9 * level, busy))
                    event = (
                        ("reset", "counted on from zero") if reset else ("unexplained fall", "left as a gap")
                    )
                    self.events[event].append(row)
                    after_fall[row], run = reading if reset else math.nan, row
                else:
                    break
        energy = np.diff(readings)
        for row, kwh in after_fall.items():
            energy[row - 1] = kwh
        # A logger may repeat a stale reading and then catch up, so a rise has had since the last change.
        moved = np.flatnonzero(energy != 0)
        rates = energy[moved] / np.diff(self.times[moved + 1], prepend=self.times[0])
        for step in moved[rates > max(jump, 2 * _SURGE * self.busy)].tolist():
            self.events["unexplained jump", "left as a gap"].append(step + 1)
            energy[step] = math.nan
        return energy

    def _around_spike(self, run: int, row: int, near_zero: bool) -> tuple[int, int] | None:
        """The good rows on both sides, if the readings leapt up and now come back. They rise from `run`."""
        readings, level = self.readings, self.readings[row - 1]
        for end in range(row, min(row + 4, len(readings))):  # a dip may follow at once
            base = bisect_right(readings, readings[end], run, row) - 1
            if not run <= base < row - 1:
                continue
            leap, excess = readings[base + 1] - readings[base], level - readings[end]
            brief = row - base <= 4
            if leap > (3 if row - base == 2 else _SURGE) * self.busy * self.spans[base]:
                found = readings[end] - readings[base] < excess <= 2 * leap and (brief or not near_zero)
            else:  # it is this reading that is off, if the next ones go back up
                returns = (readings[row + 1 : 2 * row - base] >= level).any()
                found = end == row and brief and excess < min(2 * leap, level / 2) and not returns
            if found:
                return base, end
        return None

    def _after_dropout(self, row: int, near_zero: bool) -> int | None:
        """The row where the old count comes back, as when a logger loses its meter and writes zero."""
        readings, level = self.readings, self.readings[row - 1]
        later = self.changes[np.searchsorted(self.changes, row, "right") :][:_LOOK_AHEAD]
        recovered = readings[later] >= level
        if near_zero:  # a counter that was reset counts on, and a spike does not bring its old count back
            following = readings[np.minimum(later + 1, len(readings) - 1)]
            recovered = (recovered & ((following >= level) | (readings[later] < 1.02 * level)))[:4]
        if not recovered.any():
            return None
        back = int(later[recovered.argmax()])
        leaps = np.diff(readings[row : back + 1])
        if 2 * leaps.max() < level - readings[row]:
            return None
        if not near_zero or (leaps > _SURGE * self.busy * self.spans[row:back]).any():
            return back
        # A daily counter stays so low that its return is no surge. But it is reset at one time of day.
        brief = back == later[0] and self.times[back] - self.times[row] <= 3 * HOUR
        return (
            back
            if brief and len(readings) > 12 and self.resets_by_hour[self.times[row] % DAY // HOUR] < 2
            else None
        )

    def _bridge(self, first: int, last: int) -> None:
        ends, inside = [first, last], slice(first + 1, last)
        line = np.interp(self.times[inside], self.times[ends], self.readings[ends])
        self.readings[inside] = line.clip(*self.readings[ends])


def _warn_of_long_silence(spans: Seconds, lines: Lines, remarks: Remarks) -> None:
    row = int(spans.argmax())
    if spans[row] > max(3 * HOUR, 6 * float(np.median(spans))):
        remarks.warnings.append(
            f"the counter has no reading for {spans[row] / HOUR:,.1f} hours after line {lines[row]}; "
            "what it counted then is spread evenly"
        )
