"""From a number, a list, a draw, a file or a pandas Series to one value per slot."""

import reprlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from commonwatt.errors import InputError
from commonwatt.game.arrays import Array
from commonwatt.protocol.calendar import Calendar
from commonwatt.protocol.units import MAX_OFFER, MAX_PRICE
from commonwatt.scenario.problems import Problems, unknown_key
from commonwatt.scenario.tables import MAX_ENERGY
from commonwatt.series import Kind, Reader, Series, Source
from commonwatt.series.indexed import Indexed

_DRAWS = ("uniform", "loguniform")
_SERIES_KEYS = ("series", "unit", "scale", "timezone", "stamp", "cumulative", "gaps", "date_order")
_CHARGES = ("add", "tax")
_ONLY_LIVE = {"topic": "a meter", "url": "the grid's tariff"}
_MOST_ADDED = 8
_MOST_KEPT = 4_000_000
"""Values. A study sends them to the process of each run."""


@dataclass(frozen=True)
class Rule:
    kind: Kind
    least: float
    most: float
    wanted: str
    partial: bool = False
    """Whether NaN may stand for a value that is not known yet."""

    def outside(self, values: Array) -> NDArray[np.intp]:
        inside = (values >= self.least) & (values <= self.most)
        return np.flatnonzero(~(inside | np.isnan(values) if self.partial else inside))


PRICE = Rule("price", -MAX_PRICE, MAX_PRICE, f"within ±{MAX_PRICE:,} cents per kWh")
DEMAND = Rule("energy", 0, MAX_ENERGY, f"from 0 to {MAX_ENERGY:,.0f} kWh")
GENERATION = Rule(
    "generation", 0, MAX_OFFER, f"from 0 to {MAX_OFFER:,} kWh, the most that an offer can carry"
)
ENERGY = Rule("energy", 0, MAX_OFFER, f"from 0 to {MAX_OFFER:,} kWh")
PREFERENCE = Rule("number", 1e-12, 1e15, "above 0 and at most 1e15")


class _Bad(Exception):
    pass


class Readings:
    """What was fitted to the slots for one scenario, so that a study reads no file again for each run."""

    def __init__(self) -> None:
        self._known: dict[tuple[Indexed | None, str, Kind, Calendar], Series] = {}
        self._values = 0

    def read(self, what: Reader | Indexed, source: Source, kind: Kind, calendar: Calendar) -> Series:
        key = what if isinstance(what, Indexed) else None, source.model_dump_json(), kind, calendar
        if (series := self._known.get(key)) is None:
            series = what.read(source, kind, calendar)
            if self._values < _MOST_KEPT:
                self._known[key], self._values = series, self._values + calendar.slots
        return series


