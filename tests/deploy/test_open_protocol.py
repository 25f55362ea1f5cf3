"""Other programs can join: the paho example, and the AsyncAPI document."""

import ast
import json
import re
import sys
import threading
from datetime import datetime

import jsonschema
import paho.mqtt.client as mqtt
import pytest

import commonwatt
from commonwatt.broker.asyncapi import document
from tests.support import ROOT, community
from tests.support.deployment import enrolled, running
from tests.support.mosquitto import needs_mosquitto

EXAMPLE = ROOT / "examples/paho_ru.py"


@pytest.fixture(scope="module")
def joined(tmp_path_factory):
    out = tmp_path_factory.mktemp("paho") / "run"
    with running(sys.executable, EXAMPLE, out / "parties/ru5") as ru:
        scenario = commonwatt.load(EXAMPLE.with_suffix(".toml"), {"market.timeout": 60})
        result = commonwatt.run(scenario, out=out)
        assert ru.wait(60) == 0
    return result


def test_the_example_imports_nothing_of_ours():
    nodes = ast.walk(ast.parse(EXAMPLE.read_text()))
    imports = [
        ast.unparse(node).split()[1] for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)
    ]
    assert {name.split(".")[0] for name in imports} - sys.stdlib_module_names == {"paho", "cryptography"}


def test_the_example_completes_the_papers_market_and_is_paid(joined):
    assert (joined.price, round(joined.cost, 4)) == (25.45, 1914.2883)
    assert joined.summary["clearing"]["agreed"] == 5 and not joined.summary["degraded_slots"]
    assert joined.rus[4]["sold_kwh"] == pytest.approx(11 - 150 / 25.45)


@needs_mosquitto
def test_the_example_trades_over_tls_across_a_months_end(tmp_path):
    scenario = community(ks=(90, 150), slots=4, demand=5, offers="direct", horizon=3, timeout=60)
    scenario["time"]["start"] = datetime(2024, 1, 31, 22)
    alone = commonwatt.run(commonwatt.load(scenario), out=tmp_path / "alone")
    scenario["ru"][1] = {"name": "ru2", "external": True}
    run, broker = enrolled(scenario, tmp_path / "market")
    with running(sys.executable, EXAMPLE, run.party("ru2").path) as ru, broker:
        reach = {"broker": f"mqtts://127.0.0.1:{broker.port}", "ca": broker.folder / "ca.pem"}
        result = commonwatt.run(commonwatt.load(scenario), out=run.path, resume=True, **reach)
        assert ru.wait(60) == 0
    assert result.cost == pytest.approx(alone.cost)
    assert result.rus[1]["revenue"] == pytest.approx(alone.rus[1]["revenue"])
    assert result.summary["clearing"]["agreed"] == 4


def test_the_published_document_is_the_one_that_the_models_yield():
    published = json.loads((ROOT / "docs/asyncapi.json").read_text())
    assert published == document(), "run: python -m commonwatt.broker.asyncapi > docs/asyncapi.json"


def kind_of(topic, api):
    patterns = {
        kind: re.sub(r"{\w+}", "[^/]+", channel["address"]) for kind, channel in api["channels"].items()
    }
    (kind,) = (kind for kind, pattern in patterns.items() if re.fullmatch(pattern, topic))
    return kind


def validator_of(kind, api):
    return jsonschema.Draft7Validator(
        api["components"]["messages"][kind]["payload"] | {"components": api["components"]}
    )


def test_the_document_describes_what_is_on_the_wire(joined):
    api, seen = document(), {}
    for entry in map(json.loads, (joined.folder / "trace.jsonl").read_text().splitlines()):
        seen[kind_of(entry["topic"], api), entry["sender"]] = entry["payload"]
    used = {kind for kind in api["channels"] if "direct" in api["operations"][f"send_{kind}"]["x-offers"]}
    assert {kind for kind, _ in seen} == used - {"refusal"}
    for (kind, _), payload in seen.items():
        validator = validator_of(kind, api)
        validator.validate(payload)
        assert not validator.is_valid({key: value for key, value in payload.items() if key != "v"})
        assert not validator.is_valid(payload | {"k": 150})


@needs_mosquitto
def test_the_document_describes_a_blind_markets_signed_messages(tmp_path):
    api, scenario = document(), community(offers="blind", timeout=60)
    run, broker = enrolled(scenario, tmp_path / "market")
    (observer,) = (account for account in run.accounts() if account.reads[0].endswith("#"))
    wire, subscribed, closed = {}, threading.Event(), threading.Event()

    def keep(client, userdata, message):
        wire[message.topic] = message.payload
        if b'"closed"' in message.payload:
            closed.set()

    tap = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    tap.username_pw_set(observer.user, observer.password)
    tap.tls_set(str(broker.folder / "ca.pem"))
    tap.on_connect = lambda *_: tap.subscribe(observer.reads[0])
    tap.on_subscribe, tap.on_message = lambda *_: subscribed.set(), keep
    with broker:
        tap.connect("127.0.0.1", broker.port)
        tap.loop_start()
        try:
            assert subscribed.wait(120)
            reach = {"broker": f"mqtts://127.0.0.1:{broker.port}", "ca": broker.folder / "ca.pem"}
            commonwatt.run(commonwatt.load(scenario), out=run.path, resume=True, trace=False, **reach)
            assert closed.wait(120)
        finally:
            tap.loop_stop()
            tap.disconnect()
    signed = {kind_of(topic, api): json.loads(payload) for topic, payload in wire.items()}
    assert signed.keys() >= {"ask", "demand", "bid", "pin", "share", "opening", "outcome", "award"}
    for kind, payload in signed.items():
        assert "blind" in api["operations"][f"send_{kind}"]["x-offers"]
        validator_of(kind, api).validate(payload)
        assert list(payload)[-1] == "auth"
