"""From a scenario's file table to one value a slot, or to a report on the whole file."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from commonwatt.errors import InputError
from commonwatt.protocol.calendar import Calendar
from commonwatt.series import checks
from commonwatt.series.cells import Cell
from commonwatt.series.columns import Column, read_column
from commonwatt.series.datafile import DataFile
from commonwatt.series.intervals import Intervals, in_sequence, on_timeline
from commonwatt.series.patterns import every_day, every_year
from commonwatt.series.slots import Gap, find_gaps, resample
from commonwatt.series.source import Kind, Remarks, Source
from commonwatt.series.stamps import Timing
from commonwatt.series.table import Table, cell_of
from commonwatt.series.text import count, naming, printable, quote
from commonwatt.series.timeline import Timeline, build_timeline
from commonwatt.series.timing import find_timing
from commonwatt.series.zones import DAY, HOUR, named_zone, show


@dataclass(frozen=True)
class Series:
    """A file's values for a run, and what the user should know about them."""

    values: NDArray[np.float64]  # one a slot: kWh, or cents per kWh
    description: str
    profile: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    filled: int  # slots that had a gap filled


@dataclass(frozen=True)
class Reading:
    """A whole column of a file, before it meets a run's slots."""

    label: str
    column: Column
    intervals: Intervals
    timeline: Timeline | None  # None if the rows have no stamps
    kind: Kind
    remarks: Remarks


class Reader:
    """Reads a scenario's files. A file and its stamps are parsed once, however many series use them."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: dict[str, DataFile] = {}
        self._times: dict[object, tuple[Timing | None, Timeline | None, Remarks]] = {}

    def read(self, source: Source, kind: Kind, calendar: Calendar) -> Series:
        with naming(source.file):
            zone = ZoneInfo(calendar.timezone)
            reading = self.whole(source, kind, zone, calendar.start, calendar.seconds)
            return _fit(reading, source, calendar, zone)

    def whole(
        self, source: Source, kind: Kind | None, zone: tzinfo = UTC, start: int = 0, step: int = HOUR
    ) -> Reading:
        """`zone`, `start` and `step` stand in for what the file does not say."""
        table = self._file(source.file).table(source)
        rows = table.select(source.where or {})
        timing, timeline, said = self._time(table, rows, source, zone)
        remarks = Remarks()
        remarks.extend(table.remarks)
        remarks.extend(said)
        column = read_column(table, rows, timing, source, kind, remarks)
        per_row = len(column.values) // len(rows)
        lines = np.repeat(np.fromiter(map(table.lines.__getitem__, rows), np.int64), per_row)
        if timing and timeline:

            def tell_apart(a: int, b: int) -> str | None:
                return _difference(table, rows[a // per_row], rows[b // per_row], timing, column)

            intervals = on_timeline(column, lines, timeline, source, step, tell_apart, remarks)
        else:
            intervals = in_sequence(column, lines, start, step, source, remarks)
        if np.isnan(intervals.values).all():
            raise InputError(f"there are no usable values in {column.label}")
        kind = kind or checks.guess_kind(column, intervals)
        if source.cumulative is None:
            checks.check_counter(column, intervals, remarks)
        checks.check_size(column, intervals, kind, remarks)
        sheet = f"sheet {quote(table.sheet.name)}, " if table.sheet.name else ""
        where = "".join(f", {quote(name)} = {quote(value)}" for name, value in (source.where or {}).items())
        return Reading(sheet + column.label + where, column, intervals, timeline, kind, remarks)

    def _file(self, name: str) -> DataFile:
        path = self._folder / name
        if not os.path.exists(path):
            path = self._folder / os.path.expanduser(name.replace("\\", "/"))
        if "\0" in name or (not os.path.exists(path) and any(mark in name for mark in "\b\t\n\f\r")):
            raise InputError(
                "no such file; in double quotes a backslash starts an escape, so write the path with /"
            )
        key = os.path.realpath(path)
        if not os.path.exists(key):
            raise InputError(f"no such file (looked for {printable(key)})")
        if key not in self._files:
            self._files[key] = DataFile(path)
        return self._files[key]

    def _time(
        self, table: Table, rows: Sequence[int], source: Source, zone: tzinfo
    ) -> tuple[Timing | None, Timeline | None, Remarks]:
        settings = source.model_dump_json(include={"where", "timezone", "stamp", "time_column", "date_order"})
        key = table, zone, settings, source.column is None
        if key not in self._times:
            remarks = Remarks()
            timing = find_timing(table, rows, source, remarks)
            if timing is None and source.timezone:
                named_zone(source.timezone)
                remarks.warnings.append("`timezone` has no effect, because the rows have no stamps")
            timeline = build_timeline(timing, source, zone, remarks) if timing else None
            self._times[key] = timing, timeline, remarks
        return self._times[key]


def _difference(table: Table, first: int, second: int, timing: Timing, column: Column) -> str | None:
    """The column that tells two meters apart: one that differs between their rows, and has few values."""
    a, b = table.rows[first], table.rows[second]
    others = set(range(table.width)) - {*timing.columns, *column.positions}
    differing = [c for c in sorted(others) if cell_of(a, c) != cell_of(b, c)]
    if not differing:
        return None
    best = min(differing, key=lambda c: (table.kinds[c] is not Cell.TEXT, len(set(table.samples[c]))))
    example = f"where = {{ {quote(table.names[best] or best + 1)} = {quote(cell_of(a, best))} }}"
    return f"column {table.label(best)} holds {table.choices(best)}, so for example {example}"


def _over(reading: Reading, start: int, end: int) -> Intervals:
    """The reading's intervals, with a typical year or day repeated from `start` to `end`."""
    timeline = reading.timeline
    if timeline is None or timeline.repeats == "never":
        return reading.intervals
    repeat = every_year if timeline.repeats == "yearly" else every_day
    laid = repeat(reading.intervals, timeline.zone, start, end, reading.remarks)
    if np.isnan(laid.values).all():
        raise InputError(f"there are no usable values in {reading.column.label}")
    return laid


