"""The behaviours that a scenario can ask for, and what each party holds to whatever it is sent."""

import json
from collections import Counter

import numpy as np
import pytest

import commonwatt
from commonwatt.protocol.books import OUTCOMES
from commonwatt.protocol.crypto.pairs import HeldMasks
from commonwatt.protocol.messages import (
    Award,
    Bid,
    Checked,
    Demand,
    Pin,
    Refusal,
    Share,
    Stall,
    Vote,
)
from commonwatt.protocol.sweep import window_sweep
from commonwatt.protocol.terms import GRID, SFC, THREE, TRUSTEE
from commonwatt.protocol.topics import Dropped, from_base64
from tests.support import invoke, schedules
from tests.support.bench import Bench, Cast, Journal
from tests.support.blind import (
    HOMES,
    KS,
    assert_given_up_with_nothing_opened,
    bench_of,
    blind,
    honest,
    others,
    stopped_at,
)


def with_behaviour(party, behaviour, **keys):
    document = blind(**keys)
    document.setdefault(party, {})["behaviour"] = behaviour
    return document


def played(party, behaviour, **keys):
    bench = Bench(Cast(with_behaviour(party, behaviour, **keys))).run()
    schedules.check_opened_once(bench, party)
    return bench


def reasons(bench):
    return Counter(refusal.reason for refusal in bench.messages(Refusal))


def test_overask_has_its_own_prices_refused_and_gets_no_second_opening():
    bench = played(SFC, "overask", slots=2)
    assert reasons(bench) == {"not-the-sweep": 10} and len(bench.messages(Bid)) == 10
    assert bench.dropped["changed demand"] >= 4 and {share.attempt for share in bench.messages(Share)} == {0}
    assert bench.slots == honest(slots=2).slots


def test_snoop_gets_a_retry_with_the_pinned_demand():
    bench = played(SFC, "snoop", slots=2)
    assert [pin.demand_kwh for pin in bench.messages(Pin)] == [(50,)] * 2
    assert bench.dropped["changed demand"] >= 4 and bench.noticed("attempts abandoned: 1") == {*THREE, *HOMES}
    assert bench.slots == honest(slots=2).slots


@pytest.mark.parametrize("cheat", THREE)
def test_tamper_fails_three_checks_and_the_window_has_no_trade(cheat):
    bench = played(cheat, "tamper")
    assert_given_up_with_nothing_opened(bench, cheat)
    assert {check.attempt for check in bench.messages(Checked) if not check.passed} == {0, 1, 2}


@pytest.mark.parametrize("cheat", THREE)
def test_steer_changes_no_price_and_is_named(cheat):
    bench = played(cheat, "steer", slots=2)
    assert bench.slots == honest(slots=2).slots
    assert bench.noticed(f"the {cheat} opened a false share") == others(cheat)
    assert bench.noticed(f"the {cheat} signed another outcome") == others(cheat)
    assert reasons(bench) == ({"unconfirmed": 10} if cheat == SFC else {})


@pytest.mark.parametrize("cheat", THREE)
def test_split_leaves_no_home_out_alone_and_is_named(cheat):
    bench = played(cheat, "split")
    assert_given_up_with_nothing_opened(bench, cheat)
    assert bench.slots[0]["left_out"].keys() == HOMES
    assert bench.noticed(f"the {cheat} signed another pin") == others(cheat)


@pytest.mark.parametrize("cheat", THREE)
@pytest.mark.parametrize("behaviour", ["tamper", "steer", "split"])
def test_through_a_broker_each_slot_has_the_honest_result_or_a_counted_failure(cheat, behaviour, tmp_path):
    document = with_behaviour(cheat, behaviour, slots=2, timeout=120)
    result = commonwatt.run(commonwatt.load(document), out=tmp_path)
    summary, fair = result.summary, behaviour == "steer"
    assert [slot["cost"] for slot in result.slots] == [honest().slots[0]["cost"] if fair else 3000] * 2
    assert summary["degraded_slots"] == (0 if fair else 2)
    assert summary["failed_checks"] == {"tamper": 6, "steer": 0, "split": 2}[behaviour]
    for party in (*others(cheat), "ru1"):
        statement = json.loads(invoke("statement", tmp_path / "parties" / party, "--json"))
        assert statement["failed_checks"] == summary["failed_checks"]
        assert statement["abandoned_attempts"] == summary["abandoned_attempts"]


