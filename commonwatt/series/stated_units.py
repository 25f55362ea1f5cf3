"""What a file says of a column's unit, and where: in its cells, its heading, a field beside it or the text around."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

from commonwatt.errors import InputError
from commonwatt.series import meaning
from commonwatt.series.cells import Cell, cell_of
from commonwatt.series.numbers import is_missing
from commonwatt.series.source import Kind
from commonwatt.series.table import Table
from commonwatt.series.text import fold, listing, quote, words
from commonwatt.series.units import (
    Unit,
    exact_unit,
    is_unit_heading,
    sounds_like_price,
    unit_in,
)

_CHANNEL_HEADING = re.compile(r"(read(ing)?|data)?type|channel|register|measurement|quantity")
_ONLY_UNIT = re.compile(r"(measur\w*|values?)?(units?|uom|einheit)(of\w+)?")
_UNIT_LINE = re.compile(
    r"(?:\bunits?(?: of measure\w*)?|\buom|\beinheit|\bin)[\s:=]+(\S+)|\(([^()]*)\)\s*$", re.I
)


def suits(unit: Unit, kind: Kind | None) -> bool:
    return unit.measure != "other" and (kind is None or (unit.measure == "price") == (kind == "price"))


def stated_unit(
    table: Table, rows: Sequence[int], columns: tuple[int, ...], beside: str, kind: Kind | None, given: bool
) -> Unit | None:
    """`beside` is in the cells, with the numbers. If the unit is `given` anyway, a doubt is no error."""
    return next(filter(None, _stated_units(table, rows, columns, beside, kind, given)), None)


def _stated_units(
    table: Table, rows: Sequence[int], columns: tuple[int, ...], beside: str, kind: Kind | None, given: bool
) -> Iterator[Unit | None]:
    """What the file says of the column's unit, from the nearest statement to the farthest."""
    column = columns[0]
    name = table.names[column]
    if table.declared.channel:
        yield table.declared.unit
    heading = unit_in(name)
    if "wh" in beside.lower() or beside.lower().endswith("w"):
        yield exact_unit(beside)
    under = cell_of(table.units, column)
    yield unit_in(f"{name} ({under})") if under else None
    currency = beside or _only_value(table, rows, _headed(table, re.compile(r"currency")))
    if currency and (heading is None or heading.name == "per MWh") and (beside or sounds_like_price(name)):
        heading = unit_in(f"price {name} ({currency})") or heading
    phase = heading and heading.measure == "other" and len(heading.name) == 1 and heading.name in "ACV"
    yield None if heading and (heading.loose or phase) else heading
    neighbour = _unit_column(table, columns, given)
    if stated := exact_unit(_only_value(table, rows, neighbour)) or _unit_field(table, column, kind, given):
        if len(columns) == 1 and (other := _rival(table, column, neighbour, stated)) is not None:
            if given:
                return
            raise InputError(
                f"the file gives the unit {quote(stated.name)}, but that may be for column {table.label(other)}, "
                f"and not for {table.label(column)}; set `unit`"
            )
        yield stated if phase or not heading or stated.measure == "price" else None
    if heading:  # a currency, which the text around may say is per MWh
        yield from (u for u in _units_around(table, name, "price") if u and u.factor * 1000 == heading.factor)
        yield heading
    yield from (unit_in(cell_of(row, column)) for row in table.upper if table.width > 2)
    yield _unit_of_channel(_only_value(table, rows, _headed(table, _CHANNEL_HEADING), _unit_of_channel))
    yield from _units_around(table, name, kind)
    if _UNIT_LINE.search(table.heading_line) and (unit := meaning.unit_of_last_column(table, column)):
        yield unit if suits(unit, kind or ("price" if sounds_like_price(name) else "energy")) else None


def _value_columns(table: Table, column: int) -> list[int]:
    numeric = sorted({column, *table.holding(Cell.NUMBER)})
    return [
        c for c in numeric if c == column or not (meaning.is_key(table, c) or meaning.is_identifier(table, c))
    ]


def _named_after(unit: str, value: str) -> bool:
    """As "Energy unit" is after "Energy"."""
    own, other = (set(re.findall(r"[^\W_]+", words(name).lower())) for name in (value, unit))
    return bool(own := own - {"value", "wert", "waarde"}) and own < other


def _unit_field(table: Table, column: int, kind: Kind | None, given: bool) -> Unit | None:
    """In JSON, a field beside the list: one named after this column, or else the nearest that is no other's."""
    fields, names = table.declared.units, table.names[:50]
    for name in (table.names[column], *table.sheet.title[:1]):
        if own := [unit for key, unit in fields if _named_after(key, name.rpartition(".")[2])]:
            return own[0]
    free = [(key, unit) for key, unit in fields if not any(_named_after(key, name) for name in names)]
    general = [unit for key, unit in free if _ONLY_UNIT.fullmatch(fold(key.rpartition(".")[2]))]
    units = general[:1] or list(dict.fromkeys(unit for _, unit in free))
    priced = sounds_like_price(table.names[column]) or kind == "price"
    if (
        units and units[0].measure != "other"
    ):  # A temperature's unit, or a price's, is no rival to an energy's.
        units = [u for u in units if suits(u, "price" if priced else "energy")] or units[:1]
    if len(units) > 1 and not given and not unit_in(table.names[column]):
        raise InputError(
            f"the file gives the units {listing(quote(unit.name) for unit in units)}, and it is not clear which "
            f"is for column {table.label(column)}; set `unit`"
        )
    return next(iter(units), None)


