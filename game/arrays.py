"""The array types that the economics is written in."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Values = Array | float
"""An argument that broadcasts: one number, or one for each RU, slot or price."""
