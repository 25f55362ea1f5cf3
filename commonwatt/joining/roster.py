"""The roster: the organiser makes it from the requests, and each party checks it before it pins it."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from textwrap import wrap

from cryptography import x509

from commonwatt.broker.access import accounts
from commonwatt.errors import InputError
from commonwatt.hosting.brokers import check_login, write_broker
from commonwatt.joining import files
from commonwatt.joining.files import Invitation, Keys, Request, RosterFile
from commonwatt.joining.invitation import Community, community_of, read_invitation
from commonwatt.joining.request import no_price_for_a_load
from commonwatt.protocol.roster import Roster
from commonwatt.protocol.terms import GRID
from commonwatt.scenario.terms import rules_of

BROKER = "broker"
_JOIN_AGAIN = (
    "add reference_price to its data (the cents per kWh at which it would consume just that load, such as 8), "
    "join again into a new folder, and send the new request"
)


class JoinedRoster(Roster):
    mean_feed_in: float
    """It is under the digest, so that the organiser cannot give one home another price to calibrate at."""


def fingerprint(digest: str) -> str:
    """128 bits: the organiser makes every roster, and must not find two that read the same."""
    return "-".join(wrap(digest[:32], 4))


def roster_of(
    community: Community, keys: Mapping[str, Keys], mean_feed_in: float, tariff: str | None
) -> JoinedRoster:
    return JoinedRoster(
        terms=community.terms,
        sfc=rules_of(community.market, list(community.names)),
        names=community.names,
        keys={party: keys[party].public for party in community.roles},
        mean_feed_in=mean_feed_in,
        tariff=tariff,
    )


def read_roster(path: Path) -> tuple[RosterFile, Community, JoinedRoster]:
    """A roster that is whole in itself. Whether it is the right one is for each party to check."""
    file = files.read(path, RosterFile)
    community = community_of(file.invitation, path)
    problems = [
        f"has no key for {community.label(each)}" for each in community.roles if each not in file.keys
    ]
    problems += [
        f"has a key for {each!r}, who is not invited" for each in file.keys if each not in community.roles
    ]
    problems = problems or [cause for _, cause in _unfit_keys(community, file.keys)]
    try:
        x509.load_pem_x509_certificate(file.ca.encode("ascii"))
    except (ValueError, x509.InvalidVersion):
        problems.append("damaged: ca is not a certificate")
    if file.tariff and community.terms.live:
        problems.append("damaged: a live market's roster has no tariff")
    if problems:
        raise InputError(*(f"{path}: {problem}" for problem in problems))
    return file, community, roster_of(community, file.keys, file.mean_feed_in, file.tariff)


def _unfit_keys(community: Community, keys: Mapping[str, Keys]) -> Iterator[tuple[str, str]]:
    """Each party whose keys cannot serve, and why."""
    owners: dict[str, str] = {}
    for party, own in keys.items():
        label, signs = community.label(party), party in community.terms.hubs
        if signs != (own.verify_key is not None):
            yield party, f"damaged: {label} should have {'a' if signs else 'no'} verify_key"
        for key in filter(None, (own.key, own.verify_key)):
            if (owner := owners.setdefault(key, party)) != party:
                yield party, f"{label} has the same key as {community.label(owner)}"


def admit(folder: Path, paths: Sequence[Path]) -> tuple[Community, JoinedRoster]:
    """Write roster.json and broker/, from one request for each party that is invited."""
    if not (folder / Invitation.file).exists():
        raise InputError(f"{folder}: has no {Invitation.file}; give the folder that `commonwatt invite` made")
    community = read_invitation(folder / Invitation.file)
    requests = _requests(community, paths)
    keys, mean = {party: requests[party].keys for party in community.roles}, requests[GRID].mean_feed_in
    assert mean is not None
    roster, earlier = roster_of(community, keys, mean, requests[GRID].tariff), folder / RosterFile.file
    if earlier.exists() and read_roster(earlier)[2].digest != roster.digest:
        raise InputError(
            f"{earlier}: was made from other requests, and a party that has pinned it takes no other. "
            "If none has, delete it and admit again; otherwise start from a new invitation"
        )
    hashes = {party: request.password_hash for party, request in requests.items()}
    logins = {party: community.login(party) for party in requests}
    terms = community.terms
    with files.writing(folder):
        allowed = accounts(terms.community, community.roles, hashes, terms.offers, logins)
        ca = write_broker(folder / BROKER, terms.community, allowed, community.brokers)
    RosterFile(
        invitation=community.invitation, keys=keys, mean_feed_in=mean, ca=ca, tariff=roster.tariff
    ).write(folder)
    return community, roster


def _requests(community: Community, paths: Sequence[Path]) -> dict[str, Request]:
    requests: dict[str, Request] = {}
    sources: dict[str, Path] = {}
    problems: list[str] = []
    for path in paths:
        try:
            request = files.read(path, Request)
        except InputError as error:
            problems += error.problems
            continue
        if cause := _objection(community, request):
            problems.append(f"{path}: {cause}")
        elif first := sources.get(request.party):
            who = community.label(request.party)
            advice = "give it once" if request == requests[request.party] else "ask which one is its own"
            problems.append(f"{path}: doubled: {first} is a request for {who} too; {advice}")
        else:
            requests[request.party], sources[request.party] = request, path
    keys = {party: request.keys for party, request in requests.items()}
    problems += [f"{sources[party]}: {cause}" for party, cause in _unfit_keys(community, keys)]
    absent = (party for party in community.roles if party not in requests)
    problems += [f"missing: there is no request from {community.label(party)}" for party in absent]
    if GRID in requests and (mean := requests[GRID].mean_feed_in or 0.0) <= 0:
        problems += [
            f"{sources[party]}: {no_price_for_a_load(mean)}; {community.label(party)} must {_JOIN_AGAIN}"
            for party, request in requests.items()
            if request.needs_mean_feed_in
        ]
    if problems:
        raise InputError(*problems)
    return requests


def _objection(community: Community, request: Request) -> str | None:
    again = "it must join again, with this one"
    if request.community != community.terms.community:
        return f"foreign: {request.party!r} answered another invitation, {request.community}; {again}"
    if request.invitation != community.digest:
        return f"foreign: {request.party!r} answered an invitation with other terms; {again}"
    if request.party not in community.roles:
        return f"foreign: {request.party!r} is not invited"
    if (request.party == GRID) != (request.mean_feed_in is not None):
        return "damaged: the grid's request, and no other, has a mean_feed_in"
    if request.tariff and (community.terms.live or not (request.party == GRID and community.terms.blind)):
        return "damaged: only the request of a blind market's grid has a tariff, unless the market is live"
    try:
        check_login(community.login(request.party), request.password_hash, len(community.brokers))
    except ValueError as error:
        return f"damaged: {error}"
    return None
