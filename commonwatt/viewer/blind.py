"""A blind search for the page: the point that was opened, and the curve that was not.

No message holds the curve. It is worked out for the observer from the homes' own folders.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from commonwatt.errors import InputError
from commonwatt.game.arrays import Array, Integers
from commonwatt.game.cost import cost
from commonwatt.game.ru import offer
from commonwatt.protocol.messages import Outcome
from commonwatt.protocol.ru.household import Household, Outlook
from commonwatt.protocol.sweep import allowed_offer, slot_sweep
from commonwatt.protocol.terms import BlindTerms
from commonwatt.protocol.units import MAX_PRICES, PER_CENT, to_cents
from commonwatt.runs.folder import RunFolder

_LEAST_BYTES = 2**13
"""What a home's folder counts as, however little it holds."""
_AT_ONCE = 2**19
"""Homes times prices."""
_NOT_HERE = "the folder of {} is not in this run folder"


@dataclass
class Curve:
    """At each candidate price."""

    prices: list[float]
    supply: list[float]
    sellers: list[int]
    costs: list[float]


@dataclass
class Opened:
    """One slot. Prices and costs are in cents."""

    slot: int
    at: int
    """The outcome's place in the trace."""
    demand: float
    price: float | None
    supply: float
    share: float
    cost: float
    checked: bool
    void: bool
    asked: tuple[int, float, float]
    """How many prices there were, the lowest and the highest."""
    curve: Curve | str
    """Or why there is none to show."""


class _Counted(NamedTuple):
    """The homes whose offers make a window's curves."""

    first: int
    values: Array
    """Of those with a perfect forecast: by home, quantity, and slot from the `first`."""
    forecasters: list[Household]


class BlindSearches:
    def __init__(self, run: RunFolder, terms: BlindTerms, most_bytes: int) -> None:
        """`most_bytes` limits what is read of the homes' folders."""
        self._run, self._terms, self._most_bytes = run, terms, most_bytes

    def opened(
        self, at: int, outcome: Outcome, first: int, tariffs: Mapping[int, tuple[int, int]]
    ) -> list[Opened]:
        """The outcome's slots, from `first`, but for any whose tariff the trace lacks."""
        terms, found = self._terms, []
        homes = self._counted(outcome, slice(first, first + len(outcome.slots)))
        columns = zip(outcome.demand_kwh, outcome.prices, outcome.supply_kwh, outcome.shares, strict=False)
        slots = range(first, self._run.manifest.terms.calendar.slots)[: len(outcome.slots)]
        for slot, (demand, wire_price, supply, share) in zip(slots, columns, strict=False):
            tariff = tariffs.get(slot)  # No market has one as wide as this, but an edited trace may.
            if tariff is None or to_cents(tariff[0] - tariff[1]) > 2 * MAX_PRICES * terms.step:
                continue
            retail, price = to_cents(tariff[0]), None if wire_price is None else to_cents(wire_price)
            sweep = np.array(slot_sweep(terms, *tariff).prices, np.int64)
            prices = sweep / PER_CENT
            curve = (
                homes
                if isinstance(homes, str)
                else self._curve(self._offers(homes, slot, sweep, tariff), prices, demand, retail)
            )
            if isinstance(curve, Curve) and price is not None:
                expected = dict(zip(curve.prices, curve.supply, strict=True)).get(price, np.inf)
                if abs(expected - supply) > 1e-3 + 1e-6 * terms.homes:
                    curve = "the homes' folders do not give the total that was opened"
            paid = (
                retail * demand
                if price is None
                else float(cost(price, supply, demand, retail, terms.cost, terms.fee))
            )
            asked = (len(prices), float(prices.min(initial=retail)), float(prices.max(initial=-np.inf)))
            found.append(
                Opened(
                    slot,
                    at,
                    demand,
                    price,
                    supply,
                    share,
                    paid,
                    outcome.checked,
                    bool(outcome.void),
                    asked,
                    curve,
                )
            )
        return found

    def _offers(
        self, homes: _Counted, slot: int, sweep: Integers, tariff: tuple[int, int]
    ) -> Iterator[Array]:
        """kWh by home and price, for some homes at a time."""
        values, batch = homes.values[:, :, slot - homes.first], _AT_ONCE // max(len(sweep), 1)
        for start in range(0, len(values), batch):
            yield offer(sweep / PER_CENT, *values[start : start + batch].T[:, :, None])
        terms = self._run.manifest.terms
        retail, feed_in = (np.broadcast_to(to_cents(price), terms.calendar.slots) for price in tariff)
        outlook = Outlook.of(terms.calendar, terms.horizon, terms.lag, retail, feed_in)
        for home in homes.forecasters:
            yield home.offers(np.full(len(sweep), slot), sweep, outlook)[None]

    def _curve(self, offers: Iterator[Array], prices: Array, demand: float, retail: float) -> Curve:
        units, sellers = np.zeros(len(prices)), np.zeros(len(prices), np.int64)
        for kwh in offers:
            offered = np.rint(kwh * self._terms.per_kwh).clip(max=allowed_offer(self._terms))
            units += offered.sum(axis=0)
            sellers += (offered > 0).sum(axis=0)
        supply = units / self._terms.per_kwh
        costs = cost(prices, supply, demand, retail, self._terms.cost, self._terms.fee)
        return Curve(prices.tolist(), supply.round(3).tolist(), sellers.tolist(), costs.round(4).tolist())

    def _counted(self, outcome: Outcome, slots: slice) -> _Counted | str:
        """Or why their values cannot be had."""
        if self._homes is None:
            return "the homes' folders are too large to read for this page"
        values, forecasters = [], []
        for ru, home in self._homes.items():
            if ru in outcome.left_out:
                continue
            if isinstance(home, str):
                return home.format(self._run.manifest.names[ru])
            if home.forecasts:
                forecasters.append(home)
            else:
                values.append((home.stated_k[slots], home.generation[slots], home.essential[slots]))
        if not values and not forecasters:
            return "no RU was counted"
        return _Counted(slots.start, np.array(values or np.empty((0, 3, len(outcome.slots)))), forecasters)

    @cached_property
    def _homes(self) -> dict[str, Household | str] | None:
        """Each home's values, or why its offers do not follow from them. None if they are too much to read."""
        manifest, sizes = self._run.manifest, {}
        if len(manifest.names) * _LEAST_BYTES > self._most_bytes:
            return None
        for ru in manifest.names:
            try:
                sizes[ru] = max((self._run.party(ru).path / "inputs.json").stat().st_size, _LEAST_BYTES)
            except OSError:
                continue
        if sum(sizes.values()) > self._most_bytes:
            return None
        homes = {ru: self._home(ru) if ru in sizes else _NOT_HERE for ru in manifest.names}
        homes.update(dict.fromkeys(manifest.custom, "{} answers with a response function of its own"))
        homes.update(
            dict.fromkeys(manifest.behaviours.keys() & homes, "{} sent false offers, and was counted")
        )
        return homes

    def _home(self, ru: str) -> Household | str:
        try:
            return self._run.household(ru) or _NOT_HERE
        except InputError:
            return "the folder of {} cannot be read"
