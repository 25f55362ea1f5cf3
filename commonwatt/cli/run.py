"""`commonwatt run`."""

import json
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from commonwatt.cli.check import warn_of_readings
from commonwatt.cli.options import Brokers, Ca, Cert, Json, Key, OffersFlag, Pace, SearchFlag, overrides
from commonwatt.cli.streams import OutputError
from commonwatt.cli.summary import describe_run
from commonwatt.cli.terminal import phases, quoted


def run(
    scenario: Annotated[Path | None, typer.Argument(help="A TOML file. Default: the paper's case.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The run folder. Default: new, in runs/.")
    ] = None,
    as_json: Json = False,
    broker: Brokers = None,
    ca: Ca = None,
    cert: Cert = None,
    key: Key = None,
    offers: OffersFlag = None,
    search: SearchFlag = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Processes to spread the RUs over.")
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Finish the interrupted run in --out.")] = False,
    no_trace: Annotated[bool, typer.Option("--no-trace", help="Turn the observer off.")] = False,
    pace: Pace = 0.0,
) -> None:
    """Run a market through an MQTT broker, and report."""
    from commonwatt.errors import RunError
    from commonwatt.runs.folder import RunFolder
    from commonwatt.scenario.loader import load
    from commonwatt.simulation import api

    if resume and out:
        was = RunFolder(out).manifest
        scenario = scenario or was.scenario_file
        offers = offers or (was.terms.offers if "market.offers" in was.overridden else None)
        search = search or (was.sfc.search if "market.search" in was.overridden else None)
    loaded = load(scenario, overrides(offers, search))
    warn_of_readings(loaded.readings)
    folders: list[Path] = []
    try:
        with phases() as report:
            result = api.run(
                loaded,
                out=out,
                broker=broker,
                ca=ca,
                cert=cert,
                key=key,
                trace=not no_trace,
                pace=pace,
                workers=workers,
                resume=resume,
                on_phase=report,
                on_folder=folders.append,
            )
    except KeyboardInterrupt:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        print("Interrupted.", *(_how_to_finish(folder, bool(broker)) for folder in folders), file=sys.stderr)
        raise typer.Exit(130) from None
    except RunError as error:
        for folder in folders:
            error.add_note(_how_to_finish(folder, bool(broker)))
        raise
    assert result.folder
    try:
        print(json.dumps(result.summary) if as_json else describe_run(result.folder), flush=True)
    except OutputError as error:
        error.add_note(f"The run has finished, and its results are in {quoted(result.folder)}")
        raise


def _how_to_finish(folder: Path, own_broker: bool) -> str:
    # A broker's address is not repeated: it may hold a password.
    with_broker = ", with your --broker again" if own_broker else ""
    return f"To finish the run{with_broker}: commonwatt run --resume --out {quoted(folder)}"
