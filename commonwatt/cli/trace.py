"""`commonwatt trace`."""

import sys
from typing import Annotated

import typer

from commonwatt.cli.options import RunArgument
from commonwatt.cli.terminal import plain


def trace(
    run: RunArgument,
    party: Annotated[
        str | None, typer.Option("--as", metavar="PARTY", help="Only what sfc, grid, broker or an RU saw.")
    ] = None,
    follow: Annotated[bool, typer.Option("--follow", help="Keep printing until the run ends.")] = False,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a JSON array; with --follow, one object a line.")
    ] = False,
) -> None:
    """Print a run's messages as a conversation."""
    from commonwatt.simulation.run_folder import RunFolder
    from commonwatt.trace.narration import Narrator
    from commonwatt.trace.reader import entries

    folder = RunFolder(run)
    manifest = folder.manifest
    seen = entries(folder, lambda damage: print(plain(damage), file=sys.stderr), follow)
    if party is not None:
        who = "broker" if party == "broker" else manifest.party(party)
        seen = (entry for entry in seen if entry.seen_by(who, manifest))
    if as_json and not follow:
        opened = False
        for entry in seen:
            sys.stdout.buffer.write((b",\n" if opened else b"[\n") + entry.line)
            opened = True
        sys.stdout.buffer.write(b"\n]\n" if opened else b"[]\n")
        return
    narrator, began = Narrator(manifest.terms, manifest.names), None
    width = min(max(8, *map(len, manifest.names.values())), 24)
    for entry in seen:
        if as_json:
            sys.stdout.buffer.write(entry.line + b"\n")
            sys.stdout.buffer.flush()
            continue
        began = began or entry.time
        route = f"{narrator.name(entry.sender):>{width}} -> {narrator.readers(entry.path):<9}"
        print(plain(f"{entry.time - began:8.3f}  {route}  {narrator.say(entry.message())}"), flush=follow)
