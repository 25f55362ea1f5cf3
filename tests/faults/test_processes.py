"""Real processes: kill -9, signals, a full disk, and finishing what they interrupted."""

import asyncio
import json
import os
import random
import resource
import shlex
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import psutil
import pytest

import commonwatt
from commonwatt.protocol.grid.machine import Grid
from commonwatt.protocol.ru.invoicing import Invoicing
from commonwatt.runs.tables import read_table
from commonwatt.simulation import market as simulation
from commonwatt.simulation.results import write_results
from tests.support import COMMAND, cli, community
from tests.support.bench import Cast
from tests.support.outages import Nats, assert_undisturbed, enrolled, market_of

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="finds child processes through /proc")

SCENARIO = """
time = { slots = 12 }
grid = { retail = [35, 35, 60, 60, 35, 60, 42, 60, 35, 35, 60, 60], feed_in = 8.45 }
ru = [{ name = "ru", count = 3, generation = 10, k = { uniform = [90, 150] } }]
[sfc]
demand = 14
battery = { capacity = 20, power = 8, charge_below = 40, discharge_above = 45 }
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "twelve.toml").write_text(SCENARIO)
    return tmp_path / "twelve.toml"


@contextmanager
def running(*arguments, log, command=COMMAND, **options):
    with log.open("ab") as output:
        command = [*command, *map(str, arguments)]
        process = subprocess.Popen(command, stdout=output, stderr=output, start_new_session=True, **options)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def descendants(pid):
    return [child.pid for child in psutil.Process(pid).children(recursive=True)]


def alive(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


def awards(folder):
    return sum(trace.read_bytes().count(b'/award"') for trace in folder.glob("**/trace.jsonl"))


def check_finished(scenario, folder):
    summary = json.loads((folder / "summary.json").read_text())
    assert_undisturbed(scenario, summary, read_table(folder / "slots.csv"))
    return summary


async def test_killing_each_party_and_the_broker_changes_no_price_or_cost(tmp_path):
    document = community((90, 120, 150), slots=30, demand=14, timeout=20.0)
    document["grid"]["retail"] = [35, 60, 42] * 10
    document["sfc"]["battery"] = {"capacity": 20, "power": 8, "charge_below": 40, "discharge_above": 45}
    run, rng = enrolled(document, tmp_path / "run"), random.Random(8)
    broker, log = Nats(run.accounts(), tmp_path / "broker").start(), tmp_path / "log"
    with ExitStack() as stack:
        stack.callback(broker.kill)

        def start(party):
            arguments = ("agent", run.party(party).path, "--broker", broker.url, "--no-trace", "--pace", 0.02)
            return stack.enter_context(running(*arguments, log=log))

        processes = {party: start(party) for party in ("sfc", "grid", "ru3")}
        async with market_of(run) as market:
            market.start(broker.url, "ru1", "ru2")
            for number, victim in enumerate(rng.sample(["sfc", "grid", "ru3", "broker"], 4)):
                await market.settled(1 + 5 * number)
                await asyncio.sleep(rng.uniform(0, 0.05))
                if victim == "broker":
                    broker.kill()
                    await asyncio.to_thread(broker.start)
                else:
                    processes[victim].kill()
                    assert processes[victim].wait() == -signal.SIGKILL
                    processes[victim] = start(victim)
            await market.finish()
        assert [process.wait(60) for process in processes.values()] == [0, 0, 0], log.read_text()
    assert_undisturbed(document, *market.results())


def test_ten_percent_loss_changes_no_price_or_cost_and_shows_in_trace_and_summary(scenario, tmp_path):
    seed, out = 918273645546372819, tmp_path / "run"
    scenario.write_text(f"seed = {seed + 1}\nmarket = {{ timeout = 4.0 }}" + SCENARIO)
    with scenario.open("a") as file:
        file.write(f"[faults]\nseed = {seed}\nloss = 0.1\nduplicate = 0.1\nreorder = 0.02\ndelay = 0.002\n")
    done = cli("run", scenario, "--out", out, "--workers", 2)
    assert "Faults injected: of " in done.stdout, done.stderr
    summary = check_finished(scenario, out)
    faults, trace = summary["faults"], (out / "trace.jsonl").read_text()
    assert 0.05 < faults["lost"] / faults["deliveries"] < 0.15
    assert min(faults[key] for key in ("duplicated", "reordered", "delayed")) > 0
    readers = Cast(scenario).readers
    due = sum(len(readers(json.loads(line)["topic"].split("/", 2)[2])) for line in trace.splitlines())
    assert 0.75 * due < faults["deliveries"]  # The workers' too, but for calls made before they joined.
    assert '"retry":1' in trace
    held = b"".join(file.read_bytes() for file in (out / "parties").rglob("*") if file.is_file())
    assert not any(word in held for word in (str(seed)[:-2].encode(), b"loss", b"lost"))


def test_an_offline_ru_shows_in_the_results_and_the_trace(tmp_path):
    document = community(range(90, 150, 10), slots=4, group_size=3)
    document["faults"] = {"offline": [{"ru": "ru5", "first": 2, "last": 3}]}
    result = commonwatt.run(commonwatt.load(document), out=tmp_path / "run")
    assert [row["rus"] for row in result.slots] == [6, 3, 3, 6]
    assert (result.summary["faults"]["offline_ru_slots"], result.summary["left_out"]) == (2, {"away": 2})
    assert (result.summary["incomplete_books"], result.summary["clearing"]["agreed"]) == ([], 2)
    assert '"state":"gone","until"' in (result.folder / "trace.jsonl").read_text()
    with pytest.raises(commonwatt.InputError, match="changed: faults"):
        commonwatt.run(commonwatt.load(document | {"faults": {}}), out=result.folder, resume=True)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_nothing_outlives_a_stopped_run_and_resuming_finishes_it(number, scenario, tmp_path):
    log = tmp_path / "log"
    with running("run", scenario, "--pace", 0.2, "--workers", 2, log=log, cwd=tmp_path) as process:
        wait_for(lambda: awards(tmp_path) >= 2)
        family = descendants(process.pid)
        assert len(family) == 4  # Two workers, the broker and its watchdog.
        with pytest.raises(commonwatt.InputError, match="in use by another process"):
            commonwatt.run(scenario, out=(folder := next((tmp_path / "runs").iterdir())), resume=True)
        os.killpg(process.pid, number)
        status = process.wait(60)
    wait_for(lambda: not any(map(alive, family)))
    assert "Traceback" not in log.read_text()
    assert not (folder / "summary.json").exists()
    if number == signal.SIGINT:
        assert status == 130
        hint = log.read_text().rpartition("To finish the run: commonwatt ")[2]
        assert cli(*shlex.split(hint), cwd=tmp_path).returncode == 0
    else:
        with pytest.raises(commonwatt.InputError, match="changed: the values of sfc"):
            commonwatt.run(commonwatt.load(scenario, {"sfc.demand": 15}), out=folder, resume=True)
        commonwatt.run(scenario, out=folder, resume=True)
    check_finished(scenario, folder)


def command_of(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/cmdline").read_text()
    return ""


def children(word):
    """The descendants whose command holds this word, the youngest generation last."""
    return [pid for pid in descendants(os.getpid()) if word in command_of(pid)]


def test_a_dead_worker_broker_or_watchdog_is_restarted_and_changes_no_slot(scenario, tmp_path):
    scenario.write_text("market = { timeout = 60.0 }" + SCENARIO)
    out, seen = tmp_path / "run", []
    victims = {2: "simulation.worker", 5: "nats.conf", 8: "watchdog.py"}

    def kill(settled, total):
        if word := victims.pop(settled, None):
            seen.extend(descendants(os.getpid()))
            ours = [pid for pid in children(word) if pid not in before]
            os.kill(ours[-1], signal.SIGKILL)
            wait_for(lambda: not alive(ours[-1]))

    before = set(descendants(os.getpid()))
    commonwatt.run(scenario, out=out, workers=2, progress=kill)
    assert not victims
    check_finished(scenario, out)
    wait_for(lambda: not any(map(alive, set(seen) - before)))


def test_restarts_are_bounded(scenario, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(simulation, "RESTARTS", 1)
    before, out = set(descendants(os.getpid())), tmp_path / "run"

    def kill(phase, done, total):
        if phase == "Agents connected" and done == 1:
            broker = [pid for pid in children("nats.conf") if pid not in before][-1]
            os.kill(broker, signal.SIGKILL)
            wait_for(lambda: not alive(broker))

    with pytest.raises(commonwatt.RunError, match=r"the embedded broker stopped .* gave up after 1 restart"):
        commonwatt.run(scenario, out=out, on_phase=kill)
    assert "starting again (1 of 1)" in caplog.text
    commonwatt.run(scenario, out=out, resume=True)
    check_finished(scenario, out)


@pytest.mark.parametrize(
    ("moment", "number"),
    [("connect", signal.SIGINT), ("publish", signal.SIGTERM), ("reconnect", signal.SIGTERM)],
)
async def test_a_signal_ends_an_agent_without_a_traceback(moment, number, tmp_path):
    run = enrolled(community((90,), slots=1000, offers="direct", search="sweep"), tmp_path / "run")
    broker, log = Nats(run.accounts(), tmp_path / "broker"), tmp_path / "log"
    with ExitStack() as stack:
        stack.callback(broker.kill)
        mute = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        mute.settimeout(120)
        url = f"mqtt://127.0.0.1:{mute.getsockname()[1]}" if moment == "connect" else broker.start().url
        process = stack.enter_context(
            running("agent", run.party("sfc").path, "--broker", url, "--no-trace", log=log)
        )
        async with market_of(run) as market:
            if moment == "connect":
                assert stack.enter_context(mute.accept()[0]).recv(1) == b"\x10"  # Its CONNECT gets no answer.
            else:
                market.start(url, "grid", "ru1")
                await market.until(lambda: market.agents["ru1"].sent > 20)
            if moment == "reconnect":
                broker.kill()
                await market.until(lambda: "trying again" in log.read_text())
            process.send_signal(number)
            await market.until(lambda: process.poll() is not None)
    assert process.returncode == 130
    assert not any(word in log.read_text() for word in ("Traceback", "Exception", "Task")), log.read_text()


def test_a_full_disk_is_a_clear_error_and_loses_nothing(scenario, tmp_path):
    out = tmp_path / "run"

    def run_within(size, *flags):
        limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))  # noqa: E731
        done = cli("run", scenario, "--out", out, *flags, preexec_fn=limit)
        assert done.returncode == 1 and "Traceback" not in done.stderr, done.stderr
        assert str(out) in done.stderr and ("disk may be full" in done.stderr or "too large" in done.stderr)
        return done.stderr

    assert "--resume" not in run_within(1500)  # While enrolling.
    assert not any(out.iterdir())
    assert f"--resume --out {out}" in run_within(60_000)  # While trading.
    assert 0 < awards(out) < 12
    assert not any(out.glob("*.csv"))
    commonwatt.run(scenario, out=out, resume=True)
    check_finished(scenario, out)


class Stop(Exception):
    pass


def stop_after(slots):
    def progress(settled, total):
        if settled >= slots:
            raise Stop

    return progress


@pytest.mark.parametrize("began_with_trace", [True, False])
def test_a_trace_of_half_a_run_is_never_passed_off_as_whole(began_with_trace, scenario, tmp_path):
    out = tmp_path / "run"
    with pytest.raises(commonwatt.RunError, match="Stop"):
        commonwatt.run(scenario, out=out, trace=began_with_trace, progress=stop_after(9))
    result = commonwatt.run(scenario, out=out, resume=True, trace=not began_with_trace)
    assert not (out / "trace.jsonl").exists()
    assert (out / "trace.partial.jsonl").exists() == began_with_trace
    check_finished(scenario, out)
    assert result.summary["messages"] >= 4 * result.summary["rounds"]  # Those before the stop are counted.
    before = {file: file.read_bytes() for file in out.rglob("*") if file.is_file()}
    assert commonwatt.run(scenario, out=out, resume=True).summary == result.summary
    assert before == {file: file.read_bytes() for file in out.rglob("*") if file.is_file()}


async def test_resuming_completes_the_books_of_an_ru_that_missed_the_closing(tmp_path):
    document = community((90, 120), slots=40, offers="direct", demand=0, timeout=2.0)
    run = enrolled(document, tmp_path / "run")
    broker = Nats(run.accounts(), tmp_path / "broker").start()
    try:
        async with market_of(run) as market:
            market.start(broker.url, pace=0.005)
            await market.settled(1, "ru2")
            market.tasks.pop("ru2").cancel()
            await market.finish()
    finally:
        broker.kill()
    assert write_results(run, time.monotonic()).incomplete_books == ["ru2"]
    result = await commonwatt.run_async(commonwatt.load(document), out=run.path, resume=True)
    assert (result.summary["incomplete_books"], result.summary["clearing"]["agreed"]) == ([], 2)


def test_resuming_delivers_the_invoices_that_the_grid_lacks(tmp_path, monkeypatch):
    scenario, out = commonwatt.load(community((90, 120), offers="direct", timeout=60)), tmp_path / "run"
    with monkeypatch.context() as patch:  # As if the RUs had left as soon as they had the last award.
        patch.setattr(Invoicing, "due", lambda *_, **__: [])
        patch.setattr(Invoicing, "again", lambda *_: [])
        patch.setattr(Invoicing, "complete", True)
        patch.setattr(Grid, "_interval", 0.01)
        early = commonwatt.run(scenario, out=out).summary
    assert (early["incomplete_books"], early["clearing"]["missing"]) == ([], 2)
    clearing = commonwatt.run(scenario, out=out, resume=True).summary["clearing"]
    assert (clearing["agreed"], clearing["missing"]) == (2, 0)


DIES_IN_MID_SEARCH = """
import os, signal, sys
from commonwatt.agents.link import Link
from commonwatt.cli import main

