"""One measurement of one contender, in a process of its own: `contenders.py JOB`, with JSON in and out."""

import asyncio
import json
import socket
import sys
import tempfile
import time
from contextlib import AsyncExitStack
from itertools import pairwise
from pathlib import Path
from typing import Any

import aiomqtt

from commonwatt.agents.address import Address, parse_addresses
from commonwatt.hosting import event_loop

Job = dict[str, Any]


async def echo(job: Job) -> Job:
    """The floor: a broadcast, and a fixed reply from each RU's own aiomqtt connection, in one process."""
    (address,), rus, qos = parse_addresses([job["broker"]]), job["rus"], job["qos"]
    price, offer = b"p" * 60, b"o" * 60
    gate = asyncio.Semaphore(32)

    async def answer(number: int, client: aiomqtt.Client) -> None:
        async for _ in client.messages:
            await client.publish(f"echo/offer/{number}", offer, qos)

    async def join(topic: str) -> aiomqtt.Client:
        async with gate:
            client = await stack.enter_async_context(_client(address))
            await client.subscribe(topic, qos)
            return client

    event_loop.make_room(rus)
    async with AsyncExitStack() as stack:
        sfc, *clients = await asyncio.gather(join("echo/offer/+"), *(join("echo/price") for _ in range(rus)))
        tasks = [asyncio.create_task(answer(*each)) for each in enumerate(clients)]
        stack.push_async_callback(event_loop.stop, tasks)
        marks = [time.perf_counter()]
        for _ in range(job["rounds"]):
            await sfc.publish("echo/price", price, qos)
            for _ in clients:
                await anext(sfc.messages)
            marks.append(time.perf_counter())
    return {
        "rounds": [end - start for start, end in pairwise(marks)],
        "messages": job["rounds"] * (rus + 1),
        "bytes": job["rounds"] * (len(price) + rus * len(offer)),
    }


def _client(address: Address) -> aiomqtt.Client:
    return aiomqtt.Client(
        address.host,
        address.port,
        username=address.user,
        password=address.password,
        keepalive=600,
        timeout=300,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )


async def peer(job: Job) -> Job:
    from peer import algorithm_one

    from commonwatt import load

    return await algorithm_one(load(job["scenario"], job.get("overrides")), *parse_addresses([job["broker"]]))


async def ours(job: Job) -> Job:
    """What `commonwatt run` does, with a clock on each of the SFC's broadcasts."""
    from commonwatt import load
    from commonwatt.protocol.messages import Ask, Award, Message, Price
    from commonwatt.simulation import market
    from commonwatt.simulation.enrolment import enrol
    from commonwatt.simulation.results import write_results

    marks: list[tuple[float, bool]] = []
    retries = 0

    def watch(message: Message) -> None:
        nonlocal retries
        if isinstance(message, Price) and message.retry:
            retries += 1
        elif isinstance(message, Price | Ask | Award):
            marks.append((time.perf_counter(), not isinstance(message, Award)))

    began = time.monotonic()
    scenario = load(job["scenario"], job.get("overrides"))
    options = market.Options(
        addresses=parse_addresses([job["broker"]]) if job["broker"] else (),
        trace=job.get("trace", False),
        workers=job.get("workers") or market.default_workers(len(scenario.rus), scenario.calendar.slots),
        watch=watch,
    )
    event_loop.make_room(len(scenario.rus))
    with tempfile.TemporaryDirectory() as scratch:
        run = enrol(scenario, Path(scratch))
        await market.hold_market(run, options)
        summary = write_results(run, began).model_dump()
        size = None
        if options.trace:
            with run.trace.open("rb") as trace:
                size = sum(len(line.partition(b'"payload":')[2]) - 2 for line in trace)
    return summary | {
        "rounds": [end - start for (start, asked), (end, _) in pairwise(marks) if asked],
        "bytes": size,
        "retries": retries,
        "workers": options.workers,
    }


if __name__ == "__main__":
    given = json.loads(sys.argv[1])
    contender = {"echo": echo, "peer": peer, "ours": ours}[given["contender"]]
    # The project picks its own event loop; the floor and the peer run as their documentation shows.
    print(json.dumps((event_loop.run_loop if contender is ours else asyncio.run)(contender(given))))
