"""The leading eigenvalue of the fields' flow, linearised at rest by central differences."""

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, gmres

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.fields.building import Builder
from pdmp_fem.flows.fields.operations import operate_from_python
from pdmp_fem.flows.fields.right_hand_side import JACOBIAN
from pdmp_fem.flows.ode.state import SLOPE

_DENSE, _NEAREST = 600, 6


class _Jacobian:
    """Its action on the free unknowns, each in units of its block's size."""

    def __init__(self, builder: Builder) -> None:
        self.flow, self.rest = builder.fields.flow, builder.fields.y[: builder.size].copy()
        self.units, initial = np.zeros(builder.size), builder.fields.unknowns.initial
        for start, end, _ in builder.blocks:
            self.units[start:end] = (
                max(np.abs(self.rest[start:end]).max(), 1e-3 * np.abs(initial[start:end]).max()) or 1
            )
        self.units[builder.fixed] = 0
        self.free = np.flatnonzero(self.units)

    def slope(self, shift: Floats, linearises: float = 0.0) -> Floats:
        unknowns = self.rest.copy()
        unknowns[self.free] += shift * self.units[self.free]
        operate_from_python(self.flow, SLOPE, linearises, unknowns)
        return np.asarray(unknowns[self.free] / self.units[self.free])

    def __call__(self, vector: Floats) -> Floats:
        step = 1e-5 / (np.abs(vector).max() or 1.0)
        found = (self.slope(step * vector) - self.slope(-step * vector)) / (2 * step)
        if np.isfinite(found).all():
            return found
        # A formula may not be defined under 0, where the field rests.
        return (self.slope(step / 100 * vector.clip(0)) - self.slope(step / 100 * (-vector).clip(0))) / (step / 100)


def leading_eigenvalue(builder: Builder) -> float:
    """The largest real part of an eigenvalue. It is 0 if it cannot be told from 0, and NaN if it is not found."""
    jacobian, values, rest = _Jacobian(builder), builder.fields.flow.values.copy(), builder.fields.y.copy()
    size = len(jacobian.free)
    if size <= _DENSE:
        matrix = np.array([jacobian(column) for column in np.eye(size)]).reshape(size, size)
        found = np.linalg.eigvals(matrix) if np.isfinite(matrix).all() else np.zeros(0)
    else:
        found = _rightmost(builder, jacobian, 1 / max(builder.fields.now["moved"], 1e-6 * values[0]))
    builder.fields.flow.values[:], builder.fields.y[:] = values, rest
    if not len(found):
        return np.nan
    leading, nearest = float(found.real.max()), np.sort(np.abs(found))[:_NEAREST].max()
    return leading * bool(abs(leading) > 1e-7 * nearest + 1e-12 * np.abs(found).max())


def _rightmost(builder: Builder, jacobian: _Jacobian, slowest: float) -> Floats:
    """The eigenvalues nearest to a small positive shift, and to the fastest local growth, by Arnoldi's method."""
    jacobian.slope(np.zeros(len(jacobian.free)), linearises=1.0)
    solver, free, size = builder.external_solver(), jacobian.free, len(jacobian.free)
    local = sum((each.test.multiply(each.trial).T @ each.slopes for each in builder.couplings), np.zeros(builder.size))
    growth, found = (local / builder.mass.diagonal())[free].max(), []
    for shift in {slowest, max(growth, slowest)}:
        inverse, rows = solver.inverse(JACOBIAN, 1 / shift).solve, solver.rows[JACOBIAN]

        def precondition(vector: Floats, inverse: object = inverse) -> Floats:
            whole = np.zeros(builder.size)
            whole[free] = vector * jacobian.units[free]
            whole[rows] = inverse((solver.mass @ whole)[rows])  # type: ignore[operator]  # noqa: B023
            return np.asarray(whole[free] / jacobian.units[free])

        # (1 − J / shift) x = b, with the local part of J inverted exactly.
        operator = LinearOperator((size, size), lambda x, s=shift: precondition(x - jacobian(x) / s), dtype=float)
        resolvent = LinearOperator(
            (size, size), lambda b, a=operator: gmres(a, precondition(b), rtol=1e-8, maxiter=3)[0], dtype=float
        )
        start = 1 + np.random.default_rng(0).standard_normal(size)
        try:
            values = eigs(
                resolvent,
                _NEAREST if shift == slowest else 1,
                v0=start,
                tol=1e-6,
                maxiter=100,
                return_eigenvectors=False,
            )
        except ArpackError as error:
            values = getattr(error, "eigenvalues", np.zeros(0))
        found.append(shift * (1 - 1 / values))
    return np.concatenate(found)
