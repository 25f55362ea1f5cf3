"""The forecaster and the settlement of a shortfall, as pure functions."""

import numpy as np
import pytest

from commonwatt.game import ru
from commonwatt.game.forecast import DAYS, History, critical_ratio, from_history, measured_before


def exports(values, minutes=60):
    """A home that changes nothing, whatever the price."""
    return History(np.zeros(len(values)), np.array(values, float), np.zeros(len(values)), minutes)


def offers(history, slot, ratios, horizon=1, prices=20.0):
    slots = np.full(len(ratios), slot)
    prices = np.broadcast_to(prices, len(ratios))
    return from_history(history, slots, measured_before(slots, horizon), prices, np.array(ratios, float))


def at_noon(days):
    values = np.zeros((len(days) + 1, 24))
    values[:-1, 12] = days
    return exports(values.ravel()), 24 * len(days) + 12


def random_home(rng, slots, minutes=60):
    values = rng.uniform(5, 60, slots), rng.uniform(0, 6, slots).round(1), rng.uniform(0, 2, slots).round()
    values[1][rng.random(slots) < 0.1] = np.nan
    return History(*values, minutes)


@pytest.mark.parametrize(
    ("price", "retail", "feed_in", "ratio"),
    [(20, 32, 8, 0.5), (8, 32, 8, 0), (32, 32, 8, 1), (10, 40, -5, 0.25), (9, 8, 8, 0), (1, -3, -5, 0)],
)
def test_the_critical_ratio(price, retail, feed_in, ratio):
    assert critical_ratio(*np.array([[price], [retail], [feed_in]], float)) == [ratio]


def test_it_offers_a_quantile_of_the_same_hour_on_earlier_days():
    found = offers(*at_noon([5, 1, 7, 3]), [0, 0.1, 0.2, 0.4, 0.5, 0.8, 1])
    assert found == pytest.approx([0, 0.5, 1, 3, 4, 7, 7])


def test_with_little_history_it_offers_little():
    assert [offers(*at_noon([4] * days), [1])[0] for days in range(6)] == [0, 1, 2, 3, 4, 4]


def test_it_forgets_old_days():
    assert offers(*at_noon([9] + [2] * (DAYS - 1)), [1]) == [9]
    assert offers(*at_noon([9] + [2] * DAYS), [1]) == [2]


def test_a_day_with_no_reading_is_not_a_day_with_nothing():
    ratios = np.linspace(0, 1, 11)
    with_gaps = offers(*at_noon([5, np.nan, 1, 7, np.nan, 3]), ratios)
    assert with_gaps.tolist() == offers(*at_noon([5, 1, 7, 3]), ratios).tolist()
    assert not offers(*at_noon([np.nan] * 5), ratios).any()


def test_each_earlier_day_counts_with_what_it_had_at_this_price():
    home = History(*np.broadcast_arrays(30.0, np.full(200, 4.0), 0.5), 60)
    prices = np.array([5.0, 10, 15, 20, 25])
    assert offers(home, 199, [1] * 5, prices=prices).tolist() == [0, 2, 3, 3.5, 3.5]


@pytest.mark.parametrize("minutes", [1, 7, 15, 60, 500, 1000, 1440])
@pytest.mark.parametrize("horizon", [1, 5, 24, 200])
def test_it_reads_nothing_that_was_not_measured_when_the_window_was_negotiated(minutes, horizon):
    rng, slots = np.random.default_rng(minutes + horizon), 5 * 1440 // minutes + 3 * horizon
    home, other = random_home(rng, slots, minutes), random_home(rng, slots, minutes)
    first = (slots // horizon - 1) * horizon
    changed = [np.append(a[: first - 1], b[first - 1 :]) for a, b in zip(home[:3], other[:3], strict=True)]
    before, after = (
        [offers(each, slot, [0.3, 1], horizon).tolist() for slot in range(first, first + horizon)]
        for each in (home, History(*changed, minutes))
    )
    assert before == after and np.any(before)


@pytest.mark.parametrize("seed", range(20))
def test_an_offer_never_falls_with_the_price_nor_depends_on_what_else_is_asked(seed):
    rng = np.random.default_rng(seed)
    home, count = random_home(rng, 800), 30
    slots, prices = np.arange(800).repeat(count), np.sort(rng.uniform(4, 70, (800, count))).ravel()
    asked = slots, measured_before(slots, 24), prices, (prices - 4) / 66
    kwh = from_history(home, *asked)
    assert np.diff(kwh.reshape(-1, count)).min() > -1e-12 and kwh.max() > 1
    some = np.flatnonzero(rng.random(len(slots)) < 0.02)
    assert from_history(home, *(each[some] for each in asked)).tolist() == kwh[some].tolist()


@pytest.mark.parametrize("ratio", [0.1, 0.5, 0.8])
def test_it_falls_short_as_often_as_the_ratio_says(ratio):
    home, slots = exports(np.random.default_rng(0).gamma(2, 1, 20_000)), np.arange(1000, 20_000)
    kwh = from_history(home, slots, measured_before(slots, 1), *np.full((2, len(slots)), [[20], [ratio]]))
    assert np.mean(kwh > home.generation[slots]) == pytest.approx(ratio, abs=0.02)


@pytest.mark.parametrize(("feed_in", "floor"), [(8, 8), (-3, 0)])
def test_a_shortfall_is_bought_at_retail_and_the_home_gives_up_only_what_it_delivered(feed_in, floor):
    """At 20 cents it would consume 2 of its 5 kWh. Half of an offer of 10 is taken."""
    short = ru.outcome(60, 5, 0, feed_in, 20, 10, 0.5, spare=3, retail=32)
    exact = ru.outcome(60, 5, 0, feed_in, 20, 3, 1)
    assert (short.sold_kwh, short.revenue, short.shortfall_kwh, short.shifted_kwh) == (5, 100, 2, 3)
    assert short.cash_gain == (20 - floor) * 5 - (32 - floor) * 2
    assert short.gain == pytest.approx(exact.gain - (32 - 20) * 2)


@pytest.mark.parametrize(("price", "offered"), [(20, 2), (20, 3.0000004), (np.nan, 9)])
def test_selling_less_than_it_has_or_a_rounded_offer_or_nothing_is_no_shortfall(price, offered):
    fared = ru.outcome(60, 5, 0, 8, price, offered, 1, spare=3, retail=32)
    assert fared == ru.outcome(60, 5, 0, 8, price, offered, 1) and fared.shortfall_kwh == 0
