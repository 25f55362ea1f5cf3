"""Where the table is in a sheet: its heading, its rows, and the text around it."""

import difflib
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from commonwatt.errors import InputError
from commonwatt.series.cells import Cell, cell_of, classify
from commonwatt.series.formats.sheet import Declared, NoData, Sheet, continues_merge
from commonwatt.series.numbers import Hints, evident_mark, parse_numbers
from commonwatt.series.source import Remarks
from commonwatt.series.stamps import hour_ranges
from commonwatt.series.text import fold, listing, plain, quote
from commonwatt.series.units import is_unit, unit_in
from commonwatt.words import counted

_SUMMARY = re.compile(
    r"(grand |sub-?|daily |column )?(totals?|totaa?le?|sums?|\w*summen?|somme|summ?a|gesamt|average|mean|max|min|Σ)\b",
    re.I,
)
_START_OF_STAMP = re.compile(r"\d+[-/.:]|\d{6}|\d.{0,30}\d:\d")
_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")


class NoNumbers(NoData):
    def __init__(self) -> None:
        super().__init__("holds no rows of numbers; cells must be separated by commas, semicolons or tabs")


def spread(size: int, most: int) -> list[int]:
    """A sample of rows: a run from the top, and the others scattered so that they miss no time of day."""
    if size <= 2 * most:
        return list(range(size))
    return sorted({*range(most), *(int(size * (i * 0.618034 % 1)) for i in range(most))})


class _Shape:
    """Which columns hold times and numbers in the sheet's usual row."""

    def __init__(self, rows: list[list[str]]) -> None:
        votes: Counter[tuple[tuple[int, ...], tuple[int, ...]]] = Counter()
        sample = (row for index in spread(len(rows), 100) if not counts_columns(row := rows[index]))
        for kinds, times in Counter(tuple(map(classify, row[:40])) for row in sample).items():
            dates, clocks, numbers = (
                tuple(c for c, kind in enumerate(kinds) if kind is wanted)
                for wanted in (Cell.DATE, Cell.CLOCK, Cell.NUMBER)
            )
            if numbers:
                votes[dates or clocks, numbers] += times * (len(numbers) + 8 * bool(dates or clocks))
        if not votes:
            raise NoNumbers
        self.times, self.numbers = votes.most_common(1)[0][0]

    def fits(self, row: list[str], surely: bool = False) -> bool:
        """Is this a row of data? Unless `surely`, one with a damaged stamp or with no values counts."""
        if not row or is_aside(row) or counts_columns(row):
            return False
        kinds = Counter(classify(cell_of(row, column)) for column in self.numbers)
        if self.times:
            stamp = cell_of(row, self.times[0])
            if classify(stamp) in (Cell.DATE, Cell.CLOCK):
                return not surely or kinds[Cell.NUMBER] > 0
            return not surely and bool(_START_OF_STAMP.match(stamp)) and kinds[Cell.NUMBER] > 0
        words = kinds.total() - kinds[Cell.NUMBER] - kinds[Cell.EMPTY]
        if surely:
            return 2 * kinds[Cell.NUMBER] > kinds.total() and not words
        if not words:
            return kinds[Cell.NUMBER] > 0 or classify(row[0]) is not Cell.TEXT
        # Taking a damaged first row for the heading would move every value by a slot.
        return kinds[Cell.NUMBER] > words or classify(row[0]) is Cell.NUMBER or _is_damaged_number(row[0])

    def holds_values(self, row: list[str]) -> bool:
        return 2 * sum(classify(cell_of(row, column)) is Cell.NUMBER for column in self.numbers) > len(
            self.numbers
        )

    def names(self, row: list[str]) -> bool:
        """Could this row name the columns? A title does not reach across them."""
        filled = sum(bool(cell_of(row, column)) for column in self.numbers)
        return 2 * filled >= len(self.numbers) and (len(row) > 1 or self.numbers == (0,))


def _across(row: list[str], width: int) -> list[str]:
    """Headings over several columns, with a cell for each column; or else the row itself.

    Saved as text, such a heading is only in its first column, and is known by its unit.
    """
    if not row[0] and any(continues_merge(row, column) for column in range(len(row))):
        return row + [""] * (width - len(row))
    if len({unit_in(cell[:300]) for cell in row[:400]} - {None}) < 2 or Cell.NUMBER in map(
        classify, row[:400]
    ):
        return row
    filled = row[:1]
    for column in range(1, max(width, len(row))):
        filled.append(cell_of(row, column) or filled[-1])
    return filled


