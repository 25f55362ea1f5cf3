"""One connection to a broker. Everything travels at QoS 0: the protocol itself repeats what is lost."""

import asyncio
import logging
import socket
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import MQTTErrorCode

from commonwatt.agents.address import Address

_INBOX = 200_000
"""Messages held at most: two from each RU of the largest community."""
_OUTBOX = 64 * 2**20
"""Bytes that may wait for a socket that does not take them."""
_PACKET = 2000
"""Roughly the memory that a waiting message takes beside its payload."""
_SUBSCRIBE_AT_ONCE = 500
_READ_AT_ONCE = 2**16

_QUIET = logging.getLogger("commonwatt.mqtt")
_QUIET.setLevel(logging.CRITICAL)  # The agent reports what goes wrong, in its own words.


class LinkDown(Exception):
    """The broker cannot be reached now. Trying again may help."""


class Unreachable(LinkDown):
    """Nothing accepts a connection at the address."""


class LinkRefused(Exception):
    """The broker or its certificate is not one that this party can use. Trying again will not help."""


@dataclass(frozen=True)
class Login:
    user: str
    password: str = field(repr=False)
    client_id: str = field(repr=False)
    subscriptions: Sequence[str] = ()
    will: tuple[str, bytes] | None = None
    keepalive: int = 60


class _Buffered:
    """Left alone, paho takes three system calls and a turn of the loop for each packet that it reads.

    A party that hears thousands of RUs would then starve beside them. This reads all that has arrived.
    """

    def __init__(self, paho: Client) -> None:
        self._paho, self._unread = paho, bytearray()
        vars(paho).update(_sock_recv=self._receive, loop_read=self._read)

    def _receive(self, size: int) -> bytearray:
        if not self._unread:
            self._unread += Client._sock_recv(self._paho, _READ_AT_ONCE)
        data = self._unread[:size]
        del self._unread[:size]
        return data

    def _read(self) -> MQTTErrorCode:
        while not (failure := Client.loop_read(self._paho)) and self._unread:
            pass
        return failure


class Link:
    def __init__(self, address: Address, login: Login, dropped: Counter[str]) -> None:
        self.inbox: deque[tuple[str, bytes]] = deque()
        self._waiter: asyncio.Future[None] | None = None
        self._dropped = dropped
        self.client = aiomqtt.Client(
            address.host,
            address.port,
            username=address.user or login.user,
            password=address.password if address.user else login.password,
            identifier=login.client_id,
            will=aiomqtt.Will(*login.will) if login.will else None,
            keepalive=login.keepalive,
            timeout=max(10, login.keepalive / 3),
            tls_context=address.context(),
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_QUIET,
        )
        # aiomqtt connects, subscribes and keeps alive. Messages go straight through its paho client, because
        # its own path costs a task to receive one and three turns of the loop to send one.
        self._paho = self.client._client
        self._paho.on_message = self._arrive
        self._paho.on_publish = None
        self._paho.disable_logger()
        _Buffered(self._paho)
        self._backlog = 0
        self._closed = False
        self._loop = asyncio.get_running_loop()
        self._paho.on_socket_open = self._on_open
        self._paho.on_socket_register_write = self._on_unwritten
        self._paho.on_disconnect = self._on_disconnect

    # aiomqtt's own callbacks would put a socket on the loop after it has closed, and miss an early hang-up.

    def _on_open(self, paho: Any, userdata: object, sock: Any) -> None:
        """Called in the thread that connects, which no cancellation can stop."""
        if self._closed:
            paho._sock = None
            sock.close()
        else:
            self.client._on_socket_open(paho, userdata, sock)

    def _on_unwritten(self, paho: Any, userdata: object, sock: Any) -> None:
        def write_when_ready() -> None:
            if paho.socket() is sock and sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), paho.loop_write)

        if not self._closed:
            self._loop.call_soon_threadsafe(write_when_ready)

    def _on_disconnect(self, *arguments: Any) -> None:
        if not self.client._connected.done():
            self.client._connected.set_exception(aiomqtt.MqttError("it hung up before answering"))
        elif not self.client._connected.cancelled():
            self.client._on_disconnect(*arguments)

    def close(self) -> None:
        """Leave no socket behind that could still log in as this party, and no exception unread."""
        self._closed = True
        self._loop.call_soon(self._paho._sock_close)  # After whatever the connecting thread has scheduled.
        for future in (self.client._connected, self.client._disconnected):
            if not future.cancel() and not future.cancelled():
                future.exception()

    def divert(self, carry: Callable[[str, bytes], None]) -> None:
        """Hand arriving messages to `carry`, which may `put` them in the inbox when it likes."""

        def arrive(client: object, userdata: object, message: MQTTMessage) -> None:
            if message.retain:
                self._arrive(client, userdata, message)
            else:
                carry(message.topic, bytes(message.payload))

        self._paho.on_message = arrive

    def put(self, topic: str, payload: bytes) -> None:
        if len(self.inbox) >= _INBOX:
            self._dropped["queue full"] += 1
        else:
            self.inbox.append((topic, payload))
            self.nudge()

    def _arrive(self, client: object, userdata: object, message: MQTTMessage) -> None:
        if message.retain:
            self._dropped["retained"] += 1  # No party retains, so this is left over from something else.
        elif len(self.inbox) >= _INBOX:
            self._dropped["queue full"] += 1
        else:
            self.inbox.append((message.topic, bytes(message.payload)))
            self.nudge()

    def nudge(self) -> None:
        """End the current `wait`."""
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    async def wait(self) -> None:
        self._waiter = asyncio.get_running_loop().create_future()
        await self._waiter

    def publish(self, topic: str, payload: bytes) -> None:
        """Write now, leaving to the loop only what the socket will not take. On a dead link it is lost."""
        paho, write_later = self._paho, self._paho.on_socket_register_write
        if paho.want_write():
            self._queue(topic, payload)
            return
        paho.on_socket_register_write = None
        try:
            paho.publish(topic, payload)
        finally:
            paho.on_socket_register_write = write_later
        if write_later and paho.want_write() and (sock := paho.socket()):
            write_later(paho, None, sock)

    def _queue(self, topic: str, payload: bytes) -> None:
        """Once a full backlog has built up, nothing joins it until it has drained."""
        if len(self._paho._out_packet) == 1:
            self._backlog = 0
        if self._backlog > _OUTBOX:
            self._dropped["queue full"] += 1
        else:
            self._backlog += len(payload) + _PACKET
            self._paho.publish(topic, payload)


