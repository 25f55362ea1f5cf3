"""Blind offers in memory: the same whole numbers as on shares, added up in the clear."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from commonwatt.game.arrays import Array, Flags, Integers
from commonwatt.game.award import Deals
from commonwatt.game.search import Curve, sweep_length
from commonwatt.game.window import Buyer, Declaration, blind_winners
from commonwatt.memory.homes import Neighbourhood
from commonwatt.memory.pricing import Pricer
from commonwatt.memory.search import Search
from commonwatt.protocol.sweep import distinct_sweeps
from commonwatt.protocol.units import PER_CENT, as_announced
from commonwatt.scenario.model import Scenario
from commonwatt.scenario.terms import blind_terms

_OFFERS_AT_ONCE = 16_000
"""So few that each step's arrays stay in the processor's cache."""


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
        return 1024

    def negotiate(self, window: range) -> Deals:
        declaration, at = Declaration(self.buyer, window), slice(window.start, window.stop)
        searched = (self._sizes[at] > 0) & (declaration.demand > 0)
        self.rounds[at] = searched
        prices, totals = np.full(len(window), np.nan), np.zeros(len(window))
        sizes = self._worth_asking(window, searched)
        asked = np.flatnonzero(sizes)
        batches = np.cumsum(sizes[asked]) * len(self.homes.households) // _OFFERS_AT_ONCE
        for first, end in pairwise([*np.flatnonzero(np.diff(batches, prepend=-1)).tolist(), len(asked)]):
            part = asked[first:end]
            found, bids = self._search(
                window.start + part, sizes[part], declaration.demand[part] * searched[part]
            )
            prices[part], totals[part] = found, bids.sum(axis=1) / self._terms.per_kwh
            self.homes.offered[window.start + part] = bids / self._terms.per_kwh
        return declaration.close(prices, totals, searched)

    def _worth_asking(self, window: range, searched: Flags) -> Integers:
        """How many of each slot's prices to ask."""
        at, step = slice(window.start, window.stop), self.market.step
        if self.homes.responders:  # They hear what they would on the broker: the whole window, or nothing.
            return np.where(searched.any(), self._sizes[at], 0)
        if self.pricer:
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
        prices = self._prices[places]
        bids = self._bids(np.repeat(slots, sizes), prices)
        supply, allowed = bids.sum(axis=1), self._enough(bids) & np.repeat(demand > 0, sizes)
        if self.pricer:
            rows = [slice(*ends) for ends in pairwise([*starts.tolist(), len(prices)])]
            ruled = [
                self._rule(self.pricer, index, kwh, prices[row], bids[row])
                for index, kwh, row in zip(slots.tolist(), demand.tolist(), rows, strict=True)
            ]
            return np.array([price for price, _ in ruled]), np.array([bid for _, bid in ruled])
        if self.market.cost == "capped":
            units = np.maximum(np.rint(demand * self._terms.per_kwh), 1).astype(np.int64)
            supply = np.minimum(supply, np.repeat(units, sizes))
        winners = blind_winners(starts, self._weights[places], supply, allowed)
        return np.where(winners >= 0, prices[winners] / PER_CENT, np.nan), bids[winners] * (winners >= 0)[
            :, None
        ]

    def _bids(self, slots: Integers, prices: Integers) -> Integers:
        return np.rint(self.homes.offers(slots, prices) * self._terms.per_kwh).astype(np.int64)

    def _enough(self, bids: Integers) -> Flags:
        return np.asarray(np.count_nonzero(bids, axis=-1) >= self._terms.min_sellers)

    def _rule(
        self, pricer: Pricer, index: int, demand: float, prices: Integers, bids: Integers
    ) -> tuple[float, Integers]:
        """One slot under a user's rule. `min_sellers` holds at its price too."""
        curve = Curve(prices / PER_CENT, bids.sum(axis=1) * self._enough(bids) / self._terms.per_kwh)
        price = pricer.price(index, replace(self.buyer.slot(index), demand=demand), curve) if demand else None
        if price is not None:
            asked = prices == price
            bid = (bids[asked] if asked.any() else self._bids(np.array([index]), np.array([price])))[0]
            if self._enough(bid):
                return price / PER_CENT, bid
        return np.nan, np.zeros_like(bids[0])
