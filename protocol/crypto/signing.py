"""Proof of each message's sender, so that the broker need not be trusted.

A signed payload is the plain one with a last field `auth`: a sequence number of 8 bytes, then the proof.
The proof covers the roster, the topic (which names the sender), that number and the plain payload.
What the SFC, the grid or the trustee broadcasts bears an Ed25519 signature. Anything else has few readers, and
bears an HMAC for each, which is far cheaper.
"""

import json
from hashlib import sha256
from hmac import compare_digest

from commonwatt.protocol import topics
from commonwatt.protocol.crypto.keys import TAG, Keys
from commonwatt.protocol.messages import Award
from commonwatt.protocol.terms import TRUSTEE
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


def _confirmed_part(award: Award) -> bytes:
    fields: list[object] = [award.slots, award.prices, award.shares, award.absent]
    if award.absent_throughout is not None:
        fields.append(award.absent_throughout)
    return b"award/" + sha256(json.dumps(fields).encode()).digest()


def confirm(award: Award, keys: Keys) -> str:
    return to_base64(keys.sign(_confirmed_part(award)))


def is_confirmed(award: Award, keys: Keys) -> bool:
    return keys.signed_by(TRUSTEE, from_base64(award.confirmation or ""), _confirmed_part(award))
