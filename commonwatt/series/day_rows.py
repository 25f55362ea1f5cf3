"""Files with a row for each day and a column for each interval."""

import re
from dataclasses import replace

import numpy as np

from commonwatt.series.cells import Cell
from commonwatt.series.source import Source
from commonwatt.series.stamps import Stamps, Timing, hour_ranges, seconds_of_day, split_stamp
from commonwatt.series.table import Table
from commonwatt.series.zones import DAY


def day_rows(table: Table, dates: Timing, source: Source) -> Timing | None:
    """The timing of a row per day, if the other columns divide a day evenly."""
    hours = hour_ranges([name for name in table.names if name[:1].isdigit()])
    labels = {
        column: label
        for column, name in enumerate(table.names)
        if (label := _interval_label(hours.get(name, name))) is not None
    }
    if not any(table.names):
        after = range(max(dates.columns) + 1, table.width)
        labels = {column: n for n, column in enumerate(c for c in after if table.kinds[c] is Cell.NUMBER)}
        if source.column is not None:
            return None
    numbered = list(labels.values()) in (list(range(len(labels))), list(range(1, len(labels) + 1)))
    if numbered and len(labels) in (24, 48, 96, 144, 288):
        length = DAY // len(labels)
        starts = np.arange(len(labels)) * length
    else:
        times = np.array(list(labels.values()), np.int64)
        if len(times) > 1 and times[-1] == 0:
            times[-1] = DAY
        steps = set(np.diff(times).tolist())
        if len(steps) != 1 or (length := steps.pop()) < 300 or length % 60:
            return None
        ending = source.stamp == "end" if source.stamp else times[-1] == DAY
        ranges = "-" in table.names[next(iter(labels))]
        starts = times - length * (ending and not ranges)
    clock = (dates.stamps.clock[:, None] + starts).ravel()
    stamps = Stamps(clock, np.full(len(clock), np.nan), dates.stamps.yearless)
    return replace(
        dates, stamps=stamps, ends=replace(stamps, clock=clock + length), side="start", across=tuple(labels)
    )


def _interval_label(name: str) -> int | None:
    """Seconds after midnight for a heading such as 0:30 or 00:00-00:30; the number for one such as H12."""
    text = re.sub(r"[(\[].*|k?wh?$", "", name, flags=re.I).strip()
    if (parts := split_stamp(text)) and not parts[0].date:
        seconds = seconds_of_day(parts[0].clock)
        return seconds if seconds is not None and seconds <= DAY else None
    match = re.fullmatch(r"(?:h|he|hh|hr|hour|p|sp|period|interval|kwh)?[ _]?([0-9]{1,3})h?", text, re.I)
    return int(match[1]) if match else None
