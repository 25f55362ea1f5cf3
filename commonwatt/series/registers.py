"""One column in the rows of one meter, as each file gives it; and the same from several files as one."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from commonwatt.errors import InputError
from commonwatt.series.intervals import Column, Lines
from commonwatt.series.repeats import tell_apart
from commonwatt.series.source import Remarks, Source
from commonwatt.series.stamps import Timing
from commonwatt.series.table import Rows
from commonwatt.series.text import fold, listing, printable, quote
from commonwatt.series.timeline import Timeline, chained, interleaved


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
                    f"{printable(part.file)} has no stamps, so it has no place among the others{FEWER}"
                )
            timelines.append(part.timeline)
        for part, timeline in zip(self.parts, timelines, strict=True):
            if timeline.repeats != timelines[0].repeats:
                raise InputError(f"{_both(self.first, part)} are not dated alike{FEWER}")
            if timeline.ending != timelines[0].ending and timeline.length is timelines[0].length is None:
                raise InputError(
                    f"the stamps of {_both(self.first, part)} seem to mark different ends; set `stamp`"
                )
        if pair := interleaved(timelines):
            first, second = (self.parts[n] for n in pair)
            raise InputError(f"{_both(first, second)} cover the same time with different stamps{FEWER}")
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
                else f"their values differ. If both are of one meter, leave out the older{FEWER}"
            )
        part = self.parts[own]
        assert part.timing and part.timeline
        used, size = {*part.timing.columns, *part.column.positions}, part.per_row
        first, second = ((n - int(starts[own])) // size for n in (a, b))
        return tell_apart(part.rows, used, part.timeline.start[::size], first, second, agree)


FEWER = '; `file` picks among files by a pattern, such as "folder/usage*" or "download.zip/usage*"'


def _both(first: Part, other: Part) -> str:
    return f"{printable(first.file)} and {printable(other.file)}"


def _check_alike(first: Part, other: Part, source: Source, remarks: Remarks) -> None:
    a, b = first.column, other.column
    if a.unit.measure != b.unit.measure or (a.unit.factor != b.unit.factor and (a.assumed or b.assumed)):
        units = ("no unit" if each.assumed else each.unit.name for each in (a, b))
        raise InputError(f"{_both(first, other)} are in {' and '.join(map(printable, units))}{FEWER}")
    if len({fold(re.sub(r"[(\[]?\b[kM]?Wh?\b[)\]]?", "", each.name)) for each in (a, b)}) == 1:
        return
    differ = f"{_both(first, other)} hold {a.label} and {b.label}"
    if source.column is None:
        raise InputError(f"{differ}. If these are the same, set `column` to their number{FEWER}")
    if str(source.column).isdigit():
        if other.rows.table.matching(a.name):
            raise InputError(f"{differ}, since their columns are in another order; set `column` to a name")
        remarks.extend(Remarks(warnings=[f"{differ}, which are read as one"]))
