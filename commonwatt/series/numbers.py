"""Columns of numbers, with either decimal mark."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from commonwatt.errors import InputError
from commonwatt.series.source import Remarks
from commonwatt.series.text import plain, quote

_MISSING = {"", "nan", "na", "n/a", "n.a.", "n/e", "#n/a", "#nv", "null", "none", "nil", "\\n", "?"}
_MISSING |= {"-", "--", "---", "missing", "no data", "unknown", "unavailable"}
_NOT_PLAIN = re.compile(r"\0(?!(?:-?[0-9]+(?:\.[0-9]+)?(?:e[-+]?[0-9]+)?)?(?:\0|\Z))")
"""Among cells that each start with a zero byte, one that is neither empty nor a bare number."""
_NUMBER = re.compile(
    r"(?P<sign>[-+(]?)(?:(?P<before>[$€£¥]) ?(?P<late_sign>-?))?"
    r"(?P<digits>[.,]?\d[\d.,' ]*?)(?P<exponent>e[-+]?\d{1,3})?(?P<close>[-)]?)"
    r" ?(?P<after>[km]?wh?|(?:[$€£¥¢pc]|ct|eur|usd|gbp)(?:/[km]wh)?)?",
    re.I | re.A,
)


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+|[1-9]\d?(?:{re.escape(group)}\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"(?:{grouped}|\d*)(?:[{decimal}]\d*)?", re.A)


_DIGITS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_BARE = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}


class Stored(str):
    """A number that a workbook stores as a number, so that its point is never a thousands mark."""

    __slots__ = ()


class Hints(NamedTuple):
    """What the rest of the file says about a column that does not show its decimal mark."""

    delimiter: str
    decimal: str | None


def is_missing(cell: str) -> bool:
    return len(cell) < 12 and plain(cell).lower() in _MISSING


@lru_cache(maxsize=4096)
def split_number(cell: str) -> re.Match[str] | None:
    match = _NUMBER.fullmatch(plain(cell)) if len(cell) < 64 else None
    if match is None or (match["sign"] == "(") != (match["close"] == ")"):
        return None
    return match if _marks(match["digits"]) else None


def _marks(digits: str) -> str:
    """The decimal marks under which these digits make a number."""
    if digits.isdigit():
        return ".,"
    return "".join(mark for mark, pattern in _DIGITS.items() if pattern.fullmatch(digits))


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if these cells show one and only one."""
    matches = (split_number(cell) for cell in cells if not isinstance(cell, Stored))
    marks = {_marks(match["digits"]) for match in matches if match} - {".,"}
    return marks.pop() if len(marks) == 1 else None


def parse_numbers(
    cells: Sequence[str], place: Callable[[int], str], decimal: str | None, hints: Hints, remarks: Remarks
) -> tuple[NDArray[np.float64], str]:
    """The values, NaN where one is missing, and the unit written beside them, if any."""

    def at(cell: str) -> str:
        return f"{place(cells.index(cell))}: {quote(cell)}"

    if decimal != "," and _all_plain(cells):
        numbers, unit = list(map(float, [cell or "nan" for cell in cells] if "" in cells else cells)), ""
    else:
        written = list(dict.fromkeys(cell for cell in cells if not isinstance(cell, Stored)))
        known, unit = _interpret(written, at, decimal, hints, remarks)
        numbers = [float(c) if isinstance(c, Stored) else known.get(c, math.nan) for c in cells]
    values = np.array(numbers, np.float64)
    if (absurd := np.abs(values) > 1e15).any():
        raise InputError(f"{at(cells[int(absurd.argmax())])} is too large to be a reading")
    return values, unit


def _all_plain(cells: Sequence[str]) -> bool:
    """The usual column: bare numbers, of which one shows that a point is a decimal point."""
    text = "\0" + "\0".join(cells)
    if text.count("\0") != len(cells) or _NOT_PLAIN.search(text):
        return False
    pointed = (cell for cell in cells if "." in cell and not isinstance(cell, Stored))
    return any(_marks(cell) == "." for cell in islice(pointed, 1000))


def _interpret(
    cells: list[str], at: Callable[[str], str], decimal: str | None, hints: Hints, remarks: Remarks
) -> tuple[dict[str, float], str]:
    matches: dict[str, re.Match[str]] = {}
    for cell in cells:
        if match := split_number(cell):
            matches[cell] = match
        elif not is_missing(cell):
            raise InputError(f"{at(cell)} is not a number; correct it or leave it empty")
    decimal = decimal or _decimal_mark(matches, at, hints, remarks)
    known = {}
    for cell, match in matches.items():
        if not _DIGITS[decimal].fullmatch(match["digits"]):
            raise InputError(
                f'{at(cell)} does not fit the decimal mark "{decimal}"; correct it, or set `decimal`'
            )
        size = float(match["digits"].translate(_BARE[decimal]) + (match["exponent"] or ""))
        known[cell] = -size if match["sign"] == "-" or match["late_sign"] or match["close"] else size
    return known, _shared_unit(matches, at)


def _decimal_mark(
    matches: dict[str, re.Match[str]], at: Callable[[str], str], hints: Hints, remarks: Remarks
) -> str:
    doubtful = None
    for cell, match in matches.items():
        if len(marks := _marks(match["digits"])) == 1:
            return marks
        if doubtful is None and ("." in match["digits"] or "," in match["digits"]):
            doubtful = cell
    if doubtful is None:
        return "."
    mark, other = ".," if "." in matches[doubtful]["digits"] else ",."
    delimiter, elsewhere = hints
    if mark == "." and delimiter == "," and elsewhere != ",":
        return "."
    if elsewhere:
        decimal = elsewhere
    elif any(re.fullmatch(r"[1-9]\d\d", match["digits"]) for match in matches.values()):
        decimal = other  # 987 beside 1,234
    elif (mark == ",") == (delimiter == ";"):
        decimal = mark
    else:
        raise InputError(
            f'{at(doubtful)} has a decimal or a thousands mark; set decimal = "." or decimal = ","'
        )
    role = "decimal" if decimal == mark else "thousands"
    remarks.notes.append(f"{at(doubtful)} is read as having a {role} mark (`decimal` settles it)")
    return decimal


def _shared_unit(matches: dict[str, re.Match[str]], at: Callable[[str], str]) -> str:
    units = {(match["before"] or "") + (match["after"] or ""): cell for cell, match in matches.items()}
    units.pop("", None)
    if len(units) > 1:
        first, second, *_ = units.values()
        raise InputError(f"{at(second)} has another unit than {quote(first)}; use one unit in a column")
    return next(iter(units), "")
