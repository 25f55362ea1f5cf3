"""What a study asks for: its file and flags, and the runs that follow from them."""

import json
import math
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import Field

from commonwatt.errors import InputError
from commonwatt.scenario.document import PAPER, read_document
from commonwatt.scenario.loader import load
from commonwatt.scenario.model import Scenario
from commonwatt.scenario.problems import Problems, unknown_key
from commonwatt.scenario.tables import Name, Table
from commonwatt.studies.measures import MEASURES
from commonwatt.studies.solvers import Pricing, Solver

MAX_RUNS = 10_000
_PROBLEMS_SHOWN = 10


class Study(Table):
    """The keys of a study file. Once read, `scenario` no longer depends on the file's folder."""

    version: Literal[1] = 1
    name: Name = "study"
    scenario: str | None = None
    solver: Solver = "broker"
    seeds: Annotated[int, Field(ge=1, le=MAX_RUNS)] | None = None
    plot: list[str] = Field(default=["saving_percent"], min_length=1)
    vary: dict[str, Any] = Field(default_factory=dict)


@dataclass(frozen=True)
class Run:
    """One combination of values, with one seed."""

    scenario: str | None
    solver: Solver
    values: dict[str, Any]
    seed: int

    @property
    def pricing(self) -> Pricing | None:
        return self.values.get("pricing")

    def load(self) -> Scenario:
        overrides = {key: value for key, value in self.values.items() if key != "pricing"}
        return load(self.scenario, overrides | {"seed": self.seed})

    def __str__(self) -> str:
        values = [f"{key} = {text(value)[:60]}" for key, value in self.values.items()]
        return ", ".join([*values, f"seed {self.seed}"])


def text(value: Any) -> str:
    """A value as it stands in a table or on an axis."""
    if value is None:
        return "none"
    return (
        json.dumps(value, default=str, ensure_ascii=False) if isinstance(value, dict | list) else str(value)
    )


def read_study(path: Path | None, vary: Sequence[str] = (), **flags: Any) -> Study:
    """`path` is a study or a scenario; by default, the paper's case. Flags that are set replace its keys."""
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
    flagged = [_parse_flag(flag) for flag in vary]
    if len(dict(flagged)) < len(flagged):
        problems.add("--vary", "names a key twice; give all its values at once")
    varied.update(flagged)
    for measure in study.plot:
        if measure not in MEASURES:
            problems.add(f"plot {measure}", unknown_key(measure, MEASURES).replace("key", "measure", 1))
    for key, values in varied.items():
        if cause := _objection(key, values, study.solver):
            problems.add(f"[vary] {key}", cause)
    if not varied and study.seeds is None and not len(problems):
        problems.add("[vary]", "nothing to vary; try --vary sfc.demand=20,50,80, or --seeds 10")
    problems.raise_any()
    scenario = str(path.parent / study.scenario) if path and study.scenario else None
    varied = {key: [None if value == "none" else value for value in values] for key, values in varied.items()}
    return study.model_copy(update={"scenario": scenario, "vary": varied})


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
        parsed: list[Any] = tomllib.loads(f"values = [{values}]")["values"]
    except (ValueError, RecursionError):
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
        if any(value not in get_args(Pricing) for value in values):
            return f"each value should be one of {', '.join(get_args(Pricing))}"
        if solver != "exact" and values != ["single"]:
            return 'the market has a single price, so this needs solver = "exact" (--solver exact)'
    return None


def runs_of(study: Study) -> list[Run]:
    """Every combination, with the first key changing most slowly."""
    count = math.prod(map(len, study.vary.values())) * (study.seeds or 1)
    if count > MAX_RUNS:
        raise InputError(f"{study.name}: {count:,} runs are more than the limit of {MAX_RUNS:,}")
    own = read_document(Path(study.scenario or PAPER)).get("seed", 0)
    return [
        Run(study.scenario, study.solver, dict(zip(study.vary, values, strict=True)), seed)
        for values in product(*study.vary.values())
        for seed in (range(study.seeds) if study.seeds else [own])
    ]


def check(runs: Sequence[Run]) -> list[list[str]]:
    """Load every run, or refuse them all. Returns, for each, the names of the RUs that have `acts_as_k`."""
    found: dict[str, Run] = {}
    actors = []
    for run in runs:
        try:
            actors.append(_check(run))
        except InputError as error:
            for problem in error.problems:
                found.setdefault(problem, run)
            if len(found) >= _PROBLEMS_SHOWN:
                break
    if found:
        raise InputError(*(f"{problem} (with {run})" for problem, run in found.items()))
    return actors


def _check(run: Run) -> list[str]:
    scenario, file = run.load(), run.scenario or "the paper's case"
    if external := [unit.name for unit in scenario.rus if unit.household is None]:
        raise InputError(f"{file}: {external[0]!r} is external, and a study cannot score it")
    if run.solver == "exact":
        acting = [f"{unit.name!r} behaviour" for unit in scenario.rus if unit.behaviour != "honest"][:1]
        if scenario.behaviour != "honest":
            acting.append("[sfc] behaviour")
        if scenario.faults:
            acting.append("[faults]")
        if acting:
            cause = "the exact solver sends no messages; use the broker"
            raise InputError(*(f"{file}: {place}: {cause}" for place in acting))
    return [ru.name for ru in scenario.rus if ru.household and ru.household.acts_as_k is not None]
