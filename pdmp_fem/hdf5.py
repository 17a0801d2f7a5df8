"""h5py, loaded so that it keeps to its own HDF5.

PETSc's wheel brings another HDF5 and makes its symbols global. An h5py loaded after it would bind to those, and fail.
"""

import os
import sys

_flags = sys.getdlopenflags() if hasattr(os, "RTLD_DEEPBIND") and "petsc4py" in sys.modules else None
if _flags is not None:
    sys.setdlopenflags(_flags | os.RTLD_DEEPBIND)
try:
    import h5py
finally:
    if _flags is not None:
        sys.setdlopenflags(_flags)

__all__ = ["h5py"]
