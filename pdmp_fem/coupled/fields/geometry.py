"""Where a system's boundary conditions, sites and kernels fall on a mesh."""

import copy
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.coupled.fields.system import Condition, FieldSystem
from pdmp_fem.elements.evaluation import Discretisation, Points
from pdmp_fem.elements.facets import middles, parent_facets
from pdmp_fem.elements.mesh import Mesh
from pdmp_fem.elements.reference import Rule, gauss_rule
from pdmp_fem.errors import StudyError, readable_size, suggest
from pdmp_fem.formulas.algebra import STEPWISE, combine, derivative, magnitude, times, total
from pdmp_fem.formulas.expression import Expression, evaluate, operations
from pdmp_fem.formulas.integrals import OTHER
from pdmp_fem.machine import usable_cores, usable_memory

_REACH = 7  # Standard deviations, past which a site's Gaussian is under 1e-10 of its peak.
_ENTRIES_AT_ONCE = 2**21
_OUTSIDE = {False: 1e-7, True: 0.02}  # In a cell's own coordinates, by whether it is curved.


class Sites(NamedTuple):
    """A set of sites. The `averages` are ∫ u δᵢ. `spread` takes counts to Σ nᵢ δᵢ at the points `near` the sites."""

    averages: Points
    near: Points
    spread: Any


def shown(traits: tuple[str, ...], point: Any) -> str:
    return ", ".join(f"{trait} = {value:.6g}" for trait, value in zip(traits, point, strict=True))


def site_positions(system: FieldSystem, name: str, mesh: Mesh) -> Floats:
    given, low, high = system.sites[name].positions, mesh.points.min(), mesh.points.max()
    return (low + (high - low) * (np.arange(given) + 0.5) / given)[None] if isinstance(given, int) else given


