"""The page in headless Chromium. The `page` fixture also fails a test on a console error or an outside request."""

import json
import os
import re
import shutil
import time

import pytest

import commonwatt
from commonwatt.audit import audit
from commonwatt.experiments.recorder import trace_line
from commonwatt.money import Money
from commonwatt.runs.folder import RunFolder
from commonwatt.runs.summary import read_summary
from commonwatt.runs.trace.reader import entries
from commonwatt.viewer import messages, report
from tests.support import community, runs

api = pytest.importorskip("playwright.sync_api")
expect = api.expect
pytestmark = pytest.mark.browser

CURRENT = '.row[aria-selected="true"]'


@pytest.fixture(scope="module")
def browser():
    """Playwright keeps an event loop in this thread, so it must be gone before other modules' tests run."""
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        pytest.skip("there is no Chromium on the PATH")
    expect.set_options(timeout=60_000)
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser, serve):
    """A tab that fails its test on any console error, dialog, or request to another origin than its own."""
    tab = browser.new_page(viewport={"width": 1280, "height": 900})
    tab.set_default_timeout(60_000)
    tab.complaints, origins = [], set()
    tab.on("console", lambda said: tab.complaints.append(said.text))
    tab.on("pageerror", lambda error: tab.complaints.append(error.stack))
    tab.on("dialog", lambda dialog: (tab.complaints.append(dialog.message), dialog.dismiss()))
    tab.on("request", lambda request: origins.add("/".join(request.url.split("/")[:3])))
    yield tab
    tab.close()
    assert tab.complaints == []
    assert len(origins) == 1


def says(page, selector, text):
    expect(page.locator(selector)).to_contain_text(text)


def enter(page, selector, value):
    page.fill(selector, str(value))
    page.press(selector, "Enter")


def choose(page, condition):
    """Move to the first such row. Only those near the current one are in the page."""
    while (place := page.evaluate(f"view.rows.findIndex((row) => {condition})")) < 0:
        page.wait_for_timeout(50)
    page.fill("#scrub", str(place))
    return page.locator(CURRENT)


def points(page):
    return page.get_attribute("#search .chart .asked", "d").count("M")


def look_at_round_34(page):
    enter(page, "#round", 33)
    says(page, "#search-readout", "After round 33")
    assert points(page) == 34
    page.click("#round-on")
    says(page, "#search-readout", "After round 34: the lowest cost is 1,914.29 cents, at 25.45 cents/kWh")
    assert points(page) == 35
    page.locator(".row", has_text="ru1 offers 7.464 kWh").first.click()
    says(page, "#topic", "/offer/ru1")
    says(page, "#payload", '"round":34,"kwh":[[7.463654')
    page.click('[data-as="ru"]')
    page.select_option("#as-ru", "ru2")
    says(page, "#search-body", "ru2 is not sent")
    expect(page.locator(".row", has_text="ru2 offers 6.874 kWh").first).to_be_visible()
    assert set(page.locator('.row[data-kind="offer"] .sender').all_inner_texts()) == {"ru2"}
    page.click('[data-as="sfc"]')
    assert len(set(page.locator('.row[data-kind="offer"] .sender').all_inner_texts())) == 5


@pytest.mark.parametrize("served", [True, False], ids=["view", "report"])
def test_a_replay_of_the_papers_case(page, serve, paper, served):
    page.goto(serve(paper) if served else (paper / "report.html").as_uri())
    says(page, "#result", "36.2% less than the grid alone (3,000.00)")
    says(page, "#gains tbody tr:first-child", "87.77")
    says(page, "#search", "Equilibrium: 25.45, round 34")
    says(page, CURRENT, "AWARD")
    says(page, "#audit .scrolls tbody tr:first-child", "ru190.0090.0010.0010.00")
    look_at_round_34(page)
    assert ("true k and generation" in page.inner_text("#caution")) == (not served)


def grow(trace, lines):
    """Bring a trace up to these lines. It is dated ahead, so that no pause of the test makes the run quiet."""
    with trace.open("ab") as file:
        file.write(b"".join(lines)[file.tell() :])
    os.utime(trace, (time.time() + 3600,) * 2)


