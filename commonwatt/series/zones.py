"""Time zones, and from the clock on the wall to UTC."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache, partial
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from commonwatt.errors import InputError
from commonwatt.series.text import quote

Seconds = NDArray[np.int64]
HOUR, DAY = 3600, 86_400

_EPOCH = datetime(1970, 1, 1)
# Left out because they name several zones: IST, CST, AST.
_ABBREVIATIONS = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2,
    "EET": 2, "EEST": 3, "SAST": 2, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5, "ACDT": 10.5,
    "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "HST": -10,
    "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
}  # fmt: skip
_PAIRS = {
    "GMT/BST": "Europe/London", "WET/WEST": "Europe/Lisbon", "CET/CEST": "Europe/Brussels",
    "MEZ/MESZ": "Europe/Berlin", "EET/EEST": "Europe/Athens", "AEST/AEDT": "Australia/Sydney",
    "EST/EDT": "America/New_York", "CST/CDT": "America/Chicago", "MST/MDT": "America/Denver",
    "PST/PDT": "America/Los_Angeles", "NZST/NZDT": "Pacific/Auckland",
}  # fmt: skip
ABOUT_THE_ZONE = re.compile(r"zone\b|\btimes?(tamps)? (are|in)\b", re.I)
_OFFSET = r"(?:UTC|GMT)? ?([-+])(\d\d?)(?::?([0-5]\d))?"
_IN_TEXT = re.compile(
    rf"(?<![a-z])(?:{'|'.join(_PAIRS)}|(?:UTC|GMT) ?[-+]\d\d?(?::?\d\d)?"
    r"|(?-i:[A-Z][a-z]+/[A-Z][\w/+-]+)"
    rf"|UTC|GMT|(?-i:{'|'.join(name for name in _ABBREVIATIONS if name != 'Z')}))(?![a-z])"
    r"|(?-i:(?<=[a-z])UTC)",
    re.I,
)


@lru_cache(maxsize=256)
def find_zone(name: str) -> tzinfo | None:
    """The zone meant by a name such as Europe/London, CET/CEST or AEST, or by an offset such as +10:00."""
    short = name.strip().upper()
    if match := re.fullmatch(_OFFSET, short, re.A):
        size = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-size if match[1] == "-" else size) if size <= timedelta(hours=14) else None
    if short in _ABBREVIATIONS:
        return timezone(timedelta(hours=_ABBREVIATIONS[short]))
    try:
        return ZoneInfo(_PAIRS.get(short, name.strip()))
    except (KeyError, ValueError, OSError):
        return None


def named_zone(name: str) -> tzinfo:
    # As the name of a whole column's zone, CET means the clock of Central Europe, summer time included.
    zone = ZoneInfo(name) if name in ("WET", "CET", "EET") else find_zone(name)
    if zone is None:
        raise InputError(f'unknown timezone {quote(name)}; use a name such as "Europe/London", or "+10:00"')
    return zone


def zone_in(text: str) -> tzinfo | None:
    """The zone that a heading mentions."""
    names = (match[0] for match in _IN_TEXT.finditer(text[:300]))
    return next((named_zone(name) for name in names if find_zone(name)), None)


def offset_on_clock(clock: int, zone: tzinfo, fold: int = 0) -> int:
    offset = zone.utcoffset((_EPOCH + timedelta(seconds=clock)).replace(fold=fold))
    return int(offset.total_seconds()) if offset else 0


def local(instant: int, zone: tzinfo) -> datetime:
    return (_EPOCH + timedelta(seconds=int(instant))).replace(tzinfo=UTC).astimezone(zone)


def show(instant: int, zone: tzinfo) -> str:
    return local(instant, zone).isoformat(" ", "minutes")


def _offsets(times: Seconds, offset: Callable[[int], int]) -> Seconds:
    """Look offsets up once a day, and one by one only on the days when they change."""
    days, index = np.unique(times // DAY, return_inverse=True)
    first, last = (
        np.array([offset(day * DAY + shift) for day in days.tolist()], np.int64) for shift in (-1, DAY)
    )
    offsets: Seconds = first[index]
    for row in np.flatnonzero((first != last)[index]):
        offsets[row] = offset(int(times[row]))
    return offsets


def on_clock(instants: Seconds, zone: tzinfo) -> Seconds:
    """What the zone's clock shows at these instants."""
    return instants + _offsets(instants, partial(_offset_at, zone))


@lru_cache(maxsize=4096)
def _offset_at(zone: tzinfo, instant: int) -> int:
    return int((local(instant, zone).utcoffset() or timedelta()).total_seconds())


def instants(clock: Seconds, zone: tzinfo, fold: int = 0) -> Seconds:
    """When the zone's clock shows these times. In a repeated hour, `fold` picks the first or second pass."""
    return clock - _offsets(clock, lambda shown: offset_on_clock(shown, zone, fold))


def to_utc(clock: Seconds, zone: tzinfo) -> tuple[Seconds, NDArray[np.bool_]]:
    """The instants of times listed oldest first, and which of them the clock skips in spring."""
    early, late = instants(clock, zone, 0), instants(clock, zone, 1)
    seen: set[int] = set()
    previous, gone_back = None, False
    for row in np.flatnonzero(late > early):
        shown = int(clock[row])
        same_night = previous is not None and abs(shown - previous) < DAY
        gone_back = same_night and (gone_back or shown < (previous or 0))
        if gone_back or shown in seen:
            early[row] = late[row]
        seen.add(shown)
        previous = shown
    return early, late < early


def zone_changing_at(clock: int, forward: bool) -> str | None:
    """A well-known zone whose clock skips, or repeats, this time."""
    for name in _PAIRS.values():
        change = offset_on_clock(clock, ZoneInfo(name), 1) - offset_on_clock(clock, ZoneInfo(name), 0)
        if change and (change > 0) == forward:
            return name
    return None


def standard_time(zone: tzinfo, year: int) -> timezone:
    """The zone's clock without summer time."""
    offsets = (zone.utcoffset(datetime(year, month, 1)) or timedelta() for month in (1, 7))
    return timezone(min(offsets))
