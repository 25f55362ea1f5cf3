"""Running a study: check every run, settle them in parallel, and write the tables and the plot."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from commonwatt.errors import InputError
from commonwatt.money import Money
from commonwatt.output import claimed, write_csv
from commonwatt.studies.design import NO_RULES, OwnRules, Run, Study, check, runs_of, text
from commonwatt.studies.measures import AUDIT_SCORES, MEASURES, RU_MEASURES, Scores
from commonwatt.studies.plot import write_plot
from commonwatt.studies.pool import settle_all

Row = dict[str, Any]
MAX_JOBS = 256
_UNFINISHED = "not run: the study stopped early"


class Findings(NamedTuple):
    folder: Path
    rows: list[Row]
    """One for each run. A run that failed has an `error`, and no measures."""
    interrupted: bool


class Agenda:
    """A study whose runs have all been checked: what there is to settle, and the rows that the answers make."""

    def __init__(self, study: Study, runs: Sequence[Run], rules: OwnRules = NO_RULES) -> None:
        checked = check(runs, rules)
        self._runs, self._actors = runs, [each.actors for each in checked]
        if "acting_gain" in study.plot and not any(self._actors):
            raise InputError(f"{study.name}: plot acting_gain: no RU has acts_as_k")
        twins = [_truthful(run) for run, names in zip(runs, self._actors, strict=True) if names]
        self.queue = list({run.key: run for run in (*twins, *runs)}.values())
        self.answers: dict[str, Scores | str] = {}
        """By a run's key: its scores, or why it failed."""
        self.labels = list(_labels(runs[0]))
        self.columns = [*self.labels, *MEASURES, *(AUDIT_SCORES if study.audit else ()), "error"]
        currencies = {each.currency for each in checked}
        self.money = Money(currencies.pop() if len(currencies) == 1 else None)

    def rows(self) -> list[Row]:
        runs = zip(self._runs, self._actors, strict=True)
        return [_labels(run) | _measures(run, names, self.answers) for run, names in runs]

    def ru_rows(self) -> Iterator[Row]:
        for run in self._runs:
            if isinstance(scores := self.answers.get(run.key), Scores):
                yield from (_labels(run) | {"ru_name": name} | values for name, values in scores.rus.items())


def run_study(
    study: Study,
    out: Path | None = None,
    jobs: int | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Findings:
    if jobs is not None and not 1 <= jobs <= MAX_JOBS:
        raise InputError(f"jobs should be from 1 to {MAX_JOBS}, not {jobs}")
    agenda, interrupted = Agenda(study, runs_of(study)), False
    with claimed(out, study.name, "study.json", dict(study)) as folder:
        try:
            with closing(settle_all(agenda.queue, jobs or _cores())) as settled:
                for position, answer in settled:
                    agenda.answers[agenda.queue[position].key] = answer
                    progress(len(agenda.answers), len(agenda.queue))
        except KeyboardInterrupt:
            if not agenda.answers:
                raise
            interrupted = True
        rows = agenda.rows()
        write_csv(folder / "study.csv", agenda.columns, rows)
        write_csv(folder / "rus.csv", [*agenda.labels, "ru_name", *RU_MEASURES], agenda.ru_rows())
        write_plot(folder / "study.html", study, rows, agenda.money)
    return Findings(folder, rows, interrupted)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _truthful(run: Run) -> Run:
    """The same run with nobody acting. Runs that differ only in `acts_as_k` share it."""
    kept = {key: value for key, value in run.values.items() if not key.endswith(".acts_as_k")}
    return replace(run, values=kept | {"ru.acts_as_k": None})


def _labels(run: Run) -> Row:
    values = {key: value if type(value) in (int, float) else text(value) for key, value in run.values.items()}
    return values | {"seed": run.seed, "solver": run.solver}


def _measures(run: Run, actors: Sequence[str], answers: Mapping[str, Scores | str]) -> Row:
    scores = answers.get(run.key, _UNFINISHED)
    if isinstance(scores, str):
        return {"error": scores}
    if not actors:
        return scores.run | {"acting_gain": None}
    honest = answers.get(_truthful(run).key, _UNFINISHED)
    if isinstance(honest, str):
        return {"error": f"without acts_as_k: {honest}"}
    gained = sum(scores.rus[name]["utility"] - honest.rus[name]["utility"] for name in actors)
    return scores.run | {"acting_gain": gained}
