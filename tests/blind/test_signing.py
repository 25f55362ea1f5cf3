"""A broker that forges, alters, replays or redirects can delay a signed market, and do no more."""

import asyncio
import json
import logging
from collections import Counter

import pytest

from commonwatt.agents.address import parse_addresses
from commonwatt.agents.folder import STORE
from commonwatt.agents.link import Login
from commonwatt.agents.party import login_of
from commonwatt.agents.shell import Agent
from commonwatt.agents.store import reading
from commonwatt.broker.access import table
from commonwatt.protocol import topics
from commonwatt.protocol.books import PAYOUTS, SALES, TALLY, WINDOWS
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.crypto.signing import Signer, split
from commonwatt.protocol.terms import GRID, SFC, THREE
from commonwatt.scenario.faults import Faults
from tests.support import community
from tests.support.bench import Bench, Cast, Journal
from tests.support.wire import stage

KS = (90, 120, 150)


def altered(payload):
    plain = split(payload)[0]
    return plain[:-1] + b" " + payload[len(plain) - 1 :]


def elsewhere(topic):
    """The same message in another party's name, or as another kind."""
    for one, other in (("ru1", "ru2"), ("ru2", "ru3"), ("ru3", "ru1"), ("/sfc", "/grid"), ("/grid", "/sfc")):
        if one in topic:
            return topic.replace(one, other)
    return topic.rpartition("/")[0] + "/sfc" if "/" in topic else "award" if topic == "call" else "call"


@pytest.mark.parametrize("offers", ["blind", "masked"])
def test_each_forged_altered_redirected_or_replayed_message_is_counted_logged_and_changes_no_book(
    offers, caplog
):
    document = community(KS, offers=offers, step=13)
    document["sfc"]["behaviour"] = "overask"  # So that there are refusals, and with the losses, retries.
    cast, stranger = Cast(document, signed=True), Cast(document, signed=True)
    bench = Bench(cast, Faults(seed=2, loss=0.25))
    bench.hears = lambda reader, topic, message: (reader, topic) != (GRID, "bid/ru1")  # And a copy of a bid.
    bench.run()
    signers, forgers = (
        {party: Signer(each.signing_keys(party), cast.terms.hubs, 0) for party in cast.roles}
        for each in (cast, stranger)
    )
    books = {party: Journal() for party in cast.roles}
    agents = {
        party: Agent(
            cast.machine(party, books[party]), Login("", "", ""), None, keys=cast.signing_keys(party)
        )
        for party in cast.roles
    }
    kinds, hostile = set(), 0
    for path, (now, sender, message) in zip(bench.topics, bench.sent, strict=True):
        plain = topics.encode(message)
        payload = signers[sender].sign(path, plain)
        forgeries = [(path, plain), (path, forgers[sender].sign(path, plain)), (path, altered(payload))]
        for reader in cast.readers(path):
            agent = agents[reader]
            before = agent.dropped["forged"], len(books[reader].writes)
            assert [agent.deliver(*each, now) for each in (*forgeries, (elsewhere(path), payload))] == [
                []
            ] * 4
            assert (agent.dropped["forged"] - 4, len(books[reader].writes)) == before
            agent.deliver(path, payload, now)
            assert agent.dropped["forged"] - 4 == before[0]
            before = agent.dropped["replayed"], len(books[reader].writes)
            assert agent.deliver(path, payload, now) == []
            assert (agent.dropped["replayed"] - 1, len(books[reader].writes)) == before
            kinds.add(message.kind)
            hostile += 5
    assert kinds == {kind for kind, (_, readers) in table(offers).items() if readers}
    counts = [agent.dropped[why] for agent in agents.values() for why in ("forged", "replayed")]
    logged = sum(" forged " in line or " replayed " in line for line in caplog.messages)
    assert sum(counts) == hostile and logged == sum(min(count, 1000) for count in counts)


def test_a_message_for_one_reader_proves_nothing_to_another():
    cast = Cast(community(KS, offers="blind"))
    grid, one, other = (Signer(cast.signing_keys(party), THREE, 0) for party in (GRID, "ru1", "ru2"))
    payload = grid.sign("receipt/ru1", b'{"v":1,"month":"2024-01"}')
    assert json.loads(payload).keys() == {"v", "month", "auth"}
    with pytest.raises(topics.Dropped, match="forged"):
        other.verify("receipt/ru1", GRID, payload)
    assert one.verify("receipt/ru1", GRID, payload) == b'{"v":1,"month":"2024-01"}'


