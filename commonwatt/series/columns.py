"""Which column holds the values, and in what unit."""

import numpy as np
from numpy.typing import NDArray

from commonwatt.errors import InputError
from commonwatt.series import meaning
from commonwatt.series.cells import Cell, cell_of
from commonwatt.series.formats.sheet import Merged, continues_merge
from commonwatt.series.intervals import Column
from commonwatt.series.source import Kind, Remarks, Source
from commonwatt.series.stamps import Timing
from commonwatt.series.stated_units import stated_unit, suits
from commonwatt.series.table import Rows, Table
from commonwatt.series.text import listing, quote
from commonwatt.series.units import (
    CENTS,
    KWH,
    NO_UNIT,
    Unit,
    given_unit,
    unit_in,
)


def read_column(
    meter: Rows, timing: Timing | None, source: Source, kind: Kind | None, remarks: Remarks
) -> Column:
    """With no `kind`, the column decides whether it holds energy or prices."""
    table, rows = meter
    if timing and timing.across:
        if source.column is not None:
            raise InputError(
                "has a row per day and a column per interval; leave out `column`, and pick rows with `where`"
            )
        columns, name = (
            timing.across,
            " ".join(str(value) for values in source.kept.values() for value in values),
        )
        name = name if timing.dated else table.names[columns[0]]
        label = f"columns {table.label(columns[0])} to {table.label(columns[-1])}"
    else:
        columns = (_choose(table, timing, source, kind),)
        name, label = table.names[columns[0]], f"column {table.label(columns[0])}"
    values, beside, said_of_marks = table.numbers(rows, columns, source.decimal)
    remarks.extend(said_of_marks)
    filled = np.asarray(rows)[~np.isnan(values).reshape(len(rows), -1).all(axis=1)].tolist()
    given = bool(source.unit) or kind == "number"
    found = stated_unit(table, filled, columns, beside, kind, given)
    if timing and not timing.dated and len({unit_in(table.names[column]) for column in columns} - {None}) > 1:
        raise InputError(f"{label} are in different units; give them one")
    if table.declared.channel and found and found.measure == "other" and not given and source.scale == 1:
        raise InputError(
            f"{label} is in {quote(found.name)}, which is not electrical energy; use another channel"
        )
    unit = NO_UNIT if kind == "number" else settle_unit(found, source, kind, label, remarks)
    priced = kind == "price" or (kind is None and unit is None and meaning.holds_prices(table, name, values))
    settled = unit or (CENTS if priced else KWH)
    if table.sheet.merged and settled.adds_up:
        values = _shared_out(meter, columns, values, timing, settled, bool(source.cumulative))
    counter = table.declared.counter and source.cumulative is not False
    return Column(name, label, columns, values * source.scale, settled, not unit, counter)


def _shared_out(
    meter: Rows,
    columns: tuple[int, ...],
    values: NDArray[np.float64],
    timing: Timing | None,
    unit: Unit,
    counter: bool,
) -> NDArray[np.float64]:
    """A merged cell holds its energy once: for all the times that it covers, and in the first of its columns."""
    places = [(meter.table.rows[row], column) for row in meter.chosen for column in columns]
    merges: dict[int, list[int]] = {}
    for index, (row, column) in enumerate(places):
        if isinstance(cell := cell_of(row, column), Merged):
            merges.setdefault(id(cell), []).append(index)
    values = values.copy()
    times = np.arange(len(values)) if timing is None else timing.stamps.clock + (timing.elapsed or (0,))[0]
    for covered in merges.values():
        if len(columns) == 1 and continues_merge(*places[covered[0]]):
            values[covered] = np.nan
        elif counter:
            values[covered[1:]] = np.nan
        elif unit.measure == "energy":
            values[covered] /= len(np.unique(times[covered]))
    return values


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
    return unit is None or kind == "number" or suits(unit, kind)


def settle_unit(
    found: Unit | None, source: Source, kind: Kind | None, label: str, remarks: Remarks
) -> Unit | None:
    """The user's word wins over the file's, with a warning if they disagree."""
    unit = given_unit(source.unit) if source.unit else found
    if unit is None or (unit.measure == "other" and source.scale != 1):
        return None
    if not suits(unit, kind):
        wanted = {"price": "a price", None: "energy, power or a price"}.get(kind, "energy or power")
        raise InputError(
            f"{label} is in {quote(unit.name)}, not {wanted}; "
            "set `column`, or correct it with `unit` if the file names the wrong one"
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
