"""Names for the array types in annotations, and an order that rounding cannot change."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Floats32: TypeAlias = NDArray[np.float32]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = NDArray[Any]


def falling_order(gains: Floats) -> Ints:
    """Return the indices from the highest gain to the lowest. Gains within a billionth of each other go by index."""
    order = np.argsort(-gains)
    ranks = np.cumsum(np.append(False, gains[order[1:]] < gains[order[:-1]] * (1 - 1e-9)))
    return order[np.lexsort((order, ranks))]
