"""Try a user's broker with what a market will need of it, before the market opens.

MQTT 3.1.1 gives few reasons, so each finding is an experiment: the same thing succeeds when it is made smaller.
"""

import asyncio
import logging
import sys
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import replace
from functools import partial
from itertools import islice, starmap
from pathlib import Path
from secrets import token_hex
from typing import Literal, TypeVar

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from commonwatt.agents import workarounds
from commonwatt.agents.address import WEBSOCKET_PATH, Address
from commonwatt.agents.folder import Folder
from commonwatt.agents.link import (
    HungUp,
    Link,
    LinkDown,
    LinkRefused,
    Login,
    Rejected,
    Unanswered,
    Unreachable,
    connect,
)
from commonwatt.agents.needs import Needs, needs_of
from commonwatt.agents.party import login_of
from commonwatt.agents.redial import Redial
from commonwatt.broker.access import reads
from commonwatt.protocol import topics
from commonwatt.protocol.machine import MarketError
from commonwatt.protocol.messages import Status
from commonwatt.protocol.terms import SFC, Role, Terms

log = logging.getLogger("commonwatt.agents")

_MOST_CONNECTIONS = 2000
"""Enough to find the usual limit of 1,024 open files, without doubling a large market's start."""
_CONNECTING_AT_ONCE = 32
_PATIENCE = 15.0
"""Seconds to wait for an answer that must come."""
_GLANCE = 0.1
"""Seconds to wait, after a round trip, for a message that access rules may well have kept back."""
_SMALL = topics.encode(Status(state="ready"))
_DROPS, _HANGS_UP = "drops", "hangs up on"
_TRIES = 3
"""How often a broker must hang up on the same thing, and on nothing in between, for that to be its rule."""
_UNSTEADY = 30.0
"""Seconds to go on trying a broker that has accepted a login and hung up."""

T = TypeVar("T")
Trial = Callable[[int], Awaitable[str | None]]
"""What the broker does wrong at one size, if anything."""


class Unfit(Exception):
    """The market cannot be held on this broker. The text says what was seen."""


async def check_broker(
    addresses: Sequence[Address], needs: Needs, logins: Iterable[Login], wait: float = 0.0
) -> None:
    """Try the first broker that lets us in. `logins` has one for each connection to come.

    With `wait`, other hosts may be trading already: nothing is sent on the market's topics, and an absent
    broker is waited for, up to so many seconds.
    """
    logins = [replace(login, will=None) for login in islice(logins, _room())]
    if len(addresses) > 1:  # Parties then ask for no more, so as to fail over in time.
        logins[0] = replace(logins[0], keepalive=min(logins[0].keepalive, 10))
    bare = replace(logins[0], subscriptions=())
    clock, failures = asyncio.get_running_loop().time, list[str]()
    redial = Redial(addresses, wait or float("inf"), clock())
    alone = not wait
    while wait or len(failures) < len(addresses):
        address = redial.address if wait else addresses[len(failures)]
        try:
            await _check_login(address, bare)
            await _check_sizes(address, bare, needs, alone)
            await _check_subscriptions(address, logins[0])
            if len(logins) > 1 and len(addresses) == 1:  # In a cluster, no one node takes them all.
                await _check_sharing(address, *logins[:2])
                await _check_connections(address, logins)
            return
        except (LinkDown, LinkRefused) as error:
            if not wait and isinstance(error, HungUp):
                redial = Redial(addresses, wait := min(needs.terms.outage, _UNSTEADY), clock())
            if not wait:
                failures.append(str(error))
                continue
            try:
                news, pause = redial.is_news(error), redial.failed(error, clock())
            except (LinkRefused, MarketError) as final:
                raise Unfit(str(final)) from None
            if news:
                log.warning("%s; trying again for up to %g s", error, wait)
            await asyncio.sleep(pause)
    raise Unfit("\n".join(failures))


