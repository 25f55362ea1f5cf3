"""Arithmetic on shared bits, from AND and XOR, for many numbers side by side.

Every AND must be checked, which costs ten times its own bit, and every layer is an exchange. So where there are few
lanes the circuits are shallow, and where there are many they are lean.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from commonwatt.protocol.crypto.sharing import Bits, Bytes, Circuit, Words

ANDS_PER_STEP = 12_000
"""About how many ANDs take as long as one exchange. It shapes the circuits, never their results."""
_EACH_BIT = (1 << np.arange(8)).astype(np.uint8)[:, None]


def bit_rows(words: Words, width: int) -> Bytes:
    """Slice numbers of shape (..., lanes) into their low bits, of shape (..., width, lanes / 8)."""
    octets = np.ascontiguousarray(words, "<u8")[..., None].view(np.uint8)[..., : -(-width // 8)]
    planes = np.ascontiguousarray(octets.swapaxes(-1, -2))
    rows = np.packbits(planes[..., None, :] & _EACH_BIT, axis=-1)
    return rows.reshape(*words.shape[:-1], -1, rows.shape[-1])[..., :width, :]


def from_bit_rows(rows: Bytes, lanes: int) -> Words:
    """Undo `bit_rows`, for one set of numbers."""
    bits = np.unpackbits(rows, axis=-1, count=lanes).astype(np.uint64)
    words: Words = (bits << np.arange(len(rows), dtype=np.uint64)[:, None]).sum(axis=0)
    return words


def public(words: Words, width: int) -> Bits:
    rows = bit_rows(words, width)
    return np.stack((rows, rows))


def and_(x: Bits, y: Bits) -> Circuit[Bits]:
    """`y` is broadcast to the shape of `x`."""
    return (yield [(x, y)])[0]


def together(*circuits: Circuit[Any]) -> Circuit[list[Any]]:
    """Run circuits side by side, in as many layers as the deepest has."""
    results: list[Any] = [None] * len(circuits)
    replies: dict[int, Any] = dict.fromkeys(range(len(circuits)))
    while True:
        pairs: list[tuple[Bits, Bits]] = []
        spans = {}
        for index, reply in replies.items():
            try:
                asked = circuits[index].send(reply)
            except StopIteration as done:
                results[index] = done.value
            else:
                spans[index] = slice(len(pairs), len(pairs) + len(asked))
                pairs += asked
        if not spans:
            return results
        products = yield pairs
        replies = {index: products[span] for index, span in spans.items()}


def all_rows(rows: Bits) -> Circuit[Bits]:
    """The AND of all rows, as one row."""
    while (count := rows.shape[1]) > 1:
        half = count // 2
        merged = yield from and_(rows[:, :half], rows[:, half : 2 * half])
        rows = np.concatenate((merged, rows[:, -1:]), axis=1) if count % 2 else merged
    return rows


def all_lanes(rows: Bits, lanes: int) -> Circuit[Bits]:
    """The AND of every bit in the first `lanes` lanes, in each bit of one byte."""
    unused = ~np.packbits(np.ones(lanes, np.uint8))
    octet = yield from all_rows((rows | unused).reshape(2, -1, 1))
    return -((yield from all_rows(np.unpackbits(octet, axis=1))) & np.uint8(1))


def _majority(x: Bits, y: Bits, z: Bits) -> Circuit[Bits]:
    return z ^ (yield from and_(x ^ z, y ^ z))


def _in_blocks(x: Bits, length: int) -> Bits:
    """Of shape (2, blocks, length, lanes / 8)."""
    above = np.zeros((2, -x.shape[1] % length, x.shape[2]), np.uint8)
    return np.concatenate((x, above), axis=1).reshape(2, -1, length, x.shape[2])


def _block_carries(x: Bits, y: Bits) -> Circuit[tuple[Bits, Bits]]:
    """For each block of x + y: whether it makes a carry, and whether it passes one on."""
    odd = x ^ y
    makes, passes = (yield from and_(x[:, :, 0], y[:, :, 0])), odd[:, :, 0]
    for row in range(1, x.shape[2]):
        flips, passes = yield [(x[:, :, row] ^ makes, y[:, :, row] ^ makes), (passes, odd[:, :, row])]
        makes = makes ^ flips
    return makes, passes


def greater(x: Bits, y: Bits) -> Circuit[Bits]:
    """Whether x > y, which is the carry out of x + ~y."""
    length = min(3, x.shape[1])
    both = np.stack((yield from _block_carries(_in_blocks(x, length), ~_in_blocks(y, length))), axis=1)
    while (count := both.shape[2]) > 1:
        low, high = both[:, :, : count - 1 : 2], both[:, :, 1::2]
        merged = (yield from and_(low, high[:, 1:])).copy()
        merged[:, 0] ^= high[:, 0]
        both = np.concatenate((merged, both[:, :, -1:]), axis=2) if count % 2 else merged
    return both[:, 0]


def at_most(x: Bits, bound: Words) -> Circuit[Bits]:
    """Whether x is within a public bound, which must fit in its rows."""
    width = max(int(bound.max()).bit_length(), 1)
    over = greater(x[:, :width], public(bound, width))
    if width == x.shape[1]:
        return ~(yield from over)
    low, high = yield from together(over, all_rows(~x[:, width:]))
    return (yield from and_(~low, high))


def add(x: Bits, y: Bits) -> Circuit[Bits]:
    """x + y, without its overflow. Carries ripple within blocks, and cross them by Sklansky's prefix tree."""
    width, lanes = x.shape[1], 8 * x.shape[2]
    length = min(width, 2 if 64 * lanes < ANDS_PER_STEP else 4 if 4 * lanes < ANDS_PER_STEP else width)
    x, y = _in_blocks(x, length), _in_blocks(y, length)
    carry, blocks = np.zeros_like(x[:, :, 0]), np.arange(x.shape[1] - 1)
    if len(blocks):
        both = np.stack((yield from _block_carries(x[:, :-1], y[:, :-1])), axis=1)
        for span in (1 << level for level in range((len(blocks) - 1).bit_length())):
            high = blocks[blocks & span > 0]
            merged = yield from and_(both[:, :, high // span * span - 1], both[:, 1:, high])
            both[:, 0, high] ^= merged[:, 0]
            both[:, 1, high] = merged[:, 1]
        carry[:, 1:] = both[:, 0]
    total = x ^ y
    for row in range(length):
        if row:
            carry = yield from _majority(x[:, :, row - 1], y[:, :, row - 1], carry)
        total[:, :, row] ^= carry
    return total.reshape(2, -1, lanes // 8)[:, :width]


def add_all(addends: Sequence[Bits]) -> Circuit[Bits]:
    """Full adders turn three addends into two, until only two are left."""
    left = np.stack(addends, axis=1)
    while (threes := left.shape[1] // 3) > 0:
        x, y, z = (left[:, at * threes : (at + 1) * threes] for at in range(3))
        carries = np.zeros_like(x)
        if x.shape[2] > 1:
            carries[:, :, 1:] = yield from _majority(x[:, :, :-1], y[:, :, :-1], z[:, :, :-1])
        left = np.concatenate((x ^ y ^ z, carries, left[:, 3 * threes :]), axis=1)
    return (yield from add(left[:, 0], left[:, 1]))


def number(place: int, shares: Words, width: int) -> Circuit[Bits]:
    """The low bits of secrets that are each the sum of three shares, as in Mohassel and Rindal (ABY3, CCS 2018).

    Two parties hold each of those, so it is already shared as bits, with zeros for its other two shares.
    """
    rows = bit_rows(shares, width)
    addends = np.zeros((3, *rows.shape), np.uint8)
    addends[place, 0], addends[(place + 1) % 3, 1] = rows
    return (yield from add_all(list(addends)))


class _Level(NamedTuple):
    """One level of a tournament. Neighbours in a slot form a group, in which each meets every other."""

    seats: NDArray[np.intp]
    """The entrant in each seat of each group. In a group that is short, the last takes the spare seats too."""
    matches: NDArray[np.intp]
    """The earlier and the later seat of each."""
    needed: NDArray[np.intp]
    """For each seat but the first, a column of places in: [the earlier won each match, the later won it]."""


def tournament(entrants: Bits, width: int, counts: tuple[int, ...]) -> Circuit[Bits]:
    """A lane for each slot: the last of its entrants whose first `width` rows are greatest, with all its rows."""
    rows = entrants.shape[1]
    for level in _levels(counts, width, rows):
        seated = np.packbits(np.unpackbits(entrants, axis=-1).take(level.seats, axis=-1), axis=-1)
        earlier, later = (seated[:, :width, side].reshape(2, width, -1) for side in level.matches)
        won = (yield from greater(earlier, later)).reshape(2, -1, seated.shape[-1])
        best = yield from all_rows(np.concatenate((won, ~won), axis=1)[:, level.needed])
        changes = yield from and_(seated[:, :, 1:] ^ seated[:, :, :1], best)
        entrants = seated[:, :, 0] ^ np.bitwise_xor.reduce(changes, axis=2)
    return entrants


@lru_cache(maxsize=16)
def _levels(counts: tuple[int, ...], width: int, rows: int) -> list[_Level]:
    levels, left = [], np.array(counts)
    for size in _group_sizes(counts, width, rows)[1]:
        ends = np.cumsum(left)
        groups = [
            (first, end - 1)
            for end, count in zip(ends, left, strict=True)
            for first in range(end - count, end, size)
        ]
        firsts, lasts = np.array(groups).T
        matches = {pair: at for at, pair in enumerate(combinations(range(size), 2))}
        needed = [
            [
                matches[seat, other] if seat < other else len(matches) + matches[other, seat]
                for other in range(size)
                if other != seat
            ]
            for seat in range(1, size)
        ]
        seats = np.minimum(firsts + np.arange(size)[:, None], lasts)
        levels.append(_Level(seats, np.array(list(matches)).T, np.array(needed).T))
        left = -(-left // size)
    return levels


@lru_cache(maxsize=4096)
def _group_sizes(counts: tuple[int, ...], width: int, rows: int) -> tuple[float, tuple[int, ...]]:
    """The least cost in steps, and each level's group size: larger groups take fewer steps, but more matches."""
    longest = max(counts)
    if longest == 1:
        return 0.0, ()
    plans = []
    for size in {min(longest, each) for each in (2, 3, 5, 9, 17)}:
        groups = tuple(-(-count // size) for count in counts)
        cost, sizes = _group_sizes(groups, width, rows)
        ands = 8 * -(-sum(groups) // 8) * (size - 1) * (size * 7 * width / 6 + rows)
        steps = 4 + (width // 3).bit_length() + (size - 2).bit_length()
        plans.append((cost + steps + ands / ANDS_PER_STEP, (size, *sizes)))
    return min(plans)
