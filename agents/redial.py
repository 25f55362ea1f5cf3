"""Which broker an agent tries next, when, and when it stops trying."""

import math
import random
from collections.abc import Sequence

from commonwatt.agents.address import Address
from commonwatt.agents.link import LinkDown, LinkRefused, Unreachable
from commonwatt.protocol.machine import MarketError

_LONGEST_BACKOFF = 1.0
_BRIEF = 5.0
"""Seconds. NATS makes each of two rival clients wait for a second or two."""
_KNOCKS = 8
"""So many brief connections in a row, to a broker that stayed up, mean that something throws the agent off."""


class Redial:
    def __init__(self, addresses: Sequence[Address], outage: float, now: float) -> None:
        """With an infinite `outage`, it stops only if it is refused before it has ever been let in."""
        self._addresses, self._outage = addresses, outage
        self.remark: str | None = None
        """What it would have stopped for, at the latest failure."""
        self._attempt = self._failures = self._knocks = 0
        self._lost_at = now
        self._connected_at: float | None = None
        self._last_used: Address | None = None
        self._refusals: dict[Address, str] = {}

    @property
    def address(self) -> Address:
        return self._addresses[self._attempt % len(self._addresses)]

    def connected(self, now: float) -> None:
        if now - self._lost_at > _BRIEF:
            self._knocks = 0
        self._connected_at, self._last_used, self._failures = now, self.address, 0
        self._refusals.clear()

    def is_news(self, error: LinkDown | LinkRefused) -> bool:
        """Whether to tell the user: once for an outage, and once for each broker that refuses."""
        return self.address not in self._refusals if isinstance(error, LinkRefused) else self._failures == 0

    def failed(self, error: LinkDown | LinkRefused, now: float) -> float:
        """Move on to the next address. Returns the seconds to wait first, or raises if trying is pointless."""
        if self._connected_at is not None:
            self._knocks = self._knocks + 1 if now - self._connected_at < _BRIEF else 0
            self._lost_at, self._connected_at = now, None
        elif isinstance(error, Unreachable) and self.address == self._last_used:
            self._knocks = 0
        endless, self.remark = self._outage == math.inf, None
        if self._knocks >= _KNOCKS:
            shared = ", when it allows a login one connection (use_username_as_clientid)"
            self.remark = (
                f"thrown off the broker {_KNOCKS} times in a row, each time just after connecting. "
                "The broker gives no reason; its log may. A broker does this when another process runs this "
                f"party from a copy of its folder{shared if self.address.user else ''}, "
                "or when a message breaks one of its limits or rules"
            )
            if not endless:
                raise MarketError(self.remark)
            self._knocks = 0
        if isinstance(error, LinkRefused):
            self._refusals[self.address] = str(error)
            if self._refusals.keys() == set(self._addresses) and not (endless and self._last_used):
                raise LinkRefused("\n".join(self._refusals.values()))
        if now - self._lost_at > self._outage:
            causes = dict.fromkeys([*self._refusals.values(), str(error)])
            raise MarketError(f"gave up after {self._outage:g} s: {'; '.join(causes)}")
        self._failures, self._attempt = self._failures + 1, self._attempt + 1
        laps = self._failures // len(self._addresses)
        pause = min(0.05 * 2 ** min(laps, 9), _LONGEST_BACKOFF / len(self._addresses))
        return random.uniform(0.5, 1) * pause
