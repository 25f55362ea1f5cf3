"""What tariffs say of time that meters do not: days of the week, and rates with no end."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from commonwatt.errors import InputError
from commonwatt.series.cells import Cell
from commonwatt.series.day_rows import day_rows
from commonwatt.series.numbers import is_missing
from commonwatt.series.source import Remarks, Source
from commonwatt.series.stamps import NO_END, Stamps, Timing
from commonwatt.series.table import Rows
from commonwatt.series.text import quote, words
from commonwatt.series.weeks import days_in, days_of_rows, divide_the_week
from commonwatt.series.zones import DAY, HOUR, Seconds

END_NAME = re.compile(
    r"\b(end|ends|ending|ended|to|until|till|stop|bis|ende|fin|tot|he)\b|^end(time|date)", re.I
)
_IN_FORCE = re.compile(r"\b(valid|effective|applies|gültig|geldig|ab|since|vanaf)\b", re.I)
_OPEN = re.compile(r"open|ongoing|present|current|indefinite|.{0,6}\b[2-9]999\b.{0,30}", re.I)

_Parsed = tuple[Stamps, Stamps | None]


def with_open_ends(rows: Rows, column: int, parse: Callable[[Rows], _Parsed]) -> _Parsed:
    """A column's stamps. In a column of ends, a blank or the year 9999 is `NO_END`."""
    if not END_NAME.search(words(rows.table.names[column])):
        return parse(rows)
    given = np.array([not (is_missing(cell) or _OPEN.fullmatch(cell)) for cell in rows.cells(column)])
    if given.all():
        return parse(rows)
    clock, offset = np.full(len(given), NO_END), np.full(len(given), np.nan)
    if not given.any():
        return Stamps(clock, offset), None
    stamps, _ = parse(Rows(rows.table, np.asarray(rows.chosen)[given].tolist()))
    clock[given], offset[given] = stamps.clock, stamps.offset
    return replace(stamps, clock=clock, offset=offset), None


def as_published(rows: Rows, timing: Timing, source: Source, remarks: Remarks) -> Timing:
    """The timing, with the days of the week that a typical day is for, or with ends that are left unsaid."""
    if (undated := timing.stamps.clock >= NO_END).any() and not timing.across:
        place = rows.place(timing.columns[0], int(undated.argmax()))
        raise InputError(f"{place}: has no time, and no other column dates the row; correct it")
    if not timing.dated:
        return _by_weekday(rows, timing, source, remarks)
    table = rows.table
    names = [words(name) for name in table.names]
    blank_ends = any(
        END_NAME.search(names[c]) and len(names[c].split()) < 3 for c in table.holding(Cell.EMPTY)
    )
    said = blank_ends or any(_IN_FORCE.search(names[c]) for c in timing.columns)
    if not said or timing.ends or timing.elapsed or timing.side == "end":
        return timing
    steps = np.diff(np.unique(timing.stamps.clock))
    return replace(timing, in_force=not len(steps) or bool(np.median(steps) > DAY))


def without_stamps(rows: Rows, source: Source, hour: int | None) -> Timing | None:
    """A typical day or week in a table with no stamps: rows for some hours, or for some days of the week."""
    days = _named_days(rows, source, timed=False)
    hours = (
        []
        if hour is None
        else [int(c) if re.fullmatch(r"[01]?[0-9]|2[0-3]", c) else -1 for c in rows.cells(hour)]
    )
    midnight = Stamps(np.zeros(len(rows.chosen), np.int64), np.full(len(rows.chosen), np.nan))
    timing = Timing(midnight, (), dated=False, weekdays=days)
    if hour is not None and min(hours) >= 0 and len(set(hours)) > 1 and _skips(hours):
        return replace(timing, stamps=replace(midnight, clock=np.array(hours) * HOUR), columns=(hour,))
    if days is None or not divide_the_week(days.tolist()):
        return None
    if any(rows.table.names) and (across := day_rows(rows.table, replace(timing, columns=(0,)), source)):
        return replace(across, weekdays=days.repeat(len(across.across)))
    return replace(timing, ends=replace(midnight, clock=midnight.clock + DAY)) if len(days) < 7 else None


def _skips(hours: list[int]) -> bool:
    """Hours in even steps are taken one a slot, as rows with no stamps are."""
    steps = set(np.diff(hours).tolist())
    return min(steps) > 0 and max(steps) > 1 and (len(steps) > 1 or len(hours) == 2)


def _named_days(rows: Rows, source: Source, timed: bool) -> Seconds | None:
    """Rows that `where` picks by their days stand for every day."""
    table = rows.table
    picked = {table.find(name, "where") for name in source.kept}

    def words_of(column: int, chosen: Sequence[int]) -> list[str]:
        cells = table.cells(chosen, column)
        return cells if table.kinds[column] is Cell.TEXT else [re.split(r"\d", cell)[0] for cell in cells]

    texts = [column for column in table.holding(Cell.TEXT)[:12] if column not in picked]
    columns = {
        column: words_of(column, rows.chosen)
        for column in [*texts, *table.holding(Cell.CLOCK)[:1]]  # Mon 07:00
        if any(days_in(cell, alone=False) for cell in words_of(column, rows.chosen[:30]))
    }
    for days in map(days_of_rows, columns.values()):
        if days is not None:
            return days
    for column, cells in columns.items():
        named = {cell: days_in(cell, alone=False) for cell in set(cells)}
        groups = [cell for cell, some in named.items() if 1 < some.bit_count() < 7]
        if timed and groups and (all(named.values()) or any(map(days_in, groups))):
            row = next(row for row, cell in enumerate(cells) if not days_in(cell))
            raise InputError(
                f"{rows.place(column, row)}: {quote(cells[row])} is not days of the week that can be read; "
                'write them as Mon-Fri or "Sat, Sun". Holidays and seasons need a file with dates'
            )
    return None


def _by_weekday(rows: Rows, timing: Timing, source: Source, remarks: Remarks) -> Timing:
    """The days are in a column, or at the head of the columns of values."""
    across = rows.table.holding(Cell.NUMBER)
    days = [days_in(rows.table.names[column], alone=False) for column in across]
    if source.column is None and len(days) == 1 and 1 < days[0].bit_count() < 7:
        remarks.warnings.append(
            f"column {rows.table.label(across[0])} names some days, but is used on every day"
        )
    if source.column is not None or not divide_the_week(days):
        return replace(timing, weekdays=_named_days(rows, source, timed=True))

    def repeated(stamps: Stamps) -> Stamps:
        return replace(stamps, clock=stamps.clock.repeat(len(days)), offset=stamps.offset.repeat(len(days)))

    return replace(
        timing,
        stamps=repeated(timing.stamps),
        ends=timing.ends and repeated(timing.ends),
        across=tuple(across),
        weekdays=np.tile(days, len(rows.chosen)),
    )
