"""Direct and masked offers: how an RU writes each kind, and how the SFC adds it up."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from commonwatt.game.arrays import Array
from commonwatt.protocol.crypto.masks import Masker, to_milliwatt_hours
from commonwatt.protocol.messages import Offer
from commonwatt.protocol.units import MAX_OFFER, MAX_PRICES, PER_KWH

Rows = tuple[tuple[Any, ...], ...]


class DirectWriter:
    budget = MAX_PRICES
    """How many prices an RU answers in one slot."""
    per_kwh = 1

    def amounts(self, kwh: Array) -> NDArray[Any]:
        """What the RU stores, and is held to."""
        return kwh

    def offer(self, slot: int, round: int, amounts: NDArray[Any], rows: list[slice], blocks: bytes) -> Offer:
        """`rows` holds each slot's part of `amounts`, and `blocks` each amount's slot and price."""
        return Offer(slot=slot, round=round, kwh=_in_rows(amounts, rows))


class MaskedWriter(DirectWriter):
    per_kwh = PER_KWH

    def __init__(self, masker: Masker, budget: int) -> None:
        self._masker, self.budget = masker, budget

    def amounts(self, kwh: Array) -> NDArray[Any]:
        return to_milliwatt_hours(kwh)

    def offer(self, slot: int, round: int, amounts: NDArray[Any], rows: list[slice], blocks: bytes) -> Offer:
        masked = amounts.astype(np.uint64) + self._masker.masks(blocks)
        return Offer(slot=slot, round=round, masked=_in_rows(masked, rows))


def _in_rows(amounts: NDArray[Any], rows: list[slice]) -> Rows:
    return tuple(map(tuple(amounts.tolist()).__getitem__, rows))


class DirectReader:
    dtype: type[np.number[Any]] = np.float64

    def rows(self, offer: Offer) -> Rows | None:
        """None if the offer is of the other kind."""
        return offer.kwh if offer.masked is None else None

    def sums(self, offers: NDArray[Any], starts: NDArray[Any]) -> Array:
        """From amounts by RU and price, to kWh by price and group. `starts` holds each group's first RU."""
        capped: Array = np.minimum(offers, 2.0 * MAX_OFFER)  # Still absurd, but safe to add up.
        return capped.T


class MaskedReader(DirectReader):
    dtype = np.uint64

    def rows(self, offer: Offer) -> Rows | None:
        return offer.masked if offer.kwh is None else None

    def sums(self, offers: NDArray[Any], starts: NDArray[Any]) -> Array:
        """Masks cancel here, in a group whose members all replied."""
        return np.add.reduceat(offers, starts).T / PER_KWH
