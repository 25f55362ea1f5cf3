"""Live markets of joined agents on real brokers, with a wall clock that the test moves."""

import asyncio
import json
import re
import shlex
from datetime import UTC, datetime

import numpy as np
import pytest

import commonwatt
from commonwatt.agents.folder import Folder
from commonwatt.joining.statement import read_statement
from commonwatt.protocol import books as tables
from commonwatt.protocol.terms import SFC
from tests.support import ROOT, SHARED, files_of, invoke, needs_shared
from tests.support.joined import Joined, terms_in, toml
from tests.support.live import Clock, lane, running, titled_blocks
from tests.support.mosquitto import Mosquitto, free_port, needs_mosquitto

pytestmark = needs_mosquitto
HOUR = 3600


@pytest.fixture
def meters(tmp_path):
    with Mosquitto.open_to_all(tmp_path / "meters") as broker:
        yield broker


def write_history(path, end, kwh, minutes=15, days=5):
    stamps = range(end - days * 86_400, end, 60 * minutes)
    rows = (f"{datetime.fromtimestamp(at, UTC).isoformat()},9,{kwh}\n" for at in stamps)
    path.write_text("Time,Import,Export\n" + "".join(rows))


async def test_the_guide_leads_from_a_topic_to_a_statement_with_a_shortfall(
    tmp_path, meters, monkeypatch, read_csv
):
    monkeypatch.chdir(tmp_path)
    port, start = free_port(), int(datetime.fromisoformat("2027-04-01T00:00+01:00").timestamp())
    clock = Clock(monkeypatch, start - HOUR)
    for name, text in titled_blocks("live.md").items():
        text = text.replace("mqtt://127.0.0.1:1883", meters.url).replace("slots = 8736", "slots = 3")
        (tmp_path / name).write_text(text.replace("[market]\n", "[market]\ntimeout = 30\n"))
    write_history(tmp_path / "last-month.csv", start - 10 * 86_400, 0.6)
    page = (ROOT / "docs" / "live.md").read_text(encoding="utf-8").replace("8883", str(port))
    lines = [shlex.split(line)[1:] for line in re.findall(r"^commonwatt (?:.*)$", page, re.M)]
    said = [
        invoke(*words) for words in lines if words[0] in ("invite", "join", "admit") and "--from" not in words
    ]
    assert "negotiated 120 s before" in said[0] and "5.0 days, with 57.60 kWh a day" in said[1]
    folders = {words[1]: tmp_path / words[1] for words in lines if words[0] == "agent"}
    for folder in folders.values():
        invoke("agent", folder, "--roster", "market/roster.json", "--check")

    def dsmr(slot):
        return {
            "dsmr/json": {
                "electricity_returned_1": f"{900 + (0, 0.7, 0.8, 1.5)[slot]}",
                "electricity_returned_2": "7",
            }
        }

    with Mosquitto(None, tmp_path / "market" / "broker", port):
        async with running(folders, tmp_path / "market", clock, meters) as market:
            await market.play(dsmr)
    assert "flat-1: 2027-04-01 00:15: sold 0.585 kWh at €0.1195/kWh" in market.log
    assert (
        "flat-1: 2027-04-01 00:15: the meter showed 0.100 kWh exported: a shortfall of 0.485 kWh on the 0.585 kWh sold"
        in market.log
    )
    (words,) = [words for words in lines if words[0] == "statement"]
    assert "0.48 kWh was a shortfall" in invoke(*words)
    rows = read_csv(tmp_path / "flat-1-slots.csv")
    assert [float(row["export_kwh"]) for row in rows] == pytest.approx([0.7, 0.1, 0.7])
    sold = 0.6 * 6 * 3.5 / 21.55  # Five equal days, at 3.5 cents above feed-in.
    home = json.loads(invoke("statement", "flat-1", "--json"))
    assert (
        home["cash_gain"] == pytest.approx(3 * sold * 3.5 - (sold - 0.1) * 21.55, abs=1e-4)
        and home["no_reading"] == []
    )
    assert home["months"][0]["billed"] == round(home["revenue"])


