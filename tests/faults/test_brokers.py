"""What other MQTT programs have got wrong, on real brokers."""

import asyncio
import gc
import json
import os
import shutil
from collections import Counter
from contextlib import ExitStack, asynccontextmanager
from dataclasses import replace
from unittest.mock import Mock

import psutil
import pytest

from commonwatt.agents import link as link_module
from commonwatt.agents import shell
from commonwatt.agents.address import parse_addresses
from commonwatt.agents.link import LinkDown, Unreachable, connect
from commonwatt.agents.party import login_of, open_agent
from commonwatt.agents.redial import Redial
from commonwatt.agents.store import reading
from commonwatt.agents.workarounds import paho_of
from commonwatt.broker import embedded, watchdog
from commonwatt.errors import RunError
from commonwatt.hosting import event_loop
from commonwatt.protocol import topics
from commonwatt.protocol.messages import Call, Price
from tests.support import community
from tests.support.mosquitto import Mosquitto, free_port, needs_mosquitto
from tests.support.outages import Nats, Proxy, assert_undisturbed, enrolled, market_of

both = pytest.mark.parametrize("kind", [Nats, pytest.param(Mosquitto, marks=needs_mosquitto)])
THREE = (90, 120, 150)


@pytest.fixture
def prepare(tmp_path):
    """Enrol a community and configure its broker, which the test starts."""
    with ExitStack() as stack:

        def make(kind, document):
            run = enrolled(document, tmp_path / "run")
            broker = kind(run.accounts(), tmp_path / "broker")
            stack.callback(broker.kill)
            return run, broker

        yield make


@asynccontextmanager
async def logged_in(run, url, party, **changes):
    folder = run.party(party)
    login = replace(login_of(folder.party(), folder.secrets()), will=None, keepalive=60, **changes)
    async with connect(parse_addresses([url])[0], login, Counter()) as link:
        yield link, topics.prefix(run.manifest.terms.community)


@both
async def test_a_broker_that_restarts_without_sessions_only_pauses_the_market(kind, prepare):
    document = community(THREE, slots=8, timeout=1.5)
    run, broker = prepare(kind, document)
    async with market_of(run) as market:
        market.start(broker.start().url, pace=0.01)
        await market.settled(2)
        broker.kill()
        await asyncio.sleep(2)  # An outage longer than the timeout.
        assert market.agents["ru1"].machine.next < 8
        await asyncio.to_thread(broker.start)
        await market.finish()
    assert_undisturbed(document, *market.results())


async def test_an_outage_past_its_limit_is_an_error(prepare):
    run, broker = prepare(Nats, community(THREE, slots=50, outage=1.0))
    async with market_of(run) as market:
        market.start(broker.start().url, pace=0.01)
        await market.settled(1)
        broker.kill()
        with pytest.raises(RunError, match=f"gave up after 1 s: cannot reach the broker at {broker.url}"):
            await market.tasks["sfc"]


@both
async def test_half_open_connections_are_replaced_and_nobody_is_blamed_for_the_sfcs(kind, prepare):
    document = community(THREE, slots=6, timeout=1.0)
    run, broker = prepare(kind, document)
    async with Proxy(broker.start().port) as proxy, market_of(run) as market:
        market.start(proxy.url, "sfc", "grid", pace=0.01)
        market.start(broker.url)
        await market.settled(2)
        proxy.cut()
        await market.finish()
    assert proxy.connections >= 4
    assert_undisturbed(document, *market.results())


async def test_an_ru_on_a_half_open_connection_is_left_out_and_then_rejoins(prepare):
    run, broker = prepare(Nats, community(THREE, slots=4, offers="direct", timeout=1.0))
    async with Proxy(broker.start().port) as proxy, market_of(run) as market:
        market.start(proxy.url, "ru3")
        market.start(broker.url, pace=0.01, stay_connected=True)
        await market.settled(1, "ru3")
        proxy.cut()
        proxy.flowing.clear()  # However soon it notices, it cannot be back within the slot.
        await market.settled(2)
        proxy.flowing.set()
        sfc = market.agents["sfc"].machine
        sfc.tick, tick = (lambda now: setattr(sfc, "wake", now + 0.05) or []), sfc.tick  # Hold the market.
        await market.settled(2, "ru3")
        sfc.tick = tick
        await market.finish()
    summary, slots = market.results()
    assert [slots[n]["rus"] for n in (0, 1, 3)] == [3, 2, 3]
    assert (summary["incomplete_books"], summary["clearing"]["agreed"]) == ([], 3)


