"""The asyncio shell around a state machine: it keeps a connection, and commits before it sends."""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, nullcontext, suppress
from dataclasses import replace

from commonwatt.agents.address import Address
from commonwatt.agents.link import Link, LinkDown, LinkRefused, Login, connect
from commonwatt.agents.redial import Redial
from commonwatt.agents.store import Store, StoreError
from commonwatt.broker.access import TABLE
from commonwatt.protocol import topics
from commonwatt.protocol.books import TALLY, Tally
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.crypto.signing import Signer
from commonwatt.protocol.flood import Floods
from commonwatt.protocol.machine import Machine, MarketError, Out
from commonwatt.protocol.messages import Message
from commonwatt.protocol.terms import OBSERVER, SFC
from commonwatt.protocol.topics import Dropped

log = logging.getLogger("commonwatt.agents")

_REMIND = 30.0
"""Seconds of quiet after which an agent says what it waits for."""
_TALLY_EVERY = 256
"""Messages sent between savings of the tally: at most so many go uncounted when a process is killed."""
_UNASKED = frozenset({"status", "invoice"})
"""Kinds that an RU may send, without being dropped, whenever it likes."""
_THE_BROKERS = frozenset({"forged", "replayed"})
_MOST_LOGGED = 1000
"""Each message that the broker may have tampered with is logged, up to so many. All are counted."""


class _Flooded(Exception):
    """An RU has just been muted."""


