"""Things to break: a broker that can be killed, a proxy that can stall, and a market to run across them."""

import asyncio
import itertools
import socket
import time
from contextlib import ExitStack, asynccontextmanager, suppress

import commonwatt
from commonwatt.agents.address import parse_addresses
from commonwatt.broker import nats
from commonwatt.broker.embedded import serve
from commonwatt.experiments.parties import open_party
from commonwatt.hosting import event_loop
from commonwatt.runs.tables import read_table
from commonwatt.simulation.enrolment import enrol
from commonwatt.simulation.results import write_results
from tests.support.bench import Bench, Cast
from tests.support.mosquitto import free_port
from tests.support.wire import long_lived


class Nats:
    """The embedded server, with the interface of `Mosquitto`. Edit `settings` before `start` to change it."""

    def __init__(self, accounts, folder):
        self.port, self._stack = free_port(), ExitStack()
        self.url, self.log = f"mqtt://127.0.0.1:{self.port}", folder / "nats.log"
        self.settings = nats.settings(accounts, folder / "store", self.port)
        folder.mkdir(exist_ok=True)

    def start(self):
        watchdog = self._stack.enter_context(serve(self.settings, self.log.with_suffix(".conf")))
        while "Server is ready" not in self.log.read_text():
            assert watchdog.poll() is None, self.log.read_text()
            time.sleep(0.01)
        return self

    def kill(self):
        self._stack.close()


class Proxy:
    """A loopback relay. `cut` silences the open connections without closing them; `flowing` holds up reading."""

    def __init__(self, port, gate=None):
        """`gate` sees each connection's first bytes, and may return an answer with which to turn it away."""
        self.gate = gate
        self.hangs_up = lambda number, packets: False
        """Asked before each write to the broker, with the connection's number and its count of writes so far."""
        self._port, self._dead, self._writers = port, set(), []
        self.connections, self.flowing = 0, asyncio.Event()
        self.flowing.set()

    def cut(self):
        self._dead.update(range(self.connections + 1))

    def inject(self, data):
        """Send the latest client some bytes, as if from the broker."""
        self._writers[-2].write(data)

    async def _relay(self, reader, writer):
        self.connections = number = self.connections + 1
        first = await reader.read(2**16) if self.gate else b""
        if self.gate and (answer := self.gate(first)):
            writer.write(answer)
            writer.close()
            return
        sock = socket.socket()
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.connect(("127.0.0.1", self._port))
        far_reader, far_writer = await asyncio.open_connection(sock=sock, limit=4096)
        self._writers += [writer, far_writer]
        far_writer.write(first)

        async def pump(source, sink):
            packets = itertools.count()
            with suppress(OSError):
                while data := await source.read(2**16):
                    if sink is far_writer and self.hangs_up(number, next(packets)):
                        break
                    if sink is writer:
                        await self.flowing.wait()
                    if number not in self._dead:
                        sink.write(data)
            if number not in self._dead:
                sink.close()

        with suppress(asyncio.CancelledError):
            await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._relay, "127.0.0.1", 0)
        self.url = f"mqtt://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.flowing.set()
        for writer in self._writers:
            writer.transport.abort()


class Market:
    """Agents of an enrolled run, in this process."""

    def __init__(self, run):
        self.run, self.agents, self.tasks = run, {}, {}

    def start(self, url, *parties, stay_connected=False, **options):
        addresses = parse_addresses([url]) if isinstance(url, str) else url
        for party in parties or ("sfc", "grid", *self.run.manifest.names):
            if party not in self.agents:
                agent = self.agents[party] = open_party(self.run.party(party).path, **options)
                if stay_connected:
                    agent._login = long_lived(agent._login)
                self.tasks[party] = asyncio.create_task(event_loop.play(agent, addresses))

    async def until(self, condition):
        async with asyncio.timeout(120):
            while not condition():
                for task in self.tasks.values():
                    if task.done():
                        task.result()
                await asyncio.sleep(0.005)

    async def settled(self, slots, party="ru1"):
        await self.until(lambda: self.agents[party].machine.next >= slots)

    async def finish(self):
        async with asyncio.timeout(120):
            await asyncio.gather(*self.tasks.values())

    def results(self):
        summary = write_results(self.run, time.monotonic()).model_dump()
        return summary, read_table(self.run.path / "slots.csv")


@asynccontextmanager
async def market_of(run):
    market = Market(run)
    try:
        yield market
    finally:
        await event_loop.stop(list(market.tasks.values()))


def assert_undisturbed(document, summary, slots):
    """The prices and costs are those of the same machines on a faultless network, and all books agree."""
    calm = Bench(Cast(document)).run().slots
    assert [row["price"] for row in slots] == [row["price"] and row["price"] / 1e6 for row in calm]
    for key in ("cost", "stored_kwh"):
        assert [row[key] for row in slots] == [round(row[key], 9) for row in calm]
    assert (summary["degraded_slots"], summary["incomplete_books"]) == (0, [])
    assert (summary["clearing"]["missing"], summary["clearing"]["disputed"]) == (0, [])


def enrolled(document, folder):
    return enrol(commonwatt.load(document), folder)
