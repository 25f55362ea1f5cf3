"""`commonwatt enrol`."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from commonwatt.cli.options import OffersFlag, SearchFlag, overrides
from commonwatt.cli.terminal import phases, plain, quoted, table
from commonwatt.errors import InputError, RunError
from commonwatt.words import counted

if TYPE_CHECKING:
    from commonwatt.runs.folder import Manifest

_MANY_CONTAINERS = 100


def enrol(
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")],
    scenario: Annotated[Path | None, typer.Argument(help="A TOML file. Default: the paper's case.")] = None,
    host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[:PORT]",
            help="The broker's host, as the parties reach it. Default: localhost. Repeat for a cluster.",
        ),
    ] = None,
    port: Annotated[int, typer.Option(metavar="N", help="The broker's port.")] = 8883,
    pack: Annotated[int, typer.Option(metavar="N", help="RUs to a container, in the compose file.")] = 1,
    offers: OffersFlag = None,
    search: SearchFlag = None,
) -> None:
    """Write each party's folder, the broker's configuration and a compose file."""
    from commonwatt.compose.enrolment import enrol_apart
    from commonwatt.hosting.brokers import brokers_at, how_to_start, warning_about
    from commonwatt.hosting.containers import checkout
    from commonwatt.scenario.loader import load
    from commonwatt.scenario.model import warning_of_no_trade
    from commonwatt.scenario.terms import warning_of_the_clock

    if pack < 1:
        raise InputError(f"--pack: should be 1 or more, not {pack}")
    brokers, loaded = brokers_at(host or ["localhost"], port), load(scenario, overrides(offers, search))
    warnings = [f"{place}: {text}" for place, series in loaded.readings.items() for text in series.warnings]
    if loaded.faults:
        warnings.append("[faults] applies only to `commonwatt run`, and is left out")
    if len(loaded.rus) > _MANY_CONTAINERS * pack:
        warnings.append(f"the compose file has over {_MANY_CONTAINERS} containers; --pack makes them fewer")
    if search == "probe" and loaded.market.offers == "blind":
        warnings.append("--search has no effect: a blind market always sweeps")
    timing = warning_of_the_clock(loaded.calendar, loaded.live)
    for warning in filter(None, [*warnings, timing, warning_of_no_trade(loaded), warning_about(brokers)]):
        print(plain(f"warning: {warning}"), file=sys.stderr)
    try:
        with phases() as report:
            manifest = enrol_apart(replace(loaded, faults=None), out, brokers, pack, report).manifest
    except OSError as error:
        raise RunError(f"{error.filename or out}: {error.strerror}") from None
    starts = ["(cd broker && {}){}{}".format(*line.partition("   #")) for line in how_to_start(brokers)]
    steps = [
        *([] if checkout() else [("First", "docker build -t commonwatt .   (in a clone of Commonwatt)")]),
        ("In containers", "docker compose up"),
        *(("" if number else "Or by hand", start) for number, start in enumerate(starts)),
        ("", "commonwatt agent observer"),
        ("", f"commonwatt agent parties/NAME   ({', '.join(manifest.terms.hubs)} and each RU, on any host)"),
        *(("Left open", f"parties/{ru}, for a program of your own") for ru in manifest.external[:5]),
    ]
    kind = "cluster" if len(brokers) > 1 else "broker"
    print(f"{enrolled(manifest)}, for a {kind} at {', '.join(map(str, brokers))}.")
    print(f"From {quoted(out)}:\n\n{table(steps, left=2)}")


def enrolled(manifest: "Manifest") -> str:
    """The search is the one that was pinned: a blind market sweeps, whatever the scenario asks for."""
    rus = counted(len(manifest.names), "RU")
    return f"Enrolled {rus} with {manifest.terms.offers} offers and the {manifest.sfc.search} search"
