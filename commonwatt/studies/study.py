"""Running a study: check every run, settle them in parallel, and write the tables and the plot."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from commonwatt.errors import InputError
from commonwatt.output import claimed, write_csv
from commonwatt.studies.design import Run, Study, check, runs_of, text
from commonwatt.studies.measures import MEASURES, RU_MEASURES, Scores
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


def run_study(
    study: Study,
    out: Path | None = None,
    jobs: int | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Findings:
    if jobs is not None and not 1 <= jobs <= MAX_JOBS:
        raise InputError(f"jobs should be from 1 to {MAX_JOBS}, not {jobs}")
    runs = runs_of(study)
    actors = check(runs)
    if "acting_gain" in study.plot and not any(actors):
        raise InputError(f"{study.name}: plot acting_gain: no RU has acts_as_k")
    twins = [_truthful(run) for run, names in zip(runs, actors, strict=True) if names]
    queue = list({repr(run): run for run in (*twins, *runs)}.values())
    answers: dict[str, Scores | str] = {}
    interrupted = False
    with claimed(out, study.name, "study.json", dict(study)) as folder:
        try:
            with closing(settle_all(queue, jobs or _cores())) as settled:
                for position, answer in settled:
                    answers[repr(queue[position])] = answer
                    progress(len(answers), len(queue))
        except KeyboardInterrupt:
            if not answers:
                raise
            interrupted = True
        rows = [
            _labels(run) | _measures(run, names, answers) for run, names in zip(runs, actors, strict=True)
        ]
        labels = list(_labels(runs[0]))
        write_csv(folder / "study.csv", [*labels, *MEASURES, "error"], rows)
        write_csv(folder / "rus.csv", [*labels, "ru_name", *RU_MEASURES], _ru_rows(runs, answers))
        write_plot(folder / "study.html", study, rows)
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
    scores = answers.get(repr(run), _UNFINISHED)
    if isinstance(scores, str):
        return {"error": scores}
    if not actors:
        return scores.run | {"acting_gain": None}
    honest = answers.get(repr(_truthful(run)), _UNFINISHED)
    if isinstance(honest, str):
        return {"error": f"without acts_as_k: {honest}"}
    gained = sum(scores.rus[name]["utility"] - honest.rus[name]["utility"] for name in actors)
    return scores.run | {"acting_gain": gained}


def _ru_rows(runs: Sequence[Run], answers: Mapping[str, Scores | str]) -> Iterator[Row]:
    for run in runs:
        if isinstance(scores := answers.get(repr(run)), Scores):
            yield from (_labels(run) | {"ru_name": name} | values for name, values in scores.rus.items())
