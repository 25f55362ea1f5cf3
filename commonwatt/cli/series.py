"""`commonwatt series`: show how one data file is read."""

import json
from pathlib import Path
from typing import Annotated

import typer

from commonwatt.errors import InputError


def series(
    file: Annotated[
        list[Path],
        typer.Argument(
            help="A CSV, workbook, JSON, NEM12, Green Button or ENTSO-E file; or a zip, a folder or several files.",
            readable=False,
        ),
    ],
    column: Annotated[
        list[str] | None,
        typer.Option(help="The values' column: a name, or a number from 1. Repeat it to add columns."),
    ] = None,
    unit: Annotated[str | None, typer.Option(help="W, kW, Wh, kWh, MWh, p/kWh, EUR/MWh and so on.")] = None,
    scale: Annotated[float, typer.Option(help="Multiply every value by this.")] = 1.0,
    timezone: Annotated[
        str | None, typer.Option(help="The file's clock, such as Europe/London. Default: UTC.")
    ] = None,
    stamp: Annotated[
        str | None, typer.Option(metavar="start|end", help="The end of its interval that a stamp marks.")
    ] = None,
    cumulative: Annotated[bool | None, typer.Option(help="The values are readings of a counter.")] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN=VALUE", help="Keep only these rows. Several values for one column are added."
        ),
    ] = None,
    gaps: Annotated[
        str | None, typer.Option(metavar="zero|interpolate|hold", help="Fill gaps this way.")
    ] = None,
    time_column: Annotated[
        str | None, typer.Option(help="The stamps' column, or none to ignore them.")
    ] = None,
    date_order: Annotated[str | None, typer.Option(help="day-first, month-first or year-first.")] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark: a point or a comma.")] = None,
    encoding: Annotated[str | None, typer.Option(help="A legacy code page, such as cp1250.")] = None,
    sheet: Annotated[str | None, typer.Option(help="A workbook's sheet: a name, or a number from 1.")] = None,
    block: Annotated[
        str | None, typer.Option(help="One of several blocks: its title, or a number from 1.")
    ] = None,
    kind: Annotated[
        str | None, typer.Option(help="generation, energy, price or number. Default: as the column suggests.")
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write a page with the whole span and the average day."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON value.")] = False,
) -> None:
    """Show how a data file is read. Each option up to --block is also a key of a scenario's file table."""
    from pydantic import TypeAdapter, ValidationError

    from commonwatt.series import Kind, Source
    from commonwatt.series.report import report

    kept: dict[str, list[str]] = {}
    for name, equals, value in (condition.partition("=") for condition in where or []):
        if not equals:
            raise InputError('--where takes COLUMN=VALUE, as in --where "Meter=A"')
        kept.setdefault(name, []).append(value)
    try:
        source = Source.model_validate(
            {
                "file": list(map(str, file)) if len(file) > 1 else str(file[0]),
                "column": column or None,
                "unit": unit,
                "scale": scale,
                "timezone": timezone,
                "stamp": stamp,
                "cumulative": cumulative,
                "where": kept,
                "gaps": gaps or "error",
                "time_column": time_column,
                "date_order": date_order,
                "decimal": decimal,
                "encoding": encoding,
                "sheet": sheet,
                "block": block,
            }
        )
        wanted: Kind | None = TypeAdapter(Kind | None).validate_python(kind)
    except ValidationError as error:
        flags = (
            (str((*problem["loc"], "kind")[0]).replace("_", "-"), problem["msg"])
            for problem in error.errors()
        )
        raise InputError(*(f"--{flag}: {message}" for flag, message in flags)) from None
    found = report(source, wanted)
    if plot:
        _write_page(plot, found.plot(), file)
    typer.echo(json.dumps(found.fields) if as_json else found.text)


def _write_page(path: Path, page: str, data: list[Path]) -> None:
    from commonwatt.output import atomic

    try:
        if path.is_dir():
            raise InputError(f"--plot: {path} is a folder; name a file, such as plot.html")
        if path.exists() and (
            any(each.exists() and path.samefile(each) for each in data)
            or path.suffix.lower() not in (".html", ".htm")
        ):
            raise InputError(
                f"--plot: {path} exists and is not an earlier page; name another, such as plot.html"
            )
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as file:
            file.write(page)
    except OSError as error:
        raise InputError(f"--plot: cannot write {path}: {error.strerror}") from None
