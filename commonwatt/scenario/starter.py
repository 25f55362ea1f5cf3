"""The starter scenarios. Their data files are generated here, not measured."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from commonwatt.errors import InputError
from commonwatt.game.arrays import Array

Files = Mapping[str, Iterable[str]]
"""Each file's lines, by its name."""

_TIMES = [datetime(2024, 6, 1) + timedelta(minutes=30 * slot) for slot in range(48)]
_HOURS = np.arange(48) / 2 + 0.25
_ROOFS = (9.0, 7.5, 6.0, 6.0, 4.5, 3.0, 0.0, 0.0, 0.0, 0.0)
"""The peak kW of each home in the building."""
_LATITUDE = np.radians(48)


def _bump(centre: float, width: float, hours: Array = _HOURS) -> Array:
    return np.asarray(np.exp(-(((hours - centre) / width) ** 2)))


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


def _a_day() -> Files:
    return {
        "scenario.toml": _shipped("starter.toml"),
        "tariff.csv": _tariff(),
        "flat-1.csv": _home(4, 12, seed=1),
        "flat-2.csv": _home(3, 14, seed=2),
    }


def _a_building() -> Files:
    """An hourly year in central Europe. All roofs share one sky."""
    rng, start, zone = (
        np.random.default_rng(0),
        datetime(2024, 12, 31, 23, tzinfo=UTC),
        ZoneInfo("Europe/Vienna"),
    )
    times = [(start + timedelta(hours=slot)).astimezone(zone) for slot in range(365 * 24)]
    stamps, clock = (
        [time.isoformat(" ", "minutes") for time in times],
        np.array([time.hour + 0.5 for time in times]),
    )
    days = (np.arange(len(times)) + 0.5) / 24
    winter = np.cos(2 * np.pi * (days + 10) / 365)
    sky = (rng.beta(1.6, 1, 365).repeat(24) * (0.85 - 0.1 * winter)).clip(0.1)

    def solar(peak_kw: float, noon: float) -> Array:
        tilt, turn = -0.41 * winter, 2 * np.pi * (days - noon / 24)
        height = np.sin(_LATITUDE) * np.sin(tilt) + np.cos(_LATITUDE) * np.cos(tilt) * np.cos(turn)
        return np.asarray(1.05 * peak_kw * sky * height.clip(0))

    def meter(generation: Array, load: Array) -> Iterator[str]:
        yield "Time,Produced (kWh),Consumed (kWh)"
        yield from map("{},{:.3f},{:.3f}".format, stamps, generation.tolist(), load.tolist())

    files = {"scenario.toml": _shipped("building.toml")}
    for number, peak_kw in enumerate(_ROOFS, 1):
        peaks = 0.35 * _bump(rng.uniform(6.5, 8.5), 1.2, clock) + 0.6 * _bump(rng.uniform(18, 20), 2.2, clock)
        usual = 0.16 + rng.uniform(0, 0.35) * _bump(13, 3.5, clock) + peaks
        load = usual * rng.uniform(0.7, 1.5) * (1 + 0.15 * winter) * rng.lognormal(0, 0.3, len(times))
        files[f"home-{number}.csv"] = meter(solar(peak_kw, rng.uniform(11, 13)), load)
    equipment = (2.2 + 2.5 * _bump(13, 6, clock)) * (1 + 0.2 * winter) * rng.lognormal(0, 0.1, len(times))
    return files | {"facility.csv": meter(solar(4, 12), equipment)}


def _shipped(name: str) -> Iterable[str]:
    return Path(__file__).with_name(name).read_text(encoding="utf-8").splitlines()


def write_starter(folder: Path, building: bool = False) -> Path:
    files = _a_building() if building else _a_day()
    if taken := [folder / name for name in files if (folder / name).exists()]:
        raise InputError(*(f"{path}: already exists, and is not overwritten" for path in taken))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, lines in files.items():
            (folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    except OSError as error:
        raise InputError(f"{error.filename or folder}: {error.strerror}") from None
    return folder / "scenario.toml"
