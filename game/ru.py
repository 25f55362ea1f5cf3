"""A residential unit (RU): what it values, how it answers a price, and how it fares."""

from typing import NamedTuple

import numpy as np

from commonwatt.game.arrays import Array, Values

# Stands in for a price of zero or less, at which consuming always beats selling.
_ALMOST_FREE = 1e-100
# kWh. An offer is rounded to whole milliwatt-hours or finer, which must not count as a shortfall.
_ROUNDING = 1e-6


class Outcome(NamedTuple):
    """How an RU fared in each slot. `gain` and `shifted_kwh` compare with selling to the grid alone."""

    sold_kwh: Array
    revenue: Array
    utility: Array
    gain: Array
    shifted_kwh: Array
    cash_gain: Array
    """What the sale earned above the feed-in price, less what the shortfall cost."""
    shortfall_kwh: Array
    """What it sold and did not have."""


def utility(k: Values, generation: Values, consumption: Values, price: Values) -> Array:
    """Equation (1): the worth of what is consumed, plus the revenue from the rest."""
    return np.asarray(k * np.log1p(consumption) + price * (generation - consumption))


def best_response(price: Values, k: Values, generation: Values, essential: Values) -> Array:
    """Equation (6): the consumption that maximises (1), held within [essential, generation].

    An RU that generates less than its essential load consumes all that it generates.
    """
    wanted = k / np.maximum(price, _ALMOST_FREE) - 1.0
    return np.asarray(np.minimum(np.maximum(wanted, essential), generation))


def offer(price: Values, k: Values, generation: Values, essential: Values) -> Array:
    """The energy that an RU would sell at `price`."""
    return np.asarray(generation - best_response(price, k, generation, essential))


def calibrate(load: Values, reference_price: Values, essential_share: Values) -> tuple[Array, Array]:
    """The `k` and `essential` of a home that would consume its measured `load` at `reference_price`."""
    measured = np.asarray(load, dtype=np.float64)
    return np.asarray(reference_price * (1.0 + measured)), np.asarray(essential_share * measured)


def blurred(k: Values, draw: Values) -> Array:
    """The `k` that a home acts on. With one Laplace `draw` for all time, that is metric differential privacy.

    See Chatzikokolakis, Andrés, Bordenabe and Palamidessi (PETS 2013). The metric is |ln(k1 / k2)|.
    """
    return np.asarray(k * np.exp(draw))


def shortfall(sold: Values, spare: Values) -> Array:
    """What an RU sold and did not have."""
    return np.where(sold - spare >= _ROUNDING, sold - spare, 0.0)


def outcome(
    k: Values,
    generation: Values,
    essential: Values,
    feed_in: Values,
    price: Values,
    offered: Values,
    share: Values,
    spare: Values = np.inf,
    retail: Values = np.nan,
) -> Outcome:
    """Score what an RU really offered with its true `k`. `price` is NaN where it did not trade.

    The SFC takes `share` of the offer, and the RU gives up only the consumption that this sale needs. What is
    left goes to the grid, or is curtailed if exporting would cost money. `sold_kwh` and `revenue` count the sale
    to the SFC only. The sale is firm: whatever of it is above `spare`, the RU buys from the grid at `retail`.
    """
    export_price = np.maximum(feed_in, 0.0)
    alone = best_response(export_price, k, generation, essential)
    traded = ~np.isnan(price)
    sold = np.where(traded, share * offered, np.zeros_like(alone))
    lacking = shortfall(sold, spare)
    falls_short = lacking > 0
    consumption = np.clip(generation - np.where(falls_short, spare, sold), 0.0, alone)
    paid = np.where(traded, price, 0.0)
    cash_gain = (paid - export_price) * sold - np.where(falls_short, (retail - export_price) * lacking, 0.0)
    achieved = utility(k, generation, consumption, export_price) + cash_gain
    return Outcome(
        sold_kwh=sold,
        revenue=paid * sold,
        utility=achieved,
        gain=achieved - utility(k, generation, alone, export_price),
        shifted_kwh=alone - consumption,
        cash_gain=cash_gain + 0.0,
        shortfall_kwh=lacking,
    )
