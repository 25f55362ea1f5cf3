"""One column in the rows of one meter, as each file gives it; and the same from several files as one."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from commonwatt.errors import InputError
from commonwatt.series import meaning
from commonwatt.series.cells import Cell, cell_of
from commonwatt.series.intervals import Column
from commonwatt.series.repeats import Lines
from commonwatt.series.source import Remarks, Source
from commonwatt.series.stamps import Timing
from commonwatt.series.table import Rows
from commonwatt.series.text import fold, listing, printable, quote
from commonwatt.series.timeline import Timeline, chained, interleaved
from commonwatt.series.zones import Seconds

_FEWER = '; `file` picks among files by a pattern, such as "folder/usage*" or "download.zip/usage*"'


@dataclass(frozen=True)
class Part:
    file: str  # its name among several
    rows: Rows
    timing: Timing | None
    timeline: Timeline | None
    column: Column

    @property
    def per_row(self) -> int:
        return len(self.column.values) // len(self.rows.chosen)

    @property
    def lines(self) -> Lines:
        lines = np.fromiter(map(self.rows.table.lines.__getitem__, self.rows.chosen), np.int64)
        return np.repeat(lines, self.per_row)


class Register:
    """The files' rows are joined before anything else is read from them, so a counter counts across files."""

    def __init__(self, parts: list[Part], source: Source, remarks: Remarks) -> None:
        self.parts = parts = [part for part in parts if not np.isnan(part.column.values).all()] or parts[:1]
        self.first = first = parts[0]
        self.column, self.timeline = first.column, first.timeline
        self._refuse_several_sites()
        if len(parts) > 1:
            self.timeline = self._chain()
            for part in parts[1:]:
                _check_alike(first, part, source, remarks)
            factor = first.column.unit.factor
            values = [part.column.values * (part.column.unit.factor / factor) for part in parts]
            self.column = replace(first.column, values=np.concatenate(values))

    def _refuse_several_sites(self) -> None:
        sites = (
            site
            for part in self.parts
            if (name := part.rows.table.declared.site)
            for site in part.rows.cells(part.rows.table.find(name, "where"))
        )
        if len(held := list(dict.fromkeys(sites))) > 1:
            name = self.first.rows.table.declared.site
            raise InputError(
                f"holds the sites {listing(map(quote, held), 8)}; pick one with `where`, or several to add, "
                f"as in where = {{ {quote(name)} = {quote(held[0])} }}"
            )

    def _chain(self) -> Timeline:
        timelines = []
        for part in self.parts:
            if part.timeline is None:
                raise InputError(
                    f"{printable(part.file)} has no stamps, so it has no place among the others{_FEWER}"
                )
            timelines.append(part.timeline)
        for part, timeline in zip(self.parts, timelines, strict=True):
            if timeline.repeats != timelines[0].repeats:
                raise InputError(f"{_both(self.first, part)} are not dated alike{_FEWER}")
            if timeline.ending != timelines[0].ending and timeline.length is timelines[0].length is None:
                raise InputError(
                    f"the stamps of {_both(self.first, part)} seem to mark different ends; set `stamp`"
                )
        if pair := interleaved(timelines):
            first, second = (self.parts[n] for n in pair)
            raise InputError(f"{_both(first, second)} cover the same time with different stamps{_FEWER}")
        return chained(timelines)

    @cached_property
    def lines(self) -> Lines:
        if len(self.parts) == 1:
            return self.first.lines
        named = ((printable(part.file), part.lines.tolist()) for part in self.parts)
        return np.array([f"{line} of {name}" for name, lines in named for line in lines], object)

    def advice(self, a: int, b: int, agree: bool) -> str | None:
        """On two values for one time."""
        starts = np.cumsum([0, *(len(part.column.values) for part in self.parts)])
        own, other = np.searchsorted(starts, [a, b], "right") - 1
        if own != other:
            return (
                None
                if agree
                else f"their values differ. If both are of one meter, leave out the older{_FEWER}"
            )
        part = self.parts[own]
        assert part.timing and part.timeline
        used, size = {*part.timing.columns, *part.column.positions}, part.per_row
        first, second = ((n - int(starts[own])) // size for n in (a, b))
        return _tell_apart(part.rows, used, part.timeline.start[::size], first, second, agree)


def _both(first: Part, other: Part) -> str:
    return f"{printable(first.file)} and {printable(other.file)}"


def _check_alike(first: Part, other: Part, source: Source, remarks: Remarks) -> None:
    a, b = first.column, other.column
    if a.unit.measure != b.unit.measure or (a.unit.factor != b.unit.factor and (a.assumed or b.assumed)):
        units = ("no unit" if each.assumed else each.unit.name for each in (a, b))
        raise InputError(f"{_both(first, other)} are in {' and '.join(map(printable, units))}{_FEWER}")
    if len({fold(re.sub(r"(?i)[(\[]?(?<![a-z])[km]?wh?\b[)\]]?", "", each.name)) for each in (a, b)}) == 1:
        return
    differ = f"{_both(first, other)} hold {a.label} and {b.label}"
    if source.column is None:
        raise InputError(f"{differ}. If these are the same, set `column` to their number{_FEWER}")
    if str(source.column).isdigit():
        if other.rows.table.matching(a.name):
            raise InputError(f"{differ}, since their columns are in another order; set `column` to a name")
        remarks.extend(Remarks(warnings=[f"{differ}, which are read as one"]))


def _tell_apart(
    rows: Rows, used: set[int], times: Seconds, first: int, second: int, agree: bool
) -> str | None:
    """Advice on two rows for one time, or None if nothing tells them apart. `times` has one for each row.

    `where` is advised only for a column that tells meters apart. One such as "Status" would leave rows out.
    """
    table = rows.table
    a, b = table.rows[rows.chosen[first]], table.rows[rows.chosen[second]]
    differing = [c for c in range(table.width) if c not in used and cell_of(a, c) != cell_of(b, c)]
    differing = [c for c in differing if cell_of(a, c) and cell_of(b, c)] if agree else differing
    if table.joined:  # other columns of values differ between blocks too
        differing = [c for c in differing if table.kinds[c] is Cell.TEXT or meaning.is_identifier(table, c)]
    differing.sort(key=lambda c: (table.kinds[c] is not Cell.TEXT, len(set(table.samples[c]))))
    instants = len(np.unique(times))
    for column in differing[:12]:
        cells = np.array(rows.cells(column), object)
        one, other = (np.unique(times[cells == cell_of(row, column)]) for row in (a, b))
        together = 2 * len(np.intersect1d(one, other)) > max(len(one), len(other))
        if meaning.names_meters(table, column) or (together and 3 * len(one) > instants):
            example = (
                f"where = {{ {quote(table.names[column] or column + 1)} = {quote(cell_of(a, column))} }}"
            )
            return (
                f"pick one meter with `where`, or several to add: column {table.label(column)} holds "
                f"{table.choices(column)}, so for example {example}. If that column is a time, set `time_column`"
            )
    if table.joined and not agree:
        return f"they are in different blocks; set `block` to a title or a number: {table.joined}"
    if differing and 4 * instants < 3 * len(times):
        return f"column {table.label(differing[0])} differs; if it holds times or meters, set `time_column` or `where`"
    return None
