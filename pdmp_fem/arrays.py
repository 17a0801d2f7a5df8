"""Names for the arrays in signatures."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


def new_record(floats: str, integers: str = "", flags: str = "") -> Any:
    """Named numbers that compiled code can change in place, all 0. Each argument lists names, with spaces between."""
    kinds = (floats, float), (integers, np.int64), (flags, np.bool_)
    return np.zeros(1, np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True))[0]
