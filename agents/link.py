"""One connection to a broker. Everything travels at QoS 0: the protocol itself repeats what is lost."""

import asyncio
import logging
import socket
from collections import Counter, deque
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.client import MQTTMessage

from commonwatt.agents.address import Address

_INBOX = 200_000
"""Messages held at most: two from each RU of the largest community."""

_QUIET = logging.getLogger("commonwatt.mqtt")
_QUIET.setLevel(logging.CRITICAL)  # The agent reports what goes wrong, in its own words.


class LinkDown(Exception):
    """The broker cannot be reached now. Trying again may help."""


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
            paho.publish(topic, payload)
            return
        paho.on_socket_register_write = None
        try:
            paho.publish(topic, payload)
        finally:
            paho.on_socket_register_write = write_later
        if write_later and paho.want_write() and (sock := paho.socket()):
            write_later(paho, None, sock)


@asynccontextmanager
async def connect(address: Address, login: Login, dropped: Counter[str]) -> AsyncIterator[Link]:
    """Connect and subscribe. If the connection is lost, the body is interrupted with `LinkDown`."""
    link, connected = Link(address, login, dropped), False
    try:
        async with link.client, asyncio.timeout(None) as alarm:
            connected = True
            watcher = asyncio.create_task(_watch(link.client, alarm))
            try:
                await _subscribe(link.client, address, login)
                yield link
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
        if connected:
            raise LinkDown(f"lost the broker at {address}") from None
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            raise LinkRefused(f"the certificate of the broker at {address} is not trusted: {error}") from None
        raise LinkDown(f"cannot reach the broker at {address}: {error}") from None


async def _watch(client: aiomqtt.Client, alarm: asyncio.Timeout) -> None:
    with suppress(aiomqtt.MqttError):
        await anext(client.messages)  # Nothing is ever queued there, but it raises on disconnection.
    alarm.reschedule(0)


async def _subscribe(client: aiomqtt.Client, address: Address, login: Login) -> None:
    if not login.subscriptions:
        return
    codes = await client.subscribe([(topic, 0) for topic in login.subscriptions])
    for topic, code in zip(login.subscriptions, codes, strict=True):
        if code != 0:
            raise LinkRefused(f"the broker at {address} refused {login.user!r} a subscription to {topic}")
