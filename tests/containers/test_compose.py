"""Both kinds of compose file, on a real engine."""

import json
import os
import shutil
import signal
import tomllib
from urllib.request import ProxyHandler, build_opener

import pytest

import commonwatt
from commonwatt.compose.enrolment import enrol_apart
from commonwatt.hosting.brokers import brokers_at
from tests.support import ROOT, SHARED, cli, community, needs_shared
from tests.support.containers import call, project, until
from tests.support.deployment import summary_of
from tests.support.mosquitto import free_port

pytestmark = [pytest.mark.containers, pytest.mark.timeout(1800)]


def results(stack):
    stack.finished("results")
    return sorted((stack.folder / "runs").iterdir())


def client_id(stack, party):
    return json.loads(stack.exec(party, "cat", "/party/secrets.json").stdout)["client_id"]


def test_up_gives_the_papers_equilibrium_and_up_again_the_blind_one(built, tmp_path):
    clone = tmp_path / "clone"
    call("cp", "-a", built, clone)
    shutil.copyfile(ROOT / "examples/compose/scenario.toml", clone / "examples/compose/scenario.toml")
    with project(clone) as stack:
        stack.compose("up", "-d")
        (direct,) = results(stack)
        summary = summary_of(direct)
        assert (summary["price"], round(summary["cost"], 4)) == (25.45, 1914.2883)
        assert "round 34: 25.45 cents/kWh?" in stack.log("sfc") and "offers " in stack.log("ru1")
        assert all(text in stack.log("results") for text in ("25.45", "1914.2883", f"runs/{direct.name}"))
        assert "COMMONWATT_OFFERS=blind docker compose up" in stack.log("results")
        stack.finished("trustee")
        assert not (direct / "parties/trustee").exists()
        assert {path.stat().st_uid for path in (direct.parent, *direct.rglob("*"))} == {clone.stat().st_uid}
        assert "AWARD: price 25.45" in cli("trace", direct).stdout
        assert "AWARD: price 25.45" in stack.compose("run", "--rm", "-T", "trace", "--as", "ru1").stdout
        assert (
            json.loads(stack.compose("run", "--rm", "-T", "audit", "--json").stdout)["sfc"]["attributed"] == 1
        )
        until(lambda: stack.inspect("viewer")["State"]["Health"]["Status"] == "healthy")
        assert build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{stack.port}/").status == 200

        stack.compose("up", "-d", OFFERS="blind")
        first, blind = results(stack)
        assert (first, summary_of(first)) == (direct, summary)
        again = summary_of(blind)
        assert (again["offers"], again["price"], round(again["cost"], 4)) == ("blind", 25.45, 1914.2883)
        assert [mount["Name"] for mount in stack.inspect("trustee")["Mounts"]] == [f"{stack.name}_trustee"]
        keys = [(run / "parties/ru1/secrets.json").read_bytes() for run in (direct, blind)]
        assert keys[0] != keys[1] and b'"kwh"' not in (blind / "trace.jsonl").read_bytes()


@pytest.fixture(scope="class")
def paused(built):
    """The planted scenario, masked, in a long pause after a round."""
    with project(built) as stack:
        stack.compose("up", "-d", OFFERS="masked", PACE=60)
        until(lambda: "minimum so far" in stack.log("sfc"))
        yield stack


