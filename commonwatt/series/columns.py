"""Which column holds the values, and in what unit."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import PurePath

import numpy as np
from numpy.typing import NDArray

from commonwatt.errors import InputError
from commonwatt.series.cells import Cell
from commonwatt.series.source import Kind, Remarks, Source
from commonwatt.series.stamps import Timing
from commonwatt.series.table import Table, cell_of
from commonwatt.series.text import fold, listing, quote
from commonwatt.series.timing import is_time_field, words
from commonwatt.series.units import (
    CENTS,
    KWH,
    NO_UNIT,
    Unit,
    exact_unit,
    given_unit,
    sounds_like_price,
    unit_in,
)

_IDENTIFIER = re.compile(
    r"(.* )?(id|no|nr|number|index|serial|mpan|nmi|postcode|slot|row|step)\.?|customer", re.I
)
_UNIT_HEADING = re.compile(r"units?(ofmeasure(ment)?)?|uom|einheit|unit[eé]|eenheid")
_CHANNEL_HEADING = re.compile(r"(read(ing)?|data)?type|channel|register|measurement|quantity")
_UNIT_LINE = re.compile(
    r"(?:\bunits?(?: of measure\w*)?|\buom|\beinheit|\bin)[\s:=]+(\S+)|\(([^()]*)\)\s*$", re.I
)


@dataclass(frozen=True)
class Column:
    name: str
    label: str  # for messages
    positions: tuple[int, ...]
    values: NDArray[np.float64]  # as written, times `scale`; NaN where missing
    unit: Unit
    assumed: bool  # neither the file nor the user gave the unit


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
        columns, name = timing.across, " ".join(map(str, (source.where or {}).values()))
        label = f"columns {table.label(columns[0])} to {table.label(columns[-1])}"
    else:
        columns = (_choose(table, timing, source, kind),)
        name, label = table.names[columns[0]], f"column {table.label(columns[0])}"
    values, beside, said_of_marks = table.numbers(rows, columns, source.decimal)
    remarks.extend(said_of_marks)
    if np.isnan(values).all():
        raise InputError(f"there are no values in {label}")
    found = next(filter(None, _stated_units(table, rows, columns[0], beside, kind)), None)
    priced = kind == "price" or (kind is None and sounds_like_price(name))
    unit = NO_UNIT if kind == "number" else _settle(found, source, kind, label, remarks)
    if unit is None and source.scale == 1:
        _remark_on_assumed_unit(table, source, name, label, priced, remarks)
    return Column(
        name, label, columns, values * source.scale, unit or (CENTS if priced else KWH), unit is None
    )


def _remark_on_assumed_unit(
    table: Table, source: Source, name: str, label: str, priced: bool, remarks: Remarks
) -> None:
    assumed, spelled = (CENTS, "cents per kWh") if priced else (KWH, "kWh per row")
    remark = f"no unit is stated for {label}, so it is read as {spelled} (`unit` settles it)"
    titles = [
        PurePath(source.file).stem.replace("-", " "),
        *(row[0][:300] for row in table.above if len(row) == 1),
    ]
    mentioned = (
        unit for unit in map(unit_in, titles) if unit and _suits(unit, "price" if priced else "energy")
    )
    if other := next(
        (u for u in mentioned if (u.measure, u.factor) != (assumed.measure, assumed.factor)), None
    ):
        remarks.warnings.append(f"{remark}, but the file's name or title mentions {other.name}")
    elif not priced and re.search(r"power|leistung|puissance", name, re.I):
        remarks.warnings.append(f"{remark}, but its name suggests kW or W")
    else:
        remarks.notes.append(remark)


def _choose(table: Table, timing: Timing | None, source: Source, kind: Kind | None) -> int:
    times = set(timing.columns if timing else ())
    if source.column is not None:
        column = table.find(source.column, "column")
        if column in times:
            raise InputError(
                f"column {table.label(column)} holds the times; set `column` to another (they count from 1)"
            )
        return column
    taken = times | {table.find(name, "where") for name in source.where or {}}
    numeric = [c for c, held in enumerate(table.kinds) if held is Cell.NUMBER and c not in taken]
    likely = [c for c in numeric if not _is_key(table, c) and _may_be(table.names[c], kind)] or numeric
    if len(likely) == 1:
        return likely[0]
    if not likely:
        raise InputError("no column holds numbers besides the times; set `column` if one does")
    raise InputError(
        f"several columns hold numbers: {listing(map(table.label, likely), 20)}; set `column` to one"
    )


def _is_key(table: Table, column: int) -> bool:
    """Does this column only number or date the rows?"""
    name, first = table.names[column], table.samples[column][:3]
    if not name:
        return column == 0 and any(table.names) and first in (["0", "1", "2"], ["1", "2", "3"])
    return is_time_field(name) or bool(_IDENTIFIER.fullmatch(words(name)))


def _may_be(name: str, kind: Kind | None) -> bool:
    unit = unit_in(name)
    return unit is None or kind == "number" or _suits(unit, kind)


def _suits(unit: Unit, kind: Kind | None) -> bool:
    return unit.measure != "other" and (kind is None or (unit.measure == "price") == (kind == "price"))


def _stated_units(
    table: Table, rows: Sequence[int], column: int, beside: str, kind: Kind | None
) -> Iterator[Unit | None]:
    """What the file says of the column's unit, from the nearest statement to the farthest."""
    name = table.names[column]
    heading = unit_in(name)
    if "wh" in beside.lower() or beside.lower().endswith("w"):
        yield exact_unit(beside)
    under = cell_of(table.units, column)
    yield unit_in(f"{name} ({under})") if under else None
    currency = beside or _only_value(table, rows, re.compile(r"currency"))
    if currency and (heading is None or heading.name == "per MWh") and (beside or sounds_like_price(name)):
        yield unit_in(f"price {name} ({currency})")
    yield heading
    yield exact_unit(_only_value(table, rows, _UNIT_HEADING))
    yield from (unit_in(cell_of(row, column)) for row in table.upper if table.width > 2)
    yield _unit_of_channel(_only_value(table, rows, _CHANNEL_HEADING, _unit_of_channel))
    yield from _units_around(table, name, kind)