def _fit(reading: Reading, source: Source, calendar: Calendar, zone: tzinfo) -> Series:
    edges = calendar.start + calendar.seconds * np.arange(calendar.slots + 1, dtype=np.int64)
    start, end, remarks = int(edges[0]), int(edges[-1]), reading.remarks
    intervals = checks.without_negatives(_over(reading, start, end), reading.kind, start, end, remarks)
    if gaps := find_gaps(intervals, start, end):
        _refuse_gaps(reading, intervals, gaps, source, calendar, zone)
    values, filled = resample(intervals, edges, source.gaps)
    if gaps:
        extent = f"{count(int(filled.sum()), 'slot')}, from {show(gaps[0].start, zone)}"
        remarks.notes.append(f'gaps = "{source.gaps}" filled {extent}')
    if reading.timeline is None:
        _remark_on_sequence(len(reading.column.values), calendar, remarks)
    elif reading.kind == "generation" and intervals.step > max(3 * HOUR, calendar.seconds):
        remarks.warnings.append(
            f"each row is spread evenly over {intervals.step / HOUR:g} hours, night included"
        )
    slots = Intervals(edges[:-1], edges[1:], values, edges[1:], intervals.amounts)
    day = checks.average_day(slots, zone)
    if reading.kind == "generation" and end - start >= (6 * HOUR if reading.timeline else DAY):
        checks.check_daylight(day, zone, remarks)
    size = (
        f"total {values.sum():,.3f} kWh"
        if intervals.amounts
        else f"mean {values.mean():,.4f} {level_unit(reading)}"
    )
    span = f"{show(intervals.start[0], zone)} to {show(intervals.end[-1], zone)}"
    description = (
        f"{printable(source.file)}, {reading.label}: {unit_name(reading, source)}, "
        f"{count(len(reading.intervals.start), 'row')} of {intervals.step / 60:g} min, "
        f"{span}; in the run, {size.strip()}"
    )
    profile = checks.draw(day, level_unit(reading))
    return Series(
        values, description, profile, tuple(remarks.notes), tuple(remarks.warnings), int(filled.sum())
    )


def level_unit(reading: Reading) -> str:
    return "kW" if reading.intervals.amounts else "cents per kWh" if reading.kind == "price" else ""


def unit_name(reading: Reading, source: Source) -> str:
    name = printable(reading.column.unit.name) or "no unit"
    if source.scale != 1:
        name = f"times {source.scale:g} as {name}"
    return name + (", cumulative" if source.cumulative else "")


def _refuse_gaps(
    reading: Reading, intervals: Intervals, gaps: list[Gap], source: Source, calendar: Calendar, zone: tzinfo
) -> None:
    start, end, first = calendar.start, calendar.stamp(calendar.slots), gaps[0]
    span = f"{show(intervals.start[0], zone)} to {show(intervals.end[-1], zone)}"
    if end <= intervals.start[0] or start >= intervals.end[-1]:
        raise InputError(
            f"covers {span}, but the run is from {show(start, zone)} to {show(end, zone)}; "
            'set time.start inside the file, or time_column = "none" to take one row a slot'
        )
    if source.gaps != "error":
        return
    if first.line:
        cause = f"line {first.line} has no value"
    elif reading.timeline is None:
        cause = f"the file has {count(len(intervals.start), 'value')} for {count(calendar.slots, 'slot')}"
    else:
        cause = (
            "no row covers it"
            if intervals.start[0] < first.start < intervals.end[-1]
            else f"the file covers {span}"
        )
    others = f", the first of {len(gaps):,} in the run" if len(gaps) > 1 else ""
    raise InputError(
        f"{reading.label} has a gap from {show(first.start, zone)} to {show(first.end, zone)} "
        f'({cause}){others}; to fill gaps, set gaps = "zero", "interpolate" or "hold"'
    )


def _remark_on_sequence(rows: int, calendar: Calendar, remarks: Remarks) -> None:
    remarks.notes.append("the rows have no stamps, so they follow the run's start, one a slot")
    minutes = next((m for m in (60, 30, 15) if rows * m in (365 * 1440, 366 * 1440)), calendar.minutes)
    if minutes != calendar.minutes:
        remarks.warnings.append(
            f"{rows:,} rows look like a year in steps of {minutes} minutes, but each is read as a slot of "
            f"{calendar.minutes}; check time.minutes"
        )
