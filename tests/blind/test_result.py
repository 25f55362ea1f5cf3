"""A blind market gives Algorithm 1's answer, and a home that is missing or sends nonsense costs that home alone."""

import random
from functools import cache

import pytest
from pytest import approx

import commonwatt
from commonwatt.protocol.books import CHECKS, PAYOUTS, SALES
from commonwatt.protocol.machine import MarketError
from commonwatt.protocol.messages import Award, Bid, Price, Reminder, Share
from commonwatt.protocol.terms import GRID, SFC, THREE, TRUSTEE
from tests.support import SHARED, needs_shared, schedules
from tests.support.bench import Bench, Cast
from tests.support.blind import KS, blind


def played(document, parties=None):
    return Bench(Cast(document)).run(parties)


def random_community(seed, offers):
    rng, slots = random.Random(seed), 6

    def series(*choices):
        return [rng.choice([*choices, rng.uniform(0, choices[-1])]) for _ in range(slots)]

    return {
        "time": {"slots": slots},
        "market": {
            "offers": offers,
            "search": "sweep",
            "min_sellers": 1,
            "step": rng.choice([1.5, 3.7]),
            "horizon": rng.choice([1, 4, 6]),
            "cost": ["capped", "paper"][seed % 2],
            "timeout": 120,
        },
        "grid": {"retail": series(5, 31.37, 60), "feed_in": series(-4, 0, 8.45)},
        "sfc": {"demand": series(0, 0.001, 3, 40)},
        "ru": [
            {
                "name": f"h{n}",
                "generation": series(0, 4, 12),
                "k": rng.uniform(5, 300),
                "essential": series(0, 2),
            }
            for n in range(rng.randint(1, 6))
        ],
    }


def assert_same_costs(ours, sweep):
    for row, expected in zip(ours, sweep, strict=True):
        assert row["cost"] == approx(expected["cost"], abs=1e-4)
        assert row["bought_kwh"] == approx(expected["bought_kwh"], abs=1e-5)


@pytest.mark.parametrize("seed", range(16))
def test_random_communities_cost_what_the_direct_sweep_does(seed):
    bench = played(random_community(seed, "blind"))
    assert_same_costs(bench.slots, played(random_community(seed, "direct")).slots)
    schedules.check_algorithm_1(bench)
    assert bench.complete and not bench.messages(Reminder)


@pytest.mark.parametrize("seed", range(20))
def test_however_senders_overtake_each_other_nobody_waits_for_a_retry(seed):
    bench, rng = Bench(Cast(blind(KS[:3], slots=2, step=26, timeout=600))), random.Random(seed)
    bench.latency = cache(lambda sender, reader: rng.choice([0.001, 0.01, 0.1]))
    assert bench.run().now < 60 and bench.complete


def test_a_random_community_costs_the_same_through_a_broker(tmp_path):
    ours, sweep = (
        commonwatt.run(commonwatt.load(random_community(3, offers)), out=tmp_path / offers)
        for offers in ("blind", "direct")
    )
    assert_same_costs(ours.slots, sweep.slots)
    assert ours.cost < ours.baseline_cost and ours.summary["clearing"]["agreed"] == 1


@needs_shared
def test_the_fontana_week(tmp_path):
    overrides = {
        "market.offers": "blind",
        "market.min_sellers": 1,
        "market.horizon": 24,
        "market.timeout": 120,
    }
    scenario = commonwatt.load(SHARED / "scenarios" / "fontana-week.toml", overrides)
    assert commonwatt.run(scenario, out=tmp_path).cost == approx(77_509.77, abs=0.01)


def test_a_price_with_too_few_sellers_cannot_win():
    """The first home alone could meet the demand at the lowest price. The third sells only above 300/11."""
    ks = (20, 200, 300)
    prices = [played(blind(ks, demand=5, min_sellers=n)).slots[0]["price"] for n in (1, 2, 3)]
    assert prices == [8_460_000, 20_450_000, 28_450_000]
    assert played(blind((20, 200, 900), demand=5)).slots[0]["price"] is None


