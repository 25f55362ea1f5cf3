"""Mosquitto's configuration, passwords and rules, made from the access table.

The configuration names its files by relative paths, so that the folder can move. Start Mosquitto inside it.
"""

import shutil
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

from commonwatt.broker import passwords
from commonwatt.broker.access import Account
from commonwatt.broker.tls import CA as CA
from commonwatt.broker.tls import CERTIFICATE, KEY
from commonwatt.protocol.topics import MAX_BYTES

CONFIG, PASSWORDS, RULES = "mosquitto.conf", "passwords", "rules"
PLUGIN_CONFIG = "mosquitto-2.1.conf"
CONTAINER_CONFIG = "mosquitto-container.conf"
"""A container is reached from outside its own loopback. Its compose file says from where."""

_OPTIONS = (f"password_file {PASSWORDS}", f"acl_file {RULES}")
"""Mosquitto 2.1 deprecates these, and 3.0 is to drop them. 2.0 has nothing else."""


def plugin(name: str) -> Path | None:
    """Where the Mosquitto on this machine has a plugin. Each packager chooses another folder."""
    program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")
    if not program:
        return None
    home, file = Path(program).resolve().parent, f"mosquitto_{name}"
    libraries = ("lib*", "lib*/mosquitto", "lib/*-linux-*", "lib/*-linux-*/mosquitto")
    found = chain(home.glob(f"{file}.dll"), *(home.parent.glob(f"{each}/{file}.so") for each in libraries))
    return next((path for path in found if str(path).isprintable()), None)


def _plugins() -> Iterator[str]:
    yield "# On another machine the two plugins may lie elsewhere: give their whole paths there."
    for name, file in (("password_file", PASSWORDS), ("acl_file", RULES)):
        yield from (f"global_plugin {plugin(name) or f'mosquitto_{name}.so'}", f"plugin_opt_{name} {file}")


def _rules(accounts: Sequence[Account]) -> Iterator[str]:
    for account in accounts:
        yield f"user {account.user}"
        yield from (f"topic write {topic}" for topic in account.writes)
        yield from (f"topic read {topic}" for topic in account.reads)
        yield ""


def _config(logins: int, port: int, only: str | None, tls: bool, access: Iterable[str]) -> Iterator[str]:
    only = only if tls else "127.0.0.1"
    yield f"listener {port} {only}" if only else f"listener {port}"
    if tls:
        yield from (f"certfile {CERTIFICATE}", f"keyfile {KEY}", "tls_version tlsv1.2")
    yield "# No login can take over another's connection by borrowing its client id."
    yield "use_username_as_clientid true"
    yield from ("allow_anonymous false", *access)
    yield "# Past this queue Mosquitto drops messages in silence, and every RU replies at once."
    yield f"max_queued_messages {max(100_000, 20 * logins)}"
    yield f"max_packet_size {MAX_BYTES + 1024}"
    yield from ("set_tcp_nodelay true", "persistence false")
    yield from ("log_dest stderr", "log_type error", "log_type warning", "log_timestamp false")


def files(
    accounts: Sequence[Account], port: int, tls: bool = False, hashed: bool = False, only: str | None = None
) -> dict[str, str]:
    """Each file's text, by name. Without TLS the broker listens on loopback, and with it at `only` or everywhere.

    `hashed` says that each account holds its password's hash already.
    """
    stored = str if hashed else passwords.for_mosquitto
    lines = {
        CONFIG: _config(len(accounts), port, only, tls, _OPTIONS),
        CONTAINER_CONFIG: _config(len(accounts), port, None, tls, _OPTIONS),
        PLUGIN_CONFIG: _config(len(accounts), port, only, tls, _plugins()),
        PASSWORDS: (f"{account.user}:{stored(account.password)}" for account in accounts),
        RULES: _rules(accounts),
    }
    return {name: "".join(f"{line}\n" for line in text) for name, text in lines.items()}


def write(folder: Path, texts: dict[str, str]) -> None:
    """Write the broker's files, for their owner's eyes only."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    for name, text in texts.items():
        (folder / name).parent.mkdir(mode=0o700, exist_ok=True)
        (folder / name).touch(mode=0o600)
        (folder / name).write_bytes(text.encode())
