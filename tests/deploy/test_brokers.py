"""The brokers that `write_broker` configures from password hashes, run for real on loopback."""

import asyncio
import json
import secrets
import socket
import ssl
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, suppress

import aiomqtt
import pytest
import yaml

import commonwatt
from commonwatt.broker import mosquitto, tls
from commonwatt.broker.access import accounts
from commonwatt.broker.cluster import in_turn
from commonwatt.broker.embedded import executable
from commonwatt.hosting.brokers import (
    brokers_at,
    check_login,
    how_to_start,
    password_hash,
    write_broker,
)
from tests.support import ROOT, community
from tests.support.containers import call, until
from tests.support.deployment import enrolled, free_ports, running
from tests.support.mosquitto import Mosquitto, needs_mosquitto

LISTENING = ("Listening for MQTT", "Listening for route")
PREFIX = "commonwatt/test/"
ROLES = {"sfc": "sfc", "trustee": "trustee", "ru1": "ru", "ru2": "ru"}
PASSWORDS = {party: f"the password of {party}" for party in ROLES}


def write(folder, brokers):
    hashes = {party: password_hash(password, len(brokers)) for party, password in PASSWORDS.items()}
    write_broker(folder, "test", accounts("test", ROLES, hashes, "blind"), brokers)
    return hashes


class Running:
    def __init__(self, folder, nodes):
        self.folder, self.ports = folder, free_ports(nodes)
        self.hashes = write(folder, brokers_at([f"127.0.0.1:{port}" for port in self.ports], 8883))

    def client(self, party, node=0, password=None, timeout=60):
        return aiomqtt.Client(
            "127.0.0.1",
            self.ports[node % len(self.ports)],
            username=party,
            password=password or PASSWORDS[party],
            identifier=secrets.token_hex(11),
            tls_context=ssl.create_default_context(cafile=self.folder / tls.CA),
            timeout=timeout,
        )

    @asynccontextmanager
    async def login(self, party, node):
        """A cluster leaves a login unanswered while it has no leader, as at its start."""
        async with AsyncExitStack() as stack:
            while True:
                with suppress(aiomqtt.MqttError):
                    client = await stack.enter_async_context(self.client(party, node, timeout=6))
                    break
                await asyncio.sleep(0.5)
            client.timeout = 60
            yield client


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    made = Running(tmp_path_factory.mktemp("cluster"), 3)
    with ExitStack() as stack:
        for number in (1, 2, 3):
            command = (executable(), "-c", f"node-{number}.conf", "--log", f"node-{number}.log")
            stack.enter_context(running(*command, cwd=made.folder))
        logs = [made.folder / f"node-{number}.log" for number in (1, 2, 3)]
        until(
            lambda: all(log.exists() and all(each in log.read_text() for each in LISTENING) for log in logs),
            240,
        )
        yield made


@pytest.fixture(params=["cluster", pytest.param("mosquitto", marks=needs_mosquitto)])
def broker(request, tmp_path):
    if request.param == "cluster":
        yield request.getfixturevalue("cluster")
    else:
        made = Running(tmp_path, 1)
        with Mosquitto(None, tmp_path, made.ports[0]):
            yield made


async def test_a_hash_is_no_password(broker):
    with pytest.raises(aiomqtt.MqttCodeError, match=r"(?i)not authorized|bad user name or password"):
        async with broker.client("ru1", password=broker.hashes["ru1"]):
            pass


