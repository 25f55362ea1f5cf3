"""What the three compute on shares: Algorithm 1, the range check and the bills. Each opens its answer alone.

Inputs are a party's two of the three shares that add up to a secret, modulo 2**64, along the first axis.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from commonwatt.protocol.crypto.buckets import buckets_for
from commonwatt.protocol.crypto.gates import (
    add_all,
    all_lanes,
    all_rows,
    and_,
    at_most,
    from_bit_rows,
    number,
    public,
    together,
    tournament,
)
from commonwatt.protocol.crypto.sharing import GRID, MAX_MESSAGE, Bits, Circuit, Program, Session, Words

OFFERS_AT_ONCE = 1 << 15
"""About how many offers are range-checked together. It bounds the memory used."""
_MOST_BITS = 46
"""A larger total is not believed without a range check. So no offer that is billed has more bits."""
FRACTION = 64
"""Bits after the point, in the rates from which a bill is made."""
_SEARCH_WORDS, _CHECK_WORDS, _BILL_WORDS = 24, 8, 200
"""Bounds on the words of ANDs for a price, for an offer that is range-checked, and for a home's bill."""
_SHALLOW_WORDS, _MOST_SHALLOW = 160, 6000
"""The same for a price among few, where the circuits spend ANDs to save exchanges, and for all of those."""


@dataclass(frozen=True)
class Problem:
    """What all three know of a window. For possible totals, weight × bought is below 2**62."""

    weights: tuple[Words, ...]
    """For each slot, what a kWh saves at each of its prices, in any unit."""
    demand: tuple[int, ...] | None
    """For each slot. None buys all that is offered."""
    min_sellers: int
    homes: int
    most_offer: int
    in_range: bool = False
    """Whether every bid has passed the range check."""

    @property
    def total_bits(self) -> int:
        """Before a range check, any total of more bits is suspect. That is every total that is impossible."""
        most = self.homes * self.most_offer
        return most.bit_length() if self.in_range else min((most + 1).bit_length() - 1, _MOST_BITS)

    @property
    def seller_bits(self) -> int:
        """Seller flags count modulo 2 to this power."""
        return self.homes.bit_length() + 1

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(len(weights) for weights in self.weights)


class Winner(NamedTuple):
    position: int
    """Of the price, in its slot."""
    total: int


def search(
    session: Session, problem: Problem, supply: Words, sellers: Words
) -> Program[list[Winner | None] | None]:
    """Each slot's greatest weight × bought, among prices with enough sellers. The last of equals wins.

    The inputs are flat over slots and prices. A slot in which no price has enough sellers gives None, and so does
    the whole search if any total is suspect. Nothing else is opened in either case.
    """
    place, counts, total_bits = session.place, problem.counts, problem.total_bits
    weights, largest = np.concatenate(problem.weights), (1 << total_bits) - 1
    demand = [min(wanted, largest) for wanted in problem.demand or [largest] * len(counts)]
    greatest = max(int(slot.max()) * wanted for slot, wanted in zip(problem.weights, demand, strict=True))
    saving_bits = min(max(greatest.bit_length(), 1), 62)
    demands = np.repeat(np.array(demand, np.uint64), counts)
    positions = np.concatenate([np.arange(count, dtype=np.uint64) for count in counts])

    def each(value: int) -> Words:
        return np.full(len(weights), value, np.uint64)

    def believable(beyond: Bits, count: Bits) -> Circuit[Bits]:
        few = yield from at_most(count, each(problem.homes))
        return (yield from all_lanes(np.concatenate((few, ~beyond), axis=1), len(weights)))

    def best(total: Bits, count: Bits, saving: Bits) -> Circuit[Bits]:
        too_few, short = yield from together(
            at_most(count, each(problem.min_sellers - 1)), at_most(total, demands)
        )
        saving = saving ^ (yield from and_(saving ^ public(weights * demands, saving_bits), ~short))
        # With this as its top bit, a price that has enough sellers beats every one that has not.
        rows = (saving, ~too_few, total, public(positions, max(counts).bit_length()))
        winners = yield from tournament(np.concatenate(rows, axis=1), saving_bits + 1, counts)
        return winners[:, saving_bits:]

    def answer() -> Circuit[Bits]:
        total, count, saving = yield from together(
            number(place, supply, total_bits if problem.in_range else 64),
            number(place, sellers, problem.seller_bits),
            number(place, supply * weights, saving_bits),
        )
        believed, winners = yield from together(
            believable(total[:, total_bits:], count), best(total[:, :total_bits], count, saving)
        )
        trades = yield from and_(winners[:, :1], believed)
        shown = yield from and_(winners[:, 1:], trades)
        return np.concatenate((np.broadcast_to(believed, trades.shape), trades, shown), axis=1)

    rows = yield from session.open((yield from session.evaluate(answer())))
    assert rows is not None
    believed, trades, totals, found = (
        from_bit_rows(part, len(counts)).tolist() for part in np.split(rows, [1, 2, 2 + total_bits])
    )
    if not believed[0]:
        return None
    return [Winner(*won) if trade else None for trade, *won in zip(trades, found, totals, strict=True)]


