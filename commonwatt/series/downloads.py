"""The files that `file` names: one, or several in a list, a folder, a pattern or a zip. Nothing is written."""

import glob
import io
import os
import re
import stat
import zipfile
import zlib
from collections.abc import Iterator
from fnmatch import fnmatchcase
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from commonwatt.errors import InputError
from commonwatt.series.cells import is_stamp
from commonwatt.series.datafile import DataFile
from commonwatt.series.formats.sheet import MAX_BYTES, MAX_FILES, MAX_UNPACKED_BYTES, NoData, Tally
from commonwatt.series.formats.workbook import ZIP
from commonwatt.series.numbered import field_named
from commonwatt.series.source import Remarks, Source
from commonwatt.series.table import Table
from commonwatt.series.text import listing, naming, printable

_HIDDEN = re.compile(r"(^|/)(\.[^./]|~\$|__MACOSX/|thumbs\.db$|desktop\.ini$)", re.I)
_NOT_DATA = re.compile(
    r"\.(html?|pdf|md|rtf|docx?|png|jpe?g|gif|svg|css|js|xslt?|xsd|toml)$|(^|/)(readme|licen[cs]e)[^/]*$",
    re.I,
)
_OF_WORKBOOK = ("[Content_Types].xml", "xl/workbook.xml", "META-INF/manifest.xml")
_EMPTY_ZIP = b"PK\x05\x06"
_DEEPEST = 3  # zips inside zips


class Found(NamedTuple):
    name: str  # for messages; empty if it is the one file that `file` names
    path: Path
    inside: str = ""  # a pattern for the files wanted in this zip
    named: bool = True  # by the user, so that it may not be passed over


def find(folder: Path, file: str | list[str]) -> tuple[Found, ...]:
    if isinstance(file, str):
        return tuple(_expand(folder, file, ""))
    found: list[Found] = []
    for name in file:
        with naming(name):
            found += _expand(folder, name, name)
    return tuple(found)


def _expand(folder: Path, name: str, shown: str) -> Iterator[Found]:
    if not name:
        raise InputError("`file` is empty; name a file")
    if not os.path.exists(folder / name):
        if any(mark in name for mark in "\0\b\t\n\f\r"):
            raise InputError(
                "no such file; in double quotes a backslash starts an escape, so write the path with /"
            )
        name = os.path.expanduser(name.replace("\\", "/"))
    path = folder / name
    if os.path.isdir(path):
        matches = [(os.path.join(shown, each), path / each) for each in _matches(path, "*")]
    elif os.path.exists(path):
        yield Found(shown, path)
        return
    elif archive := next(filter(os.path.isfile, path.parents), None):
        yield Found(shown, archive, path.relative_to(archive).as_posix())
        return
    else:
        matches = [(each, folder / each) for each in _matches(folder, name)]
    if not matches:
        nothing = "is a folder with no files" if os.path.isdir(path) else "no such file"
        raise InputError(f"{nothing} (looked for {printable(os.path.realpath(path))})")
    yield from (Found(each, match, named=False) for each, match in matches)


def _matches(folder: Path, pattern: str) -> list[str]:
    """`**` is as `*`: through links, a search of every level may never end."""
    matches = list(islice(glob.iglob(pattern, root_dir=folder), MAX_FILES + 1))
    _check_count(len(matches))
    return sorted(matches)


def _check_count(files: int) -> None:
    if files > MAX_FILES:
        raise InputError(f"holds more than {MAX_FILES:,} files, the limit")


