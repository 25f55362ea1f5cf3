"""CSV and its kin."""

import csv
import io
import re
import sys
from collections.abc import Iterator

from commonwatt.errors import InputError
from commonwatt.series.cells import Cell, classify
from commonwatt.series.formats.sheet import (
    MAX_CELLS,
    MAX_COLUMNS,
    MAX_ROW_CHARACTERS,
    MAX_ROWS,
    Sheet,
    Tally,
    too_long,
    trimmed,
)

_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.I)
_SPACES = " \t\v\f\x1c\x1d\x1e\x1f"
_SMALL = 2_000_000
"""Characters. Such a file is within the limits on rows and cells, and its equal cells need not share memory."""


def read_delimited(text: str, decimal: str | None) -> Sheet:
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > MAX_ROWS:
        raise too_long()
    if declared := _DECLARATION.match(text):
        delimiter, text = declared[1], "\n" + text[declared.end() :]
    else:
        delimiter = _delimiter(text[:200_000].split("\n")[:300], decimal)
    if len(text) > MAX_CELLS and '"' not in text and delimiter != " " and text.count(delimiter) > MAX_CELLS:
        raise InputError(f"has more than {MAX_CELLS:,} cells, the limit; export less")
    rows = _bare_rows(text, delimiter) or Tally().take(_records(text, delimiter))
    return Sheet(*rows, delimiter=delimiter)


def _bare_rows(text: str, delimiter: str) -> tuple[list[list[str]], list[int]] | None:
    """What `_records` gives, in a third of the time, for a small file with no quotation marks."""
    if len(text) > _SMALL or '"' in text or delimiter == " ":
        return None
    lines = text.removesuffix("\n").split("\n")
    if max(map(len, lines)) >= MAX_COLUMNS:
        return None
    rows, body = [line.split(delimiter) for line in lines], text[len(lines[0]) :]
    padded = not body.isascii() or any(space in body for space in _SPACES if space != delimiter)
    for row in rows if padded else rows[:1]:
        row[:] = map(str.strip, row)
    return [row if row[-1] else trimmed(row) for row in rows], list(range(1, len(rows) + 1))


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The mark that splits the lines into the most numbers and dates."""

    def score(mark: str) -> int:
        rows = (next(csv.reader([line[:2000]], delimiter=mark, skipinitialspace=True), []) for line in lines)
        cells = (cell.strip() for row in rows if len(row) > 1 for cell in row[:20])
        return sum(len(cell) for cell in cells if classify(cell) not in (Cell.TEXT, Cell.EMPTY))

    marks = [mark for mark in "\t;|," if any(mark in line for line in lines)] or [","]
    best = max(marks, key=score) if len(marks) > 1 else marks[0]
    return "\t" if best == "," and _one_column_with_commas(lines, decimal) else best


def _one_column_with_commas(lines: list[str], decimal: str | None) -> bool:
    """Lines such as `1,5` are one number each if their heading is one name."""
    filled = [line.strip() for line in lines if line.strip()]
    numbers = [line for line in filled if line[0] in "-0123456789"]
    if not numbers or not all(re.fullmatch(r"-?\d+(\.\d{3})*(,\d+)?", line) for line in numbers):
        return False
    first = filled.index(numbers[0])
    return decimal == "," or (first > 0 and "," not in filled[first - 1])


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    line, characters = 1, 0

    def lines() -> Iterator[str]:
        """A row is measured before it is split, since its cells take many times its size."""
        nonlocal characters
        for each in io.StringIO(text):
            if (characters := characters + len(each)) > MAX_ROW_CHARACTERS:
                raise InputError(
                    f"line {line}: is longer than {MAX_ROW_CHARACTERS:,} characters, the limit; "
                    "save the data with a row for each interval"
                )
            yield each

    try:
        reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
        for row in reader:
            if reader.line_num > line and any(_swallows_rows(cell, delimiter) for cell in row):
                raise InputError(f'line {line}: a quotation mark (") is opened and not closed')
            yield line, list(map(sys.intern, map(str.strip, row)))
            line, characters = reader.line_num + 1, 0
    except InputError:
        raise
    except (csv.Error, ValueError):
        raise InputError(
            f'line {line}: cannot be split into cells; is a quotation mark (") left open?'
        ) from None


def _swallows_rows(cell: str, delimiter: str) -> bool:
    later = (line.split(delimiter)[:20] for line in cell.split("\n")[1:5])
    return any(classify(part.strip()) in (Cell.NUMBER, Cell.DATE) for line in later for part in line)