def test_a_live_blind_run_from_before_it_begins_until_after_it_ends(page, serve, tmp_path):
    """Only the ends are asserted: what the page catches on the way depends on the machine."""
    page.goto(serve(tmp_path / "run"))
    says(page, "#blank", "does not exist yet")
    scenario = commonwatt.load(None, {"market.offers": "blind", "market.timeout": 120})
    commonwatt.run(scenario, out=tmp_path / "run", pace=0.2)
    says(page, "#phase", "Finished")
    says(page, "#result", "1,914.29")
    says(page, "#gains tbody tr:first-child", "87.77")
    says(page, "#search-readout", "31.42 kWh offered at 25.45 cents/kWh")


def test_a_reader_who_takes_over_a_live_run_keeps_their_place(page, serve, paper, tmp_path):
    lines = (paper / "trace.jsonl").read_bytes().splitlines(keepends=True)
    searches = [number + 1 for number, line in enumerate(lines) if b'/search"' in line]
    run = runs.killed(paper, tmp_path / "run", searches[2], age=-3600)
    page.goto(serve(run))
    says(page, "#search-readout", "After round 2:")
    says(page, "#phase", "Live")
    grow(run / "trace.jsonl", lines[: searches[40]])
    says(page, "#search-readout", "After round 40:")
    page.click("#play")
    look_at_round_34(page)
    grow(run / "trace.jsonl", lines)
    for name in ("slots.csv", "rus.csv"):
        shutil.copy(paper / name, run)
    os.replace(shutil.copy(paper / "summary.json", tmp_path), run / "summary.json")
    says(page, "#phase", "Finished")
    expect(page.locator("#round")).to_have_value("34")
    says(page, "#gains tbody tr:first-child", "87.77")
    says(page, "#verdict", "5 of 5")


def marks(page, kind):
    return page.locator(f'#search .chart .{kind}[d^="M"]')


def test_a_live_blind_search_shows_no_point_before_it_is_opened(page, serve, blind, tmp_path):
    lines = (blind / "trace.jsonl").read_bytes().splitlines(keepends=True)
    outcome = next(number for number, line in enumerate(lines) if b'/outcome"' in line)
    run = runs.killed(blind, tmp_path / "run", outcome, age=-3600)
    page.goto(serve(run))
    says(page, "#search-body", "Nothing has been opened yet")
    grow(run / "trace.jsonl", lines[: outcome + 1])
    expect(marks(page, "best")).to_have_count(1)
    page.click('[data-as="grid"]')
    page.press("#scroller", "Home")
    says(page, "#search-body", "Nothing has been opened at this point")
    expect(marks(page, "best")).to_have_count(0)


@pytest.mark.parametrize("served", [True, False], ids=["view", "report"])
def test_only_the_observer_is_shown_the_hidden_curve(page, serve, blind, served):
    page.goto(serve(blind) if served else (blind / "report.html").as_uri())
    says(page, "#search-readout", "31.42 kWh offered at €0.2545/kWh")
    says(page, "#search-readout", "cost is €19.14")
    assert marks(page, "hidden").get_attribute("d").count("L") == 103
    assert ("supply curves that the market hid" in page.inner_text("#caution")) == (not served)
    for party in ("sfc", "grid", "trustee", "broker"):
        page.click(f'[data-as="{party}"]')
        assert (marks(page, "hidden").count(), marks(page, "best").count()) == (0, 1)
        page.press("#search .plot", "ArrowRight")
        page.press("#search .plot", "ArrowRight")
        says(page, "#search-readout", "At €0.2545/kWh")
    page.click('[data-as="ru"]')
    says(page, "#search-body", "ru1 is told only the award: €0.2545/kWh")
    assert page.locator("#search .chart").count() == 0


def test_the_audit_has_the_trustee_and_shows_colluding_pairs_apart(page, blind):
    page.goto((blind / "report.html").as_uri())
    found = audit(RunFolder(blind))
    page.click('[data-as="trustee"]')
    says(page, "#scores .chosen", "The trustee")
    says(page, "#pairs-verdict", found["pairs_verdict"])
    expect(page.locator("#pairs .chosen th")).to_have_text(["SFC + trustee", "Grid + trustee"])
    unnamed = page.locator("#pairs .chosen").first.locator("b").nth(1).inner_text()
    assert int(unnamed.removesuffix("%")) == pytest.approx(
        100 * found["pairs"]["sfc+trustee"]["unattributed"], abs=0.5
    )


