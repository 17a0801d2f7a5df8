"""A result's mesh, and what pictures and exports need of functions on it."""

from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.mesh import Mesh, cofactors
from pdmp_fem.elements.reference import lattice, lattice_points, subcells, tabulate


class NodalMesh:
    """Nodes (node, trait), and all the nodes of each cell."""

    def __init__(self, traits: list[str], nodes: Floats, cell_nodes: Integers) -> None:
        self.traits, self.nodes, self.cell_nodes, self.dimension = traits, nodes, cell_nodes, len(traits)
        self.degree = next(p for p in (1, 2, 3) if len(lattice(self.dimension, p)) == self.cell_nodes.shape[1])

    @classmethod
    def of(cls, result: Any) -> "NodalMesh":
        """The mesh of one point of a result, which may be padded to the size of another."""
        traits = result.attrs["traits"].split()
        nodes, cell_nodes = np.column_stack([result[y].values for y in traits]), result["cell_nodes"].values
        nodes, cell_nodes = nodes[np.isfinite(nodes[:, 0])], cell_nodes[cell_nodes[:, 0] >= 0][:, cell_nodes[0] >= 0]
        if cell_nodes.max() >= len(nodes):
            raise KeyError("node")  # A selection of the nodes is no mesh.
        return cls(traits, nodes, cell_nodes.astype(np.int64))

    @cached_property
    def simplices(self) -> Integers:
        """Straight cells that use every node. Each has a positive signed volume."""
        cells = self.cell_nodes[:, subcells(self.dimension, self.degree)].reshape(-1, self.dimension + 1)
        inverted = cofactors(self.nodes[cells[:, 1:]] - self.nodes[cells[:, :1]])[1] < 0
        cells[inverted, :2] = cells[inverted, 1::-1]
        return cells

    def mesh(self) -> Mesh:
        """The cells in their order, and with their vertices in that of `cell_nodes`."""
        corners = lattice_points(self.dimension, self.degree).argmax(axis=0)
        vertices, cells = np.unique(self.cell_nodes[:, corners], return_inverse=True)
        curved = tabulate(self.degree, lattice_points(self.dimension, 2))[0] @ self.nodes[self.cell_nodes]
        straight = self.nodes[vertices][cells[:, lattice(self.dimension, 2)]].mean(axis=2)
        bent = (np.abs(curved - straight) > 1e-10 * np.ptp(self.nodes, axis=0)).any()
        return Mesh(self.nodes[vertices], cells, curved if bent else None)

    def marginal(self, values: Floats, axis: int) -> tuple[Floats, Floats]:
        """Positions along one trait, and there the integral over the others of nodal values (…, node)."""
        if self.dimension == 1:
            return self.nodes[:, 0], values[..., : len(self.nodes)]
        corners = self.nodes[self.simplices]
        volumes = np.abs(cofactors(corners[:, 1:] - corners[:, :1])[1]) / np.prod(np.arange(1, self.dimension + 1))
        # The share of a simplex under a level is a spline in its corners' heights, which must be distinct.
        heights = np.sort(corners[..., axis], axis=1)
        heights = heights + 1e-3 * np.ptp(heights, axis=1)[:, None] * (
            np.arange(self.dimension + 1) - self.dimension / 2
        )
        gaps = (heights[:, None] - heights[..., None] + np.eye(self.dimension + 1)).prod(axis=2)
        levels = np.unique(self.nodes[:, axis].round(12))
        levels = levels if len(levels) <= 100 else np.linspace(levels[0], levels[-1], 41)
        under = []
        for level in levels:
            share = (level >= heights[:, -1]).astype(float)
            cut = np.flatnonzero((heights[:, 0] < level) & (level < heights[:, -1]))
            share[cut] = (np.maximum(level - heights[cut], 0) ** self.dimension / gaps[cut]).sum(axis=1)
            weights = np.repeat(share * volumes / (self.dimension + 1), self.dimension + 1)
            under.append(np.bincount(self.simplices.ravel(), weights, len(self.nodes)))
        slabs = np.diff(under, axis=0) / np.diff(levels)[:, None]
        return (levels[1:] + levels[:-1]) / 2, values[..., : len(self.nodes)] @ slabs.T

    def peaks(self, values: Floats) -> Floats:
        """Where the values have a local maximum of at least a twentieth of the highest."""
        values = values[: len(self.nodes)]
        highest = np.arange(len(values)) if np.ptp(values) > 1e-6 * values.max() > 0 else np.empty(0, int)
        beaten = values < values.max() / 20
        for a, b in combinations(self.simplices.T, 2):
            beaten[np.where(values[a] < values[b], a, b)] = True
        return self.nodes[highest[~beaten[highest]]]
