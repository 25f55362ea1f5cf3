"""A column's values on its timeline: in order, without overlaps, in kWh or cents per kWh."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from commonwatt.errors import InputError
from commonwatt.series.counters import energy_between, runs_backwards
from commonwatt.series.repeats import Advice, Index, Lines, rows_that_count
from commonwatt.series.source import Remarks, Source
from commonwatt.series.stamps import NO_END
from commonwatt.series.timeline import Timeline, is_regular, spacing, usual_step
from commonwatt.series.units import Unit
from commonwatt.series.weeks import MONDAY
from commonwatt.series.zones import DAY, HOUR, Seconds


@dataclass(frozen=True)
class Column:
    name: str
    label: str  # for messages
    positions: tuple[int, ...]
    values: NDArray[np.float64]  # as written, times `scale`; NaN where missing
    unit: Unit
    assumed: bool  # neither the file nor the user gave the unit
    counter: bool | None  # whether the file's format says that these are a counter's readings


@dataclass(frozen=True)
class Intervals:
    start: Seconds
    end: Seconds
    values: NDArray[np.float64]  # NaN where missing
    lines: Lines
    amounts: bool  # values add up over time, like energy; otherwise they are levels, like prices
    endless: bool = False  # the last lasts through any run

    @property
    def step(self) -> int:
        return usual_step(self.end - self.start)

    @property
    def levels(self) -> NDArray[np.float64]:
        """In kW, for energy."""
        return self.values * HOUR / (self.end - self.start) if self.amounts else self.values

    def take(self, rows: slice | Index | NDArray[np.bool_]) -> "Intervals":
        return Intervals(self.start[rows], self.end[rows], self.values[rows], self.lines[rows], self.amounts)


def usable(intervals: Intervals, label: str) -> Intervals:
    if np.isnan(intervals.values).all():
        raise InputError(f"there are no usable values in {label}")
    return intervals


def in_sequence(
    column: Column, lines: Lines, start: int, step: int, source: Source, remarks: Remarks
) -> Intervals:
    """Rows without stamps, one a slot."""
    times = start + step * np.arange(len(lines), dtype=np.int64)
    if source.cumulative:
        return _from_counter(column, times, column.values, lines, remarks)
    return _converted(column, times, times + step, column.values, lines)


def on_timeline(
    column: Column,
    lines: Lines,
    timeline: Timeline,
    source: Source,
    alone: int,
    advice: Advice,
    remarks: Remarks,
) -> Intervals:
    """`alone` is the length of a lone row."""
    if timeline.weekdays is not None:
        return _week(column, lines, timeline, source, alone, advice, remarks)
    timeline, rows = rows_that_count(column.values, lines, timeline, advice, remarks)
    times, values, lines = timeline.start[rows], column.values[rows], lines[rows]
    rates = not (column.unit.adds_up or source.cumulative)
    length, runs_on = None if timeline.length is None else timeline.length[rows], False
    if rates and timeline.in_force:
        length = NO_END - times
    if length is not None and (endless := times + length > NO_END - 2 * DAY).any():
        if not rates:
            raise InputError(f"line {lines[endless.argmax()]}: has no end, as only a price may; correct it")
        # Such a rate lasts until the next. The last is given a usual length, until a run needs more.
        daily = timeline.repeats == "daily"
        last = (
            times[0] + DAY if daily else times[-1] + (usual_step(np.diff(times)) if len(times) > 1 else DAY)
        )
        length = np.where(endless, np.append(times[1:], last) - times, length)
        if runs_on := bool(endless[-1]) and not daily:
            remarks.notes.append(f"line {lines[-1]} has no end, so it lasts through any later run")
    if source.cumulative:
        if length is not None and (source.stamp == "end" or column.counter):
            times = times + length
        return _from_counter(column, times, values, lines, remarks)
    if length is not None:
        _refuse_overlaps(times, times + length, lines)
        return replace(_converted(column, times, times + length, values, lines), endless=runs_on)
    timeline = _which_end(timeline, rows, source, remarks)
    times = _on_grid(times, timeline.clock[rows], timeline.ending, column.unit.measure == "power", remarks)
    if rates and timeline.repeats == "daily" and not is_regular(times):
        return _round_the_clock(column, times, values, lines, timeline.ending)
    lengths = spacing(-times[::-1], alone)[::-1] if timeline.ending else spacing(times, alone)
    if (sizes := np.unique(lengths))[-1] > 1.5 * sizes[0]:
        remarks.notes.append(f"rows last from {sizes[0] / 60:g} to {sizes[-1] / 60:g} minutes")
    starts = times - lengths * timeline.ending
    return _converted(column, starts, starts + lengths, values, lines)


def _week(
    column: Column,
    lines: Lines,
    timeline: Timeline,
    source: Source,
    alone: int,
    advice: Advice,
    remarks: Remarks,
) -> Intervals:
    """Each day is a typical day of its own: what runs past its midnight is for its own first hours."""
    assert timeline.weekdays is not None
    days, said = [], Remarks()
    for day in range(7):
        rows = (timeline.weekdays >> day & 1) > 0
        if not rows.any():
            continue
        own, index = replace(timeline.take(rows), repeats="daily", weekdays=None), np.flatnonzero(rows)
        values = replace(column, values=column.values[rows])
        track = on_timeline(values, lines[rows], own, source, alone, partial(_among, index, advice), said)
        for shift in (-DAY, 0, DAY):
            start, end = (np.clip(times + shift, 0, DAY) for times in (track.start, track.end))
            share = (end - start) / (track.end - track.start) if track.amounts else 1
            midnight = MONDAY + day * DAY
            laid = replace(track, start=midnight + start, end=midnight + end, values=track.values * share)
            days.append(laid.take(end > start))
    week = concatenated(days)
    _refuse_overlaps(week.start, week.end, week.lines)
    remarks.extend(said)
    return week


def _among(rows: Index, advice: Advice, a: int, b: int, agree: bool) -> str | None:
    return advice(int(rows[a]), int(rows[b]), agree)


def concatenated(parts: list[Intervals]) -> Intervals:
    start, end, values, lines = (
        np.concatenate([getattr(part, field) for part in parts])
        for field in ("start", "end", "values", "lines")
    )
    return Intervals(start, end, values, lines, parts[0].amounts)


def _round_the_clock(
    column: Column, times: Seconds, values: NDArray[np.float64], lines: Lines, ending: bool
) -> Intervals:
    """In a tariff of start times, each rate lasts until the next, and the last until the first begins again."""
    edges = np.append(times[-1] - DAY, times) if ending else np.append(times, times[0] + DAY)
    return _converted(column, edges[:-1], edges[1:], values, lines).take(edges[1:] > edges[:-1])


def _converted(
    column: Column, start: Seconds, end: Seconds, values: NDArray[np.float64], lines: Lines
) -> Intervals:
    unit = column.unit
    values = values * unit.factor
    if unit.measure == "power":
        values = values * ((end - start) / HOUR)
    return Intervals(start, end, values, lines, unit.adds_up)


def _from_counter(
    column: Column, times: Seconds, values: NDArray[np.float64], lines: Lines, remarks: Remarks
) -> Intervals:
    if column.unit.measure != "energy":
        raise InputError(
            f"{column.label} is not energy, so it is no counter; set `unit`, or leave out `cumulative`"
        )
    known = ~np.isnan(values)
    times, values, lines = times[known], values[known], lines[known]
    if len(times) < 2:
        raise InputError("a cumulative counter needs at least two readings")
    if runs_backwards(column.name, values):
        times, values, lines = (each[values != 0] for each in (times, values, lines))
        energy = np.diff(values)
    else:
        energy = energy_between(times, values, column.unit.factor, lines, remarks)
    return _converted(column, times[:-1], times[1:], energy, lines[1:])


def _refuse_overlaps(start: Seconds, end: Seconds, lines: Lines) -> None:
    if (empty := end <= start).any():
        raise InputError(f"line {lines[empty.argmax()]}: the end is not after the start; check `time_column`")
    if (overlap := end[:-1] > start[1:]).any():
        row = int(overlap.argmax())
        raise InputError(
            f"lines {lines[row]} and {lines[row + 1]} overlap; set `where`, `timezone` or `time_column`"
        )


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
