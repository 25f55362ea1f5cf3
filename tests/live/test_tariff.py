"""The grid's sources: files that change, and feeds on a loopback server. The prices are made up."""

import asyncio
import json
import math
import os
import re
import threading
import tomllib
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import numpy as np
import pytest

from commonwatt.live import fetching, tariff
from commonwatt.live.fetching import FetchError
from commonwatt.live.tariff import Feed, Sources, Watch
from commonwatt.protocol.calendar import Calendar
from commonwatt.protocol.terms import Terms
from commonwatt.scenario.problems import Problems
from tests.support import invoke
from tests.support.live import Clock, titled_blocks, until

START, HOUR = 1_780_272_000, 3600
CALENDAR = Calendar(start=START, minutes=60, slots=72, timezone="Europe/Berlin")
TERMS = Terms(community="test", calendar=CALENDAR, offers="blind", live=True)


def stamp(seconds, zone="Z"):
    return f"{datetime.fromtimestamp(START + seconds, UTC):%Y-%m-%dT%H:%M:%S}{zone}"


def cents(seconds):
    return seconds // HOUR % 24 - 3.0


def octopus(hours, per_page=20, history=200):
    """Newest first, in pages."""
    rates = [
        {
            "value_exc_vat": cents(at) / 1.05,
            "value_inc_vat": cents(at),
            "valid_from": stamp(at),
            "valid_to": stamp(at + 1800),
            "payment_method": None,
        }
        for at in range(hours * HOUR - 1800, -history * HOUR - 1, -1800)
    ]

    def page(handler):
        first = int((re.search(r"page=(\d+)", handler.path) or "00")[1]) * per_page
        more = f"http://{handler.headers['Host']}/?page={first // per_page + 1}"
        more = more if first + per_page < len(rates) else None
        return {
            "count": len(rates),
            "next": more,
            "previous": None,
            "results": rates[first : first + per_page],
        }

    return page


def awattar(hours):
    rows = [
        {
            "start_timestamp": 1000 * (START + at),
            "end_timestamp": 1000 * (START + at + HOUR),
            "marketprice": 10 * cents(at),
            "unit": "Eur/MWh",
        }
        for at in range(0, hours * HOUR, HOUR)
    ]
    return lambda handler: {"object": "list", "data": rows}


