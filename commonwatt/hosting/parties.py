"""Running parties from their folders, on whatever host those are."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from commonwatt.agents.address import Address, AddressError
from commonwatt.agents.folder import Folder, FolderError, Party
from commonwatt.agents.party import open_agent
from commonwatt.agents.preflight import Unfit, check_folders
from commonwatt.agents.shell import Agent
from commonwatt.agents.store import StoreError
from commonwatt.broker.cluster import in_turn
from commonwatt.errors import InputError, RunError
from commonwatt.hosting import event_loop
from commonwatt.hosting.narration import Narrator
from commonwatt.protocol.messages import Message, Share, Status


@contextmanager
def as_bad_input() -> Iterator[None]:
    try:
        yield
    except (AddressError, FolderError, StoreError) as error:
        raise InputError(str(error)) from None
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None


def parties_in(folders: Sequence[Path]) -> list[Party]:
    """Only RUs of one community may share a process: beside the SFC, an RU's values would be in its reach."""
    with as_bad_input():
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


def play(
    folders: Sequence[Path],
    addresses: Sequence[Address],
    observed: bool,
    pace: float,
    say: Callable[[str], None],
    spread: bool = False,
    opener: Callable[..., Agent] = open_agent,
) -> None:
    """Run the SFC, the grid, the trustee or some RUs until the market closes. A party alone says what it sends.

    With `spread`, the RUs take turns at which broker they try first. An experiment brings its own `opener`.
    """
    event_loop.make_room(len(folders))
    with ExitStack() as stack:
        with as_bad_input():
            agents = [
                stack.enter_context(closing(opener(folder, durable=True, observed=observed, pace=pace)))
                for folder in folders
            ]
        if len(agents) == 1:
            agents[0].on_send = _narration(agents[0], say)
        else:
            say(f"{len(agents):,} RUs are joining the market")

        async def main() -> None:
            if not all(agent.machine.done for agent in agents):
                try:
                    await check_folders(addresses, folders, observed)
                except Unfit as error:
                    raise RunError(str(error)) from None
            await together(agents, addresses, spread)

        event_loop.run_loop(main())


def _narration(agent: Agent, say: Callable[[str], None]) -> Callable[[Message], None]:
    narrator, last = Narrator(agent.machine.terms, {}), None

    def narrate(message: Message) -> None:
        nonlocal last
        is_beat = isinstance(message, Status) and message.beat is not None
        if not is_beat and not isinstance(message, Share) and message != last:  # A search sends dozens.
            say(narrator.say(message))
            last = message

    return narrate


async def together(agents: Sequence[Agent], addresses: Sequence[Address], spread: bool = False) -> None:
    turns = len(addresses) if spread else 1
    tasks = [task for n in range(turns) for task in event_loop.start(agents[n::turns], in_turn(addresses, n))]
    try:
        await asyncio.gather(*tasks)
    finally:
        await event_loop.stop(tasks)
