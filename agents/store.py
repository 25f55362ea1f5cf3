"""A party's books in SQLite: opened on demand, committed once per step, and locked until they are closed."""

import logging
import os
import shutil
import sqlite3
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from filecmp import cmp as same_bytes
from functools import cache
from pathlib import Path, PurePath
from typing import Any, ClassVar
from urllib.parse import quote
from weakref import WeakValueDictionary

from pydantic_core import from_json, to_json

from commonwatt.agents.locks import SharedLock, is_held

VERSION = 1

logger = logging.getLogger("commonwatt.agents")

_ONLY_GROW = (
    "windows",
    "delivered",
    "closed",
    "sales",
    "receipts",
    "orders",
    "invoices",
    "cleared",
    "outcomes",
)
"""Tables from which no row is ever taken."""
_SQLITE_LOCK = (512, 2**30)
"""The length and start of the bytes that SQLite locks: https://sqlite.org/fileformat.html#the_lock_byte_page"""


class StoreError(Exception):
    """A store is missing, damaged, in use or cannot be written."""


def _failure(path: Path, error: Exception) -> StoreError:
    text = getattr(error, "strerror", None) or str(error)
    if isinstance(error, BlockingIOError) or text == "database is locked":
        text = "in use by another process"
    elif isinstance(error, ValueError | TypeError):
        text = "damaged: a record is not JSON"
    elif text == "disk I/O error":
        text += "; the disk may be full"
    elif text == "unable to open database file" and len(os.fsencode(path.absolute())) > 500:
        text += "; SQLite takes paths of up to about 500 bytes"
    return StoreError(f"{path}: {text}")


def _uri(path: PurePath) -> str:
    """`as_uri` would make a Windows network path's server the URI's host, which SQLite refuses."""
    text = path.as_posix()
    return f"file://{'' if text.startswith('/') else '/'}{quote(os.fsencode(text), safe='/:')}"


@cache
def _empty(size: int) -> bytes:
    """A whole store, whose binding is so many question marks."""
    with closing(sqlite3.connect(":memory:")) as db:
        db.executescript(
            f"PRAGMA page_size = 1024; PRAGMA user_version = {VERSION};"
            "CREATE TABLE books (name TEXT, key INTEGER, value TEXT, PRIMARY KEY (name, key)) WITHOUT ROWID;"
            f"INSERT INTO books VALUES ('binding', 0, '{'?' * size}');"
        )
        image = db.serialize()
    return image[:18] + b"\2\2" + image[20:]  # The file format's mark of a write-ahead log.


class Store:
    keep_open: ClassVar[int] = 256
    """How many stores in a process stay open between steps. Each holds two file descriptors."""
    _open: ClassVar[WeakValueDictionary[int, "Store"]] = WeakValueDictionary()
    _claimed: ClassVar[WeakValueDictionary[tuple[int, int], "Store"]] = WeakValueDictionary()

    def __init__(self, path: Path, durable: bool = False) -> None:
        """A killed process loses no commit. With `durable`, neither does a power cut."""
        self.path = path
        self.durable = durable
        self._db: sqlite3.Connection | None = None
        self._uri = _uri(path.absolute())
        self._inode: tuple[int, int] | None = None
        self._lock: tuple[SharedLock, Path] | None = None

    @staticmethod
    def create(path: Path, binding: str) -> None:
        """Make an empty store that belongs to the inputs whose digest is `binding`."""
        value = to_json(binding)
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(_empty(len(value)).replace(b"?" * len(value), value))

    def _connect(self) -> sqlite3.Connection:
        """SQLite's own lock lasts as long as the connection."""
        db = sqlite3.connect(f"{self._uri}?mode=rw", uri=True, timeout=1, check_same_thread=False)
        sync = (
            "FULL; PRAGMA fullfsync = ON" if self.durable else "OFF"
        )  # On macOS, fsync stops short of the disk.
        try:
            db.executescript(
                f"PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = {sync};"
                "PRAGMA journal_mode = WAL; PRAGMA cache_size = 16;"
            )
        except sqlite3.Error:
            db.close()
            raise
        return db

    def _claim(self) -> sqlite3.Connection:
        """Connect for the first time, unless someone else has the store, open or resting."""
        status, mark = self.path.stat(), self.path.with_suffix(".lock")
        inode = (status.st_dev, status.st_ino)
        # Closing any file would end this process's lock on it, so our own stores are looked up, not read.
        if (owner := Store._claimed.get(inode)) and owner._is_at(inode):
            raise BlockingIOError
        if _log_of(self.path).exists() and not is_held(mark):
            _set_aside_stale_log(self.path)
        db = self._connect()
        try:
            if is_held(mark):
                raise BlockingIOError
            mark.unlink(missing_ok=True)
        except BaseException:
            db.close()
            raise
        self._inode, Store._claimed[inode] = inode, self
        return db

    def _is_at(self, inode: tuple[int, int]) -> bool:
        """A file that was deleted passes its number on."""
        with suppress(OSError):
            return (status := self.path.stat()).st_ino == inode[1] and status.st_dev == inode[0]
        return False

    def _execute(self, sql: str, *values: Any) -> sqlite3.Cursor:
        try:
            if self._db is None:
                self._db = self._connect() if self._inode else self._claim()
                Store._open[id(self)] = self
            return self._db.execute(sql, values)
        except (sqlite3.Error, OSError) as error:
            raise _failure(self.path, error) from None

    @property
    def version(self) -> int:
        return int(self._execute("PRAGMA user_version").fetchone()[0])

    def get(self, table: str, key: int) -> Any:
        rows = self._execute("SELECT value FROM books WHERE name = ? AND key = ?", table, key)
        try:
            return from_json(row[0]) if (row := rows.fetchone()) else None
        except (sqlite3.Error, ValueError, TypeError) as error:
            raise _failure(self.path, error) from None

    def put(self, table: str, key: int, value: Any) -> None:
        self._execute("INSERT OR REPLACE INTO books VALUES (?, ?, ?)", table, key, to_json(value).decode())

    def scan(self, table: str) -> Iterator[tuple[int, Any]]:
        rows = self._execute("SELECT key, value FROM books WHERE name = ? ORDER BY key", table)
        try:
            yield from ((key, from_json(value)) for key, value in rows)
        except (sqlite3.Error, ValueError, TypeError) as error:
            raise _failure(self.path, error) from None

    def clear(self, table: str) -> None:
        self._execute("DELETE FROM books WHERE name = ?", table)

    def commit(self) -> None:
        if self._db is None:
            return
        try:
            self._db.commit()
            if len(Store._open) > Store.keep_open and sys.platform != "win32":
                self._rest()
        except (sqlite3.Error, OSError) as error:
            raise _failure(self.path, error) from None

    def _rest(self) -> None:
        """Give up the connection, and with it SQLite's lock, but only once a lock of ours stands in for that."""
        if self._lock is None:
            mark = self.path.absolute().with_suffix(".lock")
            self._lock = SharedLock.hold(mark), mark
        self._disconnect()

    def rollback(self) -> None:
        if self._db is not None and self._db.in_transaction:
            self._execute("ROLLBACK")

    def _disconnect(self) -> None:
        if self._db is not None:
            self._db.close()
            self._db = None
            del Store._open[id(self)]

    def close(self) -> None:
        """Whatever is not committed is lost."""
        self._disconnect()
        if self._lock:
            self._lock[0].release(self._lock[1])
        if self._inode and Store._claimed.get(self._inode) is self:
            del Store._claimed[self._inode]
        self._lock = self._inode = None


