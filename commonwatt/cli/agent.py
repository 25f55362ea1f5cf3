"""`commonwatt agent`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from commonwatt.cli.options import Brokers, Ca, Pace
from commonwatt.cli.terminal import plain
from commonwatt.errors import InputError


def agent(
    party_dir: Annotated[Path, typer.Argument(help="A party's folder, from `commonwatt enrol`.")],
    broker: Brokers = None,
    ca: Ca = None,
    pace: Pace = 0.0,
    observed: Annotated[bool, typer.Option("--observed", help="The SFC waits for the observer.")] = False,
) -> None:
    """Run one party from its folder. It may start before or after the broker and the others."""
    from commonwatt.agents.address import AddressError, parse_addresses
    from commonwatt.agents.folder import FolderError
    from commonwatt.agents.party import open_agent
    from commonwatt.agents.store import StoreError
    from commonwatt.simulation import crew
    from commonwatt.trace.narration import Narrator

    if not broker:
        raise InputError("name the broker with --broker")
    try:
        addresses = parse_addresses(broker, ca)
        party = open_agent(party_dir, durable=True, observed=observed, pace=pace)
    except (AddressError, FolderError, StoreError) as error:
        raise InputError(str(error)) from None
    narrator, log = Narrator(party.machine.terms, {}), logging.getLogger("commonwatt.agent")
    log.setLevel(logging.INFO)
    party.on_send = lambda message: log.info("%s", plain(narrator.say(message)))
    crew.run_loop(crew.play(party, addresses))
