"""Holding guesses against the truth, and against what luck would give."""

from dataclasses import dataclass

import numpy as np

from commonwatt.audit.inference import Guesses
from commonwatt.game.arrays import Array, Flags
from commonwatt.protocol.attendance import Attendance

SHARES = ("attributed", "attributed_chance", "unattributed", "unattributed_chance")
TOLERANCE = 0.01
DECOY = 1.25
"""A decoy for a home has the home's values times a factor, log-uniform between this and its inverse."""
Range = tuple[float, float]
_WORK = 200_000
"""How many decoy values are scored in one go."""


@dataclass(frozen=True)
class Score:
    """Counts of RU-slots, out of the `cases` that had something to sell."""

    cases: int
    attributed: float = 0.0
    attributed_chance: float = 0.0
    unattributed: int = 0
    unattributed_chance: float = 0.0
    singled_out: int = 0
    """Right guesses that the evidence tied to that very RU."""
    lucky: float = 0.0
    """The `unattributed` that luck exceeds only one time in twenty."""

    @property
    def beyond_luck(self) -> bool:
        return self.unattributed > self.lucky

    def shares(self) -> dict[str, float | None]:
        return {name: getattr(self, name) / self.cases if self.cases else None for name in SHARES}


def close(guess: Array, truth: Array) -> Flags:
    return np.abs(guess - truth) <= TOLERANCE * truth


