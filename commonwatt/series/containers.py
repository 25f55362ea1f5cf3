"""Delimited text and workbooks, as rows of cells."""

import csv
import io
import re
import stat
import sys
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from pathlib import Path

from commonwatt.errors import InputError
from commonwatt.series.cells import Cell, classify
from commonwatt.series.numbers import Stored

MAX_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 250_000_000
MAX_ROWS = 2_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 25_000_000

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
}
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.I)


@dataclass(frozen=True)
class Sheet:
    """Cells are stripped, and rows end at their last filled cell."""

    name: str
    rows: list[list[str]]
    lines: list[int]
    delimiter: str = ""


def read_bytes(path: Path) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("is a folder or a device, not a file")
        if status.st_size > MAX_BYTES:
            raise InputError(
                f"is {status.st_size / 1e6:,.0f} MB; the limit is {MAX_BYTES / 1e6:,.0f} MB. Export less"
            )
        data = path.read_bytes()
    except FileNotFoundError:
        raise InputError("no such file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be opened: {getattr(error, 'strerror', error)}") from None
    if not data.strip():
        raise InputError("is empty")
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"is {kind}; save it as CSV or as a plain xlsx workbook")
    return data


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def split_text(text: str, decimal: str | None) -> Sheet:
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if re.match(r'\s*(<[?!a-zA-Z]|\[?\s?\{\s*")', text[:200]):
        raise InputError("is a web page, XML or JSON, not a table; save the data as CSV or xlsx")
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"has more than {MAX_ROWS:,} rows, the limit; export a shorter period")
    if declared := _DECLARATION.match(text):
        delimiter, text = declared[1], "\n" + text[declared.end() :]
    else:
        delimiter = _delimiter(text[:200_000].split("\n")[:300], decimal)
    return _Tally().sheet("", _records(text, delimiter), delimiter)


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The mark that splits the lines into the most numbers and dates."""

    def score(mark: str) -> int:
        rows = (next(csv.reader([line[:2000]], delimiter=mark, skipinitialspace=True), []) for line in lines)
        cells = (cell.strip() for row in rows if len(row) > 1 for cell in row[:20])
        return sum(len(cell) for cell in cells if classify(cell) not in (Cell.TEXT, Cell.EMPTY))

    scores = {mark: score(mark) for mark in "\t;|," if any(mark in line for line in lines)}
    best = max(scores, key=scores.__getitem__, default=",")
    return "\t" if best == "," and _one_column_with_commas(lines, decimal) else best


def _one_column_with_commas(lines: list[str], decimal: str | None) -> bool:
    """Lines such as `1,5` are one number each if their heading is one name."""
    filled = [line.strip() for line in lines if line.strip()]
    numbers = [line for line in filled if line[0] in "-0123456789"]
    if not numbers or not all(re.fullmatch(r"-?\d+(\.\d{3})*(,\d+)?", line) for line in numbers):
        return False
    first = filled.index(numbers[0])
    return decimal == "," or (first > 0 and "," not in filled[first - 1])


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    line = 1
    try:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        for row in reader:
            if reader.line_num > line and any(_swallows_rows(cell, delimiter) for cell in row):
                raise InputError(f'line {line}: a quotation mark (") is opened and not closed')
            yield line, list(map(sys.intern, map(str.strip, row)))
            line = reader.line_num + 1
    except (csv.Error, ValueError):
        raise InputError(
            f'line {line}: cannot be split into cells; is a quotation mark (") left open?'
        ) from None


def _swallows_rows(cell: str, delimiter: str) -> bool:
    later = (line.split(delimiter)[:20] for line in cell.split("\n")[1:5])
    return any(classify(part.strip()) in (Cell.NUMBER, Cell.DATE) for line in later for part in line)


@dataclass
class _Tally:
    """Counts the cells of one file, over all of its sheets and with the empty ones."""

    cells: int = 0

    def sheet(self, name: str, records: Iterable[tuple[int, list[str]]], delimiter: str = "") -> Sheet:
        sheet = Sheet(name, [], [], delimiter)
        for line, row in records:
            self.cells += len(row) or 1
            if line > MAX_ROWS + 1 or len(row) > MAX_COLUMNS or self.cells > MAX_CELLS:
                raise InputError(
                    f"line {line}: past the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns "
                    f"or {MAX_CELLS:,} cells; export less"
                )
            while row and not row[-1]:
                row.pop()
            sheet.rows.append(row)
            sheet.lines.append(line)
        return sheet


def split_workbook(data: bytes) -> list[Sheet]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile never yields more than the declared size, so this bounds what is unpacked.
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"unpacks to more than {MAX_UNPACKED_BYTES / 1e6:,.0f} MB, the limit; save it as CSV"
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl's remarks on styles and extensions that it skips
            return _worksheets(data)
    except InputError:
        raise
    except Exception:  # openpyxl lets through whatever its zip and XML layers raise
        raise InputError(
            "is a zip archive or a damaged workbook; unpack it, or save it as xlsx or CSV"
        ) from None


def _worksheets(data: bytes) -> list[Sheet]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    sheets, tally = [], _Tally()
    for page in book.worksheets:
        page.reset_dimensions()  # many exporters declare a wrong size
        rows = ([_text(value) for value in row] for row in page.iter_rows(values_only=True))
        sheets.append(tally.sheet(page.title, enumerate(rows, 1)))
    return sheets


def _text(value: object) -> str:
    if value is None:
        return ""
    if type(value) in (int, float):
        return Stored(value)
    if isinstance(value, time):
        value = timedelta(
            hours=value.hour, minutes=value.minute, seconds=value.second + value.microsecond / 1e6
        )
    elif isinstance(value, datetime) and value < datetime(1900, 1, 2):
        value -= datetime(1899, 12, 31)  # how Excel stores 24:00
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")
    if isinstance(value, datetime):
        # Excel keeps times as fractions of a day, so a filled-down column drifts off the second.
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    # A workbook stores a text once however many cells show it, and so must we.
    return sys.intern(str(value)[:1000].strip())
