"""`commonwatt meter`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from commonwatt.cli.terminal import plain
from commonwatt.errors import InputError, RunError

_LONGEST = 3600


def meter(
    data: Annotated[
        Path, typer.Argument(metavar="DATA.toml", help="A party's data file, as for `join --data`.")
    ],
    seconds: Annotated[float, typer.Option(metavar="N", help="How long to listen.")] = 60,
) -> None:
    """Listen to a meter for a minute, and show what is read and how. For the grid's file, fetch its tariff."""
    from commonwatt.live.trial import try_out

    if not 0 < seconds <= _LONGEST:
        raise InputError(f"--seconds: should be above 0 and at most {_LONGEST:,}, not {seconds:g}")
    lines, works = try_out(data, seconds, lambda text: print(plain(text), file=sys.stderr))
    print(*map(plain, lines), sep="\n")
    if not works:
        raise RunError(f"{data}: not everything that it names could be read")
