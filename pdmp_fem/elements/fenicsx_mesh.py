"""Our meshes and nodal values as DOLFINx's, and back."""

from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.fenicsx_start import start_fenicsx
from pdmp_fem.elements.mesh import Mesh
from pdmp_fem.elements.reference import nearest_nodes
from pdmp_fem.elements.space import Space

start_fenicsx()

# ruff: noqa: E402
import basix
import basix.ufl
import dolfinx
import ufl
from mpi4py import MPI

_CELLS = {1: "interval", 2: "triangle", 3: "tetrahedron"}


def lagrange(dimension: int, degree: int, shape: tuple[int, ...] | None = None) -> Any:
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("Lagrange", _CELLS[dimension], degree, lagrange_variant=variant, shape=shape)


def to_dolfinx(mesh: Mesh, comm: Any = None) -> Any:
    """The mesh as DOLFINx's. Each rank hands in a share of the cells and points, and DOLFINx partitions them."""
    comm = comm or MPI.COMM_SELF
    points, cells, degree = mesh.points, mesh.cells, 1 if mesh.curved is None else 2
    if mesh.curved is not None:
        geometry = Space(mesh, 2)
        points = geometry.nodes.T
        cells = geometry.cell_nodes[:, nearest_nodes(lagrange(mesh.dimension, 2).basix_element.points, 2)]
    return dolfinx.mesh.create_mesh(
        comm=comm,
        cells=np.ascontiguousarray(np.array_split(cells, comm.size)[comm.rank]),
        x=np.ascontiguousarray(np.array_split(points, comm.size)[comm.rank]),
        e=ufl.Mesh(lagrange(mesh.dimension, degree, (mesh.dimension,))),
    )


def node_numbers(functions: Any, cell_nodes: Integers, degree: int) -> Integers:
    """Our number for each of this rank's degrees of freedom, its ghosts included."""
    local = nearest_nodes(functions.element.basix_element.points, degree)
    indices = functions.dofmap.index_map
    numbers = np.empty(indices.size_local + indices.num_ghosts, np.int64)
    numbers[functions.dofmap.list] = cell_nodes[functions.mesh.topology.original_cell_index][:, local]
    return numbers


def to_function(mesh: Mesh, cell_nodes: Integers, degree: int, values: Floats, comm: Any = None) -> Any:
    functions = dolfinx.fem.functionspace(to_dolfinx(mesh, comm), lagrange(mesh.dimension, degree))
    function = dolfinx.fem.Function(functions, name="density")
    function.x.array[:] = values[node_numbers(functions, cell_nodes, degree)]
    return function


def from_dolfinx(domain: Any) -> tuple[Floats, str, Integers, Floats]:
    """The whole mesh on every rank, in its input order: points, the kind of cell, cells, and their reference nodes."""
    geometry, topology = domain.geometry, domain.topology
    owned = topology.index_map(topology.dim).size_local
    numbers = np.asarray(geometry.input_global_indices)
    parts = domain.comm.allgather(
        (numbers, geometry.x, topology.original_cell_index[:owned], numbers[geometry.dofmaps[0][:owned]])
    )
    numbers, coordinates, order, cells = map(np.concatenate, zip(*parts, strict=True))
    points = np.zeros((numbers.max() + 1, 3))
    points[numbers] = coordinates
    reference = domain.ufl_domain().ufl_coordinate_element().basix_element.points
    return points, topology.cell_name(), cells[np.argsort(order)], reference
