"""Joined markets through Mosquitto with TLS, and the statements that their parties get."""

import asyncio
import base64
import csv
import json
import re
import shutil
import ssl
import struct
from contextlib import closing, suppress

import aiomqtt
import pytest
from playwright.sync_api import sync_playwright

import commonwatt
from commonwatt.agents.folder import Folder
from commonwatt.errors import InputError
from commonwatt.hosting import event_loop
from commonwatt.joining import exports, layout, pinning, roster
from commonwatt.joining.statement import read_statement
from commonwatt.joining.wording import terms_in_words
from commonwatt.protocol.messages import Invoice
from commonwatt.protocol.ru import invoicing
from tests.support import cli, invoke
from tests.support.joined import HOMES, Joined, play, playing, street
from tests.support.mosquitto import needs_mosquitto

pytestmark = needs_mosquitto


def client(joined, user, password):
    context = ssl.create_default_context(cafile=joined.market / "broker" / "ca.pem")
    return aiomqtt.Client(
        "127.0.0.1", joined.port, username=user, password=password, tls_context=context, timeout=120
    )


async def overheard(joined, agents):
    """Play the market. Returns every payload up to its closing, as the organiser's own login hears them."""
    options = dict(
        line.split() for line in (joined.market / "broker" / "mosquitto_sub").read_text().splitlines()
    )
    async with client(joined, options["-u"], options["-P"]) as watcher:
        await watcher.subscribe("#")
        await play(agents.values(), joined.addresses)
        traffic = []
        async with asyncio.timeout(120):
            async for message in watcher.messages:
                traffic.append(bytes(message.payload))
                if b'"closed"' in traffic[-1]:
                    break
    return traffic


@pytest.fixture(scope="module")
def markets(tmp_path_factory):
    """Each kind of market, played once when it is first asked for."""
    played = {}

    def market(offers):
        if offers not in played:
            joined = Joined(street(offers), tmp_path_factory.mktemp(offers)).admit()
            joined.midway = []
            with joined.broker(), joined.agents() as agents:

                def look(message):
                    if isinstance(message, Invoice) and not joined.midway:
                        joined.midway.append(read_statement(joined.folders["flat-1"]))

                agents["flat-1"].on_send = look
                joined.traffic = event_loop.run_loop(overheard(joined, agents))
            joined.statements = {name: read_statement(folder) for name, folder in joined.folders.items()}
            played[offers] = joined
        return played[offers]

    return market


@pytest.mark.parametrize("offers", ["blind", "masked", "direct"])
def test_the_statements_give_what_run_does_and_agree_with_each_other(markets, tmp_path, offers):
    statements = markets(offers).statements
    alone = commonwatt.run(commonwatt.load(street(offers)), out=tmp_path / "run", trace=False)
    sfc, grid = statements["sfc"], statements["grid"]
    for key in ("cost", "baseline_cost", "bought_kwh", "grid_kwh"):
        assert getattr(sfc, key) == pytest.approx(alone.summary[key], abs=1e-6)
    for row in alone.rus:
        own = statements[row["name"]]
        assert (own.sold_kwh, own.revenue, own.gain) == pytest.approx(
            (row["sold_kwh"], row["revenue"], row["gain"]), abs=1e-6
        )
        months = [(each.month, each.invoice, each.billed) for each in own.months]
        paid = [each for each in grid.payments if each.ru == own.name and each.status == "pay"]
        if offers == "blind":
            assert months == [("2024-05", "carried over", None), ("2024-06", "received", round(own.revenue))]
            assert [(each.billed, each.invoiced) for each in paid] == [(round(own.revenue),) * 2]
        else:
            assert months == [("2024-05", "received", None), ("2024-06", "received", None)]
            assert [each.invoiced for each in paid] == pytest.approx([each.revenue for each in own.months])
    assert sum(statements[name].revenue for name in HOMES) == pytest.approx(sfc.paid_to_rus)
    assert grid.to_pay == pytest.approx(sfc.paid_to_rus, abs=len(HOMES) / 2 if offers == "blind" else 1e-3)
    assert sfc.paid_to_rus > 100 and not grid.disputed
    assert read_statement(alone.folder / "parties" / "sfc").cost == pytest.approx(sfc.cost)
    if offers == "blind":
        assert [each.price for each in statements["trustee"].opened] == [row["price"] for row in alone.slots]


