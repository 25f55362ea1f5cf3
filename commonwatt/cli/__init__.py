"""The command line. Each command is a function of its module's name, and imports its work only when it runs."""

import logging
import signal
import sys
from importlib import import_module
from typing import Annotated

import typer

from commonwatt.cli.terminal import plain
from commonwatt.errors import InputError, RunError

COMMANDS = ("run", "init", "check", "series", "trace", "view", "audit", "enrol", "agent", "paper", "study")

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(version("commonwatt"))
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """A privacy-preserving community energy market, run by agents over MQTT. Start with `commonwatt run`."""


for _name in COMMANDS:
    app.command(_name)(getattr(import_module(f"commonwatt.cli.{_name}"), _name))


def main() -> None:
    """Exit 0 on success, 2 on bad input, 1 on a failed run and 130 when interrupted."""
    logging.basicConfig(format="%(message)s")
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:  # As in a shell's background job.
        signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        app(prog_name="commonwatt")
    except (InputError, RunError) as error:
        for line in str(error).split("\n"):
            print(f"error: {plain(line)}", file=sys.stderr)
        for note in getattr(error, "__notes__", ()):
            print(note, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(130)
