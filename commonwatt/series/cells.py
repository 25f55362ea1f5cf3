"""What sort of thing one cell holds."""

import re
from enum import IntEnum, auto
from functools import lru_cache

from commonwatt.series.numbers import is_missing, split_number
from commonwatt.series.stamps import numeric_stamps, split_stamp


class Cell(IntEnum):
    EMPTY = auto()
    NUMBER = auto()
    DATE = auto()  # with or without a time of day
    CLOCK = auto()
    TEXT = auto()


def cell_of(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


@lru_cache(maxsize=4096)
def classify(cell: str) -> Cell:
    if len(cell) < 64 and cell.isascii() and cell.replace(".", "", 1).isdigit():  # Most cells are.
        return Cell.NUMBER
    if is_missing(cell):
        return Cell.EMPTY
    if split_number(cell):
        return Cell.NUMBER
    if parts := split_stamp(cell):
        return Cell.DATE if parts[0].date else Cell.CLOCK
    return Cell.TEXT


def is_stamp(cell: str) -> bool:
    kind = classify(cell)
    if kind is Cell.NUMBER:
        return bool(re.fullmatch(r"20\d{6}(\d{4})?", cell)) or numeric_stamps([cell], named=False) is not None
    return kind in (Cell.DATE, Cell.CLOCK)
