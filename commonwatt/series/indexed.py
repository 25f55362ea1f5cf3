"""A pandas Series with a time index, fitted to the slots as a file's rows are.

Nothing is guessed from its name or its values: arithmetic keeps a name such as "Energy (Wh)", whatever it does.
"""

import logging
import re
from dataclasses import dataclass
from hashlib import sha256
from numbers import Real
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from commonwatt.errors import InputError
from commonwatt.protocol.calendar import Calendar
from commonwatt.series.cells import Cell, classify
from commonwatt.series.columns import settle_unit
from commonwatt.series.intervals import Column, on_timeline
from commonwatt.series.reader import FileSeries, Series, fit
from commonwatt.series.source import Kind, Remarks, Source
from commonwatt.series.stamps import YEARS, Stamps, Timing, parse_stamps
from commonwatt.series.text import quote
from commonwatt.series.timeline import build_timeline
from commonwatt.series.units import CENTS, KWH, NO_UNIT, Unit, unit_in

log = logging.getLogger("commonwatt.scenario")


class Moments(NamedTuple):
    clock: NDArray[np.datetime64]
    utc: NDArray[np.datetime64] | None
    """None for an index with no zone."""


Times = Moments | list[str]


@dataclass(frozen=True, eq=False, repr=False)
class Indexed:
    name: str
    values: NDArray[Any]
    starts: Times
    ends: Times | None = None

    def __repr__(self) -> str:
        """Tells one from another in a study's table."""
        parts = (self.values, *(self.starts if isinstance(self.starts, Moments) else [self.starts]))
        digest = sha256(repr([np.asarray(part).tolist() for part in parts]).encode()).hexdigest()
        return f"{self.name or 'Series'} #{digest[:8]}"

    def read(self, source: Source, kind: Kind, calendar: Calendar) -> Series:
        """Its warnings are logged, since no command would show them."""
        label, zone = (
            f"the Series {quote(self.name)}" if self.name else "the Series",
            ZoneInfo(calendar.timezone),
        )
        try:
            series = fit(_whole(self, label, source, kind, zone, calendar.seconds), source, calendar, zone)
        except InputError as error:
            problems = (re.sub(r"\bline(s? \d)", r"row\1", problem) for problem in error.problems)
            raise InputError(*(text if label in text else f"{label}: {text}" for text in problems)) from None
        for warning in series.warnings:
            log.warning("warning: %s: %s", label, warning)
        return series


def _whole(indexed: Indexed, label: str, source: Source, kind: Kind, zone: ZoneInfo, step: int) -> FileSeries:
    remarks = Remarks()
    unit = _unit(indexed.name, label, source, kind, remarks)
    column = Column(indexed.name, label, (), _numbers(indexed.values) * source.scale, unit, False, None)
    timeline = build_timeline(_timing(indexed, source, remarks), source, zone, remarks)
    rows = np.arange(1, len(column.values) + 1)

    def tell_apart(a: int, b: int, agree: bool) -> str | None:
        return None if agree else "their values differ; remove one, or give the index a time zone"

    track = on_timeline(column, rows, timeline, source, step, tell_apart, remarks)
    counter, elsewhere = (
        bool(source.cumulative),
        "set time.start inside it, or give its .to_numpy() for one a slot",
    )
    return FileSeries(label, [], unit.name, len(rows), [track], timeline, kind, counter, remarks, elsewhere)


def _unit(name: str, label: str, source: Source, kind: Kind, remarks: Remarks) -> Unit:
    if kind == "number":
        return NO_UNIT
    usual, named = CENTS if kind == "price" else KWH, unit_in(name[:300])
    differs = named and named.measure != "other" and (named.measure, named.factor) != (usual.measure, 1)
    if named and differs and not source.unit and source.scale == 1:
        remarks.warnings.append(
            f"read as {usual.name}, though its name says {named.name}; if the name is right, "
            f'give {{"series": ..., "unit": "{named.name}"}}'
        )
    return settle_unit(None, source, kind, label, remarks) or usual


def _numbers(values: NDArray[Any]) -> NDArray[np.float64]:
    if values.dtype == object:
        for row, value in enumerate(values, 1):
            if isinstance(value, bool) or not (value is None or isinstance(value, Real)):
                raise InputError(f"line {row}: {quote(value)} is not a number; correct it, or make it NaN")
    numbers = values.astype(np.float64)
    if (absurd := np.abs(numbers) > 1e15).any():
        raise InputError(
            f"line {absurd.argmax() + 1}: {numbers[absurd.argmax()]:g} is too large to be a reading"
        )
    return numbers


def _timing(indexed: Indexed, source: Source, remarks: Remarks) -> Timing:
    if isinstance(indexed.starts, Moments):
        ends = _stamps(indexed.ends) if isinstance(indexed.ends, Moments) else None
        return Timing(_stamps(indexed.starts), (), ends)
    starts, ends = parse_stamps(indexed.starts, lambda row: f"line {row + 1}", source, False, remarks)
    dated = classify(indexed.starts[0]) is Cell.DATE
    return Timing(starts, (), ends, "end" if starts.late_midnight else None, dated=dated)


def _stamps(moments: Moments) -> Stamps:
    years = moments.clock.astype("datetime64[Y]").astype(np.int64) + 1970
    if (wrong := np.isnat(moments.clock) | (years < YEARS.start) | (years >= YEARS.stop)).any():
        row = int(wrong.argmax())
        raise InputError(f"line {row + 1}: {moments.clock[row]} is not a time that can be used")
    clock = moments.clock.astype("datetime64[s]").astype(np.int64)
    if moments.utc is None:
        return Stamps(clock, np.full(len(clock), np.nan))
    return Stamps(clock, (moments.clock - moments.utc) / np.timedelta64(1, "s"))
