"""DOLFINx's forms, ∫ w u v, ∫ w ∇u · A ∇v and ∫ w u a · ∇v, compiled once for each kind of element.

FFCx's own cache waits for, or fails on, whatever a killed or a concurrent run has left there. So it works in a new
folder each time, which is filled from our cache and saved to it.
"""

import io
import sysconfig
import tempfile
import zipfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from pdmp_fem.cache import cache_folder, digest, fetch, keep
from pdmp_fem.compiling import compiling
from pdmp_fem.elements.fenicsx_mesh import lagrange
from pdmp_fem.elements.reference import assembly_rule
from pdmp_fem.errors import RunError

# isort: split
import basix.ufl
import dolfinx
import ffcx
import ufl
from mpi4py import MPI


def quadrature_element(dimension: int, degree: int) -> Any:
    """The element whose degrees of freedom are the values at the points of the assembly's rule."""
    rule, cell = assembly_rule(dimension, degree), lagrange(dimension, 1).cell_type
    return basix.ufl.quadrature_element(cell, points=np.ascontiguousarray(rule.points[:, 1:]), weights=rule.weights)


def bound_forms(functions: Any, weight: Any, direction: Any, transport: bool = False) -> list[Any]:
    """The first two forms, or that of `transport`, on a function space. `direction` is A, whose first row is a."""
    mesh = functions.mesh
    degrees = functions.ufl_element().degree, mesh.ufl_domain().ufl_coordinate_element().degree
    forms, w, a = _compiled(mesh.topology.dim, *degrees, transport)
    return [dolfinx.fem.create_form(form, [functions] * 2, mesh, {}, {w: weight}, {a: direction}) for form in forms]


@cache
def _compiled(dimension: int, degree: int, geometry: int, transport: bool) -> tuple[list[Any], Any, Any]:
    mesh = ufl.Mesh(lagrange(dimension, geometry, (dimension,)))
    functions = ufl.FunctionSpace(mesh, lagrange(dimension, degree))
    u, v = ufl.TrialFunction(functions), ufl.TestFunction(functions)
    weight = ufl.Coefficient(ufl.FunctionSpace(mesh, quadrature_element(dimension, degree)))
    direction = ufl.Constant(mesh, (dimension, dimension))
    forms = [weight * integrand * ufl.dx for integrand in (u * v, ufl.dot(direction * ufl.grad(u), ufl.grad(v)))]
    forms = [weight * u * ufl.dot(direction[0, :], ufl.grad(v)) * ufl.dx] if transport else forms
    build = dolfinx.__version__, ffcx.__version__, sysconfig.get_config_var("EXT_SUFFIX")
    entry = cache_folder() / "forms" / digest([form.signature() for form in forms], *build)
    causes: list[str] = []
    # The folder for temporary files may be full, or may forbid running code.
    for stored, parent in ((fetch(entry), None), (None, None), (None, ".")):
        try:
            with compiling("" if stored or causes else f"DOLFINx's forms of degree {degree}"):
                return _load(forms, stored, parent, entry), weight, direction
        except Exception as error:
            causes.append(" ".join(str(error).split())[:200])
    raise RunError(
        f"DOLFINx could not compile its forms ({causes[1]}). It needs a C compiler, and room for temporary files. "
        "Install one, or set run.engine = 'scipy', which needs none."
    )


def _load(forms: list[Any], stored: bytes | None, parent: str | None, entry: Path) -> list[Any]:
    with tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True) as name:
        folder = Path(name).resolve()
        if stored is not None:
            zipfile.ZipFile(io.BytesIO(stored)).extractall(folder)
        before = set(folder.iterdir())
        compiled = [dolfinx.fem.compile_form(MPI.COMM_SELF, form, jit_options={"cache_dir": folder}) for form in forms]
        if any(file.suffix == ".c" for file in set(folder.iterdir()) - before):
            with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
                for file in folder.glob("libffcx*"):
                    archive.write(file, file.name)
            keep(entry, content.getvalue())
    return compiled
