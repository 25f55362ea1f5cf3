"""invite, join, admit and the pinning of a roster. None of it needs a broker."""

import contextlib
import json
import shutil
import sys

import pytest

from commonwatt.agents.folder import Folder
from commonwatt.errors import InputError
from commonwatt.hosting.brokers import brokers_at
from commonwatt.joining import invitation, pinning, roster
from commonwatt.joining.statement import read_statement
from tests.support import cli, invoke
from tests.support.joined import Joined, street, terms_in, toml

ZOE = "Zoë <b>3</b>"


@pytest.fixture
def joined(tmp_path):
    return Joined(street(), tmp_path)


def refusal(call, *arguments):
    with pytest.raises(InputError) as caught:
        call(*arguments)
    return str(caught.value)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def edited(path, dotted, value, to=None):
    """The JSON file with one value set, or removed for None."""
    table = document = json.loads(path.read_bytes())
    *way, last = (int(key) if key.isdigit() else key for key in dotted.split("."))
    for key in way:
        table = table[key]
    if value is None:
        del table[last]
    else:
        table[last] = value
    (to or path).write_text(json.dumps(document))
    return to or path


def invite(tmp_path, document):
    (tmp_path / "terms.toml").write_text(toml(document))
    return invitation.invite(
        tmp_path / "terms.toml", tmp_path / "market", brokers_at(["hub.example.org"], 8883)
    )


def test_an_invitation_is_blind_and_signed_unless_it_says_otherwise(tmp_path):
    made = invite(tmp_path, {"ru": [{"name": "flat", "count": 3}]})
    assert (made.terms.offers, made.terms.signed, made.name) == ("blind", True, "terms")
    assert [path.name for path in (tmp_path / "market").iterdir()] == ["invitation.json"]
    assert invitation.read_invitation(tmp_path / "market" / "invitation.json").terms == made.terms


@pytest.mark.parametrize(
    ("market", "advised"), [({}, True), ({"max_offer": 5}, False), ({"offers": "masked"}, False)]
)
def test_invite_advises_max_offer_where_it_would_help(tmp_path, market, advised):
    (tmp_path / "terms.toml").write_text(toml({"market": market, "ru": [{"name": "flat", "count": 3}]}))
    done = cli("invite", tmp_path / "terms.toml", "--out", tmp_path / "market")
    assert done.returncode == 0 and ("set [market] max_offer" in done.stderr) == advised


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"ru": street()["ru"]}, "[[ru]] 1 ('flat-1') generation, k: an invitation is public"),
        ({"grid": street()["grid"]}, "[grid]: an invitation is public"),
        ({"sfc": {"demand": 1}}, "[sfc]: an invitation is public"),
        ({"faults": {"loss": 0.1}}, "[faults]: applies only to `commonwatt run`"),
        ({"ru": [{"name": "a", "count": 3, "external": True}]}, "external: only `run` and `enrol`"),
        ({"ru": [{"name": "a"}]}, "[market] min_sellers"),
        ({"ru": [{"name": "a", "count": 3}, {"name": "TRUSTEE"}]}, "another party's name"),
        ({"market": 3}, "market: should be a table"),
    ],
)
def test_terms_that_cannot_be_an_invitation_are_refused_and_nothing_is_written(tmp_path, changes, cause):
    said = refusal(invite, tmp_path, terms_in(street()) | changes)
    assert cause in said and "10.3141592" not in said
    assert not (tmp_path / "market").exists()


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("flat-1", {}, "is empty; 'flat-1' needs generation, and k or load"),
        ("flat-1", {"generation": 1}, "mine.toml: needs either k, or a measured load"),
        ("flat-1", {"generation": [1, 2], "k": 9}, "generation: has 2 values, but [time] slots is 4"),
        ("flat-1", {"generation": {"file": "absent.csv"}, "k": 9}, "absent.csv"),
        ("flat-1", {"ru": [{"generation": 1, "k": 9}]}, "under no heading"),
        ("flat-1", {"name": "flat-2", "generation": 1, "k": 9}, "name: is 'flat-2', but --as names 'flat-1'"),
        ("flat-1", {"demand": 1}, "demand: unknown key"),
        ("sfc", {"demand": 1, "battery": {"capacity": 1}}, "[battery] power: missing"),
        ("grid", {"retail": 60}, "feed_in: missing"),
        ("grid", {"retail": 6000, "feed_in": 0}, "[market] step"),
        ("trustee", {"k": 1}, "the trustee holds no data"),
        ("flat1", {"k": 1}, "no party 'flat1'; did you mean 'flat-1'?"),
    ],
)
def test_bad_data_is_refused_before_a_key_is_made(joined, tmp_path, name, data, cause):
    assert cause in refusal(joined.join, name, tmp_path / "new", data)
    assert not (tmp_path / "new").exists()


