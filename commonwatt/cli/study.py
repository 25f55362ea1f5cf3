"""`commonwatt study`."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from commonwatt.cli.options import Json
from commonwatt.cli.terminal import plain, progress_bar, table
from commonwatt.errors import RunError
from commonwatt.words import counted

_ROWS_SHOWN = 40


def study(
    file: Annotated[
        Path | None, typer.Argument(help="A study or a scenario, in TOML. Default: the paper's case.")
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,C", help="A scenario key and its values. Repeat to combine keys."),
    ] = None,
    seeds: Annotated[int | None, typer.Option(metavar="N", help="Repeat with seeds 0 to N-1.")] = None,
    solver: Annotated[
        str | None,
        typer.Option(metavar="broker|memory|exact", help="What settles each run. Default: broker."),
    ] = None,
    audit: Annotated[bool, typer.Option("--audit", help="Add each run's privacy scores as columns.")] = False,
    plot: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="What to plot. Default: saving_percent.")
    ] = None,
    jobs: Annotated[int | None, typer.Option(metavar="N", help="Runs at once. Default: one a core.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder for results. Default: new, in runs/.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Vary scenario keys over values and seeds, giving a CSV file and a plot."""
    from commonwatt.studies.design import read_study
    from commonwatt.studies.labels import Label
    from commonwatt.studies.plot import means, varying
    from commonwatt.studies.solvers import SOURCES
    from commonwatt.studies.study import run_study

    asked = read_study(file, vary or (), seeds=seeds, solver=solver, audit=audit or None, plot=plot or None)
    with progress_bar("Runs") as progress:
        folder, rows, interrupted = run_study(asked, out, jobs, progress)
    where = folder / "study.csv"
    if interrupted:
        print(plain(f"Interrupted. The runs that finished are in {where}"), file=sys.stderr)
        raise typer.Exit(130)
    if as_json:
        print(json.dumps({"version": 1, "folder": str(folder), "runs": rows}))
    else:
        head, *body = means(asked, rows, list(map(Label, varying(asked))), list(map(Label, asked.plot)))
        print(f"{plain(asked.name)}: {counted(len(rows), 'run')}, settled by {SOURCES[asked.solver]}\n")
        print(table([head, *body[:_ROWS_SHOWN]], left=len(varying(asked))))
        if len(body) > _ROWS_SHOWN:
            print(f"  and {len(body) - _ROWS_SHOWN:,} more")
        print(f"\nTable: {plain(str(where))}\nPlot:  {plain(str(folder / 'study.html'))}")
    if degraded := sum(bool(row.get("degraded_slots")) for row in rows):
        print(f"warning: degraded slots in {counted(degraded, 'run')}", file=sys.stderr)
    if errors := [row["error"] for row in rows if "error" in row]:
        raise RunError(f"{len(errors):,} of {counted(len(rows), 'run')} failed (see {where}): {errors[0]}")
