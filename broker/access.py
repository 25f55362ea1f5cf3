"""The one table of who may write and read each topic. Every broker's rules are made from it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from commonwatt.protocol import topics
from commonwatt.protocol.terms import Role

_ALL: tuple[Role, ...] = ("sfc", "grid", "ru", "observer")

TABLE: dict[str, tuple[tuple[Role, ...], tuple[Role, ...]]] = {
    # kind: (writers, readers). The observer reads everything besides.
    "tariff": (("grid",), ("sfc", "ru")),
    "call": (("sfc",), ("grid", "ru")),
    "status": (_ALL, ("sfc", "grid")),
    "price": (("sfc",), ("ru",)),
    "offer": (("ru",), ("sfc",)),
    "refusal": (("ru",), ("sfc",)),
    "award": (("sfc",), ("ru",)),
    "order": (("sfc",), ("grid",)),
    "invoice": (("ru",), ("grid",)),
    "receipt": (("grid",), ("ru",)),
    "search": (("sfc",), ()),
    "result": (("sfc",), ()),
}


def writes(role: Role, party: str) -> list[str]:
    """The topic filters, below the community's prefix, that a party may publish to."""
    kinds = [kind for kind, (writers, _) in TABLE.items() if role in writers]
    return [topics.topic(kind, party if kind in topics.PER_SENDER else "+") for kind in kinds]


def reads(role: Role, party: str) -> list[str]:
    """The topic filters, below the community's prefix, that a party may subscribe to."""
    if role == "observer":
        return ["#"]
    kinds = [kind for kind, (_, readers) in TABLE.items() if role in readers]
    return [topics.topic(kind, "+" if kind in topics.PER_SENDER else party) for kind in kinds]


def may_read(role: Role, party: str, topic: str) -> bool:
    """Whether a party receives what is published on a topic below the prefix."""
    allowed = reads(role, party)
    return "#" in allowed or topic in allowed or topic.partition("/")[0] + "/+" in allowed


@dataclass(frozen=True)
class Account:
    """A login, with its rights as whole MQTT topic filters."""

    user: str
    password: str = field(repr=False)
    writes: tuple[str, ...]
    reads: tuple[str, ...]


def accounts(community: str, roles: Mapping[str, Role], passwords: Mapping[str, str]) -> list[Account]:
    def whole(filters: Iterable[str]) -> tuple[str, ...]:
        return tuple(topics.prefix(community) + each for each in filters)

    return [
        Account(party, passwords[party], whole(writes(role, party)), whole(reads(role, party)))
        for party, role in roles.items()
    ]
