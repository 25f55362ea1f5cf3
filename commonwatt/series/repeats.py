"""Which rows count: one for each time, through repeats and through the hours that clocks skip or repeat."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from commonwatt.errors import InputError
from commonwatt.series.source import Remarks
from commonwatt.series.timeline import Timeline, usual_step
from commonwatt.series.zones import DAY, HOUR, Seconds, local, standard_time, zone_changing_at
from commonwatt.words import counted

Index = NDArray[np.intp]
Lines = NDArray[Any]
"""Where each value is, for messages: a number or, among several files, a text such as "7 of may.csv"."""
Advice = Callable[[int, int, bool], str | None]
"""On two values for one time, which may agree. None if nothing tells them apart."""


def rows_that_count(
    values: NDArray[np.float64], lines: Lines, timeline: Timeline, advice: Advice, remarks: Remarks
) -> tuple[Timeline, Index]:
    """The timeline with any misnamed hour put right, and its rows in order of time."""
    timeline = _with_renamed_hour(timeline, values)
    rows = _existing(values, lines, timeline, remarks)
    rows = rows[np.argsort(timeline.start[rows], kind="stable")]
    rows = _distinct(rows, values, lines, timeline, advice, remarks)
    _warn_of_unread_clock_change(timeline, rows, lines[rows], remarks)
    return timeline, rows


def _with_renamed_hour(timeline: Timeline, values: NDArray[np.float64]) -> Timeline:
    """Some utilities call the hour after the clocks go forward 02:00, and have no 03:00. Some write both."""
    renamed = timeline.skipped & ~np.isnan(values)
    others = timeline.start[~timeline.skipped & ~np.isnan(values)]
    if not renamed.any() or not len(others):
        return timeline
    for shift in (0, -HOUR):
        meant = timeline.start[renamed] + shift
        if not np.isin(meant, others).any() and others.min() < meant.min() and meant.max() < others.max():
            start = timeline.start + shift * renamed
            blank = np.isnan(values) & (timeline.skipped | np.isin(start, meant))
            return replace(timeline, start=start, skipped=blank)
        if timeline.ending and _named_twice(timeline, values, renamed, meant):
            start = timeline.start + shift * renamed
            return replace(timeline, start=start, skipped=timeline.skipped & ~renamed)
    return timeline


def _named_twice(
    timeline: Timeline, values: NDArray[np.float64], renamed: NDArray[np.bool_], meant: Seconds
) -> bool:
    """Is the interval that ends at the change there on both clocks? By the hour, equal values may be chance."""
    twins = ~timeline.skipped & np.isin(timeline.start, meant)
    own = set(zip(meant.tolist(), values[renamed].tolist(), strict=True))
    agree = own <= set(zip(timeline.start[twins].tolist(), values[twins].tolist(), strict=True))
    finer = bool((timeline.clock % HOUR).any())
    by_chance = not finer and (values[1:] == values[:-1]).mean() > 0.1
    return agree and not (by_chance or (timeline.clock[renamed] % HOUR).any())


def _existing(values: NDArray[np.float64], lines: Lines, timeline: Timeline, remarks: Remarks) -> Index:
    """Rows in the hour that the clock skips are padding if empty; values there show a wrong zone."""
    filled = timeline.skipped & ~np.isnan(values)
    if filled.any():
        real = filled & (values != 0)
        row = int((real if real.any() else filled).argmax())
        standard = standard_time(timeline.zone, local(timeline.start[row], timeline.zone).year)
        problem = (
            f"line {lines[row]}: the clock of {timeline.zone} skips this time, yet it has a value. "
            f'If the file keeps one clock all year, set timezone = "{standard}" or whichever that is'
        )
        if real.any():
            raise InputError(problem)
        remarks.warnings.append(problem)
    if timeline.skipped.all():
        raise InputError(f"the clock of {timeline.zone} skips every time in the file; set `timezone`")
    return np.flatnonzero(~timeline.skipped)


def _distinct(
    rows: Index,
    values: NDArray[np.float64],
    lines: Lines,
    timeline: Timeline,
    advice: Advice,
    remarks: Remarks,
) -> Index:
    """Drop rows that merely repeat, as where two downloads overlap. Any other repeated time is an error."""
    times, blank = timeline.start[rows], np.isnan(values[rows])
    if np.diff(times).all():
        return rows
    spare = blank & (np.isin(times, times[~blank]) | np.append(False, np.diff(times) == 0))
    dropped, rows = rows[spare], rows[~spare]
    if len(dropped):  # Blanks may also be those of another meter, such as exports beside imports.
        one = int(dropped[len(dropped) // 2])
        kept = int(rows[np.searchsorted(timeline.start[rows], timeline.start[one])])
        if problem := advice(kept, one, True):
            raise InputError(f"lines {lines[kept]} and {lines[one]} are for the same time: {problem}")
    again = np.flatnonzero(np.diff(timeline.start[rows]) == 0)
    first, second = rows[again], rows[again + 1]
    if len(again):
        _refuse_repeats(first, second, values, lines, timeline, advice)
    dropped = np.append(dropped, second)
    remarks.notes.append(
        f"dropped {counted(len(dropped), 'row')} that repeat others, from line {lines[dropped.min()]}"
    )
    return np.delete(rows, again + 1)


def _refuse_repeats(
    first: Index, second: Index, values: NDArray[np.float64], lines: Lines, timeline: Timeline, advice: Advice
) -> None:
    same = np.isclose(values[first], values[second], rtol=1e-12, atol=0)
    if timeline.length is not None:
        same &= timeline.length[first] == timeline.length[second]
    a, b = int(first[same.argmin()]), int(second[same.argmin()])
    at_night = timeline.on_wall and np.ptp(timeline.clock[first] % DAY) < HOUR
    if zone := zone_changing_at(int(timeline.clock[a]), forward=False) if at_night else None:
        problem = f"clocks went back then, {_other_zone(timeline, zone)}"
    elif difference := advice(a, b, bool(same.all())):
        problem = difference
    elif timeline.repeats == "daily":
        problem = (
            "add a column of dates, or of days such as Mon-Fri; "
            'or set time_column = "none" to take one row a slot'
        )
    elif not same.all():
        problem = "their values differ; remove one, or set `where`, `timezone` or `time_column`"
    else:
        return
    raise InputError(f"lines {lines[a]} and {lines[b]} are for the same time: {problem}")


def _warn_of_unread_clock_change(timeline: Timeline, rows: Index, lines: Lines, remarks: Remarks) -> None:
    steps = np.diff(timeline.start[rows])
    if not timeline.on_wall or timeline.repeats != "never" or not len(steps):
        return
    usual = usual_step(steps)
    for row in np.flatnonzero(steps == usual + HOUR)[:1000]:
        if zone := zone_changing_at(int(timeline.clock[rows[row]]) + usual, forward=True):
            remarks.warnings.append(
                f"an hour is missing after line {lines[row]}, just when clocks went forward, "
                + _other_zone(timeline, zone)
            )
            return


def _other_zone(timeline: Timeline, zone: str) -> str:
    return f'but not in {timeline.zone}; set `timezone` to the zone of the file, such as "{zone}"'
