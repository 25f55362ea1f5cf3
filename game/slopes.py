"""Reading a group's summed offers as straight lines in 1/price, which is what a snooper looks for.

By (6), an RU that is off its bounds offers `generation + 1 − k/price`. So the slope of a group's sum is the
total `k` of the members off their bounds, and it changes by one member's `k` where that member meets a bound.
"""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

Point = tuple[float, float]
"""1/price, and the kWh offered there."""

_ROUNDING = 1e-6
"""kWh: masked offers travel as whole milliwatt-hours."""
_COARSEST = 0.05
"""Two prices so close that rounding could move their slope by more than this count as one."""
_SAME = 1e-4
"""Slopes that differ by less than this share are equal, even beyond rounding."""


class Line(NamedTuple):
    """The chord from a cheaper price to a dearer one."""

    first: Point
    last: Point
    straight: bool
    """Whether the sum is known to follow it: it is flat, or a third answer lies on it."""

    @property
    def width(self) -> float:
        return self.first[0] - self.last[0]

    @property
    def slope(self) -> float:
        return (self.last[1] - self.first[1]) / self.width

    @property
    def level(self) -> float:
        """What it would reach at an infinite price."""
        return self.last[1] + self.slope * self.last[0]

    def crossing(self, other: "Line") -> float:
        """The 1/price at which two lines meet, or NaN."""
        turn = self.slope - other.slope
        return (self.level - other.level) / turn if turn else math.nan


def read_lines(prices: Iterable[float], sums: Iterable[float], members: int) -> list[Line]:
    """The chords between the answers, cheapest first. Neighbours that continue each other become one."""
    # Four standard deviations of the difference of two sums, each member having rounded to 1 mWh.
    noise = 4 * math.sqrt(members / 6) * _ROUNDING
    points: list[Point] = []
    for price, kwh in sorted(zip(prices, sums, strict=True)):
        if not points or (points[-1][0] - 1 / price) * _COARSEST > noise:
            points.append((1 / price, kwh))
    lines: list[Line] = []
    for first, last in pairwise(points):
        line = Line(first, last, straight=first[1] == last[1])
        if lines and _continues(lines[-1], line, noise):
            line = Line(lines.pop().first, last, straight=True)
        lines.append(line)
    return lines


def _continues(before: Line, after: Line, noise: float) -> bool:
    slope = before.slope
    return abs(after.slope - slope) <= noise / before.width + noise / after.width + _SAME * slope
