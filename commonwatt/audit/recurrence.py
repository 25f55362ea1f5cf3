"""An attack across slots. Generation changes with the weather; a `k` that does not gives slopes that recur."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from commonwatt.audit.kinks import Sum, read_kinks
from commonwatt.game.arrays import Array
from commonwatt.game.slopes import Line

_REPEAT = 2e-5
"""Slopes that differ by less than this share are the same."""
_MOST_FOUND = 17
"""Their subsets are listed, so no more members than this are looked for."""


def usual_k(sums: Sequence[Sum], members: int) -> list[float]:
    """The values of `k` that would explain one group's recurring slopes.

    Each such slope is the total `k` of some members. So is a rise from one to the next within a slot, and so is
    what each lacks of the steepest. The smallest totals that others do not add up to are single members.
    """
    # Sets, because a line that merely repeats another is no fresh evidence.
    slopes = _recurring([line.slope for line in {line for each in sums for line in _trusted(each.lines)}])
    kinks = _recurring([kink.k for kink in {k for each in sums for k in read_kinks(each.lines) if k.sure}])
    totals = [*kinks, *slopes]
    # Once members run out of energy to sell, a step may be one's `k` less another's.
    if len(slopes) and not any(_flattens(each.lines) for each in sums):
        totals += list(slopes[-1] - slopes)
        for each in sums:
            its = np.array([line.slope for line in each.lines])
            totals += list(np.diff(its[(np.abs(its[:, None] - slopes) <= _REPEAT * slopes).any(axis=1)]))
    return _smallest_parts(np.sort(totals), members)


def _flattens(lines: list[Line]) -> bool:
    return any(after.slope < before.slope for before, after in pairwise(lines))


def _trusted(lines: list[Line]) -> Iterator[Line]:
    """Where a member runs out depends on `k` and not on the weather, so a chord across that point recurs too."""
    flattens = _flattens(lines)
    return (line for line in lines if line.straight or not flattens)


def _recurring(seen: list[float]) -> Array:
    """One of each value that comes up more often than coincidence explains, in rising order."""
    values = np.sort([value for value in seen if value > 0])
    counts = np.searchsorted(values, values * (1 + _REPEAT)) - np.arange(len(values))
    # Were the values strewn over a factor of e, this many others would lie next to each.
    crowd, enough = len(values) * _REPEAT, 2
    coincidences = len(values) * crowd
    while coincidences > 0.05:
        coincidences *= crowd / enough
        enough += 1
    often = values[counts >= enough]
    distinct: Array = often[np.diff(often, prepend=0.0) > 2 * _REPEAT * often]
    return distinct


def _smallest_parts(totals: Array, members: int) -> list[float]:
    parts: list[float] = []
    subsets = np.zeros(1)
    slack = 2 * _REPEAT * totals.max(initial=0.0)
    while len(parts) < min(members, _MOST_FOUND):
        nearest = np.searchsorted(subsets, totals - slack).clip(max=len(subsets) - 1)
        totals = totals[np.abs(subsets[nearest] - totals) > slack]
        if not len(totals):
            break
        parts.append(float(totals[0]))
        subsets = np.sort(np.concatenate((subsets, subsets + parts[-1])))
    return parts
