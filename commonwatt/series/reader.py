"""From a scenario's file table to one value a slot."""

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from commonwatt.errors import InputError
from commonwatt.protocol.calendar import Calendar
from commonwatt.series.source import Kind, Source
from commonwatt.series.text import decode_text


@dataclass(frozen=True)
class Series:
    values: NDArray[np.float64]
    description: str
    profile: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    filled: int


class Reader:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._rows: dict[Path, list[list[str]]] = {}

    def read(self, source: Source, kind: Kind, calendar: Calendar) -> Series:
        path = self._folder / source.file.replace("\\", "/")
        try:
            if path not in self._rows:
                self._rows[path] = list(csv.reader(decode_text(path.read_bytes(), source.file).splitlines()))
            header, *rows = self._rows[path]
            column = (
                header.index(source.column) if isinstance(source.column, str) else (source.column or 1) - 1
            )
            values = np.array([float(row[column]) for row in rows[: calendar.slots]]) * source.scale
        except (OSError, ValueError, IndexError) as error:
            raise InputError(f"{source.file}: {error}") from None
        if len(values) < calendar.slots:
            raise InputError(f"{source.file}: {len(values)} rows for {calendar.slots} slots")
        return Series(values, f"{source.file}, column {header[column]}", "", (), (), 0)
