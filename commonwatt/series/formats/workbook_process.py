"""A script: a workbook on standard input, its cells as JSON on standard output.

Calamine is native code that lays a sheet out whole, so a small file with far-flung cells can ask for gigabytes.
In a process of its own, with limits, that is only a failed read. It imports nothing of ours, to start fast.
"""

import io
import json
import math
import re
import struct
import sys
import zipfile
from collections import Counter
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum

MEMORY = 3 * 2**30
DAY_ZERO = {1900: datetime(1899, 12, 31), 1904: datetime(1904, 1, 1)}


def epoch_of(data: bytes) -> int:
    """The year from which the workbook counts days. Calamine follows it only for cells formatted as dates."""
    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            settings = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
            return 1904 if re.search(rb"""\bdate1904\s*=\s*["'](1|true)""", next(settings, b"")) else 1900
    # [MS-XLS]: the Date1904 record, 0x22, is among the first after the BOF record of the globals.
    opening = re.search(rb"\x09\x08[\x08\x10]\0\0[\x05\x06]\x05\0", data)
    at = opening.start() if opening else len(data)
    while opening and at + 6 <= min(len(data), opening.start() + 20_000):
        record, size, value = struct.unpack_from("<HHH", data, at)
        if record == 0x22:
            return 1904 if value == 1 else 1900
        at += 4 + size
    return 1900


def cell(value: object, zero: datetime) -> str | float:
    if isinstance(value, float) and math.isfinite(value):
        return int(value) if value.is_integer() and abs(value) < 1e16 else value
    if type(value) is int:
        return value
    if type(value) is date:
        value = datetime.combine(value, time())
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    elif isinstance(value, datetime) and timedelta() <= value - zero < timedelta(2):
        value -= zero  # how Excel stores 24:00
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")
    if isinstance(value, datetime):
        # Excel keeps times as fractions of a day, so a filled-down column drifts off the second.
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    return str(value)[:1000].strip()


def merges(rows: list[list[Any]], ranges: list[Any]) -> list[tuple[list[int], list[int]]]:
    """The rows and columns that each merged cell gives its value to.

    A merge that only makes a title, a column or a row bigger gives it to no other.
    """
    width = max(map(len, rows), default=0)
    spans = [
        (range(top, min(bottom + 1, len(rows))), range(left, min(right + 1, width)))
        for (top, left), (bottom, right) in ranges
        if top < len(rows) and left < len(rows[top]) and rows[top][left] != ""
    ]
    own = Counter(column for row in rows if spans for column, value in enumerate(row) if value != "")
    covered = Counter(column for _, across in spans for column in across[1:])
    margin = min(own, default=0)
    found = []
    for down, across in spans:
        title = across[0] == margin and len(rows[down[0]]) == margin + 1
        lines = [line for line in down if rows[line]]
        columns = [c for c in across if c == across[0] or (not title and own[c] >= max(1, covered[c] / 8))]
        if len(lines) * len(columns) > 1:
            found.append((lines, columns))
    return found


def main(cells_left: int) -> None:
    with suppress(ImportError, ValueError, OSError):  # not every system has this limit
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    book = CalamineWorkbook.from_filelike(io.BytesIO(data := sys.stdin.buffer.read()))
    sheets, epoch = [], epoch_of(data)
    for index, about in enumerate(book.sheets_metadata):
        if about.typ != SheetTypeEnum.WorkSheet:
            continue
        sheet = book.get_sheet_by_index(index)
        rows = sheet.to_python(skip_empty_area=False)
        for row in rows:
            while row and row[-1] == "":
                row.pop()
            row[:] = [cell(value, DAY_ZERO[epoch]) for value in row]
        merged = merges(rows, sheet.merged_cell_ranges or [])
        cells_left -= sum(len(lines) * (columns[-1] + 1) for lines, columns in merged)
        if (cells_left := cells_left - sum(map(len, rows))) < 0:
            sys.exit("too many cells")
        sheets.append((about.name, rows, merged))
    sys.stdout.write(json.dumps([epoch, sheets]))


if __name__ == "__main__":
    main(int(sys.argv[1]))
