"""Algorithm 1 and the range check, on secret shares. Nothing is opened here, and the SFC gets no output.

An exchange costs more than arithmetic, so every circuit is built for few layers, and takes a whole window at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from commonwatt.protocol.crypto.sharing import (
    MAX_MESSAGE,
    SFC,
    Bits,
    Circuit,
    Garbled,
    Program,
    Session,
    Words,
    and_,
    bit_rows,
    from_bit_rows,
    product,
    together,
)

Indices = NDArray[np.intp]
BATCH = 1 << 16
"""About how many offers are range-checked at once. It bounds the memory used."""
PAIRS_PER_STEP = 2000
"""About how many comparisons take as long as one exchange. It shapes the tournament, never its result."""


@dataclass(frozen=True)
class Problem:
    """What all three know of a window. For possible totals, weight × bought and the total are below 2**62."""

    weights: tuple[Words, ...]
    """For each slot, what a kWh saves at each of its prices, in any unit."""
    demand: tuple[int, ...] | None
    """For each slot. None buys all that is offered."""
    min_sellers: int
    homes: int
    offer_bits: int
    """An honest home's offer is below 2**offer_bits."""

    @property
    def total_bits(self) -> int:
        """A total is possible if it is below 2**total_bits, and has no more sellers than there are homes."""
        return self.offer_bits + (self.homes - 1).bit_length()

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(len(weights) for weights in self.weights)


class Half(NamedTuple):
    """The grid's or the trustee's share of a result. Alone, or with the SFC's view, it is random."""

    answer: bytes
    supply: Words
    """The two halves add up to the supply at each price. Only the first exchange goes into them."""


def search(place: int, problem: Problem, supply: Words, sellers: Words) -> Program[Half | None]:
    """Find each slot's greatest weight × bought, among prices with enough sellers. The last of equals wins.

    `supply` and `sellers` are additive shares modulo 2**64, flat over slots and prices.
    """
    session = Session(place)
    supply, sellers = np.split((yield from session.start(np.concatenate((supply, sellers)))), 2)
    total_bits, seller_bits = problem.total_bits, problem.homes.bit_length()
    weights, largest = np.concatenate(problem.weights), (1 << total_bits) - 1
    demand = [min(wanted, largest) for wanted in problem.demand or [largest] * len(problem.weights)]
    greatest = max(int(slot.max()) * wanted for slot, wanted in zip(problem.weights, demand, strict=True))
    saving_bits = min(max(greatest.bit_length(), 1), 62)
    demands = np.repeat(np.array(demand, np.uint64), problem.counts)

    def at_least(addend: Words, bound: Words | int, bits: int) -> tuple[Words, int]:
        """A number whose top bit says whether a secret below 2**bits has reached `bound`."""
        return session.plus(addend, (1 << bits) - bound), bits + 1

    total, count, too_many, enough, covered, saving = yield from session.to_bits(
        [
            (supply, 64),
            (sellers, 64),
            at_least(sellers, problem.homes + 1, seller_bits),
            at_least(sellers, min(problem.min_sellers, problem.homes + 1), seller_bits),
            at_least(supply, demands, total_bits),
            (supply * weights, saving_bits),
        ]
    )

    def possible() -> Circuit[Bits]:
        small, few, over = yield from together(
            below(*total, total_bits), below(*count, seller_bits), top_bit(*too_many)
        )
        return (yield from all_lanes(np.concatenate((small, few, ~over), axis=1), len(weights)))

    def conditions() -> Circuit[Bits]:
        eligible, capped, value = yield from together(top_bit(*enough), top_bit(*covered), add(*saving))
        value = value ^ (yield from and_(capped, value ^ bit_rows(weights * demands, saving_bits)))
        # With `eligible` as its top bit, a price that has enough sellers beats every one that has not.
        wins = yield from tournament(np.concatenate((value, eligible), axis=1), problem.counts)
        return np.concatenate((wins, np.unpackbits(eligible, axis=-1, count=len(weights))), axis=1)

    def answer() -> Circuit[Bits]:
        """A bit for each price that wins, then one that all totals were possible. Without it, none is set."""
        sound, needed = yield from together(possible(), conditions())
        rows = np.ones((2, needed.shape[1] + 1, len(weights) + 1), np.uint8)
        rows[:, 1:, :-1], rows[:, :1] = needed, sound
        return (yield from all_rows(np.packbits(rows, axis=-1)))

    result = yield from session.evaluate(answer())
    return None if place == SFC else Half(session.half_of_bits(result), session.half_of_sum(supply))


