"""Sending awards and orders again to a party that missed them, at a rate that no party can inflate."""

import math
from collections import Counter
from collections.abc import Iterator

from commonwatt.protocol.machine import CATCH_UP
from commonwatt.protocol.messages import Award, Order
from commonwatt.protocol.sfc.ledger import Ledger
from commonwatt.protocol.terms import GRID, Terms
from commonwatt.protocol.topics import MAX_BYTES, encode

_REPLAYS = 4
"""How many times over a party may have the whole history in batches. After that it gets a window at a time."""


class CatchUp:
    def __init__(self, terms: Terms, ledger: Ledger) -> None:
        self._terms, self._ledger = terms, ledger
        self._served: dict[str, tuple[float, int]] = {}
        """For each party: when it was last served, and the furthest slot that it was served from."""
        self._latest = (-math.inf, -1, False)
        self._resent: Counter[str] = Counter()

    def serve(self, party: str, stamp: int | None, now: float) -> tuple[list[Award | Order], bool]:
        """What a party that has got as far as `stamp` lacks, and whether it has moved on since it last asked."""
        first = None if stamp is None else self._terms.calendar.index(stamp)
        if first is None or first >= self._ledger.next or first % self._terms.horizon:
            return [], False
        served_at, furthest = self._served.get(party, (-math.inf, -1))
        batch, recently = CATCH_UP * self._terms.horizon, now - self._terms.retry / 2
        if served_at > recently and first < furthest + batch:
            return [], False
        self._served[party] = (now, max(first, furthest))
        if self._latest[0] > recently and self._latest[1:] == (first, party == GRID):
            return [], first > furthest  # Awards are broadcast, so one batch serves all who missed the same.
        self._latest = (now, first, party == GRID)
        windows = range(first, min(first + batch, self._ledger.next), self._terms.horizon)
        if self._resent[party] > _REPLAYS * (self._ledger.next // self._terms.horizon + CATCH_UP):
            windows = windows[:1]
        self._resent[party] += len(windows)
        return list(self._recall(party, windows)), first > furthest

    def _recall(self, party: str, windows: range) -> Iterator[Award | Order]:
        """A batch ends early if its messages are large, as a broker hangs up on a reader that falls far behind."""
        room = MAX_BYTES
        for settled in map(self._ledger.recall, windows):
            yield (message := settled.order if party == GRID else settled.award)
            if (room := room - len(encode(message))) < 0:
                return
