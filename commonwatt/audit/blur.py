"""The most that any attack can be expected to score against a home with blur, even if all others collude.

All that leaves the home is a function of `ln k + x`. So no attack beats one that is told that sum.
"""

import math

import numpy as np

from commonwatt.audit.scoring import TOLERANCE, Range

_WIDTH = math.log((1 + TOLERANCE) / (1 - TOLERANCE))
"""Of the values of `ln k` that one guess is right for."""
_CELLS = 1500
"""About how many the range is cut into, at most."""


def bound(blur: float, k_range: Range | None = None) -> float:
    """The chance of a right guess, by one who knows nothing else of `k`, or that it is uniform in `k_range`."""
    span = math.log(k_range[1] / k_range[0]) if k_range else math.inf
    if not blur or span <= _WIDTH:
        return 1.0
    if span > _CELLS * _WIDTH / 3:  # So wide a range tells next to nothing.
        return 1 - math.exp(-_WIDTH / 2 / blur)
    guessed = min(int(_CELLS * _WIDTH / span), 61) | 1
    step = _WIDTH / guessed
    places, fall = np.arange(round(span / step)), math.exp(-step / blur)
    prior = np.exp(places * step)
    joint = (1 - fall) / (1 + fall) * fall ** np.abs(places[:, None] - places) * prior / prior.sum()
    joint[[0, -1]] /= 1 - fall  # Every sum beyond an end of the range calls for the same guess as that end.
    below = np.cumsum(np.pad(joint, ((0, 0), (1, 0))), axis=1)
    return float((below[:, guessed:] - below[:, :-guessed]).max(axis=1).sum())