class Geometry:
    """A system on a discretisation. `given` is the study's own mesh, which has the physical groups."""

    def __init__(self, system: FieldSystem, discrete: Discretisation, given: Mesh) -> None:
        self.system, self.discrete, self.given, self.mesh = system, discrete, given, discrete.space.mesh
        self.traits, self.slack = system.domain.traits, _OUTSIDE[self.mesh.curved is not None]
        self.kernel = lru_cache(maxsize=None)(self._kernel)

    def of(self, system: FieldSystem) -> "Geometry":
        """The same, for a system with the same boundaries and sites, but other formulas."""
        other = copy.copy(self)
        other.system, other.sites = system, self.sites
        return other

    def reduced(self, basis: Floats | None) -> "Geometry":
        """The same, in the coordinates of this basis, if there is one."""
        if basis is None:
            return self
        return Geometry(self.system, Discretisation(self.discrete.space, self.discrete.engine, basis), self.given)

    def inside(self, key: str, what: str, at: Floats) -> Points:
        """These points (trait, point), after refusing any that is outside the domain."""
        depths = self.discrete.locate(at)[1].min(axis=1)
        if not depths.min() >= -self.slack:
            place = shown(self.traits, at[:, (depths >= -self.slack).argmin()])
            raise StudyError(f"{key}: {what} {place} is outside the domain. Move it, or widen the domain.")
        return self.discrete.at(at)

    def boundary(self, field: str) -> list[tuple[Condition, Integers]]:
        """Each of the field's conditions that holds somewhere, with its facets."""
        conditions = self.system.fields[field].boundary
        if not conditions:
            return []
        numbers = self.discrete.facets[0]
        owners = np.full(len(numbers), -1)
        for k, condition in enumerate(conditions):
            owners[self._fits(condition, numbers)] = k
        return [(condition, numbers[owners == k]) for k, condition in enumerate(conditions) if k in owners]

    def _fits(self, condition: Condition, numbers: Integers) -> Any:
        if condition.group is not None:
            if not len(self.given.groups.get(condition.group, ())):
                known = suggest(condition.group, [name for name, own in self.given.groups.items() if len(own)])
                raise StudyError(
                    f"{condition.key}.group: the mesh has no group '{condition.group}' on its boundary. "
                    + (known or "Save its boundary's elements too, or give `where` in place of `group`.")
                )
            return np.isin(parent_facets(self.given, self.mesh, numbers), self.given.groups[condition.group])
        at, extents = middles(self.mesh, numbers), dict(zip(self.traits, np.ptp(self.mesh.points, axis=0), strict=True))
        truths = evaluate(_lenient(condition.where, extents), dict(zip(self.traits, at, strict=True)))
        if not (fits := np.broadcast_to(np.abs(truths) > 0, numbers.shape)).any():
            raise StudyError(
                f"{condition.key}.where: '{condition.text}' is true at the middle of no facet of the boundary, such as "
                f"{shown(self.traits, at[:, 0])} or {shown(self.traits, at[:, -1])}. "
                "Write a condition that holds on the "
                "boundary; on a curved one, an inequality."
            )
        return fits

    @cached_property
    def sites(self) -> dict[str, Sites]:
        return {name: self._sites(name) for name in self.system.sites}

    def _sites(self, name: str) -> Sites:
        from scipy.spatial import KDTree

        width, at = self.system.sites[name].width, site_positions(self.system, name, self.given)
        points = self.inside(f"sites.{name}.at", "the site at", at)
        if not width:
            return Sites(points, points, None)
        whole = self.discrete.points_of(gauss_rule(len(at), self.discrete.space.degree + 3))
        tree = KDTree(whole.at.T)
        nearest = tree.query(at.T)[0]  # On a mesh that is too coarse, a site still has its nearest point.
        found = tree.query_ball_point(at.T, np.hypot(nearest, _REACH * width), return_sorted=True)
        rows, owners = np.concatenate(found), np.repeat(np.arange(at.shape[1]), list(map(len, found)))
        heights = np.exp(
            (nearest[owners] ** 2 - np.square(whole.at[:, rows] - at[:, owners]).sum(axis=0)) / 2 / width**2
        )
        heights /= np.bincount(owners, heights * whole.weights[rows])[owners]
        used, rows = np.unique(rows, return_inverse=True)
        near, spread = (
            Points(whole.at[:, used], whole.weights[used], whole.values[used]),
            sparse.csr_array((heights, (rows, owners))),
        )
        averages = sparse.csr_array(spread.T @ sparse.diags_array(near.weights) @ near.values)
        return Sites(points._replace(values=averages), near, spread)

    def _kernel(self, key: str, kernel: Expression, sites: str, accuracy: float) -> list[Floats]:
        """The matrix that integrates a function against the kernel, at each node.

        It acts on the function's unknowns, or on its values near these sites. It may come as two factors of low rank,
        the first transposed.
        """
        nodes = self.discrete.nodes
        other = self.sites[sites].near if sites else self.discrete.points_of(self._rule(kernel))
        weights = sparse.diags_array(other.weights) @ (sparse.eye_array(len(other.weights)) if sites else other.values)
        size, room = 8.0 * nodes.shape[1] * weights.shape[1], usable_memory() / (2 + usable_cores())
        if size > room:
            raise StudyError(
                f"{key}: the kernel of its integral needs {readable_size(size)} of memory on {nodes.shape[1]:,} nodes, "
                f"and {readable_size(room)} can be spared. "
                "Use fewer cells, or write it as a few products f(x)*g(x_other)."
            )
        there = {trait + OTHER: y[:, None] for trait, y in zip(self.traits, other.at, strict=True)}
        matrix, step = np.empty((nodes.shape[1], weights.shape[1])), 1 + _ENTRIES_AT_ONCE // len(other.weights)
        for start in range(0, len(matrix), step):
            values = evaluate(kernel, there | dict(zip(self.traits, nodes[:, start : start + step], strict=True)))
            if not np.isfinite(values).all():
                raise StudyError(f"{key}: the kernel of its integral is not finite everywhere. Round off its pole.")
            matrix[start : start + step] = (weights.T @ values).T
        return _compressed(matrix, accuracy)

    def _rule(self, kernel: Expression) -> Rule:
        """A finer one on a line, where it is cheap, so that a kernel may have a step or be narrower than a cell."""
        rule, cells = self.discrete.space.rule, len(self.mesh.cells)
        rough = any(part[0] in (*STEPWISE, "abs", "min", "max") for part in operations(kernel))
        parts = int(np.clip(min(8192 if rough else 256, 2e7 / self.discrete.size / 5) // cells, 1, 512))
        if self.mesh.dimension > 1:
            return rule
        along = ((np.arange(parts)[:, None] + rule.points[:, 1]) / parts).ravel()
        return Rule(np.column_stack([1 - along, along]), np.tile(rule.weights / parts, parts))


def _lenient(part: Expression, extents: dict[str, float]) -> Expression:
    """A condition on the traits, in which two sides that differ only by rounding are equal."""
    if not isinstance(part, tuple):
        return part
    if part[0] not in ("<", "<=", "=="):
        return (part[0], *(_lenient(argument, extents) for argument in part[1:]))
    difference = ("-", *part[1:])
    moves = [times(combine("abs", derivative(difference, trait)), float(size)) for trait, size in extents.items()]
    slack = total([times(1e-14, magnitude(difference)), times(1e-7, total(moves))])
    return (
        ("<", difference, ("negative", slack))
        if part[0] == "<"
        else ("<=", ("abs", difference) if part[0] == "==" else difference, slack)
    )


def _compressed(matrix: Floats, accuracy: float) -> list[Floats]:
    """The matrix A, or its factors Qᵀ and Qᵀ A if they are smaller.

    Q comes from the randomised range finder of Halko, Martinsson and Tropp (2011).
    """
    rng, rank, most = np.random.default_rng(0), 32, matrix.size / sum(matrix.shape)
    while rank < min(4 * most, 1100):
        rank = min(rank, *matrix.shape)
        range_ = np.linalg.qr(matrix @ rng.standard_normal((matrix.shape[1], rank)))[0]
        left, values, right = np.linalg.svd(range_.T @ matrix, full_matrices=False)
        needed = max(int((values > accuracy * values[0]).sum()), 1)
        if needed <= rank - 8 or rank == min(matrix.shape):
            return (
                [(range_ @ left[:, :needed]).T.copy(), values[:needed, None] * right[:needed]]
                if needed < most
                else [matrix]
            )
        rank *= 2
    return [matrix]