async def check_folders(addresses: Sequence[Address], paths: Sequence[Path], observed: bool = False) -> None:
    """For parties that are about to join from their folders."""
    folders = [Folder(path) for path in paths]
    party = folders[0].party()
    terms = party.terms
    tariff = folders[0].inputs().arrays(terms.calendar.slots) if party.setup.role == "grid" else {}
    needs = needs_of(terms, party.setup, tariff.get("retail"), tariff.get("feed_in"), observed)
    logins = (login_of(folder.party(), folder.secrets()) for folder in folders)
    await check_broker(addresses, needs, logins, wait=terms.outage)


def guests(terms: Terms, count: int) -> Iterator[Login]:
    """Logins like those of a community that is yet to be enrolled."""
    prefix, keepalive = topics.prefix(terms.community), terms.keepalive
    for number in range(count):
        role: Role = "ru" if number else "sfc"
        party = f"ru{number}" if number else SFC
        filters = [prefix + each for each in reads(role, party, terms.offers)]
        yield Login(party, token_hex(24), token_hex(11), filters, keepalive=keepalive)


def _room() -> int:
    if sys.platform == "win32":
        return 400  # Its selector holds 512 sockets.
    import resource

    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return _MOST_CONNECTIONS if soft < 0 else max(min(_MOST_CONNECTIONS, soft // 2), 2)


def _connect(address: Address, login: Login) -> AbstractAsyncContextManager[Link]:
    """Under a client id of its own, so that the broker takes it for no earlier connection."""
    client_id = token_hex(len(login.client_id))[: len(login.client_id)]
    return connect(address, replace(login, client_id=client_id), Counter())


async def _unless_hung_up(
    address: Address, login: Login, experiment: Callable[[Link], Awaitable[T]], otherwise: T
) -> T:
    """The experiment's result, or `otherwise` if the broker always hangs up on it.

    An outage must not pass for a rule. So between tries comes a connection that does nothing wrong, and if that
    fails too, `LinkDown` is raised.
    """
    for attempt in range(_TRIES):
        if attempt:
            async with _connect(address, replace(login, subscriptions=())) as link:
                await link.round_trip()
        with suppress(HungUp):
            async with _connect(address, login) as link:
                return await experiment(link)
    return otherwise


async def _largest(trial: Trial, good: int, bad: int) -> int:
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (good, middle) if await trial(middle) else (middle, bad)
    return good


# Logging in


async def _check_login(address: Address, login: Login) -> None:
    async def rejected(changed: Login) -> str | None:
        try:
            async with _connect(address, changed):
                return None
        except Rejected as error:
            return str(error)

    async def with_keepalive(seconds: int) -> str | None:
        return await rejected(replace(login, keepalive=seconds))

    async def with_id(length: int) -> str | None:
        return await rejected(replace(login, client_id=login.client_id[:length]))

    try:
        if not await rejected(login):
            return
    except Unanswered as error:
        raise await _why_unanswered(address, error) from None
    if not await with_keepalive(1):
        most = await _largest(with_keepalive, 1, login.keepalive)
        other = f", or set market.timeout to {most / 2:g} or less" if most >= 2 else ""
        if await rejected(login):
            raise LinkRefused(
                f"the broker at {address} allows a keepalive of at most {most} s, and the parties ask for "
                f"{login.keepalive} s; raise its limit (Mosquitto: max_keepalive){other}"
            )
    elif not await with_id(6):
        most = await _largest(with_id, 6, len(login.client_id))
        raise LinkRefused(
            f"the broker at {address} allows client ids of at most {most} characters, "
            f"and the parties' have {len(login.client_id)}; raise its limit"
        )
    else:
        raise LinkDown(f"the broker at {address} rejects the parties' client ids, which are random, in hex")


async def _why_unanswered(address: Address, error: Unanswered) -> Exception:
    """See whether the port speaks one of the other three schemes. No password or path goes into that."""

    async def speaks(tls: bool, websocket: bool) -> bool:
        other = replace(
            address, tls=tls, user=None, password=None, path=WEBSOCKET_PATH if websocket else None
        )
        try:
            async with (
                asyncio.timeout(_PATIENCE),
                _connect(other, Login("commonwatt-check", "", "x" * 22, keepalive=5)),
            ):
                return True
        except (LinkDown, LinkRefused, TimeoutError) as answer:
            return not isinstance(answer, Unanswered | Unreachable | TimeoutError)

    tls, websocket = address.tls, bool(address.path)
    others = ((not tls, websocket), (tls, not websocket), (not tls, not websocket))
    for other, spoken in zip(others, await asyncio.gather(*starmap(speaks, others)), strict=True):
        if spoken:
            right = f"give its address as {Address.scheme_for(*other)}://"
            if other[0] > tls:  # Without its CA we get no further than the certificate.
                right = f"speaks TLS; {right}, or else as {Address.scheme_for(True, not other[1])}://"
            else:
                right = f"has no TLS; {right}" if other[0] < tls else f"speaks another scheme; {right}"
            return LinkRefused(f"the port at {address} {right}")
    seen = str(error).partition("; if that port")[0]
    causes = "is starting, has no connection to spare (max_connections) or limits packets (max_packet_size)"
    return Unanswered(f"{seen}, with TLS or without; that happens with no broker there, or one that {causes}")


# Messages


async def _check_sizes(address: Address, login: Login, needs: Needs, alone: bool) -> None:
    """A message to ourselves shows every limit. Where access rules keep it back, other ways show most."""
    prefix = topics.prefix(needs.terms.community)
    topic = f"commonwatt-check/{token_hex(8)}"
    trial: Trial = partial(_echo, address, login, topic)
    if not await _hears_itself(address, login, topic, _GLANCE):
        if alone:
            topic = prefix + topics.topic(Status.kind, SFC)
            trial = partial(_echo, address, login, topic)
            if not await _hears_itself(address, login, topic, _PATIENCE):
                raise Unfit(
                    f"the broker at {address} lets {address.user or login.user!r} in, but a message on {topic} "
                    "did not come back; its access rules (Mosquitto: acl_file) must allow the market's topics"
                )
        else:
            trial = partial(_acknowledged, address, login, topic)
            if await trial(len(_SMALL)):
                return
    longer = max(len(prefix) + 20 - len(topic), 0)  # Some limits count the topic.
    if not await trial(needs.worst + longer):
        return
    most = await _largest(trial, len(_SMALL), needs.worst + longer)
    if not (fault := await trial(most + 1)):
        return  # It was chance, not a limit.
    setting = {_DROPS: "message_size_limit", _HANGS_UP: "max_packet_size, or else memory_limit"}.get(fault)
    seen = f"the broker at {address} {fault} a message of over {most:,} bytes"
    advice = (
        f"raise its limit (Mosquitto: {setting or 'max_packet_size or message_size_limit'}) "
        f"to {needs.worst + len(prefix) + 100:,} or more"
    )
    if most < needs.usual + longer:
        raise Unfit(f"{seen}, and this market's can take {needs.usual:,}; {advice}")
    log.warning("warning: %s, which will do only while few RUs drop out or misbehave; %s", seen, advice)


async def _first_message(link: Link, seconds: float) -> bytes | None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            while not link.inbox:
                await link.wait()
    return link.inbox[0][1] if link.inbox else None


async def _hears_itself(address: Address, login: Login, topic: str, seconds: float) -> bool:
    async def listen(link: Link) -> bool:
        try:
            await link.subscribe([topic])
        except LinkRefused:
            return False
        link.publish(topic, _SMALL)
        await link.round_trip()
        return await _first_message(link, seconds) is not None

    return await _unless_hung_up(address, login, listen, otherwise=False)


async def _echo(address: Address, login: Login, topic: str, size: int) -> str | None:
    """A small message follows the large one. A broker keeps their order, so if it comes first the other is gone."""

    async def send(link: Link) -> str | None:
        link.publish(topic, _SMALL.ljust(size))
        link.publish(topic, _SMALL)
        first = await _first_message(link, _PATIENCE)
        return _DROPS if first is not None and len(first) < size else None

    return await _unless_hung_up(address, replace(login, subscriptions=[topic]), send, otherwise=_HANGS_UP)


async def _acknowledged(address: Address, login: Login, topic: str, size: int) -> str | None:
    """In MQTT 5 a broker answers even a message that it will not pass on, and checks the size first."""
    transport: Literal["websockets", "tcp"] = "websockets" if address.path else "tcp"
    client = paho.Client(
        CallbackAPIVersion.VERSION2, token_hex(11), protocol=paho.MQTTv5, transport=transport
    )
    client.username_pw_set(
        *((address.user, address.password) if address.user else (login.user, login.password))
    )
    if address.tls:
        client.tls_set_context(address.context())
    if address.path:
        client.ws_set_options(address.path)
        workarounds.mend_websocket(client)
    answers: list[ReasonCode] = []

    def send(*_: object) -> None:
        client.publish(topic, _SMALL.ljust(size), qos=1)

    def converse() -> None:
        deadline = time.monotonic() + _PATIENCE
        with suppress(Exception):  # paho has no one exception for an answer that it does not know.
            client.connect(address.host, address.port, login.keepalive)
            while not answers and not client.loop() and time.monotonic() < deadline:
                pass
            client.disconnect()

    client.on_connect, client.on_publish = send, lambda *told: answers.append(told[3])
    await asyncio.to_thread(converse)
    client.on_connect = None  # Without this cycle, the client closes its sockets as soon as we return.
    return None if answers and answers[0] != "Packet too large" else "refuses"


# Connections


async def _check_subscriptions(address: Address, login: Login) -> None:
    """Some brokers hang up where others refuse."""

    async def subscribe(link: Link) -> bool:
        await link.subscribe(login.subscriptions)
        return True

    if await _unless_hung_up(address, replace(login, subscriptions=()), subscribe, otherwise=False):
        return
    raise Unfit(
        f"the broker at {address} hangs up when {address.user or login.user!r} subscribes to "
        f"{', '.join(login.subscriptions)}; see its access rules, and its limit on subscriptions"
    )


async def _check_sharing(address: Address, first: Login, second: Login) -> None:
    async def visit() -> None:
        with suppress(LinkDown, LinkRefused):  # The count of connections will find that.
            async with _connect(address, second):
                pass

    async def host(link: Link) -> bool:
        try:
            await asyncio.shield(visitor := asyncio.create_task(visit()))
        finally:
            await visitor
        await link.round_trip()
        return True

    if await _unless_hung_up(address, first, host, otherwise=False):
        return
    raise Unfit(
        f"the broker at {address} ends one party's connection when another logs in; where parties share a "
        "login or a certificate, it must allow several connections (Mosquitto: use_username_as_clientid false)"
    )


async def _check_connections(address: Address, logins: Sequence[Login]) -> None:
    held: set[object] = set()
    tasks: list[asyncio.Task[None]] = []

    async def hold(login: Login, outcome: asyncio.Future[Exception | None]) -> None:
        try:
            async with _connect(address, login):
                held.add(outcome)
                outcome.set_result(None)
                await asyncio.Future()
        except (LinkDown, LinkRefused) as error:
            if not outcome.done():
                outcome.set_result(error)
        finally:
            held.discard(outcome)

    async def join(login: Login) -> Exception | None:
        outcome: asyncio.Future[Exception | None] = asyncio.Future()
        tasks.append(asyncio.create_task(hold(login, outcome)))
        return await asyncio.shield(outcome)

    async def join_patiently(login: Login) -> Exception | None:
        """A broker may still count a connection that has just left."""
        for pause in (0.05, 0.2, 0.5):
            if not (error := await join(login)):
                break
            await asyncio.sleep(pause)
        return error

    try:
        for first in range(0, len(logins), _CONNECTING_AT_ONCE):
            batch = logins[first : first + _CONNECTING_AT_ONCE]
            for login, failed in zip(batch, await asyncio.gather(*map(join, batch)), strict=True):
                if failed and (error := await join_patiently(login)):
                    count = len(held)
                    for task in [task for task in tasks if not task.done()][:1]:
                        task.cancel()
                    if not count or isinstance(error, HungUp) or await join_patiently(login):
                        raise error  # Making room did not help, so it is not their number.
                    raise Unfit(
                        f"the broker at {address} took {count:,} connections and no more, and the parties need "
                        f"{'at least ' * (len(logins) == _room())}{len(logins):,}; raise its limit "
                        "(Mosquitto: max_connections, or the limit on its open files)"
                    )
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
