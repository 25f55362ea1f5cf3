"""The three compute each home's bill, so no home can take another's money or hold it up."""

import math

import pytest
from pytest import approx

from commonwatt.experiments.dishonest_blind import Alters
from commonwatt.protocol.bills import FEWEST_TRADES
from commonwatt.protocol.books import OWN_BILLS, PAYOUTS
from commonwatt.protocol.crypto.sealing import Total, seal
from commonwatt.protocol.grid.clearing import Accounts
from commonwatt.protocol.machine import Out
from commonwatt.protocol.messages import Award, Invoice, Opening, Order, Receipt
from commonwatt.protocol.parties import Parts
from commonwatt.protocol.ru.blind import BlindRu
from commonwatt.protocol.ru.sales import sales_in
from commonwatt.protocol.terms import GRID, SFC, TRUSTEE
from tests.support import schedules
from tests.support.bench import Bench, Cast
from tests.support.blind import HOMES, bench_of, blind, honest


def accounts(bench):
    return Accounts.read(bench.books[GRID], bench.cast.groups)


def paid(bench):
    return [verdict.paid for verdict in accounts(bench).payments]


def owed(bench):
    return sum(row["bought_kwh"] * (row["price"] or 0) / 1e6 for row in bench.slots)


def test_each_bill_is_its_homes_sales_in_whole_cents_and_kwh():
    bench = honest(slots=3, demand=14)
    schedules.check_bills(bench, owed(bench))
    assert all(
        isinstance(amount, int) for bill in PAYOUTS.get(bench.books[GRID]).bills.values() for amount in bill
    )
    assert not accounts(bench).disputes() and not accounts(bench).differences()


def test_a_bill_is_opened_to_the_grid_and_then_sealed_for_its_home():
    bench = honest(slots=2)
    openings = [
        topic for topic, (*_, sent) in zip(bench.topics, bench.sent, strict=True) if is_of_bills(sent)
    ]
    assert sorted(openings) == ["opening/sfc/grid", "opening/trustee/grid"]
    assert len({receipt.bill for receipt in bench.messages(Receipt)}) == len(HOMES)
    assert [party for party, books in bench.books.items() if books.tables[PAYOUTS.name]] == [GRID]


def is_of_bills(message):
    return isinstance(message, Opening) and message.month


@pytest.mark.parametrize("claim", ["the whole month's payment", "one cent more"])
def test_a_false_invoice_takes_nothing_holds_nobody_up_and_is_reported(claim):
    fair, bench = honest(slots=2), bench_of(slots=2)
    own = PAYOUTS.get(fair.books[GRID]).bills["ru5"]
    total = Total(own.kwh, own.cents + 1 if claim == "one cent more" else owed(fair))
    invoice = seal(total, bench.cast.terms.community, "ru5", "2024-01", bench.cast.public[GRID], True)
    bench.at(0.0015, bench.publish, "ru5", Out("invoice/ru5", invoice))
    assert paid(bench.run()) == paid(fair)
    assert [(each.ru, each.invoiced) for each in accounts(bench).differences()] == [("ru5", total.cents)]
    assert bench.noticed("ru5's invoice for 2024-01 differs from its bill") == {GRID}


def test_an_invoice_of_the_kind_that_other_markets_pay_by_takes_nothing():
    fair, bench = honest(slots=2), bench_of(slots=2)
    invoice = seal(
        Total(60, owed(fair)), bench.cast.terms.community, "ru5", "2024-01", bench.cast.public[GRID]
    )
    bench.at(0.0015, bench.publish, "ru5", Out("invoice/ru5", invoice))
    assert paid(bench.run()) == paid(fair)


def test_a_home_that_leaves_after_selling_is_paid_and_so_are_the_rest():
    bench = bench_of(slots=3)
    bench.before_step = lambda party: (math.inf, 0) if party == "ru5" and len(bench.messages(Award)) else None
    (bills,) = paid(bench.run())
    assert [row["rus"] for row in bench.slots] == [5, 4, 4] and not bench.messages(Invoice, "ru5")
    assert bills["ru5"] == paid(honest())[0]["ru5"] > 0 and bills.keys() == HOMES
    assert sum(bills.values()) == approx(owed(bench), abs=2.5) and not accounts(bench).disputes()


