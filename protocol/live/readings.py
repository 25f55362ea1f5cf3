"""A metered party's readings, and what it forecasts from them: a home's offers, or the SFC's demand."""

from dataclasses import dataclass

import numpy as np

from commonwatt.game import ru
from commonwatt.game.arrays import Array, Integers
from commonwatt.game.forecast import DAYS, History, from_history, measured_before, slots_looked_back
from commonwatt.protocol.books import DECLARED, READINGS, Books, Reading, Shelf
from commonwatt.protocol.ru.household import Household, Outlook
from commonwatt.protocol.terms import Pinned, Terms
from commonwatt.protocol.units import MAX_OFFER


class Metering(Pinned):
    """What a party with a meter brings to the market, beside its readings."""

    earlier: dict[int, Reading] = {}  # noqa: RUF012
    """Its history from before it joined, by slot. Slots before the market's first count down from -1."""
    essential_share: float = 1.0
    reference_price: float | None = None
    """Given for a home that cuts back when the price is high."""


def read_so_far(books: Shelf, slots: int) -> tuple[Array, list[int]]:
    """The kWh of the first so many slots, NaN where there is no reading, and the slots that are estimated."""
    kwh, estimated = np.full(slots, np.nan), []
    for slot, reading in READINGS.scan(books):
        if 0 <= slot < slots:
            kwh[slot] = reading.kwh
            estimated += [slot] * reading.estimated
    return kwh, estimated


class Readings:
    """It holds none in memory, so a party that runs for years does not grow."""

    def __init__(self, terms: Terms, metering: Metering, books: Books) -> None:
        self._terms, self._metering, self._books = terms, metering, books

    def add(self, slot: int, reading: Reading) -> bool:
        """Whether it is the slot's first. No later one counts."""
        if new := READINGS.get(self._books, slot) is None:
            READINGS.put(self._books, reading, slot)
        return new

    def forecast(self, slots: Integers, prices: Array, ratios: Array) -> Array:
        """As `from_history`, for slots of one window."""
        terms, minutes = self._terms, self._terms.calendar.minutes
        measured = measured_before(slots, terms.horizon, terms.lag)
        wanted = slots_looked_back(slots, measured, minutes, DAYS)
        first = int(wanted.min())
        values = np.zeros((3, int(wanted.max()) - first + 1))
        for slot in np.unique(wanted).tolist():
            values[:, slot - first] = self._values(slot)
        history = History(values[0], values[1], values[2], minutes)
        return from_history(history, slots - first, measured - first, prices, ratios)

    def _values(self, slot: int) -> tuple[float, float, float]:
        """`k`, generation and essential. An estimate spreads a day's export over its night, so it is left out."""
        reading, metering = READINGS.get(self._books, slot), self._metering
        if reading is None or reading.estimated:
            reading = metering.earlier.get(slot)
        if reading is None:
            return 0.0, np.nan, 0.0
        if metering.reference_price is None or reading.generation is None or reading.load is None:
            return 0.0, min(max(reading.kwh, 0.0), MAX_OFFER), 0.0
        k, essential = ru.calibrate(reading.load, metering.reference_price, metering.essential_share)
        return float(k), reading.generation, float(essential)

    def declare(self, window: range) -> tuple[float, ...]:
        """The SFC's demand: the median of its earlier days. It is stored, since a window takes only one."""
        if (declared := DECLARED.get(self._books, window.start)) is None:
            half = np.full(len(window), 0.5)
            declared = tuple(self.forecast(np.array(window), half, half).tolist())
            DECLARED.put(self._books, declared, window.start)
        return declared


@dataclass(frozen=True, kw_only=True)
class MeteredHousehold(Household):
    """Its series are all 0: it knows nothing of a slot in advance."""

    readings: Readings

    def _from_history(self, slots: Integers, cents: Array, ratios: Array, outlook: Outlook) -> Array:
        return self.readings.forecast(slots, cents, ratios)
