"""`commonwatt invite`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from commonwatt.cli.check import warn_of_the_clock
from commonwatt.cli.terminal import plain, quoted, table


def invite(
    terms: Annotated[
        Path, typer.Argument(help="A scenario with no quantities: name, [time], [market] and the RUs' names.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")],
    host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[:PORT]",
            help="The broker, as the parties reach it. Repeat for a cluster.  [default: localhost]",
        ),
    ] = None,
    port: Annotated[int, typer.Option(metavar="N", help="The broker's port.")] = 8883,
) -> None:
    """Write the public invitation to a market that each party joins with its own data and keys."""
    from commonwatt.hosting.brokers import brokers_at, warning_about
    from commonwatt.joining import invitation
    from commonwatt.joining.wording import terms_in_words

    brokers = brokers_at(host or ["localhost"], port)
    community = invitation.invite(terms, out, brokers)
    if (
        warning := warning_about(brokers)
        if host
        else "with no --host, only this machine can reach the broker"
    ):
        print(f"warning: {warning}", file=sys.stderr)
    if community.terms.blind and not community.market.max_offer:
        advice = (
            "set [market] max_offer to the most kWh that any home's panels give in a slot, and invite again"
        )
        print(
            f"warning: a home could offer any amount, and take all of the SFC's purchase; {advice}",
            file=sys.stderr,
        )
    warn_of_the_clock(community.terms)
    steps = [
        ("Each party", "commonwatt join invitation.json --as NAME --data FILE --out DIR"),
        ("Then you", f"commonwatt admit {quoted(out)} REQUEST..."),
    ]
    print(table(terms_in_words(community), left=2), end="\n\n")
    print(plain(f"Wrote {out / 'invitation.json'}. It is public: send it to every party."), end="\n\n")
    print(table(steps, left=2))
