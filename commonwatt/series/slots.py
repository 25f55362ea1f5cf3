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
    line: int | str | None  # the row with no value, if there is a row


def add_up(
    tracks: list[Intervals], edges: Seconds, gaps: Gaps
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """The sum between each pair of edges, and how many of the tracks have a gap there."""
    values, missing = zip(*(resample(track, edges, gaps) for track in tracks), strict=True)
    return np.sum(values, axis=0), np.sum(missing, axis=0)


def all_edges(tracks: list[Intervals]) -> Seconds:
    return np.unique(np.concatenate([times for track in tracks for times in (track.start, track.end)]))


def merged(tracks: list[Intervals], gaps: Gaps = "error") -> Intervals:
    """The tracks as one, which has a value wherever any of them has, or everywhere if `gaps` fills."""
    edges = all_edges(tracks)
    values, missing = add_up(tracks, edges, gaps)
    if gaps == "error":
        values[missing == len(tracks)] = np.nan
    first = tracks[0]
    rows = np.minimum(np.searchsorted(first.end, edges[:-1], "right"), len(first.end) - 1)
    return Intervals(edges[:-1], edges[1:], values, first.lines[rows], first.amounts)


def join_turns(tracks: list[Intervals]) -> list[Intervals]:
    """Day and night registers take turns, so a blank in one is no gap. Between two meters it is."""
    if len(tracks) == 1:
        return tracks
    edges = all_edges(tracks)
    seconds = np.diff(edges)
    groups: list[tuple[list[Intervals], NDArray[np.bool_]]] = []
    for track in tracks:
        present = ~resample(track, edges, "error")[1]
        for group, covered in groups:
            if 2 * seconds[present & covered].sum() < min(seconds[present].sum(), seconds[covered].sum()):
                group.append(track)
                covered |= present
                break
        else:
            groups.append(([track], present))
    return [merged(group) if len(group) > 1 else group[0] for group, _ in groups]


def find_gaps(tracks: list[Intervals], start: int, end: int) -> list[Gap]:
    """The stretches between `start` and `end` that a track has no value for, in order."""
    found = {(gap.start, gap.end): gap for track in tracks for gap in _gaps(track, start, end)}
    return [found[span] for span in sorted(found)]


def _gaps(intervals: Intervals, start: int, end: int) -> list[Gap]:
    known = intervals.take(~np.isnan(intervals.values))
    froms = np.clip(np.append(start, known.end), start, end)
    untils = np.clip(np.append(known.start, end), start, end)
    missing = froms < untils
    rows = np.minimum(np.searchsorted(intervals.end, froms[missing], "right"), len(intervals.end) - 1)
    return [
        Gap(
            int(a),
            int(b),
            intervals.lines[row] if intervals.start[row] <= a < intervals.end[row] else None,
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
    cuts = np.sort(np.append(edges, bounds[(bounds > edges[0]) & (bounds < edges[-1])]), kind="stable")
    cuts = cuts[
        np.append(True, cuts[1:] > cuts[:-1])
    ]  # As `union1d`, which would not use that its parts are sorted.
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
