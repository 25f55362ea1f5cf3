"""From stamps as written to intervals in UTC."""

from collections import Counter
from dataclasses import dataclass, replace
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from commonwatt.series.source import Remarks, Source
from commonwatt.series.stamps import NO_END, NO_YEAR, Stamps, Timing
from commonwatt.series.zones import DAY, HOUR, Seconds, instants, named_zone, to_utc

Repeats = Literal["never", "yearly", "weekly", "daily"]
_STEADY = 6  # equal steps in a row that make an interval, not a string of missing rows


@dataclass(frozen=True)
class Timeline:
    """One entry for each value, in file order. A pattern that repeats is on the clock, not in UTC."""

    start: Seconds
    length: Seconds | None  # None if the stamps are instants, whose spacing gives the length
    clock: Seconds
    skipped: NDArray[np.bool_]  # the zone's clock never shows this time
    zone: tzinfo
    on_wall: bool  # some stamps had no offset, so the zone mattered
    ending: bool
    backwards: bool
    repeats: Repeats
    weekdays: Seconds | None = None
    in_force: bool = False

    def take(self, rows: NDArray[np.bool_]) -> "Timeline":
        length = None if self.length is None else self.length[rows]
        return replace(
            self, start=self.start[rows], length=length, clock=self.clock[rows], skipped=self.skipped[rows]
        )


def build_timeline(timing: Timing, source: Source, default: tzinfo, remarks: Remarks) -> Timeline:
    timing, repeats = _without_year(timing)
    stamps = timing.stamps
    zone = named_zone(source.timezone) if source.timezone else timing.zone or default
    on_wall = bool(np.isnan(stamps.offset).any())
    if on_wall and source.timezone and timing.zone and str(timing.zone) != str(zone):
        remarks.notes.append(f"the file's times say {timing.zone}, but `timezone` says {zone}, which is used")
    elif on_wall and not source.timezone and not timing.zone:
        remarks.notes.append(
            f"the file names no time zone, so its times are read as {zone} (`timezone` settles it)"
        )
    steps = np.diff(stamps.clock)
    backwards = bool((steps < 0).sum() > (steps > 0).sum())
    ending = (source.stamp or timing.side) == "end" and not (timing.ends or timing.elapsed)
    rules = zone if repeats == "never" else UTC
    start, skipped = _instants(stamps, rules, backwards)
    if ending and on_wall:
        start, skipped = _ends_on_either_clock(stamps, rules, backwards, (start, skipped))
    length = None
    if timing.elapsed:
        start, length = (
            instants(stamps.clock, rules) + timing.elapsed[0],
            np.full(len(start), timing.elapsed[1]),
        )
        skipped = np.zeros(len(start), np.bool_)
    elif ends := timing.ends or (None if ending else _calendar_ends(stamps)):
        length = _lengths(stamps, start, ends, rules)
    if not on_wall and repeats != "never":
        zone = timezone(timedelta(seconds=float(stamps.offset.min())))
        start = start + int(stamps.offset.min())
    elif not on_wall and not source.timezone and default is UTC:
        zone = timezone(timedelta(seconds=float(stamps.offset[0])))
    return Timeline(
        start,
        length,
        stamps.clock,
        skipped,
        zone,
        on_wall,
        ending,
        backwards,
        repeats,
        timing.weekdays,
        timing.in_force,
    )


