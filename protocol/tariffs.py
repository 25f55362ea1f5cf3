"""The part of the grid's tariff that a party holds. It travels in blocks, so that memory stays flat."""

from hashlib import sha256

import numpy as np
from numpy.typing import ArrayLike

from commonwatt.game.arrays import Array, Integers
from commonwatt.protocol.calendar import Calendar
from commonwatt.protocol.messages import Tariff
from commonwatt.protocol.topics import Dropped, from_base64
from commonwatt.protocol.units import PER_CENT, to_wire

BLOCK = 1024


def block_of(index: int, calendar: Calendar) -> range:
    first = index - index % BLOCK
    return range(first, min(first + BLOCK, calendar.slots))


def digest_of(retail: ArrayLike, feed_in: ArrayLike) -> bytes:
    """Of some slots' prices, in wire units."""
    return sha256(np.array((retail, feed_in), ">i8").tobytes()).digest()


def block_digests(retail: Array, feed_in: Array) -> bytes:
    """For a whole tariff in cents, each block's digest in turn."""
    wire = np.rint(np.array((retail, feed_in)) * PER_CENT)
    return b"".join(digest_of(*wire[:, first : first + BLOCK]) for first in range(0, len(retail), BLOCK))


def roster_digest(retail: Array, feed_in: Array) -> str:
    """What a roster holds of the tariff. With the blocks' digests, it proves any one block."""
    return sha256(block_digests(retail, feed_in)).hexdigest()


class Tariffs:
    def __init__(self, calendar: Calendar, pinned: str | None = None) -> None:
        """`pinned` is the roster's digest of the tariff, if it has one."""
        self._calendar, self._pinned = calendar, pinned
        self._blocks: dict[int, Tariff] = {}

    def add(self, tariff: Tariff) -> None:
        first = self._calendar.index(tariff.start)
        if first is None or first % BLOCK:
            raise Dropped("unknown slot")
        if not len(tariff.retail) == len(tariff.feed_in) == len(block_of(first, self._calendar)):
            raise Dropped("malformed")
        if self._pinned:
            digests, own = from_base64(tariff.digests or ""), digest_of(tariff.retail, tariff.feed_in)
            listed = digests.startswith(own, first // BLOCK * len(own))
            if not listed or sha256(digests).hexdigest() != self._pinned:
                raise Dropped("tariff from the grid that is not the roster's")
        self._blocks.setdefault(first // BLOCK, tariff)

    def missing(self, slots: range) -> list[int]:
        """The stamps of the blocks that these slots need and the party lacks."""
        blocks = range(slots.start // BLOCK, (slots.stop - 1) // BLOCK + 1)
        return [self._calendar.stamp(block * BLOCK) for block in blocks if block not in self._blocks]

    def at(self, index: int) -> tuple[int, int]:
        """Retail and feed-in, in wire units."""
        block, offset = divmod(index, BLOCK)
        tariff = self._blocks[block]
        return tariff.retail[offset], tariff.feed_in[offset]

    def over(self, slots: range) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Retail and feed-in for each of these slots."""
        block, first = divmod(slots.start, BLOCK)
        tariff, part = self._blocks[block], slice(first, first + len(slots))
        retail, feed_in = tariff.retail[part], tariff.feed_in[part]
        if len(retail) == len(slots):
            return retail, feed_in
        rest = self.over(slots[len(retail) :])
        return retail + rest[0], feed_in + rest[1]

    def cents(self, slots: Integers) -> tuple[Array, Array]:
        """Retail and feed-in at each of some slots of one window."""
        first = int(slots.min())
        retail, feed_in = np.array(self.over(range(first, int(slots.max()) + 1)))[:, slots - first] / PER_CENT
        return retail, feed_in

    def unpriced(self, window: range) -> list[int]:
        """The positions of the slots that have no tariff, as only a live market's can."""
        return []

    def forget_before(self, index: int) -> None:
        for block in [block for block in self._blocks if block < index // BLOCK]:
            del self._blocks[block]


class OwnTariffs(Tariffs):
    """The grid's, which lacks none."""

    def __init__(self, calendar: Calendar, retail: Array, feed_in: Array) -> None:
        super().__init__(calendar)
        self._retail, self._feed_in = retail, feed_in

    def missing(self, slots: range) -> list[int]:
        return []

    def over(self, slots: range) -> tuple[tuple[int, ...], tuple[int, ...]]:
        retail, feed_in = (
            prices[slots.start : slots.stop].tolist() for prices in (self._retail, self._feed_in)
        )
        return tuple(map(to_wire, retail)), tuple(map(to_wire, feed_in))
