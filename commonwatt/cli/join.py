"""`commonwatt join`."""

from pathlib import Path
from typing import Annotated

import typer

from commonwatt.cli.check import show_readings
from commonwatt.cli.terminal import plain, quoted, table


def join(
    invitation: Annotated[Path, typer.Argument(help="The organiser's invitation.json.")],
    name: Annotated[str, typer.Option("--as", metavar="NAME", help="An RU's name, sfc, grid or trustee.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder, which stays private.")],
    data: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="This party's keys of a scenario, in TOML. The trustee has none."),
    ] = None,
) -> None:
    """Answer an invitation, offline: check your data, make your keys, and write the request to send back."""
    from commonwatt.joining import request
    from commonwatt.joining.invitation import read_invitation
    from commonwatt.joining.wording import data_in_words, terms_in_words

    community = read_invitation(invitation)
    read = request.read_data(data, community, community.party(name))
    request.join(community, read.own, out)
    print("The terms", table(terms_in_words(community), left=2), sep="\n\n")
    print("\nYour part", table(data_in_words(community, read.own), left=2), sep="\n\n")
    show_readings(read.readings)
    mean = request.mean_feed_in(read.own.inputs, community.terms.calendar.slots)
    if mean is not None and mean <= 0:
        advice = "Tell the homes: each that gives load must give reference_price too"
        print(f"\nwarning: {request.no_price_for_a_load(mean)}. {advice}.")
    print()
    print(plain(f"If you agree, send {out / 'request.json'} to the organiser, and keep the rest private."))
    print(f"When the roster comes back: commonwatt agent {quoted(out)} --roster roster.json")
