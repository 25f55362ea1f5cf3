"""The connection to a party's own broker, which has its meter and its sensors. It is not the market's."""

import asyncio
import re
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from secrets import token_hex

from commonwatt.agents.address import Address
from commonwatt.agents.link import Link, LinkDown, LinkRefused, Login, connect
from commonwatt.live.settings import Channel

_TICK = 5.0
_LONGEST_BACKOFF = 10.0
_VICTRON = re.compile(r"N/([^/]+)/.+")
_VICTRON_EVERY = 30.0
_ONLY_CHANGES = b'{"keepalive-options":["suppress-republish"]}'


class Listener:
    """Something that uses the connection. Times are the wall clock's."""

    topics: Sequence[str] = ()
    will: tuple[str, bytes] | None = None

    def connected(self, link: Link, time: float) -> None: ...

    def hear(self, time: float, topic: str, payload: bytes, retained: bool) -> None: ...

    def tick(self, time: float) -> None:
        """After each message, and every few seconds."""

    def disconnected(self, time: float) -> None:
        """If the agent is leaving, the link can still publish."""


def topics_of(channels: Iterable[Channel]) -> list[str]:
    """Availability comes first, so that its retained message does."""
    pairs = [(each.availability, each.topic) for each in channels]
    return [topic for column in zip(*pairs, strict=True) for topic in column if topic]


class Victron(Listener):
    """A Venus OS device publishes only while it is kept alive, and then only changes, unless a value is asked for."""

    def __init__(self, topics: Iterable[str]) -> None:
        self._asked = [match for topic in dict.fromkeys(topics) if (match := _VICTRON.fullmatch(topic))]
        self._link: Link | None = None
        self._sent_at = 0.0

    def connected(self, link: Link, time: float) -> None:
        self._link = link
        self._send(link, time, b"")

    def tick(self, time: float) -> None:
        if self._link and abs(time - self._sent_at) >= _VICTRON_EVERY:
            self._send(self._link, time, _ONLY_CHANGES)
            for match in self._asked:
                self._link.publish(f"R{match[0][1:]}", b"")

    def _send(self, link: Link, time: float, payload: bytes) -> None:
        self._sent_at = time
        for portal in {match[1] for match in self._asked}:
            link.publish(f"R/{portal}/keepalive", payload)

    def disconnected(self, time: float) -> None:
        self._link = None


async def attend(address: Address, listeners: Sequence[Listener], connected: Callable[[], None]) -> None:
    """Serve one connection until it is lost, which raises `LinkDown` or `LinkRefused`."""
    topics = list(dict.fromkeys(topic for each in listeners for topic in each.topics))
    will = next(filter(None, (each.will for each in listeners)), None)
    login = Login("", "", f"commonwatt{token_hex(6)}", topics, will, keepalive=30, retains=True)
    async with connect(address, login, Counter()) as link:
        try:
            connected()
            for each in listeners:
                each.connected(link, time.time())
            while True:
                _pass_on(link, listeners)
                with suppress(TimeoutError):
                    async with asyncio.timeout(_TICK):
                        await link.wait()
        finally:
            for each in listeners:
                each.disconnected(time.time())


def _pass_on(link: Link, listeners: Sequence[Listener]) -> None:
    messages = [(*each, True) for each in link.retained.items()] + [(*each, False) for each in link.inbox]
    link.retained.clear()
    link.inbox.clear()
    now = time.time()
    for each in listeners:
        for topic, payload, retained in messages:
            each.hear(now, topic, payload, retained)
        each.tick(now)


async def stay(address: Address, listeners: Sequence[Listener], warn: Callable[[str], None]) -> None:
    """For good. Without its meter a party still trades, on what it measured before."""
    trouble, pause = "", 0.0

    def connected() -> None:
        nonlocal trouble, pause
        if trouble:
            warn(f"its own broker at {address} is back")
        trouble, pause = "", 0.0

    while True:
        try:
            await attend(address, listeners, connected)
        except (LinkDown, LinkRefused) as error:
            if trouble != (trouble := in_own_words(error)):
                warn(f"[meter] broker: {trouble}; trying again")
        await asyncio.sleep(pause := min(2 * pause + 0.5, _LONGEST_BACKOFF))


def in_own_words(error: Exception) -> str:
    """The market's broker takes flags, and this one keys."""
    return re.sub(r"--(ca|cert|key)\b", r"`\1`", str(error))
