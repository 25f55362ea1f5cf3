"""A market that is slow is not dead, and one that is dead is not waited for. In simulated time."""

import math

import pytest

from commonwatt.protocol.machine import MarketError
from commonwatt.protocol.messages import STILL_OPEN, Call, Price, Status
from commonwatt.protocol.terms import GRID, SFC
from tests.support import community
from tests.support.bench import Bench, Cast

PAPER = {"offers": "direct", "search": "sweep"}
KINDS = ("direct", "masked", "blind")


def signs_of_life(bench):
    return bench.messages(Call).count(STILL_OPEN)


@pytest.mark.parametrize("pace", [5, 60])
def test_the_papers_case_at_a_slow_pace(pace):
    bench = Bench(Cast(community(**PAPER)), pace=pace).run()
    assert bench.now > 103 * pace and bench.complete and not bench.notices
    assert (bench.slots[0]["price"], round(bench.slots[0]["cost"], 4)) == (25_450_000, 1914.2883)


@pytest.mark.parametrize("offers", KINDS)
@pytest.mark.parametrize("outage", [2, 300])
def test_a_pause_may_be_longer_than_any_partys_patience(offers, outage):
    cast = Cast(community(slots=3, demand=[50, 0, 0], offers=offers, timeout=0.5, outage=outage, startup=1))
    bench = Bench(cast, pace=60).run()
    assert bench.slots == Bench(cast).run().slots and bench.complete and not bench.notices


@pytest.mark.parametrize("offers", KINDS)
def test_an_absent_home_stops_nobody_with_a_timeout_above_outage_and_startup(offers):
    cast = Cast(
        community(range(90, 150, 10), offers=offers, group_size=3, timeout=600, outage=20, startup=10)
    )
    bench = Bench(cast)
    bench.before_step = lambda party: (math.inf, 9) if party == "ru6" else None
    (slot,) = bench.run().slots
    assert slot["price"] and "silent" in slot["left_out"].values()
    assert [party for party, books in bench.books.items() if not cast.machine(party, books).done] == ["ru6"]


def test_a_sign_of_life_draws_no_answer_and_a_quick_market_sends_none():
    cast = Cast(community(slots=3, **PAPER, step=13))
    quick, slow = Bench(cast).run(), Bench(cast, pace=60).run()
    assert signs_of_life(quick) == 0 < signs_of_life(slow)
    assert len(slow.sent) == len(quick.sent) + signs_of_life(slow)


def test_the_others_still_give_up_on_an_sfc_that_has_died():
    bench = Bench(Cast(community(**PAPER)), pace=5)
    bench.before_step = lambda party: (10_000, 0) if party == SFC and bench.now > 100 else None
    with pytest.raises(MarketError, match="heard nothing from the SFC for 420 s"):
        bench.run()
    assert 500 < bench.now < 530


def test_one_lost_beat_is_no_dead_broker_even_if_a_retry_outlasts_outage():
    bench, lost = Bench(Cast(community(**PAPER, step=26, timeout=600, outage=20))), set()

    def hears(party, topic, message):
        kind = (party, "beat" if isinstance(message, Status) and message.beat else type(message))
        first = kind in ((SFC, "beat"), ("ru1", Price)) and (kind not in lost or bench.now < 100)
        lost.add(kind)
        return not first

    bench.hears = hears
    assert bench.run().slots[0]["rus"] == 5 and (SFC, "beat") in lost
    assert GRID not in dict(bench.notices)