def test_a_name_is_found_however_its_accents_and_case_are_typed(joined):
    assert joined.community.names[joined.community.party("zoe\u0308\u00a0<b>3</b>")] == ZOE
    assert joined.community.party("SFC") == "sfc"


def test_a_folder_is_never_joined_over(joined):
    before = contents(joined.folders["flat-1"])
    assert "is not empty" in refusal(joined.join, "flat-1", joined.folders["flat-1"])
    assert contents(joined.folders["flat-1"]) == before


def test_a_data_file_is_read_once_beside_its_toml(joined, tmp_path):
    (tmp_path / "sun.csv").write_text("solar (Wh)\n1000\n2000\n3000\n4000\n")
    joined.folders["flat-1"] = joined.join(
        "flat-1", tmp_path / "new", {"generation": {"file": "sun.csv"}, "k": 9}
    )
    (tmp_path / "sun.csv").unlink()
    pinning.prepare([tmp_path / "new"], joined.admit().roster)
    assert Folder(tmp_path / "new").inputs().series["generation"] == [1, 2, 3, 4]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
def test_only_its_owner_can_read_a_partys_folder(joined):
    folder = joined.folders["flat-1"]
    assert not any(path.stat().st_mode & 0o077 for path in (folder, *folder.glob("[su]*.json")))


def test_admit_names_each_missing_doubled_and_foreign_request(joined, tmp_path):
    other = Joined(street(), tmp_path / "other")
    given = joined.folders | {
        "again": joined.join("flat-1", tmp_path / "again"),
        "flat-2": other.folders["flat-2"],
    }
    del given["grid"]
    done = cli("admit", joined.market, *(folder / "request.json" for folder in given.values()))
    foreign, doubled, *missing = done.stderr.splitlines()
    assert done.returncode == 2
    assert "foreign: 'flat-2' answered another invitation" in foreign and str(given["flat-2"]) in foreign
    assert "doubled" in doubled and str(given["again"]) in doubled and str(given["flat-1"]) in doubled
    assert [line.partition("no request from ")[2] for line in missing] == ["the grid", "'flat-2'"]
    assert [path.name for path in joined.market.iterdir()] == ["invitation.json"]


def test_a_request_made_under_other_terms_is_foreign(joined):
    edited(joined.market / "invitation.json", "terms.market.min_sellers", 1)
    assert "'flat-1' answered an invitation with other terms" in refusal(joined.admit)


@pytest.mark.parametrize(
    ("name", "key", "value", "cause"),
    [
        ("flat-1", "password_hash", "secret", "not one for Mosquitto"),
        ("flat-1", "password_hash", "$7$101$AAAA$AAAA\nsfc:x", "not one for Mosquitto"),
        ("flat-1", "party", "observer", "'observer' is not invited"),
        ("flat-1", "keys.key", "00" * 32, "no secret can be agreed"),
        ("flat-1", "keys.key", "xyz", "damaged: keys.key"),
        ("flat-1", "mean_feed_in", 1.0, "the grid's request, and no other"),
        ("flat-1", "version", 2, "a later version"),
        ("flat-1", "kind", "roster", "this is the roster"),
        ("trustee", "keys.verify_key", None, "the trustee should have a verify_key"),
    ],
)
def test_a_damaged_request_is_named(joined, name, key, value, cause):
    path = edited(joined.folders[name] / "request.json", key, value)
    first = refusal(joined.admit).splitlines()[0]
    assert first.startswith(f"{path}: ") and cause in first


def test_a_request_that_copies_a_neighbours_key_is_refused(joined):
    keys = json.loads((joined.folders["flat-1"] / "request.json").read_bytes())["keys"]
    edited(joined.folders["flat-2"] / "request.json", "keys", keys)
    assert "'flat-2' has the same key as 'flat-1'" in refusal(joined.admit)


def test_admitting_again_keeps_the_roster_and_takes_no_other_requests(joined, tmp_path):
    first = joined.admit().roster.read_bytes()
    assert joined.admit().roster.read_bytes() == first
    joined.folders["flat-1"] = joined.join("flat-1", tmp_path / "again")
    assert "was made from other requests" in refusal(joined.admit)
    assert joined.roster.read_bytes() == first


def test_a_swapped_key_is_refused_and_nothing_is_pinned(joined, tmp_path):
    mine = joined.folders["flat-1"]
    joined.folders["flat-1"] = joined.join("flat-1", tmp_path / "the-organisers")
    shutil.copy(joined.folders["flat-1"] / "request.json", mine)  # Not even its own copy is believed.
    before = contents(tmp_path / "flat-2") | contents(mine)
    done = cli("agent", tmp_path / "flat-2", mine, "--roster", joined.admit().roster)
    assert done.returncode == 2 and "its key for 'flat-1' is not the one that" in done.stderr
    assert contents(tmp_path / "flat-2") | contents(mine) == before


