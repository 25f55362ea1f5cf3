"""A party's books in SQLite: opened on demand, and committed once per step."""

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, ClassVar

from pydantic_core import from_json, to_json

VERSION = 1


class StoreError(Exception):
    """A store is missing, damaged or cannot be written."""


def _failure(path: Path, error: sqlite3.Error) -> StoreError:
    hint = "; the disk may be full" if "disk I/O error" in str(error) else ""
    return StoreError(f"{path}: {error}{hint}")


class Store:
    keep_open: ClassVar[int] = 256
    """How many stores in a process stay open between steps. Each holds two file descriptors."""
    _open: ClassVar[int] = 0

    def __init__(self, path: Path, durable: bool = False) -> None:
        """A killed process loses no commit. With `durable`, neither does a power cut."""
        self.path = path
        self._durable = durable
        self._db: sqlite3.Connection | None = None

    @staticmethod
    def create(path: Path, binding: str) -> None:
        """Make an empty store that belongs to the inputs whose digest is `binding`."""
        path.touch(mode=0o600, exist_ok=False)
        try:
            with closing(sqlite3.connect(path)) as db:
                db.executescript(
                    "PRAGMA page_size = 1024; PRAGMA synchronous = OFF; PRAGMA journal_mode = OFF;"
                    f"PRAGMA user_version = {VERSION};"
                    "CREATE TABLE books (name TEXT, key INTEGER, value TEXT, PRIMARY KEY (name, key)) WITHOUT ROWID;"
                )
                db.execute("INSERT INTO books VALUES ('binding', 0, ?)", (to_json(binding).decode(),))
                db.commit()
        except sqlite3.Error as error:
            raise _failure(path, error) from None

    def _connect(self) -> sqlite3.Connection:
        db = sqlite3.connect(f"{self.path.absolute().as_uri()}?mode=rw", uri=True, timeout=1)
        try:
            db.executescript(
                f"PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = {'FULL' if self._durable else 'OFF'};"
                "PRAGMA journal_mode = WAL; PRAGMA cache_size = 16;"
            )
        except sqlite3.Error:
            db.close()
            raise
        return db

    def _execute(self, sql: str, *values: Any) -> sqlite3.Cursor:
        try:
            if self._db is None:
                self._db = self._connect()
                Store._open += 1
            return self._db.execute(sql, values)
        except sqlite3.Error as error:
            raise _failure(self.path, error) from None

    @property
    def version(self) -> int:
        return int(self._execute("PRAGMA user_version").fetchone()[0])

    def get(self, table: str, key: int) -> Any:
        row = self._execute("SELECT value FROM books WHERE name = ? AND key = ?", table, key).fetchone()
        return None if row is None else from_json(row[0])

    def put(self, table: str, key: int, value: Any) -> None:
        self._execute("INSERT OR REPLACE INTO books VALUES (?, ?, ?)", table, key, to_json(value).decode())

    def scan(self, table: str) -> Iterator[tuple[int, Any]]:
        rows = self._execute("SELECT key, value FROM books WHERE name = ? ORDER BY key", table)
        try:
            yield from ((key, from_json(value)) for key, value in rows)
        except sqlite3.Error as error:
            raise _failure(self.path, error) from None

    def clear(self, table: str) -> None:
        self._execute("DELETE FROM books WHERE name = ?", table)

    def commit(self) -> None:
        if self._db is None:
            return
        try:
            self._db.commit()
        except sqlite3.Error as error:
            raise _failure(self.path, error) from None
        if Store._open > Store.keep_open:
            self.close()

    def rollback(self) -> None:
        if self._db is not None and self._db.in_transaction:
            self._execute("ROLLBACK")

    def close(self) -> None:
        """Whatever is not committed is lost."""
        if self._db is not None:
            self._db.close()
            self._db = None
            Store._open -= 1


class _Snapshot(Store):
    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(f"{self.path.absolute().as_uri()}?immutable=1", uri=True)


@contextmanager
def reading(path: Path) -> Iterator[Store]:
    """Read the store of a party that has stopped writing, without locking or changing its folder."""
    log = path.with_name(path.name + "-wal")
    if not path.is_file():
        raise StoreError(f"{path}: the store is missing")
    if not log.exists():
        with closing(_Snapshot(path)) as store:
            yield store
        return
    with tempfile.TemporaryDirectory(prefix="commonwatt-") as scratch:
        # The log goes first: if the party folds it into the store meanwhile, replaying it does no harm.
        for source in (log, path):
            try:
                shutil.copyfile(source, Path(scratch, source.name))
            except FileNotFoundError:
                continue
        with closing(Store(Path(scratch, path.name))) as store:
            yield store
