"""A party that restarts from earlier books, with nothing in its own files to say so. Only its peers can."""

from collections import Counter
from functools import cache
from itertools import product

import pytest

from commonwatt.protocol.grid.clearing import Accounts
from commonwatt.protocol.machine import MarketError
from commonwatt.protocol.messages import Receipt, Share, Status
from commonwatt.protocol.terms import GRID, SFC, THREE
from tests.support import community
from tests.support.bench import Bench, Cast


@cache
def calm_market(offers):
    market = {"offers": offers, "step": 26, "price_budget": 10, "min_sellers": 1}
    document = community((90, 120, 150), slots=3, demand=[14, 30, 22], **market)
    document["time"]["start"] = "2024-01-31T23:00:00"
    document["sfc"]["battery"] = {"capacity": 20, "power": 8, "policy": "optimal"}
    return Bench(Cast(document)).run()


def paid(bench):
    verdicts = Accounts.read(bench.books[GRID], bench.cast.groups).payments
    return {(verdict.month, verdict.group): verdict.paid for verdict in verdicts}


def roll_back(offers, victim, step, commits):
    """Kill the victim at a step, and start it again without its last few commits. Says how the market ended."""
    calm = calm_market(offers)
    bench, history, started = Bench(calm.cast), [], []

    def before_step(party):
        if party != victim:
            return None
        if not started or started[-1] is not bench.machines[victim]:
            started.append(bench.machines[victim])
        if not history or history[-1].writes != bench.books[victim].writes:
            history.append(bench.books[victim].copy())
        if bench.steps[victim] != step:
            return None
        bench.at(bench.now, bench.books.__setitem__, victim, history[max(len(history) - 1 - commits, 0)])
        return 0.01, None

    bench.before_step = before_step
    try:
        bench.run()
        if not bench.complete and not started[-1].failure:  # It closed while the victim was down.
            bench.run()
        if failure := started[-1].failure:
            raise failure
    except MarketError as error:
        assert "its books have gone backwards" in str(error), (victim, step, commits)
        assert {party for party, text in bench.notices if "backwards" in text} == {victim}
        assert bench.slots == calm.slots[: len(bench.slots)] or victim == "ru1"
        return "stops"
    assert bench.slots == calm.slots, (victim, step, commits)
    assert paid(bench) == paid(calm) and bench.complete, (victim, step, commits)
    return "recovers"


@pytest.mark.parametrize(
    ("offers", "victim", "endings"),
    [
        *((offers, GRID, {"recovers"}) for offers in ("direct", "masked")),
        *(
            (offers, party, {"recovers", "stops"})
            for offers in ("direct", "masked")
            for party in (SFC, "ru1")
        ),
        *(("blind", party, {"recovers"}) for party in (*THREE, "ru1")),
    ],
)
def test_it_recovers_with_the_same_money_or_stops_with_the_true_cause(offers, victim, endings):
    """A blind window takes many steps, so there only some are played."""
    last = calm_market(offers).steps[victim]
    cases = list(product(range(2, last), (1, 3, 99)))
    seen = Counter(
        roll_back(offers, victim, *case) for case in (cases if last < 50 else cases[:72:5] + cases[72::61])
    )
    assert seen.keys() == endings


@pytest.mark.parametrize("victim", THREE)
def test_one_that_loses_its_books_during_the_last_bills_holds_nobody_up(victim):
    calm = calm_market("blind")
    bench = Bench(calm.cast)
    empty = bench.books[victim].copy()

    def before_step(party):
        last_bills = (share for share in bench.messages(Share) if share.month == "2024-02")
        if party != victim or bench.crashes or not any(last_bills):
            return None
        bench.at(bench.now, bench.books.__setitem__, victim, empty)
        return 0.01, None

    bench.before_step = before_step
    assert paid(bench.run()) == paid(calm) and bench.complete and bench.crashes == 1
    assert not bench.noticed("held up")


def test_one_ru_cannot_stop_the_sfc_by_claiming_to_be_ahead():
    calm = calm_market("direct")
    bench, lie = Bench(calm.cast), Status(state="ready", next=calm.cast.terms.calendar.stamp(3))
    publish = bench.publish
    bench.publish = lambda sender, out: publish(
        sender, out._replace(message=lie) if out.topic == "status/ru1" else out
    )
    assert bench.run().slots == calm.slots


def test_a_market_without_faults_asks_for_no_invoice_twice():
    assert not any(receipt.lacks for receipt in calm_market("masked").messages(Receipt))