async def test_a_joined_market_keeps_to_its_agreement_and_the_statements_show_it(tmp_path, read_csv):
    scenario = street(price="mid-market", fee=2)
    scenario["sfc"] = {"demand": [20, 35, 20, 12], "generation": [5, 40, 0, 2]}
    scenario["ru"][0]["retail"] = 33
    joined = Joined(scenario, tmp_path).admit()
    terms = " ".join(text for _, text in terms_in_words(joined.community))
    assert "halfway between feed-in and retail less the fee" in terms and "a fee of €0.02/kWh" in terms
    with joined.broker(), joined.agents() as agents:
        await play(agents.values(), joined.addresses)
    sfc, grid, home = (read_statement(joined.folders[name]) for name in ("sfc", "grid", "flat-1"))
    expected = commonwatt.simulate(commonwatt.load(scenario))
    assert [row["price"] for row in expected.slots] == [18.225, None, None, 23]
    assert (sfc.cost, sfc.generation_kwh) == pytest.approx((expected.cost, 47))
    assert sfc.fees == pytest.approx(grid.fees) == 2 * 25
    assert sfc.cost == pytest.approx(sfc.paid_to_rus + sfc.fees - 5 * 7 + 20 * 5)
    assert home.cash_gain == pytest.approx(expected.rus[0]["cash_gain"])
    said = invoke("statement", joined.folders["flat-1"], "--slots", tmp_path / "slots.csv")
    assert f"which made €{home.cash_gain / 100:.2f} more than feed-in" in said
    rows = read_csv(tmp_path / "slots.csv")
    assert [(row["start"][11:], row["price"]) for row in rows[:2]] == [
        ("22:00:00+02:00", "18.225"),
        ("23:00:00+02:00", ""),
    ]
    first, _, _, last = (float(row["sold_kwh"]) for row in rows)
    assert home.cash_gain == pytest.approx((18.225 - 8.45) * first + 23 * last)
    assert home.mean_price == pytest.approx((18.225 * first + 23 * last) / (first + last))
    assert [each.mean_price for each in home.months] == pytest.approx([18.225, 23])


def test_a_statement_can_be_had_while_the_party_holds_its_store(markets):
    (midway,), final = markets("masked").midway, markets("masked").statements["flat-1"]
    assert (midway.settled_slots, midway.slots) == (2, 4)
    assert [(each.revenue, each.invoice) for each in midway.months] == [
        (final.months[0].revenue, "not received")
    ]


def spellings(number):
    """As text, as a float's bytes, and as the whole units in which offers travel."""
    yield repr(number).encode()
    for order in "<>":
        yield struct.pack(f"{order}d", number)
        yield from (struct.pack(f"{order}Q", round(number * units)) for units in (10**6, 10**7))


def found_in(texts, joined):
    """The private values and secrets that these texts hold, plainly or in base64."""
    plain = b"\n".join(texts)
    unpacked = [plain]
    for run in re.findall(rb"[A-Za-z0-9+/]{12,}=*", plain):
        with suppress(ValueError):
            unpacked.append(base64.b64decode(run))
    haystack = b"\n".join(unpacked)
    wanted = {
        f"{name} {key}": list(spellings(value)) for name, home in HOMES.items() for key, value in home.items()
    }
    wanted["battery"] = list(spellings(street()["sfc"]["battery"]["capacity"]))
    for name, folder in joined.folders.items():
        for key in ("password", "private_key", "signing_key"):
            if secret := getattr(Folder(folder).secrets(), key):
                wanted[f"{name} {key}"] = [secret.encode(), bytes.fromhex(secret)]
    return {what for what, needles in wanted.items() if any(needle in haystack for needle in needles)}


def files_in(folder):
    return [path.read_bytes() for path in folder.rglob("*") if path.is_file()]


@pytest.mark.parametrize("offers", ["blind", "masked"])
def test_the_organisers_files_and_all_traffic_hold_no_value_and_no_secret(markets, offers):
    joined = markets(offers)
    requests = [(folder / "request.json").read_bytes() for folder in joined.folders.values()]
    assert sum(b'"words"' in payload or b'"masked"' in payload for payload in joined.traffic) >= 10
    assert found_in([*files_in(joined.market), *requests, *joined.traffic], joined) == set()


def test_the_same_search_finds_them_where_they_are(markets):
    joined = markets("direct")
    assert "flat-1 generation" in found_in(joined.traffic, joined)
    own = {f"flat-1 {key}" for key in ("generation", "k", "password", "private_key")}
    assert found_in(files_in(joined.folders["flat-1"]), joined) == own
    assert found_in(files_in(joined.folders["sfc"]), joined) >= {"battery", "sfc signing_key"}


