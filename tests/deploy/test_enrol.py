"""What `commonwatt enrol` writes, and what both kinds of compose file promise."""

import json
import os
import re
import stat
from collections import Counter

import psutil
import pytest
import yaml
from typer.testing import CliRunner

import commonwatt
from commonwatt.cli import app
from commonwatt.compose.files import root
from commonwatt.errors import InputError
from commonwatt.runs.folder import RunFolder
from commonwatt.simulation.enrolment import inputs_of, manifest_of
from tests.support import ROOT, cli, invoke
from tests.support.mosquitto import Mosquitto, free_port, needs_mosquitto

AWKWARD = ["no", "1e3", "viewer", "rus-1", "a: b ${HOME} %user #", "../sfc", "Zoë", "BROKER-2", "trustee"]
EXTENSIONS = ["家", "x-1", "X-2", "ru-x-1"]
CLUSTER = ("--host", "a.example", "--host", "10.0.0.2", "--host", "c.example:9000")


def enrol(folder, *flags, names=("a", "b", "c"), more=""):
    rus = "".join(f"[[ru]]\nname = {json.dumps(name)}\ngeneration = 10\nk = 100\n" for name in names)
    scenario = folder / "scenario.toml"
    scenario.write_text(f"name = 'x'\n[grid]\nretail = 60\nfeed_in = 8\n[sfc]\ndemand = 5\n{rus}{more}")
    arguments = ["enrol", str(scenario), "--out", str(folder / "out"), *flags]
    said = CliRunner().invoke(app, arguments, catch_exceptions=False).output
    return RunFolder(folder / "out"), said


def compose_in(folder):
    return yaml.safe_load((folder / "docker-compose.yml").read_text())


@pytest.fixture(params=[None, (), ("--offers", "blind", *CLUSTER)], ids=["root", "enrolled", "cluster"])
def compose(request, tmp_path):
    return compose_in(ROOT if request.param is None else enrol(tmp_path, *request.param)[0].path)


def test_the_root_compose_file_is_the_generated_one():
    written = (ROOT / "docker-compose.yml").read_text()
    assert written == root(), "run: python -m commonwatt.compose.files > docker-compose.yml"


def test_each_party_mounts_only_its_own_folder_and_reaches_only_the_broker(compose):
    services = compose["services"]
    inside = {name for name, service in services.items() if "market" in service.get("networks", ())}
    parties = {name for name in inside if not name.startswith("broker")}
    assert {"sfc", "grid"} < parties and not {"observer", "viewer"} & parties
    assert compose["networks"]["market"]["internal"]
    for name in parties:
        assert [mount.split(":")[0].removeprefix("./parties/") for mount in services[name]["volumes"]] == [
            name
        ]
        assert services[name]["networks"] == ["market"] and "environment" not in services[name]


def test_whatever_has_a_network_is_unprivileged_checked_and_published_on_loopback(compose):
    for name, service in compose["services"].items():
        assert service["cap_drop"] == ["ALL"] and service["read_only"], name
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ())), name
        if service.get("network_mode") != "none":
            assert "healthcheck" in service and "cap_add" not in service, name
            assert not service.get("user", "").replace("${COMMONWATT_USER:-", "").startswith("0"), name


def test_the_root_compose_file_runs_the_papers_case_and_only_enrolment_sees_it():
    mounted, built_in = commonwatt.load(ROOT / "examples/compose/scenario.toml"), commonwatt.load()
    assert list(inputs_of(mounted)) == list(inputs_of(built_in))
    assert manifest_of(mounted, community="x").sfc == manifest_of(built_in, community="x").sfc
    services = compose_in(ROOT)["services"]
    assert [name for name in services if "examples" in str(services[name]["volumes"])] == ["enrol"]


@pytest.mark.parametrize("flags", [(), CLUSTER])
def test_secrets_are_private_and_each_is_in_one_place(tmp_path, flags):
    run, said = enrol(tmp_path, *flags)
    files = {path: path.read_bytes() for path in run.path.rglob("*") if path.is_file()}
    for party in run.manifest.roles:
        password = run.party(party).secrets().password
        holders = [path for path, data in files.items() if password.encode() in data]
        assert holders == [run.party(party).path / "secrets.json"] and password not in said
    keys = [path for path, data in files.items() if b"PRIVATE KEY" in data]
    assert keys == [run.path / "broker/broker.key"]
    private = [path for path in files if "broker" in path.parts or path.stem in ("secrets", "inputs")]
    assert {stat.S_IMODE(path.stat().st_mode) for path in private} == {0o600}


def test_the_listener_beyond_loopback_has_tls_and_the_parties_are_told_where_it_is(tmp_path):
    run, _ = enrol(tmp_path, "--host", "Hub.example", "--port", "9000")
    config = (run.path / "broker/mosquitto.conf").read_text()
    assert config.count("listener") == 1 and "listener 9000\ncertfile " in config
    assert (run.party("a").path / "brokers.txt").read_text() == "mqtts://hub.example:9000\n"


