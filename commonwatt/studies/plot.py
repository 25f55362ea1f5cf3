"""A study's page: each measure against the first key that varies, with a line for each value of the others."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from commonwatt.charts import page
from commonwatt.output import atomic
from commonwatt.studies.design import Study, text
from commonwatt.studies.measures import MEASURES
from commonwatt.studies.solvers import SOURCES

Rows = Sequence[Mapping[str, Any]]

_UNITS = {
    "kWh": ("capacity", "initial", "charge_target", "discharge_target"),
    "kWh a slot": ("demand", "generation", "essential", "load"),
    "kW": ("power",),
    "cents/kWh": (
        "retail",
        "feed_in",
        "step",
        "margin",
        "charge_below",
        "discharge_above",
        "reference_price",
    ),
    "cents": ("k", "acts_as_k"),
    "RUs": ("count", "group_size", "min_sellers"),
    "slots": ("horizon",),
    "prices a slot": ("price_budget",),
    "share": ("efficiency", "essential_share"),
}


def varying(study: Study) -> list[str]:
    """The keys that have more than one value; failing that, the seed."""
    return [key for key, values in study.vary.items() if len(values) > 1] or ["seed"]


def _samples(rows: Rows, keys: Sequence[str], measure: str) -> dict[tuple[Any, ...], list[float]]:
    """A measure's values over the seeds, for each combination."""
    samples: dict[tuple[Any, ...], list[float]] = {}
    for row in rows:
        values = samples.setdefault(tuple(row[key] for key in keys), [])
        if row.get(measure) is not None:
            values.append(row[measure])
    return samples


def means(study: Study, rows: Rows) -> list[list[str]]:
    """The plotted numbers as a table, with its heading."""
    keys = varying(study)
    columns = [_samples(rows, keys, measure) for measure in study.plot]

    def mean(values: list[float]) -> str:
        return f"{round(fmean(values), 3) + 0.0:,.3f}" if values else "-"

    body = [[*map(text, values), *(mean(column[values]) for column in columns)] for values in columns[0]]
    return [[*keys, *study.plot], *body]


def _chart(study: Study, rows: Rows, measure: str) -> page.Chart:
    first, *others = keys = varying(study)
    numeric = not any(isinstance(row[first], str) for row in rows)
    lines: dict[str, dict[Any, list[float]]] = defaultdict(dict)
    for (x, *rest), values in _samples(rows, keys, measure).items():
        name = ", ".join(f"{key} = {value}" for key, value in zip(others, rest, strict=True))
        if values:
            lines[name][x if numeric else text(x)] = values
    series = []
    for name, points in lines.items():
        xs = sorted(points) if numeric else list(points)
        ys = [fmean(points[x]) for x in xs]
        ends = [(min(points[x]), max(points[x])) for x in xs]
        spread = ends if any(low < high for low, high in ends) else ()
        series.append(page.Series(name, xs, ys, "line" if numeric else "bar", spread))
    units = [f" ({unit})" for unit, names in _UNITS.items() if first.rpartition(".")[2] in names]
    return page.Chart(first + "".join(units), MEASURES[measure], series)


def write_plot(path: Path, study: Study, rows: Rows) -> None:
    scenario = Path(study.scenario).name if study.scenario else "the paper's case"
    about = f"Runs of {scenario}: {len(rows):,}, settled by {SOURCES[study.solver]}."
    if fixed := [f"{key} = {text(values[0])}" for key, values in study.vary.items() if len(values) == 1]:
        about += f" In all of them, {', '.join(fixed)}."
    if (study.seeds or 1) > 1 and varying(study) != ["seed"]:
        about += (
            f" Each value is the mean of {study.seeds} seeds, and whiskers span the least to the greatest."
        )
    parts: list[page.Part] = [page.paragraph(about), page.links(["study.csv", "rus.csv"])]
    for column, what in (("error", "failed or did not finish"), ("degraded_slots", "have degraded slots")):
        if count := sum(bool(row.get(column)) for row in rows):
            parts.append(page.paragraph(f"{count:,} of the runs {what}; see study.csv.", "warning"))
    for measure in study.plot:
        parts += [page.heading(MEASURES[measure]), _chart(study, rows, measure)]
    parts += [page.heading("The numbers"), page.table(means(study, rows))]
    with atomic(path) as file:
        file.write(page.render(study.name, parts))
