"""The [faults] table. Faults are handed to agents at run time, and are in no party's folder."""

import difflib
from collections.abc import Mapping
from typing import Any

from pydantic import Field

from commonwatt.protocol.calendar import Calendar
from commonwatt.protocol.terms import Pinned
from commonwatt.scenario import tables
from commonwatt.scenario.problems import Problems


class Faults(Pinned):
    """The scenario's `[faults]`. Each chance applies to each message, separately for each of its readers."""

    seed: int = 0
    """Not the scenario's: whoever saw the losses could otherwise guess that, and from it every drawn `k`."""
    loss: float = 0.0
    duplicate: float = 0.0
    reorder: float = 0.0
    delay: float = 0.0
    """The most seconds that a message takes."""
    offline: dict[str, tuple[tuple[int, int], ...]] = Field(default_factory=dict)
    """By RU id, the first and last slot index of each absence."""

    @property
    def touch_messages(self) -> bool:
        return bool(self.loss or self.duplicate or self.reorder or self.delay)

    def absences(self, ru: str, horizon: int, slots: int) -> list[range]:
        """The slots that an RU misses, in order. A window is negotiated as a whole, so it is missed as one."""
        spans: list[range] = []
        for first, last in sorted(self.offline.get(ru, ())):
            start, stop = first - first % horizon, min(last - last % horizon + horizon, slots)
            if spans and start <= spans[-1].stop:
                start, stop = spans[-1].start, max(stop, spans.pop().stop)
            spans.append(range(start, stop))
        return spans

    def offline_ru_slots(self, horizon: int, slots: int) -> int:
        return sum(len(span) for ru in self.offline for span in self.absences(ru, horizon, slots))


def read_faults(
    raw: dict[str, Any], rus: Mapping[str, str] | None, calendar: Calendar | None, problems: Problems
) -> Faults:
    """`rus` maps names to ids. Without it or the `calendar`, because those are wrong, only the rest is checked."""
    table, _ = problems.table(tables.Faults, raw, "[faults]")
    offline: dict[str, list[tuple[int, int]]] = {}
    for number, values in enumerate(table.offline, 1):
        place = f"[[faults.offline]] {number}"
        absence, bad = problems.table(tables.Offline, values, place)
        ru = None if "ru" in bad or rus is None else _id(absence.ru, rus, place, problems)
        span = None if bad & {"first", "last"} else _span(absence, calendar, place, problems)
        if ru and span:
            offline.setdefault(ru, []).append(span)
    return Faults.model_validate(dict(table) | {"offline": offline})


def _id(name: str, rus: Mapping[str, str], place: str, problems: Problems) -> str | None:
    if name not in rus:
        near = "".join(f"; did you mean {each!r}?" for each in difflib.get_close_matches(name, rus, n=1))
        problems.add(f"{place} ru", f"the scenario has no RU named {name!r}{near}")
    return rus.get(name)


def _span(
    absence: tables.Offline, calendar: Calendar | None, place: str, problems: Problems
) -> tuple[int, int]:
    """Users count slots from 1, as the rows of slots.csv."""
    first, last = absence.first, absence.last or absence.first
    if last < first:
        problems.add(f"{place} last", f"{last} is before the first slot, {first}")
    elif calendar and last > calendar.slots:
        key = "last" if absence.last else "first"
        problems.add(f"{place} {key}", f"is {last}, but [time] slots is {calendar.slots}")
    return first - 1, last - 1
