"""Dates and times that are given as numbers: year, month and day; the hour; the period of the day."""

import re
from dataclasses import replace

import numpy as np

from commonwatt.errors import InputError
from commonwatt.series.cells import Cell
from commonwatt.series.source import Remarks
from commonwatt.series.stamps import MONTHS, NO_END, NO_YEAR, Stamps, Timing, day_number
from commonwatt.series.table import Rows, Table
from commonwatt.series.text import fold, plain, quote
from commonwatt.series.zones import DAY, HOUR, Seconds, zone_changing_at

_FIELDS = {
    "year": r"year|yr|jahr",
    "month": r"month|mo|monat",
    "day": r"day|dy|dayofmonth|tag",
    "hour": r"(hour|hr|stunde|hora|heure|ora|uur)(ofday|ending|beginning|starting)?|he",
    "minute": r"minute|min",
    "period": r"(settlement|trading)?(period|interval)(id|no|number)?|halfhour|sp",
    "time": r"(start|end)?time|hhmm|uhrzeit",
    "zone": r"(time)?zone|tz|(utc)?offset",
}
_OF_TIME = re.compile(
    r"time|hour|p[eé]ri[oó]d|interva|slot|quart|stunde|zeit|\b(mtu|ptu|pte|isp)\b|時|时|コマ", re.I
)
_OF_PLACE = re.compile(
    r"meter|z\w{1,2}hler|custom|client|kunde|home|house|haus|flat|apart|wohn|unit|site|user|device|panel|module"
    r"|string|channel|building|\bid\b",
    re.I,
)


def field_named(name: str) -> str | None:
    bare = fold(re.split(r"[(\[]", name)[0])
    return next((field for field, pattern in _FIELDS.items() if re.fullmatch(pattern, bare)), None)


def find_fields(table: Table) -> dict[str, int]:
    """The first column that is named as each field, and holds numbers. A month or a zone may be a name."""
    named = ((field_named(name), column) for column, name in reversed(list(enumerate(table.names))))
    return {
        field: column
        for field, column in named
        if field and (field == "month" or (table.kinds[column] is Cell.NUMBER) != (field == "zone"))
    }


def _whole(rows: Rows, column: int, field: str, most: int) -> Seconds:
    numbers = []
    for row, cell in enumerate(rows.cells(column)):
        if field == "month" and cell[:3].lower() in MONTHS:
            cell = str(MONTHS.index(cell[:3].lower()) + 1)
        match = re.fullmatch(r"([0-9]{1,4})(?:[.,]0*)?", plain(cell))
        if match is None or int(match[1]) > most:
            raise InputError(f"{rows.place(column, row)}: {quote(cell)} is not a possible {field}")
        numbers.append(int(match[1]))
    return np.array(numbers, np.int64)


def numbered_dates(rows: Rows, fields: dict[str, int]) -> Timing:
    limits = {field: most for field, most in (("year", 9999), ("month", 12), ("day", 31)) if field in fields}
    parts = {field: _whole(rows, fields[field], field, most).tolist() for field, most in limits.items()}
    years = parts.get("year", [NO_YEAR] * len(parts["day"]))
    days = list(map(day_number, years, parts["month"], parts["day"]))
    if None in days:
        raise InputError(f"{rows.place(fields['day'], days.index(None))}: there is no such date")
    stamps = Stamps(np.array(days, np.int64) * DAY, np.full(len(days), np.nan), "year" not in fields)
    return Timing(stamps, tuple(fields[field] for field in limits))


def numbered_times(rows: Rows, fields: dict[str, int], field: str, dates: Timing) -> Timing:
    """The times of day in the column of the hour, the period or the time as hhmm."""
    column = fields[field]
    numbers = _whole(rows, column, field, 25 if field == "hour" else 2400)
    lowest, highest = int(numbers.min()), int(numbers.max())
    short_day = field == "hour" and lowest == 1 and ((numbers[:-1] == 23) & (numbers[1:] == 1)).any()
    if field == "period" or highest == 25 or short_day:
        length = _period(lowest, highest)
        if length is None:
            raise InputError(f"column {rows.table.label(column)} does not number the periods of a whole day")
        stamps = Stamps(0 * numbers, dates.stamps.offset)
        return Timing(stamps, (column,), elapsed=((numbers - lowest) * length, length))
    seconds = numbers * HOUR if highest <= 24 else numbers // 100 * HOUR + numbers % 100 * 60
    columns, late_midnight = [column], bool(seconds.max() == DAY and lowest > 0)
    if "minute" in fields:
        seconds = seconds + _whole(rows, fields["minute"], "minute", 60) * 60
        seconds -= HOUR * (seconds.max() > DAY)  # Weather files count the hours from 1, and then the minute.
        columns.append(fields["minute"])
    return Timing(Stamps(seconds, dates.stamps.offset, late_midnight=late_midnight), tuple(columns))


def _period(lowest: int, highest: int) -> int | None:
    """Periods count on through a clock change, so a day may have an hour's worth more."""
    lengths = (n for n in (HOUR, 1800, 900, 300) if DAY <= (highest + 1 - lowest) * n <= DAY + HOUR)
    return next(lengths, None) if lowest <= 1 else None


def period_column(rows: Rows, dates: Timing, remarks: Remarks) -> int | None:
    """Whatever its heading, a column that counts through the rows of each date, and so through a whole day."""
    table, days = rows.table, dates.stamps.clock
    same_day = days[1:] == days[:-1]
    for column, name in enumerate(table.names[:12] if same_day.sum() > len(days) / 2 else ()):
        if not all(re.fullmatch(r"[0-9]{1,3}", cell) for cell in table.samples[column]):
            continue
        numbers = np.array([int(c) if re.fullmatch(r"[0-9]{1,3}", c) else -1 for c in rows.cells(column)])
        steps, of_time = np.diff(numbers)[same_day], _OF_TIME.search(name)
        counts = max((steps == 1).mean(), (steps == -1).mean()) > 0.9 and steps.all() and numbers.min() >= 0
        if counts and _period(numbers.min(), numbers.max()) and (of_time or not _OF_PLACE.search(name)):
            said = f"column {table.label(column)} is read as the number of a period in its day"
            (remarks.notes if of_time else remarks.warnings).append(f"{said} (`time_column` settles it)")
            return column
    return None


def counted_on(dates: Timing, times: Timing) -> Timing:
    """Times that run to 25:00 on the long day, or to 23:00 on the short, are time since midnight."""
    starts, last = times.stamps.clock, (times.ends or times.stamps).clock
    if len(steps := np.diff(np.unique(starts))) == 0 or (
        not ((last > DAY) & (last < NO_END)).any() and not _stops_short(dates, times)
    ):
        return times
    length = int(steps.min())
    elapsed = starts - length * (times.ends is None and starts.min() > 0)
    return replace(
        times, stamps=replace(times.stamps, clock=0 * starts), ends=None, elapsed=(elapsed, length)
    )


def _stops_short(dates: Timing, times: Timing) -> bool:
    if times.ends is None or not np.isnan(times.stamps.offset).all():
        return False
    days, ends = dates.stamps.clock, times.ends.clock
    for day in np.setdiff1d(days[ends == DAY - HOUR], days[(ends > DAY - HOUR) | (ends == 0)])[:100].tolist():
        hours = np.unique(times.stamps.clock[days == day] // HOUR)
        if len(hours) == 23 and zone_changing_at(day + 2 * HOUR, forward=True):
            return True
    return False