def test_money_is_shown_in_the_currency(page, blind):
    page.goto((blind / "report.html").as_uri())
    summary = read_summary(blind / "summary.json")
    says(page, "#result", Money("EUR").amount(summary.cost))
    says(page, "#result", "less than the grid alone (€120.00)")
    says(page, "#gains", "Gain (€)")
    says(page, "#timeline", "retail €0.60/kWh; settled at €0.2545")
    says(page, "#search .chart", "Price offered to RUs (€/kWh)")
    assert "cents" not in page.inner_text("main")
    for currency in (None, "EUR", "CHF", "JPY", "KWD"):
        money = Money(currency)
        style = {key: getattr(money, key) for key in ("prefix", "unit", "decimals", "cents")}
        shown = page.evaluate(
            "(style) => [money(style).amount(-7745896.4), money(style).price(25.45)]", style
        )
        assert shown == [money.amount(-7745896.4).replace("-", "−"), money.price(25.45)]


def test_a_search_is_one_row_and_its_faults_are_incidents(page, serve, troubled):
    page.goto(serve(troubled))
    expect(page.locator(".lane")).to_have_text(
        [re.compile(name) for name in ("Grid", "SFC", "Trustee", *["ru"] * 5)]
    )
    says(page, "#search-body", "cannot be drawn here: the folder of ru1 is not in this run folder")
    for words in ("ru5 was barred for an impossible bid; 1 range check", "ru4 was silent", "1 new attempt"):
        says(page, "#incidents", words)
    shares = page.evaluate("view.rows.filter((row) => row.kind === 'share').map((row) => row.members.length)")
    assert len(shares) == 1  # The search, the range check and the second search are one attempt.
    assert page.evaluate("view.rows.filter((row) => row.check).map((row) => row.members.length)") == [3] * 3
    says(page, "#rows", "Checking every multiplication: passed at all three")
    says(page, "#rows", "Opening the answer: 6 sealed shares")
    choose(page, "row.kind === 'share'").click()
    says(page, CURRENT, "Computing on secret shares")
    page.fill("#member", "5")
    says(page, "#topic", "/share/")
    page.select_option("#kind", "share")
    assert page.evaluate("view.rows.length") == sum(shares)
    page.select_option("#kind", "!")
    enter(page, "#slot", 2)
    expect(choose(page, "row.text.includes('LEAVES OUT ru4')")).to_contain_text("LEAVES OUT ru4")
    expect(page.locator(f"{CURRENT} .cross")).to_have_count(1)


def test_a_failed_check_is_in_plain_sight(page, serve, tampered):
    page.goto(serve(tampered))
    says(page, "#result", "3 checks failed: one of the three did not follow the protocol")
    says(page, "#incidents", "3 failed checks")
    says(page, "#search-body", "A check failed: no trade")
    page.select_option("#kind", "!")
    expect(page.locator(".row.troubled", has_text="CHECK FAILED").first).to_be_visible()


def test_a_live_page_moves_on_with_the_slots_and_ends_up_with_every_message(page, serve, day, tmp_path):
    lines = (day / "trace.jsonl").read_bytes().splitlines(keepends=True)
    prices = [number for number, line in enumerate(lines) if b'/price"' in line]
    trace = runs.killed(day, tmp_path / "run", prices[0] + 1, age=-3600) / "trace.jsonl"
    page.goto(serve(trace.parent))
    says(page, "#result", "No slot is settled yet")
    for count in (prices[-1] + 1, len(lines)):
        grow(trace, lines[:count])
        says(page, "#payload", lines[count - 1].split(b'"payload":')[1][:-2].decode())
    expect(page.locator("#slot")).to_have_value("7")
    last = max(number for number, line in enumerate(lines[: prices[-1]]) if b'/result"' in line)
    says(page, "#position", f"of {len(lines) - last - 1}")
    assert page.evaluate("view.slots.degraded") == [0, 0, 0, 0, 1, 1, 0, 0]


@pytest.mark.parametrize(
    ("name", "hubs"), [("paper", ["sfc", "grid"]), ("overasked", ["sfc", "grid", "trustee"])]
)
def test_a_viewpoint_shows_what_the_access_rules_deliver(page, serve, request, name, hubs):
    run = RunFolder(request.getfixturevalue(name))
    page.goto(serve(run.path))
    says(page, CURRENT, "AWARD")
    trace = list(entries(run, pytest.fail))
    for party in (*hubs, "ru1", "broker"):
        page.click(f'[data-as="{party.removesuffix("1")}"]')
        shown = "view.rows.flatMap((row) => row.members ?? row).sort((a, b) => a.at - b.at).map((row) => row.topic)"
        assert page.evaluate(shown) == [entry.path for entry in trace if entry.seen_by(party, run.manifest)]


