"""A run's `slots.csv` and `rus.csv`."""

import csv
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from commonwatt.errors import InputError
from commonwatt.game.arrays import Array
from commonwatt.game.ru import Outcome
from commonwatt.output import DECIMALS

_SLOT_COLUMNS = (
    *("start", "retail", "price", "demand_kwh", "battery_kwh", "stored_kwh", "bought_kwh", "grid_kwh"),
    *("cost", "baseline_cost", "rus", "rounds", "best_round"),
)
_WITH_PANELS = "generation_kwh"
_MAY_LACK = {_WITH_PANELS: "", "cash_gain": "", "shortfall_kwh": ""}
"""Columns that are empty if a table does not have them."""
RU_COLUMNS = ("name", *Outcome._fields)
_TEXTS = ("start", "name")
_COUNTS = ("rus", "rounds", "best_round")

Row = dict[str, Any]


def slot_columns(panels: bool) -> tuple[str, ...]:
    """`panels` says whether the SFC has any of its own."""
    return (*_SLOT_COLUMNS, _WITH_PANELS) if panels else _SLOT_COLUMNS


def read_table(path: Path, columns: Iterable[str] | None = None, rows: int | None = None) -> list[Row]:
    """A run's table, or only these `columns` of it. An empty number is None. `rows` is how many it must have."""
    changed = f"{path}: has been changed since the run wrote it"
    try:
        with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
            reader = csv.DictReader(file)
            names = list((reader.fieldnames or ()) if columns is None else columns)
            whole = (_MAY_LACK | row for row in reader)
            found = [{name: _value(name, row[name]) for name in names} for row in whole]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except KeyError as error:
        raise InputError(f"{changed}: it has no column {error}") from None
    except (ValueError, csv.Error):
        raise InputError(f"{changed}: see line {reader.line_num}") from None
    if rows is not None and len(found) != rows:
        raise InputError(f"{changed}: it has {len(found):,} rows, not {rows:,}")
    return found


def as_stored(values: Array) -> list[float | None]:
    """As they would be read back from a table. NaN is an empty cell."""
    return [None if math.isnan(value) else round(value, DECIMALS) + 0.0 for value in values.tolist()]


def _value(column: str, text: str | None) -> str | float | None:
    if text is None:
        raise ValueError("the row is short")
    if column in _TEXTS:
        return text.removeprefix("'")
    if not text:
        return None
    if not math.isfinite(number := float(text)):
        raise ValueError("not a number")
    return int(number) if column in _COUNTS else number
