"""`commonwatt agent`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from commonwatt.cli.options import Brokers, Ca, Pace
from commonwatt.cli.summary import describe
from commonwatt.cli.terminal import plain
from commonwatt.errors import InputError

_MAX_PACE = 60


def agent(
    folders: Annotated[
        list[Path],
        typer.Argument(
            metavar="PARTY_DIR...",
            help="A folder from `commonwatt enrol`: parties/NAME or observer. Only RUs may be several.",
        ),
    ],
    broker: Brokers = None,
    ca: Ca = None,
    pace: Pace = 0.0,
    no_trace: Annotated[
        bool,
        typer.Option(
            "--no-trace", help="The SFC does not wait for the observer; the observer only writes the results."
        ),
    ] = False,
) -> None:
    """Run one party from its folder. It may start before or after the broker and the others."""
    from commonwatt.deploy import hosting

    if not 0 <= pace <= _MAX_PACE:
        raise InputError(f"pace should be from 0 to {_MAX_PACE} seconds, not {pace}")
    party = hosting.parties_in(folders)[0]
    addresses = hosting.brokers_for(folders[0], broker or (), ca)
    if party.setup.role == "observer":
        from commonwatt.deploy.observing import observe
        from commonwatt.simulation.api import read_table

        run, summary = observe(folders[0], addresses, record=not no_trace)
        print(describe(summary, read_table(run.path / "rus.csv"), run.path))
    else:
        hosting.play(folders, addresses, not no_trace, pace, lambda text: print(plain(text), file=sys.stderr))
