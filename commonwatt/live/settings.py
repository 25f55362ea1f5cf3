"""The keys of a party's data that name its own broker and its meter, and the copy that its folder keeps."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field

from commonwatt.agents.address import Address, AddressError, parse_addresses
from commonwatt.protocol.terms import Pinned, Role
from commonwatt.scenario.problems import Problems
from commonwatt.scenario.tables import Table

SETTINGS = "settings.json"
Unit = Literal["Wh", "kWh", "W", "kW"]
_Names = str | Annotated[list[str], Field(min_length=1, max_length=100)]
_FORMS: dict[Role, tuple[set[str], ...]] = {
    "ru": ({"export"}, {"net"}, {"generation", "load"}),
    "sfc": ({"demand"}, {"demand", "generation"}),
}
_WANTED: dict[Role, str] = {
    "ru": "a home with a meter takes from topics either export, or net, or both generation and load",
    "sfc": "an SFC with a meter takes from topics its demand, and any generation too",
}
_MEASURED = ("export", "net", "generation", "load", "demand")
_NOT_IN_A_TOPIC = re.compile("[+#\0-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff]")


class Saved(Pinned):
    """A party's data file as it joined with it, but for the password. The user may edit a live party's."""

    version: Literal[1] = 1
    folder: str
    """Where the files that it names are."""
    data: dict[str, Any]


class _Topics(Table):
    topic: _Names = Field(description="an MQTT topic, or a list of them")
    field: _Names | None = Field(default=None, description='a path in JSON such as "a.b", or a list of them')
    unit: Unit = Field(description='"Wh" or "kWh" for a counter, or "W" or "kW" for a power')
    scale: Annotated[float, Field(ge=-1e12, le=1e12)] = 1.0
    availability: str | None = None
    silence: Annotated[float, Field(gt=0, le=86_400)] | None = None
    max_kw: Annotated[float, Field(gt=0, le=1e6)] | None = None


class _Broker(Table):
    broker: str = Field(description='the address of your own broker, such as "mqtt://127.0.0.1:1883"')
    home_assistant: bool = False
    user: str | None = None
    password: Any = None
    """Checked apart, so that no error quotes it."""
    ca: str | None = None
    cert: str | None = None
    key: str | None = None


class Channel(NamedTuple):
    """One number in one topic's messages."""

    topic: str
    field: str | None
    unit: Unit
    scale: float = 1.0
    availability: str | None = None
    """A topic that says whether the device is online."""
    silence: float | None = None
    """Seconds for which a power that is not sent again is unchanged."""
    max_kw: float | None = None
    signed: bool = False
    """Whether it is a counter that runs both ways."""

    @property
    def is_counter(self) -> bool:
        return self.unit.endswith("h")

    @property
    def factor(self) -> float:
        """To kWh or kW."""
        return self.scale * (1.0 if self.unit.startswith("k") else 0.001)

    @property
    def label(self) -> str:
        return self.topic + (f" {self.field}" if self.field else "")


@dataclass(frozen=True)
class Premises:
    """A party's own broker, and what it has there."""

    address: Address
    home_assistant: bool = False
    quantities: Mapping[str, tuple[Channel, ...]] = field(default_factory=dict)
    """Each is the sum of its channels."""


def is_measured(value: object) -> bool:
    """Whether a quantity comes from topics."""
    tables = value if isinstance(value, list) else [value]
    return any(isinstance(each, dict) and "topic" in each for each in tables[:100])


def measured_keys(document: Mapping[str, Any]) -> list[str]:
    return [
        key
        for key in _MEASURED
        if key in document and (key in ("export", "net") or is_measured(document[key]))
    ]


