"""Running an enrolled community's agents, on a broker of its own or on the user's."""

import asyncio
import logging
import os
import secrets
import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field

from commonwatt.agents.address import Address, parse_addresses
from commonwatt.agents.link import LinkDown, LinkRefused, Login, connect
from commonwatt.agents.shell import Agent
from commonwatt.broker.embedded import BrokerError, Embedded, embedded
from commonwatt.broker.nats import ANY_PORT
from commonwatt.errors import RunError
from commonwatt.experiments.parties import injected, open_observer, open_party
from commonwatt.hosting import event_loop
from commonwatt.hosting.addresses import list_brokers
from commonwatt.protocol.calendar import month_ends
from commonwatt.protocol.messages import Message, Receipt
from commonwatt.protocol.ru.response import Responder
from commonwatt.protocol.terms import GRID, OBSERVER, SFC, TRUSTEE
from commonwatt.runs.folder import RunFolder
from commonwatt.simulation.progress import CONNECTED, INVOICED, OPENED, Report, unreported
from commonwatt.simulation.worker import Died, Pool

log = logging.getLogger("commonwatt.run")

RESTARTS = 5
"""How often a run starts again after the death of a worker or of the embedded broker."""
_RUS_PER_WORKER = 100
_RU_SLOTS_PER_WORKER = 50_000
"""Below both of these, starting a process costs more than it saves."""
_HUBS = 4


@dataclass(frozen=True)
class Options:
    addresses: Sequence[Address] = ()
    trace: bool = True
    pace: float = 0.0
    workers: int = 1
    responses: Mapping[str, Responder] = field(default_factory=dict)
    """By RU id."""
    watch: Callable[[Message], None] | None = None
    """Called with each message that the SFC sends."""
    report: Report = unreported


