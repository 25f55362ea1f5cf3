"""From a meter's messages to readings. No glitch may become energy."""

import math
import random

import pytest

from commonwatt.live.meter import Meter, MeterState
from commonwatt.live.payloads import number_in, says_online
from commonwatt.live.settings import Channel
from commonwatt.protocol.calendar import Calendar

START = 1_717_200_000
CALENDAR = Calendar(start=START, minutes=15, slots=10_000)
SLOT = 900
COUNTER, POWER = Channel("m", None, "kWh"), Channel("m", None, "W")


def meter_of(at=0, **quantities):
    meter = Meter({name: tuple(each) for name, each in quantities.items()}, CALENDAR, START + at)
    meter.connected(START + at)
    return meter


def feed(meter, messages):
    """Each is (seconds, payload), with perhaps a topic and `retained` after them. None is only time passing."""
    readings = {}
    for at, payload, *rest in sorted(messages, key=lambda each: each[0]):
        if payload is not None:
            meter.hear(START + at, rest[0] if rest else "m", str(payload).encode(), *rest[1:])
        for slot, reading in meter.readings(START + at):
            assert slot not in readings
            readings[slot] = reading
    return readings


def kwh(meter, messages, slots=4):
    readings = feed(meter, messages)
    return [readings[slot].kwh if readings.get(slot) else None for slot in range(slots)]


def counting(changes=(), every=10, end=4 * SLOT, kw=4):
    """`changes` are (from, until, what the counter shows in place of its true value)."""

    def shown(at):
        true = 5000 + kw * at / 3600
        return next((wrong(true) for first, until, wrong in changes if first <= at < until), true)

    return [(at, shown(at)) for at in range(0, end + 1, every)]


def near(*values):
    return pytest.approx(list(values), abs=1e-6)


@pytest.mark.parametrize(
    ("payload", "field", "number"),
    [
        (b"81234.5", None, 81234.5),
        (b' "-1e3"\r\n', None, -1000),
        (b'{"a":{"b":"2301.118"}}', "a.b", 2301.118),
        (b'{"P":[-410,95,30]}', "P", -285),
        (b'{"P":[-410,95,30]}', "P.1", 95),
        (b'{"obis":{"2.8.0":7}}', "obis.2.8.0", 7),
        (b'{"data":{"P":3}}', "data.PO", None),
    ],
)
def test_numbers_are_found(payload, field, number):
    assert number_in(payload, field) == number


@pytest.mark.parametrize(
    "payload",
    [
        b"",
        b"null",
        b"nan",
        b"unknown",
        b"unavailable",
        b"None",
        b"inf",
        b"1e999",
        b"true",
        b"1_0",
        b"12,5",
        b"\xff",
    ],
)
def test_what_is_not_plainly_a_number_is_no_reading(payload):
    assert math.isnan(number_in(payload, None)) and math.isnan(number_in(payload, "a"))
    for field in (b'{"a":%s}', b'{"a":"%s"}', b'{"a":[1,%s]}'):
        if field % payload != b'{"a":[1,12,5]}':
            assert math.isnan(number_in(field % payload, "a"))


def test_a_huge_or_deep_payload_is_no_reading():
    assert math.isnan(number_in(b"[" * 100_000, "a")) and math.isnan(
        number_in(b'{"a":%s}' % (b"9" * 5000), "a")
    )


def test_availability():
    assert all(map(says_online, [b"online", b"Online", b"true", b"1", b'{"state":"online"}']))
    assert not any(map(says_online, [b"offline", b"false", b"0", b"", b'{"state":"offline"}', b"{}"]))


def test_a_counter_is_interpolated_to_the_slots_edge_and_booked_with_the_first_value_after_it():
    meter = meter_of(-100, export=[COUNTER])
    assert feed(meter, [(-100, 10), (100, 10.2), (800, 11)]) == {-1: None}
    assert feed(meter, [(1000, 11.4)])[0].kwh == pytest.approx(0.1 + 0.8 + 0.2)


@pytest.mark.parametrize(
    "wrong",
    [lambda _: 0, lambda true: true * 1000, lambda true: true + 3, lambda _: 4990, lambda _: "unavailable"],
    ids=["zero", "spike", "small spike", "stale", "unavailable"],
)
@pytest.mark.parametrize("span", [(500, 510), (900, 910), (880, 930)])
def test_a_glitch_that_comes_back_changes_no_reading(wrong, span):
    assert kwh(meter_of(export=[COUNTER]), counting([(*span, wrong)])) == near(1, 1, 1, 1)


def test_a_counter_that_stays_at_zero_for_long_and_comes_back_fills_the_gap_as_an_estimate():
    readings = feed(meter_of(export=[COUNTER]), counting([(910, 4400, lambda _: 0)], end=6 * SLOT))
    assert [each.kwh for each in readings.values()] == near(*[1] * 6)
    assert [each.estimated for each in readings.values()] == [False, True, True, True, True, False]


