"""What `invite` and `join` take and refuse for a live market, and what `--from` carries over."""

import json

import pytest

import commonwatt
from commonwatt.agents.folder import Folder
from commonwatt.errors import InputError
from commonwatt.joining import pinning
from commonwatt.live.agent import LiveAgent
from tests.support import cli, invoke
from tests.support.joined import Joined, terms_in, toml
from tests.support.live import lane

METER = '\n[meter]\nbroker = "mqtt://127.0.0.1:1"\n'
EXPORT = 'export = { topic = "a", unit = "kWh" }\n'
BOTH = 'generation = { topic = "a", unit = "W" }\nload = { topic = "b", unit = "W" }\n'


def invite(folder, document):
    (folder / "terms.toml").write_text(toml(terms_in(document)))
    invoke("invite", folder / "terms.toml", "--out", folder / "market")
    return folder / "market"


def not_live(**keys):
    document = lane(**keys)
    del document["time"]["live"]
    return document


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    return invite(tmp_path_factory.mktemp("live"), lane())


def join(market, folder, party, text):
    (folder / "mine.toml").write_text(text)
    return invoke("join", market, "--as", party, "--data", folder / "mine.toml", "--out", folder / "out")


@pytest.mark.parametrize(
    ("party", "text", "cause"),
    [
        ("ru1", EXPORT, "[meter]: missing"),
        ("ru1", "export = 3" + METER, "export: should come from a meter"),
        ("ru1", METER + EXPORT, "[meter] export: belongs above"),
        ("ru1", EXPORT + EXPORT.replace("export", "net") + METER, "either export, or net"),
        ("ru1", 'generation = { topic = "a", unit = "W" }\nload = 1' + METER, "both generation and load"),
        ("ru1", 'export = { topic = "a" }' + METER, 'unit: missing; give "Wh" or "kWh" for a counter'),
        ("ru1", EXPORT.replace("kWh", "kwh") + METER, "not 'kwh'"),
        ("ru1", EXPORT.replace('"a"', '"a/+"') + METER, "one whole topic"),
        ("ru1", EXPORT.replace('"a"', '["a", "a"]') + METER, "would double it"),
        ("ru1", EXPORT.replace("unit", 'feild = "x", unit') + METER, "did you mean 'field'"),
        ("ru1", EXPORT + "k = 3" + METER, "k: a home with a meter has no k"),
        ("ru1", EXPORT + 'forecast = "perfect"' + METER, 'forecast: with a meter, it should be "history"'),
        ("ru1", EXPORT + "essential_share = 0.5" + METER, "needs generation and load"),
        ("ru1", BOTH + "essential_share = 0.5" + METER, "reference_price: missing"),
        ("ru1", EXPORT + 'history = "x.csv"' + METER, "history: should name a file"),
        ("ru1", EXPORT + 'history = { file = "x.csv" }' + METER, "history: x.csv: no such file"),
        ("ru1", EXPORT + '[meter]\nbroker = "me:hush@host"', "must be mqtt://host:port"),
        ("ru1", EXPORT + '[meter]\nbroker = ["mqtt://me:hush@host"]', "should be one address"),
        ("ru1", EXPORT + METER + 'user = "me"\npassword = ["hush"]', "password: should be text"),
        ("ru1", EXPORT + METER + 'password = "hush"', "password: needs a user"),
        ("ru1", EXPORT + METER + 'ca = "ca.pem"', "applies only to a broker at mqtts"),
        ("ru1", 'generation = { url = "https://example.org" }\nk = 3', "`url` is for the grid's tariff"),
        ("sfc", "demand = 3\n[battery]\ncapacity = 1\npower = 1", "takes no battery"),
        ("sfc", 'demand = { topic = "a", unit = "W" }\nbattery = {}' + METER, "takes no battery"),
        ("grid", "retail = 3\nfeed_in = 1" + METER, "only a home or the SFC"),
        ("grid", 'retail = { url = "file:///etc/hostname" }\nfeed_in = 1', "should start with https://"),
        ("grid", 'retail = { url = "https://me:hush@example.org" }\nfeed_in = 1', "hold no login"),
        ("grid", 'retail = { url = "https://example.org" }', "feed_in: missing"),
        ("grid", 'retail = { file = "x.csv" }\nfeed_in = 1', "retail: x.csv: no such file"),
    ],
)
def test_bad_data_is_refused_with_its_place_and_cause(party, text, cause, market, tmp_path):
    with pytest.raises(InputError) as error:
        join(market, tmp_path, party, text)
    assert cause in str(error.value) and str(error.value).startswith(str(tmp_path / "mine.toml"))
    assert "hush" not in str(error.value) and not (tmp_path / "out").exists()


def test_a_meter_needs_a_live_market(tmp_path):
    with pytest.raises(InputError, match="export: a meter needs a live market"):
        join(invite(tmp_path, not_live()), tmp_path, "ru1", EXPORT + METER)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"market.offers": "masked"}, 'live: needs .market. offers = "blind"'),
        ({"sfc.battery": {"capacity": 1, "power": 1}}, "takes no battery"),
        ({"market.lead": 0}, "lead"),
        ({"sfc.demand": {"topic": "a", "unit": "W"}}, "`topic` is for a meter"),
    ],
)
def test_a_scenario_that_cannot_be_live_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        commonwatt.load(lane(), keys)