async def test_the_access_rules_hold_from_node_to_node(broker):
    async def repeat(client, *paths):
        while True:  # A subscription takes a moment to reach the other nodes.
            for path in paths:
                await client.publish(PREFIX + path, b"{}")
            await asyncio.sleep(0.05)

    async def heard_until(client, last):
        heard = Counter()
        while heard[last] < 5:
            heard[(await anext(client.messages)).topic.value.removeprefix(PREFIX)] += 1
        return set(heard)

    async with (
        asyncio.timeout(240),
        broker.login("trustee", 0) as trustee,
        broker.login("ru1", 1) as ru1,
        broker.login("ru2", 2) as ru2,
    ):
        await trustee.subscribe(PREFIX + "bid/+")
        for topic in ("#", "bid/+", "bid/ru2", "pin", "reminder"):
            await ru1.subscribe(PREFIX + topic)
        senders = asyncio.gather(repeat(ru2, "bid/ru1", "ask", "bid/ru2"), repeat(trustee, "pin", "reminder"))
        try:
            assert await heard_until(trustee, "bid/ru2") == {"bid/ru2"}
            assert await heard_until(ru1, "reminder") == {"reminder"}
        finally:
            senders.cancel()
            await asyncio.gather(senders, return_exceptions=True)


def test_a_node_takes_routes_only_over_tls_with_the_clusters_certificate(cluster):
    def greets_after_handshake(with_certificate):
        context = ssl.create_default_context(cafile=cluster.folder / tls.CA)
        if with_certificate:
            context.load_cert_chain(cluster.folder / tls.CERTIFICATE, cluster.folder / tls.KEY)
        plain = socket.create_connection(("127.0.0.1", cluster.ports[0] + 1000), 60)
        with context.wrap_socket(plain, server_hostname="127.0.0.1") as route:
            return route.recv(4) == b"INFO"

    assert greets_after_handshake(with_certificate=True)
    with pytest.raises((ssl.SSLError, ConnectionError)):
        greets_after_handshake(with_certificate=False)


def test_the_example_loses_a_node_and_gives_the_slots_of_run(tmp_path):
    example = ROOT / "examples/cluster"
    assert (
        "import commonwatt" not in (text := (example / "run.py").read_text())
        and "from commonwatt" not in text
    )
    said = call(sys.executable, example / "run.py", tmp_path / "cluster", timeout=280).stdout
    assert "Killed node-1 after 12 of 24 slots" in said and " 0 slots degraded" in said
    alone = commonwatt.run(example / "scenario.toml", out=tmp_path / "alone")
    assert (tmp_path / "cluster/slots.csv").read_bytes() == (alone.folder / "slots.csv").read_bytes()


@needs_mosquitto
def test_two_communities_trade_at_once_on_one_mosquitto(tmp_path):
    scenarios = [community(ks=ks, slots=3, demand=9, timeout=60) for ks in ((90, 105, 120), (110, 130, 150))]
    (first, broker), (second, _) = (enrolled(each, tmp_path / f"{n}") for n, each in enumerate(scenarios))
    for name in (mosquitto.PASSWORDS, mosquitto.RULES):
        with (broker.folder / name).open("a") as file:
            file.write((second.path / "broker" / name).read_text())
    users = [line.split(":")[0] for line in (broker.folder / mosquitto.PASSWORDS).read_text().splitlines()]
    assert len(set(users)) == len(users)

    def trade(scenario, run):
        reach = {"broker": f"mqtts://127.0.0.1:{broker.port}", "ca": broker.folder / tls.CA}
        return commonwatt.run(commonwatt.load(scenario), out=run.path, resume=True, **reach)

    with broker, ThreadPoolExecutor(2) as threads:
        results = list(threads.map(trade, scenarios, (first, second)))
    for number, (scenario, result, other) in enumerate(zip(scenarios, results, (second, first), strict=True)):
        assert (
            result.slots == commonwatt.run(commonwatt.load(scenario), out=tmp_path / f"alone{number}").slots
        )
        assert other.manifest.terms.community not in (result.folder / "trace.jsonl").read_text()


