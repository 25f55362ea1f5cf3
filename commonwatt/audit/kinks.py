"""Attacks on a group's sum. They find members' values, but not whose they are."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from commonwatt.audit.inversion import as_kwh
from commonwatt.audit.view import Answers
from commonwatt.game.slopes import Line, read_lines
from commonwatt.protocol.attendance import Attendance

_NOTHING = Line((1.0, 0.0), (0.0, 0.0), straight=True)
"""The sum at prices so low that nobody sells."""


class Sum(NamedTuple):
    slot: int
    group: int
    present: frozenset[int]
    lines: list[Line]

    @property
    def steepest(self) -> float:
        """The total `k` of those present, if there was a price at which all were off their bounds."""
        return max(line.slope for line in self.lines)


class Kink(NamedTuple):
    """A bend in a sum, read as one member's values."""

    k: float
    generation: float
    sure: bool


def group_sums(answers: Answers, roster: Attendance) -> Iterator[Sum]:
    """Add up whoever answered in each group, and keep the sums in which the masks turn out to cancel."""
    present = np.asarray(answers.given.any(axis=1))
    heard = np.add.reduceat(answers.given.astype(int), roster.starts)
    whole = heard == np.add.reduceat(present.astype(int), roster.starts)[:, None]
    sums = as_kwh(np.add.reduceat(answers.values, roster.starts), roster.ceilings[:, None])
    usable = whole & ~np.isnan(sums)
    for group in np.flatnonzero((usable & (sums > 0)).any(axis=1)).tolist():
        start, size, its = int(roster.starts[group]), int(roster.sizes[group]), usable[group]
        if lines := read_lines(answers.prices[its].tolist(), sums[group, its].tolist(), size):
            members = start + np.flatnonzero(present[start : start + size])
            yield Sum(answers.slot, group, frozenset(members.tolist()), lines)


def read_kinks(lines: Sequence[Line]) -> list[Kink]:
    """The change in slope from each straight line to the next, the most trustworthy first.

    It is one member's `k` unless several met a bound in between. A member that starts to sell also raises the
    line's level, by its generation + 1.
    """
    straight = [line for line in lines if line.straight]
    if not straight or straight[0].slope:
        straight.insert(0, _NOTHING)
    found = [_kink(before, after, before.last == after.first) for before, after in pairwise(straight)]
    # Between two flat stretches, the steepest chord may be a lone seller's.
    for before, after in zip_longest(straight, straight[1:]):
        if not before.slope and not (after and after.slope):
            start, end = before.last[0] or math.inf, after.first[0] if after else 0.0
            if between := [line for line in lines if end < line.first[0] <= start]:
                found.append(_kink(before, max(between, key=lambda line: line.slope), sure=False))
    return sorted((kink for kink in found if kink.k > 0), key=lambda r: (not r.sure, r.k))


def _kink(before: Line, after: Line, sure: bool) -> Kink:
    turn = after.slope - before.slope
    return Kink(abs(turn), after.level - before.level - 1 if turn > 0 else math.nan, sure)


def best_guesses(kinks: Sequence[Kink], usual: Sequence[float], members: int) -> list[Kink]:
    """At most one guess for each member: sure kinks, then the group's usual values, then the rest."""
    guesses = [kink for kink in kinks if kink.sure]
    guesses += [Kink(k, math.nan, sure=False) for k in usual]
    guesses += [kink for kink in kinks if not kink.sure]
    distinct: list[Kink] = []
    for guess in guesses:
        same = next((i for i, other in enumerate(distinct) if abs(other.k - guess.k) < 1e-3 * guess.k), None)
        if same is None:
            distinct.append(guess)
        elif math.isnan(distinct[same].generation):
            distinct[same] = guess
    return distinct[:members]
