"""Small blind markets on the bench, for tests in which one party cheats."""

from functools import cache

from commonwatt.protocol.books import OUTCOMES, SALES
from commonwatt.protocol.messages import Opening, Trouble
from commonwatt.protocol.terms import THREE
from tests.support import community
from tests.support.bench import Bench, Cast

KS = (90, 105, 120, 135, 150)
HOMES = {f"ru{n}" for n in range(1, len(KS) + 1)}


def blind(ks=KS, **keys):
    return community(ks, **{"offers": "blind", "step": 4} | keys)


def bench_of(ks=KS, **keys):
    return Bench(Cast(blind(ks, **keys)))


@cache
def honest(ks=KS, **keys):
    return bench_of(ks, **keys).run()


def trades(bench):
    return [(row["price"], row["cost"]) for row in bench.slots]


def others(cheat):
    return set(THREE) - {cheat}


def assert_given_up_with_nothing_opened(bench, cheat):
    """Every honest party knows that the window was given up, and none has sent a share of its answer."""
    assert not [each for party in others(cheat) for each in bench.messages(Opening, party) if not each.month]
    assert [(row["price"], row["degraded"]) for row in bench.slots] == [(None, True)]
    for party in others(cheat):
        outcome = OUTCOMES.get(bench.books[party])
        assert outcome.void and outcome.supply_kwh == (0,) and Trouble.of(outcome.endorsements).failed_checks
    assert all(SALES.get(bench.books[home]).trouble.failed_checks for home in bench.cast.homes)
    assert bench.noticed("checks failed: [1-9]") >= others(cheat) | set(bench.cast.homes)


def stopped_at(bench, is_next):
    """The market, stopped just before such a message reaches anyone."""

    def hears(reader, topic, message):
        if is_next(message):
            raise InterruptedError
        return True

    bench.hears = hears
    try:
        bench.run()
    except InterruptedError:
        bench.hears = lambda *_: True
        return bench
    raise AssertionError("no such message was sent")
