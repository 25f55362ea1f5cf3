"""One connection to a broker. Everything travels at QoS 0: the protocol itself repeats what is lost.

aiomqtt logs in, subscribes and leaves. Messages and the socket go through paho's hooks for an outside event loop.
"""

import asyncio
import logging
import socket
import ssl
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTTMessage, WebsocketConnectionError
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from commonwatt.agents import workarounds
from commonwatt.agents.address import Address

_INBOX = 200_000
"""Messages held at most: two from each RU of the largest community."""
_OUTBOX = 64 * 2**20
"""Bytes that may wait for a socket that does not take them."""
_PACKET = 2000
"""Roughly the memory that a waiting message takes beside its payload."""
_SUBSCRIBE_AT_ONCE = 500
_NORMAL = ReasonCode(PacketTypes.DISCONNECT, identifier=0)
_BAD_CLIENT_ID, _BAD_PASSWORD, _NOT_AUTHORISED = 133, 134, 135

_QUIET = logging.getLogger("commonwatt.mqtt")
_QUIET.setLevel(logging.CRITICAL)  # The agent reports what goes wrong, in its own words.


class LinkDown(Exception):
    """The broker cannot be reached now. Trying again may help."""


class HungUp(LinkDown):
    """The broker accepted the login, and the connection ended later."""


class Unreachable(LinkDown):
    """Nothing accepts a connection at the address."""


class Unanswered(LinkDown):
    """Something accepts a connection at the address, but does not answer a login."""


class Rejected(LinkDown):
    """The broker says that the client id will not do. Mosquitto says so of a long keepalive too."""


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
    retains: bool = False
    """On a home's own broker: its will is retained, and it keeps the retained messages that it gets."""


class _NoQueue(asyncio.Queue[aiomqtt.Message]):
    """No message takes aiomqtt's path, and even an empty queue takes 3 kB."""

    def __init__(self, maxsize: int) -> None:
        pass


