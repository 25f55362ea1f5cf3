"""A party's store: its lock, and folders that are copied about."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import PureWindowsPath

import psutil
import pytest

from commonwatt.agents.store import Store, StoreError, reading, records

SECOND = """
import sys, pathlib
from commonwatt.agents.store import Store, StoreError
for path in sys.argv[1:]:
    try:
        print(Store(pathlib.Path(path)).get("binding", 0))
    except StoreError as error:
        print(str(error).rpartition(": ")[2])
"""
IN_USE = "in use by another process"
AT_REST = {"store.sqlite", "store.commits"}


def made(folder, binding="mine"):
    folder.mkdir()
    Store.create(folder / "store.sqlite", binding)
    return folder / "store.sqlite"


def second_process(*paths):
    done = subprocess.run([sys.executable, "-c", SECOND, *paths], capture_output=True, text=True, check=True)
    return done.stdout.splitlines()


def trade(store, windows):
    """As an RU does, in the rows that the first release wrote too."""
    for window in windows:
        store.put("answers", window, [[window], [[1] * 30], [2.5] * 30])
        store.commit()
        store.clear("answers")
        store.put("sales", window, {"prices": [window], "shares": [1.0], "offered": [0.5] * (window % 40)})
        store.commit()


def sold(store):
    return [sale["prices"][0] for _, sale in store.scan("sales")]


def test_stores_past_keep_open_stay_locked_and_cost_no_files(tmp_path, monkeypatch):
    monkeypatch.setattr(Store, "keep_open", 0)
    paths = [made(tmp_path / str(number)) for number in range(200)]
    before = psutil.Process().num_fds()
    with ExitStack() as stack:
        stores = [stack.enter_context(closing(Store(path))) for path in paths]
        for store in stores:
            trade(store, [0])
        assert psutil.Process().num_fds() <= before + 10
        stores[0].close()  # The one whose lock the others share.
        assert second_process(paths[0], paths[1], paths[-1]) == ["mine", IN_USE, IN_USE]
        with pytest.raises(StoreError, match=IN_USE):
            Store(paths[1]).get("binding", 0)
        trade(stores[1], [1])
        assert sold(stores[1]) == [0, 1]
    assert {path.name for path in tmp_path.glob("*/*") if path.parent.name != "0"} == AT_REST


def test_the_lock_holds_on_a_disk_without_hard_links(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(Store, "keep_open", 0)
    monkeypatch.setattr(os, "link", refuse)
    with closing(Store(made(tmp_path / "a"))) as one, closing(Store(made(tmp_path / "b"))) as other:
        trade(one, [0])
        trade(other, [0])
        assert second_process(one.path, other.path) == [IN_USE, IN_USE]


def test_the_locks_of_a_killed_process_are_free(tmp_path):
    paths = [made(tmp_path / name) for name in "ab"]
    script = (
        "import os, sys, pathlib; from commonwatt.agents.store import Store; Store.keep_open = 0\n"
        "stores = [Store(pathlib.Path(path)) for path in sys.argv[1:]]\n"
        "for store in stores: store.put('sales', 0, {'prices': [7]}); store.commit()\n"
        "os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, *paths], check=True)
    assert paths[0].with_suffix(".lock").samefile(paths[1].with_suffix(".lock"))
    with closing(Store(paths[0])) as one, closing(Store(paths[1])) as other:
        assert sold(one) == sold(other) == [7]


def test_a_second_opening_in_the_same_process_does_not_end_the_lock(tmp_path):
    with closing(Store(made(tmp_path / "a"))) as store:
        trade(store, [0])
        with pytest.raises(StoreError, match=IN_USE):
            Store(store.path).get("binding", 0)
        assert second_process(store.path) == [IN_USE]


@pytest.mark.parametrize(
    ("early", "late"), [(0, 3), (1, 2), (3, 4), (5, 40), (40, 41), (300, 301), (300, 900)]
)
def test_a_log_copied_during_a_run_is_not_replayed_over_the_books_copied_after_it(early, late, tmp_path):
    home, copy, whole = made(tmp_path / "home"), tmp_path / "copy", list(range(late))
    with closing(Store(home)) as store:
        store.put("tally", 0, {"sent": 1})
        trade(store, range(early))
        store.commit()
        shutil.copytree(home.parent, copy)
        with reading(copy / home.name) as books:
            assert sold(books) == whole[:early]  # A log that belongs to its file is replayed.
        trade(store, range(early, late))
    shutil.copytree(home.parent, copy, dirs_exist_ok=True)
    files = {path: path.read_bytes() for path in copy.iterdir()}
    assert len(files) == 3
    with reading(copy / home.name) as books:
        assert sold(books) == whole
    assert files == {path: path.read_bytes() for path in copy.iterdir()}
    with closing(Store(copy / home.name)) as store:
        assert sold(store) == whole
        trade(store, [late])
    assert (copy / "store.sqlite-wal.stale").read_bytes() == files[copy / "store.sqlite-wal"]


def test_a_stale_log_does_not_give_an_ru_its_budget_back(tmp_path):
    """Within one window no table grows, but the tally that an agent saves as it stops does."""
    home, copy = made(tmp_path / "home"), tmp_path / "copy"
    with closing(Store(home)) as store:
        store.put("answers", 0, [1])
        store.commit()
        shutil.copytree(home.parent, copy)
        store.put("answers", 1, [2])
        store.put("tally", 0, {"sent": 2})
        store.commit()
    shutil.copytree(home.parent, copy, dirs_exist_ok=True)
    with closing(Store(copy / home.name)) as store:
        assert list(store.scan("answers")) == [(0, [1]), (1, [2])]


def test_the_log_of_an_earlier_enrolment_is_not_replayed(tmp_path):
    new = made(tmp_path / "new", "next")
    with closing(Store(made(tmp_path / "old"))) as store:
        trade(store, range(3))
        shutil.copy(f"{store.path}-wal", new.parent)
    with closing(Store(new)) as store:
        assert (store.get("binding", 0), sold(store)) == ("next", [])


@pytest.mark.parametrize("windows", [1, 50, 700])
def test_the_log_that_a_crash_leaves_is_replayed(windows, tmp_path):
    with closing(Store(made(tmp_path / "home"))) as store:
        trade(store, range(windows))
        crashed = shutil.copytree(store.path.parent, tmp_path / "crashed")
    with closing(Store(crashed / "store.sqlite")) as store:
        assert sold(store) == list(range(windows))


def test_a_log_that_is_in_use_is_never_set_aside(tmp_path):
    script = "from commonwatt.agents.store import reader; reader._is_stale = lambda *_: True\n" + SECOND
    with closing(Store(made(tmp_path / "home"))) as store:
        trade(store, [0])
        done = subprocess.run([sys.executable, "-c", script, store.path], capture_output=True, text=True)
        assert done.stdout.strip() == IN_USE
        assert {path.name for path in store.path.parent.iterdir()} == {*AT_REST, "store.sqlite-wal"}


@pytest.mark.parametrize("name", [b"caf\xe9", b"a?b#c%41 d", "дом".encode()])
def test_a_store_works_under_any_name(name, tmp_path):
    path = made(tmp_path / os.fsdecode(name))
    with closing(Store(path)) as store:
        trade(store, [0])
    with reading(path) as books:
        assert sold(books) == [0]


def test_windows_paths_give_uris_without_a_host(tmp_path):
    uri = records.uri
    assert uri(PureWindowsPath(r"C:\a b\s")) == "file:///C:/a%20b/s"
    assert uri(PureWindowsPath(r"\\server\share\s")) == "file:////server/share/s"
    network = PureWindowsPath(f"/{made(tmp_path / 'a')}")  # Here, two slashes lead to the root.
    with pytest.raises(sqlite3.OperationalError, match="invalid uri authority"):
        sqlite3.connect(f"file:{network.as_posix()}", uri=True)
    sqlite3.connect(uri(network), uri=True).close()


def test_a_durable_store_asks_macos_to_flush_the_disk(tmp_path):
    with closing(Store(made(tmp_path / "a"), durable=True)) as store:
        assert [store.execute(f"PRAGMA {name}").fetchone()[0] for name in ("fullfsync", "synchronous")] == [
            1,
            2,
        ]


def test_a_damaged_record_is_named(tmp_path):
    path = made(tmp_path / "a")
    path.write_bytes(path.read_bytes().replace(b'"mine"', b'"mine?'))
    with pytest.raises(StoreError, match=r"store\.sqlite: damaged"), reading(path) as books:
        books.get("binding", 0)


@pytest.mark.skipif(sys.platform == "win32" or os.geteuid() != 0, reason="needs root")
def test_root_leaves_no_file_in_another_users_folder_that_the_user_cannot_open(tmp_path):
    os.chown(path := made(tmp_path / "a"), 10001, 10001)
    with closing(Store(path)) as store:
        trade(store, [0])
    assert {each.name: each.stat().st_uid for each in path.parent.iterdir()} == dict.fromkeys(AT_REST, 10001)


@pytest.mark.parametrize("kept", [0, 0.3, 0.99])
def test_a_log_that_is_cut_short_is_refused_and_kept(kept, tmp_path):
    with closing(Store(made(tmp_path / "home"))) as store:
        trade(store, range(20))
        path = shutil.copytree(store.path.parent, tmp_path / "crashed") / "store.sqlite"
    log = path.with_name("store.sqlite-wal")
    log.write_bytes(cut := log.read_bytes()[: int(kept * log.stat().st_size)])
    with pytest.raises(
        StoreError, match=r"gone backwards: they hold \d+ commits, and store.commits counts 40"
    ):
        Store(path).get("binding", 0)
    assert log.read_bytes() == cut
