"""`commonwatt join`."""

from pathlib import Path
from typing import Annotated

import typer

from commonwatt.cli.check import show_readings
from commonwatt.cli.terminal import plain, quoted, table

_BLUR = """\
Over time, prices can give a home's k away, whatever the kind of offer. Blur hides it, even if all others collude.
To use it, add `blur = 0.1` to your data and join again, before you send a request. It costs about 1% of your gain."""


def join(
    invitation: Annotated[Path, typer.Argument(help="The organiser's invitation.json.")],
    name: Annotated[str, typer.Option("--as", metavar="NAME", help="An RU's name, sfc, grid or trustee.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder, which stays private.")],
    data: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="This party's keys of a scenario, in TOML. The trustee has none."),
    ] = None,
    keep_blur: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="A folder with which this home joined before. Its draw of blur is kept."
        ),
    ] = None,
) -> None:
    """Answer an invitation, offline: check your data, make your keys, and write the request to send back."""
    from commonwatt.joining import request
    from commonwatt.joining.invitation import read_invitation
    from commonwatt.joining.wording import data_in_words, terms_in_words

    community = read_invitation(invitation)
    read = request.read_data(data, community, community.party(name))
    request.join(community, read.own, out, keep_blur)
    print("The terms", table(terms_in_words(community), left=2), sep="\n\n")
    print("\nYour part", table(data_in_words(community, read.own), left=2), sep="\n\n")
    show_readings(read.readings)
    mean = request.mean_feed_in(read.own.inputs, community.terms.calendar.slots)
    if mean is not None and mean <= 0:
        advice = "Tell the homes: each that gives load must give reference_price too"
        print(f"\nwarning: {request.no_price_for_a_load(mean)}. {advice}.")
    if {"k", "acts_as_k"} & read.own.inputs.series.keys() == {"k"} and not read.own.blur:
        print(f"\n{_BLUR}")
    print()
    print(plain(f"If you agree, send {out / 'request.json'} to the organiser, and keep the rest private."))
    print(f"When the roster comes back: commonwatt agent {quoted(out)} --roster roster.json")
