"""What `commonwatt series` says about a whole file, with no run to fit it to."""

from dataclasses import dataclass
from datetime import UTC
from pathlib import Path

import numpy as np

from commonwatt.series import checks
from commonwatt.series.intervals import Intervals
from commonwatt.series.patterns import one_year
from commonwatt.series.reader import Reader, Reading, level_unit, unit_name
from commonwatt.series.slots import find_gaps, resample
from commonwatt.series.source import Kind, Source
from commonwatt.series.text import count, naming, printable
from commonwatt.series.zones import local

_FORMATS = {"yearly": "--%m-%dT%H:%M:%S", "daily": "%H:%M:%S"}  # ISO 8601 without a year, and without a date


@dataclass(frozen=True)
class Report:
    fields: dict[str, object]
    text: str


def report(source: Source, kind: Kind | None = None) -> Report:
    with naming(source.file):
        reading = Reader(Path()).whole(source, kind)
        intervals, timeline, remarks = _one_round(reading), reading.timeline, reading.remarks
        start, end = int(intervals.start[0]), int(intervals.end[-1])
        intervals = checks.without_negatives(intervals, reading.kind, start, end, remarks)
    zone = timeline.zone if timeline and timeline.repeats == "never" else UTC
    gaps = find_gaps(intervals, start, end)
    missing = sum(max(1, round((gap.end - gap.start) / intervals.step)) for gap in gaps)
    day = checks.average_day(intervals, zone) if timeline else None
    if reading.kind == "generation":
        checks.check_daylight(day, timeline.zone if timeline else UTC, remarks)
    if timeline is None:
        remarks.notes.append(
            "the rows have no stamps: a run takes one a slot, and here each counts as an hour"
        )
    name, figure = _figure(reading, intervals, source)
    first, last = (_when(reading, instant) for instant in (start, end))
    minutes = intervals.step / 60
    fields: dict[str, object] = {
        "column": reading.column.name
        or (None if len(reading.column.positions) > 1 else reading.column.positions[0] + 1),
        "rows": _rows(reading),
        "minutes": (int(minutes) if minutes.is_integer() else minutes) if timeline else None,
        "start": first,
        "end": last,
        "unit": reading.column.unit.name,
        "gaps": missing,
        name: figure,
        "notes": remarks.notes,
        "warnings": remarks.warnings,
    }
    lines = [
        ("file", printable(source.file)),
        ("values", reading.label),
        ("unit", unit_name(reading, source)),
    ]
    lines.append(("rows", f"{_rows(reading):,}" + (f" of {minutes:g} min" if timeline else "")))
    if timeline:
        lines.append(("span", f"{first} to {last}"))
    if gaps:
        where = f"line {gaps[0].line}" if gaps[0].line else _when(reading, gaps[0].start)
        outcome = "left out" if source.gaps == "error" else f'filled by "{source.gaps}"'
        lines.append(("gaps", f"{count(missing, 'interval')}, {outcome}; the first is at {where}"))
    else:
        lines.append(("gaps", "none"))
    size = f"{figure:,.3f} kWh" if intervals.amounts else f"{figure:,.4f} {level_unit(reading)}"
    lines.append(("total" if intervals.amounts else "mean", size))
    lines += [("", line) for line in checks.draw(day, level_unit(reading)).splitlines()]
    lines += [("note", note) for note in remarks.notes] + [
        ("warning", warning) for warning in remarks.warnings
    ]
    return Report(fields, "\n".join(f"{key:<8}{value}".rstrip() for key, value in lines))


def _rows(reading: Reading) -> int:
    """Empty rows in the hour that the clock skips are padding."""
    skipped = reading.timeline.skipped if reading.timeline else False
    return int((~(skipped & np.isnan(reading.column.values))).sum())


def _one_round(reading: Reading) -> Intervals:
    """A pattern that repeats is shown once, on its own clock."""
    timeline, intervals = reading.timeline, reading.intervals
    if timeline is None or timeline.repeats == "never":
        return intervals
    if timeline.repeats == "daily":
        reading.remarks.notes.append("the file has times of day and no dates: a run repeats its one day")
        return intervals
    reading.remarks.notes.append(
        "read as a typical year: a run lays it over its own dates, with no clock changes"
    )
    return one_year(intervals)


def _figure(reading: Reading, intervals: Intervals, source: Source) -> tuple[str, float]:
    """The total, or the mean over time, of the values and of whatever fills the gaps."""
    edges = np.union1d(intervals.start, intervals.end)
    values, missing = resample(intervals, edges, source.gaps)
    if intervals.amounts:
        return "total_kwh", round(float(values.sum()), 9)
    seconds = np.diff(edges) * (~missing if source.gaps == "error" else 1)
    return "mean_price" if reading.kind == "price" else "mean", round(
        float(np.average(values, weights=seconds)), 9
    )


def _when(reading: Reading, instant: int) -> str | None:
    timeline = reading.timeline
    if timeline is None:
        return None
    if timeline.repeats == "never":
        return local(instant, timeline.zone).isoformat()
    return local(instant, UTC).strftime(_FORMATS[timeline.repeats])
