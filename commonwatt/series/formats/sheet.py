"""What every format is read into, and the limits on one file."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from commonwatt.errors import InputError
from commonwatt.series.source import Remarks
from commonwatt.series.units import Unit

MAX_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 250_000_000
MAX_ROWS = 2_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 25_000_000
MAX_DEPTH = 50
MAX_BLOCKS = 10_000


@dataclass(frozen=True)
class Declared:
    """What a structured format says outright. Its sheet is one row of names, and then only data."""

    unit: Unit | None = None
    about: tuple[str, ...] = ()  # stands for the text around a table
    channel: tuple[str, ...] = ()  # the names of the last column, if the format keeps its values there
    counter: bool = False
    remarks: Remarks = field(default_factory=Remarks)


@dataclass(frozen=True)
class Sheet:
    """Cells are stripped, and rows end at their last filled cell."""

    rows: list[list[str]]
    lines: list[int]
    name: str = ""  # in a workbook
    title: tuple[str, ...] = ()  # of one block among several
    delimiter: str = ""
    declared: Declared | None = None


@dataclass
class Tally:
    """Holds one file to the limits, over all of its sheets and with the empty cells."""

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


def trimmed(row: list[str]) -> list[str]:
    while row and not row[-1]:
        row.pop()
    return row


def check_blocks(blocks: int) -> None:
    if blocks > MAX_BLOCKS:
        raise InputError(f"holds more than {MAX_BLOCKS:,} blocks of data, the limit; export less")


def too_deep() -> InputError:
    return InputError(f"is nested more than {MAX_DEPTH} levels deep, the limit; save the data as CSV")
