"""Each block of docs/meters.md, on a real Mosquitto, with its device's payloads and one of its traps.

The payloads are made up. Each device exports 4 kW, which is 1 kWh a slot.
"""

import asyncio
import subprocess
import tomllib
from pathlib import Path

import aiomqtt
import pytest

from commonwatt.broker import passwords, tls
from commonwatt.live import premises
from commonwatt.live.meter import Meter
from commonwatt.live.settings import read_premises
from commonwatt.protocol.calendar import Calendar
from commonwatt.scenario.problems import Problems
from tests.support import COMMAND, cli
from tests.support.live import Clock, payload_of, titled_blocks, until
from tests.support.mosquitto import Mosquitto, free_port, needs_mosquitto

pytestmark = needs_mosquitto
CALENDAR = Calendar(start=1_717_200_000, minutes=15, slots=3)
STEP = 30
SHELLY = "shellies/shellyem3-ID"


def total(at, kw=4):
    return 5000 + kw * at / 3600


def trap(at):
    """Over the edge between the first two slots."""
    return 870 <= at <= 930


DEVICES = {
    "shelly-3em": lambda at: {f"{SHELLY}/emeter/{n}/power": w for n, w in enumerate((-5000, 700, 300))},
    "shelly-em": lambda at: {"shellies/shellyem-ID/emeter/0/total_returned": 1000 * total(at)},
    "shelly-pro": lambda at: (
        {}  # A steady power is not sent again.
        if at
        else {"shellypro3em-ID/status/em:0": {"id": 0, "a_act_power": -5000.0, "total_act_power": -4000.0}}
    ),
    "tasmota": lambda at: {
        "tele/NAME/SENSOR": {"ENERGY": {"Total": total(at, -4), "Power": [-4125, 95, 30]}}
    },
    "tasmota-sml": lambda at: {
        "tele/NAME/SENSOR": {"SML": {"Total_out": total(at) * (100 if at == 900 else 1)}}
    },
    "dsmr": lambda at: {
        "dsmr/json": {
            "electricity_returned_1": f"{total(min(at, 1200)):.7f}",
            "electricity_returned_2": f"{total(max(at - 1200, 0)) - 5000:.7f}",
        }
    },
    "zigbee2mqtt": lambda at: {
        "zigbee2mqtt/NAME": {"power_a": 4000, "energy_produced_a": total(at) * (not trap(at))}
    },
    "statestream": lambda at: {"homeassistant/sensor/NAME/state": "unavailable" if trap(at) else total(at)},
    "opendtu": lambda at: {"solar/SERIAL/0/yieldtotal": 0 if trap(at) else total(at, 5), "house/load": 1000},
    "ahoy": lambda at: {
        "inverter/NAME/ch0/YieldTotal": 4e6 if at == 900 else total(at, 5),
        "house/load": 1000,
    },
    "evcc": lambda at: {"evcc/site/grid/power": b"" if at == 900 else -4000},
    "victron": lambda at: (
        {} if at % 600 and at != 2700 else {"N/PORTAL/grid/30/Ac/Power": {"value": -4000.0}}
    ),
    "amsreader": lambda at: {"ams/power": {"up": at, "data": {"P": 0} | ({} if at % 60 else {"PO": 4000})}},
    "esphome": lambda at: {"NODE/sensor/exported_energy/state": "nan" if trap(at) else total(at)},
}
ONLINE = {
    f"{SHELLY}/online": "true",
    "shellypro3em-ID/online": "true",
    "solar/SERIAL/status/reachable": "1",
    "NODE/status": "online",
}


class Ear(premises.Listener):
    def __init__(self, found):
        self.meter = Meter(found.quantities, CALENDAR, CALENDAR.start)
        channels = [each for own in found.quantities.values() for each in own]
        self.topics = [*premises.topics_of(channels), "sync"]
        self.readings, self.synced, self.retained = {}, None, 0

    def connected(self, link, time):
        self.meter.connected(time)
        self.synced = b"connected"

    def hear(self, time, topic, payload, retained):
        self.meter.hear(time, topic, payload, retained)
        self.synced = payload if topic == "sync" else self.synced
        self.retained += retained

    def tick(self, time):
        self.readings |= dict(self.meter.readings(time))


@pytest.fixture
def broker(tmp_path):
    with Mosquitto.open_to_all(tmp_path / "broker") as broker:
        yield broker


def premises_of(device, broker):
    document = tomllib.loads(f'{titled_blocks("meters.md")[device]}\n[meter]\nbroker = "{broker.url}"')
    found = read_premises(document, "ru", Path(), problems := Problems(device))
    problems.raise_any()
    return found


async def listen(device, broker, monkeypatch, sends, watch=None):
    """Every topic starts with a stale retained value."""
    clock, found = Clock(monkeypatch, CALENDAR.start), premises_of(device, broker)
    ear = Ear(found)
    async with aiomqtt.Client("127.0.0.1", broker.port) as client:
        await client.subscribe("R/#")
        for topic, value in (DEVICES[device](0) | DEVICES[device](-600) | ONLINE).items():
            await client.publish(topic, payload_of(value), qos=1, retain=True)
        listeners = [ear, premises.Victron(ear.topics)]
        task = asyncio.create_task(premises.attend(found.address, listeners, lambda: None))
        try:
            await until(lambda: ear.synced and ear.retained, [task])
            for at in range(0, 2701, STEP):
                clock.now = CALENDAR.start + at
                for topic, value in (sends(at) | {"sync": at}).items():
                    await client.publish(topic, payload_of(value))
                await until(lambda at=at: ear.synced == b"%d" % at, [task])
            while watch is not None and len(watch) < 3:
                message = await anext(aiter(client.messages))
                watch.append((message.topic.value, message.payload))
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)
    return [each and each.kwh for each in map(ear.readings.get, range(3))]


