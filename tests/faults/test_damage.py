"""A store that is damaged gives the right statement, or a refusal that names it. It never gives other money."""

import asyncio
import random
import shutil
import sqlite3
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

import pytest

from commonwatt.agents.folder import Folder, FolderError
from commonwatt.agents.party import open_agent
from commonwatt.agents.store import StoreError
from commonwatt.errors import InputError
from commonwatt.hosting import event_loop
from commonwatt.joining.statement import read_statement
from commonwatt.protocol.messages import Demand
from tests.support import cli, files_of
from tests.support.joined import Joined, play, playing, street
from tests.support.mosquitto import needs_mosquitto

pytestmark = needs_mosquitto

PARTIES = ("sfc", "grid", "trustee", "flat-1")
STORE, LOG, COUNT = "store.sqlite", "store.sqlite-wal", "store.commits"
RELEASED = Path(__file__).parents[1] / "release" / "version2" / "stored"


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    """A blind market that has closed, with each folder as a kill after the first month would have left it."""
    scenario = street(horizon=50, step=13)
    scenario["time"] |= {"start": "2024-05-29T22:00:00", "slots": 52}
    scenario["grid"], scenario["sfc"]["demand"] = {"retail": 60, "feed_in": 8.45}, 20
    joined = Joined(scenario, root := tmp_path_factory.mktemp("market")).admit()

    async def kill_half_way(agents):
        paused, deliver = asyncio.Event(), agents["trustee"].deliver
        second = joined.community.terms.calendar.stamp(50)
        agents["sfc"].on_send = lambda sent: isinstance(sent, Demand) and sent.slot == second and paused.set()
        agents["trustee"].deliver = lambda topic, *rest: (
            [] if paused.is_set() and topic.endswith("/demand") else deliver(topic, *rest)
        )
        async with playing(agents.values(), joined.addresses), asyncio.timeout(120):
            while not (paused.is_set() and read_statement(joined.folders["grid"]).to_pay):
                await asyncio.sleep(0.05)
            for folder in joined.folders.values():
                shutil.copytree(folder, root / "killed" / folder.name)

    with joined.broker():
        with joined.agents() as agents:
            event_loop.run_loop(kill_half_way(agents))
        with joined.agents() as agents:
            event_loop.run_loop(play(agents.values(), joined.addresses))
    return joined


def damage(data, rng):
    """One bit flipped, mostly where there is something, or else the end cut off."""
    if rng.random() < 0.3:
        return data[: rng.choice([rng.randrange(len(data)), rng.randrange(0, len(data), 1024)])]
    at = rng.randrange(min(len(data), 120) if rng.random() < 0.1 else len(data))
    while not data[at] and rng.random() < 0.9:
        at = rng.randrange(len(data))
    return data[:at] + bytes([data[at] ^ 1 << rng.randrange(8)]) + data[at + 1 :]


def damaged_copies(source, folder, count):
    shutil.copytree(source, folder)
    whole, rng = {path: path.read_bytes() for path in folder.glob("store.*")}, random.Random(source.name)
    for _ in range(count):
        for path in folder.glob("store.*"):
            path.unlink()
        victim = rng.choices(sorted(whole), [1 if path.name == COUNT else 9 for path in sorted(whole)])[0]
        for path, data in whole.items():
            path.write_bytes(damage(data, rng) if path == victim else data)
        yield


