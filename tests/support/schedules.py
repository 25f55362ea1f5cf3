"""Seeded schedules of loss, duplication, reordering, outages and crashes against the state machines."""

import random
from collections import Counter, defaultdict
from functools import cache

import numpy as np
from pytest import approx

from commonwatt.game import ru
from commonwatt.game.algorithm import algorithm_1
from commonwatt.game.search import Slot
from commonwatt.protocol.books import OUTCOMES, OWN_BILLS, PAYOUTS
from commonwatt.protocol.messages import (
    Award,
    Bid,
    Checked,
    Offer,
    Order,
    Outcome,
    Pin,
    Price,
    Refusal,
    Share,
    Vote,
)
from commonwatt.protocol.ru.sales import sales_in
from commonwatt.protocol.terms import GRID, SFC, TRUSTEE
from commonwatt.protocol.units import to_wire
from commonwatt.scenario.faults import Faults
from tests.support import community
from tests.support.bench import Bench, Cast

TIMEOUT = 5.0
THREE, SIX = (90, 120, 150), (90, 200, 300, 105, 250, 400)
BATTERY = {"capacity": 20, "power": 8, "initial": 6, "charge_below": 40, "discharge_above": 45}
MARKETS = [
    (THREE, {"price_budget": 10}, None),
    (THREE, {"horizon": 2}, BATTERY),
    (SIX, {"group_size": 3, "price_budget": 10, "horizon": 2}, None),
    (THREE, {"offers": "direct", "search": "sweep", "step": 26}, BATTERY),
    ((90, 300), {"offers": "direct", "price_budget": 10}, BATTERY | {"policy": "optimal"}),
    ((90, 120, 200, 300), {"offers": "blind", "step": 13, "min_sellers": 2, "horizon": 3}, BATTERY),
    (
        THREE,
        {"offers": "blind", "step": 26, "min_sellers": 1, "max_offer": 10},
        BATTERY | {"policy": "optimal"},
    ),
]
TURNS = (0, 1, 3, 4, 2, 5, 0, 1, 3, 4, 6)
"""Markets that take longer have fewer turns."""


@cache
def cast_of(number):
    ks, market, battery = MARKETS[number]
    document = community(ks, slots=3, demand=[14, 0, 22], timeout=TIMEOUT, **market)
    document["time"]["start"] = "2024-01-31T23:00:00"  # So that a month ends, and is invoiced, on the way.
    document["grid"]["retail"] = [35, 42, 60]
    document["sfc"] |= {"battery": battery} if battery else {}
    cast = Cast(document)
    return cast, Bench(cast).run()


