"""Where a broker is. The text of an address never includes its password."""

import os
import ssl
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

PASSWORD_VARIABLE = "COMMONWATT_BROKER_PASSWORD"


class AddressError(Exception):
    pass


@dataclass(frozen=True)
class Address:
    host: str
    port: int
    tls: bool = False
    ca: str | None = None
    """A file of certificates to trust in place of the system's."""
    user: str | None = None
    """If given, every party logs in with this in place of its own login."""
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    def context(self) -> ssl.SSLContext | None:
        return _context(self.ca) if self.tls else None


@lru_cache(maxsize=8)
def _context(ca: str | None) -> ssl.SSLContext:
    return ssl.create_default_context(cafile=ca)


def parse_addresses(urls: list[str], ca: Path | None = None) -> list[Address]:
    """Each URL may itself be a list, separated by commas."""
    return [_parse(url.strip(), ca) for each in urls for url in each.split(",")]


def _parse(url: str, ca: Path | None) -> Address:
    # The URL is not quoted back: it may hold a password.
    wanted = (
        "a broker's address must be mqtt://host:port or mqtts://host:port, optionally with user:password@"
    )
    try:
        parts = urlsplit(url)
        port = parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise AddressError(wanted) from None
    if parts.scheme not in ("mqtt", "mqtts") or not parts.hostname or parts.path.strip("/") or port == 0:
        raise AddressError(wanted)
    tls, user = parts.scheme == "mqtts", unquote(parts.username) if parts.username else None
    password = unquote(parts.password) if parts.password else os.environ.get(PASSWORD_VARIABLE)
    trusted = str(ca.absolute()) if ca and tls else None
    address = Address(parts.hostname, port or (8883 if tls else 1883), tls, trusted, user, password)
    try:
        address.context()
    except OSError as error:
        cause = "it holds no certificate in PEM form" if isinstance(error, ssl.SSLError) else error.strerror
        raise AddressError(f"{ca}: cannot be used as a CA: {cause}") from None
    return address
