"""Someone else's broker: its address, its kind of connection, and the settings that stand in a market's way."""

import asyncio
import gc
import socket
import struct
from collections import Counter
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

import commonwatt
from commonwatt.agents.address import AddressError, parse_addresses
from commonwatt.agents.link import Link, LinkDown, LinkRefused, Login, connect
from commonwatt.agents.needs import Needs, needs_of
from commonwatt.agents.party import login_of
from commonwatt.agents.preflight import Unfit, check_broker, check_folders, guests
from commonwatt.broker import tls
from commonwatt.simulation.enrolment import manifest_of
from tests.support import community
from tests.support.mosquitto import Mosquitto, free_port, needs_mosquitto
from tests.support.outages import Nats, Proxy, assert_undisturbed, enrolled, market_of

TERMS = manifest_of(commonwatt.load(community())).terms
LOGIN = Login("someone", "secret", "someone", ["topic"])
SCHEMES = ("mqtt", "mqtts", "ws", "wss")


@pytest.mark.parametrize("password", ["1234#x", "a/b", "a?b", "a,b", "[a", "a]:@b", "a b", "100%", "pä€"])
@pytest.mark.parametrize("written", [str, lambda text: quote(text, safe="")])
def test_a_password_may_hold_any_character(password, written):
    first, second = parse_addresses(
        [f"mqtt://me@home:{written(password)}@[::1]:7, WSS://u:{written(password)}@b"]
    )
    assert (first.user, first.password, str(first)) == ("me@home", password, "mqtt://[::1]:7")
    assert (second.password, str(second)) == (password, "wss://b:443/mqtt")


@pytest.mark.parametrize(
    "url",
    [
        "u:hunter2@h",
        "http://u:hunter2@h",
        "mqtt://u:hunter2",
        "mqtt://u:hunter2@",
        "mqtt://u:hunter2@h/x",
        "mqtt://u:hunter2%ff@h",
        "mqtt://u:hunter2\udcff@h",
        "mqtt://u:hunter2@a,b",
        "mqtt://u:hunter2@h:0",
    ],
)
def test_a_bad_address_is_refused_without_being_quoted(url):
    with pytest.raises(AddressError, match="must") as caught:
        parse_addresses([url])
    assert "hunter2" not in str(caught.value)


def test_a_token_in_a_websockets_path_is_sent_but_not_shown():
    (address,) = parse_addresses(["ws://h/a b?token=hunter2"])
    assert (address.path, str(address)) == ("/a%20b?token=hunter2", "ws://h:80/a%20b")
    assert "hunter2" not in repr(address)


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    """The broker's files, and two self-signed client certificates, of which it trusts `known`."""
    folder = tmp_path_factory.mktemp("pem")
    for name, text in zip(("ca", "broker", "broker.key"), tls.issue(["127.0.0.1"]), strict=True):
        (folder / name).write_text(text)
    for name in ("known", "unknown"):
        key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
        subject = x509.Name.from_rfc4514_string(f"CN={name}")
        draft = x509.CertificateBuilder(
            subject, subject, key.public_key(), 1, now - timedelta(1), now + timedelta(1)
        )
        form = (serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8)
        (folder / name).write_bytes(draft.sign(key, hashes.SHA256()).public_bytes(form[0]))
        (folder / f"{name}.key").write_bytes(key.private_bytes(*form, serialization.NoEncryption()))
        locked = key.private_bytes(*form, serialization.BestAvailableEncryption(b"x"))
        (folder / f"{name}.locked").write_bytes(locked)
    return folder


@pytest.fixture
def serve(tmp_path, pem):
    with ExitStack() as stack:

        def start(*lines, scheme="mqtt"):
            if scheme in ("mqtts", "wss"):
                lines += (
                    f"certfile {pem / 'broker'}",
                    f"keyfile {pem / 'broker.key'}",
                    f"cafile {pem / 'known'}",
                )
            return stack.enter_context(Mosquitto.open_to_all(tmp_path / scheme, *lines, scheme=scheme))

        yield start


async def check(url, usual=2000, worst=2000, parties=7, terms=TERMS, **files):
    await check_broker(parse_addresses([url], **files), Needs(terms, usual, worst), guests(terms, parties))


