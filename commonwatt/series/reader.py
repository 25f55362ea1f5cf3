"""From a scenario's file table to one value a slot, or to a report on the whole file."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path
from weakref import WeakKeyDictionary
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from commonwatt.errors import InputError
from commonwatt.protocol.calendar import Calendar
from commonwatt.series import meaning, profile
from commonwatt.series.cells import Cell, cell_of
from commonwatt.series.columns import read_column
from commonwatt.series.datafile import DataFile
from commonwatt.series.intervals import Column, Intervals, in_sequence, on_timeline
from commonwatt.series.patterns import every_day, every_year
from commonwatt.series.slots import Gap, add_up, find_gaps, join_turns, merged
from commonwatt.series.source import Kind, Remarks, Source
from commonwatt.series.stamps import Timing
from commonwatt.series.table import Table
from commonwatt.series.text import naming, printable, quote
from commonwatt.series.timeline import Timeline, build_timeline, share_step
from commonwatt.series.timing import find_timing
from commonwatt.series.zones import DAY, HOUR, named_zone, show
from commonwatt.words import counted

_Time = tuple[Timing | None, Timeline | None, Remarks]
_FILES_KEPT, _BYTES_KEPT = 4, 1_000_000
"""So many of the latest files stay parsed, or more if they are small. Parsed, one takes 20 times its size."""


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
class FileSeries:
    """All that a source means in a file, before it meets a run's slots."""

    label: str
    names: list[str | int]  # of the columns
    unit: str
    rows: int
    tracks: list[Intervals]  # to be added; a gap in any is a gap in the sum
    timeline: Timeline | None  # None if the rows have no stamps
    kind: Kind
    cumulative: bool
    remarks: Remarks
    elsewhere: str = 'set time.start inside the file, or time_column = "none" to take one row a slot'
    """What to do about a run that lies outside it."""

    @property
    def level_unit(self) -> str:
        return "kW" if self.tracks[0].amounts else "cents per kWh" if self.kind == "price" else ""

    def unit_as_read(self, scale: float) -> str:
        name = printable(self.unit) or "no unit"
        return f"times {scale:g} as " * (scale != 1) + name + ", cumulative" * self.cumulative


@dataclass(frozen=True)
class _Register:
    """One column, in the rows of one meter."""

    table: Table
    rows: Sequence[int]
    timing: Timing | None
    timeline: Timeline | None
    column: Column


