"""A party's readings from before it joined, from a file or from its last folder, so that it can trade at once.

Their latest three weeks are moved on by whole days, to end just before its first slot.
"""

import logging
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from commonwatt.errors import InputError
from commonwatt.game.forecast import DAYS
from commonwatt.protocol.books import Reading
from commonwatt.protocol.calendar import Calendar
from commonwatt.protocol.terms import Terms
from commonwatt.scenario.problems import Problems
from commonwatt.scenario.quantities import ENERGY
from commonwatt.series import Reader, Source
from commonwatt.series.intervals import Intervals
from commonwatt.series.reader import FileSeries, known_part, span_of
from commonwatt.series.slots import resample
from commonwatt.series.text import naming, printable
from commonwatt.series.zones import DAY

log = logging.getLogger("commonwatt.live")

_OLD = 60
"""Days after which the sun is another season's."""


def _before_joining(terms: Terms) -> range:
    """The slots that the party's first forecast looks back on. It may join after the market has begun."""
    calendar = terms.calendar
    now = int(time.time() - calendar.start) // calendar.seconds
    first = now if 0 < now < calendar.slots else 0
    return range(first - (DAYS + 1) * DAY // calendar.seconds - terms.lag, first)


def _moved_back(calendar: Calendar, slots: range, end: int, what: str) -> Calendar:
    """The same slots, as many whole days earlier as it takes for values that stop at `end` to fill them."""
    days = max((calendar.stamp(slots.stop) - end) // DAY, 0)
    if days > _OLD:
        log.warning("warning: %s ends %s days before this party's first slot, in another season", what, days)
    return calendar.model_copy(
        update={"start": calendar.stamp(slots.start) - days * DAY, "slots": len(slots)}
    )


def _place_in(whole: FileSeries, calendar: Calendar, slots: range) -> Calendar:
    """The part of a file that stands for these slots."""
    end, stop = span_of(whole.tracks)[1], calendar.stamp(slots.stop)
    if whole.timeline:
        return _moved_back(calendar, slots, end if whole.timeline.repeats == "never" else stop, "history")
    when = calendar.local(slots.stop).isoformat()
    whole.remarks.warnings.append(
        f"its rows have no times, so each is taken for a slot, and the last ends at {when}"
    )
    return calendar.model_copy(update={"start": end - len(slots) * calendar.seconds, "slots": len(slots)})


def from_file(table: Any, folder: Path, terms: Terms, problems: Problems) -> dict[int, Reading]:
    if not isinstance(table, dict):
        problems.add("history", 'should name a file, as in { file = "last-month.csv", column = "Export" }')
        return {}
    source, bad = problems.table(Source, table, "history:")
    if bad:
        return {}
    calendar, slots = terms.calendar, _before_joining(terms)
    try:
        with naming(source.label):
            whole = Reader(folder).whole(source, "energy", ZoneInfo(calendar.timezone), 0, calendar.seconds)
            values = known_part(whole, source.gaps, _place_in(whole, calendar, slots))
            known = values[~np.isnan(values)]
            if not known.size:
                raise InputError(f"has no value from before {calendar.local(slots.stop).isoformat()}")
            if (outside := ENERGY.outside(known)).size:
                raise InputError(f"gives {known[outside[0]]:g} in a slot; it should be {ENERGY.wanted}")
    except InputError as error:
        for problem in error.problems:
            problems.add("history", problem)
        return {}
    for warning in whole.remarks.warnings:
        log.warning("warning: history: %s", printable(warning))
    return {slot: Reading(kwh) for slot, kwh in zip(slots, values.tolist(), strict=True) if not np.isnan(kwh)}


def carried(readings: Mapping[int, Reading], old: Calendar, terms: Terms) -> dict[int, Reading]:
    """From an earlier market, whose slots may have had another length."""
    if not readings:
        return {}
    order, slots = sorted(readings), _before_joining(terms)
    starts = old.start + old.seconds * np.array(order, np.int64)
    ends = starts + old.seconds
    new = _moved_back(terms.calendar, slots, int(ends[-1]), "the history in --from")
    edges = new.start + new.seconds * np.arange(new.slots + 1, dtype=np.int64)
    columns: list[list[Any]] = []
    for values in np.array([readings[slot][:3] for slot in order], float).T:
        if np.isnan(values).all():
            columns.append([None] * len(slots))
        else:
            kwh, lacking = resample(Intervals(starts, ends, values, starts, amounts=True), edges, "error")
            columns.append([None if gap else each for each, gap in zip(kwh.tolist(), lacking, strict=True)])
    return {slot: Reading(*row) for slot, *row in zip(slots, *columns, strict=True) if row[0] is not None}