@pytest.mark.parametrize(
    ("cert", "key", "message"),
    [
        ("absent", None, "absent: cannot be used as a client certificate: No such file"),
        ("known", "absent", "absent: cannot be used as a key: No such file"),
        ("known", None, "without --key, it must also hold its key"),
        ("known.key", "known", "must hold a certificate and its key"),
        ("known", "unknown.key", "unknown.key: this is not the key of the certificate"),
        ("known", "known.locked", "known.locked: the key has a passphrase"),
        (None, "known.key", "a key needs its certificate"),
    ],
)
def test_a_client_certificate_that_cannot_be_used_is_named(pem, cert, key, message):
    with pytest.raises(AddressError, match=message):
        parse_addresses(["mqtts://h"], None, cert and pem / cert, key and pem / key)


@needs_mosquitto
@pytest.mark.parametrize("scheme", ["ws", "wss", "mqtts"])
async def test_a_market_runs_over_websockets_and_with_a_client_certificate(scheme, serve, pem, tmp_path):
    document = community((90, 120, 150), slots=2, timeout=30.0)
    files = {} if scheme == "ws" else {"ca": pem / "ca", "cert": pem / "known", "key": pem / "known.key"}
    broker = serve(*["require_certificate true"] * bool(files), scheme=scheme)
    await check(broker.url, **files)
    async with market_of(enrolled(document, tmp_path / "run")) as market:
        market.start(parse_addresses([broker.url], **files))
        await market.finish()
    assert_undisturbed(document, *market.results())


@needs_mosquitto
async def test_a_missing_or_unknown_certificate_is_told_apart(serve, pem):
    url = serve("require_certificate true", scheme="mqtts").url
    with pytest.raises(Unfit, match=r"is not trusted: .* give that with --ca"):
        await check(url)
    with pytest.raises(Unfit, match=r"wants a client certificate .* give --cert and --key"):
        await check(url, ca=pem / "ca")
    with pytest.raises(Unfit, match=r"refused the client certificate .*unknown: unknown ca"):
        await check(url, ca=pem / "ca", cert=pem / "unknown", key=pem / "unknown.key")


@needs_mosquitto
@pytest.mark.parametrize("right", SCHEMES)
async def test_the_wrong_scheme_is_answered_with_the_right_one(right, serve, pem):
    port = serve(scheme=right).port

    async def mistake(wrong):
        with pytest.raises(Unfit, match=f"give its address.* as {right}://") as caught:
            await check(f"{wrong}://127.0.0.1:{port}", ca=pem / "ca")
        assert ("TLS" in str(caught.value)) == ((wrong in SCHEMES[1::2]) != (right in SCHEMES[1::2]))

    await asyncio.gather(*(mistake(wrong) for wrong in SCHEMES if wrong != right))


async def test_looking_for_the_right_scheme_sends_no_password_in_the_clear(pem):
    seen = []
    async with Proxy(0, gate=lambda first: seen.append(first) or b"?") as proxy:
        with pytest.raises(Unfit, match="with TLS or without"):
            await check(proxy.url.replace("mqtt://", "wss://me:hunter2@") + "/?hunter2", ca=pem / "ca")
    assert any(b"MQTT" in first for first in seen) and any(b"GET" in first for first in seen)
    assert not any(b"hunter2" in first for first in seen)


@needs_mosquitto
@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("max_packet_size 1000", r"hangs up on a message of over 9\d\d bytes.* 2,000.*: max_packet_size"),
        ("message_size_limit 1000", r"drops a message of over 1,000 bytes.*: message_size_limit\)"),
        ("max_packet_size 30", r"hung up before answering.*max_packet_size"),
        ("max_packet_size 150", r"hangs up on a message of over 1\d\d bytes.*: max_packet_size"),
        ("use_username_as_clientid true", "ends one party's connection.*use_username_as_clientid"),
        ("clientid_prefixes secure-", "refused the login 'me'.*clientid_prefixes"),
    ],
)
async def test_the_setting_in_the_way_is_named(setting, message, serve):
    with pytest.raises(Unfit, match=message):
        await check(serve(setting).url.replace("//", "//me:pw@"))


async def test_too_few_connections_are_counted(tmp_path):
    """On NATS: Mosquitto 2.0.11 loses count of its own."""
    broker = Nats([], tmp_path)
    broker.settings |= {"max_connections": 40, "authorization": {"users": []}}
    try:
        with pytest.raises(
            Unfit, match=r"took \d+ connections and no more, and the parties need 50.*max_conn"
        ):
            await check(broker.start().url, parties=50)
    finally:
        broker.kill()


