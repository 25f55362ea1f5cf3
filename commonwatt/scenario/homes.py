"""The [[ru]] tables."""

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.game.forecast import DAYS
from commonwatt.game.ru import blurred, calibrate
from commonwatt.protocol.ru.household import Household
from commonwatt.protocol.terms import TRUSTEE, Offers
from commonwatt.scenario import names, tables
from commonwatt.scenario.model import Unit
from commonwatt.scenario.problems import Problems
from commonwatt.scenario.quantities import ENERGY, GENERATION, PREFERENCE, PRICE, Quantities

_RULES = {
    "generation": GENERATION,
    "k": PREFERENCE,
    "essential": ENERGY,
    "load": ENERGY,
    "acts_as_k": PREFERENCE,
    "retail": PRICE,
    "forecast": ENERGY,
}
"""In the order in which they draw from the seed."""


def place_of(number: int, values: Mapping[str, Any]) -> str:
    name = values.get("name")
    return f"[[ru]] {number}" + (f" ({name[:100]!r})" if isinstance(name, str) else "")


class Members:
    """Who the homes are. Where a table's name or count is wrong, nothing that follows from it is checked."""

    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        self._tables: list[tuple[tables.Member, str]] = []
        self.count = 0
        self.known = True
        """Whether every table could be named and counted."""

    def add(self, table: tables.Member, bad: set[str], place: str) -> None:
        misspelt = table.count is None and bool(bad - tables.Ru.model_fields.keys())
        self.known &= not (misspelt or bad & {"name", "count"})
        self.count += table.count or 1
        self._tables.append((table.model_copy(update={"name": None}) if "count" in bad else table, place))

    def names(self, offers: Offers | None) -> list[dict[str, str]]:
        """For each table, its homes' names by id."""
        found: list[dict[str, str]] = []
        seen: dict[str, str] = {}
        for table, place in self._tables:
            found.append({})
            for name in self._names(table, place, offers):
                ru = names.identifier(name)
                # Case is ignored because ids name folders, and many file systems ignore it.
                if ru.lower() in seen:
                    self._refuse(place, f"{name!r} is already taken by {seen[ru.lower()]}")
                    break
                seen[ru.lower()], found[-1][ru] = place, name
        return found

    def _names(self, table: tables.Member, place: str, offers: Offers | None) -> list[str]:
        if table.name is None:
            return []
        whole = "" if table.count else table.name.lower()
        if cause := names.objection(table.name):
            self._refuse(place, cause)
        elif whole in names.RESERVED:
            self._refuse(place, f"{table.name!r} is another party's name")
        elif whole == TRUSTEE and offers == "blind":
            self._refuse(place, f"{table.name!r} is another party's name in a blind market; choose another")
        else:
            return [f"{table.name}-{n}" for n in range(1, table.count + 1)] if table.count else [table.name]
        return []

    def _refuse(self, place: str, cause: str) -> None:
        self.known = False
        self._problems.add(f"{place} name", cause)


def check_home(
    table: tables.Home, bad: set[str], offers: Offers | None, place: str, problems: Problems
) -> None:
    given = table.model_fields_set | bad
    if "load" in given:
        clashes, cause = given & {"k", "essential"}, "follows from load; give either load, or k and essential"
    else:
        clashes, cause = given & {"essential_share", "reference_price"}, "applies only with load"
    for key in sorted(clashes):
        problems.add(f"{place} {key}", cause)
    if bad <= type(table).model_fields.keys():  # Or else it is only misspelt.
        if "generation" not in given:
            problems.add(f"{place} generation", "missing")
        if not given & {"k", "load"}:
            problems.add(place, "needs either k, or a measured load")
    if table.blur and "load" in given:
        problems.add(
            f"{place} blur", "cannot hide a k that follows from load; give k and essential, or no blur"
        )
    elif table.blur and "acts_as_k" in given:
        problems.add(f"{place} blur", "draws the k that the home acts on; give either blur or acts_as_k")
    if isinstance(table.forecast, str | bool) and table.forecast not in ("perfect", "history"):
        forms = '"perfect", "history", or kWh: a number, a list or { file = "..." }'
        problems.add(f"{place} forecast", f"should be {forms}, not {reprlib.repr(table.forecast)}")
    check_behaviour(table.behaviour, offers, place, problems)


