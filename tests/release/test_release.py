"""What commit 8272e9c stored, and the example that it shipped, still work. make.py says how stored/ was made."""

import asyncio
import csv
import json
import shutil
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

import commonwatt
from commonwatt.agents.store import StoreError
from commonwatt.broker.embedded import embedded
from commonwatt.runs.folder import RunFolder
from commonwatt.runs.summary import read_summary, write_summary
from commonwatt.runs.tables import read_table
from commonwatt.simulation.results import write_results
from tests.support import cli, files_of, invoke
from tests.support.outages import assert_undisturbed
from tests.support.runs import assert_same_row
from tests.support.traces import assert_opens_whole_and_is_audited

HERE = Path(__file__).parent
FINISHED = HERE / "stored" / "finished"
TIMED = ("messages", "dropped", "seconds", "market_seconds")


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A copy to work on, beside the scenario and the study that it was made from."""
    shutil.copytree(HERE / "stored", tmp_path, dirs_exist_ok=True)
    for name in ("scenario.toml", "study.toml"):
        shutil.copy(HERE / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def assert_same_results(folder):
    for name in ("slots.csv", "rus.csv"):
        for ours, theirs in zip(read_table(folder / name), read_table(FINISHED / name), strict=True):
            assert list(ours)[: len(theirs)] == list(theirs)
            assert_same_row(ours, theirs)
    ours, theirs = (json.loads((each / "summary.json").read_bytes()) for each in (folder, FINISHED))
    assert (ours.pop("failed_checks"), ours.pop("abandoned_attempts"), ours["clearing"].pop("differing")) == (
        0,
        0,
        [],
    )
    assert list(ours) == list(theirs)
    assert ours["clearing"].pop("disputed") == theirs["clearing"].pop("disputed")
    for key in theirs.keys() - TIMED:
        assert ours[key] == pytest.approx(theirs[key], abs=1e-6), key


def test_the_scenario_gives_the_same_numbers(stored):
    assert_same_results(commonwatt.run("scenario.toml", out="new").folder)


def test_a_finished_run_is_reported_again_and_left_alone(stored):
    before = files_of(stored)
    assert "1,951.63 cents, against 4,578.00" in cli("run", "--resume", "--out", "finished").stdout
    result = commonwatt.run("scenario.toml", out="finished", resume=True)
    assert result.summary == json.loads((FINISHED / "summary.json").read_bytes())
    assert result.rus[-1]["name"] == "=Zoë, 2nd floor"
    assert files_of(stored) == before


def test_the_stored_form_of_the_summary_is_unchanged(tmp_path):
    write_summary(tmp_path / "summary.json", read_summary(FINISHED / "summary.json"))
    assert (tmp_path / "summary.json").read_bytes() == (FINISHED / "summary.json").read_bytes()


@pytest.mark.parametrize("name", ["finished", "interrupted"])
def test_a_trace_opens_whole_and_is_audited(stored, name):
    assert_opens_whole_and_is_audited(stored / name)


def test_the_books_give_the_same_results_and_a_page(stored):
    for name in ("slots.csv", "rus.csv", "summary.json"):
        (stored / "finished" / name).unlink()
    write_results(RunFolder(stored / "finished"), 0)
    assert_same_results(stored / "finished")
    assert (stored / "finished" / "slots.csv").read_bytes() == (FINISHED / "slots.csv").read_bytes()
    assert "13.270513" in (stored / "finished" / "report.html").read_text(encoding="utf-8")


def test_a_run_that_was_killed_in_mid_search_resumes(stored):
    assert cli("run", "--resume", "--out", "interrupted").returncode == 0
    assert_same_results(stored / "interrupted")


async def test_an_enrolled_market_runs_from_its_folders(stored):
    run = RunFolder(stored / "enrolled")
    rus = [run.party(ru).path for ru in run.manifest.names]
    async with embedded(run.accounts(), stored / "broker") as broker:
        crowds = [rus, *([run.party(party).path] for party in ("grid", "sfc", "observer"))]
        agents = [asyncio.to_thread(cli, "agent", *crowd, "--broker", broker.url) for crowd in crowds]
        for done in await asyncio.gather(*agents):
            assert done.returncode == 0, done.stderr
        if not read_summary(
            run.summary
        ).complete:  # The observer may be quicker than the last RU's last write.
            assert cli("agent", run.party("observer").path, "--broker", broker.url).returncode == 0
    assert_same_results(run.path)


def test_a_study_gives_the_same_numbers(stored):
    assert cli("study", "study.toml", "--jobs", 1, "--out", "new").returncode == 0
    for name in ("study.csv", "rus.csv"):
        with (
            (stored / "new" / name).open(encoding="utf-8") as new,
            (stored / "study" / name).open(encoding="utf-8") as old,
        ):
            for ours, theirs in zip(csv.DictReader(new), csv.DictReader(old), strict=True):
                for key in theirs.keys() - TIMED:
                    assert ours[key] == theirs[key] or float(ours[key]) == pytest.approx(
                        float(theirs[key])
                    ), key


def test_the_released_cluster_example_loses_a_node_and_gives_the_same_result(tmp_path):
    example, out = HERE / "cluster", tmp_path / "run"
    done = subprocess.run(
        [sys.executable, example / "run.py", out], capture_output=True, text=True, timeout=280
    )
    assert "Killed node-1 after 12 of 24 slots" in done.stdout, done.stderr
    summary = json.loads((out / "summary.json").read_bytes())
    assert_undisturbed(example / "scenario.toml", summary, read_table(out / "slots.csv"))
    for log in (out / "broker").glob("*.log"):
        listeners = [line for line in log.read_text().splitlines() if "Listening for" in line]
        assert listeners and all("127.0.0.1:" in line for line in listeners)


def from_the_future(path):
    if path.suffix == ".sqlite":
        with closing(sqlite3.connect(path)) as store:
            store.execute("PRAGMA user_version = 99")
    elif path.suffix == ".jsonl":
        path.write_bytes(path.read_bytes().replace(b'{"v":1,"time"', b'{"v":99,"time"'))
    else:
        path.write_text('{"version": 99, "what": "no field of today"}')


RESUME = ("run", "--resume", "--out")
PARTY_FILES = ("party.json", "secrets.json", "inputs.json", "store.sqlite")


@pytest.mark.parametrize(
    ("file", "command"),
    [
        ("finished/summary.json", (*RESUME, "finished")),
        ("finished/summary.json", ("agent", "finished/observer")),
        ("finished/run.json", (*RESUME, "finished")),
        ("finished/run.json", ("trace", "finished")),
        ("finished/trace.jsonl", ("trace", "finished")),
        ("finished/trace.jsonl", ("audit", "finished")),
        ("finished/parties/home-1/inputs.json", ("audit", "finished")),
        ("interrupted/trace.jsonl", (*RESUME, "interrupted")),
        *((f"interrupted/parties/home-1/{name}", (*RESUME, "interrupted")) for name in PARTY_FILES),
        *((f"enrolled/parties/grid/{name}", ("agent", "enrolled/parties/grid")) for name in PARTY_FILES),
    ],
)
def test_a_file_of_a_later_version_is_refused_and_kept(stored, file, command):
    from_the_future(path := stored / file)
    before = path.read_bytes()
    with socket.socket() as closed:  # Bound and not listening, so the port is ours and refuses.
        closed.bind(("127.0.0.1", 0))
        broker = ("--broker", f"mqtt://127.0.0.1:{closed.getsockname()[1]}") if command[0] == "agent" else ()
        with pytest.raises(commonwatt.InputError, match=rf"{path.name}.* later version"):
            invoke(*command, *broker)
    kept = slice(
        100 if path.suffix == ".sqlite" else 0, None
    )  # Opening a store notes its journal in the header.
    assert path.read_bytes()[kept] == before[kept]


def test_results_are_not_written_from_a_store_of_a_later_version(stored):
    from_the_future(stored / "finished" / "parties" / "home-1" / "store.sqlite")
    with pytest.raises(StoreError, match=r"store\.sqlite.* later version"):
        write_results(RunFolder(stored / "finished"), 0)
