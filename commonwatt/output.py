"""Writing results: never over earlier ones, and each file whole or not at all."""

import csv
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import TextIO

from commonwatt.errors import InputError, RunError
from commonwatt.scenario.names import slug

DECIMALS = 9
"""Of a number in a CSV file."""


def claim(out: Path | None, name: str, marker: str) -> Path:
    """Take a folder that holds nothing: `out`, or else a new one under runs/ that is named for `name`.

    The claim is made by creating `marker` in it, which only one of two rivals can do. It is an empty file, or
    a folder if it ends in a slash.
    """
    stem = f"{slug(name)}-{datetime.now():%Y%m%d-%H%M%S}"
    for attempt in count(1):
        folder = out or Path("runs", stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not any(folder.iterdir()):
                (folder / marker).mkdir() if marker.endswith("/") else (folder / marker).touch(exist_ok=False)
                return folder
        except FileExistsError:
            if not folder.is_dir():
                raise InputError(f"{folder}: a file is in the way of the folder") from None
        except OSError as error:
            raise InputError(f"{folder}: cannot make the folder: {error.strerror}") from None
        if out:
            break
    raise InputError(f"{out}: is not empty, and results are never overwritten; choose another with --out")


@contextmanager
def claimed(out: Path | None, name: str, record: str, contents: Mapping[str, object]) -> Iterator[Path]:
    """Claim a folder with the JSON file `record`, and give it up again if nothing else gets written."""
    folder = claim(out, name, record)
    try:
        (folder / record).write_text(json.dumps(contents, indent=1, default=str) + "\n", encoding="utf-8")
        yield folder
    except OSError as error:
        raise RunError(f"{error.filename or folder}: {error.strerror}") from None
    finally:
        with suppress(OSError):
            if [path.name for path in folder.iterdir()] == [record]:
                (folder / record).unlink()


@contextmanager
def atomic(path: Path) -> Iterator[TextIO]:
    """Write a UTF-8 file that appears whole or not at all. The bytes of a name that is not UTF-8 become `?`."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("w", encoding="utf-8", errors="replace", newline="") as file:
            yield file
        os.replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def cell(value: object) -> object:
    """A CSV cell: numbers without float noise, and text that a spreadsheet will not run as a formula."""
    if isinstance(value, float):
        return f"{round(float(value), DECIMALS) + 0.0:.{DECIMALS}f}".rstrip("0").rstrip(".")
    if isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("'\t\r")):
        return "'" + value
    return value


def write_csv(path: Path, columns: Iterable[str], rows: Iterable[Mapping[str, object]]) -> None:
    names = list(columns)
    with atomic(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(names)
        writer.writerows([cell(row.get(name)) for name in names] for row in rows)
