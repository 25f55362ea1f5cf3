"""What a party does on its own machine, offline: it checks its data, and makes its keys and its request."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from random import SystemRandom
from typing import Any, Literal

import numpy as np

from commonwatt.agents.folder import Blur, Folder, Inputs, Secrets, write_private
from commonwatt.broker.cluster import in_turn
from commonwatt.errors import InputError
from commonwatt.game.arrays import Array
from commonwatt.hosting.addresses import BROKERS, list_brokers
from commonwatt.hosting.brokers import password_hash
from commonwatt.hosting.parties import as_bad_input
from commonwatt.joining.files import Invitation, Keys, Request, writing
from commonwatt.joining.invitation import Community
from commonwatt.output import claim
from commonwatt.protocol.tariffs import roster_digest
from commonwatt.protocol.terms import BatteryTerms, Behaviour, Pinned, RuBehaviour, Terms
from commonwatt.scenario import checks, tables
from commonwatt.scenario.document import read_document
from commonwatt.scenario.homes import check_home, read_home
from commonwatt.scenario.loader import read_grid, read_sfc, read_trustee
from commonwatt.scenario.problems import Problems
from commonwatt.scenario.quantities import Quantities
from commonwatt.series import Series

UNPINNED = "unpinned.json"
SECRETS = "secrets.json"
_OS = SystemRandom()

_WANTED = {
    "ru": "generation, and k or load",
    "sfc": "demand, and any generation or [battery]",
    "grid": "retail and feed_in",
}


class Unpinned(Pinned):
    """A party's checked data, until it pins a roster. While this file exists, its keys have not been used."""

    version: Literal[1] = 1
    party: str
    inputs: Inputs
    behaviour: Behaviour | RuBehaviour = "honest"
    battery: BatteryTerms | None = None
    essential_share: float = 0.5
    reference_price: float | None = None
    blur: float = 0.0

    @property
    def needs_mean_feed_in(self) -> bool:
        return "load" in self.inputs.series and self.reference_price is None


@dataclass(frozen=True)
class Data:
    """What was read from a party's data file."""

    own: Unpinned
    readings: Mapping[str, Series] = field(default_factory=dict)


class _Seed(tables.Table):
    version: Literal[1] = 1
    seed: tables.Seed = 0
    name: tables.Name | None = None


def mean_feed_in(inputs: Inputs, slots: int) -> float | None:
    """The grid's. Any other party has none."""
    feed_in = inputs.arrays(slots).get("feed_in")
    return None if feed_in is None else float(np.mean(feed_in))


def no_price_for_a_load(mean: float) -> str:
    return f"the grid's mean feed-in price, {mean:g}, is not positive, so k cannot be worked out from a load at it"


def read_data(path: Path | None, community: Community, party: str) -> Data:
    role, market = community.roles[party], community.market
    document, problems = read_document(path) if path else {}, Problems(str(path))
    if role == "trustee":
        if document.keys() - {"behaviour"}:
            raise InputError(f"{path}: the trustee holds no data; leave --data out")
        behaviour = read_trustee(document, market.offers, "", problems)
        problems.raise_any()
        return Data(Unpinned(party=party, inputs=Inputs.of(), behaviour=behaviour))
    wanted = f"{community.label(party)} needs {_WANTED[role]}"
    if path is None:
        raise InputError(f"--data: {wanted}, in a TOML file")
    if not document:
        raise InputError(f"{path}: is empty; {wanted}")
    if heading := next((key for key in ("ru", "sfc", "grid", "time", "market") if key in document), None):
        raise InputError(f"{path}: {heading}: {wanted}, at the top of the file and under no heading")
    top, _ = problems.table(
        _Seed, {key: document.pop(key) for key in _Seed.model_fields if key in document}, ""
    )
    if top.name not in (None, party, community.names.get(party)):
        problems.add("name", f"is {top.name!r}, but --as names {community.label(party)}")
    quantities = Quantities(path.parent, community.terms.calendar, top.seed, problems)
    series: Mapping[str, Array | None]
    own: dict[str, Any] = {}
    if role == "grid":
        retail, feed_in, own["behaviour"] = read_grid(document, quantities, market.offers, "", problems)
        if retail is not None and feed_in is not None:
            checks.check_sweep(market, len(community.names), retail, feed_in, problems)
        series = {"retail": retail, "feed_in": feed_in}
    elif role == "sfc":
        sfc, facility, battery = read_sfc(document, quantities, market.offers, "", problems)
        series, own = facility._asdict() if facility else {}, {"behaviour": sfc.behaviour, "battery": battery}
    else:
        home, bad = problems.table(tables.Home, document, "")
        check_home(home, bad, market.offers, "", problems)
        series = {key: values.ravel() for key, values in read_home(home, quantities, "").items()}
        own = {key: getattr(home, key) for key in ("behaviour", "essential_share", "reference_price", "blur")}
    problems.raise_any()
    return Data(Unpinned(party=party, inputs=Inputs.of(**series), **own), quantities.readings)


def tariff_digest(inputs: Inputs, terms: Terms) -> str | None:
    """Only a blind market's grid has one."""
    series = inputs.arrays(terms.calendar.slots)
    return roster_digest(series["retail"], series["feed_in"]) if terms.blind and "feed_in" in series else None


def _blur(own: Unpinned, earlier: Path | None) -> Blur | None:
    """Two draws for one home would give away more than one, and so would one draw at two scales."""
    if earlier is None:
        return (
            Blur(scale=own.blur, draw=_OS.choice((-1, 1)) * own.blur * _OS.expovariate(1))
            if own.blur
            else None
        )
    with as_bad_input():
        kept = Folder(earlier).secrets().blur
    if kept is None:
        raise InputError(f"--keep-blur: {earlier} did not join with blur, so it has no draw to keep")
    if kept.scale != own.blur:
        raise InputError(f"--keep-blur: {earlier} drew with blur = {kept.scale:g}; give the same in the data")
    return kept


def join(community: Community, own: Unpinned, out: Path, keep_blur: Path | None = None) -> None:
    """`keep_blur` is a folder with which the same home has joined before."""
    party, terms = own.party, community.terms
    secrets, public = Secrets.new(party, signs=party in terms.hubs)
    secrets = secrets.model_copy(update={"user": community.login(party), "blur": _blur(own, keep_blur)})
    request = Request(
        community=terms.community,
        invitation=community.digest,
        party=party,
        keys=Keys(key=public.key, verify_key=public.verify_key),
        password_hash=password_hash(secrets.password, len(community.brokers)),
        mean_feed_in=mean_feed_in(own.inputs, terms.calendar.slots),
        needs_mean_feed_in=True if own.needs_mean_feed_in else None,
        tariff=tariff_digest(own.inputs, terms),
    )
    brokers = in_turn(community.brokers, list(community.roles).index(party))
    claim(out, party, Invitation.file)
    with suppress(OSError):  # Another user's folder, such as a volume. The files are private all the same.
        out.chmod(0o700)
    try:
        with writing(out):
            community.invitation.write(out)
            write_private(out / SECRETS, secrets.model_dump_json(indent=1).encode())
            write_private(out / UNPINNED, own.model_dump_json().encode())
            list_brokers(out, brokers)
            request.write(out)
    except BaseException:
        for name in (Invitation.file, SECRETS, UNPINNED, BROKERS):  # So that the command can be given again.
            with suppress(OSError):
                (out / name).unlink()
        raise