def test_a_negative_bill_is_disputed_and_the_rest_are_paid():
    """The total stays in range, so without max_offer nothing else shows the lie."""

    class Negative(BlindRu):
        def words(self, sweep, energy):
            words = super().words(sweep, energy)
            words[:, 0] = -(energy // 10)
            return words

    bench = bench_of(slots=2, generation=30)
    bench.cast.parts["ru5"] = Parts(blind_ru=Negative)
    (bills,) = paid(bench.run())
    assert bills.keys() == HOMES - {"ru5"} and min(bills.values()) > 0
    assert accounts(bench).disputes()[0].group == "ru5" and bench.noticed(
        "the bill of ru5 .* is impossible"
    ) == {GRID}


def test_the_grid_pays_by_the_awards_whatever_the_sfc_orders():
    bench = bench_of(slots=2)

    def halved(sender, reader, order):
        if not (isinstance(order, Order) and order.owed):
            return order
        return order.model_copy(
            update={"owed": {"2024-01": dict.fromkeys(bench.cast.groups, owed(bench) / 2)}}
        )

    bench.alter = halved
    assert paid(bench.run()) == paid(honest(slots=2)) and accounts(bench).disputes()
    assert bench.noticed("the SFC's order for 2024-01 is not what its awards come to") == {GRID}


@pytest.mark.parametrize("cheat", [SFC, TRUSTEE])
def test_one_who_tampers_with_the_bills_can_only_hold_them_up(cheat):
    class Tampers(Alters):
        def alter(self, number, step):
            spoils = self._job.month and number == 1
            return (
                step._replace(send={to: bytes(len(data)) for to, data in step.send.items()})
                if spoils
                else step
            )

    bench = bench_of(slots=2)
    bench.cast.parts[cheat] = Parts(computation=Tampers)
    assert paid(bench.run()) == [] and not any(map(is_of_bills, bench.messages(Opening)))
    assert bench.noticed("the bills of 2024-01 are held up: their checks keep failing") == {GRID}
    bench.cast.parts.clear()
    assert paid(bench.run()) == paid(honest(slots=2))


def test_a_home_says_if_the_grids_bill_is_not_its_own(monkeypatch):
    from commonwatt.protocol.grid import blind as grid

    seal_bill = grid.seal_bill
    monkeypatch.setattr(grid, "seal_bill", lambda bill, *rest: seal_bill(bill._replace(cents=1), *rest))
    assert bench_of().run().noticed("the grid's bill for 2024-01 is 1 cents .* but its own sales") == HOMES


def across_months(trades_in_january):
    """The last 60 hours of January, and the first two of February."""
    demand = [14] * trades_in_january + [0] * (60 - trades_in_january) + [14, 14]
    document = blind((90, 120, 150), slots=62, demand=demand, horizon=31, step=26)
    document["time"]["start"] = "2024-01-29T12:00:00"
    return Bench(Cast(document)).run()


@pytest.mark.parametrize(
    ("trades", "periods"),
    [
        (2, [("2024-01", "2024-02")]),
        (FEWEST_TRADES - 1, [("2024-01", "2024-02")]),
        (FEWEST_TRADES, [("2024-01",), ("2024-02",)]),
    ],
)
def test_a_month_of_few_trades_carries_over_unless_it_is_the_last(trades, periods):
    bench = across_months(trades)
    payouts = [payout for _, payout in PAYOUTS.scan(bench.books[GRID])]
    assert [payout.months for payout in payouts] == periods
    assert {each.month for each in bench.messages(Invoice)} == {months[-1] for months in periods}
    for home in bench.cast.homes:
        sales, bills = sales_in(bench.books[home]), [payout.bills[home] for payout in payouts]
        assert [bill for _, bill in OWN_BILLS.scan(bench.books[home])] == bills
        assert sum(bill.kwh for bill in bills) == approx(
            (sales.offered * sales.shares).sum(), abs=len(bills) / 2
        )
    assert not accounts(bench).disputes() and bench.complete
