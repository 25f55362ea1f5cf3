"""`commonwatt join`."""

from pathlib import Path
from typing import Annotated

import typer

from commonwatt.cli.check import show_readings, warn_of_the_clock
from commonwatt.cli.terminal import plain, quoted, table
from commonwatt.errors import InputError

_BLUR = """\
Over time, prices can give a home's k away, whatever the kind of offer. Blur hides it, even if all others collude.
To use it, add `blur = 0.1` to your data and join again, before you send a request. It costs about 1% of your gain."""


def join(
    invitation: Annotated[Path, typer.Argument(help="The organiser's invitation.json.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder, which stays private.")],
    name: Annotated[
        str | None,
        typer.Option(
            "--as", metavar="NAME", help="An RU's name, sfc, grid or trustee. Not needed with --from."
        ),
    ] = None,
    data: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="This party's keys of a scenario, in TOML. The trustee has none."),
    ] = None,
    old: Annotated[
        Path | None,
        typer.Option(
            "--from",
            metavar="OLD_FOLDER",
            help="This party's folder of an earlier period. Its settings, history and blur are carried over.",
        ),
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
    from commonwatt.joining.carrying import Earlier
    from commonwatt.joining.data import read_data
    from commonwatt.joining.invitation import read_invitation
    from commonwatt.joining.wording import data_in_words, terms_in_words

    community = read_invitation(invitation)
    if old:
        earlier = Earlier.read(old)
        read = earlier.data(data, community, earlier.party_in(community, name))
        keep_blur = keep_blur or (old if earlier.secrets.blur and not read.own.inputs.metering else None)
    elif name is None:
        raise InputError(
            "--as: missing; give an RU's name, sfc, grid or trustee, or else --from your last folder"
        )
    else:
        read = read_data(data, community, community.party(name))
    request.join(community, read, out, keep_blur)
    warn_of_the_clock(community.terms)
    print("The terms", table(terms_in_words(community), left=2), sep="\n\n")
    print("\nYour part", table(data_in_words(community, read), left=2), sep="\n\n")
    show_readings(read.readings)
    for warning in read.warnings:
        print(plain(f"warning: {warning}"))
    mean = read.own.mean_feed_in(community.terms.calendar.slots)
    if mean is not None and mean <= 0 and read.prices is None:
        advice = "Tell the homes: each that gives load must give reference_price too"
        print(f"\nwarning: {request.no_price_for_a_load(mean)}. {advice}.")
    if {"k", "acts_as_k"} & read.own.inputs.series.keys() == {"k"} and not read.own.blur:
        print(f"\n{_BLUR}")
    print()
    print(plain(f"If you agree, send {out / 'request.json'} to the organiser, and keep the rest private."))
    print(f"When the roster comes back: commonwatt agent {quoted(out)} --roster roster.json")
