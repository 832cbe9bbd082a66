"""Names for the array types in annotations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


def reflected(points: Floats) -> Floats:
    """Points outside the unit cube, mirrored back into it at its faces."""
    return abs((points + 1) % 2 - 1)
