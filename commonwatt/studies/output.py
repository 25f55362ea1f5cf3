"""The folder that `paper` or `study` writes to."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from commonwatt.errors import InputError, RunError
from commonwatt.scenario.names import slug


@contextmanager
def claimed(out: Path | None, name: str, record: str, contents: Mapping[str, Any]) -> Iterator[Path]:
    """A folder that held nothing, by default a new one under runs/. Creating the file `record` claims it."""
    folder = _claim(out, name, record)
    try:
        (folder / record).write_text(json.dumps(contents, indent=1, default=str) + "\n", encoding="utf-8")
        yield folder
    except OSError as error:
        raise RunError(f"{error.filename or folder}: {error.strerror}") from None
    finally:
        with suppress(OSError):
            if [path.name for path in folder.iterdir()] == [record]:
                (folder / record).unlink()  # Nothing came of it, so the same command may be tried again.


def _claim(out: Path | None, name: str, record: str) -> Path:
    stem = f"{slug(name)}-{datetime.now():%Y%m%d-%H%M%S}"
    for attempt in count(1):
        folder = out or Path("runs", stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            with suppress(FileExistsError):
                folder.mkdir(parents=True, exist_ok=True)
                if not any(folder.iterdir()):
                    (folder / record).touch(exist_ok=False)
                    return folder
        except OSError as error:
            raise InputError(f"{folder}: cannot make the folder: {error.strerror}") from None
        if out or not folder.exists():
            break
    raise InputError(f"{folder}: is in use, and results are never overwritten; choose another with --out")
