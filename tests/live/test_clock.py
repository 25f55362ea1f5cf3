"""The machines of a live market, in simulated time."""

import numpy as np
import pytest

import commonwatt
from commonwatt.protocol import books as tables
from commonwatt.protocol.books import Reading
from commonwatt.protocol.crypto.signing import award_digest
from commonwatt.protocol.messages import Award, Bid, Demand, Exchange, Holding, Status, Tariff
from commonwatt.protocol.sfc import machine as sfc_machine
from commonwatt.protocol.terms import GRID, SFC, TRUSTEE
from commonwatt.protocol.topics import Dropped, to_base64
from tests.support.bench import Journal
from tests.support.live import THREE, LiveBench, LiveCast, bills_and_sales, lane

SLOT = 900
HOMES = ["ru1", "ru2", "ru3", "ru4"]


def bench_of(begins=-200, metered=(), timeout=30, **keys):
    return LiveBench(LiveCast(lane(timeout=timeout, **keys), metered), begins)


@pytest.fixture
def few_signs_of_life(monkeypatch):
    monkeypatch.setattr(sfc_machine, "_LONGEST_SILENCE", 3600)


def times(bench, model):
    return [now for now, _, message in bench.sent if isinstance(message, model)]


def assert_sound(bench):
    assert bench.complete and not bench.late_awards() and not bench.masks_used_twice()
    billed, sold, periods = bills_and_sales(bench.books[GRID], {ru: bench.books[ru] for ru in HOMES})
    assert billed == pytest.approx(sold, abs=periods / 2)


@pytest.mark.parametrize(("keys", "lead"), [({}, 120), ({"minutes": 1}, 30), ({"lead": 1000}, 1000)])
def test_each_window_is_negotiated_its_lead_before_it_starts(keys, lead):
    bench = bench_of(-2000, **keys).run()
    assert times(bench, Award) == pytest.approx(
        [n * bench.calendar.seconds - lead for n in range(4)], abs=0.1
    )
    assert bench.traded == [True] * 4 and not bench.notices
    assert_sound(bench)


def test_it_sells_what_a_simulation_does(few_signs_of_life):
    document = lane(slots=18, minutes=480, horizon=2, lead=9 * 3600, timeout=3600)
    for n, home in enumerate(document["ru"]):
        home |= {"forecast": "history", "generation": np.random.default_rng(n).uniform(2, 9, 18).tolist()}
    bench = LiveBench(LiveCast(document), -10 * 3600).run()
    simulated = commonwatt.simulate(commonwatt.load(document))
    assert [row["bought_kwh"] for row in bench.slots] == pytest.approx(
        [row["bought_kwh"] for row in simulated.slots]
    )
    assert simulated.cost != commonwatt.simulate(commonwatt.load(document, {"market.lead": None})).cost


def test_no_bill_is_computed_before_the_last_slot_has_ended():
    bench = bench_of().run()
    assert (
        min(now for now, _, each in bench.sent if isinstance(each, Exchange) and each.month) > 4 * SLOT - 0.01
    )


def test_a_grid_whose_clock_is_behind_still_gets_its_bills():
    bench = bench_of()
    bench.skew[GRID] = -40
    assert_sound(bench.run())


def test_a_late_start_misses_the_slots_that_have_begun_and_goes_on():
    bench = bench_of(begins=SLOT + 10).run()
    assert bench.missed == ["late", "late", None, None] and bench.traded == [False, False, True, True]
    assert [row["degraded"] for row in bench.slots] == [True, True, False, False]
    assert min(each.slot for each in bench.messages(Bid)) == bench.calendar.stamp(2)
    assert_sound(bench)


def test_the_rest_of_a_window_that_has_begun_is_still_traded():
    bench = bench_of(begins=SLOT + 10, horizon=4).run()
    assert bench.traded == [False, False, True, True]
    assert tables.SALES.get(bench.books["ru1"]).offered == [0, 0, 2, 2]
    assert_sound(bench)


def until_trustee_signs(bench):
    """How many messages a window takes from its demand to the trustee's outcome."""
    kinds = [message.kind for _, _, message in bench.run().sent]
    return kinds.index("demand"), kinds.index("outcome")


def cut_at(bench, count, fault):
    publish = bench.publish

    def counting(sender, out):
        if len(bench.sent) == count:
            fault()
        publish(sender, out)

    bench.publish = counting
    return bench


@pytest.mark.parametrize("horizon", [1, 2])
def test_an_outage_over_the_start_of_a_slot_costs_its_trade_at_whatever_step_it_comes(horizon):
    first, signs = until_trustee_signs(bench_of(slots=2, horizon=horizon))
    for count in [*range(first, signs - 6, 13), signs - 6]:
        bench = bench_of(slots=2, horizon=horizon)
        cut_at(bench, count, lambda bench=bench: bench.outage(200)).run()
        assert (bench.missed, bench.traded) == (["late", None], [False, True]), count
        assert_sound(bench)


