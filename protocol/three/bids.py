"""Which bids count in one window. No one of the three can leave a home out, or put in a bid for it.

Each takes bids from the homes until it has all or its own time is up, and then says which it holds. Each fetches
whatever the others list and it lacks. So all three apply one rule to the same bids: a bid counts if two hold it, or
if it bears the home's certified signature. A home with two such bids is left out.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from hashlib import sha256
from typing import NamedTuple

import numpy as np

from commonwatt.game.supply import Absence
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.crypto.sharing import Words
from commonwatt.protocol.crypto.signing import bid_digest, read_signature
from commonwatt.protocol.messages import Bid, Copy, Holding
from commonwatt.protocol.sweep import Sweep
from commonwatt.protocol.terms import THREE
from commonwatt.protocol.topics import MAX_BYTES, Dropped, from_base64, to_base64

_DIGEST = 32


class Count(NamedTuple):
    bids: dict[str, Bid]
    left_out: dict[str, Absence]
    doubled: set[str]
    digest: str


class Bids:
    def __init__(self, rus: Sequence[str], sweep: Sweep, keys: Keys) -> None:
        self._rus, self.sweep, self._keys = rus, sweep, keys
        self.own: dict[str, Bid] = {}
        """Those that came from the homes."""
        self.refused: dict[str, Absence] = {}
        """The homes whose bids this party will not take."""
        self.awaited: set[str] = set()
        self._holdings: dict[str, Holding] = {}
        self._listed: dict[str, dict[str, bytes]] = {}
        """Each party's digests, by home."""
        self._by_digest: dict[bytes, Bid] = {}
        self._missing: dict[bytes, str] = {}
        """The digests that a peer lists and this party has no bid for, with their homes."""
        self._decoded: dict[int, tuple[Bid, bytes]] = {}

    def words(self, bid: Bid) -> Words | None:
        """An offer and a flag for each price, or None if the bid has any other form."""
        if (bid.slot, bid.prices) != (self.sweep.stamps[0], self.sweep.digest):
            return None
        if id(bid) not in self._decoded:
            try:
                self._decoded[id(bid)] = bid, from_base64(bid.words)
            except Dropped:
                return None
        _, words = self._decoded[id(bid)]
        return np.frombuffer(words, "<u8").reshape(-1, 2) if len(words) == len(self.sweep.blocks) else None

    # Collecting

    def take(self, ru: str, bid: Bid) -> None:
        if ru in self.own or ru in self.refused:
            raise Dropped("stale")
        if bid.prices != self.sweep.digest:
            raise Dropped("other prices")
        if bid.key and self.words(bid) is not None:
            self.own[ru] = bid
        else:
            self.refused[ru] = "impossible"
        self.awaited.discard(ru)

    def holding(self, away: Collection[str], begun: int = 0) -> Holding:
        """In a window that nobody is asked about, only those that are away are lacking."""
        absent = (
            ru for ru in self._rus if ru not in self.own and (self.own or ru in away or ru in self.refused)
        )
        digests = b"".join(bid_digest(ru, self.own[ru]) for ru in self._rus if ru in self.own)
        lacking: dict[str, Absence] = {ru: self.refused.get(ru, "away") for ru in absent}
        return Holding(
            slot=self.sweep.stamps[0], lacking=lacking, digests=to_base64(digests), begun=begun or None
        )

    # Comparing

    def compare(self, party: str, holding: Holding) -> None:
        """This party's own must come first."""
        if party in self._holdings:
            raise Dropped("stale")
        digests, holders = from_base64(holding.digests), [ru for ru in self._rus if ru not in holding.lacking]
        if len(digests) not in (0, _DIGEST * len(holders)):
            raise Dropped("malformed")
        listed = {ru: digests[_DIGEST * at : _DIGEST * (at + 1)] for at, ru in enumerate(holders) if digests}
        self._holdings[party], self._listed[party] = holding, listed
        if party == self._keys.me:
            self._by_digest = {digest: self.own[ru] for ru, digest in listed.items()}
        self._missing |= {digest: ru for ru, digest in listed.items() if digest not in self._by_digest}

    def add_copy(self, copy: Copy) -> None:
        if self._missing.pop(digest := bid_digest(copy.ru, copy.bid), None) is None:
            raise Dropped("stale")
        self._by_digest[digest] = copy.bid

    @property
    def unheard(self) -> set[str]:
        """The peers whose holdings are lacking, or else those that list a bid which is."""
        listing = (party for party, own in self._listed.items() if self._missing.keys() & own.values())
        return set(THREE) - self._holdings.keys() or (set(listing) if self._missing else set())

    @property
    def begun(self) -> tuple[int, str]:
        """The most slots that any of the three says have begun, and who says so."""
        return max(
            (min(each.begun or 0, len(self.sweep.window)), who) for who, each in self._holdings.items()
        )

    @property
    def wanted(self) -> tuple[str, ...]:
        """As many of the homes whose bids are lacking as may be copied at once."""
        most = min(100, max(MAX_BYTES // (4 * len(self.sweep.blocks) + 1), 1))
        return tuple(dict.fromkeys(self._missing.values()))[:most]

    def count(self, certified: Mapping[str, str], asked: bool) -> Count:
        """`certified` holds the homes' keys. If nobody was `asked` to bid, a home need only be present."""
        bids: dict[str, Bid] = {}
        left_out: dict[str, Absence] = {}
        doubled, whole = set(), sha256()
        for ru in self._rus:
            holders = Counter(own[ru] for own in self._listed.values() if ru in own)
            valid = [
                each for each, times in holders.items() if times > 1 or self._proves(ru, each, certified)
            ]
            reasons = Counter(own.lacking[ru] for own in self._holdings.values() if ru in own.lacking)
            if len(valid) == 1 and self._fits(ru, valid[0]):
                bids[ru] = self._by_digest[valid[0]]
                whole.update(valid[0])
            elif valid:
                left_out[ru] = "impossible"
                doubled |= {ru} if len(valid) > 1 else set()
            elif asked or reasons.total() > 1:
                left_out[ru] = next((reason for reason, times in reasons.items() if times > 1), "silent")
        return Count(bids, left_out, doubled, whole.hexdigest())

    def _proves(self, ru: str, digest: bytes, certified: Mapping[str, str]) -> bool:
        signature = read_signature(self._by_digest[digest].signature)
        return ru in certified and self._keys.signed_with(certified[ru], signature, digest)

    def _fits(self, ru: str, digest: bytes) -> bool:
        bid = self._by_digest[digest]
        return bid is self.own.get(ru) or (bid_digest(ru, bid) == digest and self.words(bid) is not None)
