"""The public terms of a community: from the organiser's file to an invitation, and back to what parties pin."""

import difflib
import json
import logging
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from pathlib import Path
from typing import Any

from commonwatt.agents.address import Address
from commonwatt.errors import InputError
from commonwatt.game.agreement import GAME
from commonwatt.hosting.brokers import brokers_at
from commonwatt.joining import files
from commonwatt.joining.files import Invitation
from commonwatt.output import claim
from commonwatt.protocol.terms import Role, Terms
from commonwatt.scenario import checks, tables
from commonwatt.scenario.document import read_document
from commonwatt.scenario.homes import Members, place_of
from commonwatt.scenario.loader import read_heading
from commonwatt.scenario.names import from_file
from commonwatt.scenario.problems import Problems
from commonwatt.scenario.terms import terms_of
from commonwatt.series.text import printable

log = logging.getLogger("commonwatt.joining")

_PUBLIC = "an invitation is public, so it holds no party's values"
_NOT_TERMS = {
    "grid": f"{_PUBLIC}; the grid gives its own to `commonwatt join --data`",
    "sfc": f"{_PUBLIC}; the SFC gives its own to `commonwatt join --data`",
    "trustee": f"{_PUBLIC}; the trustee gives its own to `commonwatt join --data`",
    "faults": "applies only to `commonwatt run`",
    "plan": "applies only to `commonwatt plan`",
}


@dataclass(frozen=True)
class Community:
    """An invitation that has been checked."""

    name: str
    market: tables.Market
    terms: Terms
    homes: tuple[tables.Member, ...]
    names: dict[str, str]
    """Each RU's name, by id."""
    brokers: tuple[Address, ...]

    @cached_property
    def invitation(self) -> Invitation:
        """In one spelling, however the file was saved."""
        calendar = self.terms.calendar
        waits = {"timeout": self.terms.timeout, "startup": self.terms.startup}
        # These are left out at their defaults, so that invitations from before they existed keep their digest.
        usual = {key for key in GAME._fields if getattr(self.market, key) == getattr(GAME, key)}
        usual |= {key for key in ("max_offer", "lead") if getattr(self.market, key) is None}
        live = {"live": True} if self.terms.live else {}
        terms = {
            "name": self.name,
            **({"currency": self.terms.currency} if self.terms.currency else {}),
            "time": calendar.model_dump() | {"start": calendar.local(0).isoformat()} | live,
            "market": self.market.model_dump(exclude=usual) | waits,
            "ru": [home.model_dump(exclude_none=True) for home in self.homes],
        }
        return Invitation(community=self.terms.community, brokers=list(map(str, self.brokers)), terms=terms)

    @cached_property
    def digest(self) -> str:
        return sha256(json.dumps(self.invitation.model_dump(), sort_keys=True).encode()).hexdigest()

    @cached_property
    def roles(self) -> dict[str, Role]:
        hubs: dict[str, Role] = {"sfc": "sfc", "grid": "grid", "trustee": "trustee"}
        return {hub: hubs[hub] for hub in self.terms.hubs} | dict.fromkeys(self.names, "ru")

    def login(self, party: str) -> str:
        """No party chooses its own, or it could take one of another community on the same broker."""
        return f"{party}-{self.terms.community[-12:]}"

    def label(self, party: str) -> str:
        return repr(self.names[party]) if party in self.names else f"the {party.replace('sfc', 'SFC')}"

    def party(self, name: str) -> str:
        """The id of the party with this name or id."""
        ids = {party: party for party in self.roles} | {each: ru for ru, each in self.names.items()}
        if name in ids:
            return ids[name]
        if len(alike := {party for each, party in ids.items() if _as_typed(each) == _as_typed(name)}) == 1:
            return alike.pop()
        if name.lower() == "trustee":
            raise InputError(f"--as: a market with {self.terms.offers} offers has no trustee")
        near = difflib.get_close_matches(name, ids, n=1)
        known = f"{', '.join(self.terms.hubs)}, and RUs such as {next(iter(self.names.values()))!r}"
        hint = f"did you mean {near[0]!r}?" if near else f"it has {known}"
        raise InputError(f"--as: the invitation names no party {name!r}; {hint}")

    def differences(self, other: "Community") -> Iterator[str]:
        """How another's terms differ from these."""
        ours, theirs = self._flat(), other._flat()
        for key in ours | theirs:
            if ours.get(key) != theirs.get(key):
                yield f"{key} is {theirs.get(key)}, not {ours.get(key)}"
        if self.homes != other.homes:
            yield from (
                f"it adds the RU {name!r}" for ru, name in other.names.items() if ru not in self.names
            )
            yield from (
                f"it lacks the RU {name!r}" for ru, name in self.names.items() if ru not in other.names
            )
            if self.names.keys() == other.names.keys():
                yield "it lists the RUs in another way"

    def _flat(self) -> dict[str, object]:
        terms = self.invitation.terms
        flat: dict[str, object] = {f"[market] {key}": value for key, value in GAME._asdict().items()}
        flat |= {
            f"[{table}] {key}": value for table in ("time", "market") for key, value in terms[table].items()
        }
        brokers = ", ".join(self.invitation.brokers)
        return flat | {"name": repr(self.name), "currency": self.terms.currency, "the broker": brokers}


