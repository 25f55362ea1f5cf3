"""From a scenario's file table to one value a slot, or to a report on the whole file."""

import os
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from pathlib import Path
from weakref import WeakKeyDictionary
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from commonwatt.errors import InputError
from commonwatt.protocol.calendar import Calendar
from commonwatt.series import meaning, profile
from commonwatt.series.columns import read_column
from commonwatt.series.downloads import Download, find
from commonwatt.series.intervals import Column, Intervals, in_sequence, on_timeline, usable
from commonwatt.series.patterns import every_day, every_week, every_year
from commonwatt.series.registers import Part, Register
from commonwatt.series.selection import select
from commonwatt.series.slots import Gap, add_up, find_gaps, join_turns, merged
from commonwatt.series.source import Gaps, Kind, Remarks, Source
from commonwatt.series.stamps import Timing
from commonwatt.series.table import Rows, Table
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


class Reader:
    """Reads a scenario's files. A file and its stamps are parsed once for all the series that use them in turn."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._downloads: dict[object, Download] = {}
        self._times: WeakKeyDictionary[Table, dict[object, _Time]] = WeakKeyDictionary()

    def read(self, source: Source, kind: Kind, calendar: Calendar) -> Series:
        with naming(source.label):
            zone = ZoneInfo(calendar.timezone)
            return fit(
                self.whole(source, kind, zone, calendar.start, calendar.seconds), source, calendar, zone
            )

    def whole(
        self, source: Source, kind: Kind | None, zone: tzinfo = UTC, start: int = 0, step: int = HOUR
    ) -> FileSeries:
        """`zone`, `start` and `step` stand in for what the file does not say."""
        remarks, download = Remarks(), self._download(source)
        asked = [
            register
            for name in (source.column if isinstance(source.column, list) else [source.column])
            for register in self._registers(
                download, source.model_copy(update={"column": name}), kind, zone, remarks
            )
        ]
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
            if source.cumulative is None and meaning.is_counter(each.column, track, stamped, remarks):
                counters, said = True, Remarks()
                track = _intervals(
                    each, timeline, source.model_copy(update={"cumulative": True}), start, step, said
                )
            own = source.model_copy(update={"file": each.first.file or source.label})
            meaning.check_unit(each.first.rows.table, each.column, track, stamped, own, said)
            remarks.extend(said)
            tracks.append(track)
        first, tracks = registers[0], join_turns(tracks)
        sheet, alone = first.first.rows.table.sheet.name, len(registers) == len(first.parts) == 1
        where = "".join(f", {quote(name)} = {' + '.join(map(quote, v))}" for name, v in source.kept.items())
        block = "" if source.block is None else f"block {quote(source.block)}, "
        return FileSeries(
            f"sheet {quote(sheet)}, " * bool(sheet) + block + label + where,
            list(dict.fromkeys(name for each in asked if (name := _name(each.column)))),
            " + ".join(dict.fromkeys(each.column.unit.name for each in registers)),
            _count_rows(first) if alone else max(len(track.start) for track in tracks),
            tracks,
            first.timeline,
            kind or meaning.guess_kind(first.column, tracks[0]),
            counters or bool(source.cumulative),
            remarks,
        )

    def _registers(
        self, download: Download, source: Source, kind: Kind | None, zone: tzinfo, remarks: Remarks
    ) -> list[Register]:
        """`source` names at most one column."""
        said = Remarks()
        parts: dict[object, list[Part]] = {}
        tables = download.tables(source, said)
        for (file, table), meters in zip(tables, select(tables, source.kept, said), strict=True):
            own = Remarks()
            own.extend(table.remarks)
            with naming(file):
                for meter, rows in meters.items():
                    timing, timeline, of_time = self._time(rows, source, zone)
                    own.extend(of_time)
                    column = read_column(rows, timing, source, kind, own)
                    parts.setdefault(meter, []).append(Part(file, rows, timing, timeline, column))
            said.extend(own.of(file if len(tables) > 1 else ""))
        registers = [Register(each, source, said) for each in parts.values()]
        remarks.extend(said)
        return registers

    def _download(self, source: Source) -> Download:
        found = find(self._folder, source.file)
        key = tuple(each._replace(path=Path(os.path.realpath(each.path))) for each in found)
        known = self._downloads
        download = known[key] = known.pop(key) if key in known else Download(found)
        while len(known) > _FILES_KEPT and sum(each.size for each in known.values()) > _BYTES_KEPT:
            del known[next(iter(known))]
        return download

    def _time(self, rows: Rows, source: Source, zone: tzinfo) -> _Time:
        settings = source.model_dump_json(include={"timezone", "stamp", "time_column", "date_order"})
        key = id(rows.chosen), zone, settings, source.column is None
        known = self._times.setdefault(rows.table, {})
        if key not in known:
            remarks = Remarks()
            timing = find_timing(rows, source, remarks)
            if timing is None and source.timezone:
                named_zone(source.timezone)
                remarks.warnings.append("`timezone` has no effect, because the rows have no stamps")
            timeline = build_timeline(timing, source, zone, remarks) if timing else None
            known[key] = timing, timeline, remarks
        return known[key]


def _check_sum(registers: list[Register], label: str) -> None:
    if not all(each.column.unit.adds_up for each in registers):
        raise InputError(
            f"only energy can be added, not prices; give one `column`, and one value in `where`, "
            f"or correct the `unit` of {label}"
        )
    firsts = [each.first for each in registers]
    if len({(each.rows.table, id(each.rows.chosen), each.column.positions) for each in firsts}) < len(firsts):
        raise InputError(f"`column` names one column twice, which would double it: {label}")
    if len({each.timeline and each.timeline.repeats for each in registers}) > 1:
        raise InputError(f"{label} are not dated alike, so they cannot be added; give one `column`")


def _intervals(
    register: Register, timeline: Timeline | None, source: Source, start: int, step: int, remarks: Remarks
) -> Intervals:
    column, lines = register.column, register.lines
    if timeline:
        intervals = on_timeline(column, lines, timeline, source, step, register.advice, remarks)
    else:
        intervals = in_sequence(column, lines, start, step, source, remarks)
    return usable(intervals, column.label)


def _name(column: Column) -> str | int | None:
    return column.name or (None if len(column.positions) > 1 else column.positions[0] + 1)


def _count_rows(register: Register) -> int:
    """Empty rows in the hour that the clock skips are padding."""
    skipped = register.timeline.skipped if register.timeline else False
    return int((~(skipped & np.isnan(register.column.values))).sum())


def _over(whole: FileSeries, track: Intervals, start: int, end: int) -> Intervals:
    """The track, with a typical year, week or day repeated from `start` to `end`, and a rate with no end run on."""
    timeline, said = whole.timeline, Remarks()
    if timeline and timeline.repeats != "never":
        repeat = {"yearly": every_year, "weekly": every_week, "daily": every_day}[timeline.repeats]
        track = repeat(track, timeline.zone, start, end, said)
        whole.remarks.extend(said)
    elif track.endless:
        track = replace(track, end=np.append(track.end[:-1], max(end, track.end[-1])))
    return meaning.without_negatives(usable(track, whole.label), whole.kind, start, end, whole.remarks)


def known_part(whole: FileSeries, gaps: Gaps, calendar: Calendar) -> NDArray[np.float64]:
    """As `fit`, with NaN for each slot that the file does not cover. Gaps are filled only between its rows."""
    edges = calendar.start + calendar.seconds * np.arange(calendar.slots + 1, dtype=np.int64)
    tracks = [_over(whole, track, int(edges[0]), int(edges[-1])) for track in whole.tracks]
    values, missing = add_up(tracks, edges, gaps)
    first, end = span_of(tracks)
    lacking = missing > 0 if gaps == "error" else (edges[:-1] < first) | (edges[1:] > end)
    return np.where(lacking, np.nan, values)


def span_of(tracks: list[Intervals]) -> tuple[int, int]:
    """From the start of the first value that all have, to the end of the last."""
    known = [track.take(~np.isnan(track.values)) for track in tracks]
    return max(int(each.start[0]) for each in known), min(int(each.end[-1]) for each in known)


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
        f"{printable(source.label)}, {whole.label}: {whole.unit_as_read(source.scale)}, "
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
    ways = '"hold" or "interpolate"' if whole.kind == "price" else '"zero", "interpolate" or "hold"'
    raise InputError(
        f"{whole.label} has a gap from {show(first.start, zone)} to {show(first.end, zone)} "
        f"({cause}){others}; to fill gaps, set gaps = {ways}"
    )


def _remark_on_sequence(rows: int, calendar: Calendar, remarks: Remarks) -> None:
    remarks.notes.append("the rows have no stamps, so they follow the run's start, one a slot")
    minutes = next((m for m in (60, 30, 15) if rows * m in (365 * 1440, 366 * 1440)), calendar.minutes)
    if minutes != calendar.minutes:
        remarks.warnings.append(
            f"{rows:,} rows look like a year in steps of {minutes} minutes, but each is read as a slot of "
            f"{calendar.minutes}; check time.minutes"
        )
