"""NEM12, Australia's interval meter data (AEMO, Meter Data File Format Specification NEM12 & NEM13).

A 200 record opens a channel of one site. Each 300 record is a day of it, and 400 records give the quality
of that day's intervals. Times are market time, UTC+10:00 all year.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache
from itertools import pairwise

from commonwatt.errors import InputError
from commonwatt.series.cells import cell_of
from commonwatt.series.formats.sheet import Declared, Sheet, Tally, check_blocks
from commonwatt.series.numbers import Stored, is_missing
from commonwatt.series.source import Remarks
from commonwatt.series.stamps import day_number
from commonwatt.series.text import plain, quote
from commonwatt.series.units import Unit, exact_unit
from commonwatt.words import counted

_QUALITY = re.compile(r"[AEFNSV](\d\d)?", re.I)
_NOT_MEASURED = {"E": "estimated", "S": "substituted", "F": "substituted for good"}


@dataclass(frozen=True)
class _Channel:
    nmi: str
    suffix: str
    unit: Unit
    intervals: int  # in a day


@dataclass(frozen=True)
class _Day:
    line: int
    channel: _Channel
    date: datetime
    values: list[str]
    quality: list[str]
    updated: str


def is_nem12(sheet: Sheet) -> bool:
    """Some portals leave out the 100 record."""
    rows = [row for row in sheet.rows[:40] if row]
    return any(row[0] == "100" and cell_of(row, 1).upper() in ("NEM12", "NEM13") for row in rows) or any(
        (a[0], b[0]) == ("200", "300") and cell_of(a, 7).isalpha() and len(b) > 24 for a, b in pairwise(rows)
    )


def read_nem12(sheet: Sheet) -> list[Sheet]:
    """A sheet for each channel, such as E1 or B1."""
    channels: dict[str, list[_Day]] = {}
    for day in _days(sheet):
        channels.setdefault(day.channel.suffix, []).append(day)
    if not channels:
        raise InputError("is NEM12 with no 300 records, so it holds no readings")
    check_blocks(len(channels))
    tally = Tally()
    return [_sheet(suffix, days, tally) for suffix, days in channels.items()]


def _days(sheet: Sheet) -> list[_Day]:
    days: list[_Day] = []
    channel = None
    for line, row in zip(sheet.lines, sheet.rows, strict=True):
        record = plain(cell_of(row, 0))
        if record == "250":
            raise InputError("is NEM13, which holds no intervals; ask for the NEM12 file")
        if record == "200":
            channel = _channel(line, row)
        elif record == "300" and channel:
            days.append(_day(line, row, channel))
        elif record == "400" and days and days[-1].channel is channel:
            _mark(line, row, days[-1].quality)
        elif record in ("300", "400") or (channel and len(row) > 24):
            raise InputError(f"line {line}: is not a NEM12 record in its place; the order is 200, 300, 400")
    return days


def _channel(line: int, row: list[str]) -> _Channel:
    suffix, unit, minutes = (plain(cell_of(row, field)) for field in (4, 7, 8))
    if not (suffix and unit and re.fullmatch(r"0*[1-9][0-9]{0,3}", minutes)) or 1440 % int(minutes):
        raise InputError(
            f"line {line}: a 200 record needs a channel, a unit and an interval length that divides a day, "
            "in fields 5, 8 and 9"
        )
    known = exact_unit(unit.upper())  # the case of a unit means nothing here
    return _Channel(plain(row[1]), suffix.upper(), known or Unit(unit, "other", 1.0), 1440 // int(minutes))


def _day(line: int, row: list[str], channel: _Channel) -> _Day:
    date = re.fullmatch(r"([0-9]{4})([0-9]{2})([0-9]{2})", plain(cell_of(row, 1)))
    if not date or (number := day_number(*map(int, date.groups()))) is None:
        raise InputError(f"line {line}: {quote(cell_of(row, 1))} is not a date such as 20240601")
    flag = next((field for field in range(2, len(row)) if _QUALITY.fullmatch(row[field])), len(row))
    if flag - 2 != channel.intervals:
        raise InputError(
            f"line {line}: has {counted(flag - 2, 'value')}, but its 200 record says {channel.intervals} a day"
        )
    quality = [cell_of(row, flag)[:1].upper()] * channel.intervals
    midnight = datetime(1970, 1, 1) + timedelta(number)
    return _Day(line, channel, midnight, row[2:flag], quality, cell_of(row, flag + 3))


def _mark(line: int, row: list[str], quality: list[str]) -> None:
    first, last = (int(n) if re.fullmatch(r"[0-9]{1,4}", n := cell_of(row, field)) else 0 for field in (1, 2))
    if not (1 <= first <= last <= len(quality) and _QUALITY.fullmatch(cell_of(row, 3))):
        raise InputError(
            f"line {line}: a 400 record needs a first and a last interval from 1 to {len(quality)}, and a quality"
        )
    quality[first - 1 : last] = row[3][0].upper() * (last + 1 - first)


def _sheet(suffix: str, days: list[_Day], tally: Tally) -> Sheet:
    remarks = Remarks(["NEM12 is on market time, UTC+10:00 all year"])
    latest = {(day.channel.nmi, day.date): day.updated for day in sorted(days, key=lambda day: day.updated)}
    current = [day for day in days if day.updated == latest[day.channel.nmi, day.date]]
    if len(current) < len(days):
        remarks.notes.append(
            f"dropped {counted(len(days) - len(current), 'day')} that a later update replaces"
        )
    flags = Counter(flag for day in current for flag in day.quality)
    remarks.notes += [
        f"the file marks {counted(flags[flag], 'value')} as {word}"
        for flag, word in _NOT_MEASURED.items()
        if flags[flag]
    ]
    unit = days[0].channel.unit
    records = [(0, ["Start", "End", "NMI", suffix])]
    for day in current:
        tally.count(day.line, len(day.values), 4)
        records += ((day.line, row) for row in _rows(day, unit))
    return Sheet(*Tally().take(records), declared=Declared(unit, channel=(suffix,), remarks=remarks))


def _rows(day: _Day, unit: Unit) -> Iterator[list[str]]:
    own = day.channel.unit
    if own.measure != unit.measure:
        raise InputError(f"line {day.line}: the channel changes from {quote(unit.name)} to {quote(own.name)}")
    date = f"{day.date:%Y-%m-%d}"
    edges = [date + clock for clock in _clocks(len(day.values))]
    for (start, end), value, quality in zip(pairwise(edges), day.values, day.quality, strict=True):
        try:
            null = quality == "N" or is_missing(value)
            cell = "" if null else Stored(float(plain(value).replace(",", ".")) * own.factor / unit.factor)
        except ValueError:
            raise InputError(f"line {day.line}: {quote(value)} is not a number") from None
        yield [start, end, day.channel.nmi, cell]


@cache
def _clocks(intervals: int) -> list[str]:
    return [f"T{minute // 60:02}:{minute % 60:02}+10:00" for minute in range(0, 1441, 1440 // intervals)]