@needs_shared
async def test_a_week_of_fontana_by_meter_sells_what_a_simulation_does(tmp_path, meters, monkeypatch):
    keys = {"time.slots": 168, "market.offers": "blind", "ru.essential_share": 1, "ru.forecast": "history"}
    scenario = commonwatt.load(SHARED / "scenarios" / "fontana-year.toml", keys | {"market.horizon": 6})
    simulated, calendar = commonwatt.simulate(scenario), scenario.calendar
    series, homes = {}, []
    for number, unit in enumerate(scenario.rus):
        generation, load = unit.household.generation, unit.load
        own = (
            {"generation": generation, "load": load}
            if number % 2
            else {"export": np.maximum(generation - load, 0)}
        )
        series |= {f"{unit.name}/{key}": 1000 + np.append(0, values.cumsum()) for key, values in own.items()}
        topics = {key: {"topic": f"{unit.name}/{key}", "unit": "kWh"} for key in own}
        homes.append({"name": unit.name, **topics, "meter": {"broker": meters.url}})
    document = lane(
        168, 60, calendar.local(0).isoformat(), calendar.timezone, horizon=6, step=0.5, timeout=30
    )
    document |= {
        "ru": homes,
        "sfc": {"demand": 20},
        "grid": {"retail": scenario.retail.tolist(), "feed_in": 8.45},
    }
    clock = Clock(monkeypatch, calendar.start - HOUR)
    joined = Joined(document, tmp_path).admit()
    with joined.broker():
        async with running(joined.folders, joined.market, clock, meters) as market:
            await market.play(lambda slot: {topic: counter[slot] for topic, counter in series.items()})
    sfc = read_statement(joined.folders[SFC])
    assert sfc.by_slot["price"] == [row["price"] for row in simulated.slots]
    assert sfc.cost == pytest.approx(simulated.cost) and sfc.bought_kwh > 100 and not sfc.degraded_slots
    for row in simulated.rus:
        home = read_statement(joined.folders[row["name"]])
        for key in ("sold_kwh", "revenue", "shortfall_kwh", "cash_gain"):
            assert getattr(home, key) == pytest.approx(row[key], abs=1e-4), (row["name"], key)
    assert sum(row["shortfall_kwh"] for row in simulated.rus) > 1


def metered_lane(meters, tmp_path, slots=4):
    """ru1 promises 2 kWh a slot, and the SFC 12. Both have meters, and the grid a file."""
    document = lane(slots, timeout=30, price=12)
    login = meters.url.replace("//", "//me:s3cr3t-word@")
    document["ru"][0] = {
        "name": "ru1",
        "export": {"topic": "home", "unit": "Wh"},
        "forecast": 2,
        "meter": {"broker": login, "home_assistant": True},
    }
    document["sfc"] = {
        "demand": {"topic": "sfc", "unit": "kWh"},
        "forecast": 12,
        "meter": {"broker": meters.url},
    }
    (tmp_path / "prices.csv").write_text(
        "from,to,c/kWh\n2024-05-31 23:00,2024-06-01 00:15,32\n2024-06-01 00:15,2024-06-01 00:30,\n"
    )
    document["grid"]["retail"] = {"file": "prices.csv"}
    return document


