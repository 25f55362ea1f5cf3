"""Reproducing the paper: every figure and table on one page, with its printed numbers beside ours."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from commonwatt.charts import page
from commonwatt.output import atomic, claimed, write_csv
from commonwatt.paper import slot
from commonwatt.paper.battery import battery_figures
from commonwatt.paper.sections import FITTED, NOT_REPRODUCIBLE, REPRODUCED, TOLERANCE, Number, Section
from commonwatt.paper.tables import tables

PAGE = "paper.html"
_ORDER = (
    *("Fig. 2", "Fig. 3", "Fig. 4", "Fig. 5", "Table I", "Table II"),
    *("Fig. 6", "Fig. 7", "Fig. 8", "Theorem 2", "Section IV"),
)
_ABOUT = (
    'The figures and tables of Tushar et al., "Three-Party Energy Management With Distributed Energy Resources in '
    'Smart Grid", worked out again from its equations. "Ours" uses the parameters that the paper states. "Fitted" '
    "uses a k that was chosen to match a printed cost. Two numbers match if they are within "
    f"{TOLERANCE:.1%}. The paper's plots are redrawn, but only the numbers in its text and tables are compared."
)


def _sections() -> Iterator[Section]:
    sweep = slot.sweep_on_broker()
    yield from (slot.figure_4(sweep), slot.figure_5(sweep), slot.privacy(sweep))
    yield from (slot.figure_2(), slot.figure_6(), slot.theorem_2())
    yield from battery_figures()
    yield from tables()


def reproduce(out: Path | None, progress: Callable[[int, int], None]) -> tuple[Path, list[Section]]:
    """Write the page and its CSV files. Returns their folder, and the sections in the paper's order."""
    with claimed(out, "paper", "paper.json", {"version": 1}) as folder:
        sections = []
        for section in _sections():
            sections.append(section)
            progress(len(sections), len(_ORDER))
        sections.sort(key=lambda section: _ORDER.index(section.label))
        for section in sections:
            write_csv(folder / section.file, section.rows[0], section.rows)
        columns = ("where", "what", "printed", "ours", "fitted", "verdict", "reason", "source")
        rows = (dict(zip(columns, row, strict=True)) for section in sections for row in _comparison(section))
        write_csv(folder / "comparison.csv", columns, rows)
        parts: list[page.Part] = [
            page.paragraph(_ABOUT),
            page.table(tally(sections), "tally"),
            page.links(["comparison.csv"]),
        ]
        parts += [part for section in sections for part in _markup(section)]
        with atomic(folder / PAGE) as file:
            file.write(page.render("The paper, worked out again", parts))
    return folder, sections


def _comparison(section: Section) -> Iterator[tuple[object, ...]]:
    for number in section.numbers:
        values = (number.printed, number.ours, number.fitted)
        yield section.label, number.quantity, *values, number.verdict, number.why, section.source
    for claim in section.claims:
        yield section.label, claim.statement, None, None, None, claim.verdict, claim.evidence, section.source


def tally(sections: Sequence[Section]) -> list[list[str]]:
    """For each section, how many of its numbers and claims have each verdict. The heading comes first."""
    rows = [["", "Numbers and claims", "reproduced", "only if fitted", "not reproducible"]]
    for section in sections:
        found = Counter([*(n.verdict for n in section.numbers), *(c.verdict for c in section.claims)])
        counts = (str(found[verdict] or "-") for verdict in (REPRODUCED, FITTED, NOT_REPRODUCIBLE))
        rows.append([section.label, section.title, *counts])
    return rows


def _beside(number: Number) -> list[str]:
    """Ours have as many decimals as the printed number, and two if it has one."""
    decimals = len(number.printed.partition(".")[2])
    digits = max(decimals, 2) if decimals else 0
    ours, fitted = ("" if value is None else f"{value:.{digits}f}" for value in (number.ours, number.fitted))
    return [number.quantity, number.printed, ours, fitted, number.verdict, number.why]


def _markup(section: Section) -> Iterator[page.Part]:
    yield page.heading(f"{section.label}: {section.title}")
    yield page.paragraph(section.text)
    yield page.paragraph(f"Worked out by {section.source}.", "source")
    yield page.links([section.file])
    yield from section.charts
    if section.table:
        yield page.table(section.table)
    if section.numbers:
        head = ("Quantity", "Printed", "Ours", "Fitted", "Verdict", "Why")
        yield page.table([head, *map(_beside, section.numbers)], "claims")
    if section.claims:
        rows = ((claim.statement, claim.verdict, claim.evidence) for claim in section.claims)
        yield page.table([("The paper's claim", "Verdict", "Why"), *rows], "words")
