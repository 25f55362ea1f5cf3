"""A party's own data file, checked against the invitation."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from commonwatt.agents.folder import Inputs
from commonwatt.errors import InputError
from commonwatt.game.arrays import Array
from commonwatt.game.forecast import DAYS
from commonwatt.joining.invitation import Community
from commonwatt.live import history, tariff
from commonwatt.live.settings import Premises, Saved, measured_keys, read_premises, saved
from commonwatt.protocol.books import Reading
from commonwatt.protocol.live.readings import Metering
from commonwatt.protocol.terms import BatteryTerms, Behaviour, Pinned, RuBehaviour
from commonwatt.protocol.units import MAX_PRICE
from commonwatt.scenario import checks, tables
from commonwatt.scenario.document import read_document
from commonwatt.scenario.homes import check_behaviour, check_home, read_home
from commonwatt.scenario.loader import NO_LIVE_BATTERY, read_grid, read_sfc, read_trustee
from commonwatt.scenario.problems import Problems
from commonwatt.scenario.quantities import DEMAND, ENERGY, Quantities
from commonwatt.series import Series

_WANTED = {
    "ru": "generation, and k or load",
    "sfc": "demand, and any generation or [battery]",
    "grid": "retail and feed_in",
}
_NOT_WITH_A_METER = {
    **dict.fromkeys(("k", "essential", "acts_as_k", "blur"), "a home with a meter has no k"),
    "battery": NO_LIVE_BATTERY,
}


class Unpinned(Pinned):
    """A party's checked data, until it pins a roster. While this file exists, its keys have not been used."""

    version: Literal[1] = 1
    party: str
    inputs: Inputs
    behaviour: Behaviour | RuBehaviour = "honest"
    battery: BatteryTerms | None = None
    essential_share: float = 0.5
    reference_price: float | None = None
    blur: float = 0.0
    feed_in_so_far: float | None = None
    """Of a grid whose tariff is still to arrive: the mean of what it knows, or 0."""

    @property
    def needs_mean_feed_in(self) -> bool:
        return "load" in self.inputs.series and self.reference_price is None

    def mean_feed_in(self, slots: int) -> float | None:
        """The grid's. Any other party has none."""
        feed_in = self.inputs.arrays(slots).get("feed_in")
        return self.feed_in_so_far if feed_in is None else float(np.mean(feed_in))


@dataclass(frozen=True)
class Data:
    """What was read from a party's data file."""

    own: Unpinned
    readings: Mapping[str, Series] = field(default_factory=dict)
    settings: Saved | None = None
    premises: Premises | None = None
    prices: Array | None = None
    """A tariff that is still to arrive, as far as it is known."""
    warnings: tuple[str, ...] = ()


class _Seed(tables.Table):
    version: Literal[1] = 1
    seed: tables.Seed = 0
    name: tables.Name | None = None


class _Metered(tables.Table):
    """The keys that go with a meter."""

    history: Any = None
    forecast: tables.Quantity = "history"


class _MeteredHome(_Metered):
    essential_share: Annotated[float, Field(ge=0, le=1)] = 1.0
    reference_price: Annotated[float, Field(gt=0, le=MAX_PRICE)] | None = None


def read_data(
    path: Path | None, community: Community, party: str, earlier: Mapping[int, Reading] | None = None
) -> Data:
    """`earlier` is the party's history from another market."""
    if path is None and community.roles[party] != "trustee":
        raise InputError(f"--data: {_needs(community, party)}, in a TOML file")
    document, folder = (read_document(path), path.parent) if path else ({}, Path())
    return check_data(document, str(path), folder, community, party, earlier or {})


def _needs(community: Community, party: str) -> str:
    role = community.roles[party]
    return f"{community.label(party)} needs {_WANTED[role]}" + ", or a meter's export" * (
        role == "ru" and community.terms.live
    )


def check_data(
    document: Mapping[str, Any],
    label: str,
    folder: Path,
    community: Community,
    party: str,
    earlier: Mapping[int, Reading],
) -> Data:
    """`label` names the document in errors, and `folder` has the files that it names."""
    role, problems = community.roles[party], Problems(label)
    if role == "trustee":
        if document.keys() - {"behaviour"}:
            raise InputError(f"{label}: the trustee holds no data; leave --data out")
        behaviour = read_trustee(document, community.market.offers, "", problems)
        problems.raise_any()
        return Data(Unpinned(party=party, inputs=Inputs.of(), behaviour=behaviour))
    wanted = _needs(community, party)
    if not document:
        raise InputError(f"{label}: is empty; {wanted}")
    if heading := next((key for key in ("ru", "sfc", "grid", "time", "market") if key in document), None):
        raise InputError(f"{label}: {heading}: {wanted}, at the top of the file and under no heading")
    measured = measured_keys(document)
    if (measured or "meter" in document) and not community.terms.live:
        cause = "a meter needs a live market, and this invitation has no live = true in [time]"
        raise InputError(f"{label}: {', '.join(measured) or '[meter]'}: {cause}")
    premises = read_premises(document, role, folder, problems)
    if "meter" in document and premises is None:
        problems.raise_any()
    top, _ = problems.table(_Seed, {key: document[key] for key in _Seed.model_fields if key in document}, "")
    if top.name not in (None, party, community.names.get(party)):
        problems.add("name", f"is {top.name!r}, but --as names {community.label(party)}")
    keys = {
        key: each for key, each in document.items() if key not in (*_Seed.model_fields, *measured, "meter")
    }
    reading = _Reading(community, party, folder, top.seed, problems)
    if measured:
        data = reading.metered(keys, measured, earlier)
    elif role == "grid" and community.terms.live and tariff.arrives(keys):
        data = reading.arriving(keys)
    else:
        data = reading.fixed(keys)
    problems.raise_any()
    return replace(data, settings=saved(document, folder, premises), premises=premises)


