"""Proof of each message's sender, so that the broker need not be trusted.

A signed payload is the plain one with a last field `auth`: a sequence number of 8 bytes, then the proof.
The proof covers the roster, the topic (which names the sender), that number and the plain payload.
What the SFC, the grid or the trustee broadcasts bears an Ed25519 signature. Anything else has few readers, and
bears an HMAC for each, which is far cheaper.

Awards and bids also bear signatures of their own, so that anyone can pass them on.
"""

import json
from collections.abc import Mapping
from hashlib import sha256
from hmac import compare_digest

from commonwatt.protocol import topics
from commonwatt.protocol.crypto.keys import TAG, Keys
from commonwatt.protocol.messages import Award, Bid, Endorsement, Trouble
from commonwatt.protocol.terms import THREE, TRUSTEE
from commonwatt.protocol.topics import Dropped, from_base64, to_base64

_FIELD = b',"auth":"'
_LONGEST = 128
_WINDOW = 1024
"""How far behind its sender's latest a message may arrive and still be told from a replay."""


def split(payload: bytes) -> tuple[bytes, bytes]:
    """The plain payload, and the text of its `auth` field, which is empty if there is none."""
    at = payload.rfind(_FIELD, max(len(payload) - _LONGEST, 0))
    if at < 0 or not payload.endswith(b'"}'):
        return payload, b""
    return payload[:at] + b"}", payload[at + len(_FIELD) : -2]


def _digest(path: str, number: bytes, plain: bytes) -> bytes:
    return b"message/" + sha256(b"%s\0%s%s" % (path.encode(errors="replace"), number, plain)).digest()


class Signer:
    def __init__(self, keys: Keys, hubs: tuple[str, ...], sequence: int) -> None:
        """`sequence` must be above every number that this party has used before."""
        self._keys, self._hubs = keys, hubs
        self.sequence = sequence
        self._seen: dict[str, tuple[int, int]] = {}
        """For each sender, its highest number, and a bit for each of those before it that has come."""

    def sign(self, path: str, plain: bytes) -> bytes:
        self.sequence += 1
        number, reader = self.sequence.to_bytes(8), topics.addressee(path)
        digest = _digest(path, number, plain)
        if reader is None and self._keys.me in self._hubs:
            proof = self._keys.sign(digest)
        else:
            proof = b"".join([self._keys.tag(each, digest) for each in ((reader,) if reader else self._hubs)])
        return b'%s%s%s"}' % (plain[:-1], _FIELD, to_base64(number + proof).encode())

    def verify(self, path: str, sender: str, payload: bytes) -> bytes:
        """The plain payload of a message that is genuine, new, and meant for this party."""
        plain, text = split(payload)
        auth = from_base64(text, "forged")
        if not self._proves(path, sender, auth[8:], _digest(path, auth[:8], plain)):
            raise Dropped("forged")
        self._check_new(sender, int.from_bytes(auth[:8]))
        return plain

    def _proves(self, path: str, sender: str, proof: bytes, digest: bytes) -> bool:
        keys, reader = self._keys, topics.addressee(path)
        if reader is None and sender in self._hubs:
            return keys.signed_by(sender, proof, digest)
        readers = self._hubs if reader is None else (reader,)
        if keys.me not in readers or sender == keys.me or sender not in keys.ring.keys:
            return False
        at = TAG * readers.index(keys.me)
        return len(proof) == TAG * len(readers) and compare_digest(
            proof[at : at + TAG], keys.tag(sender, digest)
        )

    def _check_new(self, sender: str, number: int) -> None:
        """The sliding window of RFC 4303. A restart forgets it, which is safe: every message may come twice."""
        highest, seen = self._seen.get(sender, (0, 0))
        if number > highest:
            self._seen[sender] = number, (seen << min(number - highest, _WINDOW) | 1) & ((1 << _WINDOW) - 1)
        elif highest - number >= _WINDOW or seen >> (highest - number) & 1:
            raise Dropped("replayed")
        else:
            self._seen[sender] = highest, seen | 1 << (highest - number)


def read_signature(text: str | None) -> bytes:
    """Empty, and so false, unless it is base64."""
    try:
        return from_base64(text or "")
    except Dropped:
        return b""


def award_digest(award: Award) -> bytes:
    fields: list[object] = [award.slots, award.prices, award.shares, award.absent]
    if award.absent_throughout is not None:
        fields.append(award.absent_throughout)
    return sha256(json.dumps(fields).encode()).digest()


def _endorsed_part(digest: bytes, abandoned: int, failed: int) -> bytes:
    return b"endorsement/%d/%d/%s" % (abandoned, failed, digest)


def endorse(digest: bytes, trouble: Trouble, keys: Keys) -> Endorsement:
    signature = to_base64(keys.sign(_endorsed_part(digest, *trouble)))
    return Endorsement(
        abandoned=trouble.abandoned_attempts, failed=trouble.failed_checks, signature=signature
    )


def genuine(
    endorsements: Mapping[str, Endorsement] | None, digest: bytes, keys: Keys
) -> dict[str, Endorsement]:
    """Those that their signers made for the award with this digest."""
    return {
        party: each
        for party, each in (endorsements or {}).items()
        if party in THREE
        and keys.signed_by(
            party, read_signature(each.signature), _endorsed_part(digest, each.abandoned, each.failed)
        )
    }


def is_endorsed(award: Award, keys: Keys) -> bool:
    return len(genuine(award.endorsements, award_digest(award), keys)) == len(THREE)


def is_from_before_upgrade(award: Award, keys: Keys) -> bool:
    """In version 2 the trustee alone signed, under a label that it no longer uses."""
    signature = read_signature(award.confirmation)
    return award.endorsements is None and keys.signed_by(TRUSTEE, signature, b"award/" + award_digest(award))


def bid_digest(ru: str, bid: Bid) -> bytes:
    """What the RU signs."""
    return sha256(f"bid/{ru}/{bid.slot}/{bid.prices}/{bid.key}/{bid.words}".encode()).digest()
