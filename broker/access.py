"""The one table of who may write and read each topic. Every broker's rules are made from it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from commonwatt.protocol import topics
from commonwatt.protocol.terms import Offers, Role

Table = dict[str, tuple[tuple[Role, ...], tuple[Role, ...]]]

_THREE: tuple[Role, ...] = ("sfc", "grid", "trustee")

# kind: (writers, readers). The observer reads everything besides.
_ALWAYS: Table = {
    "tariff": (("grid",), ("sfc", "trustee", "ru")),
    "call": (("sfc",), ("grid", "trustee", "ru")),
    "status": ((*_THREE, "ru", "observer"), _THREE),
    "refusal": (("ru",), ("sfc",)),
    "award": (("sfc",), ("ru",)),
    "order": (("sfc",), ("grid",)),
    "invoice": (("ru",), ("grid",)),
    "receipt": (("grid",), ("ru",)),
    "result": (("sfc",), ()),
}
_ROUNDS: Table = {
    "price": (("sfc",), ("ru",)),
    "offer": (("ru",), ("sfc",)),
    "search": (("sfc",), ()),
}
_BLIND: Table = {
    "pairs": (_THREE, _THREE),
    "demand": (("sfc",), ("grid", "trustee")),
    "ask": (("sfc",), ("ru",)),
    "reminder": (("trustee",), ("ru",)),
    "relay": (_THREE, ("ru",)),
    "bid": (("ru",), _THREE),
    "holding": (_THREE, _THREE),
    "copy": (_THREE, _THREE),
    "pin": (("trustee",), ("sfc", "grid")),
    "vote": (_THREE, _THREE),
    "share": (_THREE, _THREE),
    "stall": (_THREE, _THREE),
    "check": (_THREE, _THREE),
    "opening": (_THREE, _THREE),
    "outcome": (("trustee",), ("sfc", "grid")),
}
TABLE = _ALWAYS | _ROUNDS | _BLIND


def table(offers: Offers) -> Table:
    """The rows in use with one kind of offer. Only a blind market has a trustee."""
    return _ALWAYS | (_BLIND if offers == "blind" else _ROUNDS)


def writes(role: Role, party: str, offers: Offers) -> list[str]:
    """The topic filters, below the community's prefix, that a party may publish to."""
    return [topics.topic(kind, party, "+") for kind, (writers, _) in table(offers).items() if role in writers]


def reads(role: Role, party: str, offers: Offers) -> list[str]:
    """The topic filters, below the community's prefix, that a party may subscribe to."""
    if role == "observer":
        return ["#"]
    return [topics.topic(kind, "+", party) for kind, (_, readers) in table(offers).items() if role in readers]


def may_read(role: Role, party: str, topic: str) -> bool:
    """Whether a party receives what is published on a topic below the prefix."""
    if role == "observer":
        return True
    try:
        kind, _ = topics.parse(topic)
    except topics.Dropped:
        return False
    return role in TABLE[kind][1] and topics.addressee(topic) in (None, party)


@dataclass(frozen=True)
class Account:
    """A login, with its rights as whole MQTT topic filters."""

    user: str
    password: str = field(repr=False)
    writes: tuple[str, ...]
    reads: tuple[str, ...]


def accounts(
    community: str,
    roles: Mapping[str, Role],
    passwords: Mapping[str, str],
    offers: Offers = "masked",
    users: Mapping[str, str] | None = None,
) -> list[Account]:
    """`users` holds each party's login. In version 1 folders that is its id."""

    def whole(filters: Iterable[str]) -> tuple[str, ...]:
        return tuple(topics.prefix(community) + each for each in filters)

    return [
        Account(
            users[party] if users else party,
            passwords[party],
            whole(writes(role, party, offers)),
            whole(reads(role, party, offers)),
        )
        for party, role in roles.items()
    ]
