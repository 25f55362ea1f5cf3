"""The `broker/` folder of parties that run apart: Mosquitto for one host, a NATS cluster for several."""

import re
import secrets
from collections.abc import Sequence
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

from commonwatt.agents.address import Address
from commonwatt.broker import cluster, mosquitto, passwords, tls
from commonwatt.broker.access import Account
from commonwatt.errors import InputError
from commonwatt.hosting import containers
from commonwatt.protocol import topics

_HOST_NAME = re.compile(
    r"(?=.{1,253}$)([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?\.)*[a-z]([a-z0-9-]{0,61}[a-z0-9])?"
)
_WITH_PORT = re.compile(r"(?:\[(?P<v6>[^\]]*)\]|(?P<name>[^:]*))(?::(?P<port>[0-9]{1,9}))?")
_USER = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,99}")
_ROUTE_OFFSET = 1000
"""A node listens for the others this far above its port for parties."""


def brokers_at(hosts: Sequence[str], port: int) -> list[Address]:
    """The addresses that `--host NAME[:PORT]` and `--port` give."""
    highest = 2**16 - 1 - (_ROUTE_OFFSET if len(hosts) > 1 else 0)
    if not 0 < port <= highest:
        raise InputError(f"--port: should be from 1 to {highest}, not {port}")
    brokers: list[Address] = []
    for text in hosts:
        parts = _WITH_PORT.fullmatch(text)  # A bare IPv6 address does not match.
        host = (parts["v6"] or parts["name"] or "") if parts else text
        broker = Address(_host(host, text), int(parts["port"] or port) if parts else port, tls=True)
        if not 0 < broker.port <= highest:
            raise InputError(f"--host: the port in {text!r} should be from 1 to {highest}")
        for other in brokers:
            if other.host == broker.host and abs(other.port - broker.port) in (0, _ROUTE_OFFSET):
                raise InputError(
                    f"--host: two nodes on {broker.host} would share port {max(other.port, broker.port)}; "
                    f"give each its own as NAME:PORT (a node also uses the port {_ROUTE_OFFSET} higher)"
                )
        brokers.append(broker)
    return brokers


def _host(host: str, given: str) -> str:
    with suppress(ValueError):
        if (address := ip_address(host)).is_unspecified:
            raise InputError(
                f"--host: the parties cannot connect to {host}; give the broker's name or address"
            )
        if "%" not in host:  # A zone means nothing on another machine, and may be any text.
            return str(address)
    if not (host.isascii() and _HOST_NAME.fullmatch(host.lower())):
        hint = "; for several, give --host again" if "," in given else ""
        raise InputError(f"--host: {given!r} is neither a host name nor an IP address{hint}")
    return host.lower()


def warning_about(brokers: Sequence[Address]) -> str | None:
    if len(brokers) == 2:
        return "a cluster of two nodes needs both; it takes three for one to fail"
    if len({cluster.loopback(broker.host) is None for broker in brokers}) > 1:
        return "some of the hosts are loopback addresses, which no other machine can reach"
    return None


def password_hash(password: str, brokers: int) -> str:
    """What the broker stores of a password, for a market with so many brokers. It logs nobody in."""
    return passwords.for_nats(password) if brokers > 1 else passwords.for_mosquitto(password)


def check_login(user: str, hashed: str, brokers: int) -> None:
    """Raise ValueError unless a login that someone else made can go into the broker's files as it is."""
    if not _USER.fullmatch(user):
        raise ValueError("its login should be up to 100 letters, digits, - and _")
    if not (passwords.NATS_HASH if brokers > 1 else passwords.MOSQUITTO_HASH).fullmatch(hashed):
        raise ValueError(
            f"its password hash is not one for {'a NATS cluster' if brokers > 1 else 'Mosquitto'}"
        )


def write_broker(
    folder: Path, community: str, accounts: Sequence[Account], brokers: Sequence[Address]
) -> str:
    """Write all that the broker needs, from accounts that hold password hashes. Returns its CA, in PEM form.

    A certificate that is already there is kept, since parties may have been given its CA.
    """
    for account in accounts:
        check_login(account.user, account.password, len(brokers))
    hosts, services = [broker.host for broker in brokers], containers.broker_services(brokers)
    files, logins = {}, list(accounts)
    if not all((folder / name).exists() for name in (tls.CA, tls.CERTIFICATE, tls.KEY)):
        issued = tls.issue([*hosts, *services, "localhost", "127.0.0.1"])
        files = {tls.CA: issued.ca, tls.CERTIFICATE: issued.certificate, tls.KEY: issued.key}
    # Logins for Mosquitto's own clients, which read these files from XDG_CONFIG_HOME. No party's login holds a dot.
    only = cluster.loopback(hosts[0]) if len(hosts) == 1 else None
    for client, host, user, writes, reads in (
        ("mosquitto_sub", only or "127.0.0.1", f"watch.{community}", (), (topics.prefix(community) + "#",)),
        ("mosquitto_pub", "127.0.0.1", f"health.{community}", (containers.HEALTH_TOPIC,), ()),
    ):
        password = secrets.token_hex(24)
        logins.append(Account(user, password_hash(password, len(brokers)), writes, reads))
        files[client] = f"-h {host}\n-p {brokers[0].port}\n--cafile {tls.CA}\n-u {user}\n-P {password}\n"
    if len(brokers) == 1:
        mosquitto.write(
            folder, files | mosquitto.files(logins, brokers[0].port, tls=True, hashed=True, only=only)
        )
    else:
        nodes = [cluster.Node(broker.port, broker.port + _ROUTE_OFFSET) for broker in brokers]
        mosquitto.write(folder, files | cluster.files(logins, nodes, hosts, services))
        for number in range(1, len(nodes) + 1):  # Docker would make them as root.
            (folder / cluster.STATE / cluster.name(number)).mkdir(parents=True, exist_ok=True)
    containers.write_for_broker(folder, community, brokers, len(logins))
    return (folder / tls.CA).read_text(encoding="ascii")


def how_to_start(brokers: Sequence[Address]) -> list[str]:
    """The commands to give inside `broker/`."""
    if len(brokers) == 1:
        return [
            f"mosquitto -c {mosquitto.PLUGIN_CONFIG if mosquitto.plugin('acl_file') else mosquitto.CONFIG}"
        ]
    return [f"nats-server -c {cluster.name(n)}.conf   # on {each.host}" for n, each in enumerate(brokers, 1)]
