"""Which column holds the values, and in what unit."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from commonwatt.errors import InputError
from commonwatt.series import meaning
from commonwatt.series.cells import Cell, cell_of
from commonwatt.series.intervals import Column
from commonwatt.series.numbers import is_missing
from commonwatt.series.source import Kind, Remarks, Source
from commonwatt.series.stamps import Timing
from commonwatt.series.table import Table
from commonwatt.series.text import fold, listing, quote, words
from commonwatt.series.units import (
    CENTS,
    KWH,
    NO_UNIT,
    Unit,
    exact_unit,
    given_unit,
    is_unit_heading,
    sounds_like_price,
    unit_in,
)

_CHANNEL_HEADING = re.compile(r"(read(ing)?|data)?type|channel|register|measurement|quantity")
_UNIT_LINE = re.compile(
    r"(?:\bunits?(?: of measure\w*)?|\buom|\beinheit|\bin)[\s:=]+(\S+)|\(([^()]*)\)\s*$", re.I
)


def read_column(
    table: Table,
    rows: Sequence[int],
    timing: Timing | None,
    source: Source,
    kind: Kind | None,
    remarks: Remarks,
) -> Column:
    """With no `kind`, the column decides whether it holds energy or prices."""
    if timing and timing.across:
        if source.column is not None:
            raise InputError(
                "has a row per day and a column per interval; leave out `column`, and pick rows with `where`"
            )
        columns, name = (
            timing.across,
            " ".join(str(value) for values in source.kept.values() for value in values),
        )
        label = f"columns {table.label(columns[0])} to {table.label(columns[-1])}"
    else:
        columns = (_choose(table, timing, source, kind),)
        name, label = table.names[columns[0]], f"column {table.label(columns[0])}"
    values, beside, said_of_marks = table.numbers(rows, columns, source.decimal)
    remarks.extend(said_of_marks)
    filled = np.asarray(rows)[~np.isnan(values).reshape(len(rows), -1).all(axis=1)].tolist()
    found = next(filter(None, _stated_units(table, filled, columns, beside, kind, bool(source.unit))), None)
    unit = NO_UNIT if kind == "number" else settle_unit(found, source, kind, label, remarks)
    priced = kind == "price" or (kind is None and unit is None and meaning.holds_prices(table, name, values))
    counter = table.declared.counter and source.cumulative is not False
    return Column(
        name, label, columns, values * source.scale, unit or (CENTS if priced else KWH), not unit, counter
    )


def _choose(table: Table, timing: Timing | None, source: Source, kind: Kind | None) -> int:
    times = set(timing.columns if timing else ())
    if table.declared.channel:
        return table.width - 1
    if isinstance(source.column, str | int):
        column = table.find(source.column, "column")
        if column in times:
            raise InputError(
                f"column {table.label(column)} holds the times; set `column` to another (they count from 1)"
            )
        return column
    taken = times | {table.find(name, "where") for name in source.where or {}}
    numeric = [c for c, held in enumerate(table.kinds) if held is Cell.NUMBER and c not in taken]
    short = [c for c in numeric if len(table.samples[c][0]) < 7]  # a constant under "Meter" may be its values
    numeric = [c for c in numeric if not meaning.is_identifier(table, c)] or short
    likely = [c for c in numeric if not meaning.is_key(table, c) and _may_be(table.names[c], kind)] or numeric
    if len(likely) == 1:
        return likely[0]
    if not likely:
        raise InputError("no column holds numbers besides the times; set `column` if one does")
    raise InputError(
        f"several columns hold numbers: {listing(map(table.label, likely), 20)}; set `column` to one"
    )


def _may_be(name: str, kind: Kind | None) -> bool:
    unit = unit_in(name)
    return unit is None or kind == "number" or _suits(unit, kind)


def _suits(unit: Unit, kind: Kind | None) -> bool:
    return unit.measure != "other" and (kind is None or (unit.measure == "price") == (kind == "price"))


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
    own = exact_unit(_only_value(table, rows, _unit_column(table, columns, given)))
    for stated in filter(None, (own, table.declared.unit)):
        yield stated if phase or not heading or stated.measure == "price" else None
    if heading:  # a currency, which the text around may say is per MWh
        yield from (u for u in _units_around(table, name, "price") if u and u.factor * 1000 == heading.factor)
        yield heading
    yield from (unit_in(cell_of(row, column)) for row in table.upper if table.width > 2)
    yield _unit_of_channel(_only_value(table, rows, _headed(table, _CHANNEL_HEADING), _unit_of_channel))
    yield from _units_around(table, name, kind)
    if _UNIT_LINE.search(table.heading_line) and (unit := meaning.unit_of_last_column(table, column)):
        yield unit if _suits(unit, kind or ("price" if sounds_like_price(name) else "energy")) else None


def _unit_column(table: Table, columns: tuple[int, ...], given: bool) -> int | None:
    """The column that gives this one's unit. Each column of values may have its own."""
    column, names = columns[0], table.names
    units = [c for c in range(min(table.width, 400)) if _holds_units(table, c)]
    if not units:
        return None
    numeric = [c for c, held in enumerate(table.kinds) if held is Cell.NUMBER or c == column]
    values = [
        c for c in numeric if c == column or not (meaning.is_key(table, c) or meaning.is_identifier(table, c))
    ]

    def named_after(unit: int, value: int) -> bool:
        own = set(re.findall(r"[^\W_]+", words(names[value]).lower())) - {"value", "wert", "waarde"}
        return bool(own) and own < set(re.findall(r"[^\W_]+", words(names[unit]).lower()))

    if len(mine := [u for u in units if named_after(u, column)]) == 1:
        return mine[0]
    units = mine or [u for u in units if not any(named_after(u, value) for value in values)]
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
        if line != table.heading_line
        for m in _UNIT_LINE.finditer(line)
    )
    labelled = (
        exact_unit(value)
        for keys, values in pairwise(table.above)
        for key, value in zip(keys, values, strict=False)
        if is_unit_heading(key)
    )
    wanted: Kind | None = kind or ("price" if sounds_like_price(name) else None)
    if len(general := {unit for unit in (*stated, *labelled) if unit and _suits(unit, wanted)}) == 1:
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


def settle_unit(
    found: Unit | None, source: Source, kind: Kind | None, label: str, remarks: Remarks
) -> Unit | None:
    """The user's word wins over the file's, with a warning if they disagree."""
    unit = given_unit(source.unit) if source.unit else found
    if unit is None or (unit.measure == "other" and source.scale != 1):
        return None
    if not _suits(unit, kind):
        wanted = {"price": "a price", None: "energy, power or a price"}.get(kind, "energy or power")
        raise InputError(
            f"{label} is in {quote(unit.name)}, not {wanted}; set `column`, or correct it with `unit`"
        )
    if (
        found
        and found.measure != "other"
        and not found.loose
        and (found.measure, found.factor) != (unit.measure, unit.factor)
    ):
        remarks.warnings.append(
            f"the file gives {label} in {found.name}, but `unit` says {unit.name}, which is used"
        )
    if source.scale == unit.factor != 1:
        remarks.warnings.append(
            f"{unit.name} is converted already, and scale = {source.scale:g} converts it again"
        )
    return unit