async def test_a_request_does_not_log_its_reader_in(tmp_path):
    joined = Joined(street(), tmp_path).admit()
    secrets = Folder(joined.folders["flat-1"]).secrets()
    hashed = json.loads((joined.folders["flat-1"] / "request.json").read_bytes())["password_hash"]
    with joined.broker():
        async with client(joined, secrets.user, secrets.password):
            pass
        with pytest.raises(aiomqtt.MqttError, match="Not authorized"):
            async with client(joined, secrets.user, hashed):
                pass


async def test_two_communities_share_one_broker(tmp_path):
    first, second = (Joined(street(), tmp_path / name).admit() for name in ("first", "second"))
    for name in ("passwords", "rules"):
        with (first.market / "broker" / name).open("a") as file:
            file.write((second.market / "broker" / name).read_text())
    with first.broker(), first.agents() as ours, second.agents() as theirs:
        await play([*ours.values(), *theirs.values()], first.addresses)
    one, other = (read_statement(each.folders["sfc"]) for each in (first, second))
    assert one.cost == other.cost < one.baseline_cost and one.degraded_slots == 0


async def test_a_home_with_another_roster_does_not_trade(tmp_path):
    joined = Joined(street(timeout=0.3, startup=0.3, horizon=4), tmp_path)
    other = shutil.copytree(joined.market, tmp_path / "other")
    invented = joined.folders | {"flat-5": joined.join("flat-5", tmp_path / "invented")}
    roster.admit(other, list(invented.values()))
    shutil.copytree(other / "broker", joined.market / "broker")  # So that both rosters name one CA.
    pinning.prepare([joined.folders["flat-1"]], other / "roster.json")
    with joined.admit().broker(), joined.agents() as agents:
        async with playing(agents.values(), joined.addresses), asyncio.timeout(240):
            while not (agents["trustee"].machine.done and agents["flat-1"].dropped["forged"]):
                await asyncio.sleep(0.02)
    own, trustee = (read_statement(joined.folders[name]) for name in ("flat-1", "trustee"))
    assert (own.settled_slots, own.sold_kwh) == (0, 0) and "bid" not in own.sent
    assert own.fingerprint != trustee.fingerprint
    assert sum(each.slots for each in trustee.left_out if each.ru == "flat-1") == 4


async def test_a_false_invoice_and_a_nonsense_bid_show_in_the_statements(tmp_path, monkeypatch):
    def padded(total, community, ru, *rest, seal=invoicing.seal):
        return seal(total._replace(cents=total.cents + 100 * (ru == "flat-2")), community, ru, *rest)

    monkeypatch.setattr(invoicing, "seal", padded)
    scenario = street()
    scenario["ru"][4]["behaviour"] = "nonsense"
    joined = Joined(scenario, tmp_path).admit()
    with joined.broker(), joined.agents() as agents:
        await play(agents.values(), joined.addresses)
    grid, trustee, culprit = (read_statement(joined.folders[name]) for name in ("grid", "trustee", "flat-5"))
    paid = {each.ru: each.invoiced - each.billed for each in grid.payments if each.status == "pay"}
    assert paid == dict.fromkeys(HOMES, 0) | {"flat-2": 100} and not grid.disputed
    assert grid.to_pay == pytest.approx(read_statement(joined.folders["sfc"]).paid_to_rus, abs=2)
    assert [(each.ru, each.reason, each.slots) for each in trustee.left_out] == [("flat-5", "impossible", 4)]
    assert (culprit.left_out_slots, culprit.sold_kwh, culprit.gain) == (4, 0, 0)
    assert "flat-2 invoiced €2.35, but pay its bill of €1.35" in str(
        layout.sections(grid)
    ) and "It named flat-5" in str(layout.sections(trustee))


def test_the_command_gives_a_table_json_csv_and_a_page(markets, tmp_path):
    joined = markets("blind")
    own = joined.statements["flat-2"]
    said = cli("statement", joined.folders["flat-2"]).stdout
    assert f"for €{own.revenue / 100:.2f}" in said and own.fingerprint in said and "three masks" in said
    done = cli(
        "statement",
        joined.folders["sfc"],
        "--json",
        "--csv",
        tmp_path / "s.csv",
        "--html",
        tmp_path / "s.html",
    )
    sfc, months = json.loads(done.stdout), list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    for key in ("cost", "baseline_cost", "bought_kwh"):
        assert (
            sfc[key]
            == getattr(joined.statements["sfc"], key)
            == pytest.approx(sum(float(m[key]) for m in months))
        )
    assert "from the grid alone" in (tmp_path / "s.html").read_text(encoding="utf-8")


