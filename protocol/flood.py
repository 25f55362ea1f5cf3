"""Telling an RU that floods from one that is merely late or repeats itself."""

import math
from collections.abc import Iterable

BURST = 2000
"""Needless messages that an RU may send at once."""
PER_SECOND = 200
PER_PROMPT = 4
"""Copies of an honest answer that arrive if both it and its question are duplicated."""


class Floods:
    """A token bucket for each RU. An offer that was waited for is never charged."""

    def __init__(self, rus: Iterable[str]) -> None:
        self.rus = frozenset(rus)
        self._buckets: dict[str, tuple[float, float]] = {}
        self.muted: dict[str, float] = {}
        """The RUs that are not listened to, and until when."""

    def overdraws(self, sender: str, weight: int, now: float, prompts: int) -> bool:
        """Charge a message to its sender. `prompts` counts the messages so far that RUs may answer."""
        if sender not in self.rus:
            return False
        earned = now * PER_SECOND + prompts * PER_PROMPT
        debt, then = self._buckets.get(sender, (0.0, earned))
        debt = max(debt - (earned - then), 0.0) + weight
        self._buckets[sender] = (min(debt, BURST), earned)
        return debt > BURST

    def pardon(self, now: float) -> float:
        """Listen again to those whose time is up. Returns when the next one's is."""
        self.muted = {ru: until for ru, until in self.muted.items() if until > now}
        return min(self.muted.values(), default=math.inf)