def _is_damaged_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?inf(inity)?|#[A-Z/0]+[!?]|([a-z]+ |[<>~])?\d+[.,]\d+\W?", cell[:40]))


def is_aside(row: list[str]) -> bool:
    """A comment or a total."""
    first = row[0] or next(cell for cell in row if cell)
    if first[0].isdigit():
        return False
    if first[0] == "#":
        return not re.fullmatch(r"#(\d+|[A-Z/0]+[!?]?)", first)  # a row's number, or a spreadsheet's error
    return bool(_SUMMARY.match(first)) and not any(classify(cell) is Cell.DATE for cell in row[:10])


def counts_columns(row: list[str]) -> bool:
    """A heading such as `,0,1` or `Date,1,2,...,24`."""
    if len(row) > 1 and not row[0] and row[1:] == [str(n) for n in range(len(row) - 1)]:
        return True
    digits = [cell for cell in row if cell.isdigit()] if len(row) > 24 else []
    ascending = len(digits) >= 24 and digits == [str(n + (digits[0] == "1")) for n in range(len(digits))]
    return ascending and not any(classify(cell) is Cell.DATE for cell in row[:10])


class Table:
    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self.declared = sheet.declared or Declared()
        self.remarks = Remarks()
        self.remarks.extend(self.declared.remarks)
        self.joined = ""  # the blocks, if this table is several
        self.left_out = ""  # many rows of numbers that are not read
        self.heading_line = ""
        self.group_lines: list[str] = []  # headings over some of the columns
        self._heading: list[str] = []
        self.above: list[list[str]] = []
        self.below: list[list[str]] = []
        self.upper: list[list[str]] = []  # the nearest of `_upper_names`, which may give a unit
        self._upper_names: list[list[str]] = []
        self.units: list[str] = []
        self._groups: dict[tuple[int, ...], dict[tuple[str, ...], Sequence[int]]] = {}
        self._numbers: dict[object, tuple[NDArray[np.float64], str, Remarks]] = {}
        if sheet.declared:
            self.names, self.surroundings = [name[:300] for name in sheet.rows[0]], list(sheet.declared.about)
            self.rows, self.lines, self.width = sheet.rows[1:], sheet.lines[1:], len(self.names)
        else:
            shape = _Shape(sheet.rows)
            first, last = (_edge(sheet.rows, shape, step) for step in (1, -1))
            self._read_heading(shape, first)
            self._read_body(shape, first, last)
            footer = [index for index in range(last + 1, len(sheet.rows)) if sheet.rows[index]]
            self.below = [sheet.rows[index] for index in footer[:100]]
            self.surroundings += [" ".join(row)[:300] for row in self.below]
            self._note_skipped(footer, "after the data")
            self._count_left_out(range(first), 50)
            self._count_left_out(footer, max(6, min(25, len(self.rows) // 5)))
        self._all = range(len(self.rows))
        self._groups[()] = {(): self._all}
        self._spell_out_hours()

    def _spell_out_hours(self) -> None:
        """Alone, 01-02 could be a date. Only its whole column shows that it is an hour."""
        for column in range(min(self.width, 12)):
            if re.fullmatch(r"\d\d? ?[^\w.,] ?\d\d?", cell_of(self.rows[0], column)):
                spelled = hour_ranges({cell_of(row, column) for row in self.rows})
                for row in self.rows if spelled else ():
                    row[column] = spelled[row[column]]

    def _read_heading(self, shape: _Shape, first: int) -> None:
        self.above = above = [row for row in self.sheet.rows[:first] if row][-200:]
        self.surroundings = [" ".join(row).strip()[:300] for row in above]
        sums = [row for row in above[-6:] if is_aside(row) and row[0][:1] != "#" and shape.holds_values(row)]
        wide = [row for row in above[-6:] if shape.names(row) and row not in sums]
        if wide and _is_unit_row(wide[-1], shape) and len(wide) > 1:
            self.units = wide.pop()
        self._heading = wide[-1] if wide else []
        self.heading_line = " ".join(self._heading).strip()[:300]
        self.names = [plain(name).lstrip("# ")[:300] for name in self._heading]
        # Some headings take several rows: a device, its channel, the kind of reading.
        top = next((n for n in reversed(range(len(above))) if above[n] is self._heading), 0)
        for n in reversed(range(max(0, top - 20), top)):
            row = _across(above[n], len(self._heading))
            if len(row) == len(self._heading) and (shape.names(row) or row is not above[n]):
                self.group_lines += [self.surroundings[n]] * (row is not above[n])
                self._upper_names.append(cells := [cell[:300] for cell in row])
                self.upper += [cells] * (n >= len(above) - 6 - len(sums))

    def _read_body(self, shape: _Shape, first: int, last: int) -> None:
        body = self.sheet.rows[first : last + 1]
        # In a bare list of values a blank line is a missing value, unless every other line is blank.
        keep_blanks = all(len(row) <= 1 for row in body) and any(body[1::2])
        while keep_blanks and self._heading and not self.sheet.rows[first - 1]:
            first -= 1
        self.rows, self.lines = self.sheet.rows[first : last + 1], self.sheet.lines[first : last + 1]
        headings = self._heading, self.units
        asides = [
            index
            for index, row in enumerate(self.rows, first)
            if row
            and (row in headings or (not "0" <= row[0] < ":" and is_aside(row)))  # Most start with a digit.
        ]
        if asides or not (keep_blanks or all(self.rows)):
            skipped = set(asides)
            kept = [n for n, row in enumerate(self.rows) if (row or keep_blanks) and first + n not in skipped]
            self.rows, self.lines = [self.rows[n] for n in kept], [self.lines[n] for n in kept]
        if not self.rows:
            raise NoNumbers
        self._note_skipped(asides, "of totals, comments or headings")
        widest = max(map(len, self.rows))
        self.width = max(len(self.names), widest)
        self.names += [""] * (self.width - len(self.names))
        if 0 < len(self._heading) < widest and self.sheet.delimiter == ",":
            self._refuse_spilled_cells()

    def _refuse_spilled_cells(self) -> None:
        for row, line in zip(self.rows, self.lines, strict=True):
            if len(row) > len(self._heading) and re.fullmatch(r"\d[\d.]*", row[len(self._heading)]):
                raise InputError(
                    f"line {line}: has {len(row)} cells under {counted(len(self._heading), 'heading')}; "
                    "name every column, and put numbers that hold commas in quotation marks"
                )

    def _note_skipped(self, indices: list[int], where: str) -> None:
        if indices:
            line, text = self.sheet.lines[indices[0]], " ".join(self.sheet.rows[indices[0]])
            self.remarks.notes.append(
                f"skipped {counted(len(indices), 'line')} {where}, from line {line}: {quote(text)}"
            )

    def _count_left_out(self, indices: Sequence[int], many: int) -> None:
        """A preamble or a footer holds a few numbers. Many more are likely data that was not understood."""
        rows = ((index, self.sheet.rows[index]) for index in indices)
        held = [n for n, row in rows if row and not is_aside(row) and Cell.NUMBER in map(classify, row[:400])]
        if len(held) >= many:
            first, last = (self.sheet.lines[held[n]] for n in (0, -1))
            self.left_out = (
                f"{len(held):,} rows from line {first} to {last} hold numbers, but do not fit the table: "
                f"{quote(' '.join(self.sheet.rows[held[0]]))}"
            )

    @cached_property
    def samples(self) -> list[list[str]]:
        """For each column, some of its cells."""
        rows = [self.rows[index] for index in spread(len(self.rows), 100 if self.width < 200 else 10)]
        return [[cell_of(row, column) for row in rows] for column in range(self.width)]

    @cached_property
    def kinds(self) -> list[Cell]:
        """What each column mostly holds."""
        votes = (Counter(map(classify, set(cells))) for cells in self.samples)
        return [
            max(vote, key=lambda kind: (kind is not Cell.EMPTY, vote[kind], -kind.value)) for vote in votes
        ]

    @cached_property
    def hints(self) -> Hints:
        columns = (cells for cells, kind in zip(self.samples, self.kinds, strict=True) if kind is Cell.NUMBER)
        return Hints(self.sheet.delimiter, evident_mark({cell for cells in columns for cell in cells}))

    @cached_property
    def _by_name(self) -> list[dict[str, list[int]]]:
        """Ways to spell each name, from the strictest to the loosest."""
        spellings: list[dict[str, list[int]]] = [defaultdict(list) for _ in range(4)]
        for column, name in enumerate(self.names):
            spellings[1][_letters(name + cell_of(self.units, column))].append(column)
            if not continues_merge(self._heading, column):
                spellings[0][fold(name)].append(column)
                spellings[2][fold(_BRACKETS.sub("", name))].append(column)
            for upper in {fold(cell_of(row, column)) for row in self._upper_names}:
                spellings[3][upper].append(column)
        for alias in self.declared.channel:
            spellings[3][fold(alias)].append(self.width - 1)
        return spellings

    def matching(self, name: str) -> list[int]:
        keys = zip(self._by_name, (fold(name), _letters(name), fold(name), fold(name)), strict=True)
        found = next((spelling[key] for spelling, key in keys if key and key in spelling), [])
        return [column for column in found if self.names[column] == name] or found

    def find(self, name: str | int, key: str) -> int:
        """The column that the user means by a name, or by a number that starts at 1."""
        found = self.matching(name) if isinstance(name, str) else []
        if len(found) == 1:
            return found[0]
        if found:
            numbers = listing(str(column + 1) for column in found)
            raise InputError(f"{quote(name)} names columns {numbers}; set `{key}` to one of these numbers")
        if re.fullmatch(r"[0-9]{1,6}", str(name)) and 1 <= int(name) <= self.width:
            return int(name) - 1
        near = difflib.get_close_matches(str(name)[:300], self.names[:500], 1)
        hint = f"; did you mean {quote(near[0])}?" if near else "."
        raise InputError(
            f"`{key}` asks for {quote(name)}, and there is no such column{hint} "
            f"The columns, counted from 1, are {listing(map(self.label, range(self.width)), 20)}"
        )

    def label(self, column: int) -> str:
        return quote(self.names[column]) if self.names[column] else str(column + 1)

    def place(self, row: int, column: int) -> str:
        return f"line {self.lines[row]}, column {self.label(column)}"

    def cells(self, rows: Sequence[int], column: int) -> list[str]:
        chosen = self.rows if rows is self._all else [self.rows[row] for row in rows]
        try:
            return list(map(itemgetter(column), chosen))
        except IndexError:
            return [cell_of(row, column) for row in chosen]

    def numbers(
        self, rows: Sequence[int], columns: tuple[int, ...], decimal: str | None
    ) -> tuple[NDArray[np.float64], str, Remarks]:
        """These cells' values, row by row, and any unit beside them. `rows` must come from `groups`."""

        def place(index: int) -> str:
            return self.place(rows[index // len(columns)], columns[index % len(columns)])

        key = id(rows), columns, decimal
        if key not in self._numbers:
            by_column, remarks = [self.cells(rows, column) for column in columns], Remarks()
            cells = (
                by_column[0] if len(columns) == 1 else list(chain.from_iterable(zip(*by_column, strict=True)))
            )
            self._numbers[key] = *parse_numbers(cells, place, decimal, self.hints, remarks), remarks
        return self._numbers[key]

    def holding(self, kind: Cell) -> list[int]:
        return [column for column, held in enumerate(self.kinds) if held is kind]

    def groups(self, columns: tuple[int, ...]) -> dict[tuple[str, ...], Sequence[int]]:
        """The rows by what these columns hold, grouped once because a file of many meters is asked many times."""
        if columns not in self._groups:
            groups = defaultdict(list)
            for index, row in enumerate(self.rows):
                groups[tuple(comparable(cell_of(row, column)) for column in columns)].append(index)
            self._groups[columns] = dict(groups)
        return self._groups[columns]

    def choices(self, column: int) -> str:
        return listing(map(quote, dict.fromkeys(cell_of(row, column) for row in self.rows)), 8)


class Rows(NamedTuple):
    """Some rows of a table: those of one meter."""

    table: Table
    chosen: Sequence[int]

    def cells(self, column: int) -> list[str]:
        return self.table.cells(self.chosen, column)

    def place(self, column: int, row: int) -> str:
        return self.table.place(self.chosen[row], column)


def _letters(name: str) -> str:
    return re.sub(r"[()\[\]]", "", fold(name))


def comparable(value: object) -> str:
    """So that 7 finds "007" and "7.0"."""
    text = fold(value)
    whole = re.fullmatch(r"(\d+)(?:[.,]0*)?", text)
    return whole[1].lstrip("0") or "0" if whole else text


def _edge(rows: list[list[str]], shape: _Shape, step: int) -> int:
    """The first (step 1) or last (step -1) row of data: a sure one, and the doubtful ones just beyond it."""
    order = range(len(rows))[::step]
    sure = next((n for n, index in enumerate(order) if shape.fits(rows[index], surely=True)), None)
    if sure is None:
        raise NoNumbers
    edge = order[sure]
    for index in reversed(order[:sure]):
        if shape.fits(rows[index]):
            edge = index
        elif rows[index]:
            break
    return edge


def _is_unit_row(row: list[str], shape: _Shape) -> bool:
    cells = [cell for column in shape.numbers if (cell := cell_of(row, column))]
    none = bool(cells) and all(cell.strip("[()]") == "-" for cell in cells)
    return (none or any(map(is_unit, cells))) and all(
        is_unit(cell) or len(cell) <= 5 or cell[0] in "([" for cell in cells
    )
