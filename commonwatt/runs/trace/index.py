"""Where each window's messages lie in a trace. Only the few lines that the index needs are parsed."""

import re
from array import array
from bisect import bisect_left
from collections import Counter
from collections.abc import MutableSequence
from dataclasses import dataclass, field
from typing import BinaryIO

from commonwatt.protocol import messages as m
from commonwatt.protocol.calendar import Calendar
from commonwatt.runs.trace.reader import parse_line

_KIND = re.compile(rb'"topic": ?"[^"/]*/[^"/]*/([a-z]+)')
_INDEXED = {
    **dict.fromkeys((b"result", b"tariff", b"refusal", b"reminder", b"pin"), b""),
    b"award": b'"endorsements":',
    b"outcome": b'"checked":true',
    b"price": b'"retry":',
    b"status": b'"state":"gone"',
    b"call": b'"phase":"closed"',
}
"""The kinds that the index parses, each with bytes that the line must hold."""
_SEARCHING = {b"price", b"search", b"ask", b"outcome", b"award"}


@dataclass
class Window:
    """The messages from one settlement up to the next, which settles the slots from `first` to `last`."""

    first: int
    last: int
    start: int
    end: int
    """Byte offsets."""
    trouble: Counter[str] = field(default_factory=Counter)
    search: MutableSequence[int] = field(default_factory=lambda: array("q"))
    """The offsets of the lines that ask prices, or tell what came of them."""


class TraceIndex:
    def __init__(self, calendar: Calendar, horizon: int) -> None:
        self._calendar, self._horizon = calendar, horizon
        self._pin: m.Pin | None = None
        self.windows = [self._window(0, 0)]
        self.settled: dict[int, m.Settled] = {}
        self.tariff: dict[int, tuple[int, int]] = {}
        """Each slot's retail and feed-in price."""
        self.lines = 0
        self.unread = 0
        """Bytes that the last update had no time for."""
        self.cut = False
        """Whether the trace ends in the middle of a line."""
        self.closed = False

    @property
    def size(self) -> int:
        return self.windows[-1].end

    def window(self, slot: int) -> Window | None:
        found = bisect_left(self.windows, slot, key=lambda window: window.last)
        return self.windows[found] if found < len(self.windows) else None

    def update(self, file: BinaryIO, size: int, most: int, ended: bool = False) -> None:
        """Read on towards `size`, for about `most` bytes. Once the run has `ended`, no newline is awaited."""
        offset, self.unread, self.cut = file.seek(self.size), 0, False
        stop = offset + most
        while offset < size and (line := file.readline(size - offset)):
            if offset >= stop:
                self.unread = size - offset
                return
            if line.endswith(b"\n"):
                self.lines += 1
            elif line.strip() and not (ended and parse_line(line)):
                self.cut = True
                return
            window, kind = self.windows[-1], found[1] if (found := _KIND.search(line)) else b""
            if kind in _SEARCHING:
                window.search.append(offset)
            window.end = offset = offset + len(line)
            if kind in _INDEXED and _INDEXED[kind] in line and (entry := parse_line(line)):
                self._note(entry.message())

    def _window(self, first: int, start: int) -> Window:
        return Window(first, min(first + self._horizon, self._calendar.slots) - 1, start, start)

    def _note(self, message: m.Message | None) -> None:
        trouble = self.windows[-1].trouble
        match message:
            case m.Tariff() if (first := self._calendar.index(message.start)) is not None:
                self.tariff.update(enumerate(zip(message.retail, message.feed_in, strict=False), first))
            case m.Price() if message.retry:
                trouble["retries"] += 1
            case m.Reminder():
                trouble["reminders"] += 1
            case m.Refusal():
                trouble["refusals"] += 1
            case m.Status() if message.state == "gone":
                trouble["gone"] += 1
            case m.Pin() if message.bids is None:
                self._note_pin(message, trouble)
            case m.Outcome() if message.endorsements and self._is_open(message.slots[0]):
                trouble["checks"] = 1
            case m.Award() if self._is_open(message.slots[0]):
                counts = zip(("attempts", "failures"), m.Trouble.of(message.endorsements), strict=True)
                trouble |= Counter({name: count for name, count in counts if count})
            case m.Call() if message.phase == "closed":
                self.closed = True
            case m.Result():
                self._settle(message)

    def _is_open(self, stamp: int) -> bool:
        return stamp == self._calendar.stamp(self.windows[-1].first)

    def _note_pin(self, pin: m.Pin, trouble: Counter[str]) -> None:
        """In version 2, each attempt and each range check had a pin of its own."""
        last = self._pin
        if last and (pin.slot, pin.attempt) <= (last.slot, last.attempt):
            return
        if last and (pin.slot, pin.stage) == (last.slot, last.stage):
            trouble["attempts"] += 1
        elif pin.stage == "check":
            trouble["checks"] += 1
        self._pin = pin

    def _settle(self, result: m.Result) -> None:
        window = self.windows[-1]
        rows = {at: row for row in result.rows if (at := self._calendar.index(row.slot)) is not None}
        self.settled.update(rows)
        if rows and max(rows) >= window.first:
            window.last = max(rows)
            if window.last + 1 < self._calendar.slots:  # The last window takes in the closing.
                self.windows.append(self._window(window.last + 1, window.end))
