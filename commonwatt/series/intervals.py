"""A column's values on its timeline: in order, without overlaps, in kWh or cents per kWh."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from commonwatt.errors import InputError
from commonwatt.series.counters import energy_between
from commonwatt.series.source import Remarks, Source
from commonwatt.series.timeline import Timeline, spacing, usual_step
from commonwatt.series.units import Unit
from commonwatt.series.zones import DAY, HOUR, Seconds, local, standard_time, zone_changing_at
from commonwatt.words import counted

Index = NDArray[np.intp]


@dataclass(frozen=True)
class Column:
    name: str
    label: str  # for messages
    positions: tuple[int, ...]
    values: NDArray[np.float64]  # as written, times `scale`; NaN where missing
    unit: Unit
    assumed: bool  # neither the file nor the user gave the unit
    counter: bool  # the file's format says that these are a counter's readings


@dataclass(frozen=True)
class Intervals:
    start: Seconds
    end: Seconds
    values: NDArray[np.float64]  # NaN where missing
    lines: NDArray[np.int64]
    amounts: bool  # values add up over time, like energy; otherwise they are levels, like prices

    @property
    def step(self) -> int:
        return usual_step(self.end - self.start)

    @property
    def levels(self) -> NDArray[np.float64]:
        """In kW, for energy."""
        return self.values * HOUR / (self.end - self.start) if self.amounts else self.values

    def take(self, rows: slice | Index | NDArray[np.bool_]) -> "Intervals":
        return Intervals(self.start[rows], self.end[rows], self.values[rows], self.lines[rows], self.amounts)


def in_sequence(
    column: Column, lines: Seconds, start: int, step: int, source: Source, remarks: Remarks
) -> Intervals:
    """Rows without stamps, one a slot."""
    times = start + step * np.arange(len(lines), dtype=np.int64)
    if source.cumulative:
        return _from_counter(column, times, column.values, lines, remarks)
    return _converted(column, times, times + step, column.values, lines)


def on_timeline(
    column: Column,
    lines: Seconds,
    timeline: Timeline,
    source: Source,
    alone: int,
    tell_apart: Callable[[int, int, bool], str | None],
    remarks: Remarks,
) -> Intervals:
    """`alone` is the length of a lone row. `tell_apart` advises on two rows for one time, whose values may agree."""
    timeline = _with_renamed_hour(timeline, column.values)
    rows = _existing(column, lines, timeline, remarks)
    rows = rows[np.argsort(timeline.start[rows], kind="stable")]
    rows = _distinct(rows, column, lines, timeline, tell_apart, remarks)
    times, values, lines = timeline.start[rows], column.values[rows], lines[rows]
    _warn_of_unread_clock_change(timeline, rows, lines, remarks)
    if source.cumulative:
        if timeline.length is not None and (source.stamp == "end" or column.counter):
            times = times + timeline.length[rows]
        return _from_counter(column, times, values, lines, remarks)
    if timeline.length is not None:
        ends = times + timeline.length[rows]
        _refuse_overlaps(times, ends, lines)
        return _converted(column, times, ends, values, lines)
    timeline = _which_end(timeline, rows, source, remarks)
    times = _on_grid(times, timeline.clock[rows], timeline.ending, column.unit.measure == "power", remarks)
    lengths = spacing(-times[::-1], alone)[::-1] if timeline.ending else spacing(times, alone)
    if (sizes := np.unique(lengths))[-1] > 1.5 * sizes[0]:
        remarks.notes.append(f"rows last from {sizes[0] / 60:g} to {sizes[-1] / 60:g} minutes")
    starts = times - lengths * timeline.ending
    return _converted(column, starts, starts + lengths, values, lines)


def _converted(
    column: Column, start: Seconds, end: Seconds, values: NDArray[np.float64], lines: Seconds
) -> Intervals:
    unit = column.unit
    values = values * unit.factor
    if unit.measure == "power":
        values = values * ((end - start) / HOUR)
    return Intervals(start, end, values, lines, unit.measure in ("energy", "power"))


def _from_counter(
    column: Column, times: Seconds, values: NDArray[np.float64], lines: Seconds, remarks: Remarks
) -> Intervals:
    if column.unit.measure != "energy":
        raise InputError(
            f"{column.label} is not energy, so it is no counter; set `unit`, or leave out `cumulative`"
        )
    known = ~np.isnan(values)
    times, values, lines = times[known], values[known], lines[known]
    if len(times) < 2:
        raise InputError("a cumulative counter needs at least two readings")
    energy = energy_between(times, values, column.unit.factor, lines, remarks)
    return _converted(column, times[:-1], times[1:], energy, lines[1:])


def _with_renamed_hour(timeline: Timeline, values: NDArray[np.float64]) -> Timeline:
    """Some utilities call the hour after the clocks go forward 02:00, and have no 03:00."""
    renamed = timeline.skipped & ~np.isnan(values)
    others = timeline.start[~timeline.skipped & ~np.isnan(values)]
    if not renamed.any() or not len(others):
        return timeline
    for shift in (0, -HOUR):
        meant = timeline.start[renamed] + shift
        if not np.isin(meant, others).any() and others.min() < meant.min() and meant.max() < others.max():
            start = timeline.start + shift * renamed
            blank = np.isnan(values) & (timeline.skipped | np.isin(start, meant))
            return replace(timeline, start=start, skipped=blank)
    return timeline


def _existing(column: Column, lines: Seconds, timeline: Timeline, remarks: Remarks) -> Index:
    """Rows in the hour that the clock skips are padding if empty; values there show a wrong zone."""
    filled = timeline.skipped & ~np.isnan(column.values)
    if filled.any():
        real = filled & (column.values != 0)
        row = int((real if real.any() else filled).argmax())
        standard = standard_time(timeline.zone, local(timeline.start[row], timeline.zone).year)
        problem = (
            f"line {lines[row]}: the clock of {timeline.zone} skips this time, yet it has a value. "
            f'If the file keeps one clock all year, set timezone = "{standard}" or whichever that is'
        )
        if real.any():
            raise InputError(problem)
        remarks.warnings.append(problem)
    if timeline.skipped.all():
        raise InputError(f"the clock of {timeline.zone} skips every time in the file; set `timezone`")
    return np.flatnonzero(~timeline.skipped)


def _distinct(
    rows: Index,
    column: Column,
    lines: Seconds,
    timeline: Timeline,
    tell_apart: Callable[[int, int, bool], str | None],
    remarks: Remarks,
) -> Index:
    """Drop rows that merely repeat, as where two downloads overlap. Any other repeated time is an error."""
    again = np.flatnonzero(np.diff(timeline.start[rows]) == 0)
    if not len(again):
        return rows
    first, second = rows[again], rows[again + 1]
    same = np.isclose(column.values[first], column.values[second], rtol=0, atol=0, equal_nan=True)
    a, b = int(first[same.argmin()]), int(second[same.argmin()])
    difference = tell_apart(a, b, bool(same.all()))
    at_night = timeline.on_wall and np.ptp(timeline.clock[first] % DAY) < HOUR
    zone = zone_changing_at(int(timeline.clock[a]), forward=False) if at_night else None
    if zone:
        advice = f"clocks went back then, {_other_zone(timeline, zone)}"
    elif difference:
        advice = difference
    elif timeline.repeats == "daily":
        advice = 'add a column of dates, or set time_column = "none" to take one row a slot'
    elif not same.all():
        advice = "their values differ; remove one, or set `where`, `timezone` or `time_column`"
    else:
        remarks.notes.append(f"dropped {counted(len(again), 'row')} that repeat others, from line {lines[b]}")
        return np.delete(rows, again + 1)
    raise InputError(f"lines {lines[a]} and {lines[b]} are for the same time: {advice}")


def _refuse_overlaps(start: Seconds, end: Seconds, lines: Seconds) -> None:
    if (empty := end <= start).any():
        raise InputError(f"line {lines[empty.argmax()]}: the end is not after the start; check `time_column`")
    if (overlap := end[:-1] > start[1:]).any():
        row = int(overlap.argmax())
        raise InputError(
            f"lines {lines[row]} and {lines[row + 1]} overlap; set `where`, `timezone` or `time_column`"
        )


def _warn_of_unread_clock_change(timeline: Timeline, rows: Index, lines: Seconds, remarks: Remarks) -> None:
    steps = np.diff(timeline.start[rows])
    if not timeline.on_wall or timeline.repeats != "never" or not len(steps):
        return
    usual = usual_step(steps)
    for row in np.flatnonzero(steps == usual + HOUR)[:1000]:
        if zone := zone_changing_at(int(timeline.clock[rows[row]]) + usual, forward=True):
            remarks.warnings.append(
                f"an hour is missing after line {lines[row]}, just when clocks went forward, "
                + _other_zone(timeline, zone)
            )
            return


def _other_zone(timeline: Timeline, zone: str) -> str:
    return f'but not in {timeline.zone}; set `timezone` to the zone of the file, such as "{zone}"'


def _which_end(timeline: Timeline, rows: Index, source: Source, remarks: Remarks) -> Timeline:
    clock = timeline.clock[rows]
    if timeline.ending and not source.stamp:
        remarks.notes.append("stamps are read as the ends of their intervals (`stamp` settles it)")
    if timeline.ending or source.stamp or len(clock) < 2:
        return timeline
    step = usual_step(np.diff(timeline.start[rows]))
    if step >= 300 and any(((clock + short) % step == 0).all() for short in (1, 60)):
        remarks.notes.append(
            "stamps such as 00:59 are read as the ends of their intervals (`stamp` settles it)"
        )
        return replace(timeline, ending=True)
    if step < DAY and clock[0] % DAY == step and clock[-1] % DAY == 0:
        remarks.warnings.append(
            "the stamps run from just after midnight to midnight, as if they marked the ends of intervals; "
            'they are read as starts. Set stamp = "end" or stamp = "start"'
        )
    return timeline


def _on_grid(times: Seconds, clock: Seconds, ending: bool, sampled: bool, remarks: Remarks) -> Seconds:
    """Move stamps that sit beside the round times, so that a row is not smeared over two slots."""
    if len(times) < 2:
        return times
    step = round(usual_step(np.diff(times)) / 60) * 60
    if step == 0 or HOUR % step:
        return times
    past = clock % step
    nearest = np.where(2 * past > step, step - past, -past)
    if np.abs(nearest).max() <= min(60, step / 5):
        shift = nearest
    elif sampled and np.ptp(past) == 0 and past[0] % 900:  # a quarter of an hour could be a zone's offset
        shift = step * ending - past
    else:
        return times
    if not shift.any() or (np.diff(times + shift) <= 0).any():
        return times
    remarks.notes.append(
        f"stamps are moved by up to {np.abs(shift).max() / 60:.2g} minutes, onto round times"
    )
    return (times + shift).astype(np.int64)
