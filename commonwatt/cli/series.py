"""`commonwatt series`: show how one data file is read."""

import json
from pathlib import Path
from typing import Annotated

import typer


def series(
    file: Annotated[Path, typer.Argument(help="A CSV, TSV or xlsx file.", readable=False)],
    column: Annotated[
        str | None, typer.Option(help="The values' column: a name, or a number from 1.")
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
        list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Keep only these rows. May be repeated.")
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
    kind: Annotated[
        str | None, typer.Option(help="generation, energy, price or number. Default: as the column suggests.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON value.")] = False,
) -> None:
    """Show how one data file is read. Each option is also a key of a scenario's file table, except --kind."""
    from pydantic import TypeAdapter, ValidationError

    from commonwatt.errors import InputError
    from commonwatt.series import Kind, Source
    from commonwatt.series.report import report

    pairs = [condition.partition("=") for condition in where or []]
    if not all(equals for _, equals, _ in pairs) or len({name for name, _, _ in pairs}) < len(pairs):
        raise InputError('--where takes COLUMN=VALUE, once for each column, as in --where "Meter=A"')
    try:
        source = Source.model_validate(
            {
                "file": str(file),
                "column": column,
                "unit": unit,
                "scale": scale,
                "timezone": timezone,
                "stamp": stamp,
                "cumulative": cumulative,
                "where": {name: value for name, _, value in pairs},
                "gaps": gaps or "error",
                "time_column": time_column,
                "date_order": date_order,
                "decimal": decimal,
                "encoding": encoding,
                "sheet": sheet,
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
    typer.echo(json.dumps(found.fields) if as_json else found.text)
