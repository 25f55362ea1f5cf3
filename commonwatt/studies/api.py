"""The Python interface to a study. Its runs take turns in the caller's process, where the caller's functions are."""

import copy
import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from commonwatt.errors import InputError, RunError
from commonwatt.memory.pricing import Pricing
from commonwatt.protocol.ru.response import Response
from commonwatt.scenario.document import overridden
from commonwatt.scenario.loader import Loadable, origin_of
from commonwatt.scenario.model import Origin, Scenario
from commonwatt.scenario.values import plain
from commonwatt.studies.design import OwnRules, Run, Study, read_study, runs_of
from commonwatt.studies.measures import Scores
from commonwatt.studies.pool import settle
from commonwatt.studies.solvers import Solver
from commonwatt.studies.study import Agenda

log = logging.getLogger("commonwatt.study")


def study(
    scenario: Loadable = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    seeds: int | Sequence[int] | None = None,
    solver: Solver | None = None,
    responses: Mapping[str, Response] | None = None,
    pricing: Pricing | None = None,
    audit: bool | None = None,
) -> list[dict[str, Any]]:
    """Run a scenario with every combination of values, and return the rows of `study.csv`. It writes no files.

    `scenario` may also be the path of a study file. `vary` maps dotted keys to lists or arrays, and `seeds` is a
    count or a list. `solver` is "broker" by default, or "memory" with `pricing`. Each run gets its own copy of
    `responses` and `pricing`, so that none learns from another.
    """
    path, origin = _source(scenario)
    listed = _listed_seeds(seeds := plain(seeds))
    if solver is None and pricing is not None:
        solver = "memory"
    flags = {"seeds": len(listed) if listed else seeds, "solver": solver, "audit": plain(audit)}
    asked = read_study(path, _lists(vary), **flags)
    rules = OwnRules(responses, pricing)
    _check(asked, rules)
    agenda = Agenda(asked, runs_of(asked, origin, listed), rules)
    for run in agenda.queue:
        agenda.answers[run.key] = _settle(run, rules)
    return [{column: row.get(column) for column in agenda.columns} for row in agenda.rows()]


def _source(scenario: Loadable) -> tuple[Path | None, Origin | None]:
    if isinstance(scenario, Scenario):
        return None, scenario.origin
    if isinstance(scenario, str | os.PathLike):
        return Path(scenario), None
    origin = origin_of(scenario)
    return None, replace(origin, document=overridden(origin.document, {}))


def _listed_seeds(seeds: Any) -> list[int] | None:
    if not isinstance(seeds, list):
        return None
    if not seeds or any(type(seed) is not int or seed < 0 for seed in seeds) or len(set(seeds)) < len(seeds):
        raise InputError(f"seeds: should be a count, or a list of different whole numbers, not {seeds!r:.60}")
    return seeds


def _lists(vary: Any) -> dict[str, Any]:
    """What is no list is left for the study's own checks."""
    if vary is None:
        return {}
    if not isinstance(vary, Mapping) or not all(isinstance(key, str) for key in vary):
        raise InputError('vary: should map dotted keys to lists, as in {"sfc.demand": [20, 50]}')
    lists = {}
    for key, values in vary.items():
        listed = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        if listed and getattr(values, "shape", None) != ():
            lists[key] = [plain(value, key.rpartition(".")[2]) for value in values]
        else:
            lists[key] = plain(values)
    return lists


def _check(asked: Study, rules: OwnRules) -> None:
    if rules.pricing is not None and asked.solver != "memory":
        raise InputError('pricing: a rule of your own sees the supply curve, so it needs solver="memory"')
    if rules.responses and asked.solver == "exact":
        raise InputError('responses: the exact solver knows only the best response; use solver="memory"')


def _settle(run: Run, rules: OwnRules) -> Scores | str:
    try:
        fresh = copy.deepcopy(rules)
    except (TypeError, copy.Error) as error:
        cause = f"each run needs its own copy, and none can be made ({error}); wrap the object in a function"
        raise InputError(f"responses or pricing: {cause}") from error
    try:
        return settle(run, None, fresh)
    except Exception as error:
        if isinstance(error, RunError) and error.__cause__ is None:
            log.warning("warning: the run with %s failed: %s", run, error)
            return str(error)
        error.add_note(f"In the study's run with {run}")
        raise
