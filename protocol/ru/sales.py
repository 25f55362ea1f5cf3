"""What an RU has sold, slot by slot, read from its books."""

from itertools import repeat
from typing import NamedTuple

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.protocol.books import SALES, Shelf
from commonwatt.protocol.units import PER_CENT


class Sales(NamedTuple):
    """Each array has a value for every slot that is settled so far."""

    prices: Array
    """Cents per kWh. NaN where this RU did not trade."""
    offered: Array
    shares: Array
    feed_in: Array
    retail: Array
    """Both in cents per kWh. NaN where this RU did not hold the tariff."""
    left_out_slots: int
    answered_slots: int


def sales_in(books: Shelf) -> Sales:
    rows: list[tuple[float | None, ...]] = []
    left_out = answered = 0
    for _, sale in SALES.scan(books):
        tariff = sale.feed_in or repeat(None), sale.retail or repeat(None)
        rows += zip(sale.prices, sale.offered, sale.shares, *tariff, strict=False)
        left_out += sale.left_out
        answered += sale.answered * len(sale.prices)
    prices, offered, shares, feed_in, retail = np.array(rows, float).reshape(-1, 5).T
    return Sales(
        prices / PER_CENT, offered, shares, feed_in / PER_CENT, retail / PER_CENT, left_out, answered
    )
