"""`commonwatt enrol`."""

import shlex
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from commonwatt.cli.options import OffersFlag, SearchFlag, overrides
from commonwatt.cli.terminal import counted, plain, table
from commonwatt.errors import InputError, RunError

_MANY_CONTAINERS = 100


def enrol(
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")],
    scenario: Annotated[Path | None, typer.Argument(help="A TOML file. Default: the paper's case.")] = None,
    host: Annotated[
        str, typer.Option(metavar="NAME", help="The broker's host name or address, as the parties reach it.")
    ] = "localhost",
    port: Annotated[int, typer.Option(metavar="N", help="The broker's port.")] = 8883,
    pack: Annotated[int, typer.Option(metavar="N", help="RUs to a container, in the compose file.")] = 1,
    offers: OffersFlag = None,
    search: SearchFlag = None,
) -> None:
    """Write each party's folder, the broker's configuration and a compose file."""
    from commonwatt.deploy.compose import checkout, write_compose
    from commonwatt.deploy.enrolment import broker_at, enrol_apart
    from commonwatt.scenario.loader import load

    if pack < 1:
        raise InputError(f"--pack: should be 1 or more, not {pack}")
    broker, loaded = broker_at(host, port), load(scenario, overrides(offers, search))
    warnings = [f"{place}: {text}" for place, series in loaded.readings.items() for text in series.warnings]
    if loaded.faults:
        warnings.append("[faults] applies only to `commonwatt run`, and is left out")
    if len(loaded.rus) > _MANY_CONTAINERS * pack:
        warnings.append(f"the compose file has over {_MANY_CONTAINERS} containers; --pack makes them fewer")
    for warning in warnings:
        print(plain(f"warning: {warning}"), file=sys.stderr)
    try:
        run = enrol_apart(replace(loaded, faults=None), out, broker)
        write_compose(run, port, pack)
    except OSError as error:
        raise RunError(f"{error.filename or out}: {error.strerror}") from None
    steps = [
        *([] if checkout() else [("First", "docker build -t commonwatt .   (in a clone of Commonwatt)")]),
        ("In containers", "docker compose up"),
        ("Or by hand", "(cd broker && mosquitto -c mosquitto.conf)"),
        ("", "commonwatt agent observer"),
        ("", "commonwatt agent parties/NAME   (sfc, grid and each RU, on any host)"),
        *(("Left open", f"parties/{ru}, for a program of your own") for ru in run.manifest.external[:5]),
    ]
    print(
        f"Enrolled {counted(len(loaded.rus), 'RU')} with {loaded.market.offers} offers, for a broker at {broker}."
    )
    print(f"From {plain(shlex.quote(str(out)))}:\n\n{table(steps, left=2)}")
