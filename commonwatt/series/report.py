"""What `commonwatt series` says about a whole file, with no run to fit it to."""

from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from commonwatt.charts import page
from commonwatt.series import meaning, profile
from commonwatt.series.intervals import Intervals, usable
from commonwatt.series.patterns import one_year
from commonwatt.series.reader import FileSeries, Reader
from commonwatt.series.slots import find_gaps, merged, resample
from commonwatt.series.source import Kind, Source
from commonwatt.series.text import naming, printable
from commonwatt.series.weeks import MONDAY, WEEK
from commonwatt.series.zones import local, on_clock
from commonwatt.words import counted

_FORMATS = {"yearly": "--%m-%dT%H:%M:%S", "weekly": "%a %H:%M:%S", "daily": "%H:%M:%S"}
_MOST_POINTS = 40_000  # a year of quarter hours


@dataclass(frozen=True)
class Report:
    fields: dict[str, object]
    lines: list[tuple[str, str]]
    whole: FileSeries
    intervals: Intervals  # with the gaps filled, if `gaps` says how
    zone: tzinfo
    day: NDArray[np.float64] | None

    @property
    def text(self) -> str:
        return "\n".join(f"{key:<8}{value}".rstrip() for key, value in self.lines)

    def plot(self) -> str:
        """A page with the whole span and the average day."""
        (_, file), *lines = self.lines
        unit = self.whole.level_unit or "value"
        clock = f"time ({self.whole.timeline.zone})" if self.whole.timeline else "row"
        parts: list[page.Part] = [
            *(page.paragraph(text, "warning") for text in self.whole.remarks.warnings),
            page.heading("The whole span"),
            self._span(clock, unit),
            page.heading("The average day"),
        ]
        if self.day is None:
            parts.append(page.paragraph("It takes stamped rows of an hour or less to show an average day."))
        else:
            day = page.Series("mean", list(range(24)), self.day.tolist(), "step")
            parts.append(page.Chart(clock.replace("time", "hour of the day", 1), unit, [day]))
        read = [[key, text] for key, text in lines if key not in ("", "warning")]
        return page.render(Path(file).name, [*parts, page.table([["", "As read"], *read], "words")])

    def _span(self, clock: str, unit: str) -> page.Chart:
        shown = self.intervals
        edges, levels = np.append(shown.start, shown.end[-1]), shown.levels
        if len(levels) > _MOST_POINTS:
            edges = edges[np.linspace(0, len(levels), _MOST_POINTS + 1).astype(int)]
            values, missing = resample(shown, edges, "error")
            levels = Intervals(
                edges[:-1], edges[1:], np.where(missing, np.nan, values), edges, shown.amounts
            ).levels
        wall = np.maximum.accumulate(on_clock(edges[:-1], self.zone))  # the repeated hour takes no width
        times = [local(time, UTC) for time in wall.tolist()]
        xs = times if self.whole.timeline else (1 + (wall - wall[0]) / shown.step).tolist()
        return page.Chart(clock, unit, [page.Series(self.whole.label, xs, levels.tolist(), "step")])


def report(source: Source, kind: Kind | None = None) -> Report:
    with naming(source.label):
        whole = Reader(Path()).whole(source, kind)
        tracks, timeline, remarks = _one_round(whole), whole.timeline, whole.remarks
        start, end = min(int(t.start[0]) for t in tracks), max(int(t.end[-1]) for t in tracks)
        if timeline and timeline.repeats == "weekly":
            start, end = MONDAY, MONDAY + WEEK
        tracks = [meaning.without_negatives(track, whole.kind, start, end, remarks) for track in tracks]
    intervals, filled = merged(tracks) if len(tracks) > 1 else tracks[0], merged(tracks, source.gaps)
    zone = timeline.zone if timeline and timeline.repeats == "never" else UTC
    gaps = find_gaps(tracks, start, end)
    missing = sum(max(1, round((gap.end - gap.start) / intervals.step)) for gap in gaps)
    day = profile.average_day(intervals, zone) if timeline else None
    if whole.kind == "generation":
        known = kind is not None or any(meaning.is_named_solar(str(name)) for name in whole.names)
        meaning.check_daylight(day, timeline.zone if timeline else UTC, remarks, known)
    if timeline is None:
        remarks.notes.append(
            "the rows have no stamps: a run takes one a slot, and here each counts as an hour"
        )
    name, figure = _figure(
        whole.kind, filled.take(slice(-1)) if intervals.endless and len(filled.start) > 1 else filled
    )
    first, last = _when(whole, start), None if intervals.endless else _when(whole, end)
    minutes = intervals.step / 60
    fields: dict[str, object] = {
        "column": whole.names if len(whole.names) > 1 else next(iter(whole.names), None),
        "rows": whole.rows,
        "minutes": (int(minutes) if minutes.is_integer() else minutes) if timeline else None,
        "start": first,
        "end": last,
        "unit": whole.unit,
        "gaps": missing,
        name: figure,
        "notes": remarks.notes,
        "warnings": remarks.warnings,
    }
    lines = [
        ("file", printable(source.label)),
        ("values", whole.label),
        ("unit", whole.unit_as_read(source.scale)),
    ]
    lines.append(("rows", f"{whole.rows:,}" + (f" of {minutes:g} min" if timeline else "")))
    if timeline:
        lines.append(("span", f"{first} to {last}" if last else f"from {first}, with no end"))
    if gaps:
        where = f"line {gaps[0].line}" if gaps[0].line else _when(whole, gaps[0].start)
        outcome = "left out" if source.gaps == "error" else f'filled by "{source.gaps}"'
        lines.append(("gaps", f"{counted(missing, 'interval')}, {outcome}; the first is at {where}"))
    else:
        lines.append(("gaps", "none"))
    size = f"{figure:,.3f} kWh" if intervals.amounts else f"{figure:,.4f} {whole.level_unit}"
    lines.append(("total" if intervals.amounts else "mean", size))
    lines += [("", line) for line in profile.draw(day, whole.level_unit).splitlines()]
    lines += [("note", note) for note in remarks.notes] + [
        ("warning", warning) for warning in remarks.warnings
    ]
    return Report(fields, lines, whole, filled, zone, day)


def _one_round(whole: FileSeries) -> list[Intervals]:
    """A pattern that repeats is shown once, on its own clock."""
    repeats = whole.timeline.repeats if whole.timeline else "never"
    if repeats == "daily":
        whole.remarks.notes.append("the file has times of day and no dates: a run repeats its one day")
    elif repeats == "weekly":
        whole.remarks.notes.append("the file has days of the week and no dates: a run repeats its one week")
    if repeats != "yearly":
        return whole.tracks
    whole.remarks.notes.append(
        "read as a typical year: a run lays it over its own dates, with no clock changes"
    )
    return [usable(one_year(track), whole.label) for track in whole.tracks]


def _figure(kind: Kind, filled: Intervals) -> tuple[str, float]:
    """The total, or the mean over time. A rate with no end has no weight to give it."""
    known = filled.take(~np.isnan(filled.values))
    if known.amounts:
        return "total_kwh", round(float(known.values.sum()), 9)
    mean = float(np.average(known.values, weights=known.end - known.start))
    return "mean_price" if kind == "price" else "mean", round(mean, 9)


def _when(whole: FileSeries, instant: int) -> str | None:
    timeline = whole.timeline
    if timeline is None:
        return None
    if timeline.repeats == "never":
        return local(instant, timeline.zone).isoformat()
    return local(instant, UTC).strftime(_FORMATS[timeline.repeats])
