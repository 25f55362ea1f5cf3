"""The topics under `commonwatt/<community>/`, and the coding of messages on them."""

from pydantic import ValidationError

from commonwatt.protocol import messages as m
from commonwatt.protocol.terms import GRID, SFC

MODELS: dict[str, type[m.Message]] = {
    model.kind: model
    for model in (
        *(m.Tariff, m.Call, m.Status, m.Price, m.Offer, m.Refusal),
        *(m.Award, m.Order, m.Invoice, m.Receipt, m.Search, m.Result),
    )
}
PER_SENDER = frozenset({"status", "offer", "refusal", "invoice"})
"""Kinds whose topic ends in the sender's id."""
PER_PARTY = PER_SENDER | {"receipt"}

MAX_BYTES = 8 * 2**20
"""The largest message: an order that lists every group of the largest community."""
_SMALLER_LIMITS = {"offer": 2**19, "status": 1024, "refusal": 1024, "invoice": 1024}


class Dropped(Exception):
    """A message that a party ignores. The text is a fixed phrase, never taken from the message."""


def prefix(community: str) -> str:
    return f"commonwatt/{community}/"


def topic(kind: str, party: str) -> str:
    """The topic below the prefix. `party` is the sender, or for a receipt its reader."""
    return f"{kind}/{party}" if kind in PER_PARTY else kind


def parse(path: str) -> tuple[str, str]:
    """The kind and the sender of a topic below the prefix. Access rules make the topic proof of the sender."""
    kind, slash, party = path.partition("/")
    if kind not in MODELS or (kind in PER_PARTY) != bool(slash) or "/" in party:
        raise Dropped("unknown topic")
    if kind in PER_SENDER:
        return kind, party
    return kind, GRID if kind in ("tariff", "receipt") else SFC


def encode(message: m.Message) -> bytes:
    return message.model_dump_json(exclude_none=True).encode()


def decode(kind: str, payload: bytes) -> m.Message:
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