@both
async def test_a_retained_message_is_not_taken_as_current(kind, prepare):
    document = community(THREE, timeout=10.0)
    run, broker = prepare(kind, document)
    async with logged_in(run, broker.start().url, "sfc") as (link, prefix):
        stored = paho_of(link.client).publish(prefix + "call", topics.encode(Call(phase="closed")), 1, True)
        while not stored.is_published():
            await asyncio.sleep(0.005)
    async with market_of(run) as market:
        market.start(broker.url)
        await market.finish()
    summary, slots = market.results()
    assert summary["dropped"]["retained"] >= 4
    assert_undisturbed(document, summary, slots)


@both
async def test_two_processes_of_one_party_do_not_knock_each_other_off_for_ever(
    kind, prepare, tmp_path, monkeypatch
):
    monkeypatch.setattr("commonwatt.agents.redial._KNOCKS", 3)  # NATS takes two seconds over each.
    run, broker = prepare(kind, community(THREE))
    folders = [run.party("ru1").path, shutil.copytree(run.party("ru1").path, tmp_path / "copy")]
    twins = event_loop.start(
        [open_agent(folder) for folder in folders], parse_addresses([broker.start().url])
    )
    try:
        (loser, *_), _ = await asyncio.wait(twins, timeout=90, return_when=asyncio.FIRST_COMPLETED)
        with pytest.raises(RunError, match=r"ru1: .* gives no reason.* another process runs this party"):
            loser.result()
    finally:
        await event_loop.stop(twins)


def test_a_broker_that_keeps_crashing_is_not_taken_for_a_twin():
    redial = Redial(parse_addresses(["mqtt://127.0.0.1"]), outage=300, now=0)
    for second in range(100):
        redial.connected(second)
        assert redial.failed(LinkDown("lost"), second + 0.5) <= 0.1
        assert redial.failed(Unreachable("refused"), second + 0.6) <= 0.2
    pauses = [redial.failed(Unreachable("refused"), 100) for _ in range(50)]
    assert len(set(pauses)) == 50  # Jitter, so that a community does not return all at once.
    assert 0.9 < max(pauses) <= 1


@needs_mosquitto
async def test_replies_that_overflow_the_brokers_queue_are_asked_for_again(prepare):
    """The SFC stops reading while 2,000 large replies arrive. Most are repeats, which spares 2,000 logins."""
    document = community(range(90, 130), offers="direct", timeout=10.0)
    run, broker = prepare(Mosquitto, document)
    lines = [line for line in broker.config.read_text().splitlines() if "max_queued" not in line]
    broker.config.write_text("\n".join([*lines, "max_queued_messages 10", "log_type notice", ""]))
    async with Proxy(broker.start().port) as proxy, market_of(run) as market:
        market.start(proxy.url, "sfc")
        market.start(broker.url)
        crowd = [agent for party, agent in market.agents.items() if party.startswith("ru")]
        for agent in crowd:
            agent._send = swell_first_offer(agent)

        def stall(message):
            if isinstance(message, Price):
                proxy.flowing.clear()
                market.agents["sfc"].on_send = None

        market.agents["sfc"].on_send = stall
        await market.until(lambda: all("_send" not in vars(agent) for agent in crowd))
        await market.until(lambda: "being dropped" in broker.log.read_text())
        proxy.flowing.set()
        await market.finish()
    assert_undisturbed(document, *market.results())


def swell_first_offer(agent):
    send = agent._send

    def swollen(link, messages):
        for topic, message in messages:
            if message.kind == "offer":
                del agent._send
                stale = topics.encode(message.model_copy(update={"round": 99})) + b" " * 4000
                for _ in range(50):
                    link.publish(agent.prefix + topic, stale)
        send(link, messages)

    return swollen


async def test_a_refused_subscription_is_an_error(prepare):
    run, broker = prepare(Nats, community(THREE))
    login = run.party("ru1").secrets().user
    (user,) = (user for user in broker.settings["authorization"]["users"] if user["user"] == login)
    user["permissions"]["subscribe"]["allow"].remove(f"commonwatt.{run.manifest.terms.community}.award")
    async with market_of(run) as market:
        market.start(broker.start().url, "ru1")
        with pytest.raises(RunError, match=rf"refused '{login}' a subscription to \S+/award"):
            await market.finish()


