"""Direct and masked offers in memory. Masks cancel, so only their rounding is left of them."""

from collections import defaultdict
from functools import partial
from itertools import chain

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.game.award import Deals
from commonwatt.game.supply import SlotSupply, falls
from commonwatt.game.window import Asked, Bargaining, Buyer
from commonwatt.memory.homes import Neighbourhood
from commonwatt.memory.pricing import Pricer
from commonwatt.memory.search import Search
from commonwatt.protocol.attendance import Attendance
from commonwatt.protocol.crypto.masks import to_milliwatt_hours
from commonwatt.protocol.offers import DirectReader, MaskedReader
from commonwatt.protocol.units import PER_KWH
from commonwatt.scenario.horizon import longest_sweep, most_prices
from commonwatt.scenario.model import Scenario
from commonwatt.scenario.terms import groups_of

_OFFERS_AT_ONCE = 200_000


class RoundsInMemory(Search):
    def __init__(self, scenario: Scenario, buyer: Buyer, homes: Neighbourhood, pricer: Pricer | None) -> None:
        super().__init__(scenario, buyer, homes, pricer)
        self._groups = Attendance(groups_of(self.market, [unit.id for unit in scenario.rus]))
        self._most_prices = longest_sweep(scenario) if pricer else most_prices(scenario)
        self._answers: defaultdict[int, list[Array]] = defaultdict(list)
        """For each slot of the window: kWh by price and RU, in the order asked."""

    @property
    def longest_window(self) -> int:
        return max(_OFFERS_AT_ONCE // (self._most_prices * len(self.homes.households)), 1)

    def negotiate(self, window: range) -> Deals:
        bargaining, self._answers = Bargaining(self.buyer, window, self._groups.ceilings), defaultdict(list)
        away = np.logical_or.reduceat(
            ~self.homes.present[window.start : window.stop], self._groups.starts, axis=1
        )
        for row, group in np.argwhere(away).tolist():
            bargaining.slots[row].leave_out(group, "away")
        if self.buyer.search == "sweep":
            self._sweep(bargaining)
        else:
            self._probe(bargaining)
        chosen = [self._choose(supply) for supply in bargaining.slots]
        for supply, at in zip(bargaining.slots, chosen, strict=True):
            self._note(supply, at)
        return bargaining.close(chosen)

    def _probe(self, bargaining: Bargaining) -> None:
        round, first = 0, bargaining.slots[0].index
        while asked := bargaining.wanted(partial(bargaining.prices, round=round)):
            for (index, prices), sums in zip(asked.items(), self._ask(asked), strict=True):
                bargaining.slots[index - first].learn(round, prices, sums)
            bargaining.end_round(round)
            round += 1
        bargaining.end_search()

    def _sweep(self, bargaining: Bargaining) -> None:
        """No price of a sweep depends on an answer, so all its rounds are asked at once."""
        asked, first = bargaining.wanted(bargaining.sweep), bargaining.slots[0].index
        for (index, prices), sums in zip(asked.items(), self._ask(asked), strict=True):
            supply = bargaining.slots[index - first]
            if self.homes.responders and falls(sums).any():  # It ends when the last group is left out.
                for round, price in enumerate(prices):
                    if supply.has_sellers:
                        supply.learn(round, (price,), sums[round : round + 1])
            else:
                supply.learn(0, prices, sums)
                supply.rounds = list(range(len(prices)))
        bargaining.end_search()

    def _ask(self, asked: Asked) -> list[Array]:
        """For each slot asked, the kWh by price and group."""
        if not asked:
            return []
        sizes = list(map(len, asked.values()))
        prices = np.fromiter(chain.from_iterable(asked.values()), np.int64)
        slots, kwh = np.repeat(list(asked), sizes), np.empty((len(prices), len(self.homes.households)))
        answers = self.homes.answers(slots, prices)
        for part in self.homes.in_parts(len(prices)):
            kwh[part] = self.homes.offers(slots[part], prices[part], answers[part])
        if self.market.offers == "masked":
            amounts = to_milliwatt_hours(kwh)
            kwh, sums = amounts / PER_KWH, MaskedReader().sums(amounts.T, self._groups.starts)
        else:
            sums = DirectReader().sums(kwh.T, self._groups.starts)
        by_slot, first = [], 0
        for index, size in zip(asked, sizes, strict=True):
            self._answers[index].append(kwh[first : first + size])
            by_slot.append(sums[first : first + size])
            first += size
        return by_slot

    def _choose(self, supply: SlotSupply) -> int | None:
        """The position of the slot's price among those asked."""
        if self.pricer is None or not supply.prices or supply.slot.demand <= 0:
            return supply.best
        price = self.pricer.price(supply.index, supply.slot, supply.curve)
        if price is None or not supply.has_sellers:
            return None
        if price not in supply.prices:
            supply.learn(len(supply.rounds), (price,), *self._ask({supply.index: (price,)}))
        at = supply.prices.index(price)
        return at if supply.curve.supply[at] > 0 else None

    def _note(self, supply: SlotSupply, at: int | None) -> None:
        index, homes = supply.index, self.homes
        self.rounds[index] = supply.rounds_asked
        if supply.left_out:
            self.left_out.update(supply.left_out.values())
            homes.counted[index] = np.repeat(supply.counted, self._groups.sizes)
        if at is not None:
            self.best_round[index] = supply.rounds[at]
            homes.offered[index] = np.concatenate(self._answers[index])[at] * homes.counted[index]
