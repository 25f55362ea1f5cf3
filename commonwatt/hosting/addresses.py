"""Where a party finds its broker: `brokers.txt` in its folder, with one URL a line."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

from commonwatt.agents.address import Address, AddressError, parse_addresses
from commonwatt.broker.cluster import loopback
from commonwatt.broker.tls import CA
from commonwatt.errors import InputError
from commonwatt.hosting.parties import as_bad_input
from commonwatt.output import atomic

log = logging.getLogger("commonwatt.agent")

BROKERS = "brokers.txt"


def list_brokers(folder: Path, addresses: Iterable[Address]) -> None:
    """The file appears whole, since another program may be waiting for it."""
    with atomic(folder / BROKERS) as file:
        file.writelines(f"{address}\n" for address in addresses)


def brokers_for(
    folder: Path, urls: Sequence[str], ca: Path | None, cert: Path | None = None, key: Path | None = None
) -> list[Address]:
    """The given brokers and CA, or else those that are named in the folder."""
    with as_bad_input():
        trusted = ca or (folder / CA if (folder / CA).exists() else None)
        addresses = parse_addresses(list(urls) or _listed(folder / BROKERS), trusted, cert, key)
    if ca and not any(address.tls for address in addresses):
        raise InputError("a CA applies only to a broker at mqtts:// or wss://")
    for address in addresses:
        if not address.tls and not loopback(address.host):
            log.warning("warning: %s has no TLS: the password and all messages travel in the clear", address)
    return addresses


def _listed(path: Path) -> list[str]:
    data = path.read_bytes() if path.exists() else b""
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    lines = enumerate(map(str.strip, text.splitlines()), 1)
    urls = {number: line for number, line in lines if line and not line.startswith("#")}
    for number, url in urls.items():
        try:
            parse_addresses([url])
        except AddressError as error:
            raise InputError(f"{path}: line {number}: {error}") from None
    if not urls:
        raise InputError(f"{path}: names no broker; add its URL there, or give --broker")
    return list(urls.values())
