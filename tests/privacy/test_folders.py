"""What lies in each party's folder, and when an RU will not use its own."""

import json
import re
import shutil
import struct

import numpy as np
import pytest

import commonwatt
from commonwatt.agents.folder import STORE, FolderError
from commonwatt.agents.party import open_agent
from commonwatt.simulation.enrolment import enrol
from tests.support.spy import homes, reasons, spying

PLANTED = [(93.718264, 9.182736, 0.0), (117.364519, 10.472913, 0.5), (141.926375, 11.635847, 1.0)]
SEED = 918_273_645_546_372


def holds(data, value):
    """Whether bytes hold a value: as a double, or as a number to seven digits in whole, milli or micro units."""
    numbers = np.array(re.findall(rb"\d{1,20}(?:\.\d+)?", data), float)
    written = any(np.isclose(numbers, value * unit, rtol=1e-7, atol=0).any() for unit in (1, 1e3, 1e6))
    return written or any(struct.pack(layout, value) in data for layout in ("<d", ">d"))


def contents(folder):
    return b"\n".join(path.read_bytes() for path in sorted(folder.path.rglob("*")) if path.is_file())


@pytest.fixture(scope="module", params=["masked", "direct"])
def run(request, market):
    return market(homes(PLANTED, offers=request.param) | {"seed": SEED})


def test_planted_values_appear_in_no_message_and_in_no_folder_but_their_own(run):
    trace = run.trace.read_bytes()
    assert trace.count(b"/offer/") >= 6
    assert trace.count(b"/invoice/") >= 3
    folders = {party: contents(run.party(party)) for party in run.manifest.roles}
    for ru, (k, generation, _) in zip(run.manifest.names, PLANTED, strict=True):
        for value in (k, generation):
            assert not holds(trace, value)
            assert not holds((run.path / "run.json").read_bytes(), value)
            assert [party for party, data in folders.items() if holds(data, value)] == [ru]


def test_no_folder_or_message_holds_the_seed_or_anothers_secret(run):
    places = {party: contents(run.party(party)) for party in run.manifest.roles}
    places["trace"] = run.trace.read_bytes()
    assert [place for place, data in places.items() if str(SEED).encode() in data] == []
    assert not run.party("observer").path.is_relative_to(run.path / "parties")
    for party in run.manifest.roles:
        secrets = run.party(party).secrets()
        for secret in filter(None, (secrets.password, secrets.client_id, secrets.private_key)):
            assert [place for place, data in places.items() if secret.encode() in data] == [party]


def edit(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


DAMAGE = {
    "store deleted": (lambda ru: (ru / STORE).unlink(), "the store is gone"),
    "store emptied": (lambda ru: (ru / STORE).write_bytes(b""), STORE),
    "another's store": (lambda ru: shutil.copy(ru.parent / "ru2" / STORE, ru), "changed since enrolment"),
    "new k": (lambda ru: edit(ru / "inputs.json", lambda d: d["series"].update(k=99)), "changed since"),
    "larger budget": (
        lambda ru: edit(ru / "party.json", lambda d: d["terms"].update(price_budget=99)),
        "changed since",
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_an_ru_refuses_its_keys_if_its_store_is_gone_or_its_inputs_have_changed(damage, tmp_path):
    ru = enrol(commonwatt.load(homes(PLANTED)), tmp_path).party("ru1").path
    open_agent(ru).close()
    spoil, cause = DAMAGE[damage]
    spoil(ru)
    for _ in range(2):  # The first refusal must not mend anything.
        with pytest.raises(FolderError, match=cause):
            open_agent(ru)


async def test_a_whole_folder_restored_from_a_backup_does_forget_the_budget(tmp_path):
    """A limit that docs/privacy.md states."""
    async with spying(homes(PLANTED, price_budget=2, timeout=1), tmp_path / "run") as spy:
        store = spy.scene.run.party("ru1").path / STORE
        await spy.scene.stop("ru1")
        backup = shutil.copytree(store.parent, tmp_path / "backup")
        await spy.start("ru1")
        await spy.ask(20, 30)
        await spy.scene.stop("ru1")
        shutil.copy(backup / STORE, store)
        with pytest.raises(FolderError, match="gone backwards"):
            await spy.start("ru1")
        shutil.copytree(backup, store.parent, dirs_exist_ok=True)
        await spy.start("ru1")
        assert reasons(await spy.ask(40)) == {"ru1": "answered", "ru2": "over-budget", "ru3": "over-budget"}
