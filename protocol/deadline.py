"""The timeout of a party that waits for RUs: the SFC, or in a blind market each of the three.

It counts unanswered retries rather than seconds, and only those that provably reached the broker: with each
retry the party publishes a beat, and must hear it back. So neither a busy process nor the party's own dead link
can make a healthy RU look silent.
"""

import math
from collections.abc import Set

from commonwatt.protocol.machine import MarketError
from commonwatt.protocol.terms import RETRIES, Terms

RECONNECT_GRACE = 3.0
"""Seconds for the others to find the broker again after this party has: above their longest back-off."""

_MOST_NAMED = 100
"""A retry names the missing parties up to this many. Past it, a list costs more than everyone answering."""
_FEWEST_BEATS = 3
"""Where one retry outlasts `outage`, a single lost beat must not pass for a dead broker."""
_REMIND = 15.0
"""Seconds between notices of what holds the market up."""


class Deadline:
    def __init__(self, terms: Terms, owner: str) -> None:
        self._terms = terms
        cause = "it has stalled, or its access rules filter them"
        self._deaf = f"the broker does not return the {owner}'s own messages; {cause}"
        self.retries = 0
        self.beat = 0
        self._echoed = True
        self._strikes = self._unheard = 0
        self._allowed = 1.0
        self._grace_ends = -math.inf

    def begin(self, seconds: float) -> None:
        self._allowed = max(round(seconds / self._terms.retry, 0), 1)
        self.retries = 0
        self.progress()

    def progress(self) -> None:
        self._strikes = 0

    def reconnected(self, now: float) -> None:
        self._strikes = self._unheard = 0
        self._grace_ends = now + RECONNECT_GRACE

    def heard(self, beat: int | None) -> None:
        if beat == self.beat:
            self._echoed = True

    def exhausted(self, now: float) -> bool:
        """Called after each quiet interval. If False, the party asks again and publishes `beat`."""
        if self._echoed:
            self._unheard = 0
            if now >= self._grace_ends:
                self._strikes += 1
            if self._strikes >= self._allowed:
                return True
            self.beat += 1
            self._echoed = False
        else:
            self._unheard += 1
            if self._unheard * self._terms.retry > self._terms.endurance and self._unheard >= _FEWEST_BEATS:
                raise MarketError(f"gave up after {self._terms.outage:g} s: {self._deaf}")
        self.retries += 1
        return False

    def complaint(self, missing: Set[str]) -> str | None:
        """What to tell the user at this retry, if anything."""
        if self.retries % math.ceil(min(_REMIND, self._terms.outage / 2) / self._terms.retry):
            return None
        return self._deaf if self._unheard >= RETRIES else f"waiting for {some_of(missing)}"

    def named(self, missing: Set[str]) -> tuple[str, ...] | None:
        """Whom a retry asks; None is everyone. Where many are missing, everyone and a part of them take turns.

        Asking only ever everyone could overflow a broker's queue at the same place each time.
        """
        if not self.retries or (len(missing) > _MOST_NAMED and self.retries % 2 == 0):
            return None
        names = sorted(missing)
        if len(names) <= _MOST_NAMED:
            return tuple(names)
        first = self.retries // 2 * _MOST_NAMED % len(names)
        return tuple((names + names)[first : first + _MOST_NAMED])


def some_of(parties: Set[str]) -> str:
    names = sorted(parties)
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