def test_each_party_of_a_cluster_has_every_address_and_the_nodes_share_the_load(tmp_path):
    run, _ = enrol(tmp_path, *CLUSTER, "--offers", "blind", names="abcde")
    orders = [(run.party(party).path / "brokers.txt").read_text().split() for party in run.manifest.roles]
    urls = ["mqtts://10.0.0.2:8883", "mqtts://a.example:8883", "mqtts://c.example:9000"]
    assert all(sorted(order) == urls for order in orders)
    assert Counter(order[0] for order in orders) == dict.fromkeys(urls, 3)
    services = compose_in(run.path)["services"]
    firsts = {services[party]["command"][4].split(",")[0] for party in "abc"}
    assert firsts == {"mqtts://broker-1:8883", "mqtts://broker-2:8883", "mqtts://broker-3:9000"}


def test_two_nodes_get_a_warning(tmp_path):
    assert "it takes three for one to fail" in enrol(tmp_path, *CLUSTER[:4])[1]


def test_a_blind_market_has_a_trustee_and_is_said_to_sweep(tmp_path):
    run, said = enrol(tmp_path, "--offers", "blind")
    assert "blind offers and the sweep" in said and "trustee" in said
    assert compose_in(run.path)["services"]["trustee"]["volumes"] == ["./parties/trustee:/parties/trustee"]


def test_each_name_gets_a_service_that_compose_reads_as_one(tmp_path):
    run, _ = enrol(tmp_path, *CLUSTER, names=AWKWARD + EXTENSIONS)
    services = compose_in(run.path)["services"]
    others = ["sfc", "grid", "broker-1", "broker-2", "broker-3", "observer", "viewer", "trace", "audit"]
    assert len({name.lower() for name in services}) == len(AWKWARD + EXTENSIONS + others)
    assert not [name for name in services if name.lower().startswith("x-")]
    mounts = [service["volumes"] for name, service in services.items() if name not in others]
    assert mounts == [[f"./parties/{ru}:/parties/{ru}"] for ru in run.manifest.names]


@pytest.mark.parametrize("name", [os.fsdecode(b"\xe9\xff"), "市場"], ids=["not UTF-8", "no Latin letter"])
def test_a_folder_of_any_name_is_enrolled_and_names_its_compose_project(tmp_path, name):
    try:
        (tmp_path / name).mkdir()
    except OSError:
        pytest.skip("this file system takes no such name")
    scenario, out = tmp_path / name / "scenario.toml", tmp_path / name / name
    scenario.write_bytes((ROOT / "examples/compose/scenario.toml").read_bytes())
    done = cli("enrol", scenario, "--out", out, errors="replace")
    assert done.returncode == 0, done.stderr
    assert (out / ".env").read_text() == f"COMPOSE_PROJECT_NAME={RunFolder(out).manifest.terms.community}\n"


def test_packs_hold_every_ru_of_ours_once_and_nothing_else(tmp_path):
    external = "[[ru]]\nname = 'own'\nexternal = true\n"
    run, said = enrol(tmp_path, "--pack", "2", "--offers", "direct", more=external)
    services = compose_in(run.path)["services"]
    packs = {name: service["command"][2:-2] for name, service in services.items() if name.startswith("rus-")}
    assert packs == {"rus-1": ["/parties/a", "/parties/b"], "rus-2": ["/parties/c"]}
    assert "own" not in services and "parties/own" in said


def test_faults_are_said_to_be_left_out(tmp_path):
    run, said = enrol(tmp_path, more="[faults]\nloss = 0.1\n")
    assert "[faults] applies only to `commonwatt run`" in said and run.manifest.faults is None


@pytest.mark.parametrize(
    "flags",
    [
        *(
            ("--host", host)
            for host in ("a b", "x\nlistener 1", "0.0.0.0", "", "a,b", "a:0", "a:", "fe80::1%a\nb")
        ),
        ("--host", "a", "--host", "A"),
        ("--host", "a:8000", "--host", "a:9000"),
        ("--port", "65000", *CLUSTER),
        ("--port", "0"),
        ("--pack", "0"),
    ],
)
def test_a_bad_flag_is_named_and_nothing_is_written(tmp_path, flags):
    with pytest.raises(InputError, match=flags[0]):
        enrol(tmp_path, *flags)
    assert not (tmp_path / "out").exists()


def test_an_enrolment_is_never_overwritten(tmp_path):
    run, _ = enrol(tmp_path)
    secrets = run.party("a").secrets()
    with pytest.raises(InputError, match="never overwritten"):
        enrol(tmp_path)
    assert run.party("a").secrets() == secrets


@needs_mosquitto
@pytest.mark.parametrize(("host", "address"), [("localhost", "127.0.0.1"), ("127.0.0.2", "127.0.0.2")])
def test_a_broker_for_a_loopback_host_listens_there_alone_unless_it_is_in_a_container(
    tmp_path, host, address
):
    port, folder = free_port(), tmp_path / "run" / "broker"
    invoke("enrol", "--host", host, "--port", port, "--out", tmp_path / "run")
    for name in ("mosquitto.conf", "mosquitto-2.1.conf"):
        assert re.findall("listener.*", (folder / name).read_text()) == [f"listener {port} {address}"]
    assert f"listener {port}\n" in (folder / "mosquitto-container.conf").read_text()
    for compose in (folder, folder.parent):
        assert "mosquitto-container.conf" in (compose / "docker-compose.yml").read_text()
    if host == "localhost":
        with Mosquitto(None, folder, port) as broker:
            sockets = psutil.Process(broker.process.pid).net_connections()
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {address}
