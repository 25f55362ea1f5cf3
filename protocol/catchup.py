"""Sending awards and orders again to a party that missed them, at a rate that no party can inflate."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

from commonwatt.protocol.machine import CATCH_UP
from commonwatt.protocol.messages import Message
from commonwatt.protocol.terms import GRID, Terms
from commonwatt.protocol.topics import MAX_BYTES, encode

_REPLAYS = 4
"""How many times over a party may have the whole history in batches. After that it gets a window at a time."""

M = TypeVar("M", bound=Message)


class CatchUp(Generic[M]):
    def __init__(self, terms: Terms, recall: Callable[[str, int], M]) -> None:
        """`recall` gives a party's message for the window that starts at a slot."""
        self._terms, self._message_for = terms, recall
        self._served: dict[str, tuple[float, int]] = {}
        """For each party: when it was last served, and the furthest slot that it was served from."""
        self._latest = (-math.inf, -1, False)
        self._resent: Counter[str] = Counter()

    def serve(self, party: str, stamp: int | None, settled: int, now: float) -> tuple[list[M], bool]:
        """What a party that has got as far as `stamp` lacks, and whether it has moved on since it last asked."""
        first = None if stamp is None else self._terms.calendar.index(stamp)
        if first is None or first >= settled or first % self._terms.horizon:
            return [], False
        served_at, furthest = self._served.get(party, (-math.inf, -1))
        batch, recently = CATCH_UP * self._terms.horizon, now - self._terms.retry / 2
        if served_at > recently and first < furthest + batch:
            return [], False
        self._served[party] = (now, max(first, furthest))
        if self._latest[0] > recently and self._latest[1:] == (first, party == GRID):
            return [], first > furthest  # Awards are broadcast, so one batch serves all who missed the same.
        self._latest = (now, first, party == GRID)
        windows = range(first, min(first + batch, settled), self._terms.horizon)
        if self._resent[party] > _REPLAYS * (settled // self._terms.horizon + CATCH_UP):
            windows = windows[:1]
        self._resent[party] += len(windows)
        return list(self._recall(party, windows)), first > furthest

    def _recall(self, party: str, windows: range) -> Iterator[M]:
        """A batch ends early if its messages are large, as a broker hangs up on a reader that falls far behind."""
        room = MAX_BYTES
        for first in windows:
            yield (message := self._message_for(party, first))
            if (room := room - len(encode(message))) < 0:
                return
