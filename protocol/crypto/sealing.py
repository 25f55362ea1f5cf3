"""Invoices sealed to the grid's key with HPKE (RFC 9180), and bills sealed to an RU. No length shows an amount."""

import math
import struct
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from commonwatt.protocol.books import Bill
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.messages import Invoice
from commonwatt.protocol.terms import GRID
from commonwatt.protocol.topics import Dropped, from_base64, to_base64

_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
_LAYOUT, _BILL = struct.Struct(">dd"), struct.Struct(">qq")


class Total(NamedTuple):
    kwh: float
    cents: float


def _context(community: str, ru: str, month: str, billed: bool | None) -> bytes:
    return f"commonwatt {'check' if billed else 'invoice'} v1/{community}/{ru}/{month}".encode()


def seal(total: Total, community: str, ru: str, month: str, grid_key: str, billed: bool = False) -> Invoice:
    key = X25519PublicKey.from_public_bytes(bytes.fromhex(grid_key))
    sealed = _SUITE.encrypt(_LAYOUT.pack(*total), key, info=_context(community, ru, month, billed))
    return Invoice(month=month, sealed=sealed.hex(), billed=billed or None)


def unseal(invoice: Invoice, community: str, ru: str, key: X25519PrivateKey) -> Total:
    try:
        plain = _SUITE.decrypt(
            bytes.fromhex(invoice.sealed), key, info=_context(community, ru, invoice.month, invoice.billed)
        )
    except (InvalidTag, ValueError):
        raise Dropped("unreadable invoice") from None
    total = Total(*_LAYOUT.unpack(plain))
    if not all(math.isfinite(value) and 0 <= value < 1e24 for value in total):
        raise Dropped("impossible invoice")
    return total


def seal_bill(bill: Bill, ru: str, month: str, keys: Keys) -> str:
    return to_base64(keys.seal(ru, _BILL.pack(*bill), f"bill/{month}".encode()))


def unseal_bill(sealed: str, month: str, keys: Keys) -> Bill:
    plain = keys.unseal(GRID, from_base64(sealed), f"bill/{month}".encode())
    if len(plain) != _BILL.size:
        raise Dropped("malformed")
    return Bill(*_BILL.unpack(plain))