def energinet(hours):
    rows = [
        {
            "TimeUTC": stamp(at, ""),
            "TimeDK": stamp(at + 2 * HOUR, ""),
            "PriceArea": "DK1",
            "DayAheadPriceEUR": 10 * cents(at),
            "DayAheadPriceDKK": 74.6 * cents(at),
        }
        for at in range(hours * HOUR - 900, -1, -900)
    ]
    return lambda handler: {"total": len(rows), "dataset": "DayAheadPrices", "records": rows}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        if (answer := self.server.answer(self)) is not None:
            self.reply(200, answer if isinstance(answer, bytes) else json.dumps(answer).encode())

    def reply(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in ({"Content_Length": len(body)} | headers).items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.url = [], f"http://127.0.0.1:{server.server_port}"
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def block(feed, server):
    return re.sub(r"https://[^/]+", server.url, titled_blocks("live.md")[f"{feed}.toml"])


def fetched(text, folder):
    sources, problems = Sources(tomllib.loads(text), folder, CALENDAR), Problems("grid.toml")
    sources.read(problems)
    for feed in sources.feeds.values():
        sources.fetch(feed, START)
    prices = sources.read(problems)
    problems.raise_any()
    return prices


@pytest.mark.parametrize(
    ("feed", "retail", "requests"),
    [
        (octopus, lambda spot: spot, 4),
        (awattar, lambda spot: (spot + 18.5) * 1.19, 1),
        (energinet, lambda spot: spot + 14, 1),
    ],
)
def test_each_feed_in_the_docs_is_read_as_far_as_it_goes(feed, retail, requests, server, tmp_path):
    server.answer = feed(30)
    prices = fetched(block(feed.__name__, server), tmp_path)
    assert prices[0, :30] == pytest.approx([retail(cents(hour * HOUR)) for hour in range(30)])
    assert np.isnan(prices[0, 30:]).all() and len(server.asked) == requests


def test_a_feed_that_has_only_old_prices_is_not_read_to_its_end(server, tmp_path):
    server.answer = octopus(-5)
    assert np.isnan(fetched(block("octopus", server), tmp_path)[0]).all() and len(server.asked) == 2


def test_home_assistants_nord_pool_attributes_are_read(server, tmp_path):
    rows = [
        {"start": stamp(n * HOUR, "+00:00"), "end": stamp((n + 1) * HOUR, "+00:00"), "value": 0.08}
        for n in range(48)
    ]
    server.answer = lambda handler: {
        "raw_today": rows[:24],
        "raw_tomorrow": [each | {"value": None} for each in rows[24:]],
    }
    prices = fetched(
        f'retail = 30\nfeed_in = {{ url = "{server.url}", unit = "EUR/kWh", block = "raw_today" }}', tmp_path
    )
    assert prices[1, :24] == pytest.approx(8) and np.isnan(prices[1, 24:]).all()


def endless(handler):
    handler.send_response(200)
    handler.end_headers()
    for _ in range(200):
        handler.wfile.write(b" " * 2**16)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda h: h.reply(500), "status 500"),
        (lambda h: h.reply(302, Location="http://127.0.0.1:1/"), "redirects to a page on another host"),
        (lambda h: h.reply(302, Location="file:///etc/hostname"), "another host"),
        (lambda h: h.reply(302, Location="/again"), "status 302"),
        (lambda h: awattar(4)(h) | {"next": "http://localhost:1/"}, "next page is on another host"),
        (lambda h: h.reply(200, b"time,price\n2026-06-01 00:00,2", Content_Length=99), "cut short"),
        (lambda h: h.wfile.write(b"hello\r\n\r\n") and None, "not HTTP"),
        (endless, "more than 8 MB"),
        (lambda h: b"<html><body>Down for maintenance</body></html>", "."),
        (lambda h: {"data": []}, "."),
        (lambda h: b"price\n1\n2\n", "no times"),
    ],
)
def test_a_bad_answer_gives_a_cause_and_no_price(answer, cause, server, tmp_path):
    server.answer = answer
    with pytest.raises(FetchError, match=cause) as error:
        fetched(f'retail = {{ url = "{server.url}/?key=hush" }}\nfeed_in = 5', tmp_path)
    assert "hush" not in str(error.value) and len(server.asked) <= 4


def test_pages_are_limited_and_never_fetched_twice(server):
    server.answer = lambda handler: {"next": f"/{len(server.asked)}"}
    assert len(list(fetching.pages(server.url))) == fetching.MOST_PAGES
    server.answer = lambda handler: {"next": "/same"}
    assert len(list(fetching.pages(server.url))) == 2


def test_a_server_that_never_answers_is_given_up(server, monkeypatch):
    monkeypatch.setattr(fetching, "MOST_SECONDS", 0.2)
    server.answer = lambda handler: released.wait(200) and None
    released = threading.Event()
    with pytest.raises(FetchError, match=r"timed out|takes more"):
        list(fetching.pages(server.url))
    released.set()


def test_polling_is_polite_and_backs_off():
    def pause(left, fruitless=0):
        return tariff.pause_after(Feed("", None, fruitless=fruitless), left, TERMS)

    assert [pause(left) for left in (math.inf, 20 * HOUR, HOUR, -30.5)] == [HOUR, HOUR, 1800, 900]
    assert [pause(-30.5, fruitless) for fruitless in (1, 2, 3, 1000)] == [900, 1800, 3599.5, 3599.5]
    assert [pause(left, 1000) for left in (500, -20)] == [530, 15], "once more before the last call"


