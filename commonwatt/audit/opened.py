"""Attacks on the prices and totals that a blind market opens. They find values of `k` that never change, unnamed.

By (6), the homes that sell offer `level − slope/price`, where the slope is their total `k`. That a price beat
its neighbours bounds the slope. The same homes sell in many slots, so the same slopes recur, and two that
differ by one seller differ by that seller's `k`.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from commonwatt.audit.view import Opened
from commonwatt.game.arrays import Array, Flags

_METER_STEPS = sorted(
    m for a, b, c in product(range(9), range(3), range(7)) if 100 <= (m := 2**a * 3**b * 5**c) <= 200_000
)
"""How many of a meter's steps may make a kWh: decimal units, averaged over minutes or scaled by round numbers."""
_READING_NOISE = 1e-7
"""kWh. Readings are often stored with seven digits."""
_MOST_SLOPES = 100
_MOST_VOTES = 1.5e8
_MOST_CELLS = 3e7
_BLOCK = 4096


class Slope(NamedTuple):
    """A total `k` that recurs."""

    value: float
    slots: float
    """How many slots it explains."""
    error: float


def unnamed_k(opened: Opened, homes: int, per_kwh: int) -> list[float]:
    """At most one guess for each home, the best supported first."""
    # A slot that merely repeats another is no fresh evidence.
    opened = opened.only(np.unique(np.array([opened.price, opened.total]), axis=1, return_index=True)[1])
    rough = by_bounds(opened)
    if not (top := steepest(rough)):
        return []
    noise = math.sqrt(homes) * math.hypot(0.29 / per_kwh, _READING_NOISE)
    steps = meter_steps(opened, noise)
    exact = by_meter_steps(opened, steps, noise, 1.3 * top) if steps else []
    mean = max(top, steepest(exact)) / homes
    guesses: list[float] = []
    for _, k, error in sorted(_differences(exact, mean, 3.0) + _differences(rough, mean, 1.0), reverse=True):
        if all(abs(k - other) > 2 * error for other in guesses):
            guesses.append(k)
    guesses = guesses[:homes]
    if len(guesses) == homes - 1 and (rest := top - sum(guesses)) > 0:
        guesses.append(rest)
    return guesses


def absent_k(opened: Opened, counted: Flags) -> Iterator[tuple[int, float]]:
    """A home and its `k`, from the steepest slope with everyone counted, and with that home alone left out."""
    absent = (~counted).sum(axis=1)
    lone = (~counted & (absent == 1)[:, None]).T
    often = np.flatnonzero(lone.sum(axis=1) >= 10).tolist()
    whole = steepest(by_bounds(opened.only(absent == 0))) if often else 0.0
    for home in often:
        if 0 < (rest := steepest(by_bounds(opened.only(lone[home])))) < whole:
            yield home, whole - rest


def steepest(slopes: list[Slope]) -> float:
    """The total `k` of all homes, if all often sell. Zero if no slope recurs."""
    often = max(3.0, sum(slope.slots for slope in slopes) / 50)
    return max((slope.value for slope in slopes if slope.slots >= often), default=0.0)


def _differences(slopes: list[Slope], mean: float, trust: float) -> list[tuple[float, float, float]]:
    """The support, value and error of each gap between two slopes that could be one home's `k`."""
    gaps = [
        (trust * min(a.slots, b.slots), gap, error)
        for a, b in product(slopes, repeat=2)
        if mean / 2 < (gap := a.value - b.value) < 1.5 * mean and (error := a.error + b.error) < gap / 50
    ]
    if not gaps:
        return []
    support, value, errors = np.array(gaps).T
    agreeing = np.abs(value[:, None] - value) <= np.minimum(errors[:, None], errors)
    return list(zip((agreeing @ support).tolist(), value.tolist(), errors.tolist(), strict=True))


def slope_bounds(opened: Opened) -> tuple[Array, Array]:
    """The slopes at which neither neighbour saves more. The upper is infinite where demand caps the saving."""
    saving = (opened.worth - opened.price) * np.minimum(opened.total, opened.demand)
    with np.errstate(divide="ignore", invalid="ignore"):
        low = (opened.total - saving / (opened.worth - opened.cheaper)) / (
            1 / opened.cheaper - 1 / opened.price
        )
        to_match = saving / (opened.worth - opened.dearer)
        high = (to_match - opened.total) / (1 / opened.price - 1 / opened.dearer)
    return low, np.where(to_match < opened.demand, high, np.inf)


