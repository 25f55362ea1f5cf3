"""Each use of a private member of aiomqtt or paho still works, and is still needed."""

import asyncio
import re
import socket
from base64 import b64encode
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from hashlib import sha1
from itertools import cycle

import aiomqtt
import paho.mqtt.client as paho
import pytest

from commonwatt.agents import workarounds
from commonwatt.agents.address import parse_addresses
from commonwatt.agents.link import Login, connect
from tests.support import ROOT
from tests.support.mosquitto import free_port
from tests.support.outages import Nats, Proxy

LOGIN = Login("someone", "secret", "someone", ["topic"])


async def test_aiomqtt_still_has_no_public_way_to_its_paho_client():
    client = aiomqtt.Client("127.0.0.1")
    assert isinstance(workarounds.paho_of(client), paho.Client)
    assert not [
        name for name in dir(client) if name[0] != "_" and isinstance(getattr(client, name), paho.Client)
    ]


@pytest.mark.parametrize(("reading_ahead", "calls"), [(True, 1), (False, 300)])
def test_paho_still_reads_a_packet_in_three_calls_unless_we_read_ahead(reading_ahead, calls, monkeypatch):
    client, heard, sizes = paho.Client(paho.CallbackAPIVersion.VERSION2), [], []
    client.on_message = lambda *told: heard.append(told[2].payload)
    if reading_ahead:
        workarounds.ReadAhead(client)
    with socket.create_server(("127.0.0.1", 0)) as server:
        client.connect(*server.getsockname())
        with server.accept()[0] as peer, monkeypatch.context() as patch:
            peer.sendall(b"\x30\x04\x00\x01tx" * 100)
            client.socket().setblocking(True)
            client.socket().recv(600, socket.MSG_PEEK | socket.MSG_WAITALL)
            receive = socket.socket.recv
            patch.setattr(socket.socket, "recv", lambda sock, size: sizes.append(size) or receive(sock, size))
            for _ in range(100):
                client.loop_read()
    assert (heard, len(sizes)) == ([b"x"] * 100, calls)


@pytest.fixture(scope="module")
def websocket(tmp_path_factory):
    broker, port = Nats([], tmp_path_factory.mktemp("nats")), free_port()
    broker.settings["websocket"] = {"host": "127.0.0.1", "port": port, "no_tls": True}
    broker.start()
    yield parse_addresses([f"ws://127.0.0.1:{port}"])[0]
    broker.kill()


def take_little(monkeypatch):
    """As a full socket does, and as TLS does with anything over one record."""
    send = socket.socket.send
    monkeypatch.setattr(socket.socket, "send", lambda sock, data: send(sock, data[:5000]))


async def test_large_messages_cross_a_websocket_whole(websocket, monkeypatch):
    take_little(monkeypatch)
    payloads = [bytes([number]) * size for number, size in enumerate((200_000, 10, 70_000, 20))]
    async with connect(websocket, LOGIN, Counter()) as link, asyncio.timeout(60):
        for payload in payloads:
            link.publish("topic", payload)
        while len(link.inbox) < len(payloads):
            await link.wait()
    assert [payload for _, payload in link.inbox] == payloads


def test_paho_still_forgets_a_frame_that_is_sent_in_part(websocket, monkeypatch):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, transport="websockets")
    client.connect(websocket.host, websocket.port)
    take_little(monkeypatch)
    assert not client.publish("topic", b" " * 6000).is_published()
    assert not client.want_write()


@contextmanager
def pinged(mended):
    """A client's WebSocket and the gateway's end of it, on which a ping has just been sent."""
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, transport="websockets")
    if mended:
        workarounds.mend_websocket(client)
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as pool:
        connecting = pool.submit(client.connect, *server.getsockname())
        with server.accept()[0] as gateway, gateway.makefile("rb") as stream:
            gateway.settimeout(60)
            key = re.search(rb"Key: (\S+)", b"".join(iter(stream.readline, b"\r\n")), re.I)[1]
            accept = b64encode(sha1(key + b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11").digest())
            gateway.sendall(
                b"HTTP/1.1 101\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: %s\r\n\r\n" % accept
            )
            connecting.result()
            assert frame_from(stream)[0] == 2  # The login.
            gateway.sendall(b"\x89\x01!")
            client.socket().setblocking(True)
            yield client, stream


def frame_from(stream):
    """Its opcode, whether it is masked, and its payload."""
    first, second = stream.read(2)
    size = second & 127 if second & 127 < 126 else int.from_bytes(stream.read(2))
    mask = stream.read(4) if second & 128 else bytes(4)
    return first & 15, bool(second & 128), bytes(a ^ b for a, b in zip(stream.read(size), cycle(mask)))


@pytest.mark.parametrize("mended", [True, False])
def test_paho_still_sends_its_pong_unmasked_unless_we_mend_it(mended):
    with pinged(mended) as (client, stream):
        client.loop_read()
        assert frame_from(stream) == (10, mended, b"!")


def test_a_pong_waits_for_the_frame_that_is_under_way(monkeypatch):
    with pinged(mended=True) as (client, stream):
        with monkeypatch.context() as patch:
            send, room = socket.socket.send, iter([1000])
            patch.setattr(
                socket.socket, "send", lambda sock, data: send(sock, data[: next(room, None) or full()])
            )
            client.publish("topic", b"x" * 3000)
        client.loop_read()
        client.loop_write()
        assert frame_from(stream)[2].endswith(b"x" * 3000)
        assert frame_from(stream) == (10, True, b"!")


def full():
    raise BlockingIOError


async def test_a_link_outlasts_the_pings_of_a_strict_gateway(websocket):
    """NATS hangs up on a frame that is not masked."""
    async with Proxy(websocket.port) as proxy:
        (address,) = parse_addresses([proxy.url.replace("mqtt", "ws")])
        async with connect(address, LOGIN, Counter()) as link, asyncio.timeout(60):
            proxy.inject(b"\x89\x02hi")
            for count in (1, 2):  # The second follows the pong for certain.
                link.publish("topic", b"x")
                while len(link.inbox) < count:
                    await link.wait()


def test_no_other_module_touches_their_private_members():
    private = re.compile(r"\b(_?paho|client|Client|aiomqtt)\._[a-z]|vars\(paho\)")
    files = [path for folder in ("agents", "broker") for path in (ROOT / folder).rglob("*.py")]
    assert [path.name for path in files if private.search(path.read_text())] == ["workarounds.py"]