def play(seed):
    """Even seeds are mild: everyone is back within the timeout. In odd ones they may not be."""
    rng, mild = random.Random(seed), seed % 2 == 0
    cast, calm = cast_of(TURNS[seed // 2 % len(TURNS)])
    chances = {key: rng.uniform(0, 0.1 if mild else 0.3) for key in ("loss", "duplicate", "reorder", "delay")}
    fickle = rng.choice([*cast.homes, None, None]) if not mild else None

    def responses(party):
        """A home that has changed its mind at each restart, which must not change what it already said."""
        scale = rng.uniform(0.5, 1)
        return (lambda price, home: scale * home.generation * price / 60) if party == fickle else None

    bench = Bench(cast, Faults(seed=seed, **chances), responses)
    steps = bench.steps
    victims = [
        rng.choice([SFC, *cast.terms.hubs, *cast.homes]) for _ in range(rng.randint(1, 2 if mild else 4))
    ]
    length = calm.steps
    crashes = {(party, rng.randint(1, length[party])) for party in victims}
    outage_at = rng.randint(1, 2 * length[SFC])

    def before_step(party):
        if party == SFC and steps[SFC] == outage_at:
            bench.broker_back_at = bench.now + rng.uniform(0.5, 2) * TIMEOUT
            for each in cast.roles:
                bench.at(bench.broker_back_at + rng.random(), bench.reconnect, each)
        if (party, steps[party]) in crashes:
            return rng.uniform(0, 0.2 if mild else 2.5) * TIMEOUT, rng.choice([None, 0, 1, 99])
        return None

    bench.before_step = before_step
    bench.run()
    bench.before_step = lambda party: None
    if not bench.complete:  # The market closed while a party was down. Starting all again completes it.
        settled = bench.slots
        assert not mild and bench.run().slots == settled and bench.complete
    assert not mild or bench.slots == calm.slots
    assert not any("check failed" in text for _, text in bench.notices)
    check_settled_once(bench)
    check_books_agree(bench)
    check_opened_once(bench) if cast.terms.blind else check_privacy(bench)
    if fickle is None:
        check_algorithm_1(bench) if cast.terms.blind else check_cheapest_price(bench)
    return bench


def check_settled_once(bench):
    terms = bench.cast.terms
    settled = [key for table, key in bench.books[SFC].writes if table == "windows"]
    assert settled == list(range(0, terms.calendar.slots, terms.horizon))
    for model in (Award, Order):
        for message in bench.messages(model):
            stored = bench.books[SFC].get("windows", terms.calendar.index(message.slots[0]))
            assert message.model_dump(mode="json") == stored[model.kind]
    for party, table in [(GRID, "orders"), *((home, "sales") for home in bench.cast.homes)]:
        assert [key for name, key in bench.books[party].writes if name == table] == settled


def counted(cast, home, row):
    return (home if cast.terms.blind else cast.group_of[home]) not in row["left_out"]


def check_books_agree(bench):
    cast, slots, sold = bench.cast, bench.slots, Counter()
    for home in cast.homes:
        for first, sale in bench.books[home].scan("sales"):
            terms = zip(sale["prices"], sale["shares"], sale["offered"], strict=True)
            for index, (price, share, offered) in enumerate(terms, first):
                absent = not counted(cast, home, slots[index])
                assert price == (None if absent else slots[index]["price"])
                sold[index] += share * offered
    level = BATTERY["initial"] if cast.setup.battery else 0
    for index, row in enumerate(slots):
        assert sold[index] == approx(row["bought_kwh"], abs=1e-6)
        assert row["bought_kwh"] + row["grid_kwh"] == approx(row["demand_kwh"] + row["battery_kwh"])
        level += row["battery_kwh"] * 0.9 if row["battery_kwh"] > 0 else row["battery_kwh"] / 0.9
        assert row["stored_kwh"] == approx(level, abs=1e-6)
    owed = sum(row["bought_kwh"] * (row["price"] or 0) / 1e6 for row in slots)
    if cast.terms.blind:
        check_bills(bench, owed)
        return
    cleared = [row for _, row in bench.books[GRID].scan("cleared")]
    assert len(cleared) == 2 * len(cast.groups)
    paid = sum(cents for row in cleared for cents in row["paid"].values())
    assert paid == approx(owed, abs=1e-3)


def check_bills(bench, owed):
    """With so few trades, one bill covers the whole run. It is each home's own sales, rounded."""
    ((number, payout),) = PAYOUTS.scan(bench.books[GRID])
    assert not payout.impossible
    assert sum(bill.cents for bill in payout.bills.values()) == approx(owed, abs=len(payout.bills) / 2)
    for home, bill in payout.bills.items():
        sales = sales_in(bench.books[home])
        sold = sales.offered * sales.shares
        assert bill == approx((sold.sum(), np.nansum(sold * sales.prices)), abs=0.5 + 1e-6)
        assert OWN_BILLS.get(bench.books[home], number) == bill


def check_privacy(bench):
    """A restart spends no budget, no mask covers two values, and nothing travels unmasked."""
    terms, questions, said = bench.cast.terms, {}, defaultdict(set)
    assert not bench.messages(Refusal)
    for _, sender, message in bench.sent:
        if isinstance(message, Price):
            asked = [(s, p) for s, row in zip(message.slots, message.prices, strict=True) for p in row]
            questions[message.slots[0], message.round] = asked
        elif isinstance(message, Offer):
            assert (message.kwh is None) == (terms.offers == "masked")
            values = [value for row in message.masked or message.kwh for value in row]
            for question, value in zip(questions[message.slot, message.round], values, strict=True):
                said[sender, *question].add(value)
                assert message.masked is None or value > 10**7
    assert all(len(values) == 1 for values in said.values())
    assert max(Counter(key[:2] for key in said).values(), default=0) <= terms.price_budget


def check_cheapest_price(bench):
    """Costs compare like with like: of all prices asked, none is cheaper with the homes that were counted."""
    cast, asked = bench.cast, defaultdict(set)
    for question in bench.messages(Price):
        for stamp, prices in zip(question.slots, question.prices, strict=True):
            asked[stamp].update(prices)
    for row in bench.slots:
        ks = [home.k[0] for name, home in cast.homes.items() if counted(cast, name, row)]
        demand, retail = row["demand_kwh"] + row["battery_kwh"], row["retail"] / 1e6
        savings = [
            (retail - price / 1e6) * min(max(demand, 0), sum(true_offer(price, k) for k in ks))
            for price in asked[row["slot"]]
        ]
        assert row["rus"] == len(ks)
        assert row["cost"] == approx(retail * demand - max(savings, default=0), abs=1e-3)


def check_opened_once(bench, cheat=None):
    """Whatever is retried, a window has one pin and one outcome, a period one list of awards, and a home one bid."""
    said = defaultdict(set)
    for _, sender, sent in bench.sent:
        match sent.pin or sent.outcome if isinstance(sent, Vote) else sent:
            case _ if sender == cheat:
                pass
            case Bid() as bid:
                said["bid", sender, bid.slot].add(bid.words)
            case Pin() as pin:
                said["pin", pin.slot].add(pin.model_dump_json())
            case Checked() as check:
                said["computed", check.slot, check.month].add(check.pin)
            case Outcome() as outcome:
                said["outcome", outcome.slots].add(
                    outcome.model_dump_json(exclude={"endorsements", "confirmation"})
                )
    assert not [key for key, values in said.items() if len(values) > 1]


def check_algorithm_1(bench):
    """Each opened price and total is that of Algorithm 1, on the homes counted and the demand pinned."""
    cast, blind = bench.cast, bench.cast.terms.blind
    for first, outcome in OUTCOMES.scan(bench.books[TRUSTEE]):
        homes = [home for name, home in cast.homes.items() if name not in outcome.left_out]
        opened = zip(outcome.demand_kwh, outcome.prices, outcome.supply_kwh, strict=True)
        for at, (demand, price, total) in enumerate(opened, first):
            slot = Slot(demand, cast.scenario.retail[at], cast.scenario.feed_in[at], blind.margin, blind.cost)
            own = (
                np.array([getattr(home, key)[at] for home in homes])
                for key in ("k", "generation", "essential")
            )
            best = algorithm_1(slot, *own, blind.step, blind.min_sellers)
            assert price == bench.slots[at]["price"] == (best.price and to_wire(best.price))
            assert total == approx(best.offers.sum(), abs=1e-6)


@cache
def true_offer(price, k):
    return float(ru.offer(price / 1e6, k, 10.0, 0.0))


@cache
def _calm_window():
    return Bench(Cast(community((90, 120, 150), offers="blind", step=26))).run()


def crashes(victim):
    """Each step of a window and its bills, cut short: before its commit, and after it with nothing or all sent."""
    return [
        (victim, step, sent) for step in range(1, _calm_window().steps[victim] + 1) for sent in (None, 0, 99)
    ]


def crash(victim, step, sent):
    """Says whether the three had to begin again."""
    calm = _calm_window()
    bench = Bench(calm.cast)
    bench.before_step = lambda party: (0.1, sent) if (party, bench.steps[party]) == (victim, step) else None
    assert bench.run().slots == calm.slots and calm.slots[0]["price"] and bench.crashes == 1
    assert PAYOUTS.get(bench.books[GRID]) == PAYOUTS.get(calm.books[GRID])
    check_opened_once(bench)
    check_settled_once(bench)
    return any(share.attempt for share in bench.messages(Share))
