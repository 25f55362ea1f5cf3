"""The broker's own compose file, and the parts and the YAML that every compose file shares."""

import json
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from commonwatt.agents.address import Address
from commonwatt.broker import cluster, mosquitto

FILE = "docker-compose.yml"
IMAGE_USER = 10001
"""The user and group that the Dockerfile makes."""
HEALTH_TOPIC = "health"
ROOT_BROKER = Address("broker", 8883, tls=True)

Tree = dict[str, Any]

_BROKER_HEADER = "# The broker alone. `docker compose up` starts it on this machine."
_NODE_HEADER = "\n# With a host for each node, start only that host's: docker compose up node-1"

_BARE = re.compile(r"(?i)(?!(y|n|yes|no|on|off|true|false|null)$)(-{0,2}[a-z]|/)[a-z0-9_./-]*")
RESTART = {"restart": "on-failure:10"}
CONTAINER = {
    "image": "${COMMONWATT_IMAGE:-commonwatt}",
    "pull_policy": "never",
    "read_only": True,
    "tmpfs": ["/tmp"],
    "cap_drop": ["ALL"],
    "security_opt": ["no-new-privileges:true"],
}


def like(anchor: str, **own: object) -> Tree:
    return {"<<": f"*{anchor}", **own}


def health_check(*command: str) -> Tree:
    return {"test": ["CMD", *command], "interval": "10s", "start_period": "60s"}


def broker_service(command: list[str], port: int, volumes: list[str], **own: object) -> Tree:
    health = health_check("mosquitto_pub", "-p", str(port), "-t", HEALTH_TOPIC, "-n")
    inside = {"working_dir": "/broker", "environment": {"XDG_CONFIG_HOME": "/broker"}, "healthcheck": health}
    return like("container", command=command, volumes=volumes, **inside, **RESTART, **own)


def build_from(context: str) -> Tree:
    return {"context": context, "args": {"BASE": "${COMMONWATT_BASE:-debian:bookworm-slim}"}}


def _from_source() -> Tree:
    return {"build": build_from(str(source).replace("$", "$$"))} if (source := checkout()) else {}


def broker_services(brokers: Sequence[Address]) -> list[str]:
    """The brokers' host names among the containers."""
    return [f"broker-{n}" for n in range(1, len(brokers) + 1)] if len(brokers) > 1 else [ROOT_BROKER.host]


def broker_containers(folder: str, brokers: Sequence[Address], logins: int, **own: object) -> dict[str, Tree]:
    """All on this machine, with their ports on loopback: at the parties' addresses, where those are such."""
    places = [f"{cluster.loopback(broker.host)}:{broker.port}" for broker in brokers]
    if len({place for place in places if place.startswith("127.")}) < len(brokers):
        places = [f"127.0.0.1:{brokers[0].port + offset}" for offset in range(len(brokers))]
    services, own = {}, own | {"ulimits": {"nofile": logins + 1024}}
    for number, (name, broker) in enumerate(zip(broker_services(brokers), brokers, strict=True), 1):
        command, volumes = ["mosquitto", "-c", mosquitto.CONTAINER_CONFIG], [f"{folder}:/broker:ro"]
        if len(brokers) > 1:
            state = f"{cluster.STATE}/{cluster.name(number)}"
            command = ["nats-server", "-c", f"{cluster.CONTAINERS}/{cluster.name(number)}.conf"]
            volumes.append(f"{folder}/{state}:/broker/{state}")
        ports = [f"{places[number - 1]}:{broker.port}"]
        services[name] = broker_service(command, broker.port, volumes, ports=ports, **own)
    next(iter(services.values())).update(_from_source())
    return services


def write_for_broker(folder: Path, community: str, brokers: Sequence[Address], logins: int) -> None:
    services, header = broker_containers(".", brokers, logins), _BROKER_HEADER
    if len(brokers) > 1:
        header += _NODE_HEADER
        for number, together in enumerate(list(services.values()), 1):
            node = cluster.name(number)
            services[node] = {key: value for key, value in together.items() if key != "ports"} | {
                "command": ["nats-server", "-c", f"{node}.conf"],
                **_from_source(),
                "profiles": [node],
                "network_mode": "host",
            }
    elif not cluster.loopback(brokers[0].host):
        services[ROOT_BROKER.host]["ports"] = [f"{brokers[0].port}:{brokers[0].port}"]
    write_file(folder, community, header, {"services": services}, broker=True)


def write_file(folder: Path, community: str, header: str, document: Tree, broker: bool) -> None:
    """Containers run as whoever owns the folder. Root's run as the image's user, who is given the folder."""
    user = (IMAGE_USER, IMAGE_USER)
    if sys.platform != "win32" and os.geteuid() != 0:
        user = (os.geteuid(), os.getegid())
    container = CONTAINER | {
        "user": f"${{COMMONWATT_USER:-{user[0]}:{user[1]}}}",
        "# A container that is left from another community is replaced, not reused.": None,
        "labels": {"commonwatt.community": community},
    }
    files = {FILE: render(header, {"x-container": container} | document)}
    # Compose names a project after the Latin letters and digits of its folder's name, which must be its own.
    if broker or not re.search("[A-Za-z0-9]", folder.resolve().name):
        files[".env"] = f"COMPOSE_PROJECT_NAME={community}{'-broker' if broker else ''}\n"
    for name, text in files.items():
        (folder / name).touch(mode=0o600 if broker else 0o666)
        (folder / name).write_bytes(text.encode())
    if sys.platform != "win32" and os.geteuid() == 0:
        give(folder, *user)


def give(folder: Path, user: int, group: int) -> None:
    """Change the owner of a folder and all in it. Links are not followed."""
    os.chown(folder, user, group)
    for parent, folders, files in os.walk(folder):
        for name in (*folders, *files):
            os.chown(Path(parent, name), user, group, follow_symlinks=False)


def checkout() -> Path | None:
    """The source tree that this package runs from, unless it is an installed copy or YAML cannot name it."""
    tree = Path(__file__).resolve().parents[2]
    whole = (tree / "Dockerfile").is_file() and (tree / "protocol").is_dir()
    return tree if whole and str(tree).isprintable() else None


def render(header: str, document: Tree) -> str:
    return "\n".join([header, *_lines(document, "")]) + "\n"


def _lines(tree: Tree, indent: str) -> Iterator[str]:
    """YAML. A key that starts with `#` is a comment, and each `x-` at the top is an anchor for `like`."""
    spaced = not indent or any(isinstance(value, dict) and "<<" in value for value in tree.values())
    previous = "#" if indent else ""
    for key, value in tree.items():
        if spaced and not previous.startswith("#"):
            yield ""
        previous, head = key, f"{indent}{_flow(key)}:"
        if key.startswith("#"):
            yield indent + key
        elif key == "<<":
            yield f"{indent}<<: {value}"
        elif not indent and key.startswith("x-"):
            yield from (f"{head} &{key[2:]}", *_lines(value, "  "))
        elif isinstance(value, dict) and ("<<" in value or len(head + _flow(value)) > 100):
            yield from (head, *_lines(value, indent + "  "))
        elif isinstance(value, list) and len(head + _flow(value)) > 120:
            yield from (head, *(f"{indent}  - {_flow(each)}" for each in value))
        else:
            yield f"{head} {_flow(value)}"


def _flow(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_flow(key)}: {_flow(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow, value)) + "]"
    if isinstance(value, str) and _BARE.fullmatch(value):
        return value
    return json.dumps(value, ensure_ascii=False)  # JSON is YAML, and keeps `no` or `1e3` a string.
