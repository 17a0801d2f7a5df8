"""One density of a result, as a function of the traits that any mesh of its domain can use."""

import contextlib
import warnings
from collections.abc import Hashable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.location import Locator
from pdmp_fem.elements.nodal import NodalMesh
from pdmp_fem.elements.reference import tabulate
from pdmp_fem.errors import StudyError, StudyWarning
from pdmp_fem.results.opening import open_result

if TYPE_CHECKING:
    import xarray as xr

# A point further than this outside a cell, in its own coordinates, is not just beyond a curved side.
_OUTSIDE = 0.25
_NEGATIVE = 0.1  # The share under 0, past which it is no longer a density with rounding or ripples.


class Interpolant:
    """A density as a function, which takes an array for each trait, by name. It is never negative, unless `signed`."""

    __name__ = "density"

    def __init__(
        self, traits: list[str], nodes: Floats, cell_nodes: Integers, values: Floats, signed: Any = False
    ) -> None:
        self.nodal, self.values, self.signed = NodalMesh(traits, nodes, cell_nodes), values, bool(signed)

    def __repr__(self) -> str:
        return f"<a density over {', '.join(self.nodal.traits)}, on {len(self.values):,} nodes>"

    def arrays(self) -> dict[str, Any]:
        """The density as named arrays, for `from_arrays`."""
        traits = np.frombuffer(" ".join(self.nodal.traits).encode(), np.uint8)
        mesh = {"traits": traits, "nodes": self.nodal.nodes, "cell_nodes": self.nodal.cell_nodes}
        return mesh | {"values": self.values} | ({"signed": np.ones(1)} if self.signed else {})

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Interpolant":
        return cls(**{**arrays, "traits": arrays["traits"].tobytes().decode().split()})

    @cached_property
    def _locate(self) -> Locator:
        return Locator(self.nodal.mesh())

    def __call__(self, /, **traits: Floats) -> Floats:
        at = np.array([traits[name] for name in self.nodal.traits])
        cells, weights = self._locate(at)
        if weights.min(initial=0) < -_OUTSIDE:
            place = ", ".join(f"{name} = {y[weights.min(axis=1).argmin()]:.6g}" for name, y in traits.items())
            raise StudyError(f"the density's own domain does not reach {place}. Use the domain that it came from.")
        basis = tabulate(self.nodal.degree, weights)[0]
        values = np.einsum("pn,pn->p", basis, self.values[self.nodal.cell_nodes[cells]])
        return np.asarray(values if self.signed else np.maximum(values, 0))


def other_dims(density: "xr.DataArray", subject: str = "", method: str = ".sel()") -> list[Hashable]:
    """A single density's dimensions beside its nodes. Several densities are refused, with the `method` to pick one."""
    dims = [dim for dim in density.dims if dim != "node"]
    if many := [str(dim) for dim in dims if density.sizes[dim] != 1]:
        raise StudyError(f"{subject}holds many densities. Select one {' and one '.join(many)} with {method}.")
    return dims


def interpolant(density: "xr.DataArray", signed: bool = False) -> Interpolant:
    """The function for a density selected from a result. A `StudyError` says what is wrong; the caller adds the key."""
    density = density.squeeze(other_dims(density))
    traits = [str(name) for name, values in density.coords.items() if values.dims == ("node",) and name != "node"]
    if not 1 <= len(traits) <= 3:
        raise StudyError("has lost its traits' coordinates. Select it from the result again, with .sel().")
    nodes = np.column_stack([density[trait].values for trait in traits])
    known = np.isfinite(nodes[:, 0])
    nodes, values = nodes[known], np.array(density.values[known], float)
    negative, positive = 0.0 if signed else -values.clip(max=0).sum(), values.clip(0).sum()
    if not np.isfinite(values).all() or negative > _NEGATIVE * positive:
        raise StudyError("is negative, or NaN as it is past the end of a path that was cut off. Select another.")
    if negative > _NEGATIVE / 10 * positive:
        text = f"About {negative / positive:.0%} of the density is under 0, and is cut off, which adds to its mass."
        warnings.warn(text, StudyWarning, stacklevel=2)
    found = _own_mesh(density, traits, nodes)
    if found is None:
        warnings.warn(_LOST, StudyWarning, stacklevel=2)
        order = np.argsort(nodes[:, 0])
        cells = np.column_stack([order[:-1], order[1:]]) if len(traits) == 1 else _triangulated(nodes)
        return Interpolant(traits, nodes, cells, values, signed)
    return Interpolant(found.traits, found.nodes, found.cell_nodes, values, signed)


_LOST = (
    "The density has lost its result's cells, so it is taken as linear between its nodes, which is less accurate. "
    "Select it from what Study.run returned, or from a result's file that is still in place."
)


def _triangulated(nodes: Floats) -> Integers:
    """The Delaunay cells of these nodes, without the flat ones that a regular grid leaves."""
    from scipy.spatial import Delaunay

    cells = Delaunay(scaled := (nodes - nodes.mean(axis=0)) / np.ptp(nodes, axis=0)).simplices
    volumes = np.abs(np.linalg.det(scaled[cells[:, 1:]] - scaled[cells[:, :1]]))
    return np.asarray(cells[volumes > 1e-9 * np.median(volumes[volumes > 0])], np.int64)


def _own_mesh(density: "xr.DataArray", traits: list[str], nodes: Floats) -> NodalMesh | None:
    """The mesh of a selected density, or None. It is found by the coordinates' encodings, which survive arithmetic."""
    encoding = density[traits[0]].encoding
    with contextlib.suppress(KeyError, StudyError), contextlib.ExitStack() as stack:
        whole = encoding.get("mesh")
        whole = stack.enter_context(open_result(Path(encoding["source"]))) if whole is None else whole
        found = NodalMesh.of(whole.sel({name: density[name].values for name in whole["cell_nodes"].dims[:-2]}))
        if np.array_equal(found.nodes, nodes[:, [traits.index(name) for name in found.traits if name in traits]]):
            return found
    return None
