"""Blind offers in memory: the same whole numbers as on shares, added up in the clear."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from commonwatt.game.arrays import Array, Flags, Integers
from commonwatt.game.award import Deals
from commonwatt.game.search import Curve, sweep_length
from commonwatt.game.window import Buyer, Declaration, blind_winners
from commonwatt.memory.homes import Neighbourhood
from commonwatt.memory.pricing import Pricer
from commonwatt.memory.search import Search
from commonwatt.protocol.sweep import allowed_offer, distinct_sweeps
from commonwatt.protocol.units import PER_CENT, as_announced
from commonwatt.scenario.model import Scenario
from commonwatt.scenario.terms import blind_terms

_AT_ONCE = 100_000
"""Prices or RUs, times slots."""
_FORECASTS_A_PRICE = 100
"""With more RUs than this that forecast, their answers are what fills the memory."""
_NO_TRADE = -1


class _Asked(NamedTuple):
    """Prices of one or more slots, with an entry for each."""

    slots: Integers
    prices: Integers
    answers: Array
    """Of the RUs that have a forecast, or a response, which must not be asked twice."""

    def only(self, which: slice | Integers) -> "_Asked":
        return _Asked(self.slots[which], self.prices[which], self.answers[which])


class BlindInMemory(Search):
    def __init__(self, scenario: Scenario, buyer: Buyer, homes: Neighbourhood, pricer: Pricer | None) -> None:
        super().__init__(scenario, buyer, homes, pricer)
        self._terms = blind_terms(self.market, len(scenario.rus))
        self._retail, self._feed_in = as_announced(scenario.retail), as_announced(scenario.feed_in)
        sweeps, which = distinct_sweeps(self._terms, self._retail, self._feed_in)
        tables = [np.array([sweep.prices, sweep.weights], np.int64) for sweep in sweeps]
        sizes = np.array([table.shape[1] for table in tables])
        self._sizes, self._firsts = sizes[which], (np.cumsum(sizes) - sizes)[which]
        """For each slot, how many prices it has, and where they start in the next two."""
        self._prices, self._weights = np.concatenate(tables, axis=1)
        if away := int((~homes.present).sum()):
            self.left_out["away"] = away

    @property
    def longest_window(self) -> int:
        prices = int(self._sizes.max())
        forecasts = prices * len(self.homes.forecasters) // _FORECASTS_A_PRICE
        return max(_AT_ONCE // max(prices, len(self.homes.households), forecasts), 1)

    def negotiate(self, window: range) -> Deals:
        declaration, at = Declaration(self.buyer, window), slice(window.start, window.stop)
        searched = (self._sizes[at] > 0) & (declaration.demand > 0)
        self.rounds[at] = searched
        prices, totals = np.full(len(window), np.nan), np.zeros(len(window))
        sizes = self._worth_asking(window, searched)
        if len(asked := np.flatnonzero(sizes)):
            slots, demand = window.start + asked, declaration.demand[asked]
            prices[asked], bids = self._search(slots, sizes[asked], demand)
            totals[asked] = bids.sum(axis=1) / self._terms.per_kwh
            self.homes.offered[slots] = bids / self._terms.per_kwh
        return declaration.close(prices, totals, searched)

    def _worth_asking(self, window: range, searched: Flags) -> Integers:
        """How many of each slot's prices to ask."""
        at, step = slice(window.start, window.stop), self.market.step
        if self.homes.responders:  # They hear what they would on the broker: the whole window, or nothing.
            return np.where(searched.any(), self._sizes[at], 0)
        if self.pricer or self.homes.forecasters:
            return np.where(searched, self._sizes[at], 0)
        # Once supply has stopped rising, each dearer price saves less than the one before.
        dearest = self.homes.dearest_change(window)
        reach = np.minimum(dearest * (1 + 1e-9) + step, self._retail[at])
        useful = np.maximum(sweep_length(reach, self._feed_in[at], self.market.margin, step), 1) + 1
        return np.where(searched & (dearest > 0), np.minimum(useful, self._sizes[at]), 0)

    def _search(self, slots: Integers, sizes: Integers, demand: Array) -> tuple[Array, Integers]:
        """Each slot's price in cents, and each RU's bid at it. With no trade, they are NaN and 0."""
        starts = np.cumsum(sizes) - sizes
        places = np.repeat(self._firsts[slots] - starts, sizes) + np.arange(sizes.sum())
        asked = self._ask(np.repeat(slots, sizes), self._prices[places])
        supply = np.concatenate(
            [self._supply(self._bids(asked.only(part))) for part in self.homes.in_parts(len(places))]
        )
        if self.pricer:
            rows = map(slice, starts.tolist(), (starts + sizes).tolist())
            found = [
                self._rule(self.pricer, asked.only(row), supply[row], kwh)
                for row, kwh in zip(rows, demand.tolist(), strict=True)
            ]
            chosen = _Asked(*map(np.concatenate, zip(*found, strict=True)))
        else:
            bought = supply
            if self.market.cost == "capped":
                units = np.maximum(np.rint(demand * self._terms.per_kwh), 1).astype(np.int64)
                bought = np.minimum(supply, np.repeat(units, sizes))
            winners = blind_winners(
                starts, self._weights[places], bought, (supply > 0) & np.repeat(demand > 0, sizes)
            )
            chosen = asked.only(winners)._replace(
                prices=np.where(winners >= 0, asked.prices[winners], _NO_TRADE)
            )
        bids = self._bids(chosen)
        traded = (chosen.prices != _NO_TRADE) & (self._supply(bids) > 0)
        return np.where(traded, chosen.prices / PER_CENT, np.nan), bids * traded[:, None]

    def _ask(self, slots: Integers, prices: Integers) -> _Asked:
        return _Asked(slots, prices, self.homes.answers(slots, prices))

    def _bids(self, asked: _Asked) -> Integers:
        units = np.rint(self.homes.offers(*asked) * self._terms.per_kwh).astype(np.int64)
        return np.minimum(units, allowed_offer(self._terms)) if self._terms.max_offer else units

    def _supply(self, bids: Integers) -> Integers:
        """0 at a price that has too few sellers."""
        return np.where(np.count_nonzero(bids, axis=1) >= self._terms.min_sellers, bids.sum(axis=1), 0)

    def _rule(self, pricer: Pricer, asked: _Asked, supply: Integers, demand: float) -> _Asked:
        """The price that a user's rule chooses for one slot."""
        index, curve = int(asked.slots[0]), Curve(asked.prices / PER_CENT, supply / self._terms.per_kwh)
        price = pricer.price(index, replace(self.buyer.slot(index), demand=demand), curve) if demand else None
        if price is None:
            return asked.only(slice(1))._replace(prices=np.array([_NO_TRADE]))
        known = np.flatnonzero(asked.prices == price)
        return asked.only(known) if len(known) else self._ask(asked.slots[:1], np.array([price]))
