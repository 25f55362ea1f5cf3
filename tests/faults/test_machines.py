"""Single faults and bad peers against the state machines, in simulated time."""

import math

import pytest

import commonwatt
from commonwatt.errors import InputError
from commonwatt.experiments.channel import Channel
from commonwatt.protocol.flood import BURST, Floods
from commonwatt.protocol.machine import CATCH_UP, MarketError
from commonwatt.protocol.messages import Award, Offer, Price, Status
from commonwatt.protocol.terms import GRID, SFC
from commonwatt.scenario.faults import Faults
from tests.support import community
from tests.support.bench import Bench, Cast, Journal

THREE, NINE = (90, 120, 150), range(90, 180, 10)


def outcome(bench):
    return [(row["price"], round(row["cost"], 6), row["rus"]) for row in bench.slots]


def silence(bench, ru, when):
    """The RU hears no price for which `when` holds."""
    bench.hears = lambda party, _, message: not (party == ru and isinstance(message, Price) and when(message))
    return bench


def test_an_ru_that_falls_silent_is_left_out_of_the_whole_slot():
    market = {"offers": "direct", "search": "sweep", "step": 4.0, "demand": 15}
    bench = silence(Bench(Cast(community(THREE, **market))), "ru1", lambda price: price.round >= 10).run()
    assert len(bench.messages(Offer, "ru1")) == 10
    assert outcome(bench) == outcome(Bench(Cast(community(THREE[1:], **market))).run())
    assert bench.slots[0]["left_out"] == {"ru1": "silent"}
    assert bench.complete
    assert (SFC, "no answer from ru1; going on without") in bench.notices


def test_a_masked_group_with_a_member_away_sits_out_whole_and_only_it():
    bench = silence(Bench(Cast(community(NINE, group_size=3))), "ru5", lambda price: True).run()
    others = [k for number, k in enumerate(NINE, 1) if number not in (4, 5, 6)]
    assert outcome(bench) == outcome(Bench(Cast(community(others, group_size=3))).run())
    sellers = [ru for ru in bench.cast.homes if bench.books[ru].get("sales", 0)["prices"] != [None]]
    assert sellers == ["ru1", "ru2", "ru3", "ru7", "ru8", "ru9"]
    assert bench.slots[0]["left_out"] == {"group-2": "silent"}


@pytest.mark.parametrize("will", [True, False])
def test_an_ru_that_is_gone_costs_one_timeout_and_rejoins_with_whole_books(will):
    bench = Bench(Cast(community(THREE, slots=100, offers="direct", search="sweep", step=26.0)))
    bench.hears = lambda party, topic, message: will or message != Status(state="gone")

    def fate(party):
        settled = len(bench.books[SFC].tables["windows"])
        if settled == 80 and "ru1" not in bench.machines:
            bench.machines["ru1"] = bench.cast.machine("ru1", bench.books["ru1"])
            bench.at(bench.now, bench.reconnect, "ru1")
        return (math.inf, None) if party == "ru1" and settled == 2 else None

    bench.before_step = fate
    counted = [row["rus"] for row in bench.run().slots]
    assert counted[:2] + counted[82:] == [3] * 20
    assert counted[2:80] == [2] * 78
    assert bench.now < 2 * bench.cast.terms.timeout
    assert bench.complete


def test_wills_from_a_dying_broker_do_not_settle_slots_without_the_rus():
    bench = Bench(Cast(community(THREE, slots=3)))
    bench.boot(SFC)
    sfc = bench.machines[SFC]
    for ru in bench.cast.homes:
        sfc.receive(ru, Status(state="ready"), 0)
        sfc.receive(ru, Status(state="gone"), 0)
    bench.now = 60
    bench.reconnect(SFC)
    bench.hears = lambda party, topic, message: (
        bool(bench.messages(Price)) or not topic.startswith("status/ru")
    )
    assert [row["rus"] for row in bench.run([GRID, *bench.cast.homes]).slots] == [3, 3, 3]


def test_an_sfc_that_restarts_alone_in_a_long_sweep_settles_the_slot():
    bench = Bench(Cast(community((90,), offers="direct", search="sweep", step=0.1)))

    def fate(party):
        if party == SFC and len(bench.books[SFC].tables["asked"]) == 500 and "ru1" in bench.machines:
            bench.crash("ru1", math.inf)
            return 1, None
        return None

    bench.before_step = fate
    assert outcome(bench.run()) == [(None, 3000, 0)]


def test_a_missing_grid_is_announced_and_then_an_error():
    bench = Bench(Cast(community(THREE)))
    with pytest.raises(MarketError, match="the grid does not answer"):
        bench.run([SFC, *bench.cast.homes])
    assert 4 <= bench.notices.count((SFC, "waiting for grid")) <= 10


