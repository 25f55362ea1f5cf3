"""`commonwatt statement`."""

import json
import os
from pathlib import Path
from typing import Annotated

import typer

from commonwatt.cli.options import Json
from commonwatt.cli.terminal import plain, table
from commonwatt.errors import InputError

_ROWS_SHOWN = 100


def statement(
    folder: Annotated[Path, typer.Argument(metavar="PARTY_DIR", help="One party's folder.")],
    as_json: Json = False,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the rows, in cents.")] = None,
    html: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write one offline page, with a chart.")
    ] = None,
    slots: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write a CSV row for each slot.")
    ] = None,
) -> None:
    """Show what one party sold, paid or opened, from its own folder, during the run or after it."""
    from commonwatt.joining import exports, layout
    from commonwatt.joining.statement import read_statement

    written = [path for path in (csv, html, slots) if path]
    if len({os.path.realpath(path) for path in written}) < len(written):
        raise InputError("--csv, --html and --slots each need a file of their own")
    made = read_statement(folder)
    if csv:
        exports.write_rows(made, csv)
    if html:
        exports.write_page(made, html)
    if slots:
        exports.write_slots(made, slots)
    if as_json:
        print(json.dumps(made.model_dump(), indent=1))
        return
    print(*map(plain, (layout.title(made), *layout.preamble(made))), sep="\n")
    for section in layout.sections(made):
        print(f"\n{section.heading}", *(f"  {plain(note)}" for note in section.notes), sep="\n")
        if section.rows:
            head, *rows = section.rows
            print("\n" * bool(section.notes) + table([head, *rows[-_ROWS_SHOWN:]], left=section.words))
            if len(rows) > _ROWS_SHOWN:
                print(f"  and {len(rows) - _ROWS_SHOWN:,} before these: --json and --html have all")
    if written:
        print(f"\nWrote {plain(' and '.join(map(str, written)))}")