def test_names_stay_text_in_a_spreadsheet(markets, tmp_path):
    exports.write_rows(markets("blind").statements["grid"], tmp_path / "s.csv")
    assert ",'=flat-4," in (tmp_path / "s.csv").read_text(encoding="utf-8")


@pytest.mark.parametrize("write", [exports.write_rows, exports.write_page, exports.write_slots])
def test_a_statement_replaces_an_earlier_one_and_no_other_file(markets, tmp_path, write):
    joined = markets("masked")
    write(joined.midway[0], tmp_path / "s")
    earlier = (tmp_path / "s").read_bytes()
    write(joined.statements["flat-1"], tmp_path / "s")
    assert (tmp_path / "s").read_bytes() != earlier
    with pytest.raises(InputError, match="is not a statement"):
        write(joined.statements["flat-1"], joined.folders["flat-1"] / "secrets.json")


@pytest.mark.parametrize(
    ("write", "party", "heading"),
    [
        (exports.write_slots, "grid", "start,grid_kwh,solar_kwh"),
        (exports.write_rows, "sfc", "month,demand_kwh,bought_kwh,grid_kwh,paid_to_rus,notes"),
    ],
)
def test_a_table_that_only_begins_like_a_statement_is_kept(markets, tmp_path, write, party, heading):
    (tmp_path / "mine.csv").write_text(f"{heading}\n")
    with pytest.raises(InputError, match="is not a statement"):
        write(markets("blind").statements[party], tmp_path / "mine.csv")


def test_a_statement_replaces_one_with_an_earlier_releases_columns(markets, tmp_path):
    (tmp_path / "s.csv").write_text("month,sold_kwh,revenue,gain,invoice\n")
    exports.write_rows(markets("blind").statements["flat-1"], tmp_path / "s.csv")
    assert (
        (tmp_path / "s.csv")
        .read_text()
        .startswith("month,sold_kwh,revenue,gain,invoice,cash_gain,mean_price,billed,shortfall_kwh\n")
    )


@pytest.mark.browser
def test_each_page_draws_its_chart_offline_and_keeps_names_as_text(markets, tmp_path):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    statements = markets("blind").statements
    with (
        sync_playwright() as playwright,
        closing(playwright.chromium.launch(executable_path=chromium)) as browser,
    ):
        page, errors, asked = browser.new_page(), [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: asked.append(request.url))
        for number, name in enumerate(("sfc", "trustee", "grid", "Zoë <b>3</b>")):
            exports.write_page(statements[name], path := tmp_path / f"{number}.html")
            page.goto(path.as_uri())
            page.locator("figure .chart .series").first.wait_for(state="attached")
            assert ("Zoë <b>3</b>" in page.inner_text("body")) == (number >= 2)
        assert {"2024-05", "2024-06"} < set(page.locator(".chart text").all_text_contents())
    assert not errors and all(url.startswith(("file:", "data:")) for url in asked)


@pytest.mark.parametrize(
    ("currency", "each", "total"),
    [("EUR", "0.40", "€1.60"), ("JPY", "0", "¥0"), (None, "39.60", "158.40 cents")],
)
async def test_the_amounts_to_pay_add_up(tmp_path, currency, each, total):
    scenario = street("direct", search="sweep", step=100, margin=9.9, horizon=1)
    scenario |= {"time": {"slots": 1}, "grid": {"retail": 10, "feed_in": 0}, "sfc": {"demand": 16.0001}}
    scenario["ru"] = [{"name": name, "generation": 5, "k": 1} for name in "abcd"]
    scenario = {key: value for key, value in (scenario | {"currency": currency}).items() if value}
    joined = Joined(scenario, tmp_path).admit()
    with joined.broker(), joined.agents() as agents:
        await play(agents.values(), joined.addresses)
    grid = read_statement(joined.folders["grid"])
    section = layout.sections(grid)[0]
    assert [row[-1] for row in section.rows[1:]] == [each] * 4
    assert f"Pay {total} in all" in section.notes[0] and grid.to_pay == pytest.approx(158.40099)
    assert ("Each payment is rounded" in str(section.notes)) == bool(currency)
