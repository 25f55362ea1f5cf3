"""Mosquitto's configuration, passwords and rules, made from the access table.

The configuration names its files by relative paths, so that the folder can move. Start Mosquitto inside it.
"""

import secrets
from base64 import b64encode
from collections.abc import Iterator, Sequence
from hashlib import pbkdf2_hmac
from pathlib import Path

from commonwatt.broker.access import Account
from commonwatt.protocol.topics import MAX_BYTES

CONFIG, PASSWORDS, RULES = "mosquitto.conf", "passwords", "rules"
CA, CERTIFICATE, KEY = "ca.pem", "broker.pem", "broker.key"

_ITERATIONS = 101
"""Mosquitto's own default. Passwords are long and random, so more would only slow each login."""


def _password_line(account: Account) -> str:
    """The `$7$` form with a 12-byte salt, which both Mosquitto 2.0 and 2.1 read."""
    salt = secrets.token_bytes(12)
    digest = pbkdf2_hmac("sha512", account.password.encode(), salt, _ITERATIONS)
    return f"{account.user}:$7${_ITERATIONS}${b64encode(salt).decode()}${b64encode(digest).decode()}"


def _rules(accounts: Sequence[Account]) -> Iterator[str]:
    for account in accounts:
        yield f"user {account.user}"
        yield from (f"topic write {topic}" for topic in account.writes)
        yield from (f"topic read {topic}" for topic in account.reads)
        yield ""


def _config(logins: int, port: int, tls: bool) -> Iterator[str]:
    if tls:
        yield from (f"listener {port}", f"certfile {CERTIFICATE}", f"keyfile {KEY}", "tls_version tlsv1.2")
    else:
        yield f"listener {port} 127.0.0.1"
    yield "# No login can take over another's connection by borrowing its client id."
    yield "use_username_as_clientid true"
    yield from ("allow_anonymous false", f"password_file {PASSWORDS}", f"acl_file {RULES}")
    yield "# Past this queue Mosquitto drops messages in silence, and every RU replies at once."
    yield f"max_queued_messages {max(100_000, 20 * logins)}"
    yield f"max_packet_size {MAX_BYTES + 1024}"
    yield from ("set_tcp_nodelay true", "persistence false")
    yield from ("log_dest stderr", "log_type error", "log_type warning", "log_timestamp false")


def files(accounts: Sequence[Account], port: int, tls: bool = False) -> dict[str, str]:
    """Each file's text, by name. Without TLS the broker listens on loopback only."""
    lines = {
        CONFIG: _config(len(accounts), port, tls),
        PASSWORDS: map(_password_line, accounts),
        RULES: _rules(accounts),
    }
    return {name: "".join(f"{line}\n" for line in text) for name, text in lines.items()}


def write(folder: Path, texts: dict[str, str]) -> None:
    """Write the broker's files, for their owner's eyes only."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    for name, text in texts.items():
        (folder / name).touch(mode=0o600)
        (folder / name).write_bytes(text.encode())