def check_behaviour(behaviour: str, offers: Offers | None, place: str, problems: Problems) -> None:
    """For one that only a blind market has."""
    if behaviour != "honest" and offers not in ("blind", None):
        problems.add(f"{place} behaviour", f'"{behaviour}" needs [market] offers = "blind"')


def read_home(table: tables.Home, quantities: Quantities, place: str, count: int = 1) -> dict[str, Array]:
    """The quantities that are given and good, each in a shape that broadcasts to RUs by slots."""
    method = table.forecast if isinstance(table.forecast, str | bool) else None
    given = (key for key in _RULES if key in table.model_fields_set and (key != "forecast" or method is None))
    found = {key: quantities.many(getattr(table, key), _RULES[key], f"{place} {key}", count) for key in given}
    if method == "history":
        found["history_days"] = np.full(1, float(DAYS))
    return {key: values for key, values in found.items() if values is not None}


def calibrated(
    values: Mapping[str, Array], table: tables.Home, mean_feed_in: float, place: str, problems: Problems
) -> dict[str, Array]:
    """A household's series, with `k` and `essential` in place of a load."""
    series = dict(values)
    if (load := series.pop("load", None)) is not None:
        reference = table.reference_price or mean_feed_in
        if reference <= 0:
            cause = f"missing: the mean feed-in price, {reference:g}, is not positive, so it cannot serve"
            cause += (
                "; in this file, set it to the cents per kWh at which the home would consume just its load"
            )
            problems.add(f"{place} reference_price", cause)
        series["k"], series["essential"] = calibrate(load, reference, table.essential_share)
    series.setdefault("essential", np.zeros(1))
    return series


class Homes:
    def __init__(self, raw: list[dict[str, Any]], offers: Offers | None, problems: Problems) -> None:
        """`offers` is None where [market] gives no valid one."""
        self._offers, self._problems = offers, problems
        self.members = Members(problems)
        self._tables = []
        for number, values in enumerate(raw, 1):
            place = place_of(number, values)
            table, bad = problems.table(tables.Ru, values, place)
            if table.external:
                self._check_external(table, place)
            elif "external" not in bad:
                check_home(table, bad, offers, place, problems)
            self.members.add(table, bad, place)
            self._tables.append((table, place))
        self.values: dict[str, dict[str, Array]] = {}
        """Each table's quantities, by its place."""

    def _check_external(self, table: tables.Ru, place: str) -> None:
        for key in sorted(table.model_fields_set & tables.Home.model_fields.keys()):
            self._problems.add(f"{place} {key}", "an external RU keeps its values to itself")
        if self._offers not in ("direct", None):
            self._problems.add(
                "[market] offers", 'an external RU can join only a market with offers = "direct"'
            )

    def read(self, quantities: Quantities) -> None:
        for table, place in self._tables:
            self.values[place] = read_home(table, quantities, place, table.count or 1)

    def blur(self, quantities: Quantities) -> None:
        for table, place in self._tables:
            if table.blur and "k" in (values := self.values[place]):
                values["acts_as_k"] = blurred(values["k"], quantities.laplace(table.blur, table.count or 1))

    def units(self, feed_in: Array | None) -> tuple[Unit, ...]:
        """An RU that is external, or has a problem, gets no household."""
        units, mean = [], 0.0 if feed_in is None else float(np.mean(feed_in))
        for (table, place), named in zip(self._tables, self.members.names(self._offers), strict=True):
            series = {} if feed_in is None else self._series(table, place, mean, len(feed_in))
            for number, (ru, name) in enumerate(named.items()):
                own = {key: rows[number] for key, rows in series.items()}
                load = own.pop("load", None)
                units.append(
                    Unit(name, ru, Household(**own) if own else None, table.behaviour, load, table.blur)
                )
        return tuple(units)

    def _series(self, table: tables.Ru, place: str, mean_feed_in: float, slots: int) -> dict[str, Array]:
        """Each of a household's series, and any load, as RUs by slots."""
        given = self.values[place]
        found = given | calibrated(given, table, mean_feed_in, place, self._problems)
        if not {"generation", "k"} <= found.keys():
            return {}
        return {key: np.broadcast_to(rows, (table.count or 1, slots)) for key, rows in found.items()}
