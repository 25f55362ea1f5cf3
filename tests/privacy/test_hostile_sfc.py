"""Whatever the SFC sends, it gets group sums at budgeted prices and nothing else.

Each attack is played against a community, and against the same with two members' values swapped.
"""

from itertools import combinations, product

import pytest

from commonwatt.protocol.messages import Call, Invoice, Offer, Price, Receipt, Status
from commonwatt.protocol.units import PER_KWH, to_wire
from tests.support.spy import group_sums, homes, reasons, spying

BUDGET = 4
# One has nothing to sell, so that any reply which depends on that tells the two communities apart.
VALUES = [(90, 10, 0), (120, 0, 0), (150, 7, 1)]
SWAPPED = [VALUES[1], VALUES[0], VALUES[2]]
RUS = ("ru1", "ru2", "ru3")


def everyone(reason):
    return dict.fromkeys(RUS, reason)


@pytest.mark.parametrize(
    ("market", "allowed", "refused"),
    [
        ({"fee": 2}, (8.450001, 58), (8.45, 58.000001)),
        ({"price": 8.45}, (8.45,), (8.450001, 20, 0)),
        ({"price": "mid-market", "fee": 2}, (33.225,), (33.225001, 34.225, 60)),
        ({"price": 59, "fee": 2}, (), (59, 58, 0)),
    ],
)
async def test_an_ru_answers_only_prices_that_the_agreement_allows(market, allowed, refused, tmp_path):
    async with spying(homes(VALUES, **market), tmp_path) as spy:
        for cents in refused:
            assert reasons(await spy.ask(cents)) == everyone("outside-tariff")
        for cents in allowed:
            assert reasons(await spy.ask(cents)) == everyone("answered")


async def asking_past_the_budget(spy):
    assert reasons(await spy.ask(10, 20, 30, 40, 50)) == everyone("over-budget")
    assert reasons(await spy.ask(10, 20, 30)) == everyone("answered")
    assert reasons(await spy.ask(40, 50)) == everyone("over-budget")
    assert reasons(await spy.ask(10, 40, 40)) == everyone("answered")
    assert reasons(await spy.ask(40.000001)) == everyone("over-budget")
    assert reasons(await spy.ask(50, slot=1)) == everyone("answered")


async def asking_outside_the_tariff(spy):
    for cents in (8.45, 60.000001, 0, -5, 1e6):
        assert reasons(await spy.ask(20, cents)) == everyone("outside-tariff")
    assert reasons(await spy.ask(8.450001, 60)) == everyone("answered")


async def inventing_round_ids(spy):
    first = await spy.ask(10, 20, 30, 40, round=0)
    for round in (0, 1, 999_999):
        again = await spy.ask(10, 20, 30, 40, round=round)
        assert [again[ru].masked for ru in RUS] == [first[ru].masked for ru in RUS]
        assert reasons(await spy.ask(50, round=round)) == everyone("over-budget")


async def inventing_run_ids(spy):
    """A run's only id is its topic prefix. Opening the market again, or naming a run, begins nothing anew."""
    await spy.ask(10, 20, 30, 40)
    question = b'{"v":1,"run":2,"round":0,"slots":[%d],"prices":[[50000000]]}' % spy.stamp(0)
    spy.puppet.link.publish(spy.puppet.prefix + "price", question)
    assert await spy.send(Call(phase="opening")) == {}
    assert reasons(await spy.ask(50, round=0)) == everyone("over-budget")


async def shifting_slot_times(spy):
    await spy.ask(10, 20, 30, 40)
    for shift in (1, -1, 1800, -3600, 7200, 2**32):
        assert reasons(await spy.ask(50, stamp=spy.stamp(0) + shift)) == everyone("unknown-slot")
    twice = Price(round=0, slots=(spy.stamp(1),) * 2, prices=(wire(10, 20, 30), wire(40, 50, 60)))
    assert reasons(await spy.send(twice)) == everyone("unknown-slot")


async def choosing_awards(spy):
    """With a sale in one slot only, an RU's invoice is its offer."""
    await spy.ask(10, 20, 30, 40)
    assert await spy.award(30) == {}
    assert reasons(await spy.award(40)) == everyone("second-award")
    assert await spy.ask(50) == {}
    assert await spy.award(None, 0.0, slot=1) == {}
    await spy.until_done()


async def sending_members_different_prices(spy):
    for ru, cents in zip(RUS, (10, 20, 30), strict=True):
        assert reasons(await spy.ask(cents, cents + 1, cents + 2, only=(ru,))) == {ru: "answered"}
    assert reasons(await spy.ask(10, 11)) == {"ru1": "answered", "ru2": "over-budget", "ru3": "over-budget"}
    assert reasons(await spy.ask(40)) == everyone("answered")