def range_check(session: Session, problem: Problem, batches: Iterable[Words]) -> Program[list[int]]:
    """The positions of the homes with an offer out of range, or a seller flag that is not its offer's.

    A batch has shape (2, homes, prices, 2), with offers and flags on the last axis.
    """

    def honest(offers: Words, flags: Words, prices: int) -> Circuit[Bits]:
        offer, flag = yield from together(
            number(session.place, offers, 64), number(session.place, flags, problem.seller_bits)
        )
        within, nothing = yield from together(
            at_most(offer, np.full(offers.shape[1], problem.most_offer, np.uint64)),
            all_rows(~offer[:, : problem.most_offer.bit_length()]),
        )
        rows = np.concatenate((within, flag[:, :1] ^ nothing, ~flag[:, 1:]), axis=1)
        return (yield from all_rows(rows.reshape(2, rows.shape[1] * prices, -1)))

    results, lanes = [], []
    for batch in batches:
        yield from session.check()
        # Homes that offer nothing fill the last byte, so that each price starts a new one.
        homes, prices, spare = *batch.shape[1:3], -batch.shape[1] % 8
        offers, flags = (
            np.pad(batch, ((0, 0), (0, spare), (0, 0), (0, 0))).transpose(3, 0, 2, 1).reshape(2, 2, -1)
        )
        results.append((yield from session.evaluate(honest(offers, flags, prices))))
        lanes += [True] * homes + [False] * spare
    passed = yield from session.open(np.concatenate(results, axis=2))
    assert passed is not None
    return [int(home) for home in np.flatnonzero(np.unpackbits(passed)[lanes] == 0)]


def homes_at_once(prices: int) -> int:
    return 8 * max(1, OFFERS_AT_ONCE // (8 * prices))


def bills(
    session: Session, rates: Sequence[Sequence[int]], batches: Iterable[Words]
) -> Program[list[list[int]] | None]:
    """For each home and each list of rates: its offers times those rates, added up and rounded. For the grid alone.

    A batch has shape (2, homes, slots). The exact sums do not fit in 64 bits, so each rate is cut into pieces
    small enough that no sum of offers times pieces can overflow, and those sums are added as longer numbers.
    """
    bits = 63 - _MOST_BITS - len(rates[0]).bit_length()
    shifts = range(0, max(max(map(max, rates)).bit_length(), 1), bits)
    pieces = np.array(
        [[[rate >> shift & ((1 << bits) - 1) for rate in row] for row in rates] for shift in shifts],
        np.uint64,
    )

    def rounded(sums: Words) -> Circuit[Bits]:
        """`sums` has shape (2, pieces, lanes), in whole bytes of lanes."""
        parts = (yield from number(session.place, sums.reshape(2, -1), 64)).reshape(2, 64, len(shifts), -1)
        addends = np.zeros((len(shifts) + 1, 2, FRACTION + 64, parts.shape[-1]), np.uint8)
        addends[-1, :, FRACTION - 1] = 0xFF  # One half.
        for at, shift in enumerate(shifts):
            addends[at, :, shift:] = parts[:, -1:, at]  # The sign: a home that lies can make a sum negative.
            addends[at, :, shift : shift + 64] = parts[:, :, at]
        return (yield from add_all(list(addends)))[:, FRACTION:]

    results, lanes = [], []
    for batch in batches:
        yield from session.check()
        sums = np.einsum("shn,prn->sphr", batch, pieces).reshape(2, len(shifts), -1)
        spare = -sums.shape[2] % 8
        results.append((yield from session.evaluate(rounded(np.pad(sums, ((0, 0), (0, 0), (0, spare)))))))
        lanes += [True] * sums.shape[2] + [False] * spare
    rows = yield from session.open(np.concatenate(results, axis=2), GRID)
    if rows is None:
        return None
    found: list[list[int]] = (
        from_bit_rows(rows, len(lanes))[lanes].astype(np.int64).reshape(-1, len(rates)).tolist()
    )
    return found


def largest_message(prices: int, homes: int, checking: bool = True) -> int:
    """A bound on the bytes of one step, for a window with so many prices. `checking` adds the range check."""
    offers = prices * min(homes + 7, homes_at_once(prices)) * checking
    search = max(_SEARCH_WORDS * prices, min(_SHALLOW_WORDS * prices, _MOST_SHALLOW))
    words, bucket = buckets_for(max(search, _CHECK_WORDS * offers, _BILL_WORDS * (homes + 7)))
    return min(8 * (2 * words + 3) * bucket, MAX_MESSAGE)