def test_playing_stepping_scrubbing_and_filtering_by_keyboard(page, paper):
    page.clock.install(time=0)
    page.goto((paper / "report.html").as_uri())
    page.clock.pause_at(3600)
    page.select_option("#speed", "60")
    page.press("#play", "Enter")
    says(page, "#play", "Pause")
    page.clock.run_for(1000)
    says(page, "#search-readout", re.compile(r"After round \d\d?:"))
    page.press("#scroller", " ")
    says(page, "#play", "Play")
    page.press("#scrub", "Home")
    says(page, "#position", "Message 1 of")
    page.press("#scroller", "ArrowDown")
    says(page, "#position", "Message 2 of")
    page.press("#scroller", "PageDown")
    says(page, "#search-readout", "After round 0")
    page.press("#search .plot", "ArrowRight")
    says(page, "#search-readout", "At 8.46 cents/kWh: RUs offer 0.36 kWh")
    page.select_option("#kind", "invoice")
    page.select_option("#party", "ru4")
    assert set(page.locator(".row .say").all_inner_texts()) == {"ru4 sealed invoice for 2024-01"}
    page.select_option("#kind", "refusal")
    says(page, "#no-rows", "No message here matches")


def test_slots_open_from_the_chart_and_names_and_masks_stay_exact(page, serve, day):
    page.goto(serve(day))
    says(page, "#name", runs.MARKUP)
    says(page, "#gains", runs.MARKUP)
    assert page.locator("img").count() == 0
    for title in ("Price (cents/kWh)", "Energy (kWh per slot)", "Stored (kWh)", "Degraded"):
        says(page, "#timeline", title)
    page.click("#timeline-plot", position={"x": 690, "y": 100})
    expect(page.locator("#slot")).to_have_value("5")
    expect(page.locator("#scroller")).to_be_focused()
    says(page, CURRENT, "not counted: group-2")
    says(page, "#incidents", "3 of 6 RUs counted; group-2 was away")
    page.press("#timeline-plot", "Home")
    page.keyboard.press("Enter")
    expect(page.locator("#slot")).to_have_value("1")
    page.select_option("#kind", "offer")
    page.press("#scroller", "Home")
    offer = next(entry.payload for entry in entries(RunFolder(day), pytest.fail) if entry.kind == "offer")
    assert max(offer["masked"][0]) > 2**53
    assert json.loads(page.inner_text("#payload")) == offer


def test_faults_are_visible_and_an_ru_called_trustee_stays_an_ru(page, serve, silence):
    page.goto(serve(silence))
    says(page, "#phase", "Closed")
    says(page, "#incidents", re.compile(r"trustee was silent; \d+ retries; 1 departure"))
    expect(page.locator('[data-as="trustee"]')).to_be_hidden()
    expect(page.locator(".lane.by-ru")).to_have_text(["ru1RU", "ru2RU", "trusteeRU"])
    expect(page.locator(".lane")).to_have_count(2 + 3)
    page.select_option("#kind", "!")
    labels = set(page.evaluate("view.rows.map((row) => row.trouble[0])"))
    assert labels >= {"gone", "retry", "missing", "degraded", "reconnected"}
    page.locator(".row", has_text="LEAVES OUT trustee").click()
    says(page, "#detail", "A reply never came")
    expect(page.locator(f"{CURRENT} .cross")).to_have_count(1)
    page.click('[data-as="ru"]')
    page.select_option("#as-ru", "trustee")
    says(page, "#sees", "Only what this RU")


def test_a_crowd_is_folded(page, serve, crowd):
    page.goto(serve(crowd))
    says(page, CURRENT, "AWARD")
    expect(page.locator(".lane")).to_have_count(2 + 5)
    enter(page, "#round", 0)
    says(page, "#search-readout", "After round 0")
    page.locator(".row", has_text="masked offers from").first.click()
    first = page.inner_text("#topic")
    page.fill("#member", "2")
    assert page.inner_text("#topic") != first
    page.click('[data-as="ru"]')
    expect(page.locator(".lane:not(.apart)")).to_have_text(["ru1RU"])


