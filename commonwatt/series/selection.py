"""The part of a table that a source means: one of several that stand side by side, and the rows of each meter."""

from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

from commonwatt.errors import InputError
from commonwatt.series.cells import Cell, cell_of, classify
from commonwatt.series.formats.sheet import trimmed
from commonwatt.series.source import Remarks, Source, Wanted
from commonwatt.series.table import Rows, Table, comparable
from commonwatt.series.text import listing, naming, quote


class Sides:
    """Tables that stand side by side, if this one is such. Their columns keep their numbers."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._lengths = _sides(table)
        self._cut: dict[range, Table | None] = dict.fromkeys(self._lengths)

    def meant(self, source: Source) -> Table:
        table, keys = self._table, {"column": source.column, "time_column": source.time_column}
        if not self._cut or source.time_column == "none":
            return table
        asked = {table.find(name, key) for key, name in keys.items() if isinstance(name, str | int)}
        sides = [side for side in self._cut if asked & set(side)]
        if not sides:
            spans = listing(f"{side.start + 1} to {side.stop}" for side in self._cut)
            raise InputError(f"tables stand side by side, in columns {spans}; set `column` to a number")
        if len(sides) == 1:
            self._cut[sides[0]] = own = self._cut[sides[0]] or _cut(table, sides[0])
            return own
        sides.sort(key=lambda side: table.find(source.time_column or 1, "time_column") in side)
        values, stamps = (self._lengths[side] for side in sides)
        if values > stamps or (values < stamps and len({table.names[side.start] for side in sides}) == 1):
            raise InputError(
                "`column` and `time_column` are in different tables that stand side by side; leave out `time_column`"
            )
        return table


def _sides(table: Table) -> dict[range, int]:
    """The columns and the length of each. A table opens with stamps, and goes on to numbers.

    Stamps in the middle of one table, such as when a row was updated, have another heading and as many rows.
    """
    marks = [
        (c, kind is Cell.NUMBER) for c, kind in enumerate(table.kinds) if kind not in (Cell.TEXT, Cell.EMPTY)
    ]
    last = max((column for column, number in marks if number), default=0)
    opens = [
        b for (_, before), (b, number) in pairwise([(0, True), *marks]) if before and not number and b < last
    ]
    opens = [column for column in opens if table.kinds[column] is table.kinds[opens[0]]]
    if len(opens) < 2 or table.sheet.declared:
        return {}
    sides = [range(a, b) for a, b in pairwise([0, *opens[1:], table.width])]
    rows = [
        row
        for row in table.sheet.rows
        if any(cell_of(row, column)[:1].isdigit() for column in opens) and Cell.NUMBER in map(classify, row)
    ]
    lengths = {side: sum(any(row[side.start : side.stop]) for row in rows) for side in sides}
    names = {table.names[column] for column in opens}
    return lengths if len(set(lengths.values())) > 1 or (len(names) == 1 and all(names)) else {}


def _cut(table: Table, side: range) -> Table:
    """A line that holds one text may be about every table."""
    rows = [
        row
        if len(row) == 1 and classify(row[0]) is Cell.TEXT
        else trimmed([""] * side.start + row[side.start : side.stop])
        for row in table.sheet.rows
    ]
    own = Table(replace(table.sheet, rows=rows))
    own.joined = table.joined
    return own


def select(
    tables: list[tuple[str, Table]], where: dict[str, list[Wanted]], remarks: Remarks
) -> list[dict[tuple[str, ...], Rows]]:
    """For each file, the rows of each meter that `where` keeps. Every value must be in some file."""
    selected, absent = [], None
    for file, table in tables:
        with naming(file):
            wanted: dict[int, dict[str, Wanted]] = defaultdict(dict)
            for name, values in where.items():
                wanted[table.find(name, "where")] |= {comparable(value): value for value in values}
        parts = [table.find(table.declared.parts, "where")] if table.declared.parts else []
        groups = table.groups(tuple(dict.fromkeys([*wanted, *parts])))
        found = {
            key: Rows(table, rows)
            for key, rows in groups.items()
            if all(value in values for value, values in zip(key, wanted.values(), strict=False))
        }
        missing = [
            f"{table.label(column)} = {quote(value)}"
            for n, column in enumerate(wanted)
            for like, value in wanted[column].items()
            if all(key[n] != like for key in found)
        ]
        absent = missing if absent is None else [each for each in absent if each in missing]
        if parts and not where and len(found) > 1:
            remarks.extend(
                Remarks([f"adds the registers {table.choices(parts[0])} (`where` picks among them)"])
            )
        selected.append(found)
    if absent or not any(selected):
        held = "; ".join(f"{table.label(column)} holds {table.choices(column)}" for column in wanted)
        raise InputError(f"`where` finds no row with {' and '.join(absent or missing)}; {held}")
    return selected