def test_retries_reach_those_whom_a_full_queue_always_cuts_off():
    cast = Cast(community(range(90, 300), offers="direct", search="sweep", step=60.0))
    bench, queued = Bench(cast), []

    def hears(party, topic, message):
        """The broker keeps the first 100 replies to each question."""
        if isinstance(message, Price):
            queued.clear()
        elif isinstance(message, Offer):
            queued.append(message)
            return len(queued) <= 100
        return True

    bench.hears = hears
    assert bench.run().slots[0]["rus"] == 210


def test_one_lost_award_does_not_waste_those_that_follow():
    cast = Cast(community(THREE, slots=4))
    awards, ru = Bench(cast).run().messages(Award)[:4], cast.machine("ru1", Journal())
    for award in reversed(awards):
        ru.receive(SFC, award.model_copy(update={"prices": (None,)}), 0)
    assert ru.next == 4


def test_no_ru_can_make_the_sfc_repeat_its_history_without_end():
    cast = Cast(community(THREE, slots=64, demand=0))
    sfc = cast.machine(SFC, Bench(cast).run().books[SFC])
    sfc.start(0)
    behind = Status(state="ready", next=cast.terms.calendar.start)
    burst = [out for _ in range(1000) for out in sfc.receive("ru1", behind, 0)]
    paced = [out for second in range(1, 1001) for out in sfc.receive("ru1", behind, second)]
    assert sum(out.topic == "award" for out in burst) == CATCH_UP
    assert sum(out.topic == "award" for out in paced) < 1500


def test_no_ru_can_make_the_grid_broadcast_the_whole_tariff_at_once():
    cast = Cast(community(THREE, slots=20_000))
    grid, stamps = cast.machine(GRID, Journal()), map(cast.terms.calendar.stamp, range(0, 20_000, 1024))
    assert sum(len(grid.receive("ru1", Status(state="ready", tariff=at), 0)) for at in stamps) == 1


def test_late_answers_to_real_questions_are_no_flood():
    floods = Floods(["late", "loud"])
    assert not any(floods.overdraws("late", 1, 0, prompts) for prompts in range(10 * BURST))
    assert [floods.overdraws("loud", 1, 0, 0) for _ in range(BURST + 1)][-2:] == [False, True]


@pytest.mark.parametrize(("horizon", "missed"), [(1, [2, 3, 4, 8]), (2, [1, 2, 3, 4, 7, 8])])
def test_offline_rus_miss_the_same_slots_whatever_else_happens(horizon, missed):
    document = community(THREE, slots=8, horizon=horizon, demand=[20, 0, 20, 20, 0, 20, 20, 20])
    absences = [
        {"ru": "ru1", "first": 2, "last": 3},
        {"ru": "ru2", "first": 3, "last": 4},
        {"ru": "ru1", "first": 8},
    ]
    cast = Cast(document | {"faults": {"offline": absences}})
    calm = Bench(cast).run()
    assert [number for number, row in enumerate(calm.slots, 1) if row["rus"] == 0] == missed
    assert calm.now < 1
    assert any(status.until for status in calm.messages(Status, "ru2"))
    for seed in range(10):
        bench = Bench(cast, Faults(seed=seed, loss=0.1, duplicate=0.2, reorder=0.2, delay=0.1)).run()
        assert bench.slots == calm.slots
        assert bench.complete


def test_a_channel_does_what_the_table_says_and_the_same_for_the_same_seed():
    terms = Cast(community(THREE)).terms

    def fates(reader="ru1", **faults):
        channel = Channel(Faults(**faults), reader, terms)
        return [channel.arrivals("price", number / 100) for number in range(2000)]

    assert 150 < fates(loss=0.1).count([]) < 250
    assert 350 < sum(len(copies) == 2 for copies in fates(duplicate=0.2)) < 450
    delayed, reordered = fates(delay=0.5), fates(reorder=0.1)
    assert delayed == sorted(delayed)
    assert 0.4 < max(at - number / 100 for number, (at,) in enumerate(delayed)) < 0.501
    assert reordered != sorted(reordered)
    assert fates(loss=0.1) == fates(loss=0.1) != fates(loss=0.1, seed=1)
    assert fates(loss=0.1) != fates("ru2", loss=0.1)


def test_every_mistake_in_the_faults_table_is_named():
    offline = [
        {"ru": "ru9", "first": 1},
        {"ru": "ru1", "first": 3, "last": 2},
        {"ru": "ru1", "first": 5},
        {"first": 0},
    ]
    with pytest.raises(InputError) as caught:
        commonwatt.load(
            community(THREE, slots=4) | {"faults": {"los": 0.1, "delay": math.nan, "offline": offline}}
        )
    for expected in (
        "[faults] los: unknown key; did you mean 'loss'?",
        "[faults] delay: should be a finite number",
        "[[faults.offline]] 1 ru: the scenario has no RU named 'ru9'",
        "[[faults.offline]] 2 last: 2 is before the first slot, 3",
        "[[faults.offline]] 3 first: is 5, but [time] slots is 4",
        "[[faults.offline]] 4 ru: missing",
        "[[faults.offline]] 4 first: should be greater than or equal to 1",
    ):
        assert expected in str(caught.value)
