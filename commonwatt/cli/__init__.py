"""The command line. Each command is a function of its module's name, and imports its work only when it runs."""

import atexit
import gc
import logging
import signal
import sys
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperOption

from commonwatt.cli.streams import flush_quietly, guard_streams
from commonwatt.cli.terminal import plain
from commonwatt.errors import InputError, RunError

COMMANDS = (
    "run",
    "init",
    "check",
    "plan",
    "series",
    "trace",
    "view",
    "audit",
    "paper",
    "study",
    "enrol",
    "invite",
    "meter",
    "join",
    "admit",
    "agent",
    "statement",
)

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


class _Command(TyperCommand):
    """Left alone, the parser keeps the last value of a flag that is given twice, and drops the other in silence."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        flags = {name: flag for flag in self.params if isinstance(flag, TyperOption) for name in flag.opts}
        given: dict[str | None, str | None] = {}
        words = iter(args)
        while (word := next(words, "--")) != "--":
            name, attached, text = word.partition("=")
            if (flag := flags.get(name)) and not flag.is_flag and not flag.count:
                value = text if attached else next(words, None)
                if not flag.multiple and given.setdefault(flag.name, value) != value:
                    # The values are not quoted back: one may hold a password.
                    raise InputError(f"{name} is given twice, with different values; it takes only one")
        return super().parse_args(ctx, args)


for _name in COMMANDS:
    app.command(_name, cls=_Command)(getattr(import_module(f"commonwatt.cli.{_name}"), _name))


def main() -> None:
    """Exit 0 on success, 2 on bad input, 1 on a failed run and 130 when interrupted."""
    # What we make mostly lives to the end. By default the collector would keep walking over it, and again at exit.
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)
    guard_streams()
    logging.basicConfig(format="%(message)s")
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:  # As in a shell's background job.
        signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        try:
            app(prog_name="commonwatt")
        except SystemExit:
            sys.stdout.flush()
            raise
    except BrokenPipeError:
        sys.exit(1)
    except (InputError, RunError) as error:
        flush_quietly()
        for line in str(error).split("\n"):
            print(f"error: {plain(line)}", file=sys.stderr)
        for note in getattr(error, "__notes__", ()):
            print(note, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        flush_quietly()
        sys.exit(130)