def _as_typed(name: str) -> str:
    """Keyboards differ in how they store an accent, and a space."""
    return unicodedata.normalize("NFKC", name).casefold().strip()


def invite(terms: Path, out: Path, brokers: Sequence[Address]) -> Community:
    document, problems = read_document(terms), Problems(str(terms))
    if not document:
        raise InputError(f"{terms}: is empty; it needs [time], [market], and a [[ru]] with each home's name")
    document.setdefault("name", printable(from_file(terms))[:100].strip() or "community")
    if isinstance(market := document.setdefault("market", {}), dict):
        market.setdefault("offers", "blind")
    community = _checked(document, brokers, None, problems)
    if market.get("horizon") == "auto" and not community.terms.live:
        log.warning(
            'warning: horizon = "auto" is 1 here, since the tariff and the battery are not public; '
            "for a faster market, set a number such as 24"
        )
    checks.check_orders(community.market, list(community.names), community.terms.calendar, problems)
    problems.raise_any()
    claim(out, community.name, Invitation.file)
    community.invitation.write(out)
    return community


def read_invitation(path: Path) -> Community:
    return community_of(files.read(path, Invitation), path)


def community_of(invitation: Invitation, path: Path) -> Community:
    """The organiser is not trusted, so an invitation gets every check that its source did."""
    try:
        brokers = brokers_at([url.removeprefix("mqtts://") for url in invitation.brokers], 8883)
    except InputError as error:
        raise InputError(f"{path}: brokers: {str(error).partition(': ')[2]}") from None
    if not {"name", "time", "market"} <= invitation.terms.keys():
        raise InputError(f"{path}: damaged: its terms need a name, a time and a market")
    return _checked(invitation.terms, brokers, invitation.community, Problems(str(path)))


def _checked(
    document: Mapping[str, Any], brokers: Sequence[Address], community: str | None, problems: Problems
) -> Community:
    for key, cause in _NOT_TERMS.items():
        if key in document:
            problems.add(f"[{key}]", cause)
    public = {key: value for key, value in document.items() if key not in _NOT_TERMS}
    top, calendar, market = read_heading(tables.Heading, public, problems)
    members = Members(problems)
    homes = tuple(_member(number, raw, members, problems) for number, raw in enumerate(top.ru or [], 1))
    checks.check_size(members.count, calendar, problems)
    named = members.names(market.offers if market else None)
    if market:
        checks.check_market(market, members, problems)
    problems.raise_any()
    assert calendar and market
    name = top.name or "community"
    terms = terms_of(name, calendar, market, members.count, top.currency, signed=True, live=top.live)
    terms = terms.model_copy(update={"community": community or terms.community})
    names = {ru: name for table in named for ru, name in table.items()}
    return Community(name, market, terms, homes, names, tuple(brokers))


def _member(number: int, raw: Mapping[str, Any], members: Members, problems: Problems) -> tables.Member:
    place = place_of(number, raw)
    if private := [key for key in raw if key in tables.Home.model_fields]:
        remedy = "leave only the name: the home gives its own to `commonwatt join --data`"
        problems.add(f"{place} {', '.join(private)}", f"{_PUBLIC}; {remedy}")
    if "external" in raw:
        problems.add(f"{place} external", "only `run` and `enrol` leave a place open for another program")
    public = {key: value for key, value in raw.items() if key not in (*private, "external")}
    table, bad = problems.table(tables.Member, public, place)
    members.add(table, bad, place)
    return table
