"""One file, and the table that a source means in it."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from commonwatt.errors import InputError
from commonwatt.series.blocks import PAGE_OR_DATE, continues, split_blocks
from commonwatt.series.cells import Cell
from commonwatt.series.formats import read_text
from commonwatt.series.formats.nem12 import is_western
from commonwatt.series.formats.sheet import NoData, Sheet
from commonwatt.series.formats.workbook import is_workbook, read_workbook
from commonwatt.series.selection import Sides
from commonwatt.series.source import Remarks, Source
from commonwatt.series.table import NoNumbers, Table
from commonwatt.series.text import WESTERN, code_page, decode, fold, guess_encoding, listing, quote

_SUMMARY = 5  # a block with this many times fewer rows than another only sums it up
_OTHER_FORMATS = {b"\x1f\x8b": "a gzip archive", b"%PDF": "a PDF", b"PAR1": "a Parquet file"}


class DataFile:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._texts: dict[object, _Page] = {}

    @cached_property
    def _book(self) -> "list[_Page] | None":
        if not self._data or self._data.isspace():
            raise NoData("is empty")
        for start, kind in _OTHER_FORMATS.items():
            if self._data.startswith(start):
                raise InputError(f"is {kind}; save it as CSV or as a plain xlsx workbook")
        return [_Page([sheet]) for sheet in read_workbook(self._data)] if is_workbook(self._data) else None

    @cached_property
    def _encoding(self) -> str:
        return guess_encoding(self._data)

    def table(self, source: Source, remarks: Remarks) -> Table:
        """`source` names at most one column."""
        if self._book is not None:
            return _worksheet(self._book, source).table(source.block, source, remarks)
        encoding = source.encoding or self._encoding
        if not source.encoding and encoding == WESTERN:
            kept = (word for name, values in source.kept.items() for word in (name, *values))
            encoding = code_page(
                self._data, map(str, (source.column, source.time_column, source.block, *kept))
            )
        key = encoding, source.decimal == ",", (western := is_western(source.timezone))
        if key not in self._texts:
            self._texts[key] = _Page(read_text(decode(self._data, encoding), source.decimal, western))
        page = self._texts[key]
        if source.sheet is not None and (source.block is not None or len(page.blocks) == 1):
            raise InputError("is not a workbook, so it has no sheets; leave out `sheet`")
        return page.table(source.sheet if source.block is None else source.block, source, remarks)


class _Page:
    """A text file or one sheet of a workbook, and the blocks of data in it."""

    def __init__(self, sheets: list[Sheet]) -> None:
        self._sheets = sheets
        self._tables: dict[str | int | None, list[Table]] = {}
        self._sides: dict[Table, Sides] = {}
        self.name = sheets[0].name if sheets else ""

    @cached_property
    def blocks(self) -> list[Table]:
        """A sheet that is listed twice has two numbers."""
        sheets = [block for sheet in self._sheets for block in split_blocks(sheet)]
        tables = {}
        for sheet in {id(sheet): sheet for sheet in sheets}.values():
            with suppress(NoNumbers):
                tables[id(sheet)] = Table(sheet)
        if not (blocks := [tables[id(sheet)] for sheet in sheets if id(sheet) in tables]):
            raise NoNumbers
        return blocks

    def _joined(self, blocks: list[Table]) -> list[Table]:
        """The blocks, with those that continue an earlier one added to it."""
        groups: list[list[Table]] = []
        latest: dict[tuple[str, ...], list[Table]] = {}
        for block in dict.fromkeys(blocks):
            heading = (*block.names, *block.units, str(block.declared.units[:1]))
            if (
                heading in latest
                and not block.declared.channel
                and continues(latest[heading][0].sheet, block.sheet)
            ):
                latest[heading].append(block)
            else:
                latest[heading] = [block]
                groups.append(latest[heading])
        return [self._join(group) if len(group) > 1 else group[0] for group in groups]

    def _join(self, group: list[Table]) -> Table:
        first = group[0].sheet
        top = first.lines.index(group[0].lines[0])
        rows = first.rows[:top] + [row for block in group for row in block.rows]
        lines = first.lines[:top] + [line for block in group for line in block.lines]
        table = Table(
            replace(first, rows=rows + group[-1].below, lines=lines + lines[-1:] * len(group[-1].below))
        )
        table.joined = self._choices(group)
        table.left_out = next((block.left_out for block in group if block.left_out), "")
        table.remarks.notes.append(
            f"{len(group):,} blocks with one heading are read as one (`block` picks one)"
        )
        return table

    def table(self, wanted: str | int | None, source: Source, remarks: Remarks) -> Table:
        if wanted not in self._tables:
            self._tables[wanted] = self._joined(self.blocks if wanted is None else self._titled(wanted))
        tables = self._tables[wanted]
        named = [table for table in tables if table.matching(str(source.column))]
        channels = all(table.declared.channel for table in tables)
        if not named and source.column is not None and channels:
            raise InputError(f"has no channel {quote(source.column)}; set `column` to {_channels(tables)}")
        tables = named or tables
        tables = [t for t in tables if not t.declared.unit or t.declared.unit.measure != "other"] or tables
        if channels and len({table.names[-1] for table in tables}) > 1:
            raise InputError(f"has several channels; set `column` to {_channels(tables)}")
        largest = max(tables, key=lambda table: len(table.rows))
        others = [table for table in tables if table is not largest]
        if any(t.names == largest.names or _SUMMARY * len(t.rows) > len(largest.rows) for t in others):
            raise InputError(
                f"several blocks hold data; set `block` to a title or a number: {self._choices(tables)}"
            )
        if others:
            remarks.warnings.append(
                f"only the longest block is read; `block` picks another: {self._choices(others)}"
            )
        if largest not in self._sides:
            self._sides[largest] = Sides(largest)
        table = self._sides[largest].meant(source)
        if table.left_out and wanted is None:
            only = f"block = {self.blocks.index(largest) + 1}" if largest in self.blocks else "`block`"
            raise InputError(
                f"{table.left_out}. If they belong to the table, give each a stamp that can be read; "
                f"if they do not, set {only}"
            )
        return table

    def _titled(self, wanted: str | int) -> list[Table]:
        """By number, by a whole line of the title, or by a part of one."""
        key = fold(wanted)
        found = (
            [block for number, block in enumerate(self.blocks, 1) if str(number) == key]
            or [block for block in self.blocks if key in map(fold, block.sheet.title)]
            or [block for block in self.blocks if key and any(key in fold(t) for t in block.sheet.title)]
        )
        if not found or (key.isdigit() and len(key) < 3 and int(key) > len(self.blocks)):
            raise InputError(
                f"has no block {quote(wanted)}; set `block` to one of {self._choices(list(dict.fromkeys(self.blocks)))}"
            )
        return found

    def _choices(self, tables: list[Table]) -> str:
        """Each by its number, and by what sets it apart."""
        common = set.intersection(*(set(block.sheet.title) for block in self.blocks))
        numbers = {id(block.rows[0]): number for number, block in reversed(list(enumerate(self.blocks, 1)))}

        def show(table: Table) -> str:
            own = [line for line in table.sheet.title if line not in common] or [", ".join(table.names)]
            if table.joined:  # Its number would pick only the first of its blocks.
                return f"{quote(PAGE_OR_DATE.split(own[0])[0], 100)} (several blocks, from line {table.lines[0]})"
            return f"{numbers[id(table.rows[0])]} ({quote(' / '.join(own), 100)}, line {table.lines[0]})"

        return listing(map(show, tables))


def _channels(tables: list[Table]) -> str:
    names = (f"{quote(t.names[-1])} ({quote(t.declared.unit.name)[1:-1]})" for t in tables if t.declared.unit)
    return "one or more of " + listing(dict.fromkeys(names))


def _worksheet(pages: list[_Page], source: Source) -> _Page:
    if source.sheet is not None:
        named = [page for page in pages if fold(page.name) == fold(source.sheet)]
        numbered = [page for number, page in enumerate(pages, 1) if str(number) == str(source.sheet)]
        if not named + numbered:
            names = listing(quote(page.name) for page in pages)
            raise InputError(f"has no sheet {quote(source.sheet)}; set `sheet` to one of {names}")
        return (named + numbered if isinstance(source.sheet, str) else numbered + named)[0]
    filled = []
    for page in pages:
        with suppress(InputError):  # a cover page
            filled += [page] if page.blocks else []
    if not filled:
        raise NoData("no sheet holds rows of numbers")
    filled = [p for p in filled if any(t.matching(str(source.column)) for t in p.blocks)] or filled
    filled = [p for p in filled if any(Cell.DATE in t.kinds and len(t.rows) > 1 for t in p.blocks)] or filled
    if len(filled) > 1:
        names = listing(quote(page.name) for page in filled)
        raise InputError(f"several sheets hold data: {names}; set `sheet` to one")
    return filled[0]
