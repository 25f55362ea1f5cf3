"""Whatever arrives is either a message or dropped, and no message crashes the party that reads it."""

import json
import random
from collections import Counter, defaultdict
from functools import cache

import pytest

from commonwatt.agents.link import Login
from commonwatt.agents.shell import Agent
from commonwatt.experiments.recorder import Recorder, trace_line
from commonwatt.protocol import topics
from commonwatt.protocol.messages import Price, Refusal
from commonwatt.protocol.observer import Observer
from commonwatt.protocol.terms import SFC, TRUSTEE
from tests.support import community
from tests.support.bench import Bench, Cast

LOGIN = Login("", "", "")
ODD = [
    *(None, True, "", "\x00\ud800", "ru1", "closed", "gone", "2024-01", [], [[]], [[], []], {}, {"v": 1}),
    *(
        0,
        1,
        -1,
        0.5,
        2**31,
        2**40 - 1,
        2**63,
        2**64 - 1,
        10**400,
        1e308,
        -1e308,
        5e-324,
        float("nan"),
        float("inf"),
    ),
]


@cache
def cast_of(offers):
    return Cast(community((90, 120, 150), slots=3, horizon=2, step=13, offers=offers, timeout=1.0))


def mutate(value, rng):
    """Replace, remove or repeat one part of a JSON value."""
    if not (isinstance(value, dict | list) and value) or rng.random() < 0.1:
        near = [value + 3600, value - 3600, value + 1] if isinstance(value, int) else []
        return rng.choice(ODD + 4 * near)
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    value, choice = value.copy(), rng.random()
    if choice < 0.1:
        del value[key]
    elif choice < 0.2:
        value = (
            value + value if isinstance(value, list) else value | {rng.choice(["until", "only", "x"]): 2**39}
        )
    else:
        value[key] = mutate(value[key], rng)
    return value


def corrupt(payload, rng):
    if rng.random() < 0.7:
        return json.dumps(mutate(json.loads(payload), rng)).encode()
    at = rng.randrange(len(payload))
    return payload[:at] + rng.randbytes(rng.randrange(3)) + payload[at + rng.choice([0, 1, 9, 9999]) :]


def test_fuzzing_the_decoder_finds_no_crash():
    rng, samples, outcomes = random.Random(0), defaultdict(list), Counter()
    for offers in ("direct", "masked", "blind"):
        for _, _, message in Bench(cast_of(offers)).run().sent:
            samples[message.kind].append(topics.encode(message))
    samples["refusal"] = [topics.encode(Refusal(slot=0, round=1, reason="over-budget"))]
    everything = [payload for payloads in samples.values() for payload in payloads]
    for _ in range(20_000):
        kind = rng.choice(list(topics.MODELS))
        payload = corrupt(rng.choice(samples.get(kind, everything)), rng)
        assert json.loads(trace_line(0, None, kind, payload))["topic"] == kind
        try:
            message = topics.decode(kind, payload)
            assert topics.decode(kind, topics.encode(message)) == message
            outcomes["accepted"] += 1
        except topics.Dropped as dropped:
            outcomes[str(dropped)] += 1
    assert min(outcomes[key] for key in ("accepted", "malformed", "unknown version")) > 500


@pytest.mark.parametrize("offers", ["direct", "masked", "blind"])
def test_no_corrupt_message_crashes_its_reader_at_any_point_of_a_market(offers):
    cast, rng, accepted = cast_of(offers), random.Random(1), 0
    for _ in range(3 if offers == "blind" else 12):
        bench = Bench(cast)
        agents = {
            party: Agent(cast.machine(party, books), LOGIN, None) for party, books in bench.books.items()
        }
        for agent in agents.values():
            agent.quiet = True
            agent.machine.start(0)
        calm = Bench(cast).run()
        for path, (now, _, message) in zip(calm.topics, calm.sent, strict=True):
            for reader in cast.readers(path):
                agent, payload = agents[reader], topics.encode(message)
                for each in (*(corrupt(payload, rng) for _ in range(4)), payload):
                    before = agent.dropped.total()
                    agent.deliver(path, each, now)
                    accepted += each != payload and agent.dropped.total() == before
                if reader in (SFC, TRUSTEE):
                    agent.machine.tick(now)
    assert accepted > 100


@pytest.mark.parametrize(
    ("path", "payload", "reason"),
    [
        ("offer/ru1", b"\xff\xfe", "malformed"),
        ("offer/ru1", b"[" * 200_000, "malformed"),
        ("offer/ru1", b'{"v":1,"slot":%d,"round":0,"kwh":[[NaN]]}', "malformed"),
        ("offer/ru1", b'{"v":1,"slot":%d,"round":0,"kwh":[[1e999]]}', "malformed"),
        ("offer/ru1", b'{"v":1,"slot":%d,"round":0,"kwh":[[-1]]}', "malformed"),
        ("offer/ru1", b'{"v":1,"slot":%d,"round":0,"kwh":[[1,2]]}', "malformed"),
        ("offer/ru1", b'{"v":1,"slot":%d,"round":0,"masked":[[1]]}', "malformed"),
        ("offer/ru1", b'{"v":1,"slot":%d,"round":0,"kwh":[[1]]}' + b" " * 2**19, "oversized"),
        ("offer/ru1", b'{"v":2,"slot":%d,"round":0,"kwh":[[1]]}', "unknown version"),
        ("offer/ru1", b'{"slot":%d,"round":0,"kwh":[[1]]}', "unknown version"),
        ("offer/ru1", b'{"v":1,"slot":%d,"round":1,"kwh":[[1]]}', "stale"),
        ("offer/stranger", b'{"v":1,"slot":%d,"round":0,"kwh":[[1]]}', "out of turn"),
        ("offer/ru1/more", b"{}", "unknown topic"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_offer_is_dropped_counted_and_logged_at_a_bounded_rate(path, payload, reason, caplog):
    cast = Cast(community((90,), offers="direct", search="sweep"))
    bench = Bench(cast)
    agent = Agent(cast.machine(SFC, bench.books[SFC]), LOGIN, None)
    agent.machine.start(0)
    for _, sender, message in Bench(cast).run().sent:
        if isinstance(message, Price):
            break
        if sender != SFC:
            agent.machine.receive(sender, message, 0)
    payload = payload.replace(b"%d", b"%d" % cast.terms.calendar.start)
    assert [agent.deliver(path, payload, 0) for _ in range(100)] == [[]] * 100
    assert (agent.dropped, agent.machine.waiting_for) == ({reason: 100}, "ru1")
    assert len(caplog.records) == (0 if reason == "stale" else 3)


def test_an_external_rus_flood_does_not_fill_the_trace(tmp_path):
    recorder = Recorder(Observer(cast_of("direct").terms), LOGIN, tmp_path / "trace.jsonl", ["ru1"])
    for sender in ["ru1", "ru2"] * 5000:
        recorder.deliver(f"offer/{sender}", b"{}", 0)
    recorder.close()
    lines = Counter(
        json.loads(line)["sender"] for line in (tmp_path / "trace.jsonl").read_text().splitlines()
    )
    assert lines == {"ru1": 2000, "ru2": 5000}
