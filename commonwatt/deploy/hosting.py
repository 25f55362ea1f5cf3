"""Running parties from their folders, on whatever host those are."""

import asyncio
import json
import logging
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from commonwatt.agents.address import Address, AddressError, parse_addresses
from commonwatt.agents.folder import STORE, Folder, FolderError, Party
from commonwatt.agents.party import open_agent, open_observer
from commonwatt.agents.shell import Agent
from commonwatt.agents.store import StoreError, reading
from commonwatt.broker.mosquitto import CA
from commonwatt.errors import InputError, RunError
from commonwatt.protocol.messages import Message, Status
from commonwatt.protocol.terms import SFC
from commonwatt.simulation import crew
from commonwatt.simulation.run_folder import RunFolder
from commonwatt.trace.narration import Narrator

log = logging.getLogger("commonwatt.agent")

BROKERS = "brokers.txt"
"""In a party's folder: where the broker is, one URL a line."""


@contextmanager
def _as_bad_input() -> Iterator[None]:
    try:
        yield
    except (AddressError, FolderError, StoreError) as error:
        raise InputError(str(error)) from None
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None


def parties_in(folders: Sequence[Path]) -> list[Party]:
    """Only RUs of one community may share a process: beside the SFC, an RU's values would be in its reach."""
    with _as_bad_input():
        for folder in folders:
            if not (folder / "party.json").exists():
                cause = "not a party's folder, such as parties/sfc" if folder.exists() else "no such folder"
                raise InputError(f"{folder}: {cause}")
        parties = [Folder(folder).party() for folder in folders]
    seen = set()
    for folder, party in zip(folders, parties, strict=True):
        if party.setup.role != "ru" and len(parties) > 1:
            raise InputError(f"{folder}: only RUs may share a process; run the {party.id} by itself")
        if party.terms.community != parties[0].terms.community:
            raise InputError(f"{folder}: is from another enrolment than {folders[0]}")
        if party.id in seen:
            raise InputError(f"{folder}: {party.id} is given twice")
        seen.add(party.id)
    return parties


def brokers_for(folder: Path, urls: Sequence[str], ca: Path | None) -> list[Address]:
    """The given brokers and CA, or else those that enrolment left in the folder."""
    with _as_bad_input():
        trusted = ca or (folder / CA if (folder / CA).exists() else None)
        addresses = parse_addresses(list(urls), trusted) if urls else _listed(folder / BROKERS, trusted)
    if ca and not any(address.tls for address in addresses):
        raise InputError("a CA applies only to a broker at mqtts://")
    for address in addresses:
        if not address.tls and not _is_loopback(address.host):
            log.warning("warning: %s has no TLS: the password and all messages travel in the clear", address)
    return addresses


def _listed(path: Path, ca: Path | None) -> list[Address]:
    data = path.read_bytes() if path.exists() else b""
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    addresses = []
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        try:
            addresses += parse_addresses([line] if line and not line.startswith("#") else [], ca)
        except AddressError as error:
            raise InputError(f"{path}: line {number}: {error}") from None
    if not addresses:
        raise InputError(f"{path}: names no broker; add its URL there, or give --broker")
    return addresses


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def play(
    folders: Sequence[Path],
    addresses: Sequence[Address],
    observed: bool,
    pace: float,
    say: Callable[[str], None],
) -> None:
    """Run the SFC, the grid or some RUs until the market closes. A party alone says what it sends."""
    crew.make_room(len(folders))
    with ExitStack() as stack:
        with _as_bad_input():
            agents = [
                stack.enter_context(closing(open_agent(folder, durable=True, observed=observed, pace=pace)))
                for folder in folders
            ]
        if len(agents) == 1:
            agents[0].on_send = _narration(agents[0], say)
        else:
            say(f"{len(agents):,} RUs are joining the market")
        crew.run_loop(_together(agents, addresses))


def _narration(agent: Agent, say: Callable[[str], None]) -> Callable[[Message], None]:
    narrator, last = Narrator(agent.machine.terms, {}), None

    def narrate(message: Message) -> None:
        nonlocal last
        is_beat = isinstance(message, Status) and message.beat is not None
        if not is_beat and message != last:
            say(narrator.say(message))
            last = message

    return narrate


async def _together(agents: Sequence[Agent], addresses: Sequence[Address]) -> None:
    tasks = crew.start(agents, addresses)
    try:
        await asyncio.gather(*tasks)
    finally:
        await crew.stop(tasks)


def observe(folder: Path, addresses: Sequence[Address], record: bool) -> tuple[RunFolder, dict[str, Any]]:
    """Record the market unless it is over, then write the results unless they exist. Returns the summary."""
    from commonwatt.simulation.results import write_results

    run, began = (
        RunFolder(folder.parent if folder.name not in ("", "..") else folder / ".."),
        time.monotonic(),
    )
    with _as_bad_input():
        if run.manifest.terms.community != Folder(folder).party().terms.community:
            raise InputError(f"{folder}: is from another enrolment than {run.path / 'run.json'}")
        if run.summary.exists():
            log.warning("This run is finished. For another, enrol anew.")
            return run, json.loads(run.summary.read_bytes())
    with _alone_in(folder):
        if record and not _is_over(run):
            with _as_bad_input():
                recorder = open_observer(folder, run.trace)
            crew.run_loop(_together([recorder], addresses))
        if not _is_over(run):
            raise RunError(
                f"{run.party(SFC).path}: its books are not complete. If the parties ran elsewhere, copy their "
                f"folders back into {run.path / 'parties'} and give this command again, to write the results"
            )
        try:
            return run, write_results(run, began)
        except (FolderError, StoreError) as error:
            raise RunError(str(error)) from None
        except OSError as error:
            raise RunError(f"{error.filename}: {error.strerror}") from None


def _is_over(run: RunFolder) -> bool:
    try:
        with reading(run.party(SFC).path / STORE) as books:
            return bool(books.get("delivered", 0))
    except (StoreError, OSError):
        return False  # The SFC is on another host, or in the middle of a write.


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """The observer has no store whose lock would refuse a second process, so it locks an empty one."""
    with ExitStack() as stack:
        try:
            lock = stack.enter_context(closing(sqlite3.connect(folder / "lock.sqlite", timeout=1)))
            lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            cause = str(error).replace("database is locked", "in use by another process")
            raise InputError(f"{folder}: {cause}") from None
        yield
