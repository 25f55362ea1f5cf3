"""A user's own rule for the price, in place of the search for the least cost."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from numbers import Real
from reprlib import repr as shown

import numpy as np

from commonwatt.errors import RunError
from commonwatt.game.arrays import Array
from commonwatt.game.search import Curve, Slot
from commonwatt.protocol.calendar import Calendar
from commonwatt.protocol.units import to_wire


@dataclass(frozen=True, eq=False)
class SlotMarket:
    """What a pricing rule sees of one slot. Prices are in cents per kWh, and energy is in kWh."""

    start: datetime
    retail: float
    feed_in: float
    demand: float
    """Less the SFC's own generation, and with the battery's charging or discharging."""
    prices: Array
    """The sweep's, in rising order."""
    supply: Array
    """What can be bought at each. In a blind market that is 0 where fewer than `min_sellers` RUs sell."""
    fee: float = 0.0
    """What the SFC pays the grid on each kWh from the RUs."""


Pricing = Callable[[SlotMarket], float | None]


class Pricer:
    def __init__(self, rule: Pricing, calendar: Calendar) -> None:
        self._rule, self._calendar = rule, calendar
        self._outside = 0
        self._first_outside = ""

    def price(self, index: int, slot: Slot, curve: Curve) -> int | None:
        """In wire units. None is no trade, as at a price that one side would refuse."""
        start = self._calendar.local(index)
        prices, supply = curve.prices.copy(), curve.supply.copy()
        market = SlotMarket(start, slot.retail, slot.feed_in, slot.demand, prices, supply, slot.agreement.fee)
        answer: object = self._rule(market)
        if answer is None:
            return None
        if isinstance(answer, np.ndarray) and answer.shape == ():
            answer = answer.item()
        if isinstance(answer, bool) or not isinstance(answer, Real) or not math.isfinite(answer):
            raise RunError(
                f"the pricing function returned {shown(answer)} for the slot at {start.isoformat()}; "
                "it should return a price in cents per kWh, or None for no trade"
            )
        price = to_wire(min(max(float(answer), -1.0), slot.retail + 1))
        if to_wire(max(slot.feed_in, 0.0)) <= price <= to_wire(slot.worth):
            return price
        self._outside += 1
        self._first_outside = self._first_outside or f"{float(answer):g} at {start.isoformat()}"
        return None

    @property
    def warning(self) -> str | None:
        if not self._outside:
            return None
        return (
            f"the pricing function's price was below feed-in, or above retail less any fee, in {self._outside:,} "
            f"of the slots, which had no trade; the first was {self._first_outside}"
        )
