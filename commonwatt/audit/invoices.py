"""An attack by a grid that holds a blind market's prices and totals, and each home's monthly bill."""

from typing import NamedTuple

import numpy as np

from commonwatt.audit.opened import slope_bounds
from commonwatt.audit.view import Opened, View
from commonwatt.game.arrays import Array, Flags

_ROUNDS = 60


class Month(NamedTuple):
    slots: Flags
    """Which of the opened slots lie in it."""
    kwh: Array
    cents: Array
    """By home."""
    rounded: bool


def whole_months(view: View, opened: Opened, slots: int) -> list[Month]:
    """The months that traded and lie within the first so many slots. An invoice that is missing counts as none."""
    months = []
    for span, totals, rounded in view.sales():
        its = (span.start <= opened.slot) & (opened.slot < span.stop)
        if span.stop <= slots and its.any():
            kwh, cents = np.array([totals.get(ru, (0.0, 0.0)) for ru in view.roster.position]).T
            months.append(Month(its, kwh, cents, rounded))
    return months


def k_under_one_sky(opened: Opened, counted: Flags, months: list[Month]) -> Array:
    """Each home's `k`, if it is constant and each home generates a fixed multiple of what the others do.

    The totals then give each slot's sunshine, and an invoice's two numbers are linear in a home's size and `k`.
    `counted` is by opened slot and home.
    """
    homes, price = counted.shape[1], opened.price
    slope = np.mean(slope_bounds(opened), axis=0)
    bounded = np.isfinite(slope) & (slope > 0)
    if not months or not bounded.any():
        return np.full(homes, np.nan)
    rows, sums = [], []
    for month in months:
        # The kWh mostly repeat the cents. What they add is whether the home sold at the dearer or cheaper prices.
        middle, spread = price[month.slots].mean(), max(price[month.slots].std(), 0.01)
        # Rounding to whole kWh hides most of that, so it then counts for less.
        scale = max(spread, 3 * middle) if month.rounded else spread
        sold = month.slots * opened.share
        rows += [sold * price / middle, sold * (price - middle) / scale]
        sums += [month.cents / middle, (month.cents - middle * month.kwh) / scale]
    weights, invoiced = np.array(rows), np.array(sums)
    size, k = np.ones(homes), np.full(homes, np.median(slope[bounded]) / homes)
    for _ in range(_ROUNDS):
        sun, selling = _sunshine(opened, counted, size, k)
        terms = np.stack([weights @ (selling * each[:, None]) for each in (sun, -1 / price)], axis=-1)
        wanted = invoiced - weights @ selling
        normal, target = np.einsum("rhi,rhj->hij", terms, terms), np.einsum("rhi,rh->hi", terms, wanted)
        # A slight pull towards the last estimate settles what the invoices leave open, the size first.
        pull = normal.diagonal(axis1=1, axis2=2) * [1e-5, 1e-9] + 1e-12
        fitted = np.linalg.solve(
            normal + pull[..., None] * np.eye(2), (target + pull * np.array([size, k]).T)[..., None]
        )[..., 0]
        size, k = (
            (size + fitted[:, 0].clip(size / 2, size * 2)) / 2,
            (k + fitted[:, 1].clip(k / 2, k * 2)) / 2,
        )
        # More sun and a higher k for all would give the same invoices. The prices tell the two apart.
        k = (k + size * np.median(((slope - selling @ k) / np.maximum(selling @ size, 1e-9))[bounded])).clip(
            min=1e-9
        )
    return np.where(invoiced.any(axis=0), k, np.nan)


def _sunshine(opened: Opened, counted: Flags, size: Array, k: Array) -> tuple[Array, Flags]:
    """The generation, per unit of size, that gives each slot's total, and who then sells."""
    kept, selling = k / opened.price[:, None] - 1, counted
    for _ in range(5):
        sun = (opened.total + (selling * kept).sum(axis=1)) / np.maximum(selling @ size, 1e-9)
        selling = counted & (sun[:, None] * size > kept)
    return sun, selling