class Reader:
    """Reads a scenario's files. A file and its stamps are parsed once for all the series that use them in turn."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: dict[str, DataFile] = {}
        self._times: WeakKeyDictionary[Table, dict[object, _Time]] = WeakKeyDictionary()

    def read(self, source: Source, kind: Kind, calendar: Calendar) -> Series:
        with naming(source.file):
            zone = ZoneInfo(calendar.timezone)
            return fit(
                self.whole(source, kind, zone, calendar.start, calendar.seconds), source, calendar, zone
            )

    def whole(
        self, source: Source, kind: Kind | None, zone: tzinfo = UTC, start: int = 0, step: int = HOUR
    ) -> FileSeries:
        """`zone`, `start` and `step` stand in for what the file does not say."""
        remarks = Remarks()
        asked = self._registers(source, kind, zone, remarks)
        registers = [each for each in asked if not np.isnan(each.column.values).all()]
        if not registers:
            raise InputError(f"there are no values in {asked[0].column.label}")
        label = " + ".join(dict.fromkeys(each.column.label for each in asked))
        if len(asked) > 1:
            _check_sum(asked, label)
            if len(registers) < len(asked):
                remarks.warnings.append("some of what is added holds no values, and counts as nothing")
        timelines = [each.timeline for each in registers]
        if not source.cumulative:
            timelines = share_step(timelines)
        tracks, counters = [], False
        for each, timeline in zip(registers, timelines, strict=True):
            said, stamped = Remarks(), timeline is not None
            track = _intervals(each, timeline, source, start, step, said)
            if source.cumulative is None and meaning.is_counter(each.column, track, stamped, said):
                counters, said = True, Remarks()
                track = _intervals(
                    each, timeline, source.model_copy(update={"cumulative": True}), start, step, said
                )
            meaning.check_unit(each.table, each.column, track, stamped, source, said)
            remarks.extend(said)
            tracks.append(track)
        first, tracks = registers[0], join_turns(tracks)
        sheet = f"sheet {quote(first.table.sheet.name)}, " if first.table.sheet.name else ""
        where = "".join(f", {quote(name)} = {' + '.join(map(quote, v))}" for name, v in source.kept.items())
        block = "" if source.block is None else f"block {quote(source.block)}, "
        return FileSeries(
            sheet + block + label + where,
            list(dict.fromkeys(name for each in asked if (name := _name(each.column)))),
            " + ".join(dict.fromkeys(each.column.unit.name for each in registers)),
            _count_rows(first) if len(registers) == 1 else max(len(track.start) for track in tracks),
            tracks,
            first.timeline,
            kind or meaning.guess_kind(first.column, tracks[0]),
            counters or bool(source.cumulative),
            remarks,
        )

    def _registers(
        self, source: Source, kind: Kind | None, zone: tzinfo, remarks: Remarks
    ) -> list[_Register]:
        registers = []
        for name in source.column if isinstance(source.column, list) else [source.column]:
            one, said = source.model_copy(update={"column": name}), Remarks()
            table = self._file(source.file).table(one, said)
            said.extend(table.remarks)
            for rows in table.select(source.kept):
                timing, timeline, of_time = self._time(table, rows, one, zone)
                said.extend(of_time)
                column = read_column(table, rows, timing, one, kind, said)
                registers.append(_Register(table, rows, timing, timeline, column))
            remarks.extend(said)
        return registers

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
        file = self._files[key] = self._files.pop(key) if key in self._files else DataFile(path)
        while (
            len(self._files) > _FILES_KEPT and sum(each.size for each in self._files.values()) > _BYTES_KEPT
        ):
            del self._files[next(iter(self._files))]
        return file

    def _time(self, table: Table, rows: Sequence[int], source: Source, zone: tzinfo) -> _Time:
        settings = source.model_dump_json(include={"timezone", "stamp", "time_column", "date_order"})
        key, known = (id(rows), zone, settings, source.column is None), self._times.setdefault(table, {})
        if key not in known:
            remarks = Remarks()
            timing = find_timing(table, rows, source, remarks)
            if timing is None and source.timezone:
                named_zone(source.timezone)
                remarks.warnings.append("`timezone` has no effect, because the rows have no stamps")
            timeline = build_timeline(timing, source, zone, remarks) if timing else None
            known[key] = timing, timeline, remarks
        return known[key]


def _check_sum(registers: list[_Register], label: str) -> None:
    if any(each.column.unit.measure not in ("energy", "power") for each in registers):
        raise InputError(
            f"only energy can be added, not prices; give one `column`, and one value in `where`, "
            f"or correct the `unit` of {label}"
        )
    if len({(each.table, id(each.rows), each.column.positions) for each in registers}) < len(registers):
        raise InputError(f"`column` names one column twice, which would double it: {label}")
    if len({each.timeline and each.timeline.repeats for each in registers}) > 1:
        raise InputError(f"{label} are not dated alike, so they cannot be added; give one `column`")


def _intervals(
    register: _Register, timeline: Timeline | None, source: Source, start: int, step: int, remarks: Remarks
) -> Intervals:
    table, rows, column = register.table, register.rows, register.column
    per_row = len(column.values) // len(rows)
    lines = np.repeat(np.fromiter(map(table.lines.__getitem__, rows), np.int64), per_row)

    def tell_apart(a: int, b: int, agree: bool) -> str | None:
        blocks = f"they are in different blocks; set `block` to a title or a number: {table.joined}"
        other = _difference(register, rows[a // per_row], rows[b // per_row])
        return other or (blocks if table.joined and not agree else None)

    if timeline:
        intervals = on_timeline(column, lines, timeline, source, step, tell_apart, remarks)
    else:
        intervals = in_sequence(column, lines, start, step, source, remarks)
    if np.isnan(intervals.values).all():
        raise InputError(f"there are no usable values in {column.label}")
    return intervals


def _difference(register: _Register, first: int, second: int) -> str | None:
    """The column that tells two meters apart: one that differs between their rows, and has few values."""
    table, times = register.table, register.timing.columns if register.timing else ()
    a, b = table.rows[first], table.rows[second]
    others = set(range(table.width)) - {*times, *register.column.positions}
    differing = [c for c in sorted(others) if cell_of(a, c) != cell_of(b, c)]
    if table.joined:  # other columns of values differ between blocks too
        differing = [c for c in differing if table.kinds[c] is Cell.TEXT or meaning.is_identifier(table, c)]
    if not differing:
        return None
    best = min(differing, key=lambda c: (table.kinds[c] is not Cell.TEXT, len(set(table.samples[c]))))
    example = f"where = {{ {quote(table.names[best] or best + 1)} = {quote(cell_of(a, best))} }}"
    return (
        f"pick one meter with `where`, or several to add: column {table.label(best)} holds {table.choices(best)}, "
        f"so for example {example}. If that column is a time, set `time_column`"
    )


def _name(column: Column) -> str | int | None:
    return column.name or (None if len(column.positions) > 1 else column.positions[0] + 1)


def _count_rows(register: _Register) -> int:
    """Empty rows in the hour that the clock skips are padding."""
    skipped = register.timeline.skipped if register.timeline else False
    return int((~(skipped & np.isnan(register.column.values))).sum())


def _over(whole: FileSeries, track: Intervals, start: int, end: int) -> Intervals:
    """The track, with a typical year or day repeated from `start` to `end`."""
    timeline, said = whole.timeline, Remarks()
    if timeline and timeline.repeats != "never":
        repeat = every_year if timeline.repeats == "yearly" else every_day
        track = repeat(track, timeline.zone, start, end, said)
        whole.remarks.extend(said)
    if np.isnan(track.values).all():
        raise InputError(f"there are no usable values in {whole.label}")
    return meaning.without_negatives(track, whole.kind, start, end, whole.remarks)


def fit(whole: FileSeries, source: Source, calendar: Calendar, zone: tzinfo) -> Series:
    edges = calendar.start + calendar.seconds * np.arange(calendar.slots + 1, dtype=np.int64)
    start, end, remarks = int(edges[0]), int(edges[-1]), whole.remarks
    tracks = [_over(whole, track, start, end) for track in whole.tracks]
    intervals = merged(tracks) if len(tracks) > 1 else tracks[0]
    if gaps := find_gaps(tracks, start, end):
        _refuse_gaps(whole, intervals, gaps, source, calendar, zone)
    values, missing = add_up(tracks, edges, source.gaps)
    filled = int((missing > 0).sum())
    if gaps:
        remarks.notes.append(
            f'gaps = "{source.gaps}" filled {counted(filled, "slot")}, from {show(gaps[0].start, zone)}'
        )
    if whole.timeline is None:
        _remark_on_sequence(whole.rows, calendar, remarks)
    elif whole.kind == "generation" and intervals.step > max(3 * HOUR, calendar.seconds):
        remarks.warnings.append(
            f"each row is spread evenly over {intervals.step / HOUR:g} hours, night included"
        )
    slots = Intervals(edges[:-1], edges[1:], values, edges[1:], intervals.amounts)
    day = profile.average_day(slots, zone)
    if whole.kind == "generation" and end - start >= (6 * HOUR if whole.timeline else DAY):
        meaning.check_daylight(day, zone, remarks)
    size = (
        f"total {values.sum():,.3f} kWh"
        if intervals.amounts
        else f"mean {values.mean():,.4f} {whole.level_unit}"
    )
    span = f"{show(intervals.start[0], zone)} to {show(intervals.end[-1], zone)}"
    description = (
        f"{printable(source.file)}, {whole.label}: {whole.unit_as_read(source.scale)}, "
        f"{counted(len(whole.tracks[0].start), 'row')} of {intervals.step / 60:g} min, "
        f"{span}; in the run, {size.strip()}"
    )
    drawn = profile.draw(day, whole.level_unit)
    return Series(values, description, drawn, tuple(remarks.notes), tuple(remarks.warnings), filled)


def _refuse_gaps(
    whole: FileSeries, intervals: Intervals, gaps: list[Gap], source: Source, calendar: Calendar, zone: tzinfo
) -> None:
    start, end, first = calendar.start, calendar.stamp(calendar.slots), gaps[0]
    span = f"{show(intervals.start[0], zone)} to {show(intervals.end[-1], zone)}"
    if end <= intervals.start[0] or start >= intervals.end[-1]:
        raise InputError(
            f"covers {span}, but the run is from {show(start, zone)} to {show(end, zone)}; {whole.elsewhere}"
        )
    if source.gaps != "error":
        return
    if first.line:
        cause = f"line {first.line} has no value"
    elif whole.timeline is None:
        cause = f"the file has {counted(len(intervals.start), 'value')} for {counted(calendar.slots, 'slot')}"
    else:
        cause = (
            "no row covers it"
            if intervals.start[0] < first.start < intervals.end[-1]
            else f"the file covers {span}"
        )
    others = f", the first of {len(gaps):,} in the run" if len(gaps) > 1 else ""
    raise InputError(
        f"{whole.label} has a gap from {show(first.start, zone)} to {show(first.end, zone)} "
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