def read_premises(
    document: Mapping[str, Any], role: Role, folder: Path, problems: Problems
) -> Premises | None:
    """None if the data names no broker, or has a problem with it."""
    keys, before = measured_keys(document), len(problems)
    if not keys and "meter" not in document:
        return None
    if role not in _FORMS:
        problems.add(", ".join(keys) or "[meter]", "only a home or the SFC has a meter")
        return None
    if keys and ({key for key in _MEASURED if key in document} != set(keys) or set(keys) not in _FORMS[role]):
        problems.add(", ".join(key for key in _MEASURED if key in document), _WANTED[role])
    quantities = {key: tuple(_channels(key, document[key], problems)) for key in keys}
    for key, channels in quantities.items():
        if len({each[:2] for each in channels}) < len(channels):
            problems.add(key, "names one value twice, which would double it")
    if not isinstance(raw := document.get("meter"), dict):
        problems.add(
            "[meter]", 'missing; end the file with [meter], and broker = "mqtt://127.0.0.1:1883" under it'
        )
        return None
    if misplaced := [key for key in raw if key in (*_MEASURED, "history", "forecast")]:
        problems.add(f"[meter] {misplaced[0]}", "belongs above the heading [meter]")
        return None
    if not isinstance(raw.get("broker", ""), str):  # A list of addresses may hold passwords.
        problems.add("[meter] broker", "should be one address, in quotes")
        return None
    table, bad = problems.table(_Broker, raw, "[meter]")
    if table.home_assistant and role != "ru":
        problems.add("[meter] home_assistant", "only a home has sensors")
    address = None if bad else _address(table, folder, problems)
    return (
        Premises(address, table.home_assistant, quantities) if address and len(problems) == before else None
    )


def _channels(key: str, value: object, problems: Problems) -> Iterator[Channel]:
    tables: list[Any] = value if isinstance(value, list) else [value]
    if not tables or not all(isinstance(each, dict) and "topic" in each for each in tables):
        problems.add(key, 'should come from a meter, as in { topic = "meter/export", unit = "kWh" }')
        return
    for raw in tables:
        table, bad = problems.table(_Topics, raw, f"{key}:")
        if bad:
            continue
        topics = [table.topic] if isinstance(table.topic, str) else table.topic
        fields = table.field if isinstance(table.field, list) else [table.field]
        for name in [*topics, *([] if table.availability is None else [table.availability])]:
            if _NOT_IN_A_TOPIC.search(name) or not 0 < len(name) <= 1000:
                problems.add(key, f"{name[:100]!r} should be one whole topic, with no + or #")
        if not table.scale or "" in fields:
            problems.add(key, "`scale` should not be 0" if not table.scale else "`field` is empty")
        rest = table.unit, table.scale, table.availability, table.silence, table.max_kw
        signed = key == "net" and len(tables) == 1
        yield from (Channel(topic, path, *rest, signed) for topic in topics for path in fields)


def _address(table: _Broker, folder: Path, problems: Problems) -> Address | None:
    try:
        files = (
            folder / Path(name).expanduser() if name else None for name in (table.ca, table.cert, table.key)
        )
        address, *others = parse_addresses([table.broker], *files)
    except (AddressError, RuntimeError, ValueError) as error:
        problems.add("[meter] broker", str(error).replace("--", ""))
        return None
    user, password = table.user or address.user, table.password or address.password
    if others:
        problems.add("[meter] broker", "should be one address")
    elif table.ca and not address.tls:
        problems.add("[meter] ca", "applies only to a broker at mqtts:// or wss://")
    elif not isinstance(password, str | None):
        problems.add("[meter] password", "should be text, in quotes")
    elif password and not user:
        problems.add("[meter] password", "needs a user")
    return replace(address, user=user, password=password)


def saved(document: Mapping[str, Any], folder: Path, premises: Premises | None) -> Saved:
    data = dict(document)
    if premises:
        address = premises.address
        query = "".join((address.path or "").partition("?")[1:])
        login = {"user": address.user} if address.user else {}
        kept = {key: value for key, value in data["meter"].items() if key != "password"}
        data["meter"] = kept | login | {"broker": f"{address}{query}"}
    return Saved(folder=str(folder.absolute()), data=data)


def restored(settings: Saved, password: str | None) -> dict[str, Any]:
    """The data file as it was. A password that the user has written in takes the place of the kept one."""
    data = dict(settings.data)
    if password and isinstance(data.get("meter"), dict):
        data["meter"] = {"password": password} | data["meter"]
    return data
