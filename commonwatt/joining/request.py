"""What a party does on its own machine, offline: it makes its keys and its request."""

from contextlib import suppress
from pathlib import Path
from random import SystemRandom

from commonwatt.agents.folder import Blur, Folder, Inputs, Secrets, write_private
from commonwatt.broker.cluster import in_turn
from commonwatt.errors import InputError
from commonwatt.hosting.addresses import BROKERS, list_brokers
from commonwatt.hosting.brokers import password_hash
from commonwatt.hosting.parties import as_bad_input
from commonwatt.joining.data import Data, Unpinned
from commonwatt.joining.files import Invitation, Keys, Request, writing
from commonwatt.joining.invitation import Community
from commonwatt.live.settings import SETTINGS
from commonwatt.output import claim
from commonwatt.protocol.tariffs import roster_digest
from commonwatt.protocol.terms import Terms

UNPINNED = "unpinned.json"
SECRETS = "secrets.json"
_OS = SystemRandom()


def no_price_for_a_load(mean: float) -> str:
    return f"the grid's mean feed-in price, {mean:g}, is not positive, so k cannot be worked out from a load at it"


def tariff_digest(inputs: Inputs, terms: Terms) -> str | None:
    """Only a blind market's grid has one, and only if the market is not live."""
    series = inputs.arrays(terms.calendar.slots) if terms.blind and not terms.live else {}
    return roster_digest(series["retail"], series["feed_in"]) if "feed_in" in series else None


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
        raise InputError(f"{earlier} drew with blur = {kept.scale:g}; give the same in the data")
    return kept


def join(community: Community, data: Data, out: Path, keep_blur: Path | None = None) -> None:
    """`keep_blur` is a folder with which the same home has joined before."""
    own, party, terms = data.own, data.own.party, community.terms
    secrets, public = Secrets.new(party, signs=party in terms.hubs)
    password = data.premises.address.password if data.premises else None
    secrets = secrets.model_copy(
        update={"user": community.login(party), "blur": _blur(own, keep_blur), "meter_password": password}
    )
    request = Request(
        community=terms.community,
        invitation=community.digest,
        party=party,
        keys=Keys(key=public.key, verify_key=public.verify_key),
        password_hash=password_hash(secrets.password, len(community.brokers)),
        mean_feed_in=own.mean_feed_in(terms.calendar.slots),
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
            if data.settings:
                write_private(out / SETTINGS, data.settings.model_dump_json(indent=1).encode())
            list_brokers(out, brokers)
            request.write(out)
    except BaseException:
        for name in (
            Invitation.file,
            SECRETS,
            UNPINNED,
            SETTINGS,
            BROKERS,
        ):  # So that the command can be given again.
            with suppress(OSError):
                (out / name).unlink()
        raise