class Quantities:
    def __init__(
        self,
        folder: Path,
        calendar: Calendar | None,
        seed: int,
        problems: Problems,
        known: Readings | None = None,
    ) -> None:
        """With no calendar, because [time] is wrong, only what does not depend on it is checked."""
        self._reader, self._calendar, self._problems = Reader(folder), calendar, problems
        self._known = known or Readings()
        self._slots = calendar.slots if calendar else 1
        self._rng = np.random.default_rng(seed)
        self.readings: dict[str, Series] = {}
        """What was read from files, by place."""

    def one(self, value: Any, rule: Rule, place: str) -> Array | None:
        """A quantity of the grid or the SFC. A draw gives each slot its own value."""
        values = self._resolve(value, rule, place, (self._slots,))
        return None if values is None else np.broadcast_to(values, self._slots)

    def many(self, value: Any, rule: Rule, place: str, count: int) -> Array | None:
        """A quantity of `count` RUs, in a shape that broadcasts to RUs by slots. A draw is made once per RU."""
        return self._resolve(value, rule, place, (count, 1))

    def laplace(self, scale: float, count: int) -> Array:
        """One draw for each of `count` RUs, in the shape of `many`."""
        return self._rng.laplace(0, scale, (count, 1))

    def _resolve(self, value: Any, rule: Rule, place: str, shape: tuple[int, ...]) -> Array | None:
        try:
            if isinstance(value, list | np.ndarray):
                return self._list(value, rule)
            if isinstance(value, Indexed):
                return self._series({"series": value}, rule, place)
            if not isinstance(value, dict):
                return np.array([_number(value, rule)])
            if value.keys() & _CHARGES:
                return self._charged(value, rule, place, shape)
            if value.keys() & _DRAWS:
                return self._draw(value, rule, shape)
            if "series" in value:
                return self._series(value, rule, place)
            return self._file(value, rule, place)
        except _Bad as bad:
            self._problems.add(place, str(bad))
        except InputError as error:
            for problem in error.problems:
                self._problems.add(place, problem)
        return None

    def _charged(self, table: dict[str, Any], rule: Rule, place: str, shape: tuple[int, ...]) -> Array | None:
        """A price, plus `add`, and then `tax` per cent on both."""
        if rule.kind != "price":
            raise _Bad("only a price takes `add` and `tax`")
        if not (rest := {key: value for key, value in table.items() if key not in _CHARGES}):
            raise _Bad('`add` and `tax` need a price to start from, as in { file = "spot.xml", add = 14.2 }')
        if place.count(" add") >= _MOST_ADDED:
            raise _Bad(f"`add` is nested more than {_MOST_ADDED} deep")
        base = self._resolve(rest, rule, place, shape)
        added = self._resolve(table.get("add", 0), rule, f"{place.rstrip()} add", shape)
        tax = table.get("tax", 0)
        if isinstance(tax, bool) or not isinstance(tax, int | float) or not -100 < tax <= 1000:
            raise _Bad(f"tax: should be per cent, above -100 and at most 1000, not {reprlib.repr(tax)}")
        if base is None or added is None:
            return None
        values = (base + added) * (1 + tax / 100)
        if (outside := rule.outside(values)).size:
            raise _Bad(
                f"with `add` and `tax` it comes to {values.flat[outside[0]]:g}; it should be {rule.wanted}"
            )
        if series := self.readings.get(place.strip()):
            steps = " and ".join(["`add`"] * ("add" in table) + [f"{tax:g}% tax"] * ("tax" in table))
            doubt = [f"`tax` is in per cent, so {tax:g} is not {100 * tax:g}%"] * (0 < tax < 1)
            self.readings[place.strip()] = replace(
                series,
                description=f"{series.description}; with {steps}, mean {values.mean():,.4f} cents per kWh",
                warnings=(*series.warnings, *doubt),
            )
        return values

    def _list(self, values: list[Any] | Array, rule: Rule) -> Array | None:
        if isinstance(values, np.ndarray) and not rule.outside(values).size:
            numbers = values
        else:
            listed = values.tolist() if isinstance(values, np.ndarray) else values
            numbers = np.array([_number(value, rule, f"value {n} ") for n, value in enumerate(listed, 1)])
        if self._calendar is None:
            return None
        if len(numbers) != self._slots:
            raise _Bad(f"has {len(numbers)} values, but [time] slots is {self._slots}")
        return numbers

    def _draw(self, table: dict[str, Any], rule: Rule, shape: tuple[int, ...]) -> Array:
        (name, bounds), *others = table.items()
        if others or not isinstance(bounds, list) or len(bounds) != 2:
            raise _Bad(
                "a draw is { uniform = [low, high] } or { loguniform = [low, high] }, and nothing else"
            )
        low, high = (_number(bound, rule, "each bound ") for bound in bounds)
        if low > high:
            raise _Bad(f"the low bound {low:g} is above the high bound {high:g}")
        if name == "uniform":
            return self._rng.uniform(low, high, shape)
        if low <= 0:
            raise _Bad("a loguniform draw needs bounds above 0")
        return np.exp(self._rng.uniform(np.log(low), np.log(high), shape)).clip(low, high)

    def _file(self, table: dict[str, Any], rule: Rule, place: str) -> Array | None:
        for key, whose in _ONLY_LIVE.items():
            if key in table:
                raise _Bad(f"`{key}` is for {whose}, in the --data of a party that joins a live market")
        if "file" not in table and len(table) == 1 and (key := next(iter(table))) not in Source.model_fields:
            raise _Bad(f"{key}: {unknown_key(key, ('file', *_DRAWS))}")
        if rule.kind == "price" and (unknown := [key for key in table if key not in Source.model_fields]):
            raise _Bad(f"{unknown[0]}: {unknown_key(str(unknown[0]), (*Source.model_fields, *_CHARGES))}")
        source, bad = self._problems.table(Source, table, f"{place}:")
        if bad or self._calendar is None:
            return None
        return self._keep(
            self._known.read(self._reader, source, rule.kind, self._calendar), source, rule, place
        )

    def _series(self, table: dict[str, Any], rule: Rule, place: str) -> Array | None:
        if unknown := [key for key in table if key not in _SERIES_KEYS]:
            raise _Bad(f"{unknown[0]}: {unknown_key(str(unknown[0]), _SERIES_KEYS)}")
        if not isinstance(indexed := table["series"], Indexed):
            raise _Bad("series: should be a pandas Series with a time index")
        keys = {key: value for key, value in table.items() if key != "series"}
        source, bad = self._problems.table(Source, keys | {"file": "the Series"}, f"{place}:")
        if bad or self._calendar is None:
            return None
        return self._keep(self._known.read(indexed, source, rule.kind, self._calendar), source, rule, place)

    def _keep(self, series: Series, source: Source, rule: Rule, place: str) -> Array:
        assert self._calendar
        if (outside := rule.outside(series.values)).size:
            when = self._calendar.local(int(outside[0])).isoformat()
            raise _Bad(
                f"{source.label} gives {series.values[outside[0]]:g} at {when}; it should be {rule.wanted}"
            )
        self.readings[place.strip()] = series
        return series.values


def _number(value: Any, rule: Rule, which: str = "") -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        if type(value).__name__ == "DataFrame":
            raise _Bad(f"{which}is a DataFrame; give one of its columns")
        forms = "a number" if which else 'a number, a list, { uniform = [low, high] } or { file = "..." }'
        raise _Bad(f"{which}should be {forms}, not {reprlib.repr(value)}")
    if not rule.least <= value <= rule.most:
        raise _Bad(f"{which}should be {rule.wanted}, not {reprlib.repr(value)}")
    return float(value)
