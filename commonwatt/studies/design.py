"""What a study asks for: its file and flags, and the runs that follow from them."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, get_args

import numpy as np
from pydantic import Field

from commonwatt.errors import InputError
from commonwatt.memory.market import refusals
from commonwatt.memory.pricing import Pricing
from commonwatt.protocol.ru.response import Response
from commonwatt.scenario.document import parse_toml, read_document
from commonwatt.scenario.loader import build, origin_of
from commonwatt.scenario.model import Origin, Scenario
from commonwatt.scenario.problems import Problems, unknown_key
from commonwatt.scenario.tables import Name, Table
from commonwatt.simulation.responses import with_responses
from commonwatt.studies.measures import AUDIT_SCORES, MEASURES
from commonwatt.studies.solvers import PriceGroups, Solver

MAX_RUNS = 10_000
_PROBLEMS_SHOWN = 10
_SFC_SCORES = [column for column, score in AUDIT_SCORES.items() if score[:2] == ("sfc", "k")]


class Study(Table):
    """The keys of a study file. Once read, `scenario` no longer depends on the file's folder."""

    version: Literal[1] = 1
    name: Name = "study"
    scenario: str | None = None
    solver: Solver = "broker"
    seeds: Annotated[int, Field(ge=1, le=MAX_RUNS)] | None = None
    audit: bool = False
    plot: list[str] = Field(default=["saving_percent"], min_length=1)
    vary: dict[str, Any] = Field(default_factory=dict)


class OwnRules(NamedTuple):
    """What a caller in Python may bring."""

    responses: Mapping[str, Response] | None = None
    pricing: Pricing | None = None


NO_RULES = OwnRules()


@dataclass(frozen=True, eq=False)
class Run:
    """One combination of values, with one seed."""

    origin: Origin
    solver: Solver
    audit: bool
    values: dict[str, Any]
    seed: int

    @property
    def pricing(self) -> PriceGroups | None:
        return self.values.get("pricing")

    @cached_property
    def key(self) -> str:
        """The same for runs that must give the same."""
        return text([self.values, self.seed])

    def load(self) -> Scenario:
        overrides = {key: value for key, value in self.values.items() if key != "pricing"}
        return build(self.origin, overrides | {"seed": self.seed})

    def __str__(self) -> str:
        values = [f"{key} = {text(value)[:60]}" for key, value in self.values.items()]
        return ", ".join([*values, f"seed {self.seed}"])


def text(value: Any) -> str:
    """A value as it stands in a table or on an axis."""
    if value is None:
        return "none"
    if not isinstance(value, dict | list | np.ndarray):
        return str(value)
    return json.dumps(
        value,
        default=lambda each: each.tolist() if isinstance(each, np.ndarray) else str(each),
        ensure_ascii=False,
    )