class _Reading:
    def __init__(self, community: Community, party: str, folder: Path, seed: int, problems: Problems) -> None:
        self._community, self._party, self._folder, self._problems = community, party, folder, problems
        self._role, self._terms, self._seed = community.roles[party], community.terms, seed
        self._quantities = Quantities(folder, community.terms.calendar, seed, problems)

    def _data(self, inputs: Inputs, **own: Any) -> Data:
        self._problems.raise_any()
        return Data(Unpinned(party=self._party, inputs=inputs, **own), self._quantities.readings)

    def fixed(self, keys: Mapping[str, Any]) -> Data:
        """Values for the whole period."""
        market, quantities, problems = self._community.market, self._quantities, self._problems
        if self._role == "grid":
            retail, feed_in, behaviour = read_grid(keys, quantities, market.offers, "", problems)
            if retail is not None and feed_in is not None:
                checks.check_sweep(market, len(self._community.names), retail, feed_in, problems)
            return self._data(Inputs.of(retail=retail, feed_in=feed_in), behaviour=behaviour)
        if self._role == "sfc":
            sfc, facility, battery = read_sfc(keys, quantities, market.offers, "", problems, self._terms.live)
            inputs = Inputs.of(**facility._asdict() if facility else {})
            return self._data(inputs, behaviour=sfc.behaviour, battery=battery)
        home, bad = problems.table(tables.Home, keys, "")
        check_home(home, bad, market.offers, "", problems)
        series = {key: values.ravel() for key, values in read_home(home, quantities, "").items()}
        own = {key: getattr(home, key) for key in ("behaviour", "essential_share", "reference_price", "blur")}
        return self._data(Inputs.of(**series), **own)

    def arriving(self, keys: Mapping[str, Any]) -> Data:
        """A live tariff. Its files are read now only to check them, and its feeds are not fetched."""
        grid, _ = self._problems.table(tables.Grid, keys, "")
        check_behaviour(grid.behaviour, self._terms.offers, "", self._problems)
        self._problems.raise_any()
        sources = tariff.Sources({**keys, "seed": self._seed}, self._folder, self._terms.calendar)
        prices = sources.read(self._problems)
        if (whole := ~np.isnan(prices).any(axis=0)).any():
            homes = len(self._community.names)
            checks.check_sweep(
                self._community.market, homes, prices[0, whole], prices[1, whole], self._problems
            )
        feed_in = prices[1][~np.isnan(prices[1])]
        mean = float(feed_in.mean()) if feed_in.size else 0.0
        data = self._data(Inputs.of(), behaviour=grid.behaviour, feed_in_so_far=mean)
        return replace(data, prices=prices, warnings=tuple(sources.warnings))

    def metered(self, keys: dict[str, Any], measured: list[str], earlier: Mapping[int, Reading]) -> Data:
        problems, home = self._problems, self._role == "ru"
        for key in [key for key in keys if key in _NOT_WITH_A_METER]:
            problems.add(key, _NOT_WITH_A_METER[key])
            del keys[key]
        table, bad = problems.table(_MeteredHome if home else _Metered, keys, "")
        response = self._response(table, measured) if isinstance(table, _MeteredHome) and not bad else {}
        series: dict[str, Array | None] = {"history_days": np.full(1, float(DAYS))} if home else {}
        if not isinstance(table.forecast, str):
            own = self._quantities.one(table.forecast, ENERGY if home else DEMAND, "forecast")
            series = {"forecast" if home else "demand": own}
        elif table.forecast != "history":
            problems.add(
                "forecast", 'with a meter, it should be "history", or kWh: a number, a list or a file'
            )
        if table.history is not None:
            earlier = history.from_file(table.history, self._folder, self._terms, problems) | dict(earlier)
        metering = Metering(earlier=dict(earlier), **response)
        return self._data(Inputs.of(**series).model_copy(update={"metering": metering}))

    def _response(self, home: _MeteredHome, measured: list[str]) -> dict[str, Any]:
        """How a home cuts back when the price is high, if it says that it does."""
        if home.essential_share == 1:
            if "essential_share" not in home.model_fields_set and home.reference_price:
                self._problems.add("reference_price", "applies only with an essential_share below 1")
            return {}
        if "load" not in measured:
            self._problems.add("essential_share", "is a share of the load, so it needs generation and load")
        elif home.reference_price is None:
            cause = "missing; give the cents per kWh at which the home would consume just its measured load"
            self._problems.add("reference_price", cause)
        return {"essential_share": home.essential_share, "reference_price": home.reference_price}
