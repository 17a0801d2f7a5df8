"""LSODA in threads."""

import contextlib
import threading
from collections.abc import Iterator

import numpy as np
import scipy

# Before SciPy 1.17, all of a process's solvers share one state.
_SHARED = np.lib.NumpyVersion(scipy.__version__) < "1.17.0"
_TURN = threading.RLock()


@contextlib.contextmanager
def using_lsoda() -> Iterator[None]:
    """Around the whole life of a solver. Threads take turns where they have to."""
    with _TURN if _SHARED else contextlib.nullcontext():
        yield
