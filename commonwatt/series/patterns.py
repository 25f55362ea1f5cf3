"""A typical year, week or day, laid over real dates."""

from calendar import isleap
from dataclasses import replace
from datetime import UTC, date, tzinfo

import numpy as np

from commonwatt.errors import InputError
from commonwatt.series.formats.sheet import MAX_CELLS
from commonwatt.series.intervals import Intervals, concatenated
from commonwatt.series.source import Remarks
from commonwatt.series.stamps import NO_YEAR
from commonwatt.series.weeks import WEEK
from commonwatt.series.zones import DAY, instants, local, offset_on_clock, standard_time


def _midnight(year: int, month: int, day: int) -> int:
    return (date(year, month, day) - date(1970, 1, 1)).days * DAY


def every_year(pattern: Intervals, zone: tzinfo, start: int, end: int, remarks: Remarks) -> Intervals:
    """A typical year has no clock changes, so it is on the zone's standard time."""
    standard = standard_time(zone, local(start, zone).year)
    offset = offset_on_clock(0, standard)
    years = range(local(start, standard).year, local(end - 1, standard).year + 1)
    _check_size(len(years) * len(pattern.start))
    leap_day = _midnight(NO_YEAR, 2, 29)
    pattern = _close_leap_day(pattern, leap_day)
    day = (pattern.start - leap_day) // DAY
    parts = []
    for year in years:
        winter, rest = (_midnight(year, month, 1) - _midnight(NO_YEAR, month, 1) - offset for month in (1, 3))
        parts.append(_moved(pattern.take(day < 0), winter))
        if isleap(year) and (day == 0).any():
            parts.append(_moved(pattern.take(day == 0), winter))
        elif isleap(year):
            parts.append(_moved(pattern.take(day == -1), winter + DAY))
            if start < leap_day + winter + DAY and leap_day + winter < end:
                remarks.notes.append(f"29 February {year} repeats 28 February")
        parts.append(_moved(pattern.take(day > 0), rest))
    remarks.notes.append(f"read as a typical year, on {standard} with no clock changes")
    return _joined(parts)


def one_year(pattern: Intervals) -> Intervals:
    """The pattern by itself, with 29 February only if it has one."""
    leap_day = _midnight(NO_YEAR, 2, 29)
    if ((_close_leap_day(pattern, leap_day).start - leap_day) // DAY == 0).any():
        return pattern
    return every_year(pattern, UTC, _midnight(NO_YEAR + 1, 1, 1), _midnight(NO_YEAR + 2, 1, 1), Remarks())


def _close_leap_day(pattern: Intervals, leap_day: int) -> Intervals:
    """Without 29 February, the interval that ends on 1 March at 00:00 belongs to the 28th."""
    stray = (pattern.start >= leap_day) & (pattern.start < leap_day + DAY)
    if stray.sum() != 1 or pattern.step >= DAY:
        return pattern
    return replace(pattern, start=pattern.start - DAY * stray, end=pattern.end - DAY * stray)


def every_day(pattern: Intervals, zone: tzinfo, start: int, end: int, remarks: Remarks) -> Intervals:
    remarks.notes.append("the file has times of day and no dates, so its one day is repeated")
    return _every(DAY, pattern, zone, start, end)


def every_week(pattern: Intervals, zone: tzinfo, start: int, end: int, remarks: Remarks) -> Intervals:
    remarks.notes.append("the file has days of the week and no dates, so its one week is repeated")
    return _every(WEEK, pattern, zone, start, end)


def _every(period: int, pattern: Intervals, zone: tzinfo, start: int, end: int) -> Intervals:
    """A typical day or week follows the local clock, as a time-of-use tariff does."""
    days = np.arange(start // period - 2, end // period + 3, dtype=np.int64) * period
    _check_size(len(days) * len(pattern.start))
    starts, ends = (instants((days[:, None] + times).ravel(), zone) for times in (pattern.start, pattern.end))
    stretch = (ends - starts) / np.tile(pattern.end - pattern.start, len(days)) if pattern.amounts else 1
    laid = Intervals(
        starts,
        ends,
        np.tile(pattern.values, len(days)) * stretch,
        np.tile(pattern.lines, len(days)),
        pattern.amounts,
    )
    return _joined([laid])


def _check_size(intervals: int) -> None:
    if intervals > MAX_CELLS:
        raise InputError(f"repeated over the run it makes more than {MAX_CELLS:,} intervals, the limit")


def _moved(part: Intervals, shift: int) -> Intervals:
    return replace(part, start=part.start + shift, end=part.end + shift)


def _joined(parts: list[Intervals]) -> Intervals:
    """Where a clock change or a short February makes intervals overlap, the later one wins."""
    whole = concatenated(parts)
    start, end, values = whole.start, whole.end, whole.values
    if not len(start):
        raise InputError("holds only 29 February, which the run does not have")
    cut = np.minimum(end, np.minimum.accumulate(np.append(start[1:], end[-1])[::-1])[::-1])
    if parts[0].amounts:
        values = values * ((cut - start) / np.maximum(end - start, 1))
    return replace(whole, end=cut, values=values).take(cut > start)