@pytest.mark.parametrize("brokers", [1, 3])
def test_a_strangers_login_cannot_add_to_the_brokers_files(brokers, tmp_path):
    good = password_hash("secret", brokers)
    check_login("flat-1-0a1b", good, brokers)
    slow = good.replace("$101$", "$999999999$").replace("$04$", "$31$")
    for hashed in ("secret", good + "\n", f"{good}\nroot:{good}", slow, password_hash("secret", 4 - brokers)):
        with pytest.raises(ValueError, match="hash"):
            check_login("flat-1", hashed, brokers)
    for user in ("", "a:b", "a\ntopic #", "a\n", "watch.test"):
        with pytest.raises(ValueError, match="login"):
            check_login(user, good, brokers)
    with pytest.raises(ValueError, match="hash"):
        write_broker(
            tmp_path / "broker", "test", accounts("test", ROLES, PASSWORDS), brokers_at("abc"[:brokers], 1)
        )
    assert not (tmp_path / "broker").exists()


def test_writing_again_keeps_the_certificate_that_parties_were_given(tmp_path):
    write(tmp_path, brokers_at(["hub.example"], 8883))
    before = {name: (tmp_path / name).read_bytes() for name in (tls.CA, tls.CERTIFICATE, tls.KEY)}
    hashes = write(tmp_path, brokers_at(["hub.example"], 8883))
    assert before == {name: (tmp_path / name).read_bytes() for name in before}
    assert hashes["ru1"] in (tmp_path / mosquitto.PASSWORDS).read_text()


@pytest.mark.parametrize(
    ("host", "published"), [("hub.example", "9000:9000"), ("localhost", "127.0.0.1:9000:9000")]
)
def test_the_brokers_own_compose_file_opens_its_port_only_for_other_hosts(tmp_path, host, published):
    write(tmp_path, brokers_at([host], 9000))
    (service,) = yaml.safe_load((tmp_path / "docker-compose.yml").read_text())["services"].values()
    assert service["ports"] == [published]


def test_a_node_listens_beyond_loopback_only_where_its_host_is(tmp_path):
    write(tmp_path, brokers_at(["a.example", "[2001:db8::1]:9000", "localhost"], 8883))
    nodes = [json.loads((tmp_path / f"node-{number}.conf").read_text()) for number in (1, 2, 3)]
    for part in ("mqtt", "cluster"):
        assert [node[part]["host"] for node in nodes] == ["0.0.0.0", "0.0.0.0", "127.0.0.1"]
    routes = [route.split("@")[1] for route in nodes[0]["cluster"]["routes"]]
    assert routes == ["a.example:9883", "[2001:db8::1]:10000", "localhost:9883"]
    assert {node["host"] for node in nodes} == {"127.0.0.1"}


@pytest.mark.parametrize("nodes", [2, 3, 5])
def test_parties_spread_evenly_before_and_after_a_node_fails(nodes):
    orders = [in_turn(range(nodes), position) for position in range(nodes * (nodes - 1))]
    assert all(sorted(order) == list(range(nodes)) for order in orders)
    for dead in (None, *range(nodes)):
        load = Counter(next(node for node in order if node != dead) for order in orders)
        assert len(set(load.values())) == 1 and len(load) == nodes - (dead is not None)


@pytest.mark.parametrize("plugins", [None, "lib", "lib64", "lib/x86_64-linux-gnu/mosquitto"])
def test_a_mosquitto_with_plugins_is_started_without_the_deprecated_options(tmp_path, monkeypatch, plugins):
    (tmp_path / "sbin").mkdir()
    (tmp_path / "sbin/mosquitto").touch(mode=0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "sbin"))
    wanted = ["password_file passwords", "acl_file rules"]
    if plugins:
        (tmp_path / plugins).mkdir(parents=True)
        files = [tmp_path / plugins / f"mosquitto_{line.split()[0]}.so" for line in wanted]
        wanted = [
            each
            for f, line in zip(files, wanted, strict=True)
            for each in (f"global_plugin {f}", f"plugin_opt_{line}")
        ]
        for file in files:
            file.touch()
    brokers = brokers_at(["localhost"], 8883)
    write(tmp_path / "broker", brokers)
    (command,) = how_to_start(brokers)
    config = (tmp_path / "broker" / command.removeprefix("mosquitto -c ")).read_text().splitlines()
    assert [line for line in config if "_file" in line] == wanted and "allow_anonymous false" in config
