"""From numpy's and pandas' values to those that TOML gives. pandas is never imported: a caller who uses it has."""

import os
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from commonwatt.scenario.tables import QUANTITIES
from commonwatt.series.cells import Cell, classify
from commonwatt.series.indexed import Indexed, Moments, Times

_QUANTITIES = QUANTITIES | {"add"}
_DEEPEST = 12
"""No key lies deeper."""


def plain(value: Any, key: object = None, depth: int = 0) -> Any:
    """A copy that the caller's later changes do not reach.

    Only under the `key` of a quantity may it be an array of floats, which is spared the cost of a list, or an
    `Indexed`. Whatever has no counterpart is left as it is, for the checks to refuse.
    """
    if type(value) in (float, int, str) or depth > _DEEPEST:
        return value
    if isinstance(value, Mapping):
        return {plain(name): plain(each, name, depth + 1) for name, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(each, None, depth + 1) for each in value]
    if pandas := sys.modules.get("pandas"):
        value = _from_pandas(value, key in _QUANTITIES or key == "series", pandas)
    if isinstance(value, np.ndarray):
        if key in _QUANTITIES and value.ndim == 1 and value.dtype.kind in "iuf":
            return _floats(value)
        return plain(list(value) if value.ndim else value.flat[0], None, depth + 1)
    if isinstance(value, np.datetime64):
        return value.astype("datetime64[us]").item()
    if isinstance(value, np.floating):
        return float(value)
    if isinstance(value, np.generic) and not isinstance(value, np.timedelta64):
        return value.item()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _floats(values: Any) -> Any:
    floats = np.ma.filled(values.astype(np.float64), np.nan)
    floats.flags.writeable = False  # Every scenario that is made from it shares it.
    return floats


def _from_pandas(value: Any, quantity: bool, pandas: Any) -> Any:
    if isinstance(value, pandas.Timestamp):
        return value.to_pydatetime()
    if not isinstance(value, pandas.Series | pandas.Index | pandas.api.extensions.ExtensionArray):
        return value
    if quantity and value.dtype.kind in "iuf":
        values = value.to_numpy(np.float64, na_value=np.nan, copy=True)
    else:
        values = np.fromiter(value, object)
    if not (quantity and isinstance(value, pandas.Series) and len(value)):
        return values
    starts, ends = _times(value.index, pandas)
    return Indexed("" if value.name is None else str(value.name), values, starts, ends) if starts else values


def _times(index: Any, pandas: Any) -> tuple[Times | None, Times | None]:
    """The start of each row, and its end if the index gives one. None for an index that holds no times."""
    if isinstance(index, pandas.PeriodIndex):
        return _times(index.to_timestamp(), pandas)[0], _times((index + 1).to_timestamp(), pandas)[0]
    if isinstance(index, pandas.IntervalIndex):
        return _times(index.left, pandas)[0], _times(index.right, pandas)[0]
    if isinstance(index, pandas.DatetimeIndex):
        utc = None if index.tz is None else index.tz_convert(None).to_numpy(copy=True)
        return Moments(index.tz_localize(None).to_numpy(copy=True), utc), None
    if classify(str(index[0])) in (Cell.DATE, Cell.CLOCK):  # Text, or Python's dates and times.
        return list(map(str, index)), None
    return None, None
