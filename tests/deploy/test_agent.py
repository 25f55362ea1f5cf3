"""`commonwatt agent`, from enrolled folders, through Mosquitto with TLS."""

import os
import shutil
import socket
import ssl
from contextlib import ExitStack

import pytest

import commonwatt
from commonwatt.broker import tls
from commonwatt.compose.observing import observe_run
from commonwatt.errors import InputError, RunError
from commonwatt.hosting import parties as hosting
from commonwatt.hosting.addresses import brokers_for
from tests.support import COMMAND, cli, community
from tests.support.deployment import enrolled, running, summary_of
from tests.support.mosquitto import needs_mosquitto

SCENARIO = community(ks=(90, 120, 150), slots=2, demand=10, timeout=60)


@pytest.fixture
def market(tmp_path):
    return enrolled(SCENARIO, tmp_path / "market")


def play(folder, urls=(), ca=None):
    hosting.play([folder], brokers_for(folder, urls, ca), True, 0, print)


@needs_mosquitto
def test_parties_on_other_hosts_start_before_the_broker_and_match_run(market, tmp_path):
    run, broker = market
    away = shutil.copytree(run.path / "parties", tmp_path / "away")
    crews = [[away / "sfc"], [away / "grid"], [away / f"ru{n}" for n in (1, 2, 3)]]
    with ExitStack() as stack:
        parties = [stack.enter_context(running(*COMMAND, "agent", *folders)) for folders in crews]
        assert "cannot reach the broker" in parties[0].stdout.readline()
        stack.enter_context(broker)
        observer = cli("agent", run.path / "observer")
        said = [party.communicate(timeout=120)[0] for party in parties]
    assert [party.returncode for party in parties] == [0, 0, 0], said
    assert "AWARD: price" in said[0]
    assert observer.returncode == 1 and "copy their folders back" in observer.stderr

    shutil.copytree(away / "sfc", run.party("sfc").path, dirs_exist_ok=True)
    assert summary_of(observe_run(run.path / "observer", [], True).path)["incomplete_books"] == [
        "ru1",
        "ru2",
        "ru3",
    ]
    shutil.copytree(away, run.path / "parties", dirs_exist_ok=True)
    assert "cents/kWh" in cli("agent", run.path / "observer").stdout
    alone = commonwatt.run(commonwatt.load(SCENARIO), out=tmp_path / "alone")
    for name in ("slots.csv", "rus.csv"):
        assert (run.path / name).read_bytes() == (alone.folder / name).read_bytes()
    assert b'/offer/ru3"' in run.trace.read_bytes()
    written = summary_of(run.path), run.summary.stat().st_mtime_ns
    assert (
        summary_of(observe_run(run.path / "observer", [], True).path),
        run.summary.stat().st_mtime_ns,
    ) == written


@needs_mosquitto
def test_a_broker_that_cannot_carry_the_market_is_named_before_it_opens(market):
    run, broker = market
    with broker.config.open("a") as config:
        config.write("message_size_limit 50\n")
    with broker, pytest.raises(RunError, match="message_size_limit"):
        play(run.party("sfc").path)


def test_a_client_certificate_goes_with_the_brokers_that_the_folder_names(market, tmp_path):
    issued = tls.issue(["flat"])
    (tmp_path / "cert").write_text(issued.certificate)
    (tmp_path / "key").write_text(issued.key)
    folder = market[0].party("ru1").path
    (address,) = brokers_for(folder, (), None, tmp_path / "cert", tmp_path / "key")
    assert (address.cert, address.ca) == (str(tmp_path / "cert"), str(folder / "ca.pem"))
    with pytest.raises(InputError, match="give --cert too"):
        brokers_for(folder, (), None, None, tmp_path / "key")


@needs_mosquitto
def test_a_wrong_ca_is_refused(market, tmp_path):
    run, broker = market
    (tmp_path / "other.pem").write_text(tls.issue(["127.0.0.1"]).ca)
    with broker:
        refused = cli("agent", run.party("ru1").path, "--ca", tmp_path / "other.pem", timeout=60)
    assert refused.returncode == 1
    assert "is not trusted" in refused.stderr and "Traceback" not in refused.stderr