class _Snapshot(Store):
    """The file alone, whatever log lies beside it."""

    def _claim(self) -> sqlite3.Connection:
        return sqlite3.connect(f"{self._uri}?immutable=1", uri=True, check_same_thread=False)


class _Replayed(Store):
    """A copy of the file and its log."""

    def _claim(self) -> sqlite3.Connection:
        return self._connect()


@contextmanager
def reading(path: Path) -> Iterator[Store]:
    """Read the store of a party that has stopped writing, without locking or changing its folder."""
    if not path.is_file():
        raise StoreError(f"{path}: the store is missing")
    with _copied(path) if _log_of(path).exists() else nullcontext(path) as source:
        kind = _Snapshot if source == path or _log_is_stale(source) else _Replayed
        with closing(kind(source)) as store:
            store.path = path  # For errors to name.
            if store.version > VERSION:
                raise StoreError(f"{path}: written by a later version of Commonwatt; upgrade to read it")
            yield store


# A folder that is copied during a run has a log. Copied again after the run, it has a newer file beside that
# old log, and SQLite would replay the log over it: nothing in either says whether they belong together.


def _log_of(path: Path) -> Path:
    return path.with_name(path.name + "-wal")


@contextmanager
def _copied(path: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="commonwatt-") as scratch:
        try:
            with suppress(FileNotFoundError):  # The log goes first, as the party may be folding it in.
                shutil.copyfile(_log_of(path), Path(scratch, _log_of(path).name))
            copy = shutil.copyfile(path, Path(scratch, path.name))
        except OSError as error:
            raise _failure(path, error) from None
        yield copy


def _progress(store: Store) -> tuple[Any, int, int] | None:
    """Whose books these are, and two counts that never fall. None if they are damaged."""
    with suppress(StoreError, sqlite3.Error, AttributeError):
        if store._execute("PRAGMA integrity_check(1)").fetchone() == ("ok",):
            rows = store._execute(f"SELECT count(*) FROM books WHERE name IN {_ONLY_GROW}").fetchone()[0]
            return store.get("binding", 0), rows, (store.get("tally", 0) or {}).get("sent", 0)
    return None


def _log_is_stale(path: Path) -> bool:
    """Whether the file is whole and further on without its log than with it. Changes neither."""
    with closing(_Snapshot(path)) as store:
        if (alone := _progress(store)) is None:
            return False  # As after a crash while the log was being folded in.
    with _copied(path) as copy, closing(_Replayed(copy)) as store:
        if replayed := _progress(store):
            ahead = alone[1] >= replayed[1] and alone[2] >= replayed[2]
            return alone[0] != replayed[0] or (ahead and alone != replayed)
        with suppress(StoreError):  # A store never shrinks, so a log that ends with more pages is the newer.
            return bool(store._execute("PRAGMA page_count").fetchone()[0] * 1024 <= path.stat().st_size)
        return True


def _set_aside_stale_log(path: Path) -> None:
    log = _log_of(path)
    with _copied(path) as copy:
        if not _log_is_stale(copy):
            return
        with path.open("r+b") as file:
            try:
                if sys.platform != "win32":  # There, a log that is in use cannot be renamed.
                    import fcntl

                    fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, *_SQLITE_LOCK)
                if not same_bytes(log, _log_of(copy), shallow=False):
                    raise BlockingIOError
                log.replace(log.with_name(log.name + ".stale"))
            except (PermissionError, FileNotFoundError):
                raise BlockingIOError from None
    logger.warning(
        "%s: left over from an earlier copy of this folder, so set aside as %s.stale", log, log.name
    )