def _rival(table: Table, column: int, neighbour: int | None, unit: Unit) -> int | None:
    """Another column that a shared unit may be for, if this one's name or size speaks against it."""
    name = table.names[column]
    others = [c for c in _value_columns(table, column)[:50] if c != column and not unit_in(table.names[c])]
    named = any(_named_after(key, name) for key, _ in table.declared.units)
    if (
        named
        or not others
        or (neighbour is not None and (column + 1 == neighbour or _named_after(table.names[neighbour], name)))
    ):
        return None
    heading, per = unit_in(name), re.search(r"[km]wh", name, re.I)
    if unit.measure == "price" and (
        (heading and heading.loose and heading.factor not in (unit.factor, round(unit.factor * 1000, 9)))
        or (per and per[0].lower() not in unit.name.lower())
    ):
        return others[0]
    if neighbour is not None and neighbour + 1 == column and neighbour - 1 not in others:
        return None
    return next((c for c in others if meaning.is_same_in_another_unit(table, column, c, unit)), None)


def _unit_column(table: Table, columns: tuple[int, ...], given: bool) -> int | None:
    """The column that gives this one's unit. Each column of values may have its own."""
    column, names = columns[0], table.names
    units = [c for c in range(min(table.width, 400)) if _holds_units(table, c)]
    if not units:
        return None
    values = _value_columns(table, column)
    if len(mine := [u for u in units if _named_after(names[u], names[column])]) == 1:
        return mine[0]
    units = mine or [u for u in units if not any(_named_after(names[u], names[value]) for value in values)]
    if len(units) < 2 or len(columns) > 1 or len(values) == 1:
        return min(units, key=lambda u: (abs(u - column), -u), default=None)
    if len(units) == len(values):
        return units[values.index(column)]
    sides = [side for side in (1, -1) if all(u - side in values for u in units)]
    if len(sides) == 1 or (sides and column + 1 in units):
        return column + sides[0] if column + sides[0] in units else None
    if given or len({exact_unit(cell) for u in units for cell in table.samples[u]} - {None}) == 1:
        return None if given else units[0]
    raise InputError(
        f"columns {listing(str(u + 1) for u in units)} hold units, and it is not clear which is for "
        f"column {table.label(column)}; set `unit`"
    )


def _holds_units(table: Table, column: int) -> bool:
    """By its heading or, in any language, by its cells. A lone W or EUR under another heading is no unit."""
    if table.kinds[column] is not Cell.TEXT:
        return False
    cells = {cell for cell in table.samples[column] if not is_missing(cell)}
    units = (exact_unit(cell) if len(cell) > 1 else None for cell in cells)
    return is_unit_heading(table.names[column]) or all(unit and not unit.loose for unit in units)


def _units_around(table: Table, name: str, kind: Kind | None) -> Iterator[Unit | None]:
    """A legend for this column, or else the one unit that the text around the table gives for all."""
    for line in table.surroundings:
        if name and re.match(rf"{re.escape(name)} ?[:=]", line):
            yield unit_in(line)
    stated = (
        exact_unit((m[1] or m[2]).strip(".,;"))
        for line in table.surroundings
        if line not in (table.heading_line, *table.group_lines)
        for m in _UNIT_LINE.finditer(line)
    )
    labelled = (
        exact_unit(value)
        for keys, values in pairwise(table.above)
        for key, value in zip(keys, values, strict=False)
        if is_unit_heading(key)
    )
    wanted: Kind | None = kind or ("price" if sounds_like_price(name) else None)
    if len(general := {unit for unit in (*stated, *labelled) if unit and suits(unit, wanted)}) == 1:
        yield general.pop()


def _unit_of_channel(text: str) -> Unit | None:
    """As in "Import (kW)". A lone W is more likely a code for something else."""
    return unit_in(text[:300]) if len(text) > 1 else None


def _headed(table: Table, heading: re.Pattern[str]) -> int | None:
    return next((c for c, name in enumerate(table.names[:50]) if heading.fullmatch(fold(name))), None)


def _only_value(
    table: Table, rows: Sequence[int], column: int | None, unit_of: Callable[[str], Unit | None] = exact_unit
) -> str:
    """What a column such as "Unit" says in all of these rows."""
    if column is None or table.kinds[column] is not Cell.TEXT:
        return ""
    values = {fold(cell): cell for cell in sorted(set(table.cells(rows, column))) if not is_missing(cell)}
    if len(values) > 1 and any(map(unit_of, values.values())):
        raise InputError(f"column {table.label(column)} holds {table.choices(column)}; pick one with `where`")
    return next(iter(values.values()), "")
