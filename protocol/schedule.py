"""When a window may be negotiated. In a market that is not live, any may at any time."""

import math

from commonwatt.protocol.terms import Terms

_AWARD_TIME = 2.0
"""Seconds before a slot at which it counts as begun, so that its award can still reach the homes."""
_MOST_SKEW = 5.0


class Schedule:
    """All times are UTC seconds. The parts of one party share one schedule."""

    def __init__(self, terms: Terms) -> None:
        self._live, self._calendar, self._lead = terms.live, terms.calendar, terms.lead_seconds
        self.time = -math.inf
        """By the party's own clock, as of the event in hand."""
        self.skew = min(self._lead / 4, _MOST_SKEW)
        """Seconds by which two clocks may differ without remark."""

    def has_come(self, stamp: float) -> bool:
        return not self._live or self.time >= stamp

    def opens(self, window: range) -> float:
        return self._calendar.stamp(window.start) - self._lead

    def is_early(self, window: range) -> bool:
        """Whether another party is wrong to have opened it."""
        return not self.has_come(self.opens(window) - self.skew)

    def last_call(self, window: range) -> float:
        """A tariff that is not known by then comes too late."""
        return self.opens(window) + self._lead / 2

    def begun(self, window: range) -> int:
        """How many of its slots, from the first, can no longer be traded."""
        if not self._live:
            return 0
        since = self.time + min(self._lead / 10, _AWARD_TIME) - self._calendar.stamp(window.start)
        return min(int(since // self._calendar.seconds) + 1, len(window)) if since >= 0 else 0

    @property
    def next_beat(self) -> float:
        """The next time at which a slot begins, or a window may open or have its last call."""
        seconds, since = self._calendar.seconds, self.time - self._calendar.start
        return self.time + min(
            seconds - (since + ahead) % seconds for ahead in (0, self._lead / 2, self._lead)
        )
