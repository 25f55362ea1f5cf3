"""From a party's folder to its agent."""

from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from commonwatt.agents.folder import Folder, FolderError, Party, Secrets
from commonwatt.agents.link import Login
from commonwatt.agents.shell import Agent
from commonwatt.agents.store import Store
from commonwatt.broker.access import reads
from commonwatt.protocol import topics
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.messages import Status
from commonwatt.protocol.parties import Equipment, machine_of
from commonwatt.protocol.ru.response import Responder, Response


def login_of(party: Party, secrets: Secrets) -> Login:
    prefix = topics.prefix(party.terms.community)
    will = (prefix + topics.topic(Status.kind, party.id), topics.encode(Status(state="gone")))
    return Login(
        secrets.user or party.id,
        secrets.password,
        secrets.client_id,
        subscriptions=[prefix + each for each in reads(party.setup.role, party.id, party.terms.offers)],
        will=None if party.terms.signed else will,  # A broker could publish a signed will whenever it liked.
        keepalive=round(min(max(2 * party.terms.timeout, 2), 600)),
    )


def equip(
    path: Path,
    *,
    durable: bool = False,
    observed: bool = False,
    pace: float = 0.0,
    response: Response | Responder | None = None,
) -> tuple[Equipment, Login, Store]:
    """All that any party but the observer is built from. `observed` and `pace` concern the SFC, `response` an RU."""
    folder = Folder(path)
    party, secrets = folder.party(), folder.secrets()
    setup, terms = party.setup, party.terms
    if setup.role == "observer" or (setup.role == "ru" and setup.external):
        raise FolderError(f"{path}: this place is not for one of the market's own agents")
    series, (key, keys) = folder.inputs().arrays(terms.calendar.slots), keys_of(party, secrets)
    store = folder.store(secrets, durable)
    own = Equipment(party.id, terms, setup, series, store, key, keys, response, observed, pace)
    return own, login_of(party, secrets), store


def open_agent(path: Path, *, durable: bool = False, observed: bool = False, pace: float = 0.0) -> Agent:
    """An honest agent."""
    own, login, store = equip(path, durable=durable, observed=observed, pace=pace)
    return Agent(machine_of(own), login, store, own.rus, own.keys)


def keys_of(party: Party, secrets: Secrets) -> tuple[X25519PrivateKey | None, Keys | None]:
    """Its private key, which version 1 gave neither the SFC nor the observer, and a signed market's keys."""
    key = None
    if secrets.private_key:
        key = X25519PrivateKey.from_private_bytes(bytes.fromhex(secrets.private_key))
    if not party.terms.signed:
        return key, None
    if party.keyring is None or key is None:
        raise FolderError(f"{party.id}: this market is signed, but the folder lacks its keys; enrol anew")
    return key, Keys(party.id, party.keyring, key, secrets.signing_key)
