"""h5py, loaded so that it keeps to its own HDF5.

PETSc's wheel brings another HDF5 and makes its symbols global. An h5py loaded after it would bind to those, and fail.
"""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any

_flags = sys.getdlopenflags() if hasattr(os, "RTLD_DEEPBIND") and "petsc4py" in sys.modules else None
if _flags is not None:
    sys.setdlopenflags(_flags | os.RTLD_DEEPBIND)
try:
    import h5py
finally:
    if _flags is not None:
        sys.setdlopenflags(_flags)

__all__ = ["h5py", "read_hdf5"]


@contextlib.contextmanager
def read_hdf5(path: os.PathLike[str]) -> Iterator[Any]:
    """Open an HDF5 file to read, through Python's own file: HDF5 would take a lock, which a shared disk may lack."""
    with open(path, "rb") as stream, h5py.File(stream, "r") as file:
        yield file
