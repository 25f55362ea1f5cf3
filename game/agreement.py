"""What a community agrees beyond the paper's game: a fee on shared energy, and perhaps the price itself."""

from typing import Literal, NamedTuple

import numpy as np

from commonwatt.game.arrays import Array, Values

TICKS = 1_000_000
"""Ticks in a cent. Every price that is asked is a whole number of ticks."""

PriceRule = Literal["game", "mid-market"] | float


def worth(retail: Values, fee: float) -> Values:
    """What a home's kWh saves the SFC before its price. On a tick, so that a price can equal it exactly."""
    return np.rint((retail - fee) * TICKS) / TICKS if fee else retail


def mid_market(retail: Values, feed_in: Values, fee: float) -> Array:
    """The price that gives seller and buyer the same gain over the grid."""
    return np.asarray((np.maximum(feed_in, 0.0) + retail - fee) / 2)


class Agreement(NamedTuple):
    price: PriceRule = "game"
    fee: float = 0.0
    """Cents that the buyer pays the grid on each shared kWh."""

    @property
    def sets_price(self) -> bool:
        return self.price != "game"

    def ticks(self, retail: Values, feed_in: Values) -> Array:
        """The price that it sets, in ticks. 0 where that is below feed-in, or above retail less the fee."""
        cents = self.price if isinstance(self.price, int | float) else mid_market(retail, feed_in, self.fee)
        price, low, high = (np.rint(each * TICKS) for each in (cents, feed_in, retail - self.fee))
        return np.where((price >= np.maximum(low, 1)) & (price <= high), price, 0.0)

    def dearest(self, retail: Array, feed_in: Array) -> Array:
        """The highest price that a home can be offered."""
        return self.ticks(retail, feed_in) / TICKS if self.sets_price else np.asarray(worth(retail, self.fee))


GAME = Agreement()
"""The paper's market."""
