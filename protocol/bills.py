"""The rules of a blind market's bills, which the three follow on shares and each RU in the clear."""

from collections.abc import Iterable
from typing import NamedTuple

from commonwatt.protocol.calendar import Calendar, month_ends
from commonwatt.protocol.crypto.circuits import FRACTION
from commonwatt.protocol.units import PER_CENT

FEWEST_TRADES = 50
"""A bill over fewer slots is nearly an offer, so such a month carries over, unless it is the last."""


class Period(NamedTuple):
    """What one bill covers."""

    months: tuple[str, ...]
    number: int
    """Of its last month, in the run."""
    slots: range


class Periods:
    def __init__(self, calendar: Calendar) -> None:
        self._months, ends = month_ends(calendar)
        self._ending_at = {end: number for number, end in enumerate(ends)}
        self.closed: dict[str, Period] = {}
        """By their last month."""
        self.carried: set[str] = set()
        """The months that ended no period."""
        self._first: int | None = None
        self._trades = self._carried = 0

    def add_window(self, first: int, shares: Iterable[float]) -> None:
        for slot, share in enumerate(shares, first):
            self.add(slot, share)

    def add(self, slot: int, share: float) -> Period | None:
        """Take each billed slot in turn, with its award's share. Returns the period that ends with it, if any."""
        self._first = slot if self._first is None else self._first
        self._trades += share > 0
        if (number := self._ending_at.get(slot + 1)) is None:
            return None
        if self._trades < FEWEST_TRADES and number + 1 < len(self._months):
            self._carried += 1
            self.carried.add(self._months[number])
            return None
        period = Period(
            self._months[number - self._carried : number + 1], number, range(self._first, slot + 1)
        )
        self.closed[period.months[-1]] = period
        self._first, self._trades, self._carried = None, 0, 0
        return period


def rates(price: int, share: float, per_kwh: int) -> tuple[int, int]:
    """The kWh sold and the cents earned for each unit offered, as whole numbers of 2 to the minus FRACTION."""
    above, below = share.as_integer_ratio()
    return (above << FRACTION) // (below * per_kwh), (above * price << FRACTION) // (
        below * per_kwh * PER_CENT
    )


def rounded(total: int) -> int:
    """A sum of units times rates, to the nearest whole kWh or cent."""
    return (total + (1 << FRACTION - 1)) >> FRACTION
