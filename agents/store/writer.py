"""A party's own connection to its store: opened on demand, committed once per step, and locked until closed."""

import logging
import os
import sqlite3
import sys
from pathlib import Path
from typing import Any, ClassVar
from weakref import WeakValueDictionary

from commonwatt.agents.store import commits, records
from commonwatt.agents.store.locks import Claim, unused
from commonwatt.agents.store.reader import log_of, reading
from commonwatt.agents.store.records import BINDING, PUT, VERSION, Records, Seal

logger = logging.getLogger("commonwatt.agents")


class Store(Records):
    keep_open: ClassVar[int] = 256
    """How many stores in a process stay open between steps. Each holds two file descriptors."""
    _open: ClassVar[WeakValueDictionary[int, "Store"]] = WeakValueDictionary()

    def __init__(self, path: Path, durable: bool = False) -> None:
        """A killed process loses no commit. With `durable`, neither does a power cut."""
        super().__init__(path)
        self.durable = durable
        self._db: sqlite3.Connection | None = None
        self._address = f"{records.uri(path.absolute())}?mode=rw"
        self._count_file = os.fspath(commits.file_of(path.absolute()))
        self._claim: Claim | None = None
        self._binding = ""
        self._seal = Seal(0, 0)
        self._added = 0
        """What the writes since the last commit add to the seal's total."""

    @staticmethod
    def create(path: Path, binding: str, holds_bids: bool = False) -> None:
        """Make an empty store that belongs to the inputs whose digest is `binding`."""
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(records.empty(binding, records.LARGE_PAGE if holds_bids else records.PAGE))

    def put(self, table: str, key: int, value: Any) -> None:
        row = records.row_of(table, key, value)
        if not self.execute("INSERT OR IGNORE INTO books VALUES (?, ?, ?, ?)", *row).rowcount:
            (old,) = self.execute(
                "SELECT checksum FROM books WHERE name = ? AND key = ?", table, key
            ).fetchone()
            self.execute(PUT, *row)
            self._added -= old
        self._added += row[3]

    def clear(self, table: str) -> None:
        (old,) = self.execute("SELECT sum(checksum) FROM books WHERE name = ?", table).fetchone()
        if old is not None:
            self.execute("DELETE FROM books WHERE name = ?", table)
            self._added -= old

    def commit(self) -> None:
        if self._db is None:
            return
        try:
            if self._db.in_transaction:
                self._seal_and_commit(self._db)
            if len(Store._open) > Store.keep_open and self._claim and sys.platform != "win32":
                self._claim.hold()  # The connection goes, and SQLite's lock with it.
                self._disconnect()
        except (sqlite3.Error, OSError) as error:
            raise self.failure(error) from None

    def _seal_and_commit(self, db: sqlite3.Connection) -> None:
        seal = Seal(self._seal.commits + 1, self._seal.total + self._added)
        db.execute(PUT, seal.row)
        db.commit()
        self._seal, self._added = seal, 0
        commits.write(self._count_file, self._binding, seal.commits)

    def rollback(self) -> None:
        self._added = 0
        if self._db is not None and self._db.in_transaction:
            self.execute("ROLLBACK")

    def close(self) -> None:
        """Whatever is not committed is lost."""
        self._disconnect()
        if self._claim:
            self._claim.release()
        self._claim, self._added = None, 0

    def _connection(self) -> sqlite3.Connection:
        if self._db is not None:
            return self._db
        if self._claim:
            return self._connect()
        try:
            return self._open_first()
        except BaseException:
            self.close()
            raise

    def _connect(self) -> sqlite3.Connection:
        """SQLite's own lock lasts as long as the connection. On macOS, a plain fsync stops short of the disk."""
        sync = "FULL; PRAGMA fullfsync = ON" if self.durable else "OFF"
        self._db = records.connect(
            self._address,
            f"PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = {sync};"
            "PRAGMA journal_mode = WAL; PRAGMA cache_size = 16;",
        )
        Store._open[id(self)] = self
        return self._db

    def _disconnect(self) -> None:
        if self._db is not None:
            self._db.close()
            self._db = None
            del Store._open[id(self)]

    def _open_first(self) -> sqlite3.Connection:
        self._claim = Claim(self.path)
        if log_of(self.path).exists():
            _check_log(self.path)
        db = self._connect()
        self._claim.confirm()
        seal = self.verify()
        commits.check(self, seal, commits.read(self.path))
        commits.prepare(self.path)
        self._binding, self._seal = self.get(BINDING, 0), seal or Seal(0, 0)
        if seal is None:
            self._upgrade(db)
        return db

    def _upgrade(self, db: sqlite3.Connection) -> None:
        """From version 1, in one commit."""
        db.create_function("checksum_of", 3, records.checksum)
        db.execute("BEGIN")
        db.execute("ALTER TABLE books ADD COLUMN checksum INTEGER")
        db.execute("UPDATE books SET checksum = checksum_of(name, key, CAST(value AS BLOB))")
        db.execute(f"PRAGMA user_version = {VERSION}")
        (self._added,) = db.execute("SELECT coalesce(sum(checksum), 0) FROM books").fetchone()
        self._seal_and_commit(db)
        self._checksums = "checksum"


def _check_log(path: Path) -> None:
    """On a copy, since SQLite would fold in what it can read of the log, and delete the rest."""
    log = log_of(path)
    with unused(path):
        before = log.stat().st_mtime_ns
    with reading(path) as books:
        if books.replay:
            return
    with unused(path):
        try:
            if log.stat().st_mtime_ns != before:
                raise BlockingIOError
            log.replace(log.with_name(log.name + ".stale"))
        except (PermissionError, FileNotFoundError):
            raise BlockingIOError from None
    logger.warning(
        "%s: damaged, or left over from an earlier copy of this folder, so set aside as %s.stale",
        log,
        log.name,
    )
