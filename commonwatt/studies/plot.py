"""A study's page: each measure against the first key that varies, with a line for each value of the others."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from commonwatt.charts import page
from commonwatt.money import Money
from commonwatt.output import atomic
from commonwatt.studies.design import Study, text
from commonwatt.studies.labels import Label, of_key, of_measure
from commonwatt.studies.measures import AUDIT_SCORES
from commonwatt.studies.solvers import SOURCES

Rows = Sequence[Mapping[str, Any]]

_ABOUT_AUDIT = (
    "A privacy score is the share of the homes' values that the audit's attacks guess within 1%. "
    "A score near chance means that these attacks failed, and not that none could succeed."
)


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


def means(study: Study, rows: Rows, keys: Sequence[Label], measures: Sequence[Label]) -> list[list[str]]:
    """The plotted numbers as a table, with its heading. The labels are for `varying` and for `study.plot`."""
    columns = [_samples(rows, varying(study), measure) for measure in study.plot]

    def mean(values: list[float], label: Label) -> str:
        return f"{fmean(values) / label.per:z,.{label.decimals}f}" if values else "-"

    body = [
        [*map(_shown, values, keys), *map(mean, (column[values] for column in columns), measures)]
        for values in columns[0]
    ]
    return [list(map(str, (*keys, *measures))), *body]


def _shown(value: Any, label: Label) -> str:
    return f"{value / label.per:.10g}" if label.per != 1 and type(value) in (int, float) else text(value)


def _setting(value: Any, label: Label) -> str:
    unit = f" {label.unit}" if label.unit and type(value) in (int, float) else ""
    return f"{label.name} = {_shown(value, label)}{unit}"


def _key_label(study: Study, key: str, money: Money) -> Label:
    """A list or a draw is shown as it was written, so its key keeps to cents."""
    written = any(isinstance(value, dict | list) for value in study.vary.get(key, ()))
    return of_key(key, Money() if written else money)


def _chart(study: Study, rows: Rows, measure: str, keys: Sequence[Label], label: Label) -> page.Chart:
    first, *others = keys
    numeric = not any(isinstance(row[varying(study)[0]], str) for row in rows)
    lines: dict[str, dict[Any, list[float]]] = defaultdict(dict)
    for (x, *rest), values in _samples(rows, varying(study), measure).items():
        if values:
            line = lines[", ".join(map(_setting, rest, others))]
            line[x / first.per if numeric else _shown(x, first)] = [value / label.per for value in values]
    series = []
    for name, points in lines.items():
        xs = sorted(points) if numeric else list(points)
        ys = [fmean(points[x]) for x in xs]
        ends = [(min(points[x]), max(points[x])) for x in xs]
        spread = ends if any(low < high for low, high in ends) else ()
        series.append(page.Series(name, xs, ys, "line" if numeric else "bar", spread))
    return page.Chart(str(first), "Guessed rightly (%)" if measure in AUDIT_SCORES else str(label), series)


def write_plot(path: Path, study: Study, rows: Rows, money: Money) -> None:
    scenario = Path(study.scenario).name if study.scenario else "the paper's case"
    about = f"Runs of {scenario}: {len(rows):,}, settled by {SOURCES[study.solver]}."
    fixed = {key: values[0] for key, values in study.vary.items() if len(values) == 1}
    if settings := [_setting(value, _key_label(study, key, money)) for key, value in fixed.items()]:
        about += f" In all of them, {', '.join(settings)}."
    if (study.seeds or 1) > 1 and varying(study) != ["seed"]:
        about += (
            f" Each value is the mean of {study.seeds} seeds, and whiskers span the least to the greatest."
        )
    parts: list[page.Part] = [page.paragraph(about), page.links(["study.csv", "rus.csv"])]
    if money.currency:
        parts.append(page.paragraph("The data files hold money in hundredths of the currency.", "source"))
    if study.audit:
        parts.append(page.paragraph(_ABOUT_AUDIT))
    for column, what in (("error", "failed or did not finish"), ("degraded_slots", "have degraded slots")):
        if count := sum(bool(row.get(column)) for row in rows):
            parts.append(page.paragraph(f"{count:,} of the runs {what}; see study.csv.", "warning"))
    keys = [_key_label(study, key, money) for key in varying(study)]
    measures = [of_measure(measure, money) for measure in study.plot]
    for measure, label in zip(study.plot, measures, strict=True):
        parts += [page.heading(str(label)), _chart(study, rows, measure, keys, label)]
    parts += [page.heading("The numbers"), page.table(means(study, rows, keys, measures))]
    with atomic(path) as file:
        file.write(page.render(study.name, parts))
