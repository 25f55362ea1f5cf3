"""The fate of each message under a scenario's `[faults]`."""

import struct
from collections import Counter
from hashlib import blake2b

from commonwatt.protocol.terms import Terms
from commonwatt.scenario.faults import Faults


class Channel:
    """The unreliable way from the broker to one party.

    A message's fate follows from the seed, its reader, its topic and its number on that topic, so it does not
    depend on how the messages of different senders interleave.
    """

    def __init__(self, faults: Faults, reader: str, terms: Terms) -> None:
        self._faults, self._key = faults, f"{faults.seed}/{reader}"
        self._held_back = 1.5 * terms.retry
        """Long enough for the SFC's asking again to overtake the message, even where nothing else would."""
        self._seen: Counter[str] = Counter()
        self._latest = 0.0
        self.counts: Counter[str] = Counter()

    def arrivals(self, path: str, now: float) -> list[float]:
        """When each copy of a message arrives. `path` is its topic below the prefix."""
        faults = self._faults
        self._seen[path] += 1
        digest = blake2b(f"{self._key}/{path}/{self._seen[path]}".encode(), digest_size=16).digest()
        loss, duplicate, reorder, delay = (word / 2**32 for word in struct.unpack(">4I", digest))
        self.counts["deliveries"] += 1
        if loss < faults.loss:
            self.counts["lost"] += 1
            return []
        at = now
        if faults.delay:
            self.counts["delayed"] += 1
            at = self._latest = max(now + delay * faults.delay, self._latest + 1e-6)  # Order is kept.
        if reorder < faults.reorder:
            self.counts["reordered"] += 1
            at += self._held_back
        if duplicate < faults.duplicate:
            self.counts["duplicated"] += 1
            return [at, at]
        return [at]
