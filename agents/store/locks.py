"""Keeping a second process out of a store. Whatever finds one there raises `BlockingIOError`.

SQLite's own lock does that while a connection is open. But a process may play more parties than it may have open
files. A lock belongs to a file, not to its name, so the process locks one file, and gives it a name in each folder.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import ClassVar
from weakref import WeakValueDictionary

_GRACE = 0.25
"""Seconds. After a crash, several new processes may be looking at the same old file."""
_SQLITE_LOCK = (512, 2**30)
"""The length and start of the bytes that SQLite locks: https://sqlite.org/fileformat.html#the_lock_byte_page"""


class Claim:
    """This process's right to one store."""

    _made: ClassVar[WeakValueDictionary[tuple[int, int], "Claim"]] = WeakValueDictionary()

    def __init__(self, store: Path) -> None:
        self._store, self._mark = store, store.absolute().with_suffix(".lock")
        self._inode = _inode_of(store)
        self._lock: SharedLock | None = None
        # Closing any file would end this process's lock on it, so our own stores are looked up, not read.
        if ((other := Claim._made.get(self._inode)) and other._stands()) or is_held(self._mark):
            raise BlockingIOError
        Claim._made[self._inode] = self

    def _stands(self) -> bool:
        """A file that was deleted passes its number on."""
        with suppress(OSError):
            return _inode_of(self._store) == self._inode
        return False

    def confirm(self) -> None:
        """Under SQLite's lock: another process may have put the store to rest since this one first looked."""
        if is_held(self._mark):
            raise BlockingIOError
        self._mark.unlink(missing_ok=True)

    def hold(self) -> None:
        """Keep others out while there is no connection."""
        self._lock = self._lock or SharedLock.hold(self._mark)

    def release(self) -> None:
        if self._lock:
            self._lock.release(self._mark)
        if Claim._made.get(self._inode) is self:
            del Claim._made[self._inode]


def _inode_of(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


@contextmanager
def unused(store: Path) -> Iterator[None]:
    """Take SQLite's lock without a connection. Windows has no need: there, a log in use cannot be renamed."""
    with store.open("r+b") as file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, *_SQLITE_LOCK)
            except PermissionError:
                raise BlockingIOError from None
        yield


def is_held(path: Path) -> bool:
    if not os.path.lexists(path):
        return False
    from filelock import FileLock, Timeout  # Slow to import, and seldom needed.

    try:
        with FileLock(path, timeout=_GRACE, poll_interval=0.002, mode=0o600):
            return False
    except Timeout:
        return True


class SharedLock:
    _latest: ClassVar["SharedLock | None"] = None
    _guard: ClassVar[threading.RLock] = threading.RLock()

    def __init__(self, path: Path) -> None:
        from filelock import FileLock

        self._file = FileLock(path, timeout=1, mode=0o600, thread_local=False)
        self._file.acquire()
        self._names = {path: None}

    @classmethod
    def hold(cls, path: Path) -> "SharedLock":
        """The caller sees to it that nobody else holds `path`, or takes it meanwhile."""
        with cls._guard:
            path.unlink(missing_ok=True)
            if (lock := cls._latest) and lock._names:
                # On another disk, with too many links or with none at all, it gets a file of its own.
                with suppress(OSError):
                    os.link(next(reversed(lock._names)), path)
                    lock._names[path] = None
                    return lock
            cls._latest = cls(path)
            return cls._latest

    def release(self, path: Path) -> None:
        with self._guard:
            del self._names[path]
            with suppress(OSError):
                path.unlink()
            if not self._names:
                self._file.release()
