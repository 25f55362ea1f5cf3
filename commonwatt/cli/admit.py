"""`commonwatt admit`."""

from pathlib import Path
from typing import Annotated

import typer

from commonwatt.cli.terminal import plain, table
from commonwatt.words import counted


def admit(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder that `invite` made.")],
    requests: Annotated[
        list[Path] | None, typer.Argument(metavar="REQUEST...", help="Each party's request.json.")
    ] = None,
) -> None:
    """Make the public roster and the broker's configuration from every party's request."""
    from commonwatt.hosting.brokers import how_to_start
    from commonwatt.joining import roster

    community, made = roster.admit(folder, requests or [])
    first, *others = how_to_start(community.brokers)
    steps = [
        (f"In {folder / roster.BROKER}", first),
        *(("", command) for command in others),
        ("Or, there", "docker compose up"),
        ("Each party", "commonwatt agent DIR --roster roster.json"),
    ]
    hubs = ", ".join(map(community.label, community.terms.hubs))
    print(f"Admitted {hubs} and {counted(len(community.names), 'RU')}.")
    print(f"Roster fingerprint: {roster.fingerprint(made.digest)}")
    print(plain(f"Wrote {folder / 'roster.json'}. It is public: send it to every party."), end="\n\n")
    print(table(steps, left=2))