async def test_statements_sensors_and_the_next_period(tmp_path, meters, monkeypatch):
    document, start = metered_lane(meters, tmp_path), 1_717_198_200
    clock = Clock(monkeypatch, start - HOUR)
    joined, sensors = Joined(document, tmp_path).admit(), {}
    home, sfc, trustee = (joined.folders[party] for party in ("ru1", SFC, "trustee"))

    async def watch(client):
        async for message in client.messages:
            sensors[message.topic.value.rpartition("/")[2]] = message.payload.decode()

    with joined.broker():
        async with running(joined.folders, joined.market, clock, meters) as market:
            await market.client.subscribe([("homeassistant/device/#", 0), ("commonwatt-home/#", 0)])
            watching = asyncio.create_task(watch(market.client))
            await market.negotiate(0)
            await market.until(lambda: sensors.get("next_price") == "0.12")
            assert (sensors["price"], sensors["status"]) == ("None", "online")
            market.set_clock(start)
            await market.publish({"home": 5000, "sfc": 100})
            await market.until(lambda: sensors["price"] == "0.12" and float(sensors.get("promised", 0)))
            sold = float(sensors["promised"])
            await market.negotiate(1)
            market.set_clock(start + 900)
            await market.publish({"home": 5500, "sfc": 110})
            await market.until(lambda: float(sensors["shortfall"]) > 0)
            assert sold == pytest.approx(12 / 14 * 2) and float(sensors["shortfall"]) == pytest.approx(
                sold - 0.5
            )
            assert json.loads(sensors["revenue"]) == {
                "value": pytest.approx(2 * sold * 0.12, abs=1e-5),
                "since": "2024-05-31T23:30:00+00:00",
            }
            config = json.loads(sensors.pop("config"))
            await market.client.publish("homeassistant/status", "online")
            await market.until(lambda: "config" in sensors)

            await market.negotiate(2)
            market.set_clock(start + 1800)
            await market.publish({"sfc": 125})  # The home's meter has died.
            running_statement = json.loads(await asyncio.to_thread(invoke, "statement", home, "--json"))
            market.set_clock(start + 2700 - 30)  # No tariff has come for the last slot.
            await market.until(lambda: market.agents["ru1"]._journal.next == 4)
            market.set_clock(start + 3600 + 3 * HOUR)
            market.agents["ru1"]._booking.tick(clock.now)
            await asyncio.gather(*market.tasks)
            await market.until(lambda: sensors["status"] == "offline")
            watching.cancel()

    assert {each["state_topic"].rpartition("/")[2] for each in config["cmps"].values()} <= sensors.keys()
    assert running_statement["no_reading"] == ["2024-05-31T23:45:00+00:00"]
    assert running_statement["unmeasured_kwh"] == pytest.approx(2 * sold)
    assert running_statement["cash_gain"] == pytest.approx(4 * sold - 24 * (sold - 0.5))
    assert re.search(r"no reading +2024-05-31 23:45 +2024-06-01 00:30 +3", invoke("statement", home))
    assert any("ru1: 2024-05-31 23:45: no reading so far" in line for line in market.log)

    # It bought 12 kWh at 12 cents in three slots, and used 10, then 15. The third has no reading.
    figures = json.loads(invoke("statement", sfc, "--json"))
    assert figures["imbalance_cost"] == pytest.approx(-2 * 8 + 3 * 32)
    assert (
        figures["cost"] == pytest.approx(3 * 144 - 16 + 96)
        and figures["baseline_cost"] == (10 + 15 + 12) * 32
    )
    assert (figures["no_tariff"], figures["degraded_slots"]) == (["2024-06-01T00:15:00+00:00"], 1)
    assert read_statement(home).by_slot["retail"] == [32, 32, 32, None]
    assert "grid: tariff from 2024-06-01 00:15: NONE for 1 slot" in market.log
    assert "no tariff for 1 slot" in invoke("statement", sfc)
    opened = json.loads(invoke("statement", trustee, "--json"))["opened"]
    assert [(each["retail"], each["feed_in"]) for each in opened] == [(32, 8)] * 3 + [(None, None)]
    for folder, heading in ((home, "Meter"), (sfc, "Meter"), (trustee, "Tariff")):
        files = [(f"--{kind}", tmp_path / f"{folder.name}.{kind}") for kind in ("csv", "slots", "html")]
        for _ in range(2):
            invoke("statement", folder, *(word for pair in files for word in pair))
        assert f">{heading}<" in files[2][1].read_text(encoding="utf-8")

    (tmp_path / "next.toml").write_text(toml(terms_in(lane(start="2024-06-03T00:00:00", minutes=5))))
    invoke("invite", tmp_path / "next.toml", "--out", tmp_path / "next")
    before = files_of(home)
    said = invoke("join", tmp_path / "next", "--from", home, "--out", tmp_path / "again")
    unpinned = json.loads((tmp_path / "again" / "unpinned.json").read_text())
    assert {
        slot: each[0] for slot, each in unpinned["inputs"]["metering"]["earlier"].items()
    } == pytest.approx(dict.fromkeys(("-6", "-5", "-4"), 0.5 / 3))
    assert files_of(home) == before and Folder(tmp_path / "again").secrets().meter_password == "s3cr3t-word"
    holders = [path for path, data in files_of(tmp_path).items() if b"s3cr3t-word" in data]
    assert {path.name for path in holders} == {"secrets.json"} and "s3cr3t" not in said + "".join(market.log)


async def test_readings_are_booked_while_the_markets_broker_is_away(tmp_path, meters, monkeypatch):
    document, start = metered_lane(meters, tmp_path, slots=3), 1_717_198_200
    document["market"]["outage"] = 0.05
    clock = Clock(monkeypatch, start - HOUR)
    joined = Joined(document, tmp_path).admit()
    with joined.broker() as broker:
        async with running(joined.folders, joined.market, clock, meters) as market:
            await market.negotiate(0)
            broker.kill()
            await market.until(lambda: not any(agent._link for agent in market.agents.values()))
            for slot in range(2):
                market.set_clock(start + 900 * slot)
                await market.publish({"home": 5000 + 500 * slot})
            assert tables.READINGS.get(market.agents["ru1"]._store, 0).kwh == 0.5
            await asyncio.sleep(0.2)
            broker.start()
            await market.until(lambda: all(agent._link for agent in market.agents.values()))
            await market.negotiate(2)
    figures = read_statement(joined.folders[SFC])
    assert [bool(price) for price in figures.by_slot["price"]] == [True, False, True]
    assert figures.missed == ["2024-05-31T23:45:00+00:00"]


async def test_an_enrolled_market_follows_the_clock(tmp_path, meters, monkeypatch):
    port, clock = free_port(), Clock(monkeypatch, 1_717_198_200 + 10)
    (tmp_path / "lane.toml").write_text(toml(lane(timeout=30)))
    invoke("enrol", tmp_path / "lane.toml", "--out", tmp_path / "run", "--host", "127.0.0.1", "--port", port)
    folders = {path.name: path for path in (tmp_path / "run" / "parties").iterdir()}
    with Mosquitto(None, tmp_path / "run" / "broker", port):
        async with running(folders, None, clock, meters) as market:
            for slot in (1, 2, 3):
                await market.negotiate(slot)
            market.set_clock(clock.now + HOUR)
            await asyncio.gather(*market.tasks)
    await asyncio.to_thread(invoke, "agent", tmp_path / "run" / "observer", "--no-trace")
    result = commonwatt.read_run(tmp_path / "run")
    assert [row["price"] for row in result.slots] == [None, 8.01, 8.01, 8.01]
    assert result.summary["degraded_slots"] == 1
