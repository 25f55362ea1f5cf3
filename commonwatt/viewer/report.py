"""The run folder's report.html: the viewer's page, with as many of the messages as keep it small."""

import sys

from commonwatt.output import atomic
from commonwatt.runs.folder import RunFolder
from commonwatt.runs.summary import Summary
from commonwatt.runs.trace.index import TraceIndex, Window
from commonwatt.viewer.document import document, encode
from commonwatt.viewer.messages import PAGE, Json
from commonwatt.viewer.privacy import privacy
from commonwatt.viewer.state import RunState

MESSAGE_BYTES = 4 * 10**6
"""No further page of messages is added past this size."""
_AUDITED_RUS, _AUDITED_SLOTS = 100, 24
_HOME_BYTES = 2**24
_TROUBLED_FIRST = 3


def write_report(run: RunFolder, summary: Summary) -> None:
    """Called once slots.csv, rus.csv and any trace are complete, and before summary.json exists."""
    state = RunState(run, _HOME_BYTES)
    state.update(sys.maxsize, summary)
    pages, complete = _pages(state)
    data = {
        "state": {"setting": state.setting(), **state.progress()},
        "pages": pages,
        "complete": complete,
        "audit": privacy(run, _AUDITED_RUS, _AUDITED_SLOTS),
    }
    with atomic(run.path / "report.html") as file:
        file.write(document(data))


def _pages(state: RunState) -> tuple[list[Json], bool]:
    """The most telling pages that fit, and whether they are all. A window begins with its award's page."""
    pages: list[Json] = []
    room = MESSAGE_BYTES
    for window in _by_interest(state.index):
        numbers: list[int | None] = [None]
        for number in numbers:
            # A page is larger than its lines, so one that cannot fit need not be made.
            if pages and min(window.end - window.start - (number or 0) * PAGE, PAGE) > room:
                return pages, False
            if page := state.messages(window.first, number):
                room -= len(encode(page))
                if pages and room < 0:
                    return pages, False
                pages.append(page)
                if number is None:
                    numbers += [*reversed(range(page["page"])), *range(page["page"] + 1, page["pages"])]
    return pages, True


def _by_interest(index: TraceIndex) -> list[Window]:
    """The one with most trade, a few with trouble, and then ever finer steps through the run."""
    rows, windows = index.settled, index.windows
    busiest = index.window(max(rows, key=lambda slot: rows[slot].bought_kwh, default=0))
    degraded = (index.window(slot) for slot, row in rows.items() if row.degraded)
    troubled = {each.start: each for each in (*degraded, *(c for c in windows if c.trouble)) if each}
    bits = len(windows).bit_length()
    spread = sorted(range(len(windows)), key=lambda number: f"{number:0{bits}b}"[::-1])
    ordered = (busiest, *list(troubled.values())[:_TROUBLED_FIRST], *(windows[number] for number in spread))
    return list({window.start: window for window in ordered if window}.values())
