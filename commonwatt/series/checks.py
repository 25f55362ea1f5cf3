"""Is what was read believable? And the average day, so that the user can judge too."""

import re
from dataclasses import replace
from datetime import tzinfo

import numpy as np
from numpy.typing import NDArray

from commonwatt.errors import InputError
from commonwatt.series.columns import Column
from commonwatt.series.intervals import Intervals
from commonwatt.series.source import Kind, Remarks
from commonwatt.series.text import count
from commonwatt.series.zones import DAY, HOUR, on_clock

_SOLAR = re.compile(r"solar|pv|produc|generat|yield|output|erzeug|ertrag", re.I)
_LOAD = re.compile(r"load|consum|demand|import|usage|verbrauch", re.I)
_COUNTER = re.compile(r"cumul|counter|lifetime|register|meter.?reading|z.hler", re.I)
_BARS = " .:-=+*#"


def guess_kind(column: Column, intervals: Intervals) -> Kind:
    """For a file read on its own. Solar is what is named so, or what is often idle."""
    if not intervals.amounts:
        return "price" if column.unit.measure == "price" else "number"
    idle = float((intervals.values <= 0).mean()) > 0.3
    return (
        "generation" if _SOLAR.search(column.name) or (idle and not _LOAD.search(column.name)) else "energy"
    )


def without_negatives(intervals: Intervals, kind: Kind, start: int, end: int, remarks: Remarks) -> Intervals:
    """An inverter draws a little at night. Any other negative energy in the run is an error."""
    negative = (intervals.values < 0) & (intervals.end > start) & (intervals.start < end)
    if not intervals.amounts:
        return intervals
    if negative.any():
        standby = max(0.05, 0.03 * float(np.nanmax(intervals.levels))) if kind == "generation" else 0
        if (wrong := negative & (intervals.levels < -standby)).any():
            row = int(wrong.argmax())
            raise InputError(
                f"line {intervals.lines[row]}: energy cannot be negative ({intervals.values[row]:.4g} kWh). "
                "For a net flow, set `column` to a gross one; for a reversed sign, set scale = -1"
            )
        remarks.notes.append(
            f"{count(int(negative.sum()), 'slightly negative value')} read as zero, "
            f"from line {intervals.lines[negative.argmax()]}"
        )
    return replace(intervals, values=np.maximum(intervals.values, 0))


def check_counter(column: Column, intervals: Intervals, remarks: Remarks) -> None:
    """Adding up the readings of a counter is wrong by orders of magnitude."""
    values = intervals.values[~np.isnan(intervals.values)]
    steps = np.diff(values)
    rises, falls = int((steps > 0).sum()), steps < 0
    before, after = values[:-1][falls], values[1:][falls]
    resets_or_jitter = bool(((after <= 0.25 * before) | (after >= 0.998 * before)).all())
    named = bool(_COUNTER.search(column.name))
    enough = max(2 if named else 5, 5 * int(falls.sum()))
    if column.unit.measure != "energy" or rises < enough or not resets_or_jitter:
        return
    problem = (
        f"{column.label} keeps rising, like a meter's counter; set cumulative = true or cumulative = false"
    )
    if named or values[0] > 200 * steps.max():
        raise InputError(problem)
    remarks.warnings.append(problem)


def check_size(column: Column, intervals: Intervals, kind: Kind, remarks: Remarks) -> None:
    """Warn of sizes that suggest a factor of 100 or 1,000."""
    sizes = np.abs(intervals.levels[~np.isnan(intervals.values)])
    peak, unit = float(sizes.max()), column.unit.name
    if kind == "price" and peak > 0 and not 1 <= np.quantile(sizes, 0.9) <= 1000:
        remarks.warnings.append(
            f"read as {unit}, prices average {sizes.mean():,.4g} cents per kWh; check `unit`"
        )
    elif intervals.amounts and (peak > (250 if column.assumed else 1000) or 0 < peak < 0.02):
        remarks.warnings.append(
            f"read as {unit}, power peaks at {peak:,.4g} kW, unlike a building's; check `unit`"
        )


def average_day(intervals: Intervals, zone: tzinfo) -> NDArray[np.float64] | None:
    """The mean level in each hour of the local day, NaN for hours with no data."""
    known = intervals.take(~np.isnan(intervals.values))
    if known.step > HOUR:
        return None
    hours = on_clock((known.start + known.end) // 2, zone) % DAY // HOUR
    seconds = known.end - known.start
    weights = np.bincount(hours, seconds, 24)
    return np.asarray(
        np.bincount(hours, known.levels * seconds, 24) / np.where(weights > 0, weights, np.nan), np.float64
    )


def check_daylight(day: NDArray[np.float64] | None, zone: tzinfo, remarks: Remarks) -> None:
    if day is None or not np.nanmax(day) > 0:
        return
    peak = int(np.nanargmax(day))
    if not 6 <= peak < 20:
        remarks.warnings.append(
            f"generation peaks at night, at {peak:02}:00 {zone}; if it is solar, check `timezone`"
        )


def draw(day: NDArray[np.float64] | None, unit: str) -> str:
    """The average day in three lines of plain text, which any terminal can print."""
    if day is None or np.isfinite(day).sum() < 6:
        return ""
    low, high = min(0.0, float(np.nanmin(day))), float(np.nanmax(day))
    heights = np.ceil(np.nan_to_num((day - low) / ((high - low) or 1)) * (len(_BARS) - 1) - 0.05).astype(int)
    return "\n".join(
        (
            f"average day, highest {high:,.4g} {unit}".rstrip() + f" at {int(np.nanargmax(day)):02}:00",
            "|" + "".join(_BARS[height] * 2 for height in heights) + "|",
            " " + "".join(f"{hour:<6}" for hour in range(0, 24, 3)) + "24",
        )
    )
