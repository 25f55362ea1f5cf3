"""How long a blind slot takes when the SFC, the grid and the trustee are far from each other.

Each of the three reaches the broker through a relay on loopback that holds all bytes back for half the delay,
in each direction. So a message from one to another takes the whole delay. The RUs have none.
"""

import argparse
import asyncio
import json
import sys
import tempfile
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from statistics import median

import commonwatt
from commonwatt.broker.embedded import embedded
from commonwatt.protocol.terms import THREE
from commonwatt.simulation.enrolment import enrol


async def _carry(source: asyncio.StreamReader, sink: asyncio.StreamWriter, seconds: float) -> None:
    """Reading goes on while earlier bytes wait, so the relay adds delay without limiting the rate."""
    loop = asyncio.get_running_loop()
    waiting: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

    async def read() -> None:
        with suppress(OSError):
            while data := await source.read(2**20):
                waiting.put_nowait((loop.time() + seconds, data))
        waiting.put_nowait((0, b""))

    async def write() -> None:
        while (held := await waiting.get())[1]:
            await asyncio.sleep(held[0] - loop.time())
            if not sink.is_closing():
                sink.write(held[1])
        sink.close()

    await asyncio.gather(read(), write())


@asynccontextmanager
async def relay(port: int, seconds: float) -> AsyncIterator[str]:
    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        with suppress(asyncio.CancelledError):
            await asyncio.gather(_carry(reader, far_writer, seconds), _carry(far_reader, writer, seconds))

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"


@asynccontextmanager
async def agent(folders: list[Path], url: str) -> AsyncIterator[asyncio.subprocess.Process]:
    command = [sys.executable, "-m", "commonwatt", "agent", *map(str, folders), "--broker", url]
    quiet = asyncio.subprocess.DEVNULL
    process = await asyncio.create_subprocess_exec(*command, stdout=quiet, stderr=quiet)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


async def measure(scenario: commonwatt.Scenario, folder: Path, delay: float) -> tuple[float, float, float]:
    """A slot's median seconds from the ask to the award, its steps of secret sharing, and the run's cost."""
    run = enrol(scenario, folder)
    async with asyncio.timeout(1800), AsyncExitStack() as stack:
        broker = await stack.enter_async_context(embedded(run.accounts(), folder / "broker"))
        far = await stack.enter_async_context(relay(broker.port, delay / 2))
        for party in THREE:
            await stack.enter_async_context(agent([run.party(party).path], far))
        await stack.enter_async_context(agent([run.party(ru).path for ru in run.manifest.names], broker.url))
        observer = await stack.enter_async_context(agent([run.party("observer").path], broker.url))
        if await observer.wait():
            sys.exit(f"the run with {1000 * delay:g} ms of delay failed")
    first: dict[tuple[str, int], float] = {}
    steps = defaultdict(set)
    for entry in map(json.loads, run.trace.read_bytes().splitlines()):
        kind, payload = entry["topic"].split("/")[2], entry["payload"]
        if kind in ("ask", "award"):
            first.setdefault((kind, payload["slots"][0]), entry["time"])
        elif kind in ("share", "check", "opening") and "month" not in payload:
            steps[payload["slot"]].add(payload["step"])
    seconds = [first["award", slot] - time for (kind, slot), time in first.items() if kind == "ask"]
    return median(seconds), median(map(len, steps.values())), json.loads(run.summary.read_bytes())["cost"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--homes", type=int, default=17)
    parser.add_argument("--slots", type=int, default=7)
    parser.add_argument("--delays", type=float, nargs="+", default=[20, 100], metavar="MS")
    options = parser.parse_args()
    scenario = commonwatt.load(
        {
            "time": {"slots": options.slots},
            "market": {"offers": "blind", "timeout": 120},
            "grid": {"retail": 60, "feed_in": 8.45},
            "sfc": {"demand": 5 * options.homes},
            "ru": [{"name": "home", "count": options.homes, "generation": 10, "k": {"uniform": [90, 150]}}],
        }
    )
    print(
        f"A blind slot with {options.homes:,} homes, from the ask to the award: the median of {options.slots}.\n"
    )
    print("| Delay (ms) | Slot (ms) | Added, in delays | Steps on shares |\n|---|---|---|---|")
    runs = {}
    for delay in (0, *options.delays):
        with tempfile.TemporaryDirectory(prefix="commonwatt-delay-") as scratch:
            seconds, steps, cost = runs[delay] = asyncio.run(measure(scenario, Path(scratch), delay / 1000))
        added = f"{1000 * (seconds - runs[0][0]) / delay:.1f}" if delay else ""
        print(f"| {delay:g} | {1000 * seconds:,.0f} | {added} | {steps:g} |", flush=True)
        if cost != runs[0][2]:
            sys.exit(f"the delay changed the cost, from {runs[0][2]} to {cost}")


if __name__ == "__main__":
    main()