class Watched:
    def __init__(self, text, folder, monkeypatch):
        monkeypatch.setattr(tariff, "_LOOK_EVERY", 0.01)
        Clock(monkeypatch, START)
        self.sources, self.said, self.learnt = Sources(tomllib.loads(text), folder, CALENDAR), [], []
        self.task = asyncio.create_task(Watch(self.sources, TERMS, self.said.append).run(self.learnt.append))

    async def known(self, slots):
        await until(lambda: self.learnt and (~np.isnan(self.learnt[-1][0])).sum() == slots, [self.task])
        return self.learnt[-1][0]

    async def fetch_again(self):
        (feed,) = self.sources.feeds.values()
        feed.due = -math.inf
        await until(lambda: feed.due > 0, [self.task])
        return feed.due - asyncio.get_running_loop().time()


async def test_a_late_day_is_taken_when_it_comes_and_errors_lose_nothing(server, tmp_path, monkeypatch):
    server.answer = awattar(24)
    watched = Watched(block("awattar", server), tmp_path, monkeypatch)
    await watched.known(24)
    server.answer = lambda handler: handler.reply(429, Retry_After=4 * HOUR)
    assert await watched.fetch_again() > 3 * HOUR
    await watched.fetch_again()
    await watched.known(24)
    server.answer = awattar(48)
    await watched.fetch_again()
    await watched.known(48)
    watched.task.cancel()
    assert watched.said == [f"{server.url}/v1/marketdata: it answers with status 429; it will try again"]
    assert len(server.asked) == 4


async def test_the_first_page_counts_though_the_next_is_on_another_host(server, tmp_path, monkeypatch):
    server.answer = lambda handler: awattar(4)(handler) | {"next": "http://localhost:1/"}
    watched = Watched(block("awattar", server), tmp_path, monkeypatch)
    await watched.known(4)
    watched.task.cancel()
    assert "another host" in watched.said[0]


def write_prices(path, hours):
    rows = "".join(f"{stamp(hour * HOUR)},{20 + hour}\n" for hour in range(hours))
    (scratch := path.with_suffix(".new")).write_text(f"time,price (c/kWh)\n{rows}")
    scratch.replace(path)


async def test_a_file_is_read_again_when_it_changes_and_its_end_is_not_held(tmp_path, monkeypatch):
    write_prices(path := tmp_path / "prices.csv", 3)
    watched = Watched('retail = { file = "prices.csv", gaps = "hold" }\nfeed_in = 8', tmp_path, monkeypatch)
    await watched.known(3)
    path.unlink()
    await until(lambda: watched.said, [watched.task])
    write_prices(path, 5)
    assert (await watched.known(5))[:5].tolist() == [20, 21, 22, 23, 24]
    watched.task.cancel()
    assert len(watched.said) == 1 and "retail: prices.csv: no such file" in watched.said[0]


async def test_a_file_that_never_rests_is_still_read(tmp_path, monkeypatch):
    write_prices(tmp_path / "prices.csv", 3)
    sleep, hours = asyncio.sleep, iter(range(10**9))

    async def touching(seconds):
        os.utime(tmp_path / "prices.csv", (0, next(hours)))
        await sleep(seconds)

    monkeypatch.setattr(tariff, "asyncio", SimpleNamespace(**vars(asyncio) | {"sleep": touching}))
    watched = Watched('retail = { file = "prices.csv" }\nfeed_in = 8', tmp_path, monkeypatch)
    assert (await watched.known(3))[:3].tolist() == [20, 21, 22]
    watched.task.cancel()


def test_a_daily_pattern_covers_every_slot(tmp_path):
    (tmp_path / "day.csv").write_text("from,price (c/kWh)\n00:00,18\n07:00,30\n23:00,18\n")
    prices = fetched('retail = { file = "day.csv" }\nfeed_in = 8', tmp_path)
    assert prices[0].tolist() == [30 if 7 <= CALENDAR.local(slot).hour < 23 else 18 for slot in range(72)]


def test_the_meter_command_shows_a_feeds_prices(server, tmp_path, monkeypatch):
    Clock(monkeypatch, START)
    server.answer = octopus(30)
    (tmp_path / "grid.toml").write_text(block("octopus", server))
    said = invoke("meter", tmp_path / "grid.toml")
    assert "retail: -3 to 20 cents/kWh, known from 2026-06-01 00:00 to 2026-06-02 06:00" in said
