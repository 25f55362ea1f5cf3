"""From one party's view to its guesses. Every attack is tried on every view."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from commonwatt.audit.alike import guess_k
from commonwatt.audit.curves import Found, followed_by, name_by_invoices
from commonwatt.audit.inversion import by_absence, carry_over, invert
from commonwatt.audit.invoices import k_under_one_sky, whole_months
from commonwatt.audit.kinks import Sum, best_guesses, group_sums, read_kinks
from commonwatt.audit.opened import absent_k, slope_bounds, unnamed_k
from commonwatt.audit.recurrence import usual_k
from commonwatt.audit.view import View
from commonwatt.game.arrays import Array
from commonwatt.protocol.attendance import Attendance


class Guesses(NamedTuple):
    """For one quantity, by slot and RU. NaN where there is no guess."""

    named: Array
    """What points to that RU itself."""
    unnamed: Array
    """What points to some member of its group. They stand in the group's columns, best first."""


class Inference(NamedTuple):
    k: Guesses
    generation: Guesses
    assuming_alike: Guesses
    """Of `k`, by a party that takes the homes to be alike."""


def infer(view: View, slots: int, curves: Found | None = None) -> Inference:
    """`curves` is what the party has read, with another's help, from a blind market's whole supply curves."""
    if view.terms.blind:
        return _infer_blind(view, slots, view.terms.blind.per_kwh, curves)
    shape = (slots, len(view.roster.position))
    k, generation = np.full((2, *shape), np.nan)
    sure = np.zeros(shape, bool)
    sums: list[Sum] = []
    for answers in view.answers(slots):
        k[answers.slot], generation[answers.slot], sure[answers.slot] = invert(answers)
        if view.terms.offers == "masked":
            sums += group_sums(answers, view.roster)
    carry_over(k, sure)
    for ru, value in by_absence((each.present, each.steepest) for each in sums):
        k[np.isnan(k[:, ru]), ru] = value
    some_k, some_generation = _unnamed(sums, view.roster, slots)
    assumed = np.where(np.isnan(k), guess_k(view, sums, slots), k)
    return Inference(
        Guesses(k, some_k), Guesses(generation, some_generation), Guesses(assumed, np.full(shape, np.nan))
    )


def _infer_blind(view: View, slots: int, per_kwh: int, curves: Found | None) -> Inference:
    homes, opened = len(view.roster.position), view.opened(slots)
    counted, months = view.counted(opened.slot.tolist()), whole_months(view, opened, slots)
    k, generation, some_k, some_generation, nothing = np.full((5, slots, homes), np.nan)
    for ru, value in absent_k(opened, counted):
        k[:, ru] = value
    if curves:
        some_k, some_generation = curves.k, curves.generation
        k = np.where(np.isnan(k), name_by_invoices(curves, opened, months), k)
        k, generation = np.where(np.isnan(curves.named_k), k, curves.named_k), curves.named_generation
    if not (curves and len(curves.usual)):
        some_k = followed_by(some_k, np.array(unnamed_k(opened, homes, per_kwh)))
    for value in k[0][~np.isnan(k[0])] if slots else ():  # A value with a name needs no second guess.
        some_k = np.where(np.abs(some_k / value - 1) < 2e-3, np.nan, some_k)
    assumed = guess_k(view, (), slots)
    slope = np.mean(slope_bounds(opened), axis=0) / counted.sum(axis=1).clip(min=1)
    assumed[opened.slot] = np.where(np.isfinite(slope), slope, np.nan)[:, None]
    for better in (k_under_one_sky(opened, counted, months), k):
        assumed = np.where(np.isnan(better), assumed, better)
    return Inference(Guesses(k, some_k), Guesses(generation, some_generation), Guesses(assumed, nothing))


def _unnamed(sums: list[Sum], roster: Attendance, slots: int) -> tuple[Array, Array]:
    k, generation = np.full((2, slots, len(roster.position)), np.nan)
    by_group: defaultdict[int, list[Sum]] = defaultdict(list)
    for each in sums:
        by_group[each.group].append(each)
    for group, its_sums in by_group.items():
        start, size = int(roster.starts[group]), int(roster.sizes[group])
        usual = usual_k(its_sums, size)
        k[:, start : start + len(usual)] = usual
        for each in its_sums:
            for column, guess in enumerate(best_guesses(read_kinks(each.lines), usual, size), start):
                k[each.slot, column], generation[each.slot, column] = guess.k, guess.generation
    return k, generation