def _without_year(timing: Timing) -> tuple[Timing, Repeats]:
    """A typical year may be stitched from months of different years, and keep those years in its stamps."""
    if not timing.dated:
        if ends := timing.ends:  # 22:00 to 07:00 ends on the next day
            timing = replace(
                timing, ends=replace(ends, clock=ends.clock + DAY * (ends.clock <= timing.stamps.clock))
            )
        return timing, "daily" if timing.weekdays is None else "weekly"
    if timing.stamps.yearless:
        return timing, "yearly"
    clock = timing.stamps.clock
    inside = (clock - int(clock[0] % DAY > 0)).astype("datetime64[s]")
    months = inside.astype("datetime64[M]").astype(np.int64)
    changes = np.flatnonzero(np.diff(months, prepend=months[0] - 1))
    if (months[changes] % 12).tolist() != list(range(12)) or len(set((months // 12).tolist())) < 3:
        return timing, "never"
    moved = (months % 12 + (NO_YEAR - 1970) * 12).astype("datetime64[M]").astype("datetime64[s]")
    shift = (moved - months.astype("datetime64[M]").astype("datetime64[s]")).astype(np.int64)
    ends = timing.ends and replace(timing.ends, clock=timing.ends.clock + shift)
    return replace(timing, stamps=replace(timing.stamps, clock=clock + shift), ends=ends), "yearly"


def _instants(stamps: Stamps, zone: tzinfo, backwards: bool) -> tuple[Seconds, NDArray[np.bool_]]:
    order = slice(None, None, -1 if backwards else 1)
    utc, skipped = (result[order] for result in to_utc(stamps.clock[order], zone))
    stated = ~np.isnan(stamps.offset)
    return np.where(stated, stamps.clock - np.nan_to_num(stamps.offset), utc).astype(np.int64), (
        skipped & ~stated
    ) > 0


def _ends_on_either_clock(
    stamps: Stamps, zone: tzinfo, backwards: bool, usual: tuple[Seconds, NDArray[np.bool_]]
) -> tuple[Seconds, NDArray[np.bool_]]:
    """Some stamp the interval that ends at a clock change on the new clock, and others on the old."""
    early, skipped = _instants(replace(stamps, clock=stamps.clock - 1), zone, backwards)

    def oddities(result: tuple[Seconds, NDArray[np.bool_]]) -> int:
        return int(result[1].sum()) + len(result[0]) - len(np.unique(result[0][~result[1]]))

    return min(usual, (early + 1, skipped), key=oddities)


def _calendar_ends(stamps: Stamps) -> Stamps | None:
    """Days and months differ in length, so the spacing of their stamps does not give it."""
    days = np.unique(stamps.clock)
    if len(days) < 2 or (days % DAY).any() or not np.isnan(stamps.offset).all():
        return None
    if np.diff(days).min() == DAY:
        return replace(stamps, clock=stamps.clock + DAY)
    months = stamps.clock.astype("datetime64[s]").astype("datetime64[M]")
    first, following = ((months + n).astype("datetime64[s]").astype(np.int64) for n in (0, 1))
    return replace(stamps, clock=following) if (first == stamps.clock).all() else None


def _lengths(stamps: Stamps, start: Seconds, ends: Stamps, zone: tzinfo) -> Seconds:
    """Near a clock change an end can be read in several ways; the shortest is the one meant."""
    clock = np.minimum(ends.clock, NO_END)
    if (
        not (clock % DAY).any()
        and np.isin(clock + DAY, stamps.clock).any() > np.isin(clock, stamps.clock).any()
    ):
        clock = clock + DAY  # 1 January to 31 March, and then 1 April
    shown = clock - stamps.clock
    clock = clock + DAY * (((shown > -DAY) & (shown < -HOUR)) | ((shown == 0) & (clock % DAY == 0)))
    shown = clock - stamps.clock
    inclusive = np.where(
        shown % 60 == 59, 1, np.where((shown % 300 == 240) & (shown > 300), 60, 0)
    )  # to 00:29
    clock, shown = clock + inclusive, shown + inclusive
    readings = np.array(
        [instants(clock, zone, 0) - start, instants(clock, zone, 1) - start, shown * (shown <= HOUR)]
    )
    offset = np.where(np.isnan(ends.offset), stamps.offset, ends.offset)
    readings = np.where(np.isnan(offset), readings, clock - offset - start)
    shortest = np.where(readings > 0, readings, np.inf).min(axis=0)
    return np.where(np.isinf(shortest), 0, shortest).astype(np.int64)


def chained(timelines: list[Timeline]) -> Timeline:
    """The rows of several files. If some give their ends, the others' come from their own spacing."""
    first, length, weekdays = timelines[0], None, None
    if any(each.length is not None for each in timelines):
        known = np.concatenate([each.length for each in timelines if each.length is not None])
        timelines = [_with_lengths(each, usual_step(known)) for each in timelines]
        length = np.concatenate([each.length for each in timelines if each.length is not None])
    if first.weekdays is not None:
        weekdays = np.concatenate([each.weekdays for each in timelines if each.weekdays is not None])
    start, clock, skipped = (
        np.concatenate([getattr(each, field) for each in timelines])
        for field in ("start", "clock", "skipped")
    )
    on_wall = any(each.on_wall for each in timelines)
    return replace(
        first, start=start, length=length, clock=clock, skipped=skipped, on_wall=on_wall, weekdays=weekdays
    )


def _with_lengths(timeline: Timeline, alone: int) -> Timeline:
    if timeline.length is not None:
        return timeline
    times, rows = np.unique(-timeline.start if timeline.ending else timeline.start, return_inverse=True)
    length = spacing(times, alone)[rows]
    return replace(timeline, start=timeline.start - length * timeline.ending, length=length)


def interleaved(timelines: list[Timeline]) -> tuple[int, int] | None:
    """Two files whose stamps fall between each other's, as two meters' do. Joined, they would be added."""
    own = [np.unique(each.start) for each in timelines]
    usual = np.array([usual_step(np.diff(times)) if len(times) > 1 else 0 for times in own])
    times, firsts = np.unique(np.concatenate(own), return_index=True)
    file = np.repeat(np.arange(len(own)), list(map(len, own)))[firsts]
    early = (file[1:] != file[:-1]) & (np.diff(times) < 0.9 * np.minimum(usual[file[1:]], usual[file[:-1]]))
    pairs = Counter(zip(file[:-1][early].tolist(), file[1:][early].tolist(), strict=True))
    return next((pair for pair, times in pairs.items() if times > 1 and timelines[0].weekdays is None), None)


def share_step(timelines: list[Timeline | None]) -> list[Timeline | None]:
    """Registers that take turns in the rows have one interval, which the spacing of a rare one does not show."""
    spaced = list({id(each): each for each in timelines if each and each.length is None}.values())
    if len(spaced) < 2:
        return timelines
    starts: list[Seconds] = [np.unique(each.start) for each in spaced]
    steps = np.diff(np.sort(np.concatenate(starts))).astype(np.int64)
    step = usual_step(steps)
    finest = min((usual_step(np.diff(times)) for times in starts if len(times) > 1), default=step)
    if not steps.all() or step != finest or step > HOUR or (steps % step).any():
        return timelines
    return [
        replace(each, start=each.start - step * each.ending, length=np.full(len(each.start), step))
        if each and each.length is None
        else each
        for each in timelines
    ]


def usual_step(steps: Seconds) -> int:
    return int(np.sort(steps)[(len(steps) - 1) // 2])


def is_regular(times: Seconds) -> bool:
    """Do these rising instants come by the hour or faster, so that a longer step is a missing row?"""
    steps = np.diff(times)
    return (
        len(steps) >= _STEADY and usual_step(steps) <= HOUR and (steps == usual_step(steps)).sum() >= _STEADY
    )


def spacing(times: Seconds, alone: int) -> Seconds:
    """How long each of these rising instants holds: until the next, unless rows are missing between them."""
    steps = np.diff(times)
    if not len(steps):
        return np.array([alone], np.int64)
    usual = usual_step(steps)
    firsts = np.flatnonzero(np.diff(steps, prepend=0))
    sizes = np.diff(firsts, append=len(steps))
    steady = np.repeat((sizes >= _STEADY) & (steps[firsts] <= max(usual, HOUR)), sizes)
    latest = np.maximum.accumulate(np.where(steady, np.arange(len(steps)), -1))
    expected = np.where(latest >= 0, steps[latest], usual)
    return np.append(np.where(steps <= 1.5 * expected, steps, expected), expected[-1]).astype(np.int64)
