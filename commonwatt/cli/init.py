"""`commonwatt init`."""

from pathlib import Path
from typing import Annotated

import typer

from commonwatt.cli.terminal import quoted


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Made if it does not exist.")],
    building: Annotated[
        bool, typer.Option("--building", help="Write a whole year of a building, for `commonwatt plan`.")
    ] = False,
) -> None:
    """Write a commented starter scenario, with generated sample files."""
    from commonwatt.scenario.starter import write_starter

    scenario = quoted(write_starter(folder, building))
    steps = (f"  commonwatt {step} {scenario}" for step in (["plan"] if building else ["check", "run"]))
    print(f"Wrote {scenario} and its sample files. Next:", *steps, sep="\n")