def test_the_same_keys_under_another_roster_prove_nothing():
    cast = Cast(community(KS, offers="blind"))
    own = (cast.keys[SFC], cast.secrets[SFC].signing_key)
    sfc = Signer(Keys(SFC, cast.roster.keyring_of(SFC).model_copy(update={"roster": "00"}), *own), THREE, 0)
    home = Signer(cast.signing_keys("ru1"), THREE, 0)
    with pytest.raises(topics.Dropped, match="forged"):
        home.verify("call", SFC, sfc.sign("call", b'{"v":1}'))
    with pytest.raises(topics.Dropped, match="forged"):
        sfc.verify("status/ru1", "ru1", home.sign("status/ru1", b'{"v":1}'))


def test_late_messages_are_taken_once_and_a_restarted_sender_is_heard():
    cast = Cast(community(KS, offers="blind"))
    sfc, home = (Signer(cast.signing_keys(party), THREE, 0) for party in (SFC, "ru1"))
    first, second = (home.sign("status/ru1", b'{"v":1}') for _ in range(2))
    restarted = Signer(cast.signing_keys("ru1"), THREE, 2**60).sign("status/ru1", b'{"v":1}')
    for payload in (second, first, restarted):
        sfc.verify("status/ru1", "ru1", payload)
        with pytest.raises(topics.Dropped, match="replayed"):
            sfc.verify("status/ru1", "ru1", payload)


async def read_packet(reader):
    head, size, shift = await reader.readexactly(1), 0, 0
    while True:
        (byte,) = await reader.readexactly(1)
        size, shift = size | (byte & 127) << shift, shift + 7
        if byte < 128:
            return head, await reader.readexactly(size)


def packet(head, body):
    size, length = len(body), b""
    while size >= 128:
        size, length = size >> 7, length + bytes([size & 127 | 128])
    return head + length + bytes([size]) + body


def publish(topic, payload):
    return packet(b"\x30", len(topic).to_bytes(2) + topic.encode() + payload)


async def hostile_relay(address, prefix, kinds):
    """Passes on each message from the broker between three forgeries of it and a replay."""

    async def pump(reader, writer, hostile):
        try:
            while True:
                head, body = await read_packet(reader)
                if hostile and head[0] >> 4 == 3:
                    end = 2 + int.from_bytes(body[:2])
                    topic, payload = body[2:end].decode(), body[end:]
                    path = topic.removeprefix(prefix)
                    kinds[path.partition("/")[0]] += 1
                    writer.write(publish(topic, split(payload)[0]) + publish(topic, altered(payload)))
                    writer.write(publish(prefix + elsewhere(path), payload) + packet(head, body))
                writer.write(packet(head, body))
        except (asyncio.IncompleteReadError, ConnectionError):
            writer.close()

    async def serve(reader, writer):
        broker = await asyncio.open_connection(address.host, address.port)
        await asyncio.gather(pump(reader, broker[1], False), pump(broker[0], writer, True))

    return await asyncio.start_server(serve, "127.0.0.1", 0)


async def test_a_hostile_relay_on_a_real_broker_changes_no_book(tmp_path, caplog):
    document = community(KS, slots=2, offers="blind", step=13, timeout=60)
    calm, kinds = Bench(Cast(document)).run(), Counter()
    caplog.set_level(logging.WARNING)
    async with (
        stage(document, tmp_path) as scene,
        await hostile_relay(scene.addresses[0], topics.prefix(scene.terms.community), kinds) as relay,
    ):
        scene.addresses = parse_addresses([f"mqtt://127.0.0.1:{relay.sockets[0].getsockname()[1]}"])
        scene.start(*THREE, *scene.rus)
        await scene.tasks[
            SFC
        ]  # All books are then complete. The relay may lose the SFC's last word as it hangs up.
    assert kinds.keys() >= {"tariff", "ask", "bid", "pin", "share", "opening", "outcome", "award", "invoice"}
    for party in (*THREE, *scene.rus):
        folder = scene.run.party(party)
        assert login_of(folder.party(), folder.secrets()).will is None
        with reading(folder.path / STORE) as books:
            dropped, expected = TALLY.get(books).dropped, calm.books[party]
            assert min(dropped["forged"], dropped["replayed"]) > 0
            assert (
                sum(line.startswith(f"{party}: dropped") and " forged " in line for line in caplog.messages)
                == dropped["forged"]
            )
            for rows in (SALES, PAYOUTS):
                assert list(rows.scan(books)) == list(rows.scan(expected))
            assert [w.result for _, w in WINDOWS.scan(books)] == [w.result for _, w in WINDOWS.scan(expected)]