@pytest.mark.parametrize(
    ("name", "key", "value", "cause"),
    [
        ("flat-1", "invitation.terms.market.min_sellers", 1, "[market] min_sellers is 1, not 3"),
        ("flat-1", "invitation.terms.market.step", 0.01, "[market] step is 0.01, not 0.5"),
        ("flat-1", "invitation.terms.time.slots", 5, "[time] slots is 5, not 4"),
        ("flat-1", "invitation.terms.currency", None, "currency is None, not EUR"),
        (
            "flat-1",
            "invitation.brokers",
            ["mqtts://other.example:1"],
            "the broker is mqtts://other.example:1",
        ),
        ("flat-1", "invitation.community", "elm-court-" + "0" * 12, "is for another invitation"),
        ("flat-1", "keys.flat-2", None, "has no key for 'flat-2'"),
        ("flat-1", "keys.stranger", {"key": "ab" * 32}, "'stranger', who is not invited"),
        ("flat-1", "ca", "none", "ca is not a certificate"),
        ("trustee", "keys.trustee.verify_key", "ab" * 32, "its key for the trustee is not the one"),
        ("grid", "mean_feed_in", 1.0, "its mean_feed_in is 1.0"),
    ],
)
def test_a_changed_roster_is_refused_and_the_right_one_still_pins(joined, tmp_path, name, key, value, cause):
    folder = joined.admit().folders[name]
    before = contents(folder)
    assert cause in refusal(pinning.prepare, [folder], edited(joined.roster, key, value, tmp_path / "r.json"))
    assert contents(folder) == before
    assert pinning.prepare([folder], joined.roster)


@pytest.mark.parametrize(("key", "value"), [("price", 9), ("fee", 3)])
def test_a_roster_cannot_bring_in_a_price_or_a_fee(joined, tmp_path, key, value):
    document = json.loads(joined.admit().roster.read_text(encoding="utf-8"))
    document["invitation"]["terms"]["market"][key] = value
    (tmp_path / "other.json").write_text(json.dumps(document))
    assert f"[market] {key} is {value}.0, not" in refusal(
        pinning.prepare, [joined.folders["flat-1"]], tmp_path / "other.json"
    )


def test_an_invented_member_is_refused(joined, tmp_path):
    homes = [*terms_in(street())["ru"], {"name": "ghost"}]
    edited(edited(joined.admit().roster, "invitation.terms.ru", homes), "keys.ghost", {"key": "ab" * 32})
    assert "it adds the RU 'ghost'" in refusal(pinning.prepare, [joined.folders["flat-1"]], joined.roster)


@pytest.mark.parametrize(("key", "value"), [("keys.trustee.key", "ab" * 32), ("mean_feed_in", 1.0)])
def test_what_a_home_cannot_check_changes_the_fingerprint_and_is_never_pinned_second(
    joined, tmp_path, key, value
):
    folder = joined.admit().folders["flat-1"]
    other, before = edited(joined.roster, key, value, tmp_path / "r.json"), contents(folder)
    assert pinning.inspect([folder], other) != pinning.inspect([folder], joined.roster)
    assert contents(folder) == before
    pinned = pinning.prepare([folder], joined.roster)
    before = contents(folder)
    assert f"has pinned, {pinned}" in refusal(pinning.prepare, [folder], other)
    assert pinning.prepare([folder], joined.roster) == pinning.prepare([folder], None) == pinned
    assert contents(folder) == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_roster_that_was_saved_again_is_the_same_roster(joined, tmp_path, encoding):
    text = json.dumps(json.loads(joined.admit().roster.read_bytes()), sort_keys=True, indent=4)
    (tmp_path / "r.json").write_bytes(text.replace("300.0", "300").replace("\n", "\r\n").encode(encoding))
    folders = [joined.folders["flat-1"]]
    assert pinning.inspect(folders, tmp_path / "r.json") == pinning.inspect(folders, joined.roster)


@pytest.mark.parametrize("lost", [["store.sqlite"], ["store.sqlite", "party.json", "inputs.json"]])
def test_a_lost_store_is_never_made_again(joined, lost):
    folder = joined.admit().folders["flat-1"]
    pinning.prepare([folder], joined.roster)
    for name in lost:
        (folder / name).unlink()
    assert "store is gone" in refusal(pinning.prepare, [folder], joined.roster)
    assert not (folder / "store.sqlite").exists()


