"""Running many agents in one process."""

import asyncio
import signal
import sys
import threading
import time
from collections.abc import Callable, Coroutine, Iterable, Sequence
from typing import Any, TypeVar

from commonwatt.agents.address import Address
from commonwatt.agents.folder import FolderError
from commonwatt.agents.link import LinkDown, LinkRefused
from commonwatt.agents.shell import Agent
from commonwatt.agents.store import Store, StoreError
from commonwatt.errors import InputError, RunError
from commonwatt.protocol.machine import MarketError
from commonwatt.protocol.messages import Message

T = TypeVar("T")

WINDOWS_SOCKETS = 500
"""On Windows an event loop can watch 512 sockets."""
_CONNECTING_AT_ONCE = 32
_SPARE_FILES = 100
_MOST_VOCAL = 20
"""Only so many agents of a process report trouble: the rest would say the same."""
_SECONDS_TO_STOP = 2
_MOST_OPEN_STORES = 1500
_OPEN_STORES_IN_A_CROWD = 100
"""An open store takes 80 kB. Where most must be reopened for each message anyway, few are worth keeping."""


def run_loop(main: Coroutine[Any, Any, T]) -> T:
    """Like `asyncio.run`, on the kind of loop that aiomqtt needs on Windows too."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(_interruptible(main))


async def _interruptible(main: Coroutine[Any, Any, T]) -> T:
    """The runner cancels on one Ctrl-C, and raises anywhere on the next. Hold that back while agents leave."""
    runners = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(runners):
        return await main
    heeded_at = None

    def interrupt(*arguments: Any) -> None:
        nonlocal heeded_at
        if heeded_at is None or time.monotonic() > heeded_at + _SECONDS_TO_STOP:
            heeded_at = time.monotonic()
            runners(*arguments)

    signal.signal(signal.SIGINT, interrupt)
    try:
        return await main
    finally:
        signal.signal(signal.SIGINT, runners)


def make_room(sockets: int, remedy: str = "give each process fewer folders") -> None:
    """Raise the open-file limit as far as is allowed, and keep as many stores open as it leaves room for."""
    if sys.platform == "win32":
        if sockets > WINDOWS_SOCKETS:
            raise InputError(f"{sockets:,} agents are too many for one process on Windows; {remedy}")
        return
    import resource

    needed = sockets + _SPARE_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    stores = _MOST_OPEN_STORES if sockets <= 2 * _MOST_OPEN_STORES else _OPEN_STORES_IN_A_CROWD
    wanted = needed + 2 * stores
    if soft != resource.RLIM_INFINITY and soft < wanted:
        try:
            soft = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
        except (ValueError, OSError):
            soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        if soft < needed:
            raise InputError(
                f"this run needs {needed:,} open files in one process, and the limit is {soft:,}; "
                f"raise the hard limit (ulimit -n {wanted}, or nofile in limits.conf)"
            )
        Store.keep_open = (soft - needed) // 2
    else:
        Store.keep_open = stores


async def play(agent: Agent, addresses: Sequence[Address], gate: asyncio.Semaphore | None = None) -> None:
    """Run one agent. Whatever stops it becomes a `RunError` that names it."""
    try:
        await agent.run(addresses, gate)
    except (MarketError, LinkRefused, LinkDown, StoreError, FolderError) as error:
        raise RunError(f"{agent.machine.me}: {error}") from None
    except Exception as error:
        raise RunError(f"{agent.machine.me} crashed: {type(error).__name__}: {error}") from error


def when_connected(agent: Agent, call: Callable[[], None]) -> None:
    """Every party speaks as soon as it has subscribed, so its first message tells."""
    later = agent.on_send

    def first(message: Message) -> None:
        agent.on_send = later
        call()
        if later:
            later(message)

    agent.on_send = first


def start(agents: Iterable[Agent], addresses: Sequence[Address]) -> list[asyncio.Task[None]]:
    gate, agents = asyncio.Semaphore(_CONNECTING_AT_ONCE), list(agents)
    for agent in agents[_MOST_VOCAL:]:
        agent.quiet = True
    return [asyncio.create_task(play(agent, addresses, gate), name=agent.machine.me) for agent in agents]


async def stop(tasks: Sequence[asyncio.Task[None]]) -> None:
    # Cancel until it takes: a task may first wait for a dead connection to close.
    while pending := [task for task in tasks if not task.done()]:
        for task in pending:
            task.cancel()
        await asyncio.wait(pending, timeout=4)
    for task in tasks:
        if not task.cancelled():
            task.exception()  # The first failure has been reported; the rest follow from it.
