"""Which columns say when each value applies."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from commonwatt.errors import InputError
from commonwatt.series import numbered
from commonwatt.series.cells import Cell
from commonwatt.series.day_rows import day_rows
from commonwatt.series.source import Remarks, Source, Stamp
from commonwatt.series.stamps import Stamps, Timing, day_number, numeric_stamps, parse_stamps
from commonwatt.series.table import Rows
from commonwatt.series.tariffs import END_NAME, as_published, with_open_ends, without_stamps
from commonwatt.series.text import listing, plain, quote, words
from commonwatt.series.zones import ABOUT_THE_ZONE, DAY, find_zone, offset_on_clock, zone_in

_TIME_NAME = re.compile(
    r"time|date|datum|zeit|fecha|epoch|unix|\b(ts|utc|start|end|from|to|day|period)\b", re.I
)
_START_NAME = re.compile(r"\b(start\w*|begin\w*|from|von)\b", re.I)
_LIKE_A_STAMP = r"\d:\d\d|\d[-/.]\d\d?[-/.]\d|^20\d\d[-/][01]\d$|^[A-Z][a-z]{2,8} 20\d\d$"
_GROUPED_COUNT = r"[3-6]\d[,. ]\d{3}\b|1([,. ]\d{3}){3}"  # of days or seconds, with thousands marks


def find_timing(rows: Rows, source: Source, remarks: Remarks) -> Timing | None:
    """None if the rows have no stamps."""
    if source.time_column == "none":
        return None
    finder = _Finder(rows, source, remarks)
    found = [timing for dates in finder.dates() for timing in finder.with_times(dates)]
    if not found:
        _refuse_unread_stamps(rows)
        found = [replace(finder.parsed(column), dated=False) for column in finder.clocks]
    if finder.chosen is not None:
        found = [timing for timing in found if finder.chosen in timing.columns][:1]
    if not found:
        return without_stamps(rows, source, finder.fields.get("hour"))
    return as_published(
        rows, _with_zone(rows, _choose(rows, found), finder.fields.get("zone")), source, remarks
    )


class _Finder:
    """Every way in which the columns give a stamp: a date, and then the time of day if that is elsewhere."""

    def __init__(self, rows: Rows, source: Source, remarks: Remarks) -> None:
        self.rows, self.table, self.source, self.remarks = rows, rows.table, source, remarks
        self.chosen = (
            None if source.time_column is None else rows.table.find(source.time_column, "time_column")
        )
        self.clocks, self.days = (rows.table.holding(kind) for kind in (Cell.CLOCK, Cell.DATE))
        self.fields = numbered.find_fields(rows.table)
        if self.chosen is None or self.chosen in self.clocks:
            return
        cells = rows.table.samples[self.chosen]
        if self.days and all(re.fullmatch(r"[0-9]{1,3}", cell) for cell in cells):
            periods = self.fields.get("period") == self.chosen or max(map(int, cells)) > 25
            self.fields = {"period" if periods else "hour": self.chosen}
        else:
            self.days = [self.chosen]

    def dates(self) -> list[Timing]:
        if not self.days and {"month", "day"} <= self.fields.keys():
            return [numbered.numbered_dates(self.rows, self.fields)]
        return list(map(self.parsed, self.days or filter(self._counts_time, range(self.table.width))))

    def _counts_time(self, column: int) -> bool:
        """Is this column of numbers a column of stamps? A meter's number looks like one, but stands still."""
        cells, name = [cell for cell in self.table.samples[column] if cell], self.table.names[column]
        if self.table.kinds[column] is not Cell.NUMBER or self.table.width == 1:
            return False
        named = bool(_TIME_NAME.search(words(name)))
        if not named and (column > 0 or len(set(cells)) < min(3, len(cells))):
            return False
        return all(map(_is_compact, cells[:3])) or numeric_stamps(cells[:3], named) is not None

    def parsed(self, column: int) -> Timing:
        stamps, ends = with_open_ends(self.rows, column, partial(self._stamps, column))
        return self._headed(Timing(stamps, (column,), ends))

    def _stamps(self, column: int, rows: Rows) -> tuple[Stamps, Stamps | None]:
        cells = rows.cells(column)
        if self.table.kinds[column] is not Cell.NUMBER or all(map(_is_compact, cells[:100])):
            daily = self.clocks or self.fields.keys() & {"hour", "period", "time"} or self.table.width > 24
            daily = daily or len(set(cells[:48])) <= len(cells[:48]) // 16
            place = partial(rows.place, column)
            return parse_stamps(cells, place, self.source, bool(daily), self.remarks, bool(self.days))
        if stamps := numeric_stamps(cells, True, self.table.sheet.epoch):
            return stamps, None
        row = next((row for row, cell in enumerate(cells) if not numeric_stamps([cell], named=True)), 0)
        raise InputError(
            f"{rows.place(column, row)}: {quote(cells[row])} is not a time; correct it, or set `time_column`"
        )

    def _headed(self, timing: Timing) -> Timing:
        """With what its heading says of the side and the zone."""
        column = timing.columns[0]
        heading = " ".join([self.table.names[column], *self.table.units[column : column + 1]])
        ending = END_NAME.search(words(heading)) or timing.stamps.late_midnight
        side: Stamp | None = "start" if _START_NAME.search(words(heading)) else "end" if ending else None
        return replace(timing, side=side, zone=zone_in(heading))

    def with_times(self, dates: Timing) -> list[Timing]:
        if (dates.stamps.clock % DAY).any() or dates.ends:
            return [dates]
        last = max(dates.columns)
        limit = next((column for column in self.table.holding(Cell.DATE) if column > last), self.table.width)
        if clocks := [column for column in self.clocks if last < column < limit] or self.clocks:
            found = [_add(dates, numbered.counted_on(dates, self.parsed(column))) for column in clocks]
            return [timing for timing in found if timing.elapsed][:1] or found
        if across := day_rows(self.table, dates, self.source):
            return [across]
        fields = self.fields
        if not fields.keys() & {"hour", "period", "time"}:
            if (
                self.chosen is not None
                or (column := numbered.period_column(self.rows, dates, self.remarks)) is None
            ):
                return [dates]
            fields = {"period": column}
        field = next(field for field in ("hour", "period", "time") if field in fields)
        times = numbered.numbered_times(self.rows, fields, field, dates)
        return [_add(dates, times if times.elapsed else self._headed(times))]


