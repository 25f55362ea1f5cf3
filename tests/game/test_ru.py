import numpy as np
import pytest

from commonwatt.game import ru

K = np.array([90.0, 105, 120, 135, 150])


def test_offers_and_utilities_match_the_reference():
    offers = ru.offer(25.45, K, 10.0, 0.0)
    assert offers == pytest.approx([7.463654, 6.874263, 6.284872, 5.695481, 5.106090], abs=1e-6)
    result = ru.outcome(K, 10.0, 0.0, 8.45, 25.45, offers, 1.0)
    assert result.utility == pytest.approx([303.6285, 323.7607, 346.0431, 370.2055, 396.0379], abs=1e-4)
    assert result.revenue == pytest.approx(25.45 * offers)


def test_no_ru_gains_by_deviating_from_its_best_response():
    """Inequality (13)."""
    rng = np.random.default_rng(0)
    price, k, generation = rng.uniform(-5, 80, 500), rng.uniform(1, 300, 500), rng.uniform(0, 12, 500)
    essential = rng.uniform(0, 1, 500) * generation
    chosen = ru.best_response(price, k, generation, essential)
    others = np.linspace(essential, generation, 200)
    assert np.all((essential <= chosen) & (chosen <= generation))
    assert np.all(ru.utility(k, generation, others, price) <= ru.utility(k, generation, chosen, price) + 1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("price", "essential"), [(0.0, 1.0), (-3.0, 1.0), (50.0, 4.0), (50.0, 9.0)])
def test_nothing_is_offered_for_free_or_out_of_essential_load(price, essential):
    assert ru.offer(price, 20.0, 4.0, essential) == 0


def test_a_calibrated_home_consumes_its_measured_load_at_the_reference_price():
    load = np.array([0.0, 0.4, 3.0])
    k, essential = ru.calibrate(load, 8.45, 0.5)
    assert ru.best_response(8.45, k, 10.0, essential) == pytest.approx(load)
    assert ru.best_response(1000.0, k, 10.0, essential) == pytest.approx(load / 2)


@pytest.mark.parametrize("feed_in", [8.0, 0.0, -4.0])
def test_a_slot_without_trade_gains_and_shifts_nothing(feed_in):
    result = ru.outcome(40.0, 10.0, 0.0, feed_in, np.nan, 3.0, np.nan)
    assert (result.sold_kwh, result.revenue, result.gain, result.shifted_kwh) == (0, 0, 0, 0)
    assert result.utility == pytest.approx(40 * np.log(5) + 48 if feed_in > 0 else 40 * np.log(11))


@pytest.mark.parametrize(
    ("feed_in", "share", "consumed", "exported", "shifted"),
    [(8.0, 0.25, 4.0, 3.75, 0.0), (8.0, 0.75, 3.25, 0.0, 0.75), (-4.0, 0.25, 7.75, 0.0, 2.25)],
)
def test_a_home_gives_up_only_what_its_sale_needs(feed_in, share, consumed, exported, shifted):
    result, sold = ru.outcome(40.0, 10.0, 0.0, feed_in, 20.0, 9.0, share), 9 * share
    assert (result.sold_kwh, result.revenue) == (sold, 20 * sold)
    assert result.utility == pytest.approx(40 * np.log1p(consumed) + 20 * sold + feed_in * exported)
    assert result.shifted_kwh == pytest.approx(shifted)
    assert result.cash_gain == pytest.approx((20 - max(feed_in, 0)) * sold)


def test_an_honest_offer_never_loses_against_the_grid():
    rng = np.random.default_rng(1)
    k, generation, essential = rng.uniform(1, 300, 500), rng.uniform(0, 12, 500), rng.uniform(0, 3, 500)
    feed_in = rng.uniform(-5, 10, 500)
    price = np.maximum(feed_in, 0) + rng.uniform(0.01, 50, 500)
    result = ru.outcome(
        k,
        generation,
        essential,
        feed_in,
        price,
        ru.offer(price, k, generation, essential),
        rng.uniform(0, 1.5, 500).clip(max=1),
    )
    assert result.gain.min() >= -1e-9
    assert result.shifted_kwh.min() >= -1e-9
