"""A blind search for the page: the point that was opened, and the curve that was not.

No message holds the curve. It is worked out for the observer from the homes' own folders.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from commonwatt.errors import InputError
from commonwatt.game.arrays import Array
from commonwatt.game.cost import cost
from commonwatt.game.ru import offer
from commonwatt.protocol.messages import Outcome
from commonwatt.protocol.ru.household import Household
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
            prices = np.array(slot_sweep(terms, *tariff).prices) / PER_CENT
            curve = (
                homes
                if isinstance(homes, str)
                else self._curve(homes[:, :, slot - first], prices, demand, retail)
            )
            if isinstance(curve, Curve) and price is not None:
                expected = dict(zip(curve.prices, curve.supply, strict=True)).get(price, np.inf)
                if abs(expected - supply) > 1e-3 + 1e-6 * len(homes):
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

    def _curve(self, homes: Array, prices: Array, demand: float, retail: float) -> Curve:
        units, sellers = np.zeros(len(prices)), np.zeros(len(prices), np.int64)
        batch, most = _AT_ONCE // max(len(prices), 1), allowed_offer(self._terms)
        for start in range(0, len(homes), batch):
            k, generation, essential = homes[start : start + batch].T[:, :, None]
            offered = np.rint(offer(prices, k, generation, essential) * self._terms.per_kwh).clip(max=most)
            units += offered.sum(axis=0)
            sellers += (offered > 0).sum(axis=0)
        supply = units / self._terms.per_kwh
        costs = cost(prices, supply, demand, retail, self._terms.cost, self._terms.fee)
        return Curve(prices.tolist(), supply.round(3).tolist(), sellers.tolist(), costs.round(4).tolist())

    def _counted(self, outcome: Outcome, slots: slice) -> Array | str:
        """The values that fix the offers, by counted home, quantity and slot. Or why they cannot be had."""
        if self._homes is None:
            return "the homes' folders are too large to read for this page"
        values = []
        for ru, home in self._homes.items():
            if ru not in outcome.left_out:
                if isinstance(home, str):
                    return home.format(self._run.manifest.names[ru])
                values.append((home.stated_k[slots], home.generation[slots], home.essential[slots]))
        return np.array(values) if values else "no RU was counted"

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