def _add(dates: Timing, times: Timing) -> Timing:
    def dated(stamps: Stamps) -> Stamps:
        return replace(stamps, clock=dates.stamps.clock + stamps.clock, yearless=dates.stamps.yearless)

    return Timing(
        dated(times.stamps),
        dates.columns + times.columns,
        times.ends and dated(times.ends),
        times.side or dates.side,
        times.zone or dates.zone,
        elapsed=times.elapsed,
    )


def _refuse_unread_stamps(rows: Rows) -> None:
    """Taking rows in order would hide the stamps that they do have."""
    for column, kind in enumerate(rows.table.kinds):
        cell, name = rows.table.cells(rows.chosen[:1], column)[0], rows.table.names[column]
        named = _TIME_NAME.search(words(name)) and re.search(r"\d\d", cell)
        grouped = re.fullmatch(r"(?i)time(stamp)?|date ?(time)?", name) and re.match(
            _GROUPED_COUNT, plain(cell)
        )
        if grouped or (kind is Cell.TEXT and (named or re.search(_LIKE_A_STAMP, cell[:120]))):
            raise InputError(
                f"{rows.place(column, 0)}: {quote(cell)} is not a date or time that can be read; "
                'write it as 2024-06-01 13:30, or set time_column = "none" to take one row a slot'
            )


def _choose(rows: Rows, found: list[Timing]) -> Timing:
    """Of several stamps in a row, the one that dates it, with the one that ends it."""
    used = tuple(column for timing in found for column in timing.columns)
    variety = [len(np.unique(timing.stamps.clock)) for timing in found]
    found = [timing for timing, n in zip(found, variety, strict=True) if 2 * n > max(variety)]
    found = [timing for timing in found if _is_zoned(timing)] or found
    starts, ends = ([timing for timing in found if (timing.side == "end") == end] for end in (False, True))
    if len(starts) == 2 and not ends and _runs_into(*starts):
        starts, ends = starts[:1], starts[1:]
    best = starts or ends
    if len(best) > 1 and not _is_zoned(best[0]):
        labels = listing(rows.table.label(timing.columns[-1]) for timing in best)
        raise InputError(
            f"columns {labels} all hold times; set `time_column` to the one that dates the values"
        )
    if starts and ends and not (starts[0].ends or starts[0].elapsed) and starts[0].zone == ends[0].zone:
        return replace(starts[0], ends=ends[0].stamps, columns=used)
    return replace(best[0], columns=used)


def _with_zone(rows: Rows, timing: Timing, column: int | None) -> Timing:
    """From a column of zones, unless it holds price zones, say; or else from the text around the table."""
    zones = [None] if column is None or timing.across else list(map(find_zone, rows.cells(column)))
    if None not in zones and len(set(zones)) == 1:
        return replace(timing, zone=zones[0])
    if None not in zones:
        offsets = map(offset_on_clock, timing.stamps.clock.tolist(), filter(None, zones))
        timing = replace(timing, stamps=replace(timing.stamps, offset=np.fromiter(offsets, np.float64)))
    stated = map(zone_in, filter(ABOUT_THE_ZONE.search, rows.table.surroundings))
    return replace(timing, zone=timing.zone or next(filter(None, stated), None))


def _is_compact(cell: str) -> bool:
    digits = plain(cell)
    if not re.fullmatch(r"(19|20)\d{6}(([01]\d|2[0-4])([0-5]\d){0,2})?", digits, re.A):
        return False
    return day_number(int(digits[:4]), int(digits[4:6]), int(digits[6:8])) is not None


def _is_zoned(timing: Timing) -> bool:
    return timing.zone is not None or not np.isnan(timing.stamps.offset).all()


def _runs_into(first: Timing, second: Timing) -> bool:
    """Does each row's second stamp start another row?"""
    later = second.stamps.clock > first.stamps.clock
    return (
        first.zone == second.zone
        and float((later & np.isin(second.stamps.clock, first.stamps.clock)).mean()) >= 0.5
    )
