"""NEM12, Australia's interval meter data (AEMO, Meter Data File Format Specification NEM12 & NEM13).

A 200 record opens a channel of one site. Each 300 record is a day of it, and 400 records give the quality
of that day's intervals. Times are market time all year: UTC+10:00, or UTC+08:00 in Western Australia.
"""

import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from commonwatt.errors import InputError
from commonwatt.series.cells import cell_of
from commonwatt.series.formats.sheet import Declared, NoData, Sheet, Tally, check_blocks
from commonwatt.series.numbers import Stored, is_missing
from commonwatt.series.source import Remarks
from commonwatt.series.stamps import day_number
from commonwatt.series.text import plain, quote
from commonwatt.series.units import Unit, exact_unit
from commonwatt.series.zones import HOUR, find_zone, offset_on_clock, standard_time
from commonwatt.words import counted

_QUALITY = re.compile(r"[AEFNSV](\d\d)?", re.I)
_NOT_MEASURED = {"E": "estimated", "S": "substituted", "F": "substituted for good"}
# Western Power's and Horizon Power's.
_WESTERN_NMI = re.compile(r"80(0[1-9]|1[0-9]|2[01])[0-9]{6,7}|WAAA\w{6,7}")


@dataclass(frozen=True)
class _Channel:
    nmi: str
    suffix: str
    meter: str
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


def is_western(timezone: str | None) -> bool | None:
    """Which market's clock a zone means, if either. Sydney's means market time, which has no summer time."""
    zone = find_zone(timezone) if timezone else None
    hours = offset_on_clock(0, standard_time(zone, 2020)) / HOUR if zone else 0
    return hours == 8 if hours >= 8 else None


def read_nem12(sheet: Sheet, western: bool | None) -> list[Sheet]:
    """A sheet for each channel, such as E1 or B1. Unless `western` says, a site's NMI shows its market."""
    channels: dict[str, list[_Day]] = {}
    for day in _days(sheet):
        channels.setdefault(day.channel.suffix, []).append(day)
    if not channels:
        raise NoData("is NEM12 with no 300 records, so it holds no readings")
    check_blocks(len(channels))
    tally = Tally()
    return [_sheet(suffix, days, western, tally) for suffix, days in channels.items()]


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
    if not (suffix and re.fullmatch(r"0*[1-9][0-9]{0,3}", minutes)) or 1440 % int(minutes):
        raise InputError(
            f"line {line}: a 200 record needs a channel in field 5, and in field 9 an interval that divides a day"
        )
    known = exact_unit(unit.upper()) or Unit(unit or "no unit", "other", 1.0)  # Case means nothing here.
    return _Channel(plain(row[1]), suffix.upper(), plain(row[6]), known, 1440 // int(minutes))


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


def _sheet(suffix: str, days: list[_Day], western: bool | None, tally: Tally) -> Sheet:
    unit, remarks = days[0].channel.unit, Remarks()
    if other := next((day for day in days if day.channel.unit.measure != unit.measure), None):
        raise InputError(
            f"line {other.line}: the channel changes from {quote(unit.name)} to {quote(other.channel.unit.name)}"
        )
    by_date: dict[tuple[str, datetime], list[_Day]] = defaultdict(list)
    for day in days:
        tally.count(day.line, len(day.values), 4)
        by_date[day.channel.nmi, day.date].append(day)
    records, flags, replaced = [(0, ["Start", "End", "NMI", suffix])], Counter[str](), 0
    offsets = {nmi: _offset(nmi, western, remarks) for nmi in dict.fromkeys(nmi for nmi, _ in by_date)}
    for (nmi, date), versions in by_date.items():
        current, readings = _current(versions, unit)
        replaced += len(versions) - len(current)
        flags.update(flag for day in current for flag in day.quality)
        for day, values in zip(current, readings, strict=False):
            edges = [f"{date:%Y-%m-%d}" + clock for clock in _clocks(len(values), offsets[nmi])]
            cells = ("" if math.isnan(value) else Stored(value) for value in values.tolist())
            records += (
                (day.line, [*span, nmi, cell]) for span, cell in zip(pairwise(edges), cells, strict=True)
            )
    if replaced:
        remarks.notes.append(f"dropped {counted(replaced, 'day')} that a later update replaces")
    remarks.notes += [
        f"the file marks {counted(flags[flag], 'value')} as {word}"
        for flag, word in _NOT_MEASURED.items()
        if flags[flag]
    ]
    declared = Declared(unit, channel=(suffix,), counter=False, site="NMI", remarks=remarks)
    return Sheet(*Tally().take(records), declared=declared)


def _offset(nmi: str, western: bool | None, remarks: Remarks) -> str:
    by_nmi = bool(_WESTERN_NMI.fullmatch(nmi))
    offset = "+08:00" if (by_nmi if western is None else western) else "+10:00"
    said = Remarks([f"NEM12 is on market time, UTC{offset} all year"])
    if western is not None and western != by_nmi:
        said.warnings.append(
            f"an NMI is {'' if by_nmi else 'not '}Western Australia's, but `timezone` puts it on UTC{offset}"
        )
    remarks.extend(said)
    return offset


def _current(versions: list[_Day], unit: Unit) -> tuple[list[_Day], list[NDArray[np.float64]]]:
    """The versions of a day that count, and their values: the latest, or the sum where a meter was changed."""
    versions = sorted(versions, key=lambda day: day.updated)
    meters = list({replace(day.channel, unit=unit): day for day in versions}.values())
    if len(meters) > 1:
        finest = math.lcm(*(len(day.values) for day in meters))
        shares = [finest // len(day.values) for day in meters]
        parts = np.array(
            [np.repeat(_values(day, unit) / n, n) for day, n in zip(meters, shares, strict=True)]
        )
        # Each meter pads the day with nulls or zeros. Both may have counted in the interval of the change.
        counting = np.nan_to_num(parts) != 0
        in_turn = (counting.sum(axis=0) > 1).sum() <= max(shares)
        sent_again = ((parts[1:] == parts[0]) & counting[0]).any()
        if in_turn and not sent_again:
            return meters, [np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0))]
    latest = [day for day in versions if day.updated == versions[-1].updated]
    return latest, [_values(day, unit) for day in latest]


def _values(day: _Day, unit: Unit) -> NDArray[np.float64]:
    numbers = []
    for value, quality in zip(day.values, day.quality, strict=True):
        try:
            null = quality == "N" or is_missing(value)
            numbers.append(math.nan if null else float(plain(value).replace(",", ".")))
        except ValueError:
            raise InputError(f"line {day.line}: {quote(value)} is not a number") from None
        if abs(numbers[-1]) > 1e15:
            raise InputError(f"line {day.line}: {quote(value)} is too large to be a reading")
    return np.array(numbers, np.float64) * day.channel.unit.factor / unit.factor


@cache
def _clocks(intervals: int, offset: str) -> list[str]:
    return [f"T{minute // 60:02}:{minute % 60:02}{offset}" for minute in range(0, 1441, 1440 // intervals)]