def _units_around(table: Table, name: str, kind: Kind | None) -> Iterator[Unit | None]:
    """A legend for this column, or else the one unit that the text around the table gives for all."""
    for line in table.surroundings:
        if name and re.match(rf"{re.escape(name)} ?[:=]", line):
            yield unit_in(line)
    stated = (
        exact_unit((m[1] or m[2]).strip(".,;"))
        for line in table.surroundings
        for m in _UNIT_LINE.finditer(line)
    )
    labelled = (
        exact_unit(value)
        for keys, values in pairwise(table.above)
        for key, value in zip(keys, values, strict=False)
        if _UNIT_HEADING.fullmatch(fold(key))
    )
    wanted: Kind | None = kind or ("price" if sounds_like_price(name) else None)
    if len(general := {unit for unit in (*stated, *labelled) if unit and _suits(unit, wanted)}) == 1:
        yield general.pop()


def _unit_of_channel(text: str) -> Unit | None:
    """As in "Import (kW)". A lone W is more likely a code for something else."""
    return unit_in(text[:300]) if len(text) > 1 else None


def _only_value(
    table: Table,
    rows: Sequence[int],
    heading: re.Pattern[str],
    unit_of: Callable[[str], Unit | None] = exact_unit,
) -> str:
    """What a column such as "Unit" says in all of these rows."""
    column = next((c for c, name in enumerate(table.names[:50]) if heading.fullmatch(fold(name))), None)
    if column is None or table.kinds[column] is not Cell.TEXT:
        return ""
    values = {fold(cell): cell for cell in set(table.cells(rows, column)) if cell}
    if len(values) > 1 and any(map(unit_of, values.values())):
        raise InputError(f"column {table.label(column)} holds {table.choices(column)}; pick one with `where`")
    return next(iter(values.values()), "")


def _settle(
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
    if found and found.measure != "other" and (found.measure, found.factor) != (unit.measure, unit.factor):
        remarks.warnings.append(
            f"the file gives {label} in {found.name}, but `unit` says {unit.name}, which is used"
        )
    if source.scale == unit.factor != 1:
        remarks.warnings.append(
            f"{unit.name} is converted already, and scale = {source.scale:g} converts it again"
        )
    return unit
