"""The observer of parties that run apart: it records the market, and then writes the results from their books."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from commonwatt.agents.address import Address
from commonwatt.agents.folder import STORE, Folder, FolderError
from commonwatt.agents.store import StoreError, reading
from commonwatt.errors import InputError, RunError
from commonwatt.experiments.parties import open_observer
from commonwatt.hosting import event_loop
from commonwatt.hosting.parties import as_bad_input, together
from commonwatt.protocol.terms import SFC
from commonwatt.runs.folder import RunFolder
from commonwatt.runs.summary import complete_summary
from commonwatt.runs.trace.reader import parse_line
from commonwatt.simulation.results import write_results

log = logging.getLogger("commonwatt.agent")

_FETCH = "If parties ran elsewhere, copy their folders back into parties/ and give this command again"


def observe_run(folder: Path, addresses: Sequence[Address], record: bool) -> RunFolder:
    """Record the market unless it is over, and write the results unless they are complete."""
    run = RunFolder(folder / ".." if folder.name in ("", "..") else folder.parent)
    with as_bad_input():
        if run.manifest.terms.community != Folder(folder).party().terms.community:
            raise InputError(f"{folder}: is from another enrolment than {run.path / 'run.json'}")
    with _alone_in(folder):
        if complete_summary(run.summary):
            log.warning("This run is finished. For another, enrol anew.")
            return run
        if record and not _is_over(run):
            with as_bad_input():
                recorder = open_observer(folder, run.trace, run.manifest.external)
            event_loop.run_loop(together([recorder], addresses))
        _write(run)
    return run


def _write(run: RunFolder) -> None:
    if not _is_over(run):
        raise RunError(f"{run.party(SFC).path}: its books are not complete. {_FETCH}")
    try:
        summary = write_results(run, time.monotonic() - _recorded_seconds(run))
    except (FolderError, StoreError) as error:
        raise RunError(f"{error}. {_FETCH}") from None
    except OSError as error:
        raise RunError(f"{error.filename}: {error.strerror}") from None
    if not summary.complete:
        log.warning("warning: some books are not complete. %s", _FETCH)


def _recorded_seconds(run: RunFolder) -> float:
    """How long the run took, which this process may not have seen."""
    if not run.trace.exists():
        return 0.0
    with run.trace.open("rb") as file:
        first = parse_line(file.readline())
    return max(run.trace.stat().st_mtime - first.time, 0.0) if first else 0.0


def _is_over(run: RunFolder) -> bool:
    try:
        with reading(run.party(SFC).path / STORE) as books:
            return bool(books.get("delivered", 0))
    except (StoreError, OSError):
        return False  # The SFC is on another host, or in the middle of a write.


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """The observer has no store whose lock would refuse a second process."""
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / "lock", timeout=1))
        except OSError as error:
            cause = "in use by another process" if isinstance(error, Timeout) else error.strerror
            raise InputError(f"{folder}: {cause}") from None
        yield