def read_study(path: Path | None, vary: Sequence[str] | Mapping[str, Any] = (), **flags: Any) -> Study:
    """`path` is a study or a scenario; by default, the paper's case. Flags that are set replace its keys.

    `vary` holds the flags of that name, or a caller's lists by key.
    """
    document = read_document(path) if path else {}
    if path and document.keys() & {"grid", "sfc", "ru"} and "vary" not in document:
        document = {"scenario": path.name}
    problems = Problems(str(path or "study"))
    if isinstance(document.get("plot"), str):
        document["plot"] = [document["plot"]]
    given = {key: value for key, value in flags.items() if value is not None}
    named = {"name": path.stem.encode(errors="replace").decode()[:100]} if path else {}
    study, _ = problems.table(Study, named | document | given, "")
    varied = dict(_flattened(study.vary))
    flagged = list(_flattened(vary) if isinstance(vary, Mapping) else map(_parse_flag, vary))
    if len(dict(flagged)) < len(flagged):
        problems.add("--vary", "names a key twice; give all its values at once")
    varied.update(flagged)
    for measure in study.plot:
        if measure in AUDIT_SCORES and not study.audit:
            problems.add(f"plot {measure}", "needs audit = true (--audit)")
        elif measure not in (known := (*MEASURES, *(AUDIT_SCORES if study.audit else ()))):
            problems.add(f"plot {measure}", unknown_key(measure, known).replace("key", "measure", 1))
    if study.audit and study.solver != "broker":
        problems.add(
            "audit", f'attacks the messages, and the solver "{study.solver}" sends none; use the broker'
        )
    for key, values in varied.items():
        if cause := _objection(key, values, study.solver):
            problems.add(f"[vary] {key}", cause)
    if not varied and study.seeds is None and not (study.audit or len(problems) or isinstance(vary, Mapping)):
        problems.add("[vary]", "nothing to vary; try --vary sfc.demand=20,50,80, or --seeds 10")
    problems.raise_any()
    scenario = str(path.parent / study.scenario) if path and study.scenario else None
    varied = {
        key: [None if text(value) == "none" else value for value in values] for key, values in varied.items()
    }
    plot = (
        study.plot + _SFC_SCORES if study.audit and AUDIT_SCORES.keys().isdisjoint(study.plot) else study.plot
    )
    return study.model_copy(update={"scenario": scenario, "vary": varied, "plot": plot})


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads an unquoted dotted key as tables within tables."""
    for key, value in table.items():
        if isinstance(value, dict) and value:
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _parse_flag(flag: str) -> tuple[str, list[Any]]:
    key, equals, values = (part.strip() for part in flag.partition("="))
    if not (key and equals and values):
        raise InputError(f"--vary {flag}: should be KEY=A,B,C, such as sfc.demand=20,50,80")
    if (parsed := _toml_values(values)) is not None:
        return key, parsed
    words = [word.strip() for word in values.split(",")]
    return key, [(_toml_values(word) or [word])[0] for word in words]  # Words need no quotes.


def _toml_values(values: str) -> list[Any] | None:
    try:
        parsed: list[Any] = parse_toml(f"values = [{values}]")["values"]
    except (ValueError, InputError):
        return None
    return parsed


def _objection(key: str, values: Any, solver: Solver) -> str | None:
    if not isinstance(values, list) or not values:
        return "should be a list of one or more values, in square brackets"
    if key == "seed":
        return "set seeds (--seeds) instead"
    if key in Study.model_fields and key != "name":
        return "is not a scenario's key; in a study file, put it above [vary]"
    if len(set(map(text, values))) < len(values):
        return "has a value twice"
    if key == "pricing":
        if any(text(value) not in get_args(PriceGroups) for value in values):
            return f"each value should be one of {', '.join(get_args(PriceGroups))}"
        if solver != "exact" and values != ["single"]:
            return 'the market has a single price, so this needs solver = "exact" (--solver exact)'
    return None


def runs_of(study: Study, origin: Origin | None = None, seeds: Sequence[int] | None = None) -> list[Run]:
    """Every combination, with the first key changing most slowly. The others replace what the study gives."""
    count = math.prod(map(len, study.vary.values())) * (study.seeds or 1)
    if count > MAX_RUNS:
        raise InputError(f"{study.name}: {count:,} runs are more than the limit of {MAX_RUNS:,}")
    origin = origin or origin_of(study.scenario)
    seeds = seeds or (range(study.seeds) if study.seeds else [origin.document.get("seed", 0)])
    return [
        Run(origin, study.solver, study.audit, dict(zip(study.vary, values, strict=True)), seed)
        for values in product(*study.vary.values())
        for seed in seeds
    ]


class Checked(NamedTuple):
    actors: list[str]
    """The names of the RUs that have `acts_as_k`."""
    currency: str | None


def check(runs: Sequence[Run], rules: OwnRules = NO_RULES) -> list[Checked]:
    """Load every run, or refuse them all."""
    found: dict[str, Run] = {}
    checked = []
    for run in runs:
        try:
            checked.append(_check(run, rules))
        except InputError as error:
            for problem in error.problems:
                found.setdefault(problem, run)
            if len(found) >= _PROBLEMS_SHOWN:
                break
    if found:
        raise InputError(*(f"{problem} (with {run})" for problem, run in found.items()))
    return checked


def _check(run: Run, rules: OwnRules) -> Checked:
    (scenario, _), file = with_responses(run.load(), rules.responses), run.origin.label
    if external := [unit.name for unit in scenario.rus if unit.household is None]:
        raise InputError(f"{file}: {external[0]!r} is external, and a study cannot score it")
    places = [] if run.solver == "broker" else refusals(scenario)
    if run.solver == "exact" and scenario.faults and "[faults]" not in places:
        places.append("[faults]")
    if places:
        cause = f"the {run.solver} solver sends no messages; use the broker"
        raise InputError(*(f"{file}: {place}: {cause}" for place in places))
    forecaster = next((ru.name for ru in scenario.rus if ru.household and ru.household.forecasts), None)
    if run.solver == "exact" and forecaster:
        cause = 'the exact solver knows only perfect forecasts; use the solver "memory" or "broker"'
        raise InputError(f"{file}: [[ru]] {forecaster!r} forecast: {cause}")
    actors = [
        ru.name for ru in scenario.rus if ru.household and ru.household.acts_as_k is not None and not ru.blur
    ]
    return Checked(actors, scenario.currency)