def test_an_outage_while_they_sign_never_leaves_them_with_two_outcomes():
    _, signs = until_trustee_signs(bench_of(slots=2))
    for count in range(signs - 5, signs + 6):
        bench = bench_of(slots=2)
        cut_at(bench, count, lambda bench=bench: bench.outage(200)).run()
        assert bench.complete and bench.traded[1] and not bench.noticed("another outcome")


def test_the_homes_hear_of_a_trade_in_time_even_if_the_sfc_keeps_it_from_them():
    bench = bench_of(slots=1)
    bench.hears = lambda party, topic, message: topic != "award"
    bench.at(-100, lambda: heard.append(tables.SALES.get(bench.books["ru1"])))
    heard = []
    bench.run()
    assert heard[0] and heard[0].offered == [2]


def test_a_home_that_hears_of_its_sale_late_says_so():
    bench = bench_of(slots=2)
    bench.hears = lambda party, topic, message: party != "ru1" or not -119.995 < bench.now < 50
    assert bench.run().noticed("only after that began") == {"ru1"}


@pytest.mark.parametrize("party", [*THREE, "ru1"])
def test_a_party_that_is_killed_in_a_window_and_comes_back_late_stops_nothing_else(party):
    first, signs = until_trustee_signs(bench_of(slots=2))
    for count in range(first, signs - 6, 19):
        bench = bench_of(slots=2)
        cut_at(bench, count, lambda bench=bench: bench.at(bench.now, bench.crash, party, 200)).run()
        assert bench.traded == [party == "ru1", True], count
        assert_sound(bench)


@pytest.mark.parametrize("party", THREE)
def test_everyone_waits_for_hours_for_one_of_the_three(party):
    bench = bench_of(slots=5, minutes=60)
    bench.at(10, bench.crash, party, 3 * 3600)
    assert bench.run().traded == [True, False, False, False, True]
    assert bench.noticed("waiting for") or party == SFC
    assert_sound(bench)


def test_a_silent_home_costs_the_others_nothing_and_is_counted_as_soon_as_it_is_back():
    bench = bench_of(timeout=3600)
    bench.at(10, bench.crash, "ru1", 2 * SLOT)
    assert [list(row["left_out"]) for row in bench.run().slots] == [[], ["ru1"], ["ru1"], []]
    assert bench.traded == [True] * 4
    assert_sound(bench)


def test_an_sfc_whose_clock_runs_ahead_cannot_open_windows_early():
    bench = bench_of()
    bench.skew[SFC] = 100
    bench.run()
    assert times(bench, Award)[0] >= -125 and bench.dropped["early"]
    assert min(now for now, sender, each in bench.sent if isinstance(each, Holding) and sender != SFC) >= -125
    assert min(times(bench, Bid)) >= -125
    assert bench.noticed("100 s behind that of the SFC") == {GRID, TRUSTEE, *HOMES}


def test_a_clock_that_is_off_is_reported_once_by_its_owner_and_by_the_sfc():
    bench = bench_of()
    bench.skew["ru2"] = 20
    bench.at(SLOT, bench.skew.clear)
    assert [text.partition(";")[0] for party, text in bench.run().notices if party == "ru2"] == [
        "its clock is 20 s ahead of that of the SFC, or messages take that long",
        "its clock agrees with that of the SFC again",
    ]
    assert bench.noticed("20 s behind that of ru2") == {SFC}


@pytest.mark.parametrize("right", THREE)
def test_one_right_clock_among_the_three_keeps_a_slot_that_has_begun_from_being_traded(right):
    bench = bench_of(begins=10, slots=1)
    bench.skew = dict.fromkeys({*THREE, *HOMES} - {right}, -100)
    assert bench.run().missed == ["late"] and bench.traded == [False]
    assert bench.noticed(f"the {right} calls a slot missed") == set(THREE) - {right}


def test_a_clock_that_is_set_back_by_a_day_and_corrected_costs_only_that_time():
    bench = bench_of()
    bench.at(10, bench.skew.update, {SFC: -86_400})
    bench.at(SLOT + 10, bench.skew.clear)
    assert bench.run().traded == [True, False, True, True]


def without(bench, *slots):
    whole = bench.cast.tariff
    bench.cast.tariff = whole.copy()
    bench.cast.tariff[0, list(slots)] = np.nan
    return whole


@pytest.mark.parametrize("horizon", [1, 4])
def test_a_slot_with_no_tariff_has_no_trade_and_the_others_do(horizon):
    bench = bench_of(horizon=horizon)
    without(bench, 1)
    assert bench.run().missed == [None, "no tariff", None, None] and bench.traded == [True, False, True, True]
    assert bench.noticed("no tariff in time for 1 slot") == {GRID}
    assert_sound(bench)


