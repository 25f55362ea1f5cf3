"""The starter scenario. Its data files are generated here, not measured."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from commonwatt.errors import InputError

_TIMES = [datetime(2024, 6, 1) + timedelta(minutes=30 * slot) for slot in range(48)]
_HOURS = np.arange(48) / 2 + 0.25


def _bump(centre: float, width: float) -> np.ndarray:
    return np.asarray(np.exp(-(((_HOURS - centre) / width) ** 2)))


def _home(peak_kw: float, noon: float, seed: int) -> Iterator[str]:
    rng = np.random.default_rng(seed)
    solar = 500 * peak_kw * np.maximum(_bump(noon, 4.2) - 0.06, 0) * rng.uniform(0.85, 1, 48)
    load = (110 + 260 * _bump(7.5, 1.2) + 420 * _bump(19, 2)) * rng.uniform(0.8, 1.3, 48)
    yield "Time,Energy Produced (Wh),Energy Consumed (Wh)"
    for time, produced, consumed in zip(_TIMES, solar, load, strict=True):
        yield f"{time:%Y-%m-%d %H:%M},{produced:.0f},{consumed:.0f}"


def _tariff() -> Iterator[str]:
    yield "Time,Import (cents/kWh)"
    for time in _TIMES:
        yield f"{time:%Y-%m-%d %H:%M},{16 if time.hour < 6 else 48 if 16 <= time.hour < 21 else 30}"


def write_starter(folder: Path) -> Path:
    files = {
        "scenario.toml": Path(__file__).with_name("starter.toml").read_text(encoding="utf-8").splitlines(),
        "tariff.csv": _tariff(),
        "flat-1.csv": _home(4, 12, seed=1),
        "flat-2.csv": _home(3, 14, seed=2),
    }
    if taken := [folder / name for name in files if (folder / name).exists()]:
        raise InputError(*(f"{path}: already exists, and is not overwritten" for path in taken))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, lines in files.items():
            (folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    except OSError as error:
        raise InputError(f"{error.filename or folder}: {error.strerror}") from None
    return folder / "scenario.toml"
