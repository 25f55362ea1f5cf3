"""Printing for people. Text from users and from the wire is never read as markup or as a control code."""

import io
import os
import shlex
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path


def plain(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def quoted(path: Path) -> str:
    """A path as it must be typed in a command."""
    text = str(path)
    if sys.platform == "win32":
        return plain(text if all(c.isalnum() or c in "\\/:._-" for c in text) else f'"{text}"')
    if text.isprintable():
        return shlex.quote(text)
    # Such as a name that is not UTF-8. Bash, zsh and the latest POSIX shells read this form.
    escaped = (
        c if c.isprintable() and c not in "'\\" else "".join(f"\\{b:03o}" for b in os.fsencode(c))
        for c in text
    )
    return f"$'{''.join(escaped)}'"


def table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Aligned columns: the first `left` of them to the left, the rest to the right."""
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    columns = (Column(justify="left" if number < left else "right") for number in range(len(rows[0])))
    grid = Table(*columns, box=None, show_header=False, padding=(0, 0, 0, 2))
    for row in rows:
        grid.add_row(*(Text(plain(cell)) for cell in row))
    # So wide that nothing wraps: a command in a cell must stay whole, to be copied.
    Console(file=(page := io.StringIO()), width=10**6, color_system=None, force_jupyter=False).print(grid)
    return "\n".join(line.rstrip() for line in page.getvalue().splitlines())


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    with phases(label) as report:
        yield partial(report, label)


@contextmanager
def phases(first: str = "Starting") -> Iterator[Callable[[str, int, int], None]]:
    """Progress on stderr, of one phase after another: a bar in a terminal, and otherwise a line every few seconds."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task, shown = bar.add_task(first, total=None), first

            def show(phase: str, done: int, total: int) -> None:
                nonlocal shown
                if phase != shown:
                    bar.reset(task, description=(shown := phase), total=total)
                bar.update(task, completed=done, total=total)

            yield show
        return
    due = time.monotonic() + 3

    def say(phase: str, done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + 3
            print(f"{phase}: {done:,} of {total:,}", file=sys.stderr, flush=True)

    yield say
