"""All the RUs at once: what each offers, and what each has sold."""

from collections.abc import Iterator, Mapping

import numpy as np

from commonwatt.errors import RunError
from commonwatt.game import ru
from commonwatt.game.arrays import Array, Flags, Integers
from commonwatt.protocol.machine import MarketError
from commonwatt.protocol.ru.household import stacked
from commonwatt.protocol.ru.response import Responder
from commonwatt.protocol.units import PER_CENT
from commonwatt.scenario.model import Scenario

_OFFERS_AT_ONCE = 15_000
"""Arrays of this size stay in the processor's cache, and are allocated without a call to the system."""
_FEWEST_PRICES = 8


class Neighbourhood:
    """Its arrays are by slot and RU."""

    def __init__(self, scenario: Scenario, responders: Mapping[str, Responder]) -> None:
        self._outlook, self._ids = scenario.outlook, [unit.id for unit in scenario.rus]
        self.households = [unit.household for unit in scenario.rus if unit.household]
        self.k, self.generation, self.essential = stacked(
            self.households, "stated_k", "generation", "essential"
        )
        self.responders = {column: responders[ru] for column, ru in enumerate(self._ids) if ru in responders}
        self.forecasters = [column for column, home in enumerate(self.households) if home.forecasts]
        self._asked = [*self.responders, *self.forecasters]
        """The RUs whose offers are not their best response."""
        self.present = _presence(scenario)
        self.counted = self.present.copy()
        """Whether the RU's offer was part of the slot's supply."""
        self.offered = np.zeros(self.k.shape)
        """The kWh that it offered at the price found, if it was counted."""

    def answers(self, slots: Integers, prices: Integers) -> Array:
        """Ask each response or forecast for its kWh at each (slot index, wire price), unless it is away."""
        kwh = np.zeros((len(slots), len(self._asked)))
        for own, column in zip(kwh.T, self._asked, strict=True):
            if (asked := self.present[slots, column]).any():
                try:
                    own[asked] = self.households[column].offers(
                        slots[asked], prices[asked], self._outlook, self.responders.get(column)
                    )
                except MarketError as error:
                    raise RunError(f"{self._ids[column]}: {error}") from None
        return kwh

    def offers(self, slots: Integers, prices: Integers, answers: Array) -> Array:
        """Every RU's kWh at the same: its `answers`, or else its best response, or 0 if it is away."""
        values = (series.take(slots, axis=0) for series in (self.k, self.generation, self.essential))
        kwh = ru.offer((prices / PER_CENT)[:, None], *values)
        kwh[:, self._asked] = answers
        kwh[~self.present.take(slots, axis=0)] = 0.0
        return kwh

    def in_parts(self, count: int) -> Iterator[slice]:
        """So many prices, in parts that are quick for `offers`."""
        step = max(_OFFERS_AT_ONCE // len(self._ids), _FEWEST_PRICES)
        return (slice(first, first + step) for first in range(0, count, step))

    def dearest_change(self, window: range) -> Array:
        """For each slot, a price above which no best response offers more. It is 0 where none has anything to sell."""
        at = slice(window.start, window.stop)
        k, generation, essential = self.k[at], self.generation[at], self.essential[at]
        return np.asarray((k / (1 + essential) * (generation > essential)).max(axis=1))

    def tell(self, window: range, prices: Array, shares: Array, feed_in: Array) -> None:
        """Tell each response that learns how the window's slots ended."""
        at = slice(window.start, window.stop)
        for column, responder in self.responders.items():
            if responder.learns:
                own, offered = np.where(self.counted[at, column], prices, np.nan), self.offered[at, column]
                for sale in self.households[column].sales(
                    window, own, offered, shares, feed_in, self._outlook.calendar
                ):
                    responder.tell(sale)


def _presence(scenario: Scenario) -> Flags:
    present = np.ones((scenario.calendar.slots, len(scenario.rus)), bool)
    for column, unit in enumerate(scenario.rus):
        for span in (
            scenario.faults.absences(unit.id, scenario.market.horizon, len(present))
            if scenario.faults
            else ()
        ):
            present[span.start : span.stop, column] = False
    return present