def test_a_market_in_the_future_that_is_not_live_says_that_it_is_a_simulation(tmp_path):
    (tmp_path / "lane.toml").write_text(toml(not_live(start="2999-01-01T00:00:00", timeout=120)))
    (tmp_path / "terms.toml").write_text(toml(terms_in(not_live(start="2999-01-01T00:00:00"))))
    for words in (
        "invite terms.toml --out a",
        "join a --as trustee --out b",
        "enrol lane.toml --out c",
        "run lane.toml --out d",
    ):
        assert "only a simulation" in cli(*words.split(), cwd=tmp_path).stderr, words
    assert "only a simulation" in invoke("statement", tmp_path / "d" / "parties" / "grid")


def test_run_only_simulates_a_live_scenario(caplog, tmp_path):
    scenario = commonwatt.load(lane(start="2999-01-01T00:00:00", timeout=120))
    assert commonwatt.run(scenario, out=tmp_path).cost == commonwatt.simulate(scenario).cost
    assert "`run` is only a simulation" in caplog.text


def test_a_history_never_holds_what_comes_after_the_start(market, tmp_path):
    rows = [
        f"2024-{day} {hour:02}:00,{kwh}\n" for day, kwh in (("05-31", 1), ("06-01", 50)) for hour in range(24)
    ]
    (tmp_path / "h.csv").write_text("time,kWh\n" + "".join(rows))
    assert "1.0 days, with 24.00 kWh a day" in join(
        market, tmp_path, "ru1", EXPORT + 'history = { file = "h.csv" }' + METER
    )


def test_a_history_with_no_times_ends_at_the_start_with_a_warning(market, tmp_path, caplog):
    (tmp_path / "h.csv").write_text("kWh\n" + "0.5\n0.25\n" * 96)
    said = join(market, tmp_path, "ru1", EXPORT + 'history = { file = "h.csv" }' + METER)
    assert "2.0 days, with 36.00 kWh a day" in said and "the last ends at 2024-05-31T23:30" in caplog.text


def test_from_carries_settings_and_blur_into_the_next_period(tmp_path):
    (tmp_path / "sun.csv").write_text("time,kWh\n00:00,0\n06:00,12\n12:00,24\n18:00,0\n")
    join(
        invite(tmp_path, not_live()), tmp_path, "ru2", 'generation = { file = "sun.csv" }\nk = 40\nblur = 0.1'
    )
    (later := tmp_path / "later").mkdir()
    invoke(
        "join",
        invite(later, not_live(start="2024-07-01T12:00:00")),
        "--from",
        tmp_path / "out",
        "--out",
        later / "out",
    )
    new = json.loads((later / "out" / "unpinned.json").read_text())
    assert (new["party"], new["inputs"]["series"]) == ("ru2", {"generation": 1, "k": 40})
    assert Folder(later / "out").secrets().blur == Folder(tmp_path / "out").secrets().blur is not None
    assert Folder(later / "out").secrets().private_key != Folder(tmp_path / "out").secrets().private_key
    for words, cause in {
        ("--from", tmp_path): "not a folder from",
        ("--from", tmp_path / "out", "--as", "sfc"): "names the SFC",
        (): "--as: missing",
    }.items():
        with pytest.raises(InputError, match=cause):
            invoke("join", later / "market", *words, "--out", later / "other")


def test_from_takes_a_folder_that_kept_no_settings_if_its_values_never_change(market, tmp_path):
    joined = Joined(not_live() | {"sfc": {"demand": [1, 2, 3, 4]}}, tmp_path).admit()
    pinning.prepare([joined.folders["ru1"]], joined.roster)
    for folder in joined.folders.values():
        (folder / "settings.json").unlink(missing_ok=True)
    for party in ("ru1", "ru2", "grid", "trustee"):
        invoke("join", market, "--from", joined.folders[party], "--out", tmp_path / f"{party}-next")
    assert json.loads((tmp_path / "ru1-next" / "unpinned.json").read_text())["inputs"]["series"] == {
        "generation": 3,
        "k": 16,
        "essential": 1,
    }
    with pytest.raises(InputError, match="give that with --data"):
        invoke("join", market, "--from", joined.folders["sfc"], "--out", tmp_path / "sfc-next")


def test_settings_can_be_edited_and_a_mistake_in_them_is_named(tmp_path):
    document = lane()
    document["ru"][0] = {
        "name": "ru1",
        "export": {"topic": "a", "unit": "W"},
        "meter": {"broker": "mqtt://127.0.0.1:1"},
    }
    joined = Joined(document, tmp_path).admit()
    pinning.prepare([home := joined.folders["ru1"]], joined.roster)
    text = (file := home / "settings.json").read_text()
    file.write_text(text.replace('"a"', '"b"'))
    (agent := LiveAgent(home, print)).close()
    assert agent._booking.topics == ["b"]
    file.write_text(text.replace('"W"', '"watts"'))
    with pytest.raises(InputError, match=r"settings.json: export: unit: should be"):
        LiveAgent(home, print)
