"""A NATS server's configuration, made from the access table. NATS reads JSON, so nothing needs quoting by hand."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from commonwatt.broker.access import Account
from commonwatt.protocol.topics import MAX_BYTES

ANY_PORT = -1


def _subjects(filters: Iterable[str]) -> list[str]:
    subjects = [each.replace("/", ".").replace("+", "*").replace("#", ">") for each in filters]
    # In MQTT `a/#` also matches `a`, so the server subscribes to both.
    return subjects + [subject[:-2] for subject in subjects if subject.endswith(".>")]


def _user(account: Account) -> dict[str, Any]:
    return {
        "user": account.user,
        "password": account.password,
        "allowed_connection_types": ["MQTT"],
        "permissions": {
            "publish": {"allow": _subjects(account.writes)},
            "subscribe": {"allow": _subjects(account.reads)},
        },
    }


def settings(accounts: Iterable[Account], store: Path, port: int = ANY_PORT) -> dict[str, Any]:
    """One server that listens on loopback only."""
    return {
        "server_name": "commonwatt",
        "host": "127.0.0.1",
        "port": ANY_PORT,
        "max_payload": MAX_BYTES,
        "max_connections": 2**20,
        "max_pending": 256 * 2**20,
        "write_deadline": "60s",
        "jetstream": {"store_dir": str(store)},
        "mqtt": {"host": "127.0.0.1", "port": port},
        "authorization": {"timeout": 30, "users": [_user(account) for account in accounts]},
    }


def render(settings: dict[str, Any]) -> str:
    return json.dumps(settings, indent=1, ensure_ascii=False) + "\n"