@pytest.mark.parametrize("party", PARTIES)
@pytest.mark.parametrize("state", ["killed", "closed"])
def test_200_flips_and_cuts_give_the_right_statement_or_a_clear_refusal(market, party, state, tmp_path):
    source = market.root / "killed" / party if state == "killed" else market.folders[party]
    right, folder, endings = read_statement(source), tmp_path / party, Counter()
    assert right.settled_slots == (50 if state == "killed" else 52)
    for _ in damaged_copies(source, folder, 200):
        try:
            assert read_statement(folder) == right
        except InputError as error:
            (problem,) = error.problems
            assert problem.startswith(f"{folder / STORE}: ")
            assert "damaged" in problem or "gone backwards" in problem
            before = files_of(folder)
            with pytest.raises(FolderError, match=r"damaged|gone backwards"):
                open_agent(folder)
            assert (
                state == "closed" or files_of(folder) == before
            )  # The log's later commits may yet be saved.
            endings["refused"] += 1
        else:
            with suppress(FolderError):  # As for a header that says that the file is only for reading.
                open_agent(folder).close()
                assert read_statement(folder) == right
            endings["right"] += 1
    assert endings["refused"] > 50 and endings["right"]


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(
    "party", [*(f"finished/parties/{party}" for party in ("sfc", "grid", "home-1")), "joined/trustee"]
)
def test_a_store_without_checksums_gives_no_traceback_and_the_grid_no_other_sum(party, tmp_path):
    source, folder, refused = RELEASED / party, tmp_path / "party", 0
    right = read_statement(source)
    for _ in damaged_copies(source, folder, 200):
        try:
            statement = read_statement(folder)
        except InputError:
            refused += 1
        else:
            assert "grid" not in party or statement.to_pay == pytest.approx(right.to_pay, abs=0.001)
        with suppress(FolderError, StoreError):
            open_agent(folder).close()
    assert refused > 50


def test_the_command_refuses_a_payment_with_one_digit_changed(market, tmp_path):
    folder = shutil.copytree(market.folders["grid"], tmp_path / "grid")
    data = (folder / STORE).read_bytes()
    at = data.rindex(b'"bills":{"flat-1":[') + len(b'"bills":{"flat-1":[')
    (folder / STORE).write_bytes(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
    done = cli("statement", folder)
    assert (done.returncode, done.stdout) == (2, "")
    assert "store.sqlite: damaged: a record does not match its checksum; restore" in done.stderr


@pytest.mark.parametrize("table", ["orders", "check-invoices", "payouts"])
def test_a_record_that_is_gone_is_missed(market, tmp_path, table):
    folder = shutil.copytree(market.folders["grid"], tmp_path / "grid")
    with closing(sqlite3.connect(folder / STORE)) as db, db:
        db.execute("DELETE FROM books WHERE name = ? AND key = 0", [table])
    with pytest.raises(InputError, match="damaged: some records are missing"):
        read_statement(folder)


def test_a_statement_is_not_made_from_other_inputs_than_the_books_were(market, tmp_path):
    folder = shutil.copytree(market.folders["flat-1"], tmp_path / "home")
    (folder / "inputs.json").write_bytes((folder / "inputs.json").read_bytes().replace(b"10.31", b"11.31"))
    with pytest.raises(InputError, match="its inputs or terms have changed"):
        read_statement(folder)


def test_an_agent_gives_a_store_of_the_release_checksums_and_changes_no_figure(tmp_path):
    folder = shutil.copytree(RELEASED / "joined" / "grid", tmp_path / "grid")
    before = read_statement(folder)
    Folder(folder).store(Folder(folder).secrets(), durable=True).close()
    assert read_statement(folder) == before
    (folder / STORE).write_bytes(
        (folder / STORE).read_bytes().replace(b'"month":"2024-01"', b'"month":"2024-03"')
    )
    with pytest.raises(InputError, match="checksum"):
        read_statement(folder)


async def go_on_without_the_log_of(party, market, tmp_path):
    """Its count is gone too, as in a folder of the release, or one that is restored whole from an old copy."""
    folders = {
        path.name: path for path in shutil.copytree(market.root / "killed", tmp_path / "all").iterdir()
    }
    for name in (LOG, COUNT):
        (folders[party] / name).unlink()
    with market.broker():
        agents = [open_agent(folder) for folder in folders.values()]
        await play(agents, market.addresses)
    return folders


@pytest.mark.parametrize("party", PARTIES)
async def test_a_party_that_has_lost_a_month_gets_it_back_from_its_peers(market, party, tmp_path):
    folders = await go_on_without_the_log_of(party, market, tmp_path)
    # A home's own invoice is only a check, so a grid that has lost one does not ask for it again.
    lost = {"invoiced"} if party == "grid" else set()
    found, right = (
        [each.model_dump(exclude=lost) for each in read_statement(grid).payments]
        for grid in (folders["grid"], market.folders["grid"])
    )
    assert found == right
    assert read_statement(folders["sfc"]).cost == read_statement(market.folders["sfc"]).cost
