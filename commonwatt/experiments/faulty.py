"""An agent behind an unreliable channel, for a scenario with `[faults]`."""

import asyncio
from collections.abc import Iterable

from commonwatt.agents.link import Link, Login
from commonwatt.agents.shell import Agent
from commonwatt.agents.store import Store
from commonwatt.experiments.channel import Channel
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.machine import Machine
from commonwatt.scenario.faults import Faults

_MOST_IN_TRANSIT = 200_000


class FaultyAgent(Agent):
    def __init__(
        self,
        machine: Machine,
        login: Login,
        store: Store,
        rus: Iterable[str],
        keys: Keys | None,
        faults: Faults,
    ) -> None:
        super().__init__(machine, login, store, rus, keys)
        self._channel = Channel(faults, machine.me, machine.terms)
        self.injected = self._channel.counts
        """What the faults did to this party's messages. It is never stored."""
        self._in_transit = 0

    def count_dropped(self, reason: str) -> None:
        """A copy that the scenario made is no sign of a hostile broker."""
        super().count_dropped("stale" if reason == "replayed" else reason)

    def connected(self, link: Link) -> None:
        loop = asyncio.get_running_loop()

        def arrive(topic: str, payload: bytes) -> None:
            self._in_transit -= 1
            link.put(topic, payload)

        def carry(topic: str, payload: bytes) -> None:
            now = loop.time()
            for at in self._channel.arrivals(topic.removeprefix(self.prefix), now):
                if at <= now:
                    link.put(topic, payload)
                elif self._in_transit < _MOST_IN_TRANSIT:
                    self._in_transit += 1
                    loop.call_at(at, arrive, topic, payload)
                else:
                    self.dropped["queue full"] += 1

        link.divert(carry)
