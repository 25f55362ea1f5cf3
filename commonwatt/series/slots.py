"""From intervals to slots, conserving energy and averaging prices; and the gaps on the way."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from commonwatt.series.intervals import Intervals
from commonwatt.series.source import Gaps
from commonwatt.series.zones import HOUR, Seconds


@dataclass(frozen=True)
class Gap:
    start: int
    end: int
    line: int | None  # the row with no value, if there is a row


def find_gaps(intervals: Intervals, start: int, end: int) -> list[Gap]:
    """The stretches between `start` and `end` that no value covers."""
    known = intervals.take(~np.isnan(intervals.values))
    froms = np.clip(np.append(start, known.end), start, end)
    untils = np.clip(np.append(known.start, end), start, end)
    missing = froms < untils
    rows = np.minimum(np.searchsorted(intervals.end, froms[missing], "right"), len(intervals.end) - 1)
    return [
        Gap(
            int(a),
            int(b),
            int(intervals.lines[row]) if intervals.start[row] <= a < intervals.end[row] else None,
        )
        for a, b, row in zip(froms[missing], untils[missing], rows, strict=True)
    ]


def resample(
    intervals: Intervals, edges: Seconds, gaps: Gaps
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The value between each pair of edges, and whether a gap lies there. Unfilled gaps count as zero."""
    known = intervals.take(~np.isnan(intervals.values))
    # Cut time at every edge of either kind, so that each piece lies in one slot and at most one row.
    bounds = np.concatenate([known.start, known.end])
    cuts = np.union1d(edges, bounds[(bounds > edges[0]) & (bounds < edges[-1])])
    starts, seconds = cuts[:-1], np.diff(cuts)
    slot = np.searchsorted(edges, starts, "right") - 1
    row = np.maximum(np.searchsorted(known.start, starts, "right") - 1, 0)
    missing = (starts < known.start[row]) | (starts >= known.end[row])
    if gaps == "interpolate":
        filling = np.interp(starts + seconds / 2, (known.start + known.end) / 2, known.levels)
    else:
        filling = known.levels[row] if gaps == "hold" else np.zeros(len(row))
    if known.amounts:
        shares = known.values[row] * (seconds / (known.end - known.start)[row])
        pieces = np.where(missing, filling * (seconds / HOUR), shares)
    else:
        pieces = np.where(missing, filling, known.values[row]) * (seconds / np.diff(edges)[slot])
    return np.bincount(slot, pieces).astype(np.float64), np.bincount(slot, missing) > 0
