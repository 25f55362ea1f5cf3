"""Processes that run some of a market's RUs, and its trustee. Each ends when its parent does, for whatever cause.

A worker's standard input carries, pickled, its folders and then the broker's addresses; anything more asks it to
stop. Its standard output carries a line of JSON for each piece of `News`.
"""

import asyncio
import gc
import json
import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self, TypedDict

from commonwatt.agents.address import Address
from commonwatt.agents.folder import FolderError
from commonwatt.agents.shell import Agent
from commonwatt.agents.store import StoreError
from commonwatt.broker.watchdog import follow_parent, start_python
from commonwatt.errors import InputError, RunError
from commonwatt.experiments import parties
from commonwatt.hosting import event_loop
from commonwatt.scenario.faults import Faults
from commonwatt.simulation.progress import CONNECTED, OPENED

_SECONDS_TO_STOP = 3
_TOLD_AT_ONCE = 50
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1"}
"""An RU multiplies no matrices, and numpy would start a spinning thread for each core."""


class Died(RunError):
    """A process of the run ended without saying why, so starting again may help."""


class News(TypedDict, total=False):
    phase: str
    more: int
    """How many more agents have passed that phase."""
    injected: dict[str, int]
    """What the scenario's faults did. The last word of a worker that ends well."""
    error: str


class Worker:
    def __init__(self) -> None:
        self._process = start_python(
            "-P", "-m", __name__, stdout=subprocess.PIPE, env=_ONE_THREAD | dict(os.environ)
        )

    def _send(self, value: object) -> None:
        assert self._process.stdin
        with suppress(OSError, ValueError):  # It has died, which the end of its output will tell.
            self._process.stdin.write(pickle.dumps(value))
            self._process.stdin.flush()

    def _listen(
        self, job: object, loop: asyncio.AbstractEventLoop, inbox: "asyncio.Queue[News | None]"
    ) -> None:
        assert self._process.stdout
        self._send(job)
        with suppress(RuntimeError, ValueError):  # The loop or the pipe may have been closed meanwhile.
            for line in self._process.stdout:
                with suppress(ValueError):  # Cut short by its death.
                    loop.call_soon_threadsafe(inbox.put_nowait, json.loads(line))
            loop.call_soon_threadsafe(inbox.put_nowait, None)

    async def play(
        self,
        folders: Sequence[Path],
        faults: Faults | None,
        addresses: "asyncio.Future[Sequence[Address]]",
        passed: Callable[[str, int], None],
        injected: Counter[str],
    ) -> None:
        """Open these parties, and run them once `addresses` is known. What `faults` did is added to `injected`."""
        inbox: asyncio.Queue[News | None] = asyncio.Queue()
        job = (list(map(os.fspath, folders)), faults)
        threading.Thread(
            target=self._listen, args=[job, asyncio.get_running_loop(), inbox], daemon=True
        ).start()
        addresses.add_done_callback(lambda known: self._send(known.result()))

        async def follow() -> None:
            while news := await inbox.get():
                if "error" in news:
                    raise RunError(news["error"])
                if "injected" in news:
                    injected.update(news["injected"])
                    return
                passed(news["phase"], news["more"])
            raise Died(f"a worker process ended with status {self._process.wait()}")

        try:
            await follow()
        except asyncio.CancelledError:
            if addresses.done():
                self._send("stop")  # Its RUs then save their tallies, and leave no last will.
                with suppress(RunError, TimeoutError):
                    await asyncio.wait_for(follow(), _SECONDS_TO_STOP)
            raise

    def end(self) -> None:
        with suppress(OSError), self._process:  # Leaving closes the pipes, and waits.
            self._process.kill()


class Pool:
    """Workers that are started ahead of need. Each serves once."""

    def __init__(self, size: int = 0) -> None:
        self._spare = [Worker() for _ in range(size)]

    def take(self) -> Worker:
        return self._spare.pop() if self._spare else Worker()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for worker in self._spare:
            worker.end()


def _tell(news: News) -> None:
    try:
        print(json.dumps(news), flush=True)
    except OSError:
        os._exit(1)  # The parent has gone.


def _teller(phase: str, total: int) -> Callable[[], None]:
    """A function to call as each agent passes the phase."""
    done = told = 0

    def passed() -> None:
        nonlocal done, told
        done += 1
        if done in (told + _TOLD_AT_ONCE, total):
            _tell(News(phase=phase, more=done - told))
            told = done

    return passed


def _open(folders: Sequence[str], faults: Faults | None) -> list[Agent]:
    event_loop.make_room(len(folders))
    agents, opened, connected = [], _teller(OPENED, len(folders)), _teller(CONNECTED, len(folders))
    for folder in folders:
        agents.append(agent := parties.open_party(Path(folder), faults=faults))
        agent.quiet = True  # The SFC and the grid report what goes wrong; a crowd would only repeat it.
        event_loop.when_connected(agent, connected)
        opened()
    return agents


async def _work(agents: Sequence[Agent], addresses: Sequence[Address]) -> None:
    loop, asked_to_stop = asyncio.get_running_loop(), asyncio.Event()

    def heard() -> None:
        with suppress(RuntimeError):  # The loop has closed meanwhile.
            loop.call_soon_threadsafe(asked_to_stop.set)

    async def wait(awaitable: Awaitable[object]) -> None:
        await awaitable

    follow_parent(heard=heard)
    tasks = event_loop.start(agents, addresses)
    ends = [asyncio.create_task(wait(end)) for end in (asyncio.gather(*tasks), asked_to_stop.wait())]
    try:
        await next(asyncio.as_completed(ends))
    finally:
        await event_loop.stop([*ends, *tasks])


def main() -> None:
    logging.basicConfig(format="%(message)s")
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent says when to stop.
    gc.set_threshold(50_000, 20, 20)  # Agents live long, and the collector would keep walking over them all.
    try:
        agents = _open(*pickle.load(sys.stdin.buffer))
        event_loop.run_loop(_work(agents, pickle.load(sys.stdin.buffer)))
        _tell(News(injected=sum(map(parties.injected, agents), Counter())))
    except (RunError, InputError, FolderError, StoreError) as error:
        _tell(News(error=str(error)))
    except (EOFError, pickle.UnpicklingError):
        pass  # The parent has gone.
    os._exit(0)  # The stores are closed, and freeing thousands of agents one by one takes a while.


if __name__ == "__main__":
    main()
