"""Clearing waits for every member or for a deadline, and what it has paid stays paid. In simulated time."""

import math

import pytest

from commonwatt.protocol.books import CLEARED
from commonwatt.protocol.crypto.sealing import Total, seal
from commonwatt.protocol.grid.clearing import Accounts
from commonwatt.protocol.messages import Call, Invoice, Order, Receipt
from commonwatt.protocol.terms import GRID, SFC
from tests.support import community
from tests.support.bench import Bench, Cast, Journal

KINDS = ("direct", "masked")
MONTH = "2024-01"


def cast_of(offers, ks=(90, 120, 150)):
    document = community(ks, slots=2, offers=offers)
    document["time"]["start"] = "2024-01-31T23:00:00"
    return Cast(document)


class Desk:
    """The grid alone, once January's order has come: ru3's group is owed `owed`."""

    def __init__(self, offers, owed):
        self.cast, self.books, self.now = cast_of(offers), Journal(), 0.0
        self.group = self.cast.group_of["ru3"]
        self.others = self.cast.groups[self.group][:-1]
        self.restart()
        order = Order(
            slots=(self.cast.terms.calendar.start,), grid_kwh=(0.0,), owed={MONTH: {self.group: owed}}
        )
        self.grid.receive(SFC, order, 0)

    def restart(self):
        self.grid = self.cast.machine(GRID, self.books)
        self.grid.start(self.now)

    def invoice(self, ru, cents):
        sealed = seal(Total(1.0, cents), self.cast.terms.community, ru, MONTH, self.cast.public[GRID])
        assert self.grid.receive(ru, sealed, self.now)[0].message == Receipt(month=MONTH)

    def wait(self, seconds):
        self.now += seconds
        while (at := self.grid.alarm) <= self.now:
            self.grid.receive(SFC, Call(phase="opening", only=()), at)
            self.grid.tick(at)

    @property
    def verdict(self):
        return next((row for _, row in CLEARED.scan(self.books) if row.group == self.group), None)


def all_but_ru3_invoiced(offers, lacking):
    desk = Desk(offers, owed=lacking + (0 if offers == "direct" else 200))
    for ru in desk.others:
        desk.invoice(ru, 100)
    return desk


def test_sums_that_happen_to_agree_clear_nothing_before_every_member_has_invoiced():
    desk = Desk("masked", owed=300)
    desk.invoice("ru1", 300)
    desk.wait(400)
    assert desk.verdict is None
    desk.invoice("ru2", 100)
    desk.invoice("ru3", 100)
    assert (desk.verdict.agreed, desk.verdict.paid, desk.verdict.invoiced) == (False, {}, 500)


@pytest.mark.parametrize("offers", KINDS)
@pytest.mark.parametrize("deadline", ["time", "closing"])
def test_at_the_deadline_a_group_is_paid_without_a_member_that_sold_nothing_and_that_is_final(
    offers, deadline
):
    desk = all_but_ru3_invoiced(offers, lacking=0)
    desk.wait(421) if deadline == "time" else desk.grid.receive(SFC, Call(phase="closed"), 1)
    paid = desk.verdict
    assert (paid.agreed, paid.paid, paid.missing) == (True, dict.fromkeys(desk.others, 100), ("ru3",))
    desk.restart()
    desk.invoice("ru3", 50)
    desk.wait(1000)
    assert desk.verdict == paid
    (dispute,) = (row for row in Accounts.read(desk.books, desk.cast.groups).disputes())
    assert dispute.invoiced - dispute.owed == 50


@pytest.mark.parametrize("offers", KINDS)
@pytest.mark.parametrize(("cents", "agreed"), [(70, True), (71, False)])
def test_money_that_is_held_for_a_missing_invoice_is_paid_only_on_the_right_one(offers, cents, agreed):
    desk = all_but_ru3_invoiced(offers, lacking=70)
    desk.wait(421)
    assert (desk.verdict.agreed, desk.verdict.paid, desk.verdict.missing) == (False, {}, ("ru3",))
    desk.invoice("ru3", cents)
    final = desk.verdict
    assert (final.agreed, final.final, final.paid.get("ru3")) == (agreed, True, 70 if agreed else None)
    desk.invoice("ru3", 70)
    assert desk.verdict == final


@pytest.mark.parametrize("offers", KINDS)
def test_a_market_pays_the_others_when_a_home_that_never_sells_has_gone(offers):
    bench = Bench(cast_of(offers, (90, 120, 150, 9000)))
    bench.before_step = lambda party: (math.inf, 0) if party == "ru4" and bench.messages(Invoice) else None
    bench.hears = lambda party, topic, message: topic != "invoice/ru4"
    accounts = Accounts.read(bench.run().books[GRID], bench.cast.groups)
    assert accounts.to_pay == pytest.approx(
        sum(s["bought_kwh"] * (s["price"] or 0) / 1e6 for s in bench.slots)
    )
    assert accounts.to_pay > 100 and len(accounts.verdicts) == 2 * len(bench.cast.groups)
    assert (GRID, "no invoice from ru4; clearing without") in bench.notices
