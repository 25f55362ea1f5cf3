"""`commonwatt agent`."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from commonwatt.cli.check import warn_of_the_clock
from commonwatt.cli.options import Brokers, Ca, Cert, Key, Pace
from commonwatt.cli.terminal import plain, quoted
from commonwatt.errors import InputError

_MAX_PACE = 60


def agent(
    folders: Annotated[
        list[Path],
        typer.Argument(
            metavar="PARTY_DIR...",
            help="A folder from `join`, or from `enrol`: parties/NAME or observer. Only RUs may be several.",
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
    roster: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The organiser's roster.json, which a joined folder pins once."),
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Only check the roster and print its fingerprint: pin nothing.")
    ] = False,
    cert: Cert = None,
    key: Key = None,
) -> None:
    """Run one party from its folder. It may start before or after the broker and the others."""
    from commonwatt.agents.party import open_agent
    from commonwatt.hosting.addresses import brokers_for
    from commonwatt.hosting.parties import parties_in, play
    from commonwatt.joining import pinning
    from commonwatt.protocol.machine import Machine
    from commonwatt.protocol.parties import machine_of

    if not 0 <= pace <= _MAX_PACE:
        raise InputError(f"pace should be from 0 to {_MAX_PACE} seconds, not {pace}")
    if check and not roster:
        raise InputError("--check needs the --roster to check")
    fingerprint = pinning.inspect(folders, roster) if roster and check else pinning.prepare(folders, roster)
    if fingerprint:
        print(f"Roster fingerprint: {fingerprint}")
        print("Compare it with every neighbour's, and not through the organiser.", flush=True)
    if check:
        return
    parties = parties_in(folders)
    addresses = brokers_for(folders[0], broker or (), ca, cert, key)
    if parties[0].setup.role == "observer":
        from commonwatt.cli.summary import describe_run
        from commonwatt.compose.observing import observe_run

        print(describe_run(observe_run(folders[0], addresses, record=not no_trace).path))
        return
    observed = not no_trace and not fingerprint  # A joined market has no observer.
    make: Callable[..., Machine] = machine_of
    opener = open_agent
    if any(getattr(party.setup, "behaviour", "honest") != "honest" for party in parties):
        from commonwatt.experiments.parties import experimental_machine, open_party

        make, opener = experimental_machine, open_party

    def say(text: str) -> None:
        print(plain(text), file=sys.stderr)

    if parties[0].terms.live:
        from commonwatt.live import agent as live

        live.play(folders, addresses, observed, say, spread=not broker, make=make)
    else:
        warn_of_the_clock(parties[0].terms)
        play(folders, addresses, observed, pace, say, spread=not broker, opener=opener)
    if fingerprint:
        print(f"The market has closed. Next: commonwatt statement {quoted(folders[0])}")
