"""Three-party replicated secret sharing of bits, secure with abort against any one of the three. No I/O.

The sharing and its AND gate are those of Araki, Furukawa, Lindell, Nof and Ohara (CCS 2016). A secret is
t0 ^ t1 ^ t2, and the party in place i holds t(i) and t(i+1). All that it receives is masked with a key that it lacks.

A cheat can flip the result of an AND, and nothing else. So before anything is opened, every AND is checked against
random triples, by the cut-and-choose of Furukawa, Lindell, Nof and Weinstein (Eurocrypt 2017). As in Araki et al.
(S&P 2017), the circuit's own gates head the buckets. Here a triple is a word of 64 ANDs: see `buckets.py`.
"""

import secrets
from collections.abc import Generator
from hashlib import sha256
from hmac import compare_digest
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from numpy.typing import NDArray

from commonwatt.protocol.crypto.buckets import SECURITY, buckets_for

SFC, GRID, TRUSTEE = range(3)
MAX_MESSAGE = 700_000
"""Bytes. Anything longer takes several steps, so that a message stays under 1 MB even as base64."""
_KEY, _TAG, _DIGEST = 32, 16, 32

T = TypeVar("T")
Words = NDArray[np.uint64]
Bytes = NDArray[np.uint8]
Bits = NDArray[np.uint8]
"""A party's shares of secret bits, of shape (2, rows, lanes / 8). A row is one bit of many numbers, lowest first.

`^` and `~` need no exchange, and a public bit is shared as three copies of itself.
"""
Kind = Literal["share", "check", "opening"]


class Step(NamedTuple):
    """What a party sends, by place, and whose bytes it then needs. Either may be empty."""

    kind: Kind
    """A `check` says that this party's check has passed. It is the same for both peers, and must be signed."""
    send: dict[int, bytes]
    expect: tuple[int, ...]


Program = Generator[Step, dict[int, bytes], T]
"""One party's side of a computation. All three take the same steps."""
Circuit = Generator[list[tuple[Bits, Bits]], list[Bits], T]
"""Gates, a layer at a time. It yields pairs of one shape, and is sent the AND of each."""


class Cheated(Exception):
    """A check has failed. One of the parties in these places is at fault."""

    def __init__(self, cause: str, *suspects: int) -> None:
        super().__init__(cause)
        self.suspects = suspects


class Pad:
    """The AES-CTR stream of a key. All who hold it draw the same lengths in the same order."""

    def __init__(self, key: bytes) -> None:
        # A key serves one computation, so the counter can start at zero.
        self._stream = Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor()

    def xor(self, data: bytes | memoryview) -> bytes:
        return self._stream.update(data)

    def order(self, count: int) -> NDArray[np.intp]:
        """A uniform shuffle: each position is sorted by random high bits, and drawn again if two are equal."""
        low = np.uint64((1 << count.bit_length()) - 1)
        while True:
            keys = np.frombuffer(self.xor(bytes(8 * count)), "<u8") & ~low | np.arange(count, dtype=np.uint64)
            keys.sort()
            if ((keys[1:] ^ keys[:-1]) > low).all():
                return np.asarray(keys & low, np.intp)