def winners(problem: Problem, one: bytes, other: bytes) -> list[int | None] | None:
    """Each slot's winning position, or None where no price has enough sellers. None if a total was impossible."""
    bits = _open(one, other, sum(problem.counts) + 1)
    if not bits.any():
        return None
    found = [np.flatnonzero(slot) for slot in np.split(bits[:-1], np.cumsum(problem.counts)[:-1])]
    if not bits[-1] or any(len(positions) > 1 for positions in found):
        raise Garbled("the answer names no single price")
    return [int(positions[0]) if len(positions) else None for positions in found]


def range_check(place: int, problem: Problem, supply: Words, sellers: Words) -> Program[Half | None]:
    """Find the homes with an offer out of range, or a flag other than 0 or 1. Shares are (homes, prices)."""
    prices = supply.shape[1]
    batch, answer = _batch(prices), b""

    def honest(offer: tuple[Bits, Bits], flag: tuple[Bits, Bits]) -> Circuit[Bits]:
        checks = yield from together(below(*offer, problem.offer_bits), below(*flag, 1))
        rows = np.concatenate(checks, axis=1)
        return (yield from all_rows(rows.reshape(2, rows.shape[1] * prices, -1)))

    for first in range(0, problem.homes, batch):
        shares = np.stack((supply[first : first + batch].T, sellers[first : first + batch].T))
        # Homes that offer nothing fill the last byte, so that each price starts a new one.
        shares = np.pad(shares, ((0, 0), (0, 0), (0, -shares.shape[2] % 8)))
        session = Session(place)
        offers, flags = np.split((yield from session.start(shares.ravel())), 2)
        offer, flag = yield from session.to_bits([(offers, 64), (flags, 64)])
        result = yield from session.evaluate(honest(offer, flag))
        if place != SFC:
            answer += session.half_of_bits(~result)
    return None if place == SFC else Half(answer, np.empty(0, np.uint64))


def culprits(problem: Problem, one: bytes, other: bytes) -> list[int]:
    """The positions of the homes that failed the range check."""
    return [int(home) for home in np.flatnonzero(_open(one, other, problem.homes))]


