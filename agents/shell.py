"""The asyncio shell around a state machine: it keeps a connection, and commits before it sends."""

import asyncio
import logging
import math
import random
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, nullcontext

from commonwatt.agents.address import Address
from commonwatt.agents.link import Link, LinkDown, Login, connect
from commonwatt.agents.store import Store
from commonwatt.protocol import topics
from commonwatt.protocol.machine import Machine, MarketError, Out
from commonwatt.protocol.messages import Message
from commonwatt.protocol.topics import Dropped

log = logging.getLogger("commonwatt.agents")

_LONGEST_BACKOFF = 1.0
_REMIND = 30.0
"""Seconds of quiet after which an agent says what it waits for."""


class Agent:
    def __init__(self, machine: Machine, login: Login, store: Store | None) -> None:
        self.machine, self._login, self._store = machine, login, store
        self.on_send: Callable[[Message], None] | None = None
        self._prefix = topics.prefix(machine.terms.community)
        tally = (store.get("tally", 0) if store else None) or {}
        self.sent: int = tally.get("sent", 0)
        self.dropped: Counter[str] = Counter(tally.get("dropped"))
        self._was_done = machine.done
        self._timer: asyncio.TimerHandle | None = None
        self._timer_link: Link | None = None
        if store:
            store.commit()

    async def run(
        self, addresses: Sequence[Address], gate: AbstractAsyncContextManager[None] | None = None
    ) -> None:
        """Play this party's part until the market closes. `gate` paces the connections of many agents."""
        try:
            await self._stay_connected(addresses, gate or nullcontext())
        finally:
            self.close()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._store:
            self._store.close()

    async def _stay_connected(
        self, addresses: Sequence[Address], gate: AbstractAsyncContextManager[None]
    ) -> None:
        clock, limit = asyncio.get_running_loop().time, self.machine.terms.outage
        lost_at, failures, attempt = clock(), 0, 0
        while not self.machine.finished:
            try:
                async with AsyncExitStack() as stack:
                    async with gate:
                        address = addresses[attempt % len(addresses)]
                        link = await stack.enter_async_context(connect(address, self._login, self.dropped))
                    failures = 0
                    await self._serve(link)
            except LinkDown as down:
                if failures == 0:
                    lost_at = clock()
                    log.warning("%s: %s; trying again for up to %g s", self.machine.me, down, limit)
                if clock() - lost_at > limit:
                    raise MarketError(f"gave up after {limit:g} s: {down}") from None
                failures, attempt = failures + 1, attempt + 1
                await asyncio.sleep(
                    random.uniform(0.5, 1) * min(0.05 * 2 ** min(failures, 9), _LONGEST_BACKOFF)
                )

    async def _serve(self, link: Link) -> None:
        machine, clock = self.machine, asyncio.get_running_loop().time
        self._send(link, machine.start(clock()))
        quiet_since = clock()
        while not machine.finished:
            if link.inbox:
                quiet_since = clock()
                self._send(link, self.deliver(*link.inbox.popleft(), quiet_since))
                if clock() < machine.wake:
                    continue
            now = clock()
            if now >= machine.wake:
                self._send(link, machine.tick(now))
                await asyncio.sleep(0)  # A run of slots that need no offers must not starve the loop.
            elif now >= quiet_since + _REMIND:
                log.warning("%s: waiting for %s", machine.me, machine.waiting_for)
                quiet_since = now
            else:
                self.idle()
                self._set_timer(link, min(machine.wake, quiet_since + _REMIND))
                await link.wait()

    def _set_timer(self, link: Link, when: float) -> None:
        """Deadlines mostly move later, so an early timer is left to fire: cheaper than a new one a message."""
        loop = asyncio.get_running_loop()
        if self._timer and self._timer_link is link and loop.time() < self._timer.when() <= when:
            return
        if self._timer:
            self._timer.cancel()
        self._timer, self._timer_link = loop.call_at(when, self._ring, link), link

    def _ring(self, link: Link) -> None:
        self._timer = None
        link.nudge()

    def idle(self) -> None:
        """Called when there is nothing to do."""

    def deliver(self, topic: str, payload: bytes, now: float) -> list[Out]:
        try:
            kind, sender = topics.parse(topic.removeprefix(self._prefix))
            return self.machine.receive(sender, topics.decode(kind, payload), now)
        except Dropped as dropped:
            reason = str(dropped)
            self.dropped[reason] += 1
            if reason != "stale" and math.log10(self.dropped[reason]).is_integer():
                log.warning("%s: dropped %d %s so far", self.machine.me, self.dropped[reason], reason)
            return []

    def _send(self, link: Link, messages: list[Out]) -> None:
        self.sent += len(messages)
        if self._store:
            if self.machine.finished or self.machine.done != self._was_done:
                self._was_done = self.machine.done
                self._store.put("tally", 0, {"sent": self.sent, "dropped": self.dropped})
            self._store.commit()
        for topic, message in messages:
            link.publish(self._prefix + topic, topics.encode(message))
            if self.on_send:
                self.on_send(message)
