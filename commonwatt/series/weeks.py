"""Days of the week, as tariffs name them. A set of days is a number whose lowest bit is Monday."""

import re
from functools import lru_cache

import numpy as np

from commonwatt.series.text import plain, words
from commonwatt.series.zones import DAY, Seconds

EVERY_DAY, WEEK = 0b1111111, 7 * DAY
MONDAY = 4 * DAY  # 5 January 1970

_DAYS = (
    "mo|mon|mondays?|montags?",
    "tu|tues?|tuesdays?|di|dienstags?",
    "we|wed|wednesdays?|mi|mittwochs?",
    "th|thu|thurs?|thursdays?|do|donnerstags?",
    "fr|fri|fridays?|freitags?",
    "sa|sat|saturdays?|samstags?",
    "su|sun|sundays?|so|sonntags?",
)
_GROUPS = {
    r"(week|work|working|business) ?days?|wochentags?": 0b0011111,
    r"week-? ?ends?|wochenende": 0b1100000,
    r"all( days| week)?|any|daily|every ?day|täglich": EVERY_DAY,
}
_DAY = f"(?:{'|'.join(_DAYS)})"
_ITEM = re.compile(
    rf"\b(?:(?P<group>{'|'.join(_GROUPS)})|(?P<first>{_DAY})\.?(?: ?(?:-|to|through|bis) ?(?P<last>{_DAY}))?)\b"
)


@lru_cache(maxsize=256)
def days_in(text: str, alone: bool = True) -> int:
    """The days that a text names, as in Mon-Fri or "Sat, Sun". With `alone`, none if it says more than that."""
    text, days = words(plain(text[:100])).lower(), 0
    for item in _ITEM.finditer(text):
        if item["group"]:
            days |= next(group for name, group in _GROUPS.items() if re.fullmatch(name, item["group"]))
        else:
            first, last = (_number(name) for name in (item["first"], item["last"] or item["first"]))
            days |= sum(1 << (first + n) % 7 for n in range((last - first) % 7 + 1))
    return 0 if alone and re.sub(r"\b(and|und)\b|[\s,.;/&+]", "", _ITEM.sub("", text)) else days


def _number(name: str) -> int:
    return next(number for number, day in enumerate(_DAYS) if re.fullmatch(day, name))


def days_of_rows(cells: list[str]) -> Seconds | None:
    """The days of each row, if every cell names some. One day alone only says when a typical day was logged."""
    days = {cell: days_in(cell) for cell in set(cells)}
    if 0 in days.values() or set(days.values()) in ({EVERY_DAY}, *({1 << n} for n in range(7))):
        return None
    return np.array([days[cell] for cell in cells], np.int64)


def divide_the_week(days: list[int]) -> bool:
    return len(days) > 1 and all(days) and all(sum(each >> n & 1 for each in days) == 1 for n in range(7))