class Link:
    def __init__(self, address: Address, login: Login, dropped: Counter[str]) -> None:
        self.inbox: deque[tuple[str, bytes]] = deque()
        self.retained: dict[str, bytes] = {}
        self._address, self._login, self._dropped = address, login, dropped
        self._loop = asyncio.get_running_loop()
        self._carry: Callable[[str, bytes], None] | None = None
        self._waiter: asyncio.Future[None] | None = None
        self._alarm: asyncio.Timeout | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._failure: Exception | None = None
        self._socket: Any = None
        self._backlog = 0
        self._logged_in = self._closed = False
        self.client = aiomqtt.Client(
            address.host,
            address.port,
            username=address.user or login.user or None,
            password=address.password if address.user else login.password or None,
            identifier=login.client_id,
            will=aiomqtt.Will(*login.will, retain=login.retains) if login.will else None,
            keepalive=login.keepalive,
            timeout=max(10, login.keepalive / 3),
            tls_context=address.context(),
            transport="websockets" if address.path else "tcp",
            websocket_path=address.path,
            queue_type=_NoQueue,
            logger=_QUIET,
        )
        paho = self._paho = workarounds.paho_of(self.client)
        self._reader = workarounds.ReadAhead(paho)
        if address.path:
            workarounds.mend_websocket(paho)
        paho.disable_logger()
        # aiomqtt is told only of a login that succeeds and of an orderly end.
        self._tell_connected: Any = paho.on_connect
        self._tell_disconnected: Any = paho.on_disconnect
        paho.on_connect, paho.on_disconnect = self._on_connect, self._on_disconnect
        paho.on_message, paho.on_publish = self._on_message, None
        paho.on_socket_open, paho.on_socket_close = None, self._release
        paho.on_socket_register_write, paho.on_socket_unregister_write = self._on_login_queued, None

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Write now, leaving to the loop only what the socket will not take. On a dead link it is lost."""
        if self._backlog > _OUTBOX:
            self._dropped["queue full"] += 1  # Nothing joins a full backlog until it has drained.
        elif self._socket:
            self._paho.publish(topic, payload, retain=retain)
            if self._paho.want_write():
                self._write_later(len(payload))

    def divert(self, carry: Callable[[str, bytes], None]) -> None:
        """Hand arriving messages to `carry`, which may `put` them in the inbox when it likes."""
        self._carry = carry

    def put(self, topic: str, payload: bytes) -> None:
        if len(self.inbox) >= _INBOX:
            self._dropped["queue full"] += 1
        else:
            self.inbox.append((topic, payload))
            self.nudge()

    def nudge(self) -> None:
        """End the current `wait`."""
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def wait(self) -> asyncio.Future[None]:
        self._waiter = self._loop.create_future()
        return self._waiter

    async def subscribe(self, filters: Sequence[str]) -> None:
        for first in range(0, len(filters), _SUBSCRIBE_AT_ONCE):
            some = filters[first : first + _SUBSCRIBE_AT_ONCE]
            self._loop.call_soon(self._write)
            codes = await self.client.subscribe([(topic, 0) for topic in some])
            _heed_cancellation()
            for topic, code in zip(some, codes, strict=False):
                if code != 0:
                    user = self._address.user or self._login.user
                    raise LinkRefused(
                        f"the broker at {self._address} refused {user!r} a subscription to {topic}"
                    )

    async def round_trip(self) -> None:
        """Ask something that no access rule forbids, and wait for the answer."""
        self._loop.call_soon(self._write)
        await self.client.unsubscribe("commonwatt-check")
        _heed_cancellation()

    def _on_message(self, paho: object, userdata: object, message: MQTTMessage) -> None:
        if message.retain and self._login.retains:
            self.retained[message.topic] = bytes(message.payload)
            self.nudge()
        elif message.retain:
            self._dropped["retained"] += 1  # No party retains, so this is left over from something else.
        else:
            (self._carry or self.put)(message.topic, bytes(message.payload))

    def _on_connect(
        self, paho: object, userdata: object, flags: object, code: ReasonCode, more: object
    ) -> None:
        if code.is_failure:
            self._fail(_refusal(self._address, self._login, code))
        elif not self._logged_in:
            self._logged_in = True
            self._tell_connected(paho, userdata, flags, code, more)

    def _on_disconnect(self, *_: object) -> None:
        self._fail(self._cause(self._reader.error))
        if self._logged_in:
            with suppress(asyncio.CancelledError):  # Its wait for the login was cancelled.
                self._tell_disconnected(self._paho, None, None, _NORMAL, None)

    def _cause(self, error: BaseException | None) -> Exception:
        if self._logged_in:
            return HungUp(f"lost the broker at {self._address}")
        return _no_login(self._address, error, reached=self._timer is not None)

    def _fail(self, failure: Exception) -> None:
        """Interrupt the body of `connect`, once it has had a turn for the messages that came before."""
        self._failure = self._failure or failure
        if self._alarm:
            self._alarm.reschedule(0)
            self._alarm = None

    def _on_login_queued(self, paho: object, userdata: object, sock: Any) -> None:
        """The last act of the thread that connects, which no cancellation can stop."""
        if self._closed:
            sock.close()
        else:
            self._loop.call_soon_threadsafe(self._adopt, sock)

    def _adopt(self, sock: Any) -> None:
        if self._closed:
            sock.close()
            return
        self._socket = sock
        beneath = socket.socket(fileno=sock.fileno())  # paho's WebSocket has no options.
        with suppress(OSError):
            beneath.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        beneath.detach()
        self._loop.add_reader(sock.fileno(), self._read)
        self._paho.on_socket_register_write = None  # Without this hook, paho writes at once.
        self._keep_alive()

    def _read(self) -> None:
        paho, unread, tls = self._paho, self._reader.unread, self._address.tls
        try:
            while not paho.loop_read() and (unread or (tls and self._socket and self._socket.pending())):
                pass
        except Exception as error:  # paho has no one exception for bytes that are not MQTT.
            self._release()
            self._reader.error = error if isinstance(error, OSError) else None
            self._on_disconnect()

    def _write_later(self, size: int = 0) -> None:
        if not self._backlog:
            self._paho.on_socket_register_write = lambda *_: None
            if self._socket:
                self._loop.add_writer(self._socket.fileno(), self._write)
        self._backlog += size + _PACKET

    def _write(self) -> None:
        if self._socket and self._paho.want_write():
            self._paho.loop_write()
        if self._socket and self._paho.want_write() != bool(self._backlog):
            if self._backlog:
                self._loop.remove_writer(self._socket.fileno())
                self._paho.on_socket_register_write, self._backlog = None, 0
            else:
                self._write_later()

    def _keep_alive(self) -> None:
        """A broker waits for half a keepalive more than paho does before it pings."""
        self._timer = self._loop.call_later(max(self._login.keepalive / 8, 0.5), self._keep_alive)
        self._paho.loop_misc()
        self._write()

    def _release(self, *_: object) -> None:
        """Take the socket off the loop before its number can be used again."""
        if sock := self._socket:
            self._socket = None
            self._loop.remove_reader(sock.fileno())
            if self._backlog:
                self._loop.remove_writer(sock.fileno())
            if self._timer:
                self._timer.cancel()
            if self._address.tls and not self._logged_in and not self._reader.error:
                self._read_alert(sock)
            sock.close()

    def _read_alert(self, sock: Any) -> None:
        """TLS 1.3 objects to a client's certificate only after the handshake, and writing may fail first."""
        try:
            sock.recv(1)
        except OSError as error:
            self._reader.error = error if "ALERT" in str(error) else None

    def close(self) -> None:
        """Leave no socket behind that could still log in as this party."""
        self._closed, self._alarm = True, None
        self._release()


