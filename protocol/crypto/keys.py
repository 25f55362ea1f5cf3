"""One party's keys in a signed market: its own, and those that it shares with each other party."""

import secrets
from functools import cached_property, lru_cache

from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from commonwatt.protocol.terms import Keyring
from commonwatt.protocol.topics import Dropped

TAG = 16
_NONCE = 12


@lru_cache(maxsize=64)
def _verifies(key: str, signature: bytes, data: bytes) -> bool:
    """Cached, because the RUs of one process all check the same broadcast."""
    try:
        Ed25519PublicKey.from_public_bytes(bytes.fromhex(key)).verify(signature, data)
    except (InvalidSignature, ValueError):
        return False
    return True


class Keys:
    def __init__(self, me: str, keyring: Keyring, key: X25519PrivateKey, signing_key: str | None) -> None:
        self.me, self.ring = me, keyring
        self._key, self._signing_key = key, signing_key
        self._bound = f"commonwatt v2/{keyring.roster}/".encode()
        self._pairs: dict[str, bytes] = {}

    def _derive(self, secret: bytes, label: str, length: int = 32) -> bytes:
        return HKDF(SHA256(), length=length, salt=None, info=self._bound + label.encode()).derive(secret)

    def agree(self, public: str, label: str, length: int = 32, own: X25519PrivateKey | None = None) -> bytes:
        """A key that only the holders of `public` and of this party's key, or of `own`, can work out."""
        shared = (own or self._key).exchange(X25519PublicKey.from_public_bytes(bytes.fromhex(public)))
        return self._derive(shared, label, length)

    def _pair(self, other: str) -> bytes:
        """Three keys of 32 bytes: for MACs, for version 2's masks, and for sealing."""
        if other not in self._pairs:
            self._pairs[other] = self.agree(self.ring.keys[other], "/".join(sorted((self.me, other))), 96)
        return self._pairs[other]

    @cached_property
    def _signer(self) -> Ed25519PrivateKey:
        """The roster has no signing key for an RU, so it derives one."""
        if self._signing_key:
            return Ed25519PrivateKey.from_private_bytes(bytes.fromhex(self._signing_key))
        return Ed25519PrivateKey.from_private_bytes(
            self._derive(self._key.private_bytes_raw(), "signing key")
        )

    @cached_property
    def verify_key(self) -> str:
        return self._signer.public_key().public_bytes_raw().hex()

    def sign(self, data: bytes) -> bytes:
        return self._signer.sign(self._bound + data)

    def signed_by(self, party: str, signature: bytes, data: bytes) -> bool:
        return self.signed_with(self.ring.verify_keys[party], signature, data)

    def signed_with(self, verify_key: str, signature: bytes, data: bytes) -> bool:
        return _verifies(verify_key, signature, self._bound + data)

    def tag(self, other: str, data: bytes) -> bytes:
        mac = HMAC(self._pair(other)[:32], SHA256())
        mac.update(data)
        return mac.finalize()[:TAG]

    def seal(self, other: str, plain: bytes, context: bytes) -> bytes:
        nonce = secrets.token_bytes(_NONCE)
        return nonce + AESGCM(self._pair(other)[64:]).encrypt(nonce, plain, context)

    def unseal(self, other: str, sealed: bytes, context: bytes) -> bytes:
        try:
            return AESGCM(self._pair(other)[64:]).decrypt(sealed[:_NONCE], sealed[_NONCE:], context)
        except (InvalidTag, ValueError):
            raise Dropped("unreadable") from None
