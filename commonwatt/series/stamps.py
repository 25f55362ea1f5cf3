"""Columns of dates and times, as seconds on the clock that the file shows."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, tzinfo
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from commonwatt.errors import InputError
from commonwatt.series.source import DateOrder, Remarks, Source, Stamp
from commonwatt.series.text import plain, quote
from commonwatt.series.zones import DAY, HOUR, Seconds, find_zone, offset_on_clock

YEARS = range(1900, 2200)
NO_YEAR = 2000  # stands in for a missing year: a leap year, so that every date exists
NO_END = 400 * 365 * DAY  # later than any stamp
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]{{0,6}}\.?"
_NAMED_YEAR = r"(?:,?[-/ ](?:\d{4}|\d\d(?![:\d]| ?[ap]m)))?"
_DATE = (
    r"\d{4}(?:[-/]|\. ?|年)\d\d?(?:[-/]|\. ?|月)\d\d?[.日]?"
    r"|\d\d?(?:[-/]|\. ?)\d\d?(?:[-/]|\. ?)(?:\d{4}|\d\d(?![:\d]))"
    r"|(?:19|20)\d{6}"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}{_NAMED_YEAR}"
    rf"|{_MONTH}[-/ ]\d\d?(?:st|nd|rd|th)?{_NAMED_YEAR}"
    r"|\d\d?[-/]\d\d?|\d\d?\.\d\d?\."
)
_CLOCK = r"\d\d?[:h]\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?|\d\d? ?[ap]\.?m\.?"
_CLOCK_AFTER_DATE = rf"{_CLOCK}|\d\d?\.\d\d(?:\.\d\d)?|\d\d(?:\d\d){{0,2}}"
_ZONE = r"(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?|[a-z]+/[a-z_/-]+|[a-z]{1,5}"
_STAMP = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    rf"(?:(?P<date>{_DATE})(?:(?:[t_:]|,? +|(?<=\d{{8}}))(?P<clock>{_CLOCK_AFTER_DATE}))?"
    rf"|(?P<alone>{_CLOCK}))"
    rf"(?: ?\(?(?P<zone>{_ZONE})\)?(?: ?[\[(]?[a-z][a-z_/ ]+[\])]?)?)?",
    re.I | re.A,
)
_CLOCK_WORDS = re.compile(
    r"(?<![a-z])(?:kl|klo|kell|godz|ore|um|om)\.? ?(?=\d)|(?<=\d) ?(?:uhr|uur|hrs)\b", re.I
)
_NAME_AND_OFFSET = re.compile(  # CEST+0200, CET (UTC+1)
    r"(?<![a-z])(?![ap]m)[a-z]{2,5} ?(?:\((?:utc|gmt))?([-+]\d\d?(?::?\d\d)?)\)?$", re.I
)
_DOTTED_RANGE = re.compile(r"(?<= )(\d\d?)\.([0-5][05]) ?- ?(\d\d?)\.([0-5][059])$")
_HOURS = re.compile(r"(?:(.*\d\.?),? +)?([0-2]?[0-9]) ?h? ?- ?([0-2]?[0-9]) ?h?")
_BETWEEN = re.compile(r" +(?:-|to|bis) +|(?<=[\dZ])/(?=\d{4}-)")


class Parts(NamedTuple):
    date: str
    clock: str
    zone: str


@dataclass(frozen=True)
class Stamps:
    clock: Seconds  # since 1970 as the clock shows it, or since midnight if there is no date
    offset: NDArray[np.float64]  # seconds east of UTC; NaN where the stamp does not say
    yearless: bool = False
    late_midnight: bool = False  # 24:00 occurs and 00:00 does not


@dataclass(frozen=True)
class Timing:
    """One stamp for each value, in the order of the file."""

    stamps: Stamps
    columns: tuple[int, ...]
    ends: Stamps | None = None
    side: Stamp | None = None  # which end of its interval the file says that a stamp marks
    zone: tzinfo | None = None  # what the file says
    dated: bool = True
    elapsed: tuple[Seconds, int] | None = None  # numbered periods: time since midnight, and their length
    across: tuple[int, ...] = ()  # in a file with a row per day, the columns that hold the intervals
    weekdays: Seconds | None = None  # in a typical week, the days that each value is for
    in_force: bool = False  # each row holds until the next, and the last has no end


def split_stamp(cell: str) -> tuple[Parts, ...] | None:
    """The parts of one stamp, or of both in "start - end"."""
    if len(cell) > 120:
        return None
    found = []
    cell, spoken = _CLOCK_WORDS.subn("", plain(cell))
    cell = _DOTTED_RANGE.sub(r"\1:\2 - \3:\4", " " * spoken + cell).strip()
    if (hours := _HOURS.fullmatch(cell)) and (hours[1] or spoken or re.fullmatch(r"\d\d - \d\d|.*h", cell)):
        spelled = f"{hours[1] or ''} {hours[2]}:00 - {hours[3]}:00".strip()
        if ends := split_stamp(spelled):
            return ends
    for text in _BETWEEN.split(cell, maxsplit=1):
        match = _STAMP.fullmatch(_NAME_AND_OFFSET.sub(r"\1", text))
        if match is None:
            return None
        parts = Parts(match["date"] or "", match["clock"] or match["alone"] or "", match["zone"] or "")
        if parts.zone and not parts.clock:
            return None
        found.append(parts)
    return tuple(found)


def hour_ranges(cells: Collection[str]) -> dict[str, str]:
    """Cells such as 00-01 with their minutes, if all are hours. At a clock change one is 01-03 or 02-02."""
    spelled, lengths = {}, []
    for cell in cells:
        hours = _HOURS.fullmatch(plain(cell))
        if not hours or hours[1]:
            return {}
        spelled[cell] = f"{hours[2]}:00 - {hours[3]}:00"
        lengths.append((int(hours[3]) - int(hours[2])) % 24)
    return spelled if max(lengths, default=3) <= 2 and 2 * lengths.count(1) > max(len(lengths), 2) else {}


def parse_stamps(
    cells: Sequence[str],
    place: Callable[[int], str],
    source: Source,
    daily: bool,
    remarks: Remarks,
    long_days: bool = False,
) -> tuple[Stamps, Stamps | None]:
    """A column's stamps, and their ends if it holds ranges.

    `daily`: the times of day are elsewhere. `long_days`: the dates are, and one may have a 25th hour.
    """

    def at(row: int) -> str:
        return f"{place(row)}: {quote(cells[row])}"

    rows = _unspaced_ranges(list(_split_column(cells)))
    for row, parts in enumerate(rows):
        if not parts or len(parts) != len(rows[0]) or bool(parts[0].date) != bool(rows[0][0].date):
            raise InputError(f"{at(row)} is not a date or time that can be read; 2024-06-01 13:30 always is")
    first_row = {part.date: row for row in reversed(range(len(rows))) for part in rows[row] if part.date}
    daily = daily or len({parts[0].clock for parts in rows}) > 1
    days = _days(first_row, at, source.date_order, daily, remarks)
    yearless = bool(days) and all(len(_fields(text)) == 2 for text in days)
    starts = _stamps([parts[0] for parts in rows], days, at, yearless, source, long_days)
    if len(rows[0]) == 1:
        return starts, None
    ends = _stamps(
        [end._replace(date=end.date or start.date) for start, end in rows],
        days,
        at,
        yearless,
        source,
        long_days,
    )
    return starts, ends


def _split_column(cells: Sequence[str]) -> Iterator[tuple[Parts, ...]]:
    """Nearly every stamp is a date already seen and a time already seen, so few need the full pattern."""
    dates: dict[str, str] = {}
    times: dict[str, Parts] = {}
    size = 0
    for cell in cells:
        if (day := dates.get(cell[:size])) is not None and (time := times.get(cell[size:])):
            yield (Parts(day, time.clock, time.zone),)
            continue
        parts = split_stamp(cell) or ()
        if len(parts) == 1 and cell.startswith(parts[0].date):
            size = len(parts[0].date)
            dates[cell[:size]], times[cell[size:]] = parts[0].date, parts[0]
        yield parts


def _unspaced_ranges(rows: list[tuple[Parts, ...]]) -> list[tuple[Parts, ...]]:
    """In 00:00-00:30, what follows the dash is an end, not an offset, if it moves with the start."""
    if not all(len(parts) == 1 and re.fullmatch(r"-\d\d?:\d\d", parts[0].zone) for parts in rows):
        return rows
    if rows[0][0].date and len({parts[0].zone for parts in rows}) <= min(2, max(1, len(rows) - 1)):
        return rows
    return [(part._replace(zone=""), Parts("", part.zone[1:], "")) for (part,) in rows]


def _stamps(
    rows: list[Parts],
    days: dict[str, int],
    at: Callable[[int], str],
    yearless: bool,
    source: Source,
    long_days: bool,
) -> Stamps:
    clock, offset, times = np.zeros(len(rows), np.int64), np.full(len(rows), np.nan), set()
    for row, parts in enumerate(rows):
        seconds = seconds_of_day(parts.clock)
        if seconds is None or (seconds > DAY and (parts.date or not long_days)):
            raise InputError(f"{at(row)} has an impossible time of day")
        times.add(seconds)
        clock[row] = shown = days.get(parts.date, 0) * DAY + seconds
        if parts.zone and (zone := find_zone(parts.zone)):
            offset[row] = offset_on_clock(shown, zone)
        elif parts.zone and not (source.timezone and parts.zone.isalpha()):
            raise InputError(f"{at(row)} has an unknown or ambiguous zone; set `timezone`")
    return Stamps(clock, offset, yearless, DAY in times and 0 not in times)


@lru_cache(maxsize=4096)
def seconds_of_day(text: str) -> int | None:
    fields = re.findall(r"\d\d?" if text.isdigit() else r"\d+", text)
    hour, minute, second = [*map(int, fields[:3]), 0, 0, 0][:3]
    if half := re.search(r"[ap]", text.lower()):
        if hour > 12:
            return None
        hour = hour % 12 + (12 if half[0] == "p" else 0)
    seconds = hour * 3600 + minute * 60 + second
    return seconds if minute < 60 and second < 60 and seconds <= DAY + HOUR else None


def day_number(year: int, month: int, day: int) -> int | None:
    try:
        return (date(year, month, day) - date(1970, 1, 1)).days if year in YEARS else None
    except (ValueError, OverflowError):
        return None


def _fields(text: str) -> list[str]:
    if text.isdigit():
        return [text[:4], text[4:6], text[6:]]
    return re.findall(rf"\d+|{'|'.join(MONTHS)}", text.lower())


def _day(text: str, order: DateOrder) -> int | None:
    fields = _fields(text)
    if name := next((field for field in fields if field in MONTHS), None):
        order = "month-first" if fields[0] == name else "day-first"
        fields[fields.index(name)] = str(MONTHS.index(name) + 1)
    if len(fields) == 2:
        fields.append(str(NO_YEAR))
        order = "month-first" if order == "year-first" else order
    if len(fields[0]) == 4 or order == "year-first":
        year, month, day = fields
    else:
        day, month, year = fields if order == "day-first" else (fields[1], fields[0], fields[2])
    century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
    return day_number(century + int(year), int(month), int(day))


def _days(
    first_row: dict[str, int],
    at: Callable[[int], str],
    order: DateOrder | None,
    daily: bool,
    remarks: Remarks,
) -> dict[str, int]:
    """Each date's day number, under the one order of fields that fits the whole column."""
    if not first_row:
        return {}
    texts = sorted(first_row, key=first_row.__getitem__)
    orders: tuple[DateOrder, ...] = (order,) if order else ("day-first", "month-first", "year-first")
    if not order and "." in texts[0]:
        orders = ("day-first", "year-first")  # nobody writes the month first with dots
    tried = {each: [_day(text, each) for text in texts] for each in orders}
    fits: dict[tuple[int, ...], DateOrder] = {}
    for each, days in tried.items():
        if None not in days:
            fits.setdefault(tuple(day for day in days if day is not None), each)
    if not fits:
        bad = texts[min(tried.values(), key=lambda days: days.count(None)).index(None)]
        raise InputError(
            f"{at(first_row[bad])} is not a date in the order of the others; correct it, or set `date_order`"
        )
    if len(fits) > 1 and daily and len(running := [days for days in fits if _consecutive(days)]) == 1:
        fits = {running[0]: fits[running[0]]}
        remarks.notes.append(
            f"dates are read {fits[running[0]]}, as consecutive days (`date_order` settles it)"
        )
    if len(fits) > 1 and "-" not in texts[0]:
        fits = {days: each for days, each in fits.items() if each != "year-first"}
    if len(fits) > 1:
        choices = " or ".join(f'date_order = "{each}"' for each in fits.values())
        raise InputError(f"{at(first_row[texts[0]])} could be more than one date; set {choices}")
    return dict(zip(texts, next(iter(fits)), strict=True))


def _consecutive(days: Sequence[int]) -> bool:
    steps = [b - a for a, b in pairwise(sorted(set(days)))]
    return bool(steps) and 2 * steps.count(1) >= len(steps)


def numeric_stamps(cells: Sequence[str], named: bool, epoch: int = 1900) -> Stamps | None:
    """Seconds or finer since 1970 or, in a column named as a time, Excel's count of days."""
    try:
        counts = np.array([float(plain(cell).replace(",", ".")) for cell in cells])
    except ValueError:
        return None
    for per_second in (1, 1e3, 1e6, 1e9):
        if (counts >= 3e8 * per_second).all() and (counts < 4.2e9 * per_second).all():
            return Stamps(np.rint(counts / per_second).astype(np.int64), np.zeros(len(cells)))
    if named and (counts > 29_000).all() and (counts < 73_000).all():
        # Excel counts from 1899-12-30 or 1904-01-01, and an export keeps too few digits to trust the seconds.
        days = counts - (24_107 if epoch == 1904 else 25_569)
        return Stamps(np.rint(days * 1440).astype(np.int64) * 60, np.full(len(cells), np.nan))
    return None