def test_every_block_is_tried():
    assert titled_blocks("meters.md").keys() == DEVICES.keys()


@pytest.mark.parametrize("device", DEVICES)
async def test_a_device_is_read_past_its_trap(device, broker, monkeypatch):
    assert await listen(device, broker, monkeypatch, DEVICES[device]) == pytest.approx([1, 1, 1], abs=1e-6)


async def test_a_true_reset_costs_one_slot(broker, monkeypatch):
    def sends(at):
        return {"NODE/sensor/exported_energy/state": total(at) - (total(1200) if at >= 1200 else 0)}

    assert await listen("esphome", broker, monkeypatch, sends) == pytest.approx([1, None, 1])


async def test_stale_retained_values_alone_give_no_reading(broker, monkeypatch):
    assert await listen("evcc", broker, monkeypatch, lambda at: {}) == [None] * 3


async def test_victron_is_kept_alive(broker, monkeypatch):
    await listen("victron", broker, monkeypatch, DEVICES["victron"], sent := [])
    assert sent == [
        ("R/PORTAL/keepalive", b""),
        ("R/PORTAL/keepalive", b'{"keepalive-options":["suppress-republish"]}'),
        ("R/PORTAL/grid/30/Ac/Power", b""),
    ]


async def test_a_broker_that_restarts_is_found_again(broker):
    found, said = premises_of("evcc", broker), []
    task = asyncio.create_task(premises.stay(found.address, [ear := Ear(found)], said.append))
    await until(lambda: ear.synced, [task])
    broker.kill()
    await until(lambda: said, [task])
    broker.start()
    await until(lambda: "is back" in said[-1], [task])
    task.cancel()
    assert "lost the broker" in said[0]


async def try_out(path, messages, **login):
    """`commonwatt meter`, while a device sends these again and again."""
    process = await asyncio.create_subprocess_exec(
        *COMMAND, "meter", path, "--seconds", "6", stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    )
    output = asyncio.create_task(process.communicate())
    async with aiomqtt.Client("127.0.0.1", **login) as client:
        while not output.done():
            for topic, value in messages.items():
                await client.publish(topic, payload_of(value))
            await asyncio.sleep(0.02)
    return process.returncode, output.result()[0].decode()


async def test_the_command_shows_what_it_reads_through_tls_with_a_password(tmp_path):
    folder, issued, password = tmp_path / "broker", tls.issue(["127.0.0.1"]), "p@ss:w/örd%"
    folder.mkdir()
    for name, text in {"ca.pem": issued.ca, "cert.pem": issued.certificate, "key.pem": issued.key}.items():
        (folder / name).write_text(text)
    (folder / "users").write_text(f"me:{passwords.for_mosquitto(password)}\n")
    lines = ("certfile cert.pem", "keyfile key.pem", "password_file users", "allow_anonymous false")
    with Mosquitto.open_to_all(folder, *lines, scheme="mqtts") as broker:
        data = f'{titled_blocks("meters.md")["tasmota"]}[meter]\nbroker = "{broker.url}"\n'
        ca, login = 'ca = "broker/ca.pem"\n', f'user = "me"\npassword = "{password}"\n'
        (path := tmp_path / "mine.toml").write_text(data + ca + login, encoding="utf-8")
        context = {"tls_params": aiomqtt.TLSParameters(str(folder / "ca.pem")), "port": broker.port}
        code, said = await try_out(path, DEVICES["tasmota"](0), username="me", password=password, **context)
        assert code == 0 and "tele/NAME/SENSOR ENERGY.Power: a power in W" in said
        assert "So net is -4.000 kW (positive is import)" in said
        refusals = {
            ca: "wants a user",
            login: "give that with `ca`",
            ca + login.replace("%", "!"): "wrong user or",
        }
        for keys, cause in refusals.items():
            path.write_text(data + keys, encoding="utf-8")
            done = cli("meter", path)
            assert done.returncode == 1 and cause in done.stderr and "w/örd" not in done.stderr


async def test_the_command_says_why_it_has_no_reading(broker, tmp_path):
    (path := tmp_path / "mine.toml").write_text(
        'net = [{ topic = ["json", "none"], unit = "W" }, { topic = "json", field = "P", unit = "W" },\n'
        f'{{ topic = "big", unit = "kW" }}]\n[meter]\nbroker = "{broker.url}"'
    )
    code, said = await try_out(path, {"json": {"p": "\x1b[2J"}, "big": 4000}, port=broker.port)
    assert code == 1 and "So net has no reading yet" in said and "\x1b" not in said
    assert all(each in said for each in ("name a `field`", "no field 'P'", "Nothing came", "above 50 kW"))


def test_the_command_names_a_broker_that_is_not_there(tmp_path):
    data = f'{titled_blocks("meters.md")["evcc"]}[meter]\nbroker = "mqtt://127.0.0.1:{free_port()}"'
    (tmp_path / "mine.toml").write_text(data)
    done = cli("meter", "mine.toml", cwd=tmp_path)
    assert done.returncode == 1 and done.stderr.startswith("error: mine.toml: [meter] broker: cannot reach")
