"""What the SFC has learned about one slot: each group's total at each price that it asked."""

from dataclasses import replace
from typing import Literal

import numpy as np

from commonwatt.game.agreement import TICKS
from commonwatt.game.arrays import Array, Flags
from commonwatt.game.search import Curve, Slot, best

Absence = Literal["silent", "away", "refused", "impossible", "unpinned"]

_NOISE = 1e-7
"""kWh: above the error of a float, below one milliwatt-hour."""


def falls(sums: Array) -> Flags:
    """From kWh by rising price and group: whether each group offers less at a higher price."""
    return np.asarray((sums[1:] < sums[:-1] - _NOISE).any(axis=0))


class SlotSupply:
    def __init__(self, index: int, slot: Slot, ceilings: Array) -> None:
        """`ceilings` holds the most that each group could possibly offer."""
        self.index = index
        self._without_battery = slot.demand
        self.battery = 0.0
        self.slot = slot if slot.demand >= 0 else replace(slot, demand=0.0)
        """Its demand is what there is to buy, the battery's included."""
        self.prices: list[int] = []
        """In ticks."""
        self.rounds: list[int] = []
        """The round in which each price was asked."""
        self.sums = np.empty((0, len(ceilings)))
        """kWh by price and group."""
        self.counted = np.ones(len(ceilings), dtype=bool)
        self.left_out: dict[int, Absence] = {}
        self.revision = 0
        """Rises whenever the cost at prices already asked changes."""
        self._ceilings = ceilings
        self._curve: Curve | None = None

    @property
    def curve(self) -> Curve:
        """Supply from the groups that are still counted, so that costs at all prices stay comparable."""
        if self._curve is None:
            self._curve = Curve(np.array(self.prices) / TICKS, self.sums[:, self.counted].sum(axis=1))
        return self._curve

    @property
    def best(self) -> int | None:
        return best(self.slot, self.curve)

    @property
    def has_sellers(self) -> bool:
        """Whether any group is still counted."""
        return len(self.left_out) < len(self.counted)

    @property
    def rounds_asked(self) -> int:
        return len(set(self.rounds))

    def set_battery(self, kwh: float) -> None:
        if kwh != self.battery:
            self.battery = kwh
            self.slot = replace(self.slot, demand=max(self._without_battery + kwh, 0.0))
            self.revision += 1

    def leave_out(self, group: int, reason: Absence) -> None:
        if self.counted[group]:
            self.counted[group] = False
            self.left_out[group] = reason
            self.revision += 1
            self._curve = None

    def learn(self, round: int, prices: tuple[int, ...], sums: Array) -> list[int]:
        """Add a round's totals. Returns the groups that are now left out because theirs are impossible."""
        self.prices += prices
        self.rounds += [round] * len(prices)
        self.sums = np.concatenate((self.sums, sums))
        self._curve = None
        # A negative masked total wraps round to an absurdly large one.
        impossible = (sums > self._ceilings).any(axis=0) | falls(self.sums[np.argsort(self.prices)])
        groups: list[int] = np.flatnonzero(impossible & self.counted).tolist()
        for group in groups:
            self.leave_out(group, "impossible")
        return groups