def default_workers(rus: int, slots: int = 1) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    useful = max(rus // _RUS_PER_WORKER, rus * slots // _RU_SLOTS_PER_WORKER)
    needed = -(-rus // (event_loop.WINDOWS_SOCKETS - _HUBS)) if sys.platform == "win32" else 1
    return max(min(cores, rus, useful), needed, 1)


def share_out(rus: Sequence[str], options: Options) -> list[list[str]]:
    """The RUs of each worker process. A response function cannot cross to another, so its RU stays in this one."""
    movable = [ru for ru in rus if ru not in options.responses] if options.workers > 1 else []
    return [share for number in range(options.workers) if (share := movable[number :: options.workers])]


def make_room(rus: int, shares: Sequence[Sequence[str]], options: Options) -> None:
    """Refuse, before anything starts, a run of which some process could not hold the sockets."""
    sizes = [len(share) for share in shares]
    busiest = max([rus - sum(sizes) + _HUBS, *sizes])
    if sys.platform != "win32" and not options.addresses:
        busiest = rus + _HUBS  # The embedded broker inherits the limit, and holds a socket for every agent.
    crowded = len(options.responses) + _HUBS > event_loop.WINDOWS_SOCKETS
    event_loop.make_room(busiest, "give fewer RUs a response function" if crowded else "raise --workers")


async def check_broker(addresses: Sequence[Address], login: Login | None = None) -> None:
    """Fail at once, and say why, unless one of the addresses lets us in."""
    login = login or Login(SFC, secrets.token_hex(24), secrets.token_hex(11))
    failures = []
    for address in addresses:
        try:
            async with connect(address, login, Counter()):
                return
        except (LinkDown, LinkRefused) as error:
            failures.append(str(error))
    raise RunError("\n".join(failures))


async def hold_market(run: RunFolder, options: Options, pool: Pool | None = None) -> Counter[str]:
    """Returns what the scenario's faults did to messages.

    When a process dies, all parties stop and resume from their books. Restarting it alone would be a race with
    `timeout`, whose loser is left out of a slot; an SFC that starts waits for everyone.
    """
    market = _Market(run, options, pool or Pool())
    for restart in range(1, RESTARTS + 1):
        try:
            return await market.attempt()
        except Died as death:
            log.warning("warning: %s; starting again (%d of %d)", death, restart, RESTARTS)
    try:
        return await market.attempt()
    except Died as death:
        raise RunError(f"{death}; gave up after {RESTARTS} restarts") from None


class _Market:
    def __init__(self, run: RunFolder, options: Options, pool: Pool) -> None:
        self._run, self._options, self._pool = run, options, pool
        manifest, external = run.manifest, set(run.manifest.external)
        rus = [ru for ru in manifest.names if ru not in external]
        self._shares = share_out(rus, options)
        self._here = [*manifest.terms.hubs, *(options.responses if self._shares else rus)]
        if self._shares and manifest.terms.blind:  # It does a third of the computing.
            self._here.remove(TRUSTEE)
            self._shares[-1].insert(0, TRUSTEE)
        self._agents = len(manifest.terms.hubs) + len(rus)
        self._port = ANY_PORT
        self._injected: Counter[str] = Counter()
        self._passed: Counter[str] = Counter()

    async def attempt(self) -> Counter[str]:
        loop, faults = asyncio.get_running_loop(), self._run.manifest.faults
        addresses: asyncio.Future[Sequence[Address]] = loop.create_future()
        opened: asyncio.Future[None] = loop.create_future()
        tasks: list[asyncio.Task[None]] = []
        guards: list[asyncio.Task[None]] = []
        self._passed.clear()

        def passed(phase: str, more: int = 1) -> None:
            self._passed[phase] += more
            self._options.report(phase, self._passed[phase], self._agents)
            if phase == OPENED and self._passed[phase] == self._agents:
                opened.set_result(None)

        async with AsyncExitStack() as stack:
            stack.push_async_callback(event_loop.stop, tasks)  # In case the broker does not start.
            for share in self._shares:
                stack.callback((worker := self._pool.take()).end)
                folders = [self._run.party(ru).path for ru in share]
                tasks.append(
                    asyncio.create_task(worker.play(folders, faults, addresses, passed, self._injected))
                )
            await asyncio.sleep(0)  # Lets the workers begin.
            agents = self._open(stack, passed)
            found = self._options.addresses or await self._start_broker(stack, guards)
            stack.push_async_callback(event_loop.stop, tasks)  # Before the broker, so that none sees it go.
            stack.push_async_callback(event_loop.stop, guards)
            _invite_external(self._run, found)
            # The SFC's patience must not be spent on workers that are still reading their folders.
            await _until(opened, [*tasks, *guards])
            addresses.set_result(found)
            tasks += event_loop.start(agents, found)
            await _until(next(task for task in tasks if task.get_name() == SFC), [*tasks, *guards])
            done, _ = await asyncio.wait(
                tasks, timeout=self._run.manifest.terms.timeout
            )  # A moment to leave.
            for task in done:
                task.result()
        return self._injected

    def _open(self, stack: AsyncExitStack, passed: Callable[[str], None]) -> list[Agent]:
        run, options, agents = self._run, self._options, []
        for party in self._here:
            agent = open_party(
                run.party(party).path,
                observed=options.trace,
                pace=options.pace,
                response=options.responses.get(party),
                faults=run.manifest.faults,
            )
            stack.callback(agent.close)
            stack.callback(self._injected.update, injected(agent))
            if party == SFC:
                agent.on_send = options.watch
            elif party == GRID:
                agent.on_send = self._invoice_counter()
            event_loop.when_connected(agent, lambda: passed(CONNECTED))
            agents.append(agent)
            passed(OPENED)
        if options.trace:
            agents.insert(0, open_observer(run.party(OBSERVER).path, run.trace, run.manifest.external))
            stack.callback(agents[0].close)
        return agents

    def _invoice_counter(self) -> Callable[[Message], None]:
        """In a crowd, closing takes as long as a slot. A repeated invoice counts twice, which a bar can bear."""
        manifest, received = self._run.manifest, 0
        last_month, rus = month_ends(manifest.terms.calendar)[0][-1], len(manifest.names)

        def count(message: Message) -> None:
            nonlocal received
            if isinstance(message, Receipt) and message.month == last_month and received < rus:
                received += 1
                self._options.report(INVOICED, received, rus)

        return count

    async def _start_broker(self, stack: AsyncExitStack, guards: list[asyncio.Task[None]]) -> list[Address]:
        run = self._run
        try:
            broker = await stack.enter_async_context(
                embedded(run.accounts(), run.path / "broker", self._port)
            )
        except BrokerError as error:
            raise RunError(str(error)) from None
        if run.manifest.external:
            self._port = broker.port  # After a restart, other programs will look for it there.
        guards.append(asyncio.create_task(_guard(broker)))
        return parse_addresses([broker.url])


async def _until(goal: asyncio.Future[None], tasks: Sequence[asyncio.Task[None]]) -> None:
    """Wait for the goal, failing as soon as any task fails."""
    ended: asyncio.Future[asyncio.Future[None]] = asyncio.get_running_loop().create_future()

    def note(future: asyncio.Future[None]) -> None:
        if not ended.done() and not future.cancelled() and (future is goal or future.exception()):
            ended.set_result(future)

    for future in (goal, *tasks):
        future.add_done_callback(note)
    (await ended).result()


async def _guard(broker: Embedded) -> None:
    while broker.watchdog.poll() is None:
        await asyncio.sleep(0.1)
    raise Died("the embedded broker stopped (see broker/nats.log in the run folder)")


def _invite_external(run: RunFolder, addresses: Sequence[Address]) -> None:
    for ru in run.manifest.external:
        folder = run.party(ru).path
        list_brokers(folder, addresses)
        log.warning("Waiting for %s to join at %s; its login is in %s", ru, addresses[0], folder)