publish, window = Link.publish, b'"slot":%s,' % sys.argv.pop(1).encode()

def publish_and_die(link, topic, payload):
    publish(link, topic, payload)
    if "/share/" in topic and window in payload and b'"step":0,' not in payload:
        os.kill(os.getpid(), signal.SIGKILL)

Link.publish = publish_and_die
main()
"""


async def test_killing_each_of_the_three_in_mid_search_changes_no_slot(tmp_path):
    document = community(slots=4, demand=[50, 14, 30, 22], offers="blind", timeout=20.0)
    document["sfc"]["battery"] = {"capacity": 20, "power": 8, "policy": "optimal"}
    document["grid"]["retail"] = [35, 60, 42, 60]
    run, log = enrolled(document, tmp_path / "run"), tmp_path / "log"
    broker, calendar = Nats(run.accounts(), tmp_path / "broker").start(), run.manifest.terms.calendar
    with ExitStack() as stack:
        stack.callback(broker.kill)

        def start(party, command=COMMAND):
            arguments = ("agent", run.party(party).path, "--broker", broker.url, "--no-trace")
            return stack.enter_context(running(*arguments, log=log, command=command))

        processes = {
            party: start(party, [sys.executable, "-c", DIES_IN_MID_SEARCH, str(calendar.stamp(slot))])
            for slot, party in enumerate(("trustee", "sfc", "grid"))
        }
        async with market_of(run) as market:
            market.start(broker.url, *run.manifest.names)
            for party, process in processes.items():
                await market.until(lambda process=process: process.poll() is not None)
                assert process.returncode == -signal.SIGKILL, log.read_text()
                processes[party] = start(party)
            await market.finish()
        assert [process.wait(60) for process in processes.values()] == [0, 0, 0], log.read_text()
    summary = write_results(run, time.monotonic())
    calm = await commonwatt.run_async(commonwatt.load(document), out=tmp_path / "calm", trace=False)
    assert run.slots.read_bytes() == (calm.folder / "slots.csv").read_bytes()
    assert summary.complete and all(slot["price"] for slot in calm.slots)


def test_interrupting_a_notebook_stops_its_run(scenario, tmp_path):
    def progress(settled, total):
        if settled == 1:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    async def cell():
        with pytest.raises(KeyboardInterrupt):
            commonwatt.run(scenario, out=tmp_path / "run", pace=0.2, progress=progress)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with closing(asyncio.new_event_loop()) as loop:
        loop.run_until_complete(cell())
    signal.signal(signal.SIGINT, before)
    assert not (tmp_path / "run" / "summary.json").exists()