def test_an_old_copy_laid_over_a_folder_does_not_renew_its_store(joined, tmp_path):
    folder = joined.admit().folders["flat-1"]
    shutil.copytree(folder, tmp_path / "backup")
    pinning.prepare([folder], joined.roster)
    with (folder / "store.sqlite").open("ab") as store:
        store.write(b"used")
    shutil.copytree(tmp_path / "backup", folder, dirs_exist_ok=True)
    pinning.prepare([folder], joined.roster)
    assert (folder / "store.sqlite").read_bytes().endswith(b"used") and not (
        folder / "unpinned.json"
    ).exists()


@pytest.mark.parametrize("moves", range(3))
def test_pinning_that_was_cut_short_can_be_done_again(joined, monkeypatch, moves):
    folder, left, replace = joined.admit().folders["flat-1"], iter(range(moves)), pinning.os.replace

    def failing(source, target):
        if source.parent.name == ".pinning" and next(left, None) is None:
            raise KeyboardInterrupt
        replace(source, target)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(pinning.os, "replace", failing)
        pinning.prepare([folder], joined.roster)
    assert "has pinned no roster yet" in refusal(pinning.prepare, [folder], None)
    pinning.prepare([folder], joined.roster)
    assert read_statement(folder).settled_slots == 0


@pytest.mark.parametrize("feed_in", [0, -2, [3, -3, 1, -1]])
def test_a_load_with_no_price_to_calibrate_at_is_found_before_a_roster_is_written(tmp_path, feed_in):
    joined = Joined(street() | {"grid": {"retail": 30, "feed_in": feed_in}}, tmp_path)
    (problem,) = refusal(joined.admit).splitlines()
    assert f"{ZOE!r} must add reference_price to its data" in problem and "join again" in problem
    assert [path.name for path in joined.market.iterdir()] == ["invitation.json"]
    joined.folders[ZOE] = joined.join(ZOE, tmp_path / "again", joined.data[ZOE] | {"reference_price": 10})
    pinning.prepare(list(joined.folders.values()), joined.admit().roster)


def test_the_grid_is_told_at_once_that_homes_will_need_a_reference_price(tmp_path):
    market = Joined(street(), tmp_path).market
    (tmp_path / "grid.toml").write_text("retail = 30\nfeed_in = 0")
    said = invoke("join", market, "--as", "grid", "--data", tmp_path / "grid.toml", "--out", tmp_path / "g")
    assert "each that gives load must give reference_price" in said


def test_a_home_whose_request_did_not_say_so_is_told_where_to_give_one(tmp_path):
    joined = Joined(street() | {"grid": {"retail": 30, "feed_in": 0}}, tmp_path)
    folder = joined.folders[ZOE]
    edited(folder / "request.json", "needs_mean_feed_in", None)  # As version 2 wrote it.
    said = refusal(pinning.prepare, [folder], joined.admit().roster)
    assert "unpinned.json: reference_price: missing" in said and "in this file, set it to" in said
    edited(folder / "unpinned.json", "reference_price", 10)
    pinning.prepare([folder], joined.roster)
    assert Folder(folder).inputs().series["k"] == pytest.approx(44.142135)


def test_a_cluster_gives_every_party_all_its_addresses_in_turn(tmp_path):
    joined = Joined(street(), tmp_path, ["a.example:8883", "b.example:8883", "c.example:8883"]).admit()
    lists = [(folder / "brokers.txt").read_text().split() for folder in joined.folders.values()]
    assert {frozenset(urls) for urls in lists} == {frozenset(joined.community.invitation.brokers)}
    assert sorted(urls[0][8] for urls in lists) == list("aaabbbcc")
    assert (joined.market / "broker" / "node-3.conf").exists()


def leaves(value, way=()):
    if isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(each, (*way, str(key)))
    if way:
        yield ".".join(way)


@pytest.mark.parametrize("name", ["market/invitation.json", "grid/request.json", "market/roster.json"])
def test_no_damage_to_a_public_file_gives_more_than_a_refusal(joined, tmp_path, name):
    whole, damaged = joined.admit().root / name, tmp_path / "damaged.json"
    others = [folder for party, folder in joined.folders.items() if party != "grid"]
    use = {
        "invitation.json": invitation.read_invitation,
        "request.json": lambda path: roster.admit(joined.market, [path, *others]),
        "roster.json": lambda path: pinning.inspect([joined.folders["flat-1"]], path),
    }[whole.name]
    for data in (b"", b"[]", b"\xff\0\xfe", whole.read_bytes()[:-40], b"[" * 100_000):
        damaged.write_bytes(data)
        assert refusal(use, damaged).startswith(str(damaged))
    for key in leaves(json.loads(whole.read_bytes())):
        for value in (None, -1e9, float("nan"), "\ud800\n../x", [[]], {"": {}}):
            with pytest.raises(InputError) if value is not None else contextlib.suppress(InputError):
                use(edited(whole, key, value, damaged))