@needs_mosquitto
async def test_settings_that_do_no_harm_are_let_be(serve, caplog):
    lines = ("max_keepalive 30", "max_qos 0", "retain_available false", "mount_point a/", "max_connections 8")
    await check(serve(*lines, "max_packet_size 2200", "max_queued_messages 1", "max_inflight_messages 1").url)
    assert "will do only" not in caplog.text


@needs_mosquitto
async def test_a_limit_that_only_a_bad_day_would_reach_is_a_warning(serve, caplog):
    await check(serve("message_size_limit 3000").url, worst=5000)
    assert "over 3,000 bytes, which will do only while few RUs drop out" in caplog.text


@needs_mosquitto
async def test_rules_that_filter_the_market_in_silence_are_found(serve, tmp_path, monkeypatch):
    (tmp_path / "rules").write_text("pattern readwrite home/#\n")
    monkeypatch.setattr("commonwatt.agents.preflight._PATIENCE", 0.1)
    with pytest.raises(Unfit, match=r"status/sfc did not come back.*acl_file"):
        await check(serve(f"acl_file {tmp_path / 'rules'}").url)


@needs_mosquitto
async def test_a_long_keepalive_or_client_id_is_told_apart(serve):
    """Mosquitto 2.0.12 and later answer both with one code. The gate does so for any version."""
    port, rejected = serve().port, b"\x20\x02\x00\x02"

    def gate(keepalive, length):
        def judge(packet):
            asked = struct.unpack_from("!HH", packet, packet.index(b"MQTT") + 6)
            return rejected if asked[0] > keepalive or asked[1] > length else None

        return Proxy(port, judge)

    async with gate(30, 23) as proxy:
        await check(proxy.url)
    async with gate(7, 23) as proxy:
        with pytest.raises(
            Unfit, match=r"at most 7 s.* ask for 10 s.*max_keepalive.*timeout to 3\.5 or less"
        ):
            await check(proxy.url)
    async with gate(30, 16) as proxy:
        with pytest.raises(Unfit, match="client ids of at most 16 characters"):
            await check(proxy.url)


@needs_mosquitto
@pytest.mark.parametrize("setting", ["max_packet_size", "message_size_limit"])
async def test_an_agent_finds_a_limit_behind_its_access_rules(setting, tmp_path):
    run = enrolled(community(slots=200), tmp_path / "run")
    broker = Mosquitto(run.accounts(), tmp_path / "broker")
    lines = [line for line in broker.config.read_text().splitlines() if "max_packet_size" not in line]
    broker.config.write_text("\n".join([*lines, f"{setting} 1000", ""]))
    with broker:
        await check_folders(parse_addresses([broker.url]), [run.party(f"ru{n}").path for n in (1, 2, 3)])
        with pytest.raises(Unfit, match=f"refuses a message of over .*{setting}"):
            await check_folders(parse_addresses([broker.url]), [run.party("grid").path])


async def test_an_agents_check_waits_for_its_broker_and_says_nothing_in_the_market(tmp_path, caplog):
    run = enrolled(community(), tmp_path / "run")
    broker = Nats(run.accounts(), tmp_path / "broker")
    addresses, observer = parse_addresses([broker.url]), run.party("observer").secrets()
    waiting = asyncio.create_task(check_folders(addresses, [run.party("sfc").path]))
    while "trying again for up to 300 s" not in caplog.text:
        await asyncio.wait([waiting], timeout=0.01)
        assert not waiting.done()
    try:
        broker.start()
        await waiting
        everything = [f"commonwatt/{run.manifest.terms.community}/#"]
        login = Login(observer.user, observer.password, observer.client_id, everything)
        async with connect(addresses[0], login, Counter()) as link:
            await check_folders(addresses, [run.party("sfc").path])
            await link.subscribe(everything)
            assert not link.inbox
    finally:
        broker.kill()


@pytest.mark.parametrize(
    "scenario",
    [
        community(),
        community(offers="direct", search="sweep", step=5),
        community(range(90, 120), slots=30, horizon=24, offers="direct"),
        community(slots=30, horizon=24),
        community(offers="blind"),
        community(slots=4, horizon=4, offers="blind"),
    ],
)
async def test_the_size_asked_of_a_broker_is_enough_and_not_far_more(scenario, tmp_path, monkeypatch):
    sizes, publish = [], Link.publish
    monkeypatch.setattr(Link, "publish", lambda *sent: sizes.append(len(sent[2])) or publish(*sent))
    loaded = commonwatt.load(scenario | {"market": scenario["market"] | {"timeout": 60.0}})
    await commonwatt.run_async(loaded, out=tmp_path / "run")
    manifest = manifest_of(loaded)
    needs = needs_of(manifest.terms, manifest.sfc, loaded.retail, loaded.feed_in, observed=True)
    assert max(sizes) <= needs.usual <= min(2 * max(sizes), needs.worst)


