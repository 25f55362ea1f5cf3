"""One file, and the table that a source means in it."""

from pathlib import Path

from commonwatt.errors import InputError
from commonwatt.series.cells import Cell
from commonwatt.series.containers import Sheet, is_workbook, read_bytes, split_text, split_workbook
from commonwatt.series.source import Source
from commonwatt.series.table import Table
from commonwatt.series.text import WESTERN, code_page, decode, fold, guess_encoding, listing, quote


class DataFile:
    def __init__(self, path: Path) -> None:
        self._data = read_bytes(path)
        self._sheets = split_workbook(self._data) if is_workbook(self._data) else None
        self._encoding = guess_encoding(self._data) if self._sheets is None else ""
        self._tables: dict[object, Table] = {}

    def table(self, source: Source) -> Table:
        if self._sheets is not None:
            return self._worksheet(self._sheets, source)
        if source.sheet is not None:
            raise InputError("is not a workbook, so it has no sheets; leave out `sheet`")
        encoding = source.encoding or self._encoding
        if not source.encoding and encoding == WESTERN:
            where = source.where or {}
            encoding = code_page(
                self._data, map(str, (source.column, source.time_column, *where, *where.values()))
            )
        key = encoding, source.decimal == ","
        if key not in self._tables:
            self._tables[key] = Table(split_text(decode(self._data, encoding), source.decimal))
        return self._tables[key]

    def _table_of(self, sheet: Sheet) -> Table:
        if sheet.name not in self._tables:
            self._tables[sheet.name] = Table(sheet)
        return self._tables[sheet.name]

    def _worksheet(self, sheets: list[Sheet], source: Source) -> Table:
        if source.sheet is not None:
            named = [sheet for sheet in sheets if fold(sheet.name) == fold(source.sheet)]
            numbered = [sheet for number, sheet in enumerate(sheets, 1) if str(number) == str(source.sheet)]
            if not named + numbered:
                names = listing(quote(sheet.name) for sheet in sheets)
                raise InputError(f"has no sheet {quote(source.sheet)}; set `sheet` to one of {names}")
            return self._table_of(
                (named + numbered if isinstance(source.sheet, str) else numbered + named)[0]
            )
        tables = []
        for sheet in sheets:
            try:
                tables.append(self._table_of(sheet))
            except InputError:  # a cover page
                continue
        if not tables:
            raise InputError("no sheet holds rows of numbers")
        tables = [table for table in tables if table.matching(str(source.column))] or tables
        tables = [table for table in tables if Cell.DATE in table.kinds and len(table.rows) > 1] or tables
        if len(tables) > 1:
            names = listing(quote(table.sheet.name) for table in tables)
            raise InputError(f"several sheets hold data: {names}; set `sheet` to one")
        return tables[0]
