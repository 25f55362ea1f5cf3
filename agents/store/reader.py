"""Reading a store without locking or changing its folder, with or without the log that lies beside it.

A folder that is copied during a run has a log. Copied again after the run, it has a newer file beside that old
log, and SQLite would replay the log over it: nothing in either says whether they belong together.
"""

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from commonwatt.agents.store import commits
from commonwatt.agents.store.records import BINDING, Records, Seal, StoreError, connect, failure, uri

_ONLY_GROW = (
    *("windows", "delivered", "closed", "sales", "receipts"),
    *("orders", "invoices", "cleared", "outcomes", "sent-bids", "own-bills", "attempts", "payouts"),
)
"""Tables from which no row is ever taken."""
_TRIES = 8
"""A party that is running may fold its log into its file while they are being copied."""


class View(Records):
    def __init__(self, path: Path, source: Path, replay: bool) -> None:
        """Reads `source`, which stands for `path`. Replaying a log changes the files, so they must be copies."""
        super().__init__(path)
        self.replay = replay
        self._address = uri(source.absolute()) + ("?mode=rw" if replay else "?immutable=1")
        self._db: sqlite3.Connection | None = None

    def _connection(self) -> sqlite3.Connection:
        if self._db is None:
            pragmas = "PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = OFF;"
            self._db = connect(self._address, pragmas if self.replay else "")
        return self._db

    @cached_property
    def seal(self) -> Seal | None:
        """Asking for it checks the whole store, once."""
        return self.verify()

    def __enter__(self) -> "View":
        return self

    def __exit__(self, *_: object) -> None:
        if self._db is not None:
            self._db.close()


def log_of(path: Path) -> Path:
    return path.with_name(path.name + "-wal")


@contextmanager
def reading(path: Path) -> Iterator[View]:
    """The books, checked from end to end. The party may be running."""
    if not path.is_file():
        raise StoreError(f"{path}: the store is missing")
    for tries_left in reversed(range(_TRIES)):
        count = commits.read(path)
        with ExitStack() as stack:
            try:
                logged = log_of(path).exists()
                books = _with_log(path, stack) if logged else stack.enter_context(View(path, path, False))
                commits.check(books, books.seal, count)
            except StoreError:
                if tries_left:
                    continue
                raise
            yield books
            return


def _with_log(path: Path, stack: ExitStack) -> View:
    """A copy of the store: with its log replayed, unless that is stale."""
    scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="commonwatt-")))
    try:
        with suppress(FileNotFoundError):  # The log goes first, as the party may be folding it in.
            shutil.copyfile(log_of(path), log_of(scratch / "replayed"))
        shutil.copyfile(shutil.copyfile(path, scratch / "replayed"), scratch / "alone")
        size = (scratch / "alone").stat().st_size
    except OSError as error:
        raise failure(path, error) from None
    alone = stack.enter_context(View(path, scratch / "alone", replay=False))
    replayed = stack.enter_context(View(path, scratch / "replayed", replay=True))
    return alone if _is_stale(alone, replayed, size) else replayed


class _Progress(NamedTuple):
    binding: Any
    counts: tuple[int, ...]
    """None of them ever falls."""


def _progress(books: View) -> _Progress | None:
    """None if the books are damaged."""
    with suppress(StoreError, AttributeError):
        seal = books.seal or Seal(0, 0)
        rows = books.execute(f"SELECT count(*) FROM books WHERE name IN {_ONLY_GROW}").fetchone()[0]
        sent = (books.get("tally", 0) or {}).get("sent", 0)
        return _Progress(books.get(BINDING, 0), (seal.commits, rows, sent))
    return None


def _is_stale(alone: View, replayed: View, size: int) -> bool:
    """Whether the file, of `size` bytes, is whole and further on without its log than with it."""
    if (without := _progress(alone)) is None:
        return False  # As after a crash while the log was being folded in.
    if with_log := _progress(replayed):
        ahead = all(own >= other for own, other in zip(without.counts, with_log.counts, strict=True))
        return without.binding != with_log.binding or (ahead and without != with_log)
    with suppress(StoreError):  # A store never shrinks, so a log that ends with more pages is the newer.
        pages, each = (replayed.execute(f"PRAGMA page_{what}").fetchone()[0] for what in ("count", "size"))
        return bool(pages * each <= size)
    return True
