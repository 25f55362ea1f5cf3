"""The array types that the economics is written in."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Values = Array | float
"""An argument that broadcasts: one number, or one for each RU, slot or price."""


def side_by_side(series: Sequence[Array]) -> Array:
    """By slot and RU, from each RU's series. Copied one at a time, a crowd's would miss the cache at every value."""
    table = np.empty((len(series[0]), len(series)))
    for first in range(0, len(series), 32):
        table[:, first : first + 32] = np.array(series[first : first + 32]).T
    return table