def test_a_long_slot_is_paged(page, serve, paper, monkeypatch):
    monkeypatch.setattr(messages, "PAGE", 2**14)
    page.goto(serve(paper))
    says(page, CURRENT, "AWARD")
    enter(page, "#round", 0)
    says(page, "#page", "part 1 of")
    page.press("#scroller", "End")
    page.press("#scroller", "ArrowDown")
    says(page, "#page", "part 2 of")
    says(page, "#position", "Message 1 of")


def test_a_report_says_what_it_leaves_out(page, day, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "MESSAGE_BYTES", 0)
    run = RunFolder(runs.copy(day, tmp_path / "run"))
    report.write_report(run, read_summary(run.summary))
    page.goto((run.path / "report.html").as_uri())
    says(page, "#caution", "from 2 of the 8 slots")
    enter(page, "#slot", 1)
    says(page, "#no-rows", "leaves out these messages")
    page.click("#no-rows button")
    says(page, CURRENT, "AWARD")


def test_a_report_without_a_trace_shows_the_results(page, day, tmp_path):
    run = RunFolder(runs.copy(day, tmp_path / "run"))
    run.trace.unlink()
    report.write_report(run, read_summary(run.summary))
    page.goto((run.path / "report.html").as_uri())
    says(page, "#no-rows", "--no-trace")
    says(page, "#audit", "nothing to audit")
    says(page, "#timeline", "Settled price")
    says(page, "#incidents", "3 of 6 RUs counted")


def test_odd_lines_are_shown_as_text(page, serve, paper, tmp_path):
    trace = runs.killed(paper, tmp_path / "run", 20) / "trace.jsonl"
    with trace.open("ab") as file:
        file.write(
            b"\n" + trace_line(2e9, None, f"elsewhere/x/constructor/{runs.MARKUP}", runs.MARKUP.encode())
        )
    page.goto(serve(trace.parent))
    expect(page.locator("#payload")).to_have_text(runs.MARKUP)
    expect(page.locator("#topic")).to_have_text(f"elsewhere/x/constructor/{runs.MARKUP}")
    page.select_option("#kind", "!")
    assert page.locator(".row .badge").all_inner_texts()[-2:] == ["damaged", "malformed"]
    assert page.locator("img").count() == 0


def test_a_killed_replaced_and_damaged_run_and_a_lost_server(page, serve, paper, day, tmp_path):
    run = runs.killed(paper, tmp_path / "run", 100)
    page.goto(serve(run))
    says(page, "#notices", "cut off in the middle of line 101")
    says(page, "#phase", "Stopped")
    says(page, "#position", "Message 100 of 100")
    (run / "run.json").write_text("{")
    says(page, "#blank", "This run cannot be shown")
    runs.copy(day, tmp_path / "next")
    shutil.rmtree(run)
    (tmp_path / "next").rename(run)
    says(page, "#about", "8 slots")
    says(page, "#scores", "SFC")
    serve.stop()
    says(page, "#phase", "Not connected")
    page.close()
    page.complaints[:] = [said for said in page.complaints if "net::ERR_" not in said]


@pytest.mark.parametrize("name", ["day", "blind"])
def test_the_page_holds_together_on_a_phone_in_the_dark(page, request, name):
    page.emulate_media(color_scheme="dark")
    page.goto((request.getfixturevalue(name) / "report.html").as_uri())
    says(page, "#scores", "SFC")
    page.set_viewport_size({"width": 340, "height": 700})
    page.wait_for_selector("#lanes.tall")
    assert page.evaluate("document.documentElement.scrollWidth") == 340
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(16, 19, 24)"


def test_an_agreed_price_a_fee_and_the_facilitys_panels_are_shown(page, tmp_path):
    document = community(slots=2, demand=10, offers="blind", price=20, fee=2, timeout=120)
    run = commonwatt.run(commonwatt.load(document, {"sfc.generation": [4, 19]}), out=tmp_path)
    page.goto((run.folder / "report.html").as_uri())
    says(page, "#about", "agreed price: 20")
    says(page, "#about", "fee: 2")
    says(page, "#result", "9.00 to the grid, net")
    says(page, "#search", "Agreed: 20")
    says(page, "#timeline-readout", "4.00 kWh from the SFC")