@needs_mosquitto
async def test_subscriptions_that_are_filtered_in_silence_are_reported(prepare, caplog, monkeypatch):
    monkeypatch.setattr(shell, "_REMIND", 0.2)
    run, broker = prepare(Mosquitto, community(THREE, timeout=0.5, outage=2.0))
    rules = broker.folder / "rules"
    rules.write_text("".join(line for line in rules.read_text().splitlines(True) if " read " not in line))
    async with market_of(run) as market:
        market.start(broker.start().url)
        with pytest.raises(RunError, match=r"sfc: gave up after 2 s: .* access rules filter them"):
            await market.finish()
    assert "ru1: waiting for the SFC; if it is running, the broker's access rules" in caplog.text


async def test_agents_fail_over_past_a_dead_a_rude_and_a_refusing_address(prepare, tmp_path, caplog):
    document = community(THREE, timeout=60.0)  # With several addresses, a sixth of it is the keepalive.
    run, broker = prepare(Nats, document)
    wrong = Nats([replace(account, password="another") for account in run.accounts()], tmp_path / "wrong")
    rude = await asyncio.start_server(lambda _, writer: writer.close(), "127.0.0.1", 0)
    others = [f"mqtt://127.0.0.1:{port}" for port in (free_port(), rude.sockets[0].getsockname()[1])]
    try:
        async with rude, market_of(run) as market:
            market.start(",".join([wrong.start().url, *others, broker.start().url]))
            await market.finish()
        assert f"sfc: the broker at {wrong.url} refused the login 'sfc" in caplog.text
        assert_undisturbed(document, *market.results())
        async with market_of(run) as market:
            market.start(wrong.url, "ru1")
            with pytest.raises(RunError, match="wrong user or password"):
                await market.finish()
    finally:
        wrong.kill()


@both
async def test_a_flooding_ru_is_muted_while_the_others_trade(kind, prepare, caplog):
    document = community((*THREE, 100), slots=3, offers="direct", timeout=1.5, startup=1.5)
    run, broker = prepare(kind, document)
    junk = {
        "offer/ru4": b'{"v":1,"slot":0,"round":0,"kwh":[[NaN]]}',
        "status/ru4": json.dumps(
            {"v": 1, "state": "ready", "next": run.manifest.terms.calendar.start}
        ).encode(),
    }
    async with market_of(run) as market, logged_in(run, broker.start().url, "ru4") as (link, prefix):
        # The flood keeps this process busy, and a party that lost its connection would never see it.
        market.start(broker.url, "sfc", "grid", "ru1", "ru2", "ru3", stay_connected=True)
        sfc, grid = market.agents["sfc"], market.agents["grid"]
        await market.until(lambda: all(agent.sent for agent in market.agents.values()))

        def flood(times):
            for topic, payload in [*junk.items()] * times:
                link.publish(prefix + topic, payload)

        flood(4000)
        await market.until(lambda: sfc.dropped["flood"] and grid.dropped["flood"])
        heard = sfc.dropped["malformed"]
        for _ in range(300):
            flood(5)
            await asyncio.wait([market.tasks["sfc"]], timeout=0.05)
            if market.tasks["sfc"].done():
                break
        await market.finish()
    summary, slots = market.results()
    assert [row["rus"] for row in slots] == [3, 3, 3]
    assert (summary["dropped"]["malformed"], summary["dropped"]["flood"]) == (heard, 2)
    assert summary["clearing"]["agreed"] == 4  # At the deadline: the flooder is owed nothing.
    assert sfc.sent + grid.sent < 300
    assert len(caplog.records) < 20


async def test_a_socket_that_takes_nothing_does_not_fill_memory(prepare, monkeypatch):
    monkeypatch.setattr(link_module, "_OUTBOX", 2**20)
    run, broker = prepare(Nats, community(THREE))
    async with logged_in(run, broker.start().url, "sfc") as (link, prefix):
        paho = paho_of(link.client)
        with monkeypatch.context() as patch:
            patch.setattr(paho, "_sock_send", Mock(side_effect=BlockingIOError))
            for _ in range(1000):
                link.publish(prefix + "price", b" " * 10_000)
            assert sum(len(packet["packet"]) for packet in paho._out_packet) < 1.1 * 2**20
        assert link._dropped["queue full"] > 800