@pytest.mark.parametrize("max_offer", [12, None])
def test_overstate_is_named_and_left_out_only_with_max_offer(max_offer, tmp_path):
    document = blind(timeout=120, **({"max_offer": max_offer} if max_offer else {}))
    document["ru"][-1]["behaviour"] = "overstate"
    result = commonwatt.run(commonwatt.load(document), out=tmp_path)
    if max_offer:
        assert result.cost == honest(KS[:-1]).slots[0]["cost"] and result.rus[-1]["sold_kwh"] == 0
        assert result.summary["left_out"] == {"impossible": 1}
        assert "ru5" in invoke("statement", tmp_path / "parties" / "trustee")
    else:
        assert result.rus[-1]["sold_kwh"] > 0.99 * result.summary["bought_kwh"] == pytest.approx(49.5)


def restarted(bench, party):
    machine = bench.cast.machine(party, bench.books[party])
    return machine, [out.message for out in machine.start(0)]


@pytest.mark.parametrize("party", [GRID, TRUSTEE])
def test_no_other_demand_is_taken_for_a_window_even_after_a_restart(party):
    bench = stopped_at(bench_of(), lambda message: isinstance(message, Checked))
    machine, _ = restarted(bench, party)
    with pytest.raises(Dropped, match="changed demand"):
        machine.receive(SFC, bench.messages(Demand)[0].model_copy(update={"demand_kwh": (51.0,)}), 0)


@pytest.mark.parametrize("party", THREE)
def test_a_party_that_restarts_signs_the_same_pin_though_a_home_has_gone(party):
    bench = bench_of()

    def before_step(stepping):
        if stepping == party and bench.messages(Checked) and not bench.crashes:
            bench.crash("ru5", float("inf"))
            return 0.1, None
        return None

    bench.before_step = before_step
    assert bench.run().slots == honest().slots and bench.crashes == 2
    schedules.check_opened_once(bench)


@pytest.mark.parametrize("party", [GRID, TRUSTEE])
def test_a_stored_outcome_is_repeated_after_a_restart_and_never_computed_again(party):
    bench = honest(slots=2)
    (machine, _), demand = restarted(bench, party), bench.messages(Demand)[0]
    stored = Vote(outcome=OUTCOMES.get(bench.books[party]))
    for question in (demand, Stall(slot=demand.slot, attempt=1)):
        (answer,) = machine.receive(SFC, question, 0)
        assert answer.message.outcome == stored.outcome
    with pytest.raises(Dropped, match="changed demand"):
        machine.receive(SFC, demand.model_copy(update={"demand_kwh": (1.0,)}), 0)


def refusal_of(award):
    home = honest().cast.machine("ru1", books := Journal())
    (refusal,) = home.receive(SFC, award, 0)
    assert not books.writes
    return refusal.message.reason


@pytest.mark.parametrize("change", [{"prices": (28_450_000,)}, {"shares": (0.5,)}, {"absent": (("ru2",),)}])
def test_a_home_takes_no_award_that_is_altered(change):
    assert refusal_of(honest().messages(Award)[0].model_copy(update=change)) == "unconfirmed"


@pytest.mark.parametrize("lacking", THREE)
def test_a_home_takes_no_award_that_one_of_the_three_has_not_signed(lacking):
    award = honest().messages(Award)[0]
    two = {party: signed for party, signed in award.endorsements.items() if party != lacking}
    hushed = {lacking: award.endorsements[lacking].model_copy(update={"failed": 1})}
    for endorsements in (two, two | {lacking: next(iter(two.values()))}, two | hushed, None):
        assert refusal_of(award.model_copy(update={"endorsements": endorsements})) == "unconfirmed"


@pytest.mark.parametrize("party", THREE)
def test_the_masks_of_any_one_party_leave_a_bid_hidden_and_none_is_used_twice(party):
    """Both slots have the same offers, so equal words would show a mask used twice."""
    bench, words = honest(slots=2), []
    masks = HeldMasks(bench.cast.signing_keys(party))
    for index, bid in enumerate(bench.messages(Bid, "ru1")):
        sweep = window_sweep(bench.cast.terms, range(index, index + 1), (60_000_000,), (8_450_000,))
        sent = np.frombuffer(from_base64(bid.words), "<u8").reshape(-1, 2)
        words += (sent + masks.shares("ru1", sweep.blocks, 0 * sent).sum(axis=0)).ravel().tolist()
    assert len(set(words)) == len(words) == 52 and min(words) > 10**8