@needs_mosquitto
def test_a_certificate_for_another_host_is_refused(market, tmp_path):
    run, broker = market
    own = tls.issue(["elsewhere.example"])
    (broker.folder / "broker.pem").write_text(own.certificate)
    (broker.folder / "broker.key").write_text(own.key)
    (tmp_path / "own.pem").write_text(own.ca)
    with broker, pytest.raises(RunError, match=r"not trusted.*mismatch"):
        play(run.party("ru1").path, ca=tmp_path / "own.pem")


@needs_mosquitto
def test_a_ca_of_the_users_own_is_accepted_and_the_wire_can_be_watched(market, tmp_path):
    run, broker = market
    own = tls.issue(["127.0.0.1"])
    for name, text in {"broker.pem": own.certificate, "broker.key": own.key, "ca.pem": own.ca}.items():
        (broker.folder / name).write_text(text)
    sfc = (*COMMAND, "agent", run.party("sfc").path, "--ca", broker.folder / "ca.pem")
    watch = ("mosquitto_sub", "-v", "-t", "#", "-C", "1")
    with (
        broker,
        running(*watch, cwd=broker.folder, env=os.environ | {"XDG_CONFIG_HOME": "."}) as watcher,
        running(*sfc),
    ):
        assert watcher.communicate(timeout=60)[0].startswith(f"commonwatt/{run.manifest.terms.community}/")


@needs_mosquitto
def test_the_certificate_passes_the_strict_checks_of_newer_pythons(market):
    run, broker = market
    context = ssl.create_default_context(cafile=run.party("ru1").path / "ca.pem")
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    with broker, context.wrap_socket(socket.socket(), server_hostname="broker") as connection:
        connection.connect(("127.0.0.1", broker.port))
        assert connection.version() in ("TLSv1.2", "TLSv1.3")


@pytest.mark.parametrize(
    ("parties", "cause"),
    [
        (["ru1", "sfc"], "only RUs may share a process"),
        (["grid", "ru1"], "only RUs may share a process"),
        (["ru1", "observer"], "only RUs may share a process"),
        (["ru1", "ru1"], "given twice"),
        (["nobody"], "no such folder"),
        ([""], "not a party's folder"),
    ],
)
def test_folders_that_cannot_run_together_are_refused(market, parties, cause):
    with pytest.raises(InputError, match=cause):
        hosting.parties_in([market[0].party(party).path for party in parties])


def test_rus_of_two_enrolments_are_refused(market, tmp_path):
    other, _ = enrolled(SCENARIO, tmp_path / "other")
    with pytest.raises(InputError, match="another enrolment"):
        hosting.parties_in([market[0].party("ru1").path, other.party("ru2").path])


@pytest.mark.parametrize("party", ["parties/ru1", "observer"])
def test_a_second_process_in_one_folder_is_refused(market, party):
    folder = market[0].path / party
    with running(*COMMAND, "agent", folder) as first:
        assert "cannot reach the broker" in first.stdout.readline()
        with pytest.raises(InputError, match="in use by another process"):
            observe_run(folder, [], True) if party == "observer" else play(folder)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_brokers_txt_is_read_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "brokers.txt").write_bytes("# two\r\nmqtt://127.0.0.1:1 \r\n\r\nmqtts://b".encode(encoding))
    assert list(map(str, brokers_for(tmp_path, (), None))) == ["mqtt://127.0.0.1:1", "mqtts://b:8883"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [("\n", "names no broker"), ("\nhttp://me:secret@b", "brokers.txt: line 2: a broker's")],
)
def test_a_bad_brokers_txt_is_named_but_not_quoted(tmp_path, text, cause):
    (tmp_path / "brokers.txt").write_text(text)
    with pytest.raises(InputError, match=cause) as error:
        brokers_for(tmp_path, (), None)
    assert "secret" not in str(error.value)


def test_a_remote_broker_without_tls_gets_a_warning(tmp_path, caplog):
    brokers_for(tmp_path, ["mqtt://localhost", "mqtt://far.example", "mqtts://safe.example"], None)
    assert [record.args[0].host for record in caplog.records] == ["far.example"]
