"""What a study on a domain has beside its text: its mesh, and any functions. A result keeps what it can of them."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pdmp_fem.coupled.system import DomainKeys
from pdmp_fem.elements.interpolant import Interpolant
from pdmp_fem.elements.mesh import Mesh
from pdmp_fem.elements.nodal import NodalMesh
from pdmp_fem.elements.space import Space
from pdmp_fem.formulas.field import Call, Field
from pdmp_fem.models import NOT_STORED
from pdmp_fem.results.piece import Piece

if TYPE_CHECKING:
    import xarray as xr

_LOST = f"{NOT_STORED}mesh>"
_PREDATORS = "predators.initial"  # Its arrays are under "initial/"; those of a field's start, under the whole key.


def _digest(*arrays: Any) -> str:
    return hashlib.sha256(b"".join(np.ascontiguousarray(array).tobytes() for array in arrays)).hexdigest()[:12]


def stored_inputs(domain: DomainKeys, mesh: Mesh, fields: Iterable[Field]) -> Piece:
    """The piece of `Job.inputs`, for a study with this mesh and these functions of the traits."""
    piece, functions = Piece("study"), [field for field in fields if isinstance(field.source, Call)]
    if domain.box is None:
        piece.arrays, piece.facts["domain.mesh"] = mesh.arrays(), f"the mesh {_digest(*mesh.arrays().values())}"
    vertices = Space(mesh, 1).nodes if functions else mesh.points
    for field in functions:
        if isinstance(start := getattr(field.source, "function", None), Interpolant) and field.key.endswith(".initial"):
            folder = "initial" if field.key == _PREDATORS else field.key
            piece.arrays |= {f"{folder}/{name}": array for name, array in start.arrays().items()}
        # Single precision: the last bits of a function may differ from one machine to the next.
        values = field(vertices).astype(np.float32)
        piece.facts[field.key] = f"the function {_digest(values, piece.facts.get(field.key, '').encode() or b' ')}"
    return piece


def restore(study: dict[str, Any], arrays: Mapping[str, Any], result: "xr.Dataset") -> None:
    """Put back in a result's study what its text does not hold: from the job's `inputs`, or else from its variables."""
    starts = {"initial": study.get("predators")} | {
        f"fields.{n}.initial": own for n, own in study.get("fields", {}).items()
    }
    for folder, table in starts.items():
        if own := {name.split("/")[1]: array for name, array in arrays.items() if name.startswith(f"{folder}/")}:
            assert table is not None
            table["initial"] = Interpolant.from_arrays(own)
    domain = study.get("domain", {})
    if "points" in arrays:
        domain["mesh"] = Mesh.from_arrays(arrays)
    elif "mesh" in domain and not _has_groups(study):
        try:  # The result's mesh has been refined already.
            if result["cell_nodes"].ndim > 2:
                raise KeyError("one mesh")
            domain["mesh"] = NodalMesh.of(result).mesh().in_rising_order()
            domain["refine"] = "auto" if str(domain["refine"]).lower() == "auto" else 0
        except KeyError:
            domain["mesh"] = _LOST


def _has_groups(study: Mapping[str, Any]) -> bool:
    return any("group" in entry for field in study.get("fields", {}).values() for entry in field["boundary"])


def annotate(result: "xr.Dataset") -> None:
    """Keep the mesh with the result's coordinates, so that a density selected from it can start another run."""
    if traits := result.attrs.get("traits", "").split():
        mesh = result[["cell_nodes"]].assign_coords({trait: result[trait].variable.copy() for trait in traits}).load()
        for trait in traits:
            result.variables[trait].encoding["mesh"] = mesh