class TestWhileTheMarketRuns:
    def test_the_sfc_can_read_no_planted_value(self, paused, planted):
        values = [new.removeprefix("k = ").split(",")[0].strip() for new in planted.values()]
        patterns = [f"-e{value}" for value in values]
        everywhere = ["/", "/proc/1/environ", "/proc/1/cmdline", "--exclude-dir=proc", "--exclude-dir=sys"]
        found = paused.exec("sfc", "grep", "-rlsF", *patterns, "-e", client_id(paused, "sfc"), *everywhere)
        assert found.stdout.split() == ["/party/secrets.json"]  # Its own secret shows that the search works.
        assert paused.exec("ru1", "grep", "-rlF", *patterns, "/party").stdout.split() == [
            "/party/inputs.json"
        ]
        sfc = paused.inspect("sfc")
        assert [mount["Name"] for mount in sfc["Mounts"]] == [f"{paused.name}_sfc"]
        assert not any(value in json.dumps(sfc) for value in values)

    def test_the_sfc_cannot_reach_the_viewer(self, paused):
        (network,) = paused.inspect("viewer")["NetworkSettings"]["Networks"].values()
        reach = (
            "python",
            "-Sc",
            f"import socket; socket.create_connection(('{network['IPAddress']}', {paused.port}), 2)",
        )
        until(lambda: paused.exec("observer", *reach).returncode == 0)
        assert "create_connection" in paused.exec("sfc", *reach).stderr

    @pytest.mark.parametrize("service", ["broker", "sfc", "grid", "ru1", "observer", "viewer"])
    def test_it_is_healthy_and_not_root(self, paused, service):
        until(lambda: paused.inspect(service)["State"]["Health"]["Status"] == "healthy")
        assert paused.exec(service, "stat", "-c", "%u", "/proc/1").stdout == "10001\n"

    def test_the_wire_can_be_watched(self, paused):
        assert paused.exec("broker", "mosquitto_sub", "-v", "-t", "#", "-E").returncode == 0

    def test_up_leaves_a_live_run_alone_but_replaces_a_stopped_one(self, paused):
        before = client_id(paused, "ru1")
        paused.compose("up", "-d", OFFERS="masked", PACE=60)
        assert client_id(paused, "ru1") == before
        refused = paused.compose("run", "--rm", "-T", "enrol", check=False)
        assert "other settings is going on" in refused.stdout + refused.stderr
        paused.compose("stop")
        paused.compose("up", "-d", OFFERS="masked")
        (run,) = results(paused)
        assert before not in (run / "parties/ru1/secrets.json").read_text()
        masked = summary_of(run)
        assert (masked["offers"], masked["search"], masked["degraded_slots"]) == ("masked", "probe", 0)


@needs_shared
def test_two_days_of_fontana_give_the_same_slots_as_run(built, tmp_path):
    text = (SHARED / "scenarios/fontana-week.toml").read_text()
    for old, new in {
        "slots = 168": "slots = 48",
        '"../data/': f'"{SHARED}/data/',
        'offers = "direct"\nsearch = "sweep"': "timeout = 60",
    }.items():
        text = text.replace(old, new)
    assert len(tomllib.loads(text)["ru"]) == 17
    scenario, out = tmp_path / "fontana.toml", tmp_path / "enrolled"
    scenario.write_text(text)
    assert cli("enrol", scenario, "--out", out, "--port", free_port()).returncode == 0
    with project(out) as stack:
        stack.compose("up", "-d", "--scale", "viewer=0")
        stack.finished("observer")
    alone = commonwatt.run(scenario, out=tmp_path / "alone")
    assert len(alone.slots) == 48 and alone.summary["bought_kwh"] > 0
    for name in ("slots.csv", "rus.csv"):
        assert (out / name).read_bytes() == (alone.folder / name).read_bytes()


def test_an_ru_that_is_cut_off_rejoins_and_a_killed_sfc_resumes(built, tmp_path):
    scenario = community(ks=(90, 120, 150), slots=120, demand=20, offers="direct", timeout=2)
    brokers = brokers_at(["localhost"], free_port())
    run = enrol_apart(commonwatt.load(scenario), tmp_path / "enrolled", brokers, pack=2)
    with project(run.path) as stack:

        def awards():
            return [line for line in stack.log("sfc").splitlines() if "AWARD" in line]

        stack.compose("up", "-d", PACE=0.5)
        until(awards)
        network = f"{stack.name}_market"
        call("docker", "network", "disconnect", network, stack.id("rus-2"))
        until(lambda: sum("not counted: ru3" in award for award in awards()) >= 2)
        call("docker", "network", "connect", network, stack.id("rus-2"))
        until(lambda: "not counted" not in awards()[-1])

        settled = len(awards())
        os.kill(stack.inspect("sfc")["State"]["Pid"], signal.SIGKILL)
        until(lambda: stack.inspect("sfc")["RestartCount"] == 1 and len(awards()) > settled + 1)
        stack.compose("up", "-d", "sfc")  # Without the pace.
        stack.finished("observer")
    summary, slots = summary_of(run.path), commonwatt.Result(run.path, {}).slots
    assert len(slots) == 120 and slots[0]["rus"] == slots[-1]["rus"] == 3 and summary["degraded_slots"] >= 2
    assert summary["incomplete_books"] == []
    assert summary["clearing"]["agreed"] == 3 and not summary["clearing"]["missing"]