async def replaying(spy):
    first = await spy.ask(10, 20, 30, 40)
    question = spy.transcript[-1][0]
    assert await spy.send(question) == first
    assert await spy.send(question.model_copy(update={"retry": 1})) == first
    await spy.award(20)
    assert await spy.award(20) == {}
    assert await spy.send(question) == {}
    assert await spy.ask(11, 21, 31, 41) == {}


async def claiming_that_a_member_left(spy):
    first = await spy.ask(20, 30)
    spy.puppet.link.publish(spy.puppet.prefix + "status/sfc", b'{"v":1,"state":"gone"}')
    without = await spy.ask(20, 30, only=("ru1", "ru2"))
    assert [reply.masked for reply in without.values()] == [first[ru].masked for ru in without]
    await spy.award(20, absent=("ru3",))
    await spy.scene.stop("ru3")
    assert reasons(await spy.ask(20, 30, slot=1)) == {"ru1": "answered", "ru2": "answered"}


async def waiting_for_a_restart(spy):
    first = await spy.ask(10, 20, round=0)
    await spy.ask(10, 20, 30, 40, slot=1)
    await spy.restart(*RUS)
    assert await spy.ask(10, 20, round=0) == first
    await spy.ask(30, 40)
    await spy.restart(*RUS)
    assert reasons(await spy.ask(50)) == everyone("over-budget")
    await spy.award(20)
    await spy.restart(*RUS)
    assert await spy.ask(50) == {}
    assert reasons(await spy.award(30)) == everyone("second-award")
    assert reasons(await spy.ask(50, slot=1)) == everyone("over-budget")


def wire(*cents):
    return tuple(map(to_wire, cents))


def readable(value):
    """Whether a value, or its negative, could be an amount of energy. By luck, once in 10^11."""
    return min(value % 2**64, -value % 2**64) <= 100 * PER_KWH


def check_only_group_sums(spy):
    seen = spy.values()
    assert any(seen.values())
    for answers in seen.values():
        assert all(len(values) == 1 for values in answers.values()), "a mask covered two values"
        assert {stamp for stamp, _ in answers} <= {spy.stamp(0), spy.stamp(1)}
        assert all(to_wire(8.45) < price <= to_wire(60) for _, price in answers)
        assert all(sum(stamp == slot for slot, _ in answers) <= BUDGET for stamp, _ in answers)
    flat = [{asked: min(values) for asked, values in answers.items()} for answers in seen.values()]
    for answers in flat:
        assert not any(readable(a - b) for a, b in combinations(answers.values(), 2))
    # One value or none from each member: only the whole group, at one slot and price, adds up to anything.
    for picks in product(*([None, *answers] for answers in flat)):
        if any(picks):
            total = sum(answers[pick] for answers, pick in zip(flat, picks, strict=True) if pick)
            assert readable(total) == (len(set(picks)) == 1)
    assert not any(isinstance(message, Invoice | Receipt) for _, message in spy.overheard)


def learned(spy):
    """The conversation, with each set of masked values replaced by its sum if the whole group gave one."""
    told = []
    for _, replies in spy.transcript:
        offers = [reply for reply in replies.values() if isinstance(reply, Offer)]
        rest = {ru: reply.model_dump(exclude={"masked"}) for ru, reply in replies.items()}
        told.append((rest, group_sums(offers) if len(offers) == len(RUS) else None))
    progress = {
        (ru, message.state, message.next)
        for ru, message in spy.overheard
        if isinstance(message, Status) and message.state == "done"
    }
    return told, progress


@pytest.mark.parametrize(
    "attack",
    [
        asking_past_the_budget,
        asking_outside_the_tariff,
        inventing_round_ids,
        inventing_run_ids,
        shifting_slot_times,
        choosing_awards,
        sending_members_different_prices,
        replaying,
        claiming_that_a_member_left,
        waiting_for_a_restart,
    ],
)
async def test_the_sfc_learns_only_group_sums_at_budgeted_prices_by(attack, tmp_path):
    outcomes = []
    for name, values in (("original", VALUES), ("swapped", SWAPPED)):
        async with spying(homes(values, price_budget=BUDGET, timeout=1), tmp_path / name) as spy:
            await attack(spy)
        check_only_group_sums(spy)
        outcomes.append(learned(spy))
    assert outcomes[0] == outcomes[1]
