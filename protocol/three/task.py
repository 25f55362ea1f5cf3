"""What the three compute for one window: the search, after a range check if one is called for."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from commonwatt.game.cost import bought
from commonwatt.protocol.crypto import circuits
from commonwatt.protocol.crypto.circuits import Problem, Winner
from commonwatt.protocol.crypto.pairs import HeldMasks
from commonwatt.protocol.crypto.sharing import Program, Session, Words
from commonwatt.protocol.messages import Outcome, Pin
from commonwatt.protocol.sweep import Sweep
from commonwatt.protocol.terms import BlindTerms


class Task(NamedTuple):
    blind: BlindTerms
    sweep: Sweep
    pin: Pin
    bids: Mapping[str, Words]
    """The masked words of the homes that the pin counts, by price."""
    masks: HeldMasks

    @property
    def is_empty(self) -> bool:
        """Whether it is plain to all that there can be no trade."""
        return len(self.bids) < self.blind.min_sellers or not self._slots

    @property
    def _slots(self) -> list[int]:
        return self.sweep.searched(self.pin.demand_kwh, self.pin.begun or 0)

    def program(self, session: Session) -> Program[Outcome]:
        homes, always_checked = list(self.bids), self.blind.max_offer is not None
        if not always_checked and (winners := (yield from self._search(session, homes, False))) is not None:
            return self.outcome(winners)
        named = yield from circuits.range_check(session, self._problem(homes, False), self._batches(homes))
        culprits = tuple(homes[at] for at in named)
        homes = sorted(set(homes) - set(culprits))
        winners = (
            (yield from self._search(session, homes, True)) if len(homes) >= self.blind.min_sellers else None
        )
        return self.outcome(winners or (), culprits, checked=bool(culprits) or not always_checked)

    def outcome(
        self, winners: Sequence[Winner | None] = (), culprits: tuple[str, ...] = (), checked: bool = False
    ) -> Outcome:
        demand = self.pin.demand_kwh
        prices: list[int | None] = [None] * len(demand)
        supply, shares = [0.0] * len(demand), [0.0] * len(demand)
        for at, winner in zip(self._slots, winners, strict=False):
            if winner and winner.total:
                prices[at], supply[at] = (
                    self.sweep.prices[at][winner.position],
                    winner.total / self.blind.per_kwh,
                )
                shares[at] = float(bought(supply[at], demand[at], self.blind.cost)) / supply[at]
        return Outcome(
            slots=self.sweep.stamps,
            prices=tuple(prices),
            supply_kwh=tuple(supply),
            demand_kwh=demand,
            shares=tuple(shares),
            left_out=self.pin.left_out | dict.fromkeys(culprits, "impossible"),
            checked=checked,
            culprits=culprits or None,
            missed=self.pin.begun,
        )

    def sold(self, outcome: Outcome) -> bytes:
        """Each counted home's masked offers at the outcome's prices."""
        won = np.array([price or 0 for price in outcome.prices])[
            self.sweep.flat_slots - self.sweep.window.start
        ]
        places = np.flatnonzero(self.sweep.flat_prices == won)
        return b"".join(
            words[places, 0].tobytes() for ru, words in self.bids.items() if ru not in outcome.left_out
        )

    def _problem(self, homes: Sequence[str], in_range: bool) -> Problem:
        blind, slots = self.blind, self._slots
        units = tuple(max(round(self.pin.demand_kwh[at] * blind.per_kwh), 1) for at in slots)
        weights, demand = (
            tuple(self.sweep.slots[at].weights for at in slots),
            units if blind.cost == "capped" else None,
        )
        return Problem(weights, demand, blind.min_sellers, len(homes), self.sweep.most_offer, in_range)

    def _searched(self, shares: Words) -> Words:
        """Only the prices of the slots that are searched, which are on the last axis but one."""
        return shares[..., np.isin(self.sweep.flat_slots - self.sweep.window.start, self._slots), :]

    def _shares(self, ru: str) -> Words:
        return self.masks.shares(ru, self.sweep.blocks, self.bids[ru])

    def _search(
        self, session: Session, homes: Sequence[str], in_range: bool
    ) -> Program[list[Winner | None] | None]:
        totals = self._shares(homes[0])
        for ru in homes[1:]:
            totals += self._shares(ru)
        supply, sellers = np.moveaxis(self._searched(totals), -1, 0)
        return circuits.search(session, self._problem(homes, in_range), supply, sellers)

    def _batches(self, homes: Sequence[str]) -> Iterator[Words]:
        at_once = circuits.homes_at_once(len(self.sweep.flat_prices))
        for first in range(0, len(homes), at_once):
            yield self._searched(
                np.stack([self._shares(ru) for ru in homes[first : first + at_once]], axis=1)
            )
