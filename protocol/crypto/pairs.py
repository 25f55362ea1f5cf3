"""The masks of a blind bid: one for each pair of the three, so that every mask has two holders.

A pair derives a joint key from the keys that the roster has. An RU agrees its mask's key with that one, once both
of the pair have signed its public half. An offer is then its masked word less three masks, which is a replicated
sharing: the party in place i holds share i with the place before it, and share i + 1 with the place after.
"""

from collections.abc import Mapping

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.crypto.sharing import Words
from commonwatt.protocol.crypto.signing import read_signature
from commonwatt.protocol.messages import PairKeys
from commonwatt.protocol.terms import THREE
from commonwatt.protocol.topics import Dropped, to_base64


def _masks(key: bytes, blocks: bytes) -> Words:
    """Two words for each block. ECB is the bare cipher: AES as a keyed pseudo-random function."""
    return np.frombuffer(Cipher(algorithms.AES(key), modes.ECB()).encryptor().update(blocks), "<u8").reshape(
        -1, 2
    )


def _signed_part(before: str, after: str) -> bytes:
    return f"pairs/{before}/{after}".encode()


def _genuine(announced: Mapping[str, PairKeys], keys: Keys) -> dict[str, PairKeys]:
    return {
        party: own
        for party, own in announced.items()
        if party in THREE
        and keys.signed_by(party, read_signature(own.signature), _signed_part(own.before, own.after))
    }


def _unsettled(announced: Mapping[str, PairKeys]) -> set[str]:
    """Those that have announced nothing, or else the pairs whose members differ."""
    pairs = [(THREE[share - 1], THREE[share]) for share in range(3)]
    return set(THREE) - announced.keys() or {
        party for pair in pairs for party in pair if announced[pair[0]].after != announced[pair[1]].before
    }


class HeldMasks:
    """The two of each RU's masks that one of the three holds."""

    def __init__(self, keys: Keys) -> None:
        self._keys, place = keys, THREE.index(keys.me)
        self._joint = {
            share: X25519PrivateKey.from_private_bytes(keys.agree(keys.ring.keys[peer], f"joint key {share}"))
            for share, peer in ((place, THREE[place - 1]), ((place + 1) % 3, THREE[(place + 1) % 3]))
        }
        before, after = (key.public_key().public_bytes_raw().hex() for key in self._joint.values())
        signature = to_base64(keys.sign(_signed_part(before, after)))
        self.announced = {keys.me: PairKeys(before=before, after=after, signature=signature)}
        self.awaited = _unsettled(self.announced)
        """Whose announcements are lacking."""
        self._of_ru: dict[str, list[bytes]] = {}

    def learn(self, announced: Mapping[str, PairKeys]) -> None:
        if self.awaited:
            self.announced = self.announced | _genuine(announced, self._keys)
            self.awaited = _unsettled(self.announced) - {self._keys.me}

    def keys_of(self, ru: str) -> list[bytes]:
        if ru not in self._of_ru:
            public = self._keys.ring.keys[ru]
            self._of_ru[ru] = [
                self._keys.agree(public, f"masks {share} of {ru}", own=key)
                for share, key in self._joint.items()
            ]
        return self._of_ru[ru]

    def shares(self, ru: str, blocks: bytes, words: Words) -> Words:
        """This party's two shares of what an RU's masked `words` hide. Each block has an offer and a flag."""
        shares = np.empty((2, *words.shape), np.uint64)
        for own, share, key in zip(shares, self._joint, self.keys_of(ru), strict=True):
            np.subtract(words if share == 0 else np.uint64(0), _masks(key, blocks), out=own)
        return shares


class OwnMasks:
    """An RU's three masks."""

    def __init__(self, keys: Keys, announced: Mapping[str, PairKeys]) -> None:
        if _unsettled(_genuine(announced, keys)):
            raise Dropped("question without the keys of all three")
        try:
            self._keys = [
                keys.agree(announced[party].before, f"masks {share} of {keys.me}")
                for share, party in enumerate(THREE)
            ]
        except ValueError:
            raise Dropped("malformed") from None

    def cover(self, words: Words, blocks: bytes) -> None:
        for key in self._keys:
            words += _masks(key, blocks)