@pytest.mark.parametrize(
    "offset", [-5001.1, -2000, 3, 70_000], ids=["reset", "lower", "a little higher", "replaced"]
)
def test_a_new_level_that_persists_costs_the_slot_of_the_break(offset):
    changes = [(1000, 9999, lambda true: true + offset)]
    assert kwh(meter_of(export=[COUNTER]), counting(changes)) == near(1, None, 1, 1)


def test_a_jump_that_then_stands_still_never_becomes_possible_by_waiting():
    messages = [(at, 5000 if at < 1000 else 5005) for at in range(0, 5 * 3600, 60)] + [(5 * 3600, 5005.01)]
    assert kwh(meter_of(export=[COUNTER]), messages, 16) == near(0, None, *[0] * 14)


def test_a_counter_that_is_stuck_at_zero_is_never_read_as_no_export():
    messages = counting([(SLOT + 1, 99_999, lambda _: 0)], every=60, end=40 * SLOT)
    assert kwh(meter_of(export=[COUNTER]), messages, 40) == near(1, *[None] * 39)


def test_an_idle_register_that_was_reset_does_not_hold_the_others_up_for_good():
    idle = [(at, 77 if at < 1000 else 0, "night") for at, _ in counting(end=16 * SLOT)]
    meter = meter_of(export=[COUNTER, COUNTER._replace(topic="night")])
    assert kwh(meter, counting(end=16 * SLOT) + idle, 16) == near(1, None, *[1] * 14)


def test_a_spike_after_a_silent_night_waits_to_be_borne_out():
    messages = [(0, 5000), (36_000, 5300), (36_010, 5000.01), (36_900, 5001)]
    assert sum(kwh(meter_of(export=[COUNTER]), messages, 41)) == pytest.approx(1)


def test_a_retained_value_is_never_a_starting_point():
    messages = [(0, 4999.9, "m", True), *counting()[1:]]
    assert kwh(meter_of(export=[COUNTER]), messages) == near(None, 1, 1, 1)
    assert kwh(meter_of(export=[POWER]), [(0, 4000, "m", True), (4 * SLOT, None)]) == [None] * 4


def test_a_dead_counter_has_no_reading_and_not_zero():
    assert kwh(meter_of(export=[COUNTER]), [*counting(end=SLOT), (9 * SLOT, None)]) == near(
        1, None, None, None
    )


def test_a_counter_that_was_idle_is_no_estimate():
    readings = feed(meter_of(export=[COUNTER]), [(0, 5000), (40 * SLOT, 5000.01)])
    assert len(readings) == 40 and not any(each.estimated for each in readings.values())


def test_a_silent_counter_is_unchanged_only_while_its_device_is_online():
    meter = meter_of(export=[COUNTER._replace(availability="a")])
    ticks = [(at, None) for at in range(0, 5 * SLOT, 5)]
    messages = [(0, "online", "a", True), *counting(end=SLOT), (2 * SLOT + 10, "offline", "a"), *ticks]
    assert kwh(meter, messages) == near(1, 0, None, None)


@pytest.mark.parametrize(
    ("idle", "read"), [([(0, 77, "night", True)], 1), ([(0, 77, "night")], 1), ([], None)]
)
def test_an_idle_register_is_unchanged_while_another_speaks_if_it_exists(idle, read):
    meter = meter_of(export=[COUNTER, COUNTER._replace(topic="night")])
    assert kwh(meter, [*idle, *counting()]) == near(*[read] * 4)


def test_a_register_that_takes_over_loses_nothing():
    day = counting(end=SLOT + 450)
    night = [(0, 77, "night"), *((SLOT + 450 + at, value - 4923, "night") for at, value in counting())]
    meter = meter_of(export=[COUNTER, COUNTER._replace(topic="night")])
    assert kwh(meter, day + night) == near(1, 1, 1, 1)


def test_a_counter_fills_the_time_in_which_the_agent_was_stopped():
    first = meter_of(export=[COUNTER])
    feed(first, counting(end=SLOT + 100))
    state = MeterState.model_validate_json(first.state().model_dump_json())
    (second := meter_of(SLOT + 700, export=[COUNTER])).restore(state)
    assert kwh(second, [each for each in counting() if each[0] >= SLOT + 700]) == near(None, 1, 1, 1)
    (other := meter_of(SLOT + 700, export=[COUNTER._replace(scale=1.0001)])).restore(state)
    assert kwh(other, [each for each in counting() if each[0] >= SLOT + 700])[1] is None


def power(watts, every=10, first=0, end=4 * SLOT, topic="m"):
    return [(at, watts(at) if callable(watts) else watts, topic) for at in range(first, end + 1, every)]