def without_last_home(**keys):
    return [(row["price"], row["cost"]) for row in played(blind(KS[:-1], **keys)).slots]


def test_a_home_that_never_comes_costs_that_home_alone_and_the_rest_are_paid():
    bench = played(blind(slots=2), [*THREE, "ru1", "ru2", "ru3", "ru4"])
    assert [(row["price"], row["cost"]) for row in bench.slots] == without_last_home(slots=2)
    assert [row["left_out"] for row in bench.slots] == [{"ru5": "silent"}, {"ru5": "away"}]
    assert [bill.cents > 0 for bill in PAYOUTS.get(bench.books[GRID]).bills.values()] == [True] * 4 + [False]


def test_a_planned_absence_spends_no_timeout_and_the_home_returns():
    document = blind(slots=3) | {"faults": {"offline": [{"ru": "ru5", "first": 2}]}}
    bench = played(document)
    assert [row["rus"] for row in bench.slots] == [5, 4, 5] and not bench.messages(Reminder)
    assert bench.complete


def test_fewer_homes_than_min_sellers_are_never_searched():
    bench = played(blind(), [*THREE, "ru1", "ru2"])
    assert bench.slots[0]["price"] is None and not bench.messages(Share)


def test_a_home_that_sends_nonsense_is_named_and_barred_to_the_months_end():
    document = blind(slots=3)
    document["time"]["start"] = "2024-01-31T22:00:00"
    document["ru"][-1]["behaviour"] = "nonsense"
    bench = played(document)
    assert [(row["price"], row["cost"]) for row in bench.slots] == without_last_home(slots=3)
    assert [row["left_out"] for row in bench.slots] == [{"ru5": "impossible"}] * 3
    checks = {first: (check.month, check.culprits) for first, check in CHECKS.scan(bench.books[TRUSTEE])}
    assert checks == {0: ("2024-01", ("ru5",)), 2: ("2024-02", ("ru5",))}
    assert sum("ru5 sent impossible amounts" in text for _, text in bench.notices) == 2 * len(THREE)
    assert [sale.left_out for _, sale in SALES.scan(bench.books["ru5"])] == [1, 1, 1]
    schedules.check_opened_once(bench)


@pytest.mark.parametrize("down", [GRID, TRUSTEE])
def test_without_one_of_the_three_the_market_waits_and_never_falls_back(down):
    bench = Bench(Cast(blind(outage=20)))
    bench.before_step = lambda party: (float("inf"), None) if party == down and bench.messages(Bid) else None
    with pytest.raises(MarketError, match=f"{down}.* does not answer"):
        bench.run()
    assert bench.now > 20 and not bench.messages(Award) and not bench.messages(Price)
    bench.before_step = lambda party: None
    assert bench.run([SFC, down]).slots == played(blind()).slots


@pytest.mark.parametrize("policy", ["paper", "optimal"])
def test_a_battery_keeps_its_limits_and_the_books_agree(policy):
    sun = [0, 0, 6, 9, 2, 0] * 4
    document = blind((20, 30, 40), slots=24, generation=sun, demand=6, horizon=6)
    document["time"]["minutes"] = 240
    document["grid"]["retail"] = [20, 20, 30, 30, 60, 30] * 4
    plain = sum(row["cost"] for row in played(document).slots)
    document["sfc"]["battery"] = {"capacity": 15, "power": 2, "policy": policy}
    bench = played(document)
    assert sum(row["cost"] for row in bench.slots) < plain
    for row in bench.slots:
        assert -1e-9 <= row["stored_kwh"] <= 15 + 1e-9 and abs(row["battery_kwh"]) <= 8 + 1e-9
        assert row["bought_kwh"] + row["grid_kwh"] == approx(row["demand_kwh"] + row["battery_kwh"], abs=1e-7)
        assert row["grid_kwh"] >= 0
    schedules.check_bills(bench, sum(row["bought_kwh"] * (row["price"] or 0) / 1e6 for row in bench.slots))
    assert bench.complete
