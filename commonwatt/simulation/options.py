"""The options of a run, as a caller gives them."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

if TYPE_CHECKING:
    from commonwatt.protocol.ru.response import Response

StrPath = str | os.PathLike[str]


class RunOptions(TypedDict, total=False):
    out: StrPath | None
    broker: str | Sequence[str] | None
    ca: StrPath | None
    cert: StrPath | None
    key: StrPath | None
    trace: bool
    pace: float
    workers: int | None
    resume: bool
    responses: Mapping[str, Response] | None
    progress: Callable[[int, int], None] | None
    on_folder: Callable[[Path], None] | None
    on_phase: Callable[[str, int, int], None] | None
