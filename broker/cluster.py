"""NATS servers that act as one broker, so that any one of three may fail. All listen on loopback only."""

import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from commonwatt.broker import nats
from commonwatt.broker.access import Account


class Node(NamedTuple):
    mqtt_port: int
    route_port: int
    """Where the other servers reach it."""


def settings(accounts: Sequence[Account], nodes: Sequence[Node], store: Path) -> list[dict[str, Any]]:
    """Each server's settings. All enforce the same access table, and routes need a login of their own."""
    login = {"user": "route", "password": secrets.token_hex(24)}
    routes = [f"nats-route://route:{login['password']}@127.0.0.1:{node.route_port}" for node in nodes]
    servers = []
    for number, node in enumerate(nodes, 1):
        server = nats.settings(accounts, store / f"node-{number}", node.mqtt_port)
        server["server_name"] = f"node-{number}"
        # MQTT logins are kept in JetStream: with one copy, losing its server would keep everyone out.
        server["mqtt"]["stream_replicas"] = min(len(nodes), 3)
        server["cluster"] = {
            "name": "commonwatt",
            "listen": f"127.0.0.1:{node.route_port}",
            "authorization": login,
            "routes": routes,
        }
        servers.append(server)
    return servers