@asynccontextmanager
async def connect(address: Address, login: Login, dropped: Counter[str]) -> AsyncIterator[Link]:
    """Connect and subscribe. If the connection is lost, the body is interrupted with `LinkDown`."""
    link, alarm = Link(address, login, dropped), asyncio.timeout(None)
    try:
        async with alarm:
            link._alarm = alarm
            await link.client.__aenter__()
            try:
                _heed_cancellation()
                await link.subscribe(login.subscriptions)
                yield link
            finally:
                link._alarm = None
                with suppress(aiomqtt.MqttError):  # Failing to leave is no outage, and must hide no error.
                    await link.client.__aexit__(None, None, None)
    except aiomqtt.MqttError as error:
        raise link._failure or link._cause(error.__context__) from None
    except TimeoutError:
        if alarm.expired() and link._failure:
            raise link._failure from None
        raise  # The body's own.
    finally:
        link.close()


def _heed_cancellation() -> None:
    """Before Python 3.12, a wait inside aiomqtt swallows a cancellation that comes with its answer."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


def _refusal(address: Address, login: Login, code: ReasonCode) -> Exception:
    """Where brokers use one code for several causes, all of them are named."""
    if not (user := address.user or login.user) and code in (_BAD_PASSWORD, _NOT_AUTHORISED):
        return LinkRefused(f"the broker at {address} wants a user and a password")
    refused = f"the broker at {address} refused the login {user!r}"
    if code == _BAD_PASSWORD:
        return LinkRefused(f"{refused}: wrong user or password")
    if code == _NOT_AUTHORISED:
        return LinkRefused(
            f"{refused}: wrong user or password, or a rule on who may connect (Mosquitto: clientid_prefixes)"
        )
    if code == _BAD_CLIENT_ID:
        return Rejected(
            f"{refused} for its client id, or for its keepalive of {login.keepalive} s (max_keepalive)"
        )
    return LinkDown(f"the broker at {address} turned the connection down: {code}")


def _no_login(address: Address, error: BaseException | None, reached: bool) -> Exception:
    """Why a connection ended before the broker answered the login. `error` is None if it just hung up."""
    broker = f"the broker at {address}"
    if isinstance(error, ssl.SSLCertVerificationError):
        hint = "" if address.ca else "; if it has a CA of its own, give that with --ca"
        return LinkRefused(f"the certificate of {broker} is not trusted: {error.verify_message}{hint}")
    alert = (getattr(error, "reason", None) or "").partition("_ALERT_")[2].lower().replace("_", " ")
    if "certificate" in alert or alert == "unknown ca":
        if address.cert:
            return LinkRefused(f"{broker} refused the client certificate {address.cert}: {alert}")
        return LinkRefused(
            f"{broker} wants a client certificate (require_certificate); give --cert and --key"
        )
    other = address.scheme_for(tls=not address.tls, websocket=bool(address.path))
    hint = (
        f"if that port has no TLS, use {other}://" if address.tls else f"if that port has TLS, use {other}://"
    )
    if alert:
        what = f"TLS failed with the alert {alert!r}"
    elif isinstance(error, WebsocketConnectionError):
        what = f"it opened no WebSocket at that path; {hint}"
    elif isinstance(error, ssl.SSLError):
        what = f"the TLS handshake failed; {hint}"
    elif error is None or isinstance(error, ConnectionResetError | ConnectionAbortedError | BrokenPipeError):
        what = f"it hung up before answering; {hint}"
    elif reached or "handshake" in str(error):
        what = f"it does not answer; {hint}"
    else:
        return Unreachable(f"cannot reach {broker}: {getattr(error, 'strerror', None) or error}")
    return Unanswered(f"cannot reach {broker}: {what}")
