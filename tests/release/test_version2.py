"""What commit 3a96160 stored opens, goes on and gives the same costs. version2/make.py says how it was made."""

import asyncio
import json
import shutil
from pathlib import Path

import pytest

from commonwatt.agents.address import parse_addresses
from commonwatt.agents.party import open_agent
from commonwatt.broker import mosquitto
from commonwatt.errors import RunError
from commonwatt.joining import invitation, roster
from commonwatt.joining.statement import read_statement
from commonwatt.runs.folder import RunFolder
from commonwatt.runs.tables import read_table
from commonwatt.simulation.results import write_results
from tests.support import cli, files_of, invoke
from tests.support.joined import playing
from tests.support.mosquitto import Mosquitto, free_port, needs_mosquitto
from tests.support.runs import assert_same_row
from tests.support.traces import assert_opens_whole_and_is_audited

HERE = Path(__file__).parent / "version2"
FINISHED = HERE / "stored" / "finished"
SUMMARY = json.loads((FINISHED / "summary.json").read_bytes())
FINGERPRINT = "3b67-7f28-b1d9-1a2d-0fea-81ff-2143-9964"
HOMES = ("home-1", "home-2", "home-3", "zoe")
PARTIES = (*HOMES, "grid", "trustee", "sfc")
HALF_A_CENT_EACH = len(HOMES) / 2
"""What is sold after the upgrade is paid by one rounded bill."""


@pytest.fixture
def stored(tmp_path, monkeypatch):
    shutil.copytree(HERE / "stored", tmp_path, dirs_exist_ok=True)
    shutil.copy(HERE / "scenario.toml", tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def assert_same_results(folder, rounding=1e-6):
    for name in ("slots.csv", "rus.csv"):
        for ours, theirs in zip(read_table(folder / name), read_table(FINISHED / name), strict=True):
            assert_same_row(ours, theirs)
    ours = json.loads((folder / "summary.json").read_bytes())
    for key in ("cost", "baseline_cost", "price", "degraded_slots", "cases"):
        assert ours[key] == pytest.approx(SUMMARY[key], abs=1e-6), key
    assert ours["clearing"]["paid"] == pytest.approx(SUMMARY["clearing"]["paid"], abs=rounding)
    assert (ours["clearing"]["disputed"], ours["clearing"]["missing"]) == ([], 0)


def test_a_finished_run_is_reported_again_and_left_alone(stored):
    before = files_of(stored)
    assert f"€{SUMMARY['cost'] / 100:.2f}" in invoke("run", "--resume", "--out", "finished")
    assert files_of(stored) == before


def test_its_books_give_the_same_results(stored):
    for name in ("slots.csv", "rus.csv", "summary.json"):
        (stored / "finished" / name).unlink()
    write_results(RunFolder(stored / "finished"), 0)
    assert_same_results(stored / "finished")


@pytest.mark.parametrize("name", ["finished", "interrupted"])
def test_a_trace_opens_whole_and_is_audited(stored, name):
    assert_opens_whole_and_is_audited(stored / name)


def test_a_run_that_was_killed_in_mid_search_resumes(stored):
    done = cli("run", "--resume", "--out", "interrupted")
    assert done.returncode == 0, done.stderr
    assert_same_results(stored / "interrupted", HALF_A_CENT_EACH)


def test_the_public_files_still_make_the_same_roster(stored):
    market = stored / "joined" / "market"
    assert invitation.read_invitation(market).party("=Zoë, 2nd floor").startswith("zoe")
    assert roster.fingerprint(roster.read_roster(market / "roster.json")[2].digest) == FINGERPRINT
    (market / "roster.json").unlink()
    assert FINGERPRINT in invoke("admit", market, *(f"joined/{party}/request.json" for party in PARTIES))


def test_a_joined_market_that_stopped_half_way_gives_its_statements(stored):
    assert [read_statement(stored / "joined" / party).settled_slots for party in PARTIES] == [4] * 7
    grid = read_statement(stored / "joined" / "grid")
    assert grid.to_pay == pytest.approx(read_statement(stored / "joined" / "sfc").paid_to_rus)
    assert "Pay €7.38 in all" in invoke("statement", "joined/grid")


def broker_of(folder):
    port = free_port()
    mosquitto.write(folder, {mosquitto.CONFIG: mosquitto.files([], port)[mosquitto.CONFIG]})
    return Mosquitto(None, folder, port)


@needs_mosquitto
async def test_under_the_broker_rules_that_the_release_wrote_the_three_say_what_to_do(stored):
    agents = [open_agent(stored / "joined" / party) for party in PARTIES]
    for agent in agents:  # Nothing is traded, so no home can be timed out.
        vars(agent.machine.terms)["timeout"] = 0.5
    with broker_of(stored / "joined" / "market" / "broker") as broker:
        async with playing(agents, parse_addresses([broker.url])) as tasks, asyncio.timeout(120):
            for task in tasks[-3:]:
                with pytest.raises(
                    RunError, match="earlier version; the organiser must delete broker/ and roster"
                ):
                    await task
    assert [read_statement(stored / "joined" / party).settled_slots for party in PARTIES] == [4] * 7


@needs_mosquitto
async def test_it_goes_on_once_the_organiser_has_admitted_the_same_requests_again(stored):
    market = stored / "joined" / "market"
    shutil.rmtree(market / "broker")
    (market / "roster.json").unlink()
    assert FINGERPRINT in invoke("admit", market, *(f"joined/{party}/request.json" for party in PARTIES))
    with broker_of(market / "broker") as broker:
        crowds, reach = (
            [HOMES, ("grid",), ("trustee",), ("sfc",)],
            ("--roster", market / "roster.json", "--broker", broker.url),
        )
        commands = [("agent", *(f"joined/{p}" for p in crowd), *reach) for crowd in crowds]
        for done in await asyncio.gather(*(asyncio.to_thread(cli, *command) for command in commands)):
            assert done.returncode == 0, done.stderr
    *homes, grid, _, sfc = (read_statement(stored / "joined" / party) for party in PARTIES)
    assert (sfc.cost, sfc.degraded_slots) == (pytest.approx(SUMMARY["cost"], abs=1e-6), 0)
    revenues = [row["revenue"] for row in read_table(FINISHED / "rus.csv")]
    assert [home.revenue for home in homes] == pytest.approx(revenues, abs=1e-6)
    for home in homes:
        january, february = (each for each in grid.payments if each.ru == home.name)
        assert (january.invoiced, january.billed) == (pytest.approx(home.months[0].revenue), None)
        assert february.billed == home.months[1].billed == round(home.months[1].revenue)
    assert (
        grid.to_pay == pytest.approx(SUMMARY["clearing"]["paid"], abs=HALF_A_CENT_EACH) and not grid.disputed
    )
