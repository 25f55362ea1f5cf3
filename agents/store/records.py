"""The rows of a store, and how damage to them is found.

One table holds every record as JSON, with a CRC-32 of its name, key and value. A row that is lost would take its
checksum with it, so one more row, the seal, holds the sum of all the others'. This finds accidents, not forgery.
Version 1 has neither checksums nor seal.
"""

import os
import sqlite3
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import closing
from functools import cache
from pathlib import Path, PurePath
from typing import Any, NamedTuple
from urllib.parse import quote

from pydantic_core import from_json, to_json

from commonwatt.protocol.books import Table

VERSION = 2
PAGE, LARGE_PAGE = 1024, 8192
"""Bytes. Small pages keep a crowd's folders small, and large ones make a window's bids quick to store."""
BINDING, SEAL = "binding", "seal"
PUT = "INSERT OR REPLACE INTO books VALUES (?, ?, ?, ?)"
REMEDY = "restore the party's folder from a copy that is whole and up to date"
_ROWS_AT_ONCE = 16
_SIGNS_OF_DAMAGE = ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR", "SQLITE_TOOBIG")

Row = tuple[str, int, str, int]


class StoreError(Exception):
    """A store is missing, damaged, in use or cannot be written."""


class Seal(NamedTuple):
    commits: int
    total: int
    """The sum of the checksums of all other rows."""

    @property
    def row(self) -> Row:
        return row_of(SEAL, 0, self)


def checksum(table: str, key: int, value: bytes) -> int:
    return zlib.crc32(value, zlib.crc32(f"{table}/{key}/".encode()))


def row_of(table: str, key: int, value: Any) -> Row:
    text = to_json(value)
    return table, key, text.decode(), checksum(table, key, text)


def uri(path: PurePath) -> str:
    """`as_uri` would make a Windows network path's server the URI's host, which SQLite refuses."""
    text = path.as_posix()
    return f"file://{'' if text.startswith('/') else '/'}{quote(os.fsencode(text), safe='/:')}"


def connect(address: str, pragmas: str = "") -> sqlite3.Connection:
    db = sqlite3.connect(address, uri=True, timeout=1, check_same_thread=False)
    db.text_factory = bytes  # An error in decoding would quote the record.
    try:
        db.executescript(pragmas)
    except BaseException:
        db.close()
        raise
    return db


@cache
def _schema(page: int) -> bytes:
    with closing(sqlite3.connect(":memory:")) as db:
        db.executescript(
            f"PRAGMA page_size = {page}; PRAGMA user_version = {VERSION}; CREATE TABLE books "
            "(name TEXT, key INTEGER, value TEXT, checksum INTEGER, PRIMARY KEY (name, key)) WITHOUT ROWID;"
        )
        return db.serialize()


def empty(binding: str, page: int) -> bytes:
    """A whole new store. It is made in memory, which in a crowd is several times faster."""
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as db:
        db.deserialize(_schema(page))
        row = row_of(BINDING, 0, binding)
        db.executemany(PUT, (row, Seal(0, row[3]).row))
        image = db.serialize()
    return image[:18] + b"\2\2" + image[20:]  # The file format's mark of a write-ahead log.


class Records(ABC):
    """Reading a store. `verify` comes first."""

    def __init__(self, path: Path) -> None:
        self.path = path
        """What errors name."""
        self._checksums = "NULL"
        """The column that holds them, if there is one."""

    @abstractmethod
    def _connection(self) -> sqlite3.Connection: ...

    def execute(self, sql: str, *values: Any) -> sqlite3.Cursor:
        try:
            return self._connection().execute(sql, values)
        except (sqlite3.Error, OSError, UnicodeError) as error:
            raise self.failure(error) from None

    def _select(self, columns: str, where: str = "", *values: Any) -> Iterator[tuple[Any, ...]]:
        try:
            db = self._connection()
            rows = db.execute(f"SELECT {columns}, {self._checksums} FROM books {where}", values)
            while some := rows.fetchmany(_ROWS_AT_ONCE):
                yield from some
        except (sqlite3.Error, OSError, UnicodeError, MemoryError) as error:
            raise self.failure(error) from None

    def _value(self, table: str, key: int, value: bytes, stored: int | None) -> Any:
        try:
            if self._checksums != "NULL" and checksum(table, key, value) != stored:
                raise self.damaged("a record does not match its checksum")
            return from_json(value)
        except (ValueError, TypeError):
            raise self.damaged(f"a record of {table} is not JSON") from None

    def get(self, table: str, key: int) -> Any:
        rows = list(self._select("value", "WHERE name = ? AND key = ?", table, key))
        return self._value(table, key, *rows[0]) if rows else None

    def scan(self, table: str) -> Iterator[tuple[int, Any]]:
        for key, value, stored in self._select("key, value", "WHERE name = ? ORDER BY key", table):
            yield key, self._value(table, key, value, stored)

    def verify(self) -> Seal | None:
        """Check the whole store, and return its seal. Version 1 has none, and only its form can be checked."""
        if (version := self.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
            raise StoreError(
                f"{self.path}: written by a later version of Commonwatt; upgrade to read it. "
                "If there is none, the file is damaged"
            )
        if version < 1:
            raise self.damaged("it is empty, or has lost its header")
        if self.execute("PRAGMA integrity_check(1)").fetchone() != (b"ok",):
            raise self.damaged("its pages do not fit together")
        self._checksums, total = "checksum" if version > 1 else "NULL", 0
        for name, key, value, stored in self._select("name, key, value"):
            table = name.decode("latin-1") if isinstance(name, bytes) else ""
            if version == 1:
                if not (table in Table.names or table == BINDING) or not isinstance(key, int):
                    raise self.damaged("a record belongs to no table")
                self._value(table, key, value, stored)
            elif not isinstance(value, bytes) or checksum(table, key, value) != stored:
                raise self.damaged("a record does not match its checksum")
            elif table != SEAL:
                total += stored
        if version == 1:
            return None
        if (seal := self.get(SEAL, 0)) is None or seal[1] != total:
            raise self.damaged("some records are missing")
        return Seal(*seal)

    def damaged(self, cause: str) -> StoreError:
        return StoreError(f"{self.path}: damaged: {cause}; {REMEDY}")

    def failure(self, error: BaseException) -> StoreError:
        kind = getattr(error, "sqlite_errorname", "")
        if isinstance(error, UnicodeError | MemoryError) or kind.startswith(_SIGNS_OF_DAMAGE):
            return self.damaged("SQLite cannot read it")  # Its own words may quote the file.
        return failure(self.path, error)


def failure(path: Path, error: BaseException) -> StoreError:
    text = getattr(error, "strerror", None) or str(error)
    if isinstance(error, BlockingIOError) or text == "database is locked":
        text = "in use by another process"
    elif text == "disk I/O error":
        text += "; the disk may be full"
    elif text == "unable to open database file" and len(os.fsencode(path.absolute())) > 500:
        text += "; SQLite takes paths of up to about 500 bytes"
    return StoreError(f"{path}: {text}")
