"""The access table holds on both brokers. Each test judges by what arrives: Mosquitto acknowledges what it drops."""

import asyncio
import json
import re
import secrets
from contextlib import AsyncExitStack, suppress

import aiomqtt
import pytest

from commonwatt.broker.access import accounts
from commonwatt.broker.embedded import embedded
from tests.support.mosquitto import Mosquitto, needs_mosquitto

PREFIX = "commonwatt/test/"
ROLES = {"sfc": "sfc", "grid": "grid", "observer": "observer", "ru1": "ru", "ru2": "ru"}
PASSWORDS = {party: secrets.token_hex(24) for party in ROLES}
ACCOUNTS = accounts("test", ROLES, PASSWORDS)

both_brokers = pytest.mark.parametrize(
    "broker", ["nats", pytest.param("mosquitto", marks=needs_mosquitto)], indirect=True
)


class Broker:
    def __init__(self, port, stack):
        self.port, self._stack = port, stack

    def client(self, user, password, **options):
        options = {"identifier": secrets.token_hex(11), "timeout": 30} | options
        return aiomqtt.Client("127.0.0.1", self.port, username=user, password=password, **options)

    async def login(self, party, *filters, **options):
        client = await self._stack.enter_async_context(self.client(party, PASSWORDS[party], **options))
        for each in filters:
            await client.subscribe(each)
        return client


@pytest.fixture
async def broker(request, tmp_path):
    async with AsyncExitStack() as stack:
        if request.param == "nats":
            port = (await stack.enter_async_context(embedded(ACCOUNTS, tmp_path))).port
        else:
            port = stack.enter_context(Mosquitto(ACCOUNTS, tmp_path)).port
        yield Broker(port, stack)


async def send(client, *paths, **options):
    for path in paths:
        await client.publish(PREFIX + path, b"{}", **options)


async def before(client, last):
    """The topics that arrive before one that is allowed, and that was sent after everything else."""
    seen = []
    async with asyncio.timeout(30):
        while (topic := (await anext(client.messages)).topic.value.removeprefix(PREFIX)) != last:
            seen.append(topic)
    return seen


@both_brokers
@pytest.mark.parametrize(
    "snoop",
    ["#", "+/+/+/+", "commonwatt/#", *(PREFIX + each for each in ("#", "offer/+", "offer/ru2", "+/ru2"))],
)
async def test_an_ru_receives_nothing_of_its_neighbours(broker, snoop):
    spy = await broker.login("ru1", PREFIX + "price", snoop)
    sfc, neighbour = await broker.login("sfc", PREFIX + "offer/+"), await broker.login("ru2")
    await send(neighbour, "status/ru2", "invoice/ru2", "refusal/ru2", "offer/ru2")
    await before(sfc, "offer/ru2")
    await send(sfc, "search", "result", "order", "price")
    assert await before(spy, "price") == []


@both_brokers
async def test_a_retained_offer_does_not_reach_a_neighbour_that_comes_later(broker):
    sfc = await broker.login("sfc", PREFIX + "offer/+")
    await send(await broker.login("ru2"), "offer/ru2", retain=True)
    await before(sfc, "offer/ru2")
    spy = await broker.login("ru1", "#", PREFIX + "offer/ru2", PREFIX + "price")
    await send(sfc, "price")
    assert await before(spy, "price") == []


@both_brokers
@pytest.mark.parametrize(
    ("forger", "forged"),
    [
        (
            "ru1",
            ["offer/ru2", "invoice/ru2", "status/ru2", "price", "award", "call", "tariff", "receipt/ru1"],
        ),
        ("sfc", ["offer/ru1", "invoice/ru1", "tariff", "receipt/ru1"]),
        ("grid", ["offer/ru1", "price", "award", "order"]),
        ("observer", ["offer/ru1", "price", "tariff"]),
    ],
)
async def test_a_forgery_reaches_nobody(broker, forger, forged):
    observer = await broker.login("observer", PREFIX + "#")
    client = observer if forger == "observer" else await broker.login(forger)
    await send(client, *forged, f"status/{forger}")
    assert await before(observer, f"status/{forger}") == []


@both_brokers
async def test_a_last_will_cannot_forge_either(broker):
    observer = await broker.login("observer", PREFIX + "#")
    for will in ("offer/ru2", "status/ru1"):
        with suppress(aiomqtt.MqttError):
            async with broker.client(
                "ru1", PASSWORDS["ru1"], will=aiomqtt.Will(PREFIX + will, b"{}")
            ) as client:
                client._client.socket().shutdown(2)
                await anext(client.messages)
    assert await before(observer, "status/ru1") == []


@both_brokers
@pytest.mark.parametrize("snoop", ["#", PREFIX + "invoice/+", PREFIX + "invoice/ru1", PREFIX + "receipt/ru1"])
async def test_the_sfc_gets_no_invoice(broker, snoop):
    sfc = await broker.login("sfc", PREFIX + "tariff", snoop)
    grid = await broker.login("grid", PREFIX + "invoice/+")
    await send(await broker.login("ru1"), "invoice/ru1")
    await before(grid, "invoice/ru1")
    await send(grid, "receipt/ru1", "tariff")
    assert await before(sfc, "tariff") == []


@both_brokers
@pytest.mark.parametrize(
    ("user", "password"),
    [(None, None), ("ru1", None), ("ru1", PASSWORDS["ru2"]), ("stranger", PASSWORDS["ru1"])],
    ids=["anonymous", "no password", "wrong password", "unknown user"],
)
async def test_only_an_enrolled_login_gets_in(broker, user, password):
    with pytest.raises(aiomqtt.MqttCodeError, match=r"(?i)not authorized|bad user name or password"):
        async with broker.client(user, password):
            pass


@pytest.mark.parametrize("broker", [pytest.param("mosquitto", marks=needs_mosquitto)], indirect=True)
async def test_mosquitto_lets_no_login_take_over_anothers_client_id(broker):
    victim = await broker.login("ru2", PREFIX + "price", identifier="same")
    await broker.login("ru1", identifier="same")
    await send(await broker.login("sfc"), "price")
    assert await before(victim, "price") == []


@pytest.mark.parametrize("broker", ["nats"], indirect=True)
async def test_an_mqtt_login_does_not_work_on_the_native_port_of_nats(broker, tmp_path):
    log = (tmp_path / "nats.log").read_text()
    port = re.search(r"Listening for client connections on 127\.0\.0\.1:(\d+)", log)[1]
    reader, writer = await asyncio.open_connection("127.0.0.1", int(port))
    login = json.dumps({"user": "observer", "pass": PASSWORDS["observer"], "verbose": False})
    assert (await reader.readline()).startswith(b"INFO")
    writer.write(f"CONNECT {login}\r\nPING\r\n".encode())
    assert b"Authorization Violation" in await reader.readline()
    writer.close()
