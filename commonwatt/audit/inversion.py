"""Attacks that put a name to a value: on one RU's own offers, and on sums with and without it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from commonwatt.audit.view import Answers
from commonwatt.game.arrays import Array, Flags
from commonwatt.protocol.units import MAX_OFFER, PER_KWH


class Inverted(NamedTuple):
    """For each RU. NaN where its offers say nothing."""

    k: Array
    generation: Array
    sure: Flags
    """Whether both offers seem to lie off the RU's bounds."""


def as_kwh(values: NDArray[Any], most: float | Array = MAX_OFFER) -> Array:
    """Read values as if no mask covered them. NaN where the result is absurd, as it is under a mask."""
    kwh = values / PER_KWH if values.dtype == np.uint64 else values
    return np.where(kwh <= most, kwh, np.nan)


def invert(answers: Answers) -> Inverted:
    """Two offers off the bounds give `k = (s2 − s1)/(1/p1 − 1/p2)`, and then generation, by (6).

    A bound between two prices only flattens their chord, so the steepest chord is the best guess. Masked values
    are subtracted before they are read, which would expose a mask that served two prices.
    """
    _, prices, values, given = answers
    rus, columns = np.arange(len(values)), np.arange(len(prices))
    latest = np.maximum.accumulate(np.where(given, columns, -1), axis=1)
    before = np.concatenate((np.full((len(values), 1), -1), latest[:, :-1]), axis=1)
    rise = as_kwh(values - values[rus[:, None], before])
    usable = given & (before >= 0) & (rise > 0)
    slopes = np.divide(rise, 1 / prices[before] - 1 / prices, out=np.zeros(rise.shape), where=usable)
    upper = slopes.argmax(axis=1)
    k = np.where(usable.any(axis=1), slopes[rus, upper], np.nan)
    kwh = as_kwh(values)
    low, high, top = kwh[rus, before[rus, upper]], kwh[rus, upper], latest[:, -1]
    sure = (k > 0) & (low > 0) & ((high < kwh[rus, top]) | (upper == top))
    return Inverted(k, high + k / prices[upper] - 1, sure)


def carry_over(k: Array, sure: Flags) -> None:
    """Where most of an RU's sure slots agree on its `k`, take that for its other slots too."""
    for ru in np.flatnonzero((sure.sum(axis=0) >= 2) & ~sure.all(axis=0)):
        found = k[sure[:, ru], ru]
        usual = np.median(found)
        if np.isclose(found, usual, rtol=1e-4).mean() > 0.5:
            k[~sure[:, ru], ru] = usual


def by_absence(steepest: Iterable[tuple[frozenset[int], float]]) -> Iterator[tuple[int, float]]:
    """An RU and its `k`, from the slope of a sum with it and of the same sum, in other slots, without it.

    This is what recovering from dropouts would give away. While masks cancel only in a whole group, it finds
    nothing.
    """
    slopes: defaultdict[frozenset[int], list[float]] = defaultdict(list)
    for present, slope in steepest:
        slopes[present].append(slope)
    for present, with_it in slopes.items():
        for ru in present:
            if without := slopes.get(present - {ru}):
                yield ru, median(with_it) - median(without)
