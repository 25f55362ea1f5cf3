"""What every format is read into, and the limits on one file."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from commonwatt.errors import InputError
from commonwatt.series.numbers import Stored
from commonwatt.series.source import Remarks
from commonwatt.series.units import Unit

MAX_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 250_000_000
MAX_ROWS = 2_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 25_000_000
MAX_DEPTH = 50
MAX_BLOCKS = 10_000
MAX_FILES = 10_000
MAX_ROW_CHARACTERS = 5_000_000
MAX_ELEMENTS = 6_000_000  # of XML, with their attributes
MAX_ITEMS = 12_000_000  # of JSON: keys, values, lists and objects


class NoData(InputError):
    """The file is not a damaged table, but no table at all. Among several files it is passed over."""


@dataclass(frozen=True)
class Declared:
    """What a structured format says outright. Its sheet is one row of names, and then only data."""

    unit: Unit | None = None
    about: tuple[str, ...] = ()  # stands for the text around a table
    channel: tuple[str, ...] = ()  # the names of the last column, if the format keeps its values there
    counter: bool | None = None  # None if the format cannot be relied on to say
    units: tuple[tuple[str, Unit], ...] = ()  # fields beside the table that give a unit, the nearest first
    parts: str = ""  # a column that names parts of one whole, such as phases, which are added
    site: str = ""  # a column that names sites, which are added only if `where` says so
    remarks: Remarks = field(default_factory=Remarks)


class Merged(str):
    """What a workbook's merged cell holds. Every cell that it covers is the same object."""


class MergedNumber(Merged, Stored):
    pass


@dataclass(frozen=True)
class Sheet:
    """Cells are stripped, and rows end at their last filled cell."""

    rows: list[list[str]]
    lines: list[int]
    name: str = ""  # in a workbook
    title: tuple[str, ...] = ()  # of one block among several
    delimiter: str = ""
    declared: Declared | None = None
    merged: bool = False  # some cells are `Merged`
    epoch: int = 1900  # the year from which a workbook counts days


@dataclass
class Tally:
    """Holds a file to the limits, over all of its sheets and with the empty cells."""

    cells: int = 0
    rows: int = 0

    def take(self, records: Iterable[tuple[int, list[str]]]) -> tuple[list[list[str]], list[int]]:
        """The rows, and their lines."""
        rows, lines = [], []
        for line, row in records:
            self.count(line, 1, len(row))
            rows.append(trimmed(row))
            lines.append(line)
        return rows, lines

    def count(self, line: int, rows: int, width: int) -> None:
        self.rows += rows
        self.cells += rows * (width or 1)
        if self.rows > MAX_ROWS + 1 or width > MAX_COLUMNS or self.cells > MAX_CELLS:
            raise InputError(
                f"line {line}: past the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns "
                f"or {MAX_CELLS:,} cells; export less"
            )


def continues_merge(row: list[str], column: int) -> bool:
    """Is this cell merged with the one on its left?"""
    return 0 < column < len(row) and isinstance(row[column], Merged) and row[column] is row[column - 1]


def trimmed(row: list[str]) -> list[str]:
    while row and not row[-1]:
        row.pop()
    return row


def check_blocks(blocks: int) -> None:
    if blocks > MAX_BLOCKS:
        raise InputError(f"holds more than {MAX_BLOCKS:,} blocks of data, the limit; export less")


def too_long() -> InputError:
    return InputError(f"has more than {MAX_ROWS:,} rows, the limit; export a shorter period")


def too_deep() -> InputError:
    return InputError(f"is nested more than {MAX_DEPTH} levels deep, the limit; save the data as CSV")