class Session:
    """One party's place and keys in one attempt, and the ANDs that it has yet to check."""

    def __init__(self, place: int, security: int = SECURITY) -> None:
        self.place, self._security = place, security
        self._before, self._after = (place - 1) % 3, (place + 1) % 3
        self._pads: tuple[Pad, ...] = ()
        """For its first share and its second, each held with one peer."""
        self._unchecked: list[Bytes] = []
        """Each has shape (3, 2, bytes): the shares of x, y and x & y."""
        self.liars: set[int] = set()
        """The peers that opened a share wrongly, which the other's copy made good."""

    def start(self) -> Program[None]:
        """Agree a fresh key with each peer. Both contribute, so that no replay can bring back an old one."""
        mine = {peer: secrets.token_bytes(_KEY) for peer in (self._before, self._after)}
        theirs = yield from _exchange("share", mine, dict.fromkeys(mine, _KEY))
        first, second = theirs[self._before] + mine[self._before], mine[self._after] + theirs[self._after]
        self._pads = tuple(Pad(sha256(both).digest()) for both in (first, second))

    def evaluate(self, circuit: Circuit[T]) -> Program[T]:
        """Run a circuit. Each layer of AND gates is one message to the place before this one."""
        products: Any = None
        while True:
            try:
                pairs = circuit.send(products)
            except StopIteration as done:
                result: T = done.value
                return result
            gates, start, spans = np.empty((3, 2, sum(x.size for x, _ in pairs) // 2), np.uint8), 0, []
            for x, y in pairs:
                span = gates[:, :, start : (start := start + x.size // 2)].reshape(3, *x.shape)
                span[0], span[1] = x, y
                spans.append(span)
            yield from self._multiply(gates)
            self._unchecked.append(gates)
            products = [span[2] for span in spans]

    def check(self) -> Program[None]:
        """Raises `Cheated` at one honest party at least, if any AND so far was wrong. It reveals no secret."""
        if not self._unchecked:
            return
        size = sum(gates.shape[2] for gates in self._unchecked)
        words, bucket = buckets_for(-(-size // 8), self._security)
        padding = np.zeros((3, 2, 8 * words - size), np.uint8)
        gates, self._unchecked = np.concatenate((*self._unchecked, padding), axis=2).view("<u8"), []

        triples = np.empty((3, 2, 8 * (words + 1) * bucket), np.uint8)
        triples[0], triples[1] = self._random(triples.shape[2]), self._random(triples.shape[2])
        yield from self._multiply(triples)
        order = Pad((yield from self._toss())).order((words + 1) * bucket)
        cut = triples.view("<u8").take(order[:bucket], axis=2)
        a, b, c = triples.view("<u8").take(order[bucket:].reshape(bucket, words), axis=2)

        x, y, z = gates[:, :, None]
        masked = np.empty((2, (3 + 2 * words) * bucket), "<u8")
        d, e = masked[:, 3 * bucket :].reshape(2, 2, bucket, words).swapaxes(0, 1)
        masked[:, : 3 * bucket] = cut.swapaxes(0, 1).reshape(2, -1)
        np.bitwise_xor(x, a, out=d)
        np.bitwise_xor(y, b, out=e)
        opened = yield from self._reveal(masked)
        left, right, product = opened[: 3 * bucket].reshape(3, bucket)
        if (left & right != product).any():
            raise Cheated("a triple that was opened is wrong", self._before, self._after)
        d, e = opened[3 * bucket :].reshape(2, bucket, words)
        # x & y is (d ^ a) & (e ^ b), so this is zero just where the gate and the triple are equally right.
        yield from self._expect_zero(z ^ c ^ (d & (b ^ e)) ^ (e & a))

    def open(self, bits: Bits, reader: int | None = None) -> Program[Bytes | None]:
        """Check, and then open secret bits to all three, or to one reader.

        Each commits to both its shares as it says that its check has passed, and opens only once both peers have.
        """
        yield from self.check()
        first, second = np.concatenate((self._random(_KEY), bits.reshape(2, -1)), axis=1)
        salted = {self._after: first.tobytes(), self._before: second.tobytes()}
        """By the peer that lacks it."""
        committed = b"".join(sha256(share).digest() for share in salted.values())
        said = yield from _exchange(
            "check", dict.fromkeys(salted, committed), dict.fromkeys(salted, 2 * _DIGEST)
        )
        lacking = self._agreed(committed, said[self._before], said[self._after])
        reads = reader in (None, self.place)
        copies = yield from _exchange(
            "opening",
            {peer: share for peer, share in salted.items() if reader in (None, peer)},
            dict.fromkeys(salted, len(first)) if reads else {},
            len(first),
        )
        if not reads:
            return None
        true = {peer: copy for peer, copy in copies.items() if sha256(copy).digest() == lacking}
        if not true:
            raise Cheated("neither copy of a share is the one committed to", self._before, self._after)
        self.liars |= copies.keys() - true.keys()
        third = np.frombuffer(true.popitem()[1], np.uint8)
        opened: Bytes = (first ^ second ^ third)[_KEY:].reshape(bits.shape[1:])
        return opened

    def _agreed(self, own: bytes, before: bytes, after: bytes) -> bytes:
        """The commitment to the share that this party lacks. Both holders of each share must have made the same."""
        for peer, theirs, ours in (
            (self._before, before[_DIGEST:], own[:_DIGEST]),
            (self._after, after[:_DIGEST], own[_DIGEST:]),
        ):
            if theirs != ours:
                raise Cheated("a commitment is not to the share that both hold", peer)
        if before[:_DIGEST] != after[_DIGEST:]:
            raise Cheated("two commitments to one share differ", self._before, self._after)
        return before[:_DIGEST]

    def _random(self, size: int) -> Bytes:
        """Shares of random bytes, which no one party knows."""
        return np.frombuffer(b"".join([pad.xor(bytes(size)) for pad in self._pads]), np.uint8).reshape(
            2, size
        )

    def _multiply(self, gates: Bytes) -> Program[None]:
        """Fill in the shares of x & y. Each pad is used by two parties, so the three masks cancel."""
        x, y, z = gates
        part = (x[0] & (y[0] ^ y[1])) ^ (x[1] & y[0])
        mine = self._pads[0].xor(self._pads[1].xor(part.data))
        got = yield from _exchange("share", {self._before: mine}, {self._after: len(mine)})
        z[0], z[1] = np.frombuffer(mine, np.uint8), np.frombuffer(got[self._after], np.uint8)

    def _toss(self) -> Program[bytes]:
        """Open a random key.

        A party learns it only from the peer that has already received all its triples. The other sends a digest.
        """
        first, second = shares = self._random(_KEY)
        send = {self._after: first.tobytes(), self._before: sha256(second.tobytes()).digest()}
        got = yield from _exchange("share", send, {self._before: _KEY, self._after: _DIGEST})
        if sha256(got[self._before]).digest() != got[self._after]:
            raise Cheated("two copies of the shuffle differ", self._before, self._after)
        return bytes(shares[0] ^ shares[1] ^ np.frombuffer(got[self._before], np.uint8))

    def _reveal(self, shares: Words) -> Program[Words]:
        """Open values that are masked. One holder sends the missing share, and the other vouches for it.

        The two must agree before the values are used: with a wrong one, the check would depend on a secret.
        """
        keys, data = self._random(_KEY), shares[1].tobytes()
        send = {self._before: data, self._after: _tag(keys[1], shares[0])}
        got = yield from _exchange("share", send, {self._after: len(data), self._before: _TAG})
        third = np.frombuffer(got[self._after], "<u8")
        if not compare_digest(_tag(keys[0], third), got[self._before]):
            raise Cheated("two copies of a share differ", self._before, self._after)
        opened: Words = shares[0] ^ shares[1] ^ third
        return opened

    def _expect_zero(self, shares: Words) -> Program[None]:
        """If a secret is zero, any two of its shares add up to the third."""
        keys = self._random(_KEY)
        send = {self._before: _tag(keys[0], shares[0] ^ shares[1])}
        got = yield from _exchange("share", send, {self._after: _TAG})
        if not compare_digest(_tag(keys[1], shares[0]), got[self._after]):
            raise Cheated("a multiplication is wrong", self._before, self._after)


def _tag(key: Bytes, words: Words) -> bytes:
    """GMAC, under a key that is used once."""
    return AESGCM(key.tobytes()).encrypt(
        bytes(12), b"", np.ascontiguousarray(words).view(np.uint8).ravel().data
    )


def _exchange(
    kind: Kind, send: dict[int, bytes], sizes: dict[int, int], longest: int | None = None
) -> Program[dict[int, bytes]]:
    """Send, and receive bytes of known sizes. The longest that any of the three receives fixes the steps."""
    received: dict[int, list[bytes]] = {peer: [] for peer in sizes}
    for start in range(0, longest or max(sizes.values()), MAX_MESSAGE):
        pieces = {peer: data[start : start + MAX_MESSAGE] for peer, data in send.items() if len(data) > start}
        due = {peer: min(size - start, MAX_MESSAGE) for peer, size in sizes.items() if size > start}
        got = yield Step(kind, pieces, tuple(due))
        for peer, size in due.items():
            if len(got[peer]) != size:
                raise Cheated("a message has the wrong size", peer)
            received[peer].append(got[peer])
    return {peer: b"".join(pieces) for peer, pieces in received.items()}