class Agent:
    def __init__(
        self,
        machine: Machine,
        login: Login,
        store: Store | None,
        rus: Iterable[str] = (),
        keys: Keys | None = None,
    ) -> None:
        """`rus` are those that can write to this party, and so could flood it. A signed market needs `keys`."""
        self.machine, self._login, self._store = machine, login, store
        self.on_send: Callable[[Message], None] | None = None
        self.quiet = False
        """Set for most of a crowd in one process, who would all say the same."""
        machine.notice = self._warn
        self.prefix = topics.prefix(machine.terms.community)
        tally = (TALLY.get(store) if store else None) or Tally()
        self.sent, self._kinds, self.dropped = tally.sent, Counter(tally.kinds), Counter(tally.dropped)
        # The clock covers a crash before the first tally, and the tally a clock that was set back.
        sequence = max(time.time_ns() // 1000, tally.sequence + 2 * _TALLY_EVERY)
        self._signer = Signer(keys, machine.terms.hubs, sequence) if keys else None
        # A party on a machine of its own saves its tally first, as its clock may not outlast a power cut.
        self._tally_due = 0 if store and store.durable else self.sent + _TALLY_EVERY
        self._was_done = machine.done
        self._floods = Floods(rus)
        self._timer: asyncio.TimerHandle | None = None
        self._timer_link: Link | None = None
        self._link: Link | None = None
        if store:
            store.commit()

    async def run(
        self, addresses: Sequence[Address], gate: AbstractAsyncContextManager[None] | None = None
    ) -> None:
        """Play this party's part until the market closes. `gate` paces the connections of many agents."""
        try:
            await self._stay_connected(addresses, gate or nullcontext())
            if self.machine.failure:
                raise self.machine.failure
        finally:
            if self._store and not self.machine.finished:
                with suppress(StoreError):  # What stopped the agent matters more.
                    self._store.rollback()  # Half a step must not reach the books.
                    self._save_tally(self._store)
                    self._store.commit()
            self.close()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._store:
            self._store.close()

    def _now(self) -> float:
        """The loop's time. A live machine is also told the wall clock's."""
        now = asyncio.get_running_loop().time()
        if self.machine.terms.live:
            self.machine.set_clock(now, time.time())
        return now

    def follow(self) -> None:
        """Something has reached the machine's party from outside the market. The broker may be away."""
        self._send(self._link, [] if self.machine.finished else self.machine.follow(self._now()))
        if self._link:
            self._link.nudge()

    def _warn(self, text: str) -> None:
        if not self.quiet:
            log.warning("%s: %s", self.machine.me, text)

    async def _stay_connected(
        self, addresses: Sequence[Address], gate: AbstractAsyncContextManager[None]
    ) -> None:
        machine, clock, endurance = self.machine, self._now, self.machine.terms.endurance
        redial = Redial(addresses, endurance, clock())
        while not machine.finished:
            pardon_at = self._floods.pardon(clock())
            try:
                async with AsyncExitStack() as stack:
                    async with gate:
                        connection = connect(redial.address, self._login_for(addresses), self.dropped)
                        link = await stack.enter_async_context(connection)
                    _heed_cancellation()
                    redial.connected(clock())
                    await self._serve_until(link, pardon_at)
            except (LinkDown, LinkRefused) as error:
                _heed_cancellation()
                if machine.finished or (machine.done and machine.me != SFC and clock() >= machine.wake):
                    return  # Its books are complete, and all that it can have missed is the closing.
                news, pause = redial.is_news(error), redial.failed(error, clock())
                if news:
                    limit = f" for up to {endurance:g} s" if endurance < math.inf else ""
                    self._warn(f"{redial.remark or error}; trying again{limit}")
                await asyncio.sleep(pause)

    async def _serve_until(self, link: Link, pardon_at: float) -> None:
        """Also returns when an RU is muted or pardoned: only a new connection sheds the broker's backlog."""
        pardon = asyncio.timeout_at(pardon_at if pardon_at < math.inf else None)
        self._link = link
        try:
            async with pardon:
                await self._serve(link)
        except _Flooded:
            return
        except TimeoutError:
            if not pardon.expired():
                raise
        finally:
            self._link = None

    def _login_for(self, addresses: Sequence[Address]) -> Login:
        login = self._login
        if len(addresses) > 1:
            # A node that is cut off goes unnoticed for two keepalives, and the failover must fit in a timeout.
            login = replace(
                login, keepalive=min(login.keepalive, 10, max(round(self.machine.terms.timeout / 6), 2))
            )
        return self._narrowed(login) if self._floods.muted else login

    def _narrowed(self, login: Login) -> Login:
        """While an RU is muted, name every other sender in place of the wildcard."""
        rus, filters = sorted(self._floods.rus - self._floods.muted.keys()), []
        for each in login.subscriptions:
            kind = each.removeprefix(self.prefix).partition("/")[0]
            others = (*self.machine.terms.hubs, OBSERVER) if kind == "status" else ()
            from_rus = each.endswith("+") and "ru" in TABLE[kind][0]
            filters += [each[:-1] + party for party in (*others, *rus)] if from_rus else [each]
        return replace(login, subscriptions=filters)

    async def _serve(self, link: Link) -> None:
        machine, clock = self.machine, self._now
        self.connected(link)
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
                await self._catch_up_and_tick(link)
            elif now >= quiet_since + _REMIND:
                if machine.waiting_for:
                    self._warn(f"waiting for {machine.waiting_for}")
                quiet_since = now
            else:
                self.idle()
                self._set_timer(link, min(machine.wake, quiet_since + _REMIND))
                await link.wait()

    async def _catch_up_and_tick(self, link: Link) -> None:
        """Hear what has arrived first: in a busy process, a deadline passes while the answers lie unread."""
        clock = self._now
        for _ in range(2):  # The loop reads the socket in one turn, and comes back here in the next.
            await asyncio.sleep(0)
        for _ in range(len(link.inbox)):
            if not self.machine.finished:
                self._send(link, self.deliver(*link.inbox.popleft(), clock()))
        if not self.machine.finished:
            self._send(link, self.machine.tick(clock()))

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

    def connected(self, link: Link) -> None:
        """Called with each new connection, before any message."""

    def idle(self) -> None:
        """Called when there is nothing to do."""

    def deliver(self, topic: str, payload: bytes, now: float) -> list[Out]:
        sender, path = "", topic.removeprefix(self.prefix)
        try:
            kind, sender = topics.parse(path)
            if self._signer:
                payload = self._signer.verify(path, sender, payload)
            if kind in _UNASKED:
                self._charge(sender, 1, now)
            return self.machine.receive(sender, topics.decode(kind, payload), now)
        except Dropped as dropped:
            reason = str(dropped)
            self.count_dropped(reason)
            self._charge(sender, 1 if reason == "stale" else 1 + len(payload) // 4096, now)
            return []

    def count_dropped(self, reason: str) -> None:
        self.dropped[reason] += 1
        count, each = self.dropped[reason], reason in _THE_BROKERS and self.dropped[reason] <= _MOST_LOGGED
        if each or (reason != "stale" and math.log10(count).is_integer()):
            self._tally_due = 0
            self._warn(f"dropped {count} {reason} so far")

    def _charge(self, sender: str, weight: int, now: float) -> None:
        if self._floods.overdraws(sender, weight, now, self.sent if self.machine.me == SFC else 0):
            seconds = self.machine.terms.outage
            self._floods.muted[sender] = now + seconds
            self.dropped["flood"] += 1
            self._warn(f"{sender} is flooding; not listening to it for {seconds:g} s")
            raise _Flooded

    def _send(self, link: Link | None, messages: list[Out]) -> None:
        self.sent += len(messages)
        payloads = [self._encode(*out) for out in messages]
        if self._store:
            if self.sent >= self._tally_due or self.machine.finished or self.machine.done != self._was_done:
                self._save_tally(self._store)
            self._store.commit()
        for (topic, message), payload in zip(messages, payloads, strict=True):
            if link:
                link.publish(self.prefix + topic, payload)
            if self.on_send:
                self.on_send(message)

    def _encode(self, topic: str, message: Message) -> bytes:
        self._kinds[message.kind] += 1
        payload = topics.encode(message)
        payload = self._signer.sign(topic, payload) if self._signer else payload
        if len(payload) > topics.MAX_BYTES:  # The broker would hang up each time, and say nothing.
            size = f"{len(payload):,} bytes, and a message holds {topics.MAX_BYTES:,}"
            raise MarketError(f"its {message.kind} takes {size}; start anew with a lower horizon")
        return payload

    def _save_tally(self, store: Store) -> None:
        self._was_done, self._tally_due = self.machine.done, self.sent + _TALLY_EVERY
        sequence = self._signer.sequence if self._signer else 0
        TALLY.put(store, Tally(sent=self.sent, dropped=self.dropped, kinds=self._kinds, sequence=sequence))


def _heed_cancellation() -> None:
    """A wait inside aiomqtt can swallow a cancellation, or replace it with an error of its own."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
