"""`store.commits`: how many commits the store beside it must have.

SQLite takes a log that is cut short or damaged for one that a crash ended there, and opens the books as they
once were. Nothing in the store can show that, so the count is kept outside it. It is written after each commit,
and so is never ahead of a store that is whole.
"""

import os
import sys
import zlib
from pathlib import Path

from commonwatt.agents.store.records import BINDING, REMEDY, Records, Seal, StoreError, failure

_FLAGS = os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0) | getattr(os, "O_NOFOLLOW", 0)
_DIGITS = 16


def file_of(store: Path) -> Path:
    return store.with_suffix(".commits")


def _line(binding: str, commits: int) -> bytes:
    """Of one length, so that a single write replaces it. The checksum also ties it to one party's store."""
    return b"%0*d %08x\n" % (_DIGITS, commits, zlib.crc32(f"{binding}/{commits}".encode()))


def prepare(store: Path) -> None:
    """Root may run a party from another user's folder, and must leave that user able to go on with it."""
    if sys.platform != "win32" and os.geteuid() == 0 and (owner := store.stat()).st_uid != 0:
        descriptor = os.open(file_of(store), _FLAGS, 0o600)
        try:
            os.fchown(descriptor, owner.st_uid, owner.st_gid)
        finally:
            os.close(descriptor)


def write(file: str, binding: str, commits: int) -> None:
    descriptor = os.open(file, _FLAGS, 0o600)
    try:
        os.write(descriptor, _line(binding, commits))
    finally:
        os.close(descriptor)


def read(store: Path) -> bytes:
    try:
        with open(file_of(store), "rb", buffering=0) as file:
            return file.read(2 * _DIGITS)
    except FileNotFoundError:
        return b""
    except OSError as error:
        raise failure(file_of(store), error) from None


def check(books: Records, seal: Seal | None, line: bytes) -> None:
    """A line that is absent, damaged or another store's says nothing."""
    made, kept = int(line[:_DIGITS]) if line[:_DIGITS].isdigit() else 0, seal.commits if seal else 0
    if made > kept and line == _line(books.get(BINDING, 0), made):
        raise StoreError(
            f"{books.path}: these books have gone backwards: they hold {kept:,} commits, and "
            f"{file_of(books.path).name} counts {made:,}. The store or its log, {books.path.name}-wal, "
            f"is cut short, damaged or an old copy; {REMEDY}. The grid alone may instead delete "
            f"{file_of(books.path).name} while the market is open, and fetch what it lacks from the others"
        )
