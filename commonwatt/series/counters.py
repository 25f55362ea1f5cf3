"""Energy from the readings of a cumulative counter."""

import math
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from commonwatt.series.source import Remarks
from commonwatt.series.text import count
from commonwatt.series.zones import HOUR, Seconds

_SURGE = 10  # a counter never runs this many times faster than it does when busy


def energy_between(
    times: Seconds, readings: NDArray[np.float64], lines: Seconds, remarks: Remarks
) -> NDArray[np.float64]:
    """What was counted between each reading and the next; NaN where that cannot be known."""
    spans, rises = np.diff(times), np.diff(readings)
    _warn_of_long_silence(spans, lines, remarks)
    if (rises >= 0).all():
        return rises
    trusted = (rises > 0) & (readings[:-1] > 0) & np.append(True, rises[:-1] >= 0)
    busy = (
        float(np.quantile(rises[trusted] / spans[trusted], 0.9, method="lower"))
        if trusted.any()
        else math.inf
    )
    energy, events = np.zeros(len(spans)), defaultdict(list)
    level, row = readings[0], 1
    while row < len(readings):
        reading, span = readings[row], spans[row - 1]
        if reading >= level:
            energy[row - 1], level = reading - level, reading
        elif level - reading <= min(0.01 * level, busy * span):
            events["small step back", "ignored"].append(lines[row])
        elif back := _return_from_dropout(readings, spans, row, level, busy):
            energy[row - 1 : back] = (
                (readings[back] - level) * spans[row - 1 : back] / (times[back] - times[row - 1])
            )
            events["dropout", "bridged"].append(lines[row])
            level, row = readings[back], back
        elif 0 <= reading <= _SURGE * busy * span:
            energy[row - 1] = level = reading
            events["reset", "counted on from zero"].append(lines[row])
        else:
            energy[row - 1], level = math.nan, reading
            events["unexplained fall", "left as a gap"].append(lines[row])
        row += 1
    for (event, outcome), at in events.items():
        remarks.notes.append(f"the counter has {count(len(at), event)}, from line {at[0]}: {outcome}")
    if (rises < 0).sum() > max(2, (rises > 0).sum() / 2):
        remarks.warnings.append("the values fall too often for a counter; check `cumulative`")
    return energy


def _return_from_dropout(
    readings: NDArray[np.float64], spans: Seconds, row: int, level: float, busy: float
) -> int | None:
    """A logger that loses its meter writes zero, then the old count again, which is not new energy."""
    back = next((later for later in range(row, len(readings)) if readings[later] != readings[row]), None)
    if back is None or readings[back] < level:
        return None
    return back if readings[back] - readings[row] > _SURGE * busy * spans[back - 1] else None


def _warn_of_long_silence(spans: Seconds, lines: Seconds, remarks: Remarks) -> None:
    row = int(spans.argmax())
    if spans[row] > max(3 * HOUR, 6 * float(np.median(spans))):
        remarks.warnings.append(
            f"the counter has no reading for {spans[row] / HOUR:,.1f} hours after line {lines[row]}; "
            "what it counted then is spread evenly"
        )