def test_net_power_counts_only_what_is_exported():
    assert kwh(meter_of(net=[POWER]), power(lambda at: -8000 if at % SLOT < 450 else 8000)) == near(
        1, 1, 1, 1
    )


def test_phases_are_netted():
    phases = {"a": -5000, "b": 700, "c": 300}
    meter = meter_of(net=[POWER._replace(topic=topic) for topic in phases])
    assert kwh(meter, [m for topic, watts in phases.items() for m in power(watts, topic=topic)]) == near(
        1, 1, 1, 1
    )


def test_counters_of_phases_are_netted_as_imports_less_returns():
    meter = meter_of(net=[COUNTER._replace(topic="in"), COUNTER._replace(scale=-1)])
    assert kwh(meter, counting(kw=5) + [(*each, "in") for each in counting(kw=1)]) == near(1, 1, 1, 1)


def test_a_net_counter_runs_backwards_on_export_but_not_to_zero():
    meter = meter_of(net=[COUNTER._replace(signed=True)])
    assert kwh(meter, counting([(890, 920, lambda _: 0)], kw=-4)) == near(1, 1, 1, 1)


def test_a_drop_to_zero_is_no_export_even_where_the_step_is_possible():
    messages = [(at, 0 if at == SLOT else 0.3) for at in range(0, 4 * SLOT + 1, 60)]
    assert kwh(meter_of(net=[COUNTER._replace(signed=True)]), messages) == near(0, 0, 0, 0)


@pytest.mark.parametrize("wrong", ["nan", 4e6])
def test_one_bad_power_is_bridged_and_a_run_of_them_is_not(wrong):
    messages = power(lambda at: wrong if at == 500 or 2000 <= at < 2100 else 4000)
    assert kwh(meter_of(export=[POWER]), messages) == near(1, 1, None, 1)


@pytest.mark.parametrize(
    ("keys", "read"),
    [({}, None), ({"silence": 2000}, 1), ({"silence": 1000}, None), ({"availability": "a"}, 1)],
)
def test_a_silent_power_is_unchanged_only_if_something_says_so(keys, read):
    messages = [(0, "online", "a", True), *power(4000, end=SLOT + 100), *power(4000, first=3 * SLOT - 100)]
    assert kwh(meter_of(export=[POWER._replace(**keys)]), messages) == near(1, read, read, 1)


def test_the_power_that_is_repeated_for_a_device_that_is_gone_is_ignored():
    messages = [(0, 1, "a"), *power(4000), (SLOT + 5, 0, "a")]
    assert kwh(meter_of(export=[POWER._replace(availability="a")]), messages) == near(1, None, None, None)


def test_a_power_is_not_held_while_the_broker_is_away():
    meter = meter_of(export=[POWER._replace(silence=9999)])
    feed(meter, power(4000, end=SLOT))
    meter.disconnected(START + SLOT + 1)
    assert kwh(meter, power(4000, first=2 * SLOT))[1:] == near(None, 1, 1)


def test_generation_and_load_give_their_difference():
    meter = meter_of(generation=[COUNTER], load=[POWER._replace(topic="load")])
    readings = feed(meter, counting() + power(lambda at: 1000 if at < SLOT else 6000, topic="load"))
    assert [*readings[0][:3], *readings[1][:3]] == near(0.75, 1, 0.25, 0, 1, 1.5)


def test_a_clock_that_is_set_back_books_nothing_wrong_and_goes_on():
    meter = meter_of(400 * 86_400, export=[COUNTER])
    assert feed(meter, [(400 * 86_400, 4999)]) == {}
    assert kwh(meter, counting()) == near(1, 1, 1, 1)


def test_a_clock_that_began_in_1970_costs_no_time():
    meter = meter_of(-START, export=[COUNTER])
    feed(meter, [(-START, 5000)])
    assert kwh(meter, counting()) == near(1, 1, 1, 1)


@pytest.mark.parametrize("seed", range(30))
def test_no_mix_of_glitches_books_more_than_was_exported(seed):
    rng, true, offset, messages = random.Random(seed), 0.0, 5000.0, []
    glitch, until = None, 0
    for at in range(0, 24 * SLOT + 1, 30):
        if at >= until:
            kind = rng.choices(
                ["fine", "zero", "spike", "stale", "silent", "reset", "bad"], [8, 1, 1, 1, 1, 0.3, 1]
            )[0]
            glitch, until = kind, at + rng.choice([30, 60, 300, 2000])
            offset = -true if kind == "reset" else offset
        shown = {"zero": 0, "spike": 1e6 * rng.random() + 9000, "stale": 3000, "silent": None, "bad": "nan"}
        messages.append((at, shown.get(glitch, true + offset)))
        true += 4 * 30 / 3600
    readings = [each for each in kwh(meter_of(export=[COUNTER]), messages, 24) if each is not None]
    assert readings == near(*[1] * len(readings))
