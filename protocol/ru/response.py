"""A user's own way of answering prices, and what it is told in return."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from reprlib import repr as shown
from typing import Any, Protocol

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.protocol.machine import MarketError


@dataclass(frozen=True)
class Home:
    """What a response function knows of its RU in one slot. Energy is in kWh."""

    start: datetime
    k: float
    generation: float
    essential: float


@dataclass(frozen=True)
class Sale:
    """How one slot ended for an RU. Money is in cents, and `gain` is over selling to the grid alone."""

    start: datetime
    price: float | None
    """None if this RU had no part in a trade. The amounts are then 0."""
    offered_kwh: float
    sold_kwh: float
    revenue: float
    gain: float


class CurveResponse(Protocol):
    def offer_curve(self, prices: Array, home: Home, /) -> Any:
        """The kWh offered at each of one slot's prices."""


Response = Callable[[float, Home], float] | CurveResponse
"""From a price in cents per kWh to the kWh offered. Either form may also have a method `settled(sale)`."""


def method_of(response: object, name: str) -> Callable[..., Any] | None:
    """A response's own data may bear the same name."""
    found = getattr(response, name, None)
    return found if callable(found) else None


class Responder:
    """A response as an RU calls it. It outlives the RU's restarts, so that it hears of no sale twice."""

    def __init__(self, response: Any) -> None:
        self._answer: Callable[[float, Home], float] = response
        self._curve, self._settled = method_of(response, "offer_curve"), method_of(response, "settled")
        self.told = 0
        """How many slots it has been told of."""

    @property
    def learns(self) -> bool:
        return self._settled is not None

    def offers(self, prices: Array, home: Home) -> Array:
        if self._curve:
            answer = self._curve(prices.copy(), home)
        else:
            answer = [self._answer(price, home) for price in prices.tolist()]
        kwh = self._numbers(answer, prices, home)
        if not (possible := (kwh >= 0) & (kwh <= home.generation)).all():
            at = int(possible.argmin())
            raise MarketError(
                f"the response function offered {kwh[at]:g} kWh at price {prices[at]:g} in the slot at "
                f"{home.start.isoformat()}; an offer must be between 0 and the generation"
            )
        return kwh

    def _numbers(self, answer: Any, prices: Array, home: Home) -> Array:
        """One number from `offer_curve` stands for every price."""
        kwh = np.empty(len(prices))
        try:
            numbers = np.asarray(answer) if self._curve else np.array([float(each) for each in answer])
            if numbers.shape in ((), kwh.shape) and answer is not None:
                kwh[:] = numbers
                return kwh
        except (TypeError, ValueError, OverflowError):
            pass
        raise MarketError(
            f"the response function gave {shown(answer)} for the prices {shown(prices.tolist())} in the slot at "
            f"{home.start.isoformat()}; it must give a number of kWh for each"
        )

    def tell(self, sale: Sale) -> None:
        assert self._settled
        self._settled(sale)
        self.told += 1
