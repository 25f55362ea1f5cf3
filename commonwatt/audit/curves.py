"""Attacks by two of a blind market's three parties, who together hold all three masks, and can read each bid.

In version 2 they could open only the total supply and the number of sellers at every price.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from commonwatt.audit.inversion import carry_over, invert
from commonwatt.audit.invoices import Month
from commonwatt.audit.view import Answers, Opened
from commonwatt.game.arrays import Array

_SAME = 2e-3
"""Values of `k` that differ by less than this share are taken for one home's."""


class Curve(NamedTuple):
    slot: int
    prices: Array
    supply: Array
    sellers: Array
    bids: Answers | None


class Found(NamedTuple):
    k: Array
    generation: Array
    """Both by slot, with a column for each guess and NaN in the rest."""
    usual: Array
    """The values of `k` that recur."""
    named_k: Array
    named_generation: Array
    """Both by slot and home."""


def read_curves(curves: Sequence[Curve], slots: int, homes: int) -> Found:
    """Each slot's own kinks first, then the values that recur in others."""
    k, generation = np.full((2, slots, homes), np.nan)
    for curve in (curve for curve in curves if len(curve.prices) >= 4):
        its_k, its_generation = (values[:homes] for values in _kinks(curve))
        k[curve.slot, : len(its_k)], generation[curve.slot, : len(its_k)] = its_k, its_generation
    seen = k[~np.isnan(k)]
    usual = (seen if len(curves) == 1 else _recurring(seen))[:homes]
    return Found(followed_by(k, usual), generation, usual, *_invert_bids(curves, slots, homes))


def _invert_bids(curves: Sequence[Curve], slots: int, homes: int) -> tuple[Array, Array]:
    k, generation = np.full((2, slots, homes), np.nan)
    sure = np.zeros(k.shape, bool)
    for slot, *_, bids in curves:
        if bids and len(bids.prices):
            k[slot], generation[slot], sure[slot] = invert(bids)
    carry_over(k, sure)
    return k, generation


def followed_by(k: Array, values: Array) -> Array:
    """Each slot's guesses, and then as many of these other values as there are columns left."""
    filled = k.copy()
    for row in filled if len(values) else ():
        known = row[~np.isnan(row)]
        others = values[~(np.abs(known[:, None] / values - 1) < _SAME).any(axis=0)][: len(row) - len(known)]
        row[len(known) : len(known) + len(others)] = others
    return filled


def _kinks(curve: Curve) -> tuple[Array, Array]:
    """A home that starts to sell adds its `k` to the slope in 1/price, and its generation + 1 to the level.

    One that runs out takes its `k` off again. Those kinks come last, as no count shows that they are one home's.
    """
    slope = np.diff(curve.supply) / -np.diff(1 / curve.prices)
    level = curve.supply[1:] + slope / curve.prices[1:]
    joined = np.diff(curve.sellers)
    turn, rise = slope[2:] - slope[:-2], level[2:] - level[:-2]
    quiet = (joined[:-2] == 0) & (joined[2:] == 0)
    starts = quiet & (joined[1:-1] == 1) & (turn > 0)
    bends = np.pad(np.abs(np.diff(slope)) > 1e-3 * slope.max(initial=0), 1)
    ends = quiet & (joined[1:-1] == 0) & (turn < 0) & ~bends[:-3] & bends[1:-2] & bends[2:-1] & ~bends[3:]
    return np.append(turn[starts], -turn[ends]), np.append(rise[starts] - 1, np.full(ends.sum(), np.nan))


def _recurring(values: Array) -> Array:
    """The middle of each tight cluster that holds far more values than its surroundings, the largest first."""
    values = np.sort(values)

    def within(share: float) -> NDArray[np.intp]:
        return np.searchsorted(values, values * (1 + share)) - np.searchsorted(values, values * (1 - share))

    close, around = within(_SAME / 4), within(25 * _SAME)
    found: list[float] = []
    for index in np.argsort(-close, kind="stable"):
        if close[index] >= 2 + around[index] / 25 and all(abs(values[index] / k - 1) > _SAME for k in found):
            found.append(float(values[index]))
    return np.array(found)


def name_by_invoices(found: Found, opened: Opened, months: list[Month]) -> Array:
    """Each home's `k`, or NaN. A constant `k` follows one roof through the slots, whose sales then fit one invoice."""
    named = np.full(found.k.shape[1], np.nan)
    if not (months and len(found.usual)):
        return named
    k, generation = found.k[opened.slot], found.generation[opened.slot]
    roofs = np.array(
        [np.fmax.reduce(np.where(abs(k / u - 1) < _SAME, generation, np.nan), 1) for u in found.usual]
    )
    seen, roofs = ~np.isnan(roofs), np.nan_to_num(roofs)
    # Where two kinks fell together, a roof is taken to follow the others, as far as the total allows.
    size = np.ones(len(roofs))
    for _ in range(10):
        sun = roofs.sum(axis=0) / np.maximum(size @ seen, 1e-9)
        size = roofs.sum(axis=1) / np.maximum(seen @ sun, 1e-9)
    roofs = np.where(seen, roofs, size[:, None] * sun)
    offers = (roofs + 1 - found.usual[:, None] / opened.price).clip(min=0)
    rest, assumed = opened.total - (offers * seen).sum(axis=0), (offers * ~seen).sum(axis=0)
    offers *= np.where(seen, 1, (rest / np.maximum(assumed, 1e-9)).clip(0, 1.5))
    expected = np.array([offers @ (opened.share * month.slots) for month in months])
    invoiced = np.array([month.kwh for month in months])
    misfit = np.abs(expected[:, :, None] - invoiced[:, None, :]).sum(axis=0)
    for _ in found.usual:
        value, home = np.unravel_index(misfit.argmin(), misfit.shape)
        named[home] = found.usual[value]
        misfit[value], misfit[:, home] = np.inf, np.inf
    return named
