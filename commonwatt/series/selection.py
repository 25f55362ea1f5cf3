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
        self._cut: dict[range, Table | None] = dict.fromkeys(_sides(table))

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
        if len({_length(table, side.start) for side in sides}) > 1:
            raise InputError(
                "`column` and `time_column` are in different tables that stand side by side; leave out `time_column`"
            )
        return table


def _sides(table: Table) -> list[range]:
    """A table opens with stamps and goes on to numbers. Another repeats its heading, or differs in length."""
    if table.sheet.declared:
        return []
    kinds = [classify(cell) for cell in next(filter(None, table.rows), [])[:400]]
    marks = [
        (column, kind is Cell.NUMBER)
        for column, kind in enumerate(kinds)
        if kind in (Cell.DATE, Cell.CLOCK, Cell.NUMBER)
    ]
    last = max((column for column, number in marks if number), default=0)
    opens = [
        b for (_, before), (b, number) in pairwise([(0, True), *marks]) if before and not number and b < last
    ]
    if len(opens) < 2:
        return []
    names = [table.names[column] for column in opens]
    if not (all(names) and len(set(names)) == 1) and len({_length(table, column) for column in opens}) == 1:
        return []
    return [range(a, b) for a, b in pairwise([0, *opens[1:], table.width])]


def _length(table: Table, column: int) -> int:
    """How far down the stamps go, in the first column of stamps from this one."""
    first = next(filter(None, table.rows))
    column = next(c for c in range(column, len(first)) if classify(first[c]) in (Cell.DATE, Cell.CLOCK))
    rows = reversed(range(len(table.sheet.rows)))
    return next(n for n in rows if classify(cell_of(table.sheet.rows[n], column)) in (Cell.DATE, Cell.CLOCK))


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
