"""`commonwatt series`: show how one data file is read."""

from pathlib import Path
from typing import Annotated

import typer


def series(file: Annotated[Path, typer.Argument(help="A CSV, TSV or xlsx file.")]) -> None:
    """Show how one data file is read."""
    from commonwatt.protocol.calendar import Calendar
    from commonwatt.series import Reader, Source

    found = Reader(Path()).read(Source(file=str(file)), "energy", Calendar(start=0, minutes=60, slots=1))
    typer.echo(found.description)