@pytest.mark.parametrize("offers", ["direct", "masked", "blind"])
@pytest.mark.parametrize("feed_in", [8.45, 60])
def test_no_party_asks_more_of_a_broker_than_the_whole_market_does(offers, feed_in, tmp_path):
    """Most do not know the tariff, which may leave no room for any price."""
    document = community(offers=offers) | {"grid": {"retail": 60, "feed_in": feed_in}}
    run, loaded = enrolled(document, tmp_path / "run"), commonwatt.load(document)
    terms = run.manifest.terms
    whole = needs_of(terms, run.manifest.sfc, loaded.retail, loaded.feed_in)
    for party in (*terms.hubs, "ru1"):
        assert 0 < needs_of(terms, run.party(party).party().setup).usual <= whole.usual


def test_guests_ask_of_a_broker_what_enrolled_parties_will(tmp_path):
    run = enrolled(community(timeout=40.0), tmp_path / "run")
    for party, guest in zip(("sfc", "ru1"), guests(run.manifest.terms, 2), strict=True):
        real = login_of(run.party(party).party(), run.party(party).secrets())
        assert (guest.keepalive, guest.subscriptions) == (real.keepalive, real.subscriptions)
        assert len(guest.client_id) == len(real.client_id)


CONNACK, SUBACK = b"\x20\x02\x00\x00", b"\x90\x03\x00\x01\x00"


@pytest.mark.parametrize("reset", [False, True])
async def test_however_a_connection_ends_there_is_one_error_of_ours_and_no_complaint(reset, caplog):
    gc.collect()  # Whatever earlier tests have left.
    caplog.clear()
    endings = [b"", b"\x20", b"\x20\x01\x00", b"HTTP/1.1 400 Bad Request\r\n\r\n", b"\x30\x03\x00\x01\xff"]
    endings += [
        b"\x20\x02\x00\x03",
        b"\x20\x02\x00\x63",
        b"\x90\x03\x00\x09\x00",
        b"\xff" * 6,
        CONNACK,
        SUBACK,
    ]
    scripts = [[]] + [[*start, end] for start in ([], [CONNACK], [CONNACK, SUBACK]) for end in endings]

    async def rude(reader, writer):
        for number, answer in enumerate(script):
            if number < 2:
                await reader.read(1000)
            writer.write(answer)
        if reset:
            writer.get_extra_info("socket").setsockopt(
                socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
            )
        writer.close()

    port = free_port()
    async with await asyncio.start_server(rude, "127.0.0.1", port):
        for script in scripts:  # noqa: B007
            with pytest.raises((LinkDown, LinkRefused), match="the broker at"):
                async with connect(
                    parse_addresses([f"mqtt://127.0.0.1:{port}"])[0], LOGIN, Counter()
                ) as link:
                    while True:
                        link.publish("topic", b" " * 100_000)
                        await asyncio.sleep(0.001)
            assert not asyncio.current_task().cancelling()
    gc.collect()
    assert not caplog.records


@needs_mosquitto
@pytest.mark.parametrize("after", [1, 2, 3], ids="after {} packets".format)
@pytest.mark.parametrize(
    "spell", [range(2, 4), range(1, 9), range(3, 30), range(5, 8), range(6, 12)], ids=str
)
async def test_a_broker_that_accepts_logins_and_hangs_up_for_a_while_is_tried_again(
    serve, spell, after, monkeypatch, caplog
):
    monkeypatch.setattr("commonwatt.agents.redial._LONGEST_BACKOFF", 0.01)
    async with Proxy(serve().port) as proxy:
        proxy.hangs_up = lambda number, packets: number in spell and packets >= after
        await check(proxy.url)
    assert "rules" not in caplog.text and "limit" not in caplog.text


@needs_mosquitto
async def test_a_broker_that_always_hangs_up_is_not_blamed_for_its_rules(serve):
    async with Proxy(serve().port) as proxy:
        proxy.hangs_up = lambda number, packets: packets >= 1
        with pytest.raises(Unfit, match=r"^gave up after 0.5 s: lost the broker at mqtt://127.0.0.1:\d+$"):
            await check(proxy.url, terms=TERMS.model_copy(update={"outage": 0.5}))
