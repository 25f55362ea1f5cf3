"""From a party's folder to its agent."""

from pathlib import Path

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from commonwatt.agents.folder import Folder, FolderError, Party, Secrets
from commonwatt.agents.link import Login
from commonwatt.agents.shell import Agent
from commonwatt.agents.store import Store
from commonwatt.broker.access import reads
from commonwatt.protocol import topics
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.live.clocked import by_the_clock
from commonwatt.protocol.live.grid import Prices
from commonwatt.protocol.live.readings import Readings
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
        keepalive=party.terms.keepalive,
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
    inputs, (key, keys) = folder.inputs(), keys_of(party, secrets)
    series, store, prices = inputs.arrays(terms.calendar.slots), folder.store(secrets, durable), None
    readings = Readings(terms, inputs.metering, store) if inputs.metering else None
    if terms.live and setup.role == "grid":
        prices = Prices(np.array((series["retail"], series["feed_in"])) if series else None)
    own = Equipment(
        party.id, terms, setup, series, store, key, keys, response, observed, pace, readings, prices
    )
    return own, login_of(party, secrets), store


def open_agent(path: Path, *, durable: bool = False, observed: bool = False, pace: float = 0.0) -> Agent:
    """An honest agent."""
    own, login, store = equip(path, durable=durable, observed=observed, pace=pace)
    return Agent(by_the_clock(machine_of(own)), login, store, own.rus, own.keys)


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
