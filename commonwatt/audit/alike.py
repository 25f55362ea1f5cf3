"""Attacks that lean on an assumption: that the homes are alike. They work only as far as that is true."""

from collections.abc import Iterable

import numpy as np

from commonwatt.audit.kinks import Sum
from commonwatt.audit.view import View
from commonwatt.game.arrays import Array


def guess_k(view: View, sums: Iterable[Sum], slots: int) -> Array:
    """By slot and RU, from whichever of sums, invoices and awards the party has."""
    k = np.full((slots, len(view.roster.position)), np.nan)
    if not view.terms.agreement.sets_price:  # Both read the price as an equilibrium.
        with np.errstate(divide="ignore", invalid="ignore"):
            _from_awards(view, k)
            _from_invoices(view, k)
    for each in sums:
        k[each.slot, list(each.present)] = each.steepest / len(each.present)
    return k


def _from_awards(view: View, k: Array) -> None:
    """If all generate what this RU does, (10) turns the settled price into the others' mean `k`."""
    if view.household is None:
        return
    slots, homes = k.shape
    total = view.settled**2 * homes * (1 + view.household.generation) / view.worth
    k[:] = ((total - view.household.stated_k) / (homes - 1))[:slots, None]


def _from_invoices(view: View, k: Array) -> None:
    """If all generate the same, and a month's slots are alike, an invoice is one offer at the price of (10).

    At that price the mean offer is `(1 + generation)·(1 − price/retail)`, and (6) then gives each `k`.
    """
    for slots, totals, _ in view.sales():
        kwh, cents = np.array(list(totals.values())).T
        price, offers = cents.sum() / kwh.sum(), kwh / max(len(slots), 1)
        span = slice(slots.start, slots.stop)
        level = offers.mean() / (1 - price / view.worth[span].mean())
        k[span, [view.roster.position[ru] for ru in totals]] = price * (level - offers)
