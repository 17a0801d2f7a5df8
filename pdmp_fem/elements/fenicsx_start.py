"""Starting PETSc, which every rank of its communicator must do at the same moment."""

import contextlib
import os
import sys
from typing import Any

from pdmp_fem import hdf5  # noqa: F401
from pdmp_fem.machine import launched


def start_fenicsx(comm: Any = None) -> None:
    """Start PETSc on these ranks; by default, on all. It does nothing if PETSc has been started."""
    if not launched():
        os.environ.setdefault("UCX_TLS", "self,sm,tcp")  # A lone process needs no fabric, and probing one can fail.
    with contextlib.suppress(ImportError):
        import dolfinx_solver  # noqa: F401
    import petsc4py
    from mpi4py import MPI

    # Never twice: each call adds a collective step to the exit, which the other ranks would not take.
    if "petsc4py.PETSc" not in sys.modules:
        petsc4py.init(["pdmp-fem", "-no_signal_handler"], comm=MPI.COMM_WORLD if comm is None else comm)
    import dolfinx.fem.petsc  # noqa: F401
    import slepc4py.SLEPc  # noqa: F401
