"""The topics under `commonwatt/<community>/`, and the coding of messages on them."""

from binascii import b2a_base64
from functools import lru_cache

from pydantic import ConfigDict, TypeAdapter, ValidationError

from commonwatt.protocol import messages as m
from commonwatt.protocol.terms import GRID, SFC, TRUSTEE

MODELS: dict[str, type[m.Message]] = {
    model.kind: model
    for model in (
        *(m.Tariff, m.Call, m.Status, m.Price, m.Offer, m.Refusal),
        *(m.Award, m.Order, m.Invoice, m.Receipt, m.Search, m.Result),
        *(m.Pairs, m.Ask, m.Demand, m.Reminder, m.Relay, m.Bid, m.Holding, m.Copy, m.Pin, m.Vote),
        *(m.Share, m.Stall, m.Checked, m.Opening, m.Outcome),
    )
}
PER_SENDER = frozenset(
    {"status", "offer", "refusal", "invoice", "bid"}
    | {"pairs", "relay", "holding", "copy", "vote", "share", "stall", "check", "opening"}
)
"""Kinds whose topic names the sender, after the kind."""
PER_READER = frozenset({"receipt", "copy", "share", "opening"})
"""Kinds whose topic ends in the id of their one reader."""
PER_PARTY = PER_SENDER | PER_READER
_SENDERS = {"tariff": GRID, "receipt": GRID, "reminder": TRUSTEE, "pin": TRUSTEE, "outcome": TRUSTEE}

MAX_BYTES = 8 * 2**20
"""The largest message: an order that lists every group of the largest community."""
_SMALLER_LIMITS = {"offer": 2**19, "bid": 2**19, "status": 1024, "refusal": 1024, "invoice": 1024}
_BASE64 = TypeAdapter(bytes, config=ConfigDict(val_json_bytes="base64"))
"""Three times as fast as the standard library's."""


class Dropped(Exception):
    """A message that a party ignores. The text is a fixed phrase, never taken from the message."""


def prefix(community: str) -> str:
    return f"commonwatt/{community}/"


def topic(kind: str, party: str, reader: str | None = None) -> str:
    """The topic below the prefix. `party` is the sender; for a receipt it may stand for the reader."""
    path = f"{kind}/{party}" if kind in PER_SENDER else kind
    return f"{path}/{reader or party}" if kind in PER_READER else path


def parse(path: str) -> tuple[str, str]:
    """The kind and the sender of a topic below the prefix. Access rules, or signatures, prove the sender."""
    kind, *parties = path.split("/")
    if kind not in MODELS or len(parties) != (kind in PER_SENDER) + (kind in PER_READER):
        raise Dropped("unknown topic")
    return kind, parties[0] if kind in PER_SENDER else _SENDERS.get(kind, SFC)


def addressee(path: str) -> str | None:
    """The one reader of a topic below the prefix, if it names one."""
    return path.rpartition("/")[2] if path.partition("/")[0] in PER_READER else None


def to_base64(data: bytes) -> str:
    return b2a_base64(data, newline=False).decode()


def from_base64(text: str | bytes, otherwise: str = "malformed") -> bytes:
    try:
        return _BASE64.validate_python(text if isinstance(text, str) else text.decode())
    except ValueError:
        raise Dropped(otherwise) from None


def encode(message: m.Message) -> bytes:
    return message.model_dump_json(exclude_none=True).encode()


def decode(kind: str, payload: bytes) -> m.Message:
    return _decode(kind, payload) if kind in PER_PARTY else _decode_broadcast(kind, payload)


def _decode(kind: str, payload: bytes) -> m.Message:
    if len(payload) > _SMALLER_LIMITS.get(kind, MAX_BYTES):
        raise Dropped("oversized")
    try:
        message = MODELS[kind].model_validate_json(payload, strict=True)
    except ValidationError as error:
        places = (problem["loc"] for problem in error.errors(include_url=False, include_input=False))
        raise Dropped("unknown version" if ("v",) in places else "malformed") from None
    if "v" not in message.model_fields_set:
        raise Dropped("unknown version")
    return message


_decode_broadcast = lru_cache(maxsize=4)(_decode)
"""The RUs of one process all hear the same bytes, and messages are frozen."""