class Decoys:
    """Other homes' `k`, drawn as the true values were, as far as a run folder shows how."""

    def __init__(self, k: Array, selling: Flags, slots_a_day: int, k_range: Range | None = None) -> None:
        """Arrays are by slot and RU. Without `k_range`, the steady values' own range is widened by their mean gap."""
        self._k, self._selling, self._days = k, selling, len(k) // slots_a_day
        middle = np.sort(k, axis=0)[len(k) // 2 :][:1]
        # A k that keeps to one value much of the time would be its own decoy, and hide a leak.
        self._steady = close(middle, k).sum(axis=0) >= 0.4 * len(k) if len(k) else np.zeros(k.shape[1], bool)
        values = middle[:, self._steady]
        if not k_range and values.size and (low := values.min()) < (high := values.max()):
            gap = (high - low) / (values.size - 1)
            k_range = float(max(low - gap, low / 2)), float(high + gap)
        self.k_range = k_range

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """A steady `k` is drawn from the range. One that varies is the same home's, from other days when it sold."""
        shape = (count, 1, self._k.shape[1])
        decoys: Array = self._k * DECOY ** rng.uniform(-1, 1, shape)
        if self._days >= 7:
            later = rng.integers(1, self._days, (count, 1))
            for home in np.flatnonzero(~self._steady & self._selling.any(axis=0)):
                its = np.flatnonzero(self._selling[:, home])
                moved = (np.arange(len(its)) + later * len(its) // self._days) % len(its)
                decoys[:, its, home] = self._k[its[moved], home]
        if self.k_range:
            decoys = np.where(self._steady, rng.uniform(*self.k_range, shape), decoys)
        return decoys


def score(guesses: Guesses, truth: Array, roster: Attendance, decoys: Decoys | None = None) -> Score:
    """`truth` is by slot and RU, and NaN wherever it is not to be scored. Without `decoys`, see `DECOY`."""
    cases = int(np.count_nonzero(~np.isnan(truth)))
    guessed = ~(np.isnan(guesses.named) & np.isnan(guesses.unnamed)).all(axis=1)
    telling = guessed & ~np.isnan(truth).all(axis=1)
    if not telling.any():
        return Score(cases)
    named, unnamed, truth = (_by_group(values[telling], roster) for values in (*guesses, truth))
    # One guess for each member, and those with a name come first.
    spare = roster.sizes[:, None] - (~np.isnan(named)).sum(axis=-1, keepdims=True)
    unnamed[np.cumsum(~np.isnan(unnamed), axis=-1) > spare] = np.nan
    # Without names any order is as good as another, and the scenario's own order could flatter one.
    in_any_order = _shuffled(unnamed, np.where(np.isnan(named), truth, np.nan), roster)
    singled_out = int(close(named, truth).sum())
    pool = np.sort(np.concatenate((named, unnamed), axis=-1), axis=-1)
    pool = pool[..., : (~np.isnan(pool)).sum(axis=-1).max()]

    def draw(rng: np.random.Generator, count: int) -> Array:
        """A home keeps its decoy in every slot: a guess that is lucky once is lucky each time the slot repeats."""
        if decoys:
            return np.where(np.isnan(truth), np.nan, _by_group(decoys.draw(rng, count)[:, telling], roster))
        return truth * DECOY ** rng.uniform(-1, 1, (count, 1, *truth.shape[1:]))

    # Shuffling names cannot change a score that ignores them, so here chance means other, similar homes.
    rng, at_once = np.random.default_rng(0), max(_WORK // truth.size, 1)
    draws = min(max(at_once, 40), 1000)
    by_luck = np.concatenate(
        [_matched(pool, draw(rng, min(at_once, draws - i))) for i in range(0, draws, at_once)]
    )
    return Score(
        cases,
        attributed=singled_out + in_any_order,
        attributed_chance=_shuffled(named, truth, roster) + in_any_order,
        unattributed=int(_matched(pool, truth[None])[0]),
        unattributed_chance=float(by_luck.mean()),
        singled_out=singled_out,
        lucky=float(np.quantile(by_luck, 0.95)),
    )


def _seats(roster: Attendance) -> Flags:
    """By group and member: which places are real, since groups may differ in size."""
    seats: Flags = np.arange(roster.sizes.max()) < roster.sizes[:, None]
    return seats


def _by_group(values: Array, roster: Attendance) -> Array:
    """By slot, group and member."""
    seats = _seats(roster)
    grouped = np.full((*values.shape[:-1], *seats.shape), np.nan)
    grouped[..., seats] = values
    return grouped


def _matched(pool: Array, truths: Array) -> Array:
    """For each of several truths, the most members that can each be given a guess of their own.

    One pass over both in rising order finds that: a guess and a value that fit are paired, or else the lesser
    is passed over. `pool` is sorted already.
    """
    guesses, values = (
        np.concatenate((rows, np.full((*rows.shape[:-1], 1), np.nan)), axis=-1)
        for rows in (pool, np.sort(truths, axis=-1))
    )
    j = np.arange(0, values.size, values.shape[-1])
    i = np.tile(np.arange(0, guesses.size, guesses.shape[-1]), len(truths))
    hits = np.zeros(len(truths))
    while len(i):
        guess, value = guesses.take(i), values.take(j)
        fits = close(guess, value)
        hits += np.bincount(j[fits] // values[0].size, minlength=len(truths))
        going = ~np.isnan(guess + value)
        i, j = (i + (fits | (guess < value)))[going], (j + (fits | (guess > value)))[going]
    return hits


def _shuffled(guessed: Array, truth: Array, roster: Attendance) -> float:
    """The mean number of hits over every shuffle of names: within each group, or among all if offers are direct."""
    if np.isnan(guessed).all():
        return 0.0
    seats = _seats(roster)
    if seats.shape[1] == 1:
        guessed, truth, seats = guessed.swapaxes(1, 2), truth.swapaxes(1, 2), seats.T
    total = 0.0
    for group, real in enumerate(seats):
        guesses, values = np.sort(guessed[:, group, real]), truth[:, group, real]
        fitting = 0
        for row, its in zip(guesses, values, strict=True):
            its = its[~np.isnan(its)]
            above = np.searchsorted(row, its * (1 + TOLERANCE), side="right")
            fitting += int((above - np.searchsorted(row, its * (1 - TOLERANCE))).sum())
        total += fitting / int(real.sum())
    return total