async def test_a_muted_ru_is_heard_again_after_a_while(prepare):
    run, broker = prepare(Nats, community(THREE, outage=2.0))
    async with market_of(run) as market, logged_in(run, broker.start().url, "ru1") as (link, prefix):
        market.start(broker.url, "grid")
        grid = market.agents["grid"]
        await market.until(lambda: grid.sent)
        for _ in range(3):
            link.publish(prefix + "invoice/ru1", b" " * 4_000_000)
        await market.until(lambda: grid.dropped["flood"])
        await market.until(lambda: link.publish(prefix + "invoice/ru1", b"?") or grid.dropped["malformed"])
    assert grid.sent == 3  # A status on each connection: at the start, without the RU, and with it again.


async def test_cancelling_at_any_step_of_connecting_leaves_no_error_or_socket(prepare, caplog):
    gc.collect()  # Whatever earlier tests have left.
    caplog.clear()
    run, broker = prepare(Nats, community(THREE))
    async with Proxy(broker.start().port) as proxy:
        for url in (broker.url, proxy.url):
            for turns in range(25):
                agent = open_agent(run.party("ru1").path)
                task = asyncio.create_task(agent.run(parse_addresses([url])))
                for _ in range(turns):
                    await asyncio.sleep(0.0002 if turns % 2 else 0)
                task.cancel()  # Once, as Ctrl-C does.
                await asyncio.wait([task], timeout=60)
                assert task.cancelled()
                agent.close()
            proxy.flowing.clear()  # From here on, the broker's answer never comes.
        await asyncio.get_running_loop().shutdown_default_executor()
        await asyncio.sleep(0)
        assert not [each for each in psutil.Process().net_connections() if leads_to(each, proxy)]
    gc.collect()
    assert not [record for record in caplog.records if record.name == "asyncio"]


def leads_to(connection, proxy):
    return connection.raddr and proxy.url.endswith(f":{connection.raddr.port}")


async def test_an_error_in_a_machine_is_not_taken_for_an_outage(prepare):
    def response(price, home):
        raise TimeoutError("no forecast")

    run, broker = prepare(Nats, community(THREE))
    async with market_of(run) as market:
        market.start(broker.start().url, "ru1", response=response)
        market.start(broker.url)
        with pytest.raises(RunError, match="ru1 crashed: TimeoutError: no forecast"):
            await market.finish()


async def test_a_kill_loses_little_of_the_tally(prepare):
    run, broker = prepare(Nats, community((90,), slots=100, offers="direct", search="sweep"))
    async with market_of(run) as market:
        market.start(broker.start().url)
        ru = market.agents["ru1"]
        await market.until(lambda: ru.sent > 300)
        with reading(run.party("ru1").path / "store.sqlite") as books:  # What a kill now would leave.
            assert ru.sent - 256 <= books.get("tally", 0)["sent"] <= ru.sent


async def test_the_embedded_broker_comes_back_on_its_port_and_keeps_its_last_log(tmp_path, monkeypatch):
    async with embedded.embedded([], tmp_path) as first:
        with (
            monkeypatch.context() as patch,
            pytest.raises(embedded.BrokerError, match=r"port, \d+, is taken"),
        ):
            patch.setattr(embedded, "_VACATE_SECONDS", 1)
            async with embedded.embedded([], tmp_path / "other", first.port):
                pass
        first.watchdog.terminate()
        async with embedded.embedded([], tmp_path, first.port) as second:
            assert second.url == first.url
    assert "Server is ready" in (tmp_path / "nats.previous.log").read_text()


def test_on_windows_children_are_out_of_reach_of_ctrl_c(monkeypatch):
    popen = Mock()
    monkeypatch.setattr(watchdog, "sys", Mock(platform="win32"))
    monkeypatch.setattr(watchdog, "subprocess", Mock(Popen=popen, CREATE_NEW_PROCESS_GROUP=512))
    watchdog.start_python("-c", "")
    assert popen.call_args.kwargs["creationflags"] == 512


async def test_the_embedded_broker_starts_where_no_path_is_utf_8(tmp_path, monkeypatch):
    (folder := tmp_path / os.fsdecode(b"caf\xe9")).mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    async with embedded.embedded([], folder / "broker"):
        assert len(list(folder.glob("commonwatt-*/jetstream"))) == 1
    assert os.listdir(tmp_path) == [folder.name] and os.listdir(folder) == ["broker"]