def by_bounds(opened: Opened) -> list[Slope]:
    """The clusters of the likeliest distribution of slopes, given each slot's bounds (Turnbull's estimator)."""
    low, high = slope_bounds(opened)
    bounded = (low > 0) & (low < high) & np.isfinite(high)
    if bounded.sum() < 3:
        return []
    low, high = low[bounded], high[bounded]
    edges = np.unique(np.concatenate((low, high)))
    # Only a stretch from a lower bound to the next upper bound can hold any of that distribution.
    inner = np.isin(edges[:-1], low) & np.isin(edges[1:], high)
    starts, places = edges[:-1][inner], (edges[:-1] + edges[1:])[inner] / 2
    first, end, size = np.searchsorted(starts, low), np.searchsorted(starts, high), len(places) + 1
    slots = np.ones(len(places))
    for _ in range(min(20 * len(low), 2000)):
        below = np.concatenate(([0], np.cumsum(slots)))
        pull = 1 / (below[end] - below[first])
        slots *= np.cumsum(np.bincount(first, pull, size) - np.bincount(end, pull, size))[:-1]
    found: list[Slope] = []
    width = float(np.median(1 - low / high))
    while len(found) < _MOST_SLOPES and slots.max() > 0.5:
        near = np.abs(places / places[slots.argmax()] - 1) <= width / 25
        count = float(slots[near].sum())
        middle = float(places[near] @ slots[near]) / count
        found.append(Slope(middle, count, middle * width * (0.005 + 0.5 / count)))
        slots[near] = 0
    return found


def meter_steps(opened: Opened, noise: float) -> int | None:
    """How many steps make a kWh, if totals at one price differ by whole steps far more often than by luck."""
    _, price, counts = np.unique(opened.price, return_inverse=True, return_counts=True)
    agreement = {}
    for steps in (each for each in _METER_STEPS if each * noise < 0.05):
        turn = 2 * np.pi * steps * opened.total
        power = np.bincount(price, np.cos(turn)) ** 2 + np.bincount(price, np.sin(turn)) ** 2
        agreement[steps] = (power.sum() - len(price)) / math.sqrt(max(int(counts @ (counts - 1)), 1))
    # Every multiple of the true number agrees about as well.
    enough = max(6.0, max(agreement.values(), default=0.0) / 3)
    return next((steps for steps, score in agreement.items() if score > enough), None)


def by_meter_steps(opened: Opened, steps: int, noise: float, most: float) -> list[Slope]:
    """Where generation comes in whole steps, so does `total + slope/price`. Each slot votes for the slopes that fit.

    The slope with the most surprising count is taken, its slots withdraw their votes, and so on.
    """
    price, total = opened.price, opened.total
    cell = max(2 * noise * float(np.median(price)), most / _MOST_CELLS)
    if cell * steps > 0.08 * np.median(
        price
    ):  # So many slopes would fit each slot that none could stand out.
        return []
    low, high = slope_bounds(opened)
    low, high = np.maximum(low, 0.0), np.minimum(high, most)
    first = np.ceil((total + low / price) * steps)
    count = np.nan_to_num(np.floor((total + high / price) * steps) - first + 1).clip(min=0)
    voting = (count > 0) & (np.random.default_rng(0).random(len(count)) * count.sum() < _MOST_VOTES)
    blocks = np.zeros((int(most / cell / _BLOCK) + 2, _BLOCK), np.int16)
    votes, surprise = blocks.ravel(), np.zeros(len(blocks))

    def cast(slots: Flags, vote: int) -> None:
        changed = np.zeros(len(blocks), bool)
        for slot in np.flatnonzero(slots):
            slopes = ((first[slot] + np.arange(count[slot])) / steps - total[slot]) * price[slot]
            cells = (slopes / cell).astype(np.intp)
            votes[cells] += vote
            votes[cells + 1] += vote
            changed[cells[0] // _BLOCK : (cells[-1] + 1) // _BLOCK + 1] = True
        best, usual = blocks[changed].max(axis=1) + 1e-9, blocks[changed].mean(axis=1) + 1e-3
        surprise[changed] = best * np.log(best / usual) - best + usual  # Of a Poisson count, in nats.

    cast(voting, 1)
    found = []
    for _ in range(_MOST_SLOPES):
        block = int(surprise.argmax())
        if surprise[block] < math.log(votes.size) + 3:
            break
        slope = (block * _BLOCK + int(blocks[block].argmax())) * cell
        off = (((total + slope / price) * steps + 0.5) % 1 - 0.5) * price / steps
        fits = voting & (low <= slope + cell) & (slope - cell <= high) & (np.abs(off) <= 2 * cell)
        # Slots at one price fit many slopes equally well.
        if len(np.unique(price[fits])) >= 4:
            found.append(Slope(slope - float(off[fits].mean()), int(fits.sum()), 10 * cell))
        cast(fits, -1)
        voting &= ~fits
    return found
