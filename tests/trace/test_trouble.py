import pytest

import commonwatt
from commonwatt.protocol import messages as m
from commonwatt.runs.trace.trouble import Watcher
from commonwatt.simulation.enrolment import manifest_of
from tests.support import community

MANIFEST = manifest_of(commonwatt.load(community(slots=3)))
BEFORE, NOW = map(MANIFEST.terms.calendar.stamp, (0, 1))


def price(round=0, retry=None):
    return "sfc", m.Price(round=round, slots=[NOW], prices=[[10**7]], retry=retry)


def offer(ru="ru1", slot=NOW):
    return ru, m.Offer(slot=slot, round=0, masked=[[1]])


def status(state="ready", next=NOW, **more):
    return "ru1", m.Status(state=state, next=next, **more)


def leave_out(why):
    return "sfc", m.Search(round=0, slots=[], left_out={"group-1": why})


def award(slot):
    return "sfc", m.Award(slots=[slot], prices=[None], shares=[0], absent=[[]])


def pin(attempt=0, stage="search", **left_out):
    return "trustee", m.Pin(slot=NOW, demand_kwh=[1], left_out=left_out, stage=stage, attempt=attempt)


def vote(party, **left_out):
    return party, m.Vote(pin=pin(**left_out)[1].model_copy(update={"bids": "0" * 64}))


def check(passed):
    return "grid", m.Checked(slot=NOW, attempt=0, step=9, passed=passed, pin="0" * 64)


def bid():
    return "ru1", m.Bid(slot=NOW, prices="0" * 16, words="")


def demand(kwh):
    return "sfc", m.Demand(slot=NOW, demand_kwh=[kwh])


def last_trouble(script):
    watcher = Watcher(MANIFEST, 1)
    return [watcher.see(*said) for said in script][-1]


@pytest.mark.parametrize(
    ("label", "script"),
    [
        (None, [price(), offer()]),
        (None, [price(), price(1), offer()]),  # The observer's copy may be overtaken.
        (None, [("sfc", m.Call(phase="opening")), status()]),
        (None, [status(tariff=NOW)]),
        (None, [award(NOW)]),
        ("retry", [price(), price(retry=1)]),
        ("late", [price(), price(retry=1), offer()]),
        ("repeat", [price(), offer(), offer()]),
        ("repeat", [price(), price()]),
        ("too late", [price(), offer(slot=BEFORE)]),
        ("not counted", [price(), leave_out("away"), offer()]),
        ("left out", [price(), leave_out("refused")]),
        ("refused", [("ru1", m.Refusal(slot=NOW, round=0, reason="over-budget"))]),
        ("gone", [status("gone")]),
        ("away", [status("gone", until=NOW)]),
        ("reconnected", [status("gone"), status()]),
        ("back", [price(), offer(), status()]),
        ("behind", [status(next=BEFORE)]),
        ("catch-up", [award(BEFORE)]),
        (None, [demand(1), demand(1)]),
        (None, [bid(), pin()]),
        ("changed", [demand(1), demand(2)]),
        ("late", [("trustee", m.Reminder(slot=NOW)), bid()]),
        ("not counted", [pin(ru1="silent"), bid()]),
        ("missing", [pin(ru1="silent")]),
        ("repeat", [pin(), pin()]),
        ("new attempt", [pin(), pin(1)]),
        ("range check", [pin(), pin(1, "check")]),
        ("new attempt", [pin(), pin(1, "check"), pin(2, "check")]),
        ("left out", [pin(), pin(1, "check"), pin(2, "second-search", ru1="impossible")]),
        (None, [("sfc", m.Call(phase="opening")), ("grid", m.Pairs(announced={})), ("grid", status()[1])]),
        (None, [check(passed=True)]),
        ("check failed", [check(passed=False)]),
        (None, [vote("sfc"), vote("grid")]),
        ("check failed", [vote("sfc"), vote("grid", ru1="silent")]),
        ("stalled", [("grid", m.Stall(slot=NOW, attempt=0))]),
        ("malformed", [("ru1", None)]),
    ],
)
def test_the_last_message_is_labelled(label, script):
    trouble = last_trouble(script)
    assert (trouble and trouble.label) == label


def test_only_the_silent_members_of_a_group_are_marked_missing():
    trouble = last_trouble([price(), *map(offer, ("ru1", "ru3", "ru4", "ru5")), leave_out("silent")])
    assert (trouble.label, trouble.parties) == ("missing", ("ru2",))