@asynccontextmanager
async def connect(address: Address, login: Login, dropped: Counter[str]) -> AsyncIterator[Link]:
    """Connect and subscribe. If the connection is lost, the body is interrupted with `LinkDown`."""
    link, connected, failure = Link(address, login, dropped), False, None
    try:
        async with link.client, asyncio.timeout(None) as alarm:
            connected = True
            watcher = asyncio.create_task(_watch(link.client, alarm))
            try:
                await _subscribe(link.client, address, login)
                yield link
            except Exception as error:
                failure = None if isinstance(error, aiomqtt.MqttError) else error
                raise
            finally:
                watcher.cancel()
    except MqttConnectError as error:
        if error.rc in (4, 5, 134, 135):
            user = address.user or login.user
            raise LinkRefused(
                f"the broker at {address} refused the login {user!r}: wrong user or password"
            ) from None
        raise LinkDown(f"the broker at {address} turned the connection down: {error}") from None
    except (aiomqtt.MqttError, TimeoutError) as error:
        if failure:
            raise failure from None  # The body's own error is no outage, even if leaving then fails too.
        if connected:
            raise LinkDown(f"lost the broker at {address}") from None
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            raise LinkRefused(f"the certificate of the broker at {address} is not trusted: {error}") from None
        down = Unreachable if isinstance(error.__context__, OSError) else LinkDown
        raise down(f"cannot reach the broker at {address}: {error}") from None
    finally:
        link.close()


async def _watch(client: aiomqtt.Client, alarm: asyncio.Timeout) -> None:
    with suppress(aiomqtt.MqttError):
        await anext(client.messages)  # Nothing is ever queued there, but it raises on disconnection.
    alarm.reschedule(0)


async def _subscribe(client: aiomqtt.Client, address: Address, login: Login) -> None:
    for first in range(0, len(login.subscriptions), _SUBSCRIBE_AT_ONCE):
        some = login.subscriptions[first : first + _SUBSCRIBE_AT_ONCE]
        codes = await client.subscribe([(topic, 0) for topic in some])
        for topic, code in zip(some, codes, strict=True):
            if code != 0:
                raise LinkRefused(f"the broker at {address} refused {login.user!r} a subscription to {topic}")