class Download:
    """The limits on size hold for all of its files together, unpacked."""

    def __init__(self, found: tuple[Found, ...]) -> None:
        self._files: list[tuple[str, bool, DataFile]] = []
        """Each with its name, and whether the user named it."""
        self._passed: list[str] = []
        self.size = self._in_workbooks = self._count = 0
        for name, path, inside, named in found:
            if not named and not os.path.isfile(path):
                self._passed.append(f"{name}/" if os.path.isdir(path) else name)
            elif named or self._wanted(name, path.name):
                with naming(name):
                    data = self._read(path)
                self._add(name, data, named, inside, 0)
        if not self._files:
            raise InputError(
                "holds no data file" + f", only {listing(map(printable, self._passed))}" * bool(self._passed)
            )

    def tables(self, source: Source, remarks: Remarks) -> list[tuple[str, Table]]:
        """The table that `source` means in each file that holds data."""
        tables, empty, tally = [], [], Tally()
        for name, named, file in self._files:
            with naming(name):
                try:
                    table = file.table(source, remarks)
                    if not (named or len(self._files) == 1 or _may_be_data(table)):
                        raise NoData("has a few numbers and no stamps")
                except NoData as error:
                    if named or len(self._files) == 1:
                        raise
                    empty.append((name, error))
                    continue
                tables.append((name, table))
                if len(self._files) > 1:
                    tally.count(table.lines[-1], len(table.rows), table.width)
        if not tables:
            raise InputError(f"no file holds data; {printable(empty[0][0])} {empty[0][1]}")
        if tables[0][0]:
            remarks.notes.append(f"read {listing((printable(name) for name, _ in tables), 4)}")
        endings = {Path(name).suffix.lower() for name, _ in tables}
        missed = [(name, error) for name, error in empty if Path(name).suffix.lower() in endings]
        remarks.warnings += [f"passed over {printable(name)}, which {error}" for name, error in missed[:12]]
        if passed := self._passed + [each[0] for each in empty if each not in missed[:12]]:
            remarks.notes.append(f"passed over {listing(map(printable, passed), 4)}")
        return tables

    def _wanted(self, name: str, own: str) -> bool:
        if _HIDDEN.search(own):
            return False
        if other := _NOT_DATA.search(own):
            self._passed.append(name)
        return not other

    def _read(self, path: Path) -> bytes:
        try:
            status = path.stat()
            if not stat.S_ISREG(status.st_mode):
                raise InputError("is a device, not a file")
            self._check_room(status.st_size)
            return path.read_bytes()
        except (OSError, ValueError) as error:
            raise InputError(f"cannot be opened: {getattr(error, 'strerror', error)}") from None

    def _check_room(self, size: int) -> None:
        if self.size + size > MAX_BYTES:
            total = "comes, with the files before it, to" if self.size else "is"
            raise InputError(
                f"{total} {(self.size + size) / 1e6:,.0f} MB; the limit is {MAX_BYTES / 1e6:,.0f} MB. Export less"
            )

    def _add(self, name: str, data: bytes, named: bool, inside: str, depth: int) -> None:
        with naming(name):
            archive = self._archive(data) if data.startswith((ZIP, _EMPTY_ZIP)) else None
            if archive is None and inside:
                raise InputError("no such file: its path goes through a file that is not a zip")
            members = self._members(archive, name, inside, depth) if archive else []
        if archive is None:
            self.size += len(data)
            self._files.append((name, named, DataFile(data)))
            return
        for member in members:
            with naming(own := f"{name}/{member.filename}" if name else member.filename):
                self._check_room(member.file_size)
                unpacked = _unpack(archive, member)
            self._add(own, unpacked, member.filename == inside, "", depth + 1)

    def _archive(self, data: bytes) -> zipfile.ZipFile | None:
        """None for a workbook, which is a zip too."""
        _check_count(data.count(b"PK\x01\x02"))  # Each entry of the index starts so.
        try:
            archive = zipfile.ZipFile(io.BytesIO(data))
        except (zipfile.BadZipFile, ValueError, NotImplementedError, OSError):
            raise InputError("is a damaged zip or a damaged workbook; download it again") from None
        workbook = not set(archive.namelist()).isdisjoint(_OF_WORKBOOK)
        self._in_workbooks += sum(member.file_size for member in archive.infolist()) if workbook else 0
        if self._in_workbooks > MAX_UNPACKED_BYTES:
            raise InputError(
                f"unpacks to more than {MAX_UNPACKED_BYTES / 1e6:,.0f} MB, the limit; save it as CSV"
            )
        return None if workbook else archive

    def _members(self, archive: zipfile.ZipFile, name: str, inside: str, depth: int) -> list[zipfile.ZipInfo]:
        if depth >= _DEEPEST:
            raise InputError(f"is a zip inside {_DEEPEST} others, the limit; unpack it")
        every = sorted(archive.infolist(), key=lambda member: member.filename)
        every = [member for member in every if not member.filename.endswith("/")]
        self._count += len(every)
        _check_count(self._count)
        members = [member for member in every if inside and member.filename == inside]
        if not members:
            patterns = (inside or "*", f"{inside}/*", f"*/{inside}")
            members = [m for m in every if any(fnmatchcase(m.filename, pattern) for pattern in patterns)]
            if inside and not members:
                raise InputError(
                    f"no such file; the zip holds {listing(printable(m.filename) for m in every)}"
                )
            members = [m for m in members if self._wanted(f"{name}/" * bool(name) + m.filename, m.filename)]
        size = sum(member.file_size for member in members)
        if size > MAX_BYTES:
            raise InputError(
                f"unpacks to {size / 1e6:,.0f} MB; the limit is {MAX_BYTES / 1e6:,.0f} MB. Export less"
            )
        return members


def _may_be_data(table: Table) -> bool:
    """A download's summary is not."""
    return len(table.rows) > 12 or any(map(is_stamp, table.rows[0])) or any(map(field_named, table.names))


def _unpack(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """Only these two methods stop at the size that the index gives."""
    if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError("has a password, or is packed in an unusual way; unpack it, and name the folder")
    try:
        with archive.open(member) as file:
            return file.read(member.file_size + 1)
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError, OverflowError):
        raise InputError("is damaged in the zip; download it again") from None