def largest_message(counts: Sequence[int], homes: int, checking: bool = True) -> int:
    """A bound on the bytes of one step, for slots with these numbers of prices. `checking` adds the range check."""
    prices = 8 * -(-sum(counts) // 8)
    matches = sum(len(level.earlier) for level in _levels(tuple(counts))[:1]) + 7
    # A search sends up to 6 words for each price, or one for each match. A check sends two for each offer.
    words = max(6 * prices, matches, 2 * sum(counts) * min(homes + 7, _batch(sum(counts))) * checking)
    return min(8 * words + 64, MAX_MESSAGE)


def _batch(prices: int) -> int:
    return 8 * max(1, BATCH // (8 * prices))


def _open(one: bytes, other: bytes, count: int) -> NDArray[np.uint8]:
    if not len(one) == len(other) == -(-count // 8):
        raise Garbled(f"halves of {len(one)} and {len(other)} bytes cannot hold an answer of {count} bits")
    return np.unpackbits(np.frombuffer(one, np.uint8) ^ np.frombuffer(other, np.uint8), count=count)


def all_rows(rows: Bits) -> Circuit[Bits]:
    """The AND of all rows, as one row."""
    while (count := rows.shape[1]) > 1:
        half = count // 2
        merged = yield from and_(rows[:, :half], rows[:, half : 2 * half])
        rows = np.concatenate((merged, rows[:, -1:]), axis=1) if count % 2 else merged
    return rows


def all_lanes(rows: Bits, lanes: int) -> Circuit[Bits]:
    """The AND of every bit in the first `lanes` lanes, as one unpacked bit."""
    unused = ~np.packbits(np.ones(lanes, np.uint8))
    octet = yield from all_rows((rows | unused).reshape(2, -1, 1))
    return (yield from all_rows(np.unpackbits(octet, axis=1))) & np.uint8(1)


def carry(generate: Bits, propagate: Bits) -> Circuit[Bits]:
    """The carry out of the top row, given which rows make a carry and which pass one on."""
    both = np.stack((generate, propagate), axis=1)
    while (count := both.shape[2]) > 1:
        low, high = both[:, :, : count - 1 : 2], both[:, :, 1::2]
        merged = (yield from and_(high[:, 1:], low)).copy()
        merged[:, 0] ^= high[:, 0]
        both = np.concatenate((merged, both[:, :, -1:]), axis=2) if count % 2 else merged
    return both[:, 0]


def greater(x: Bits, y: Bits) -> Circuit[Bits]:
    """Whether x > y, which is the carry out of x + ~y."""
    flipped = ~y
    return (yield from carry((yield from and_(x, flipped)), x ^ flipped))


def top_bit(x: Bits, y: Bits) -> Circuit[Bits]:
    """The top row of x + y."""
    odd = x ^ y
    return odd[:, -1:] ^ (yield from carry((yield from and_(x[:, :-1], y[:, :-1])), odd[:, :-1]))


def add(x: Bits, y: Bits) -> Circuit[Bits]:
    """Every row of x + y, by Sklansky's parallel prefix adder."""
    odd, rows = x ^ y, np.arange(x.shape[1] - 1)
    both = np.stack(((yield from and_(x, y)), odd), axis=1)
    span = 1
    while span < len(rows):
        high = rows[rows & span > 0]
        merged = yield from and_(both[:, 1:, high], both[:, :, high // span * span - 1])
        both[:, 0, high] ^= merged[:, 0]
        both[:, 1, high] = merged[:, 1]
        span *= 2
    odd[:, 1:] ^= both[:, 0, :-1]
    return odd


def below(x: Bits, y: Bits, bits: int) -> Circuit[Bits]:
    """Two rows that are both set just if x + y, without its overflow, is below 2**bits."""
    odd, generate = x ^ y, (yield from and_(x, y))
    # A row that sums to zero carries just if either addend has a one there, so the high rows need no adder.
    carried = (odd ^ generate)[:, bits:-1]
    into, zeros = yield from together(
        carry(generate[:, :bits], odd[:, :bits]), all_rows(~(odd[:, bits + 1 :] ^ carried))
    )
    return np.concatenate((~(odd[:, bits : bits + 1] ^ into), zeros), axis=1)


class Level(NamedTuple):
    """One level of a tournament. Neighbours in a slot form a group, in which each meets every other."""

    earlier: Indices
    later: Indices
    """The two entrants of each match."""
    results: Indices
    """For each entrant, a column of places in: [the earlier won each match, the later won it, true]."""
    starts: Indices
    """Each group's first entrant."""
    entrant: Indices
    """For each price, the entrant that it is if it has come this far."""


def tournament(values: Bits, counts: tuple[int, ...]) -> Circuit[Bits]:
    """Unpacked rows that are all set just in the lane of each slot's last greatest value."""
    width, words = values.shape[1], from_bit_rows(values, sum(counts))
    needed: list[Bits] = [np.ones((2, 1, sum(counts)), np.uint8)]
    levels = _levels(counts)
    for level in levels:
        first, second = (bit_rows(words.take(side, axis=1), width) for side in (level.earlier, level.later))
        won = np.unpackbits((yield from greater(first, second))[:, 0], axis=-1, count=len(level.earlier))
        results = np.concatenate((won, won ^ np.uint8(1), np.ones((2, 1), np.uint8)), axis=1).take(
            level.results, axis=1
        )
        if level is not levels[-1]:
            best = yield from all_rows(np.packbits(results, axis=-1))
            results = np.unpackbits(best, axis=-1, count=words.shape[1])
            chosen = product((-results[:, 0].astype(np.uint64)).view(np.uint8), words.view(np.uint8))
            # Parts of products add up before they are sent, so a whole group costs one word.
            (shared,) = yield [np.bitwise_xor.reduceat(chosen.view("<u8"), level.starts).view(np.uint8)]
            words = np.ascontiguousarray(shared).view("<u8")
        needed.append(results.take(level.entrant, axis=2))
    return np.concatenate(needed[1:] or needed, axis=1)


@lru_cache(maxsize=16)
def _levels(counts: tuple[int, ...]) -> list[Level]:
    levels, left, entrant = [], np.array(counts), np.arange(sum(counts))
    for size in _group_sizes(counts)[1]:
        everyone = np.arange(left.sum())
        seat = (everyone - np.repeat(np.cumsum(left) - left, left)) % size
        group = np.cumsum(seat == 0) - 1
        later = np.repeat(everyone, seat)
        other_seat = np.arange(len(later)) - np.repeat(np.cumsum(seat) - seat, seat)
        earlier, match = later - seat[later] + other_seat, np.arange(len(later))
        results = np.full((size - 1, len(everyone)), 2 * len(match))
        results[seat[later] - 1, earlier], results[other_seat, later] = match, len(match) + match
        levels.append(Level(earlier, later, results, np.flatnonzero(seat == 0), entrant))
        left, entrant = -(-left // size), group[entrant]
    return levels


@lru_cache(maxsize=1024)
def _group_sizes(counts: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
    """The least cost in steps, and each level's group size: larger groups take fewer steps, but more matches."""
    longest = max(counts)
    if longest == 1:
        return 0.0, ()
    plans = []
    for size in {min(longest, 2**power + 1) for power in range(1, 9)}:
        cost, sizes = _group_sizes(tuple(-(-count // size) for count in counts))
        matches = sum(count * (min(count, size) - 1) / 2 for count in counts)
        plans.append((cost + 8 + (size - 2).bit_length() + matches / PAIRS_PER_STEP, (size, *sizes)))
    return min(plans)
