"""The audit of a run, as `commonwatt audit --json` prints it."""

import math
from typing import Any, NamedTuple

import numpy as np

from commonwatt.audit.blur import bound
from commonwatt.audit.curves import read_curves
from commonwatt.audit.evidence import Truth, curves_of, read_bids, read_households, read_views, truth_of
from commonwatt.audit.inference import Inference, infer
from commonwatt.audit.scoring import Decoys, Range, Score, close, score
from commonwatt.audit.verdict import AGREED, FORECASTS, PAIRS, about_blur, collusion, verdict
from commonwatt.audit.view import View
from commonwatt.errors import InputError
from commonwatt.runs.folder import RunFolder

VERSION = 1
_LISTED = 50


def audit(
    run: RunFolder, max_slots: int | None = None, *, k_range: Range | None = None, pairs: bool = True
) -> dict[str, Any]:
    """Try to recover each RU's values from what each party saw, in all slots or in the first `max_slots`.

    `k_range` is the range that constant values of `k` were drawn from, and so that decoys are. `pairs` adds what
    colluding pairs learn in a blind market. The fields are described in docs/audit.md. Raises `InputError` if
    the run has no trace.
    """
    if max_slots is not None and (type(max_slots) is not int or max_slots < 1):
        raise InputError(
            f"the number of slots to audit should be a whole number of at least 1, not {max_slots}"
        )
    if k_range and not (len(k_range) == 2 and 0 < k_range[0] <= k_range[1] < math.inf):
        raise InputError("the range of k should be two numbers above 0, the lower first")
    views, slots = read_views(run, max_slots)
    homes, everything, blind = read_households(run), views["broker"], run.manifest.terms.blind
    truth = truth_of(homes, everything, slots)
    slots_a_day = max(24 * 60 // run.manifest.terms.calendar.minutes, 1)
    decoys = Decoys(truth.k, truth.selling, slots_a_day, k_range) if blind or k_range else None
    guesses: dict[str, Inference] = {}
    scores: dict[str, _Scores] = {}
    for party, view in views.items():
        if party != "sfc" and _knows_the_same(view, views["sfc"]):
            guesses[party], scores[party] = guesses["sfc"], scores["sfc"]
        else:
            guesses[party] = infer(view, slots)
            scores[party] = _scores(view, guesses[party], truth, decoys)
    report: dict[str, Any] = {"version": VERSION, "slots": slots}
    report |= {party: its.fields() for party, its in scores.items()}
    k, alike = ({party: getattr(its, name) for party, its in scores.items()} for name in ("k", "alike"))
    report["verdict"] = verdict(k, alike, slots, len(homes), known=not np.isnan(truth.k).all())
    if (agreed := everything.terms.agreement.sets_price) and scores["sfc"].k.cases:
        report["verdict"] += f" {AGREED}"
    if any(home and home.forecasts for home in homes) and scores["sfc"].k.cases:
        report["verdict"] += f" {FORECASTS}"
    if decoys and decoys.k_range:
        report["k_range"] = list(decoys.k_range)
    if blind and pairs:
        known, together = [home for home in homes if home], {}
        liars = run.manifest.behaviours.keys() & everything.roster.position
        counted = any(liars.difference(each.left_out) for each in everything.outcomes.values() if each.price)
        if len(known) == len(homes) and not counted and (bids := read_bids(run, everything)) is not None:
            found = read_curves(curves_of(known, everything, slots, blind.per_kwh, bids), slots, len(homes))
            # With the offers in hand, only the grid has anything to add: the bills.
            without, with_grid = (
                _scores(views[party], infer(views[party], slots, found), truth, decoys)
                for party in ("trustee", "grid")
            )
            together = {pair: with_grid if "grid" in pair else without for pair in PAIRS}
        report["pairs"] = {pair: its.fields() for pair, its in together.items()}
        checked = any(each.billed for each in everything.outcomes.values())
        k = {pair: its.k for pair, its in together.items()}
        report["pairs_verdict"] = collusion(k, slots, agreed, checked)
    if run.manifest.blur and truth.selling.any():
        named = (
            each["attributed"] or 0.0
            for each in (*map(report.get, scores), *report.get("pairs", {}).values())
            if each
        )
        report["blur"] = _blur(run, everything, truth, k_range) | {"measured": max(named)}
        report["verdict"] += f" {about_blur(report['blur'], k_range)}"
    return report | _one_slot(run, views["sfc"], guesses["sfc"], truth)


def _blur(run: RunFolder, view: View, truth: Truth, k_range: Range | None) -> dict[str, float | None]:
    """Means over the RU-slots that are scored. A home without blur counts as named."""
    blurs, weights = (
        [run.manifest.blur.get(ru, 0.0) for ru in view.roster.position],
        truth.selling.sum(axis=0),
    )

    def mean(known: Range | None) -> float:
        bounds = {blur: bound(blur, known) for blur in set(blurs)}
        return float(np.average([bounds[blur] for blur in blurs], weights=weights))

    return {"bound": mean(None), "bound_in_range": mean(k_range) if k_range else None}


class _Scores(NamedTuple):
    k: Score
    generation: Score
    alike: Score

    def fields(self) -> dict[str, Any]:
        return self.k.shares() | {
            "scored": self.k.cases,
            "generation": self.generation.shares(),
            "assuming_alike": self.alike.shares(),
        }


def _knows_the_same(view: View, sfc: View) -> bool:
    """Whether the SFC's guesses stand for this party's too, which saves making them twice."""
    if view.invoices or view.bills or view.party in view.roster.position:
        return False
    return view.outcomes == sfc.outcomes if view.terms.blind else view.party == "broker"


def _scores(view: View, guesses: Inference, truth: Truth, decoys: Decoys | None) -> _Scores:
    scored = truth.selling.copy()
    if view.party in view.roster.position:
        scored[:, view.roster.position[view.party]] = False  # Its own values are no discovery.
    k, generation = (np.where(scored, values, np.nan) for values in (truth.k, truth.generation))
    return _Scores(
        score(guesses.k, k, view.roster, decoys),
        score(guesses.generation, generation, view.roster),
        score(guesses.assuming_alike, k, view.roster, decoys),
    )


def _one_slot(run: RunFolder, view: View, guesses: Inference, truth: Truth) -> dict[str, Any]:
    """The first RUs, in the slot where the SFC named most of them, or else where most had something to sell."""
    if not len(truth.k):
        return {"rus": [], "rus_start": None}
    k, generation = guesses.k.named, guesses.generation.named
    recovered = close(k, truth.k) & truth.selling
    slot = int(np.lexsort([-each[:, :_LISTED].sum(axis=1) for each in (k > 0, truth.selling, recovered)])[0])
    series = {"k": truth.k, "generation": truth.generation, "k_guess": k, "generation_guess": generation}
    rus = [
        {"name": run.manifest.names.get(ru, ru)}
        | {field: _number(values[slot, column]) for field, values in series.items()}
        | {"recovered": bool(recovered[slot, column])}
        for ru, column in list(view.roster.position.items())[:_LISTED]
    ]
    return {"rus": rus, "rus_start": view.terms.calendar.local(slot).isoformat()}


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
