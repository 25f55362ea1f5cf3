"""A blind market's candidate prices, and the limits that keep its arithmetic within 64 bits.

Both follow from the tariff and the pinned terms, so every party works out the same ones.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from hashlib import sha256
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from commonwatt.game.arrays import Array, Integers
from commonwatt.game.search import Slot, sweep_prices
from commonwatt.protocol.crypto.masks import blocks_of
from commonwatt.protocol.terms import BlindTerms, Terms
from commonwatt.protocol.units import MAX_OFFER, PER_CENT, to_cents, to_wire

_ROOM = 62
"""Bits for a weight times an amount. The search compares two such products by their difference's sign."""


class SlotSweep(NamedTuple):
    prices: tuple[int, ...]
    """Empty where the tariff leaves no room for a price."""
    weights: NDArray[np.uint64]
    """Retail less the fee and each price, over their common factor."""
    offer_bits: int
    most_demand: float
    """In kWh."""


@lru_cache(maxsize=2048)
def slot_sweep(terms: BlindTerms, retail: int, feed_in: int) -> SlotSweep:
    slot = Slot(0.0, to_cents(retail), to_cents(feed_in), terms.margin, terms.cost, terms.agreement)
    prices = np.rint(sweep_prices(slot, terms.step) * PER_CENT).astype(np.int64)
    savings = to_wire(slot.worth) - prices
    weights = savings // max(int(np.gcd.reduce(savings, initial=0)), 1)
    heaviest, bits = max(int(weights.max(initial=0)), 1), (MAX_OFFER * terms.per_kwh).bit_length()
    most_demand = 0.999 * 2**_ROOM / heaviest / terms.per_kwh
    if terms.cost == "paper":  # All that is offered is bought, whatever the demand.
        bits = min(bits, _ROOM - heaviest.bit_length() - (terms.homes - 1).bit_length())
        most_demand = math.inf
    return SlotSweep(tuple(prices.tolist()), weights.astype(np.uint64), max(bits, 1), most_demand)


@dataclass(frozen=True, eq=False)
class Sweep:
    """One window. The flat arrays have an entry for each price of each slot, as a bid does."""

    window: range
    stamps: tuple[int, ...]
    retail: tuple[int, ...]
    feed_in: tuple[int, ...]
    slots: tuple[SlotSweep, ...]
    allowed: int
    """The most that the terms let a home offer, in units."""

    @cached_property
    def prices(self) -> tuple[tuple[int, ...], ...]:
        return tuple(slot.prices for slot in self.slots)

    @cached_property
    def flat_prices(self) -> NDArray[np.int64]:
        return np.fromiter(chain.from_iterable(self.prices), np.int64)

    @cached_property
    def flat_slots(self) -> NDArray[np.int64]:
        """Indices in the calendar."""
        return np.repeat(self.window, list(map(len, self.prices)))

    @cached_property
    def blocks(self) -> bytes:
        return blocks_of(np.repeat(self.stamps, list(map(len, self.prices))), self.flat_prices)

    @cached_property
    def digest(self) -> str:
        return sha256(self.blocks).hexdigest()[:16]

    @cached_property
    def most_offer(self) -> int:
        """What is allowed, or less if the arithmetic holds less."""
        return min(self.allowed, (1 << min(slot.offer_bits for slot in self.slots)) - 1)

    def searched(self, demand: Sequence[float], begun: int = 0) -> list[int]:
        """The positions of the slots that have room for a price, and a demand that the search can weigh."""
        slots = enumerate(self.slots[begun:], begun)
        return [at for at, slot in slots if slot.prices and 0 < demand[at] <= slot.most_demand]

    def unsearchable(self, demand: Sequence[float]) -> list[int]:
        """The positions of those whose demand is too large for 64-bit arithmetic at their tariff."""
        return [at for at, slot in enumerate(self.slots) if slot.prices and demand[at] > slot.most_demand]


def allowed_offer(terms: BlindTerms) -> int:
    """In units."""
    return max(round((terms.max_offer or MAX_OFFER) * terms.per_kwh), 1)


@lru_cache(maxsize=4)
def window_sweep(terms: Terms, window: range, retail: tuple[int, ...], feed_in: tuple[int, ...]) -> Sweep:
    assert terms.blind
    sweep_of = (
        slot_sweep.__wrapped__ if terms.live else slot_sweep
    )  # A live party has time, and should not grow.
    slots = tuple(sweep_of(terms.blind, *tariff) for tariff in zip(retail, feed_in, strict=True))
    return Sweep(window, terms.calendar.stamps(window), retail, feed_in, slots, allowed_offer(terms.blind))


def distinct_sweeps(terms: BlindTerms, retail: Array, feed_in: Array) -> tuple[Iterator[SlotSweep], Integers]:
    """For a tariff in cents: a sweep for each pair of prices that occurs, and the number of each slot's."""
    pairs, which = np.unique(retail + 1j * feed_in, return_inverse=True)  # Far quicker than unique rows.
    return (slot_sweep(terms, to_wire(pair.real), to_wire(pair.imag)) for pair in pairs.tolist()), which


class Limits(NamedTuple):
    prices: int
    """The most in any window, and so in one message."""
    offer_kwh: float
    """The most that one home may offer."""
    demand_kwh: Array
    """The most that the SFC may ask for in each slot, its battery's charging included."""


def limits(terms: BlindTerms, retail: Array, feed_in: Array, horizon: int) -> Limits:
    """For a whole run's tariff, in cents. Check first that no one slot has too many prices to list."""
    sweeps, which = distinct_sweeps(terms, retail, feed_in)
    sizes, bits, demand = np.array([(len(s.prices), s.offer_bits, s.most_demand) for s in sweeps]).T
    in_windows = np.add.reduceat(sizes[which], np.arange(0, len(retail), horizon))
    offer = min((2 ** int(bits.min()) - 1) / terms.per_kwh, MAX_OFFER)
    return Limits(int(in_windows.max()), offer, demand[which])