@pytest.mark.parametrize(("comes", "traded"), [(SLOT - 70, True), (SLOT - 50, False)])
def test_a_late_tariff_counts_until_half_the_lead_has_passed(comes, traded):
    bench = bench_of()
    bench.at(comes, bench.tell_grid, without(bench, 1))
    assert bench.run().traded == [True, traded, True, True]


def test_a_price_that_was_announced_stands_even_after_a_restart():
    bench = bench_of()
    bench.at(10, bench.tell_grid, bench.cast.tariff + 5)
    bench.at(20, bench.crash, GRID, 5)
    assert {row["retail"] for row in bench.run().slots} == {32_000_000}
    assert {price for each in bench.messages(Tariff) for price in each.retail} == {32_000_000}
    assert bench.noticed("has changed for 3 slots") == {GRID}


def test_a_standing_tariff_can_be_changed_with_two_days_notice(few_signs_of_life):
    bench = bench_of(slots=4, minutes=1440)
    bench.at(10, bench.tell_grid, bench.cast.tariff + 5)
    assert [row["retail"] // 10**6 for row in bench.run().slots] == [32, 32, 32, 37]


def test_an_observer_that_comes_late_is_told_the_tariff():
    bench = bench_of()
    bench.at(10, bench._deliver, GRID, "observer", Status(state="ready"))
    assert times(bench.run(), Tariff)[-1] == 10 and bench.messages(Tariff)[-1].start == bench.calendar.stamp(
        1
    )


def test_a_tariff_in_the_wrong_unit_costs_only_its_slot():
    bench = bench_of()
    bench.cast.tariff[0, 2] = 900_000
    assert bench.run().missed == [None, None, "no tariff", None] and bench.noticed("check the unit") == {GRID}


@pytest.mark.parametrize(
    ("offset", "retail", "cause"),
    [
        (0, (10**12,) * 2, "more prices"),
        (0, (30,), "malformed"),
        (SLOT, (30, 30), "unknown"),
        (0, (30,) * 6, "mal"),
    ],
)
def test_a_home_books_no_tariff_that_it_could_not_use(offset, retail, cause):
    cast, books = LiveCast(lane(horizon=2)), Journal()
    tariff = Tariff(start=cast.terms.calendar.start + offset, retail=retail, feed_in=(0,) * len(retail))
    with pytest.raises(Dropped, match=cause):
        cast.machine("ru1", books).receive(GRID, tariff, 0)
    assert not books.writes


def give_history(bench, party, kwh):
    for day in range(1, 6):
        for slot in range(4):
            tables.READINGS.put(bench.books[party], Reading(kwh), slot - 96 * day)


def test_a_home_sends_the_bid_that_it_stored_whatever_it_has_read_since():
    bench = bench_of(metered=HOMES, slots=1)
    for ru in HOMES:
        give_history(bench, ru, 3.0)
    bench.hears = lambda party, topic, message: topic != "bid/ru1" or bench.crashes
    bench.at(-119.9, give_history, bench, "ru1", 9.0)
    bench.at(-119.9, bench.crash, "ru1", 0.1)
    assert bench.run().slots[0]["rus"] == 4 and len(bench.messages(Bid, "ru1")) > 1
    assert 0 < tables.SALES.get(bench.books["ru1"]).offered[0] <= 3
    assert_sound(bench)


def test_a_metered_sfc_declares_its_median_and_keeps_to_it_after_a_restart():
    bench = bench_of(metered=[SFC], slots=1)
    for day, kwh in enumerate([5, 9, 7, 1, 30], 1):
        tables.READINGS.put(bench.books[SFC], Reading(kwh), -96 * day)
    bench.at(-119.997, give_history, bench, SFC, 2.0)
    bench.at(-119.997, bench.crash, SFC, 1)
    assert {each.demand_kwh for each in bench.run().messages(Demand)} == {(7.0,)} and bench.traded == [True]


def test_the_trustee_alone_cannot_sign_an_award_as_before_an_upgrade():
    bench = bench_of(slots=1)
    award = Award(slots=(bench.calendar.start,), prices=(None,), shares=(0.0,), absent=((),))
    signature = bench.cast.signing_keys(TRUSTEE).sign(b"award/" + award_digest(award))
    (refusal,) = bench.cast.machine("ru1", Journal()).receive(
        SFC, award.model_copy(update={"confirmation": to_base64(signature)}), 0
    )
    assert refusal.message.reason == "unconfirmed"


@pytest.mark.parametrize("cheat", THREE)
def test_one_who_steers_gets_no_other_price_through(cheat):
    document = lane(slots=1)
    document.setdefault(cheat, {})["behaviour"] = "steer"
    assert LiveBench(LiveCast(document)).run().slots[0]["price"] == bench_of(slots=1).run().slots[0]["price"]
