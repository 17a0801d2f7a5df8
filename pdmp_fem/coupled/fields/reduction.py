"""A reduced basis for linear fields that are driven through a few inputs, such as sites.

It is the rational Krylov space of the inputs and the initial values (Ruhe, 1984), cut down by a singular value
decomposition. The inputs may depend on anything, as the basis holds the response to any history of them.
"""

import numpy as np
from scipy import sparse

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.fields.building import Builder
from pdmp_fem.elements.shifted import inverse
from pdmp_fem.formulas.expression import names

_INPUTS, _RANK = 40, 240
_RATIO = 4.0  # Of one shift to the next.


def _applies(builder: Builder) -> bool:
    system, terms = builder.system, builder.terms
    nodal = any(
        output.test is None and output.target in system.fields for term in terms.terms for output in term.outputs
    )
    plain = all(not each.has_place and not any(map(names, each.place)) for each in system.integrals.values())
    untouched = not any(action.changes for action, _ in builder.coupled.actions)
    few = sum(term.place.size * len(term.outputs) for term in terms.terms) <= _INPUTS
    return plain and untouched and few and not nodal and all(each.formula == 0 for each in terms.prescribed)


def reduced_basis(builder: Builder, span: float, accuracy: float) -> Floats | None:
    """Columns that are orthonormal in the mass, for a run of this span; or None, if no basis would pay."""
    discrete, space = builder.discrete, builder.discrete.space
    if space.dimension == 1 or not builder.system.fields or not _applies(builder):
        return None
    snapshots, mass = [], discrete.mass
    for name, matrix in builder.terms.matrices.items():
        fixed = np.concatenate([[], *(each.nodes for each in builder.terms.prescribed if each.field == name)])
        free, start = np.setdiff1d(np.arange(discrete.size), fixed.astype(int)), builder.fields.unknowns.initial
        tests = [
            output.test.toarray() for term in builder.terms.terms for output in term.outputs if output.target == name
        ]
        loads = np.vstack([mass @ start[builder.spans[name]], mass.sum(axis=1), *tests])[:, free]
        fastest = max(10 * np.abs(matrix.diagonal() / mass.diagonal()).max(), 1 / span)
        for shift in fastest / _RATIO ** np.arange(np.ceil(np.log(fastest * span) / np.log(_RATIO)) + 2):
            system = sparse.csr_array(mass - matrix / shift)[free][:, free]
            solve, found = (
                inverse(system, space.dimension, space.size, discrete.engine).solve,
                np.zeros((len(loads), discrete.size)),
            )
            found[:, free] = [solve(load) for load in loads]
            snapshots += [row / size for row in found if (size := np.sqrt(row @ mass @ row)) > 0]
    vectors = np.linalg.qr(np.array(snapshots).T)
    roots = np.linalg.cholesky(vectors.Q.T @ (mass @ vectors.Q)).T
    left, values, _ = np.linalg.svd(roots @ vectors.R, full_matrices=False)
    if (rank := int((values > accuracy).sum())) > min(_RANK, discrete.size / 3):
        return None
    basis = vectors.Q @ np.linalg.solve(roots, left[:, :rank])
    # In these coordinates, diffusion with constant coefficients is diagonal.
    first = basis.T @ (next(iter(builder.terms.matrices.values())) @ basis)
    return np.ascontiguousarray(basis @ np.linalg.eigh(first + first.T)[1])
