"""Workbooks: xlsx, xls, xlsb and ods."""

import json
import subprocess
import sys
from pathlib import Path

from commonwatt.errors import InputError
from commonwatt.series.formats.sheet import MAX_CELLS, Merged, MergedNumber, Sheet, Tally
from commonwatt.series.numbers import Stored

ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SECONDS = 300


def is_workbook(data: bytes) -> bool:
    """For a file that `downloads` has not found to be a plain zip archive."""
    return data.startswith((ZIP, _OLE))


def read_workbook(data: bytes) -> list[Sheet]:
    command = [sys.executable, "-P", str(Path(__file__).with_name("workbook_process.py")), str(MAX_CELLS)]
    try:
        output = subprocess.run(command, input=data, capture_output=True, check=True, timeout=_SECONDS).stdout
    except subprocess.SubprocessError:
        raise InputError(
            f"is {'not a workbook' if data.startswith(ZIP) else 'password-protected'}, a damaged workbook, "
            f"or past the limit of {MAX_CELLS:,} cells; open it, and save the data as xlsx or CSV"
        ) from None
    tally, sheets = Tally(), []
    epoch, found = json.loads(output, parse_int=Stored, parse_float=Stored)
    for name, rows, merges in found:
        _merge(rows, merges)
        sheets.append(Sheet(*tally.take(enumerate(rows, 1)), name, merged=bool(merges), epoch=int(epoch)))
    return sheets


def _merge(rows: list[list[str]], merges: list[list[list[str]]]) -> None:
    """A merge is the rows and the columns that share the value of the first."""
    for lines, columns in ([list(map(int, part)) for part in merge] for merge in merges):
        value = rows[lines[0]][columns[0]]
        shared = MergedNumber(value) if isinstance(value, Stored) else Merged(value)
        for row in (rows[line] for line in lines):
            row += [""] * (columns[-1] + 1 - len(row))
            for column in columns:
                row[column] = shared
