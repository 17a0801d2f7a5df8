"""Steps that cut through cells."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import j0, j1, k0, k1
from support import solve

from pdmp_fem import Domain, Prey
from pdmp_fem.elements.mesh import box_mesh
from pdmp_fem.elements.space import Space
from pdmp_fem.formulas.field import Field


def ball(traits):
    squares = [("^", ("-", y, 0.47 + 0.02 * k), 2.0) for k, y in enumerate(traits)]
    distance = ("+", *squares[:2]) if len(traits) == 2 else ("+", ("+", *squares[:2]), squares[2])
    return Field(("<", distance, 0.09), traits)


@pytest.mark.parametrize("degree", [1, 2, 4])
@pytest.mark.parametrize(("traits", "volume", "error"), [("xy", 0.09 * np.pi, 1e-6), ("xyz", 0.036 * np.pi, 2e-4)])
def test_a_balls_volume_and_centre(traits, volume, error, degree):
    space = Space(box_mesh([(0, 1)] * len(traits), [8] * len(traits)), degree)
    load = space.loads([ball(tuple(traits))])[0]
    assert load.sum() == pytest.approx(volume, rel=error)
    assert load @ space.nodes[0] / load.sum() == pytest.approx(0.47, rel=error)


def test_a_circular_well_against_bessel_functions(engine):
    def mismatch(value):
        inside, outside = np.sqrt((1 - value) / 1e-3), np.sqrt(value / 1e-3)
        return inside * j1(0.2 * inside) * k0(0.2 * outside) - outside * k1(0.2 * outside) * j0(0.2 * inside)

    prey = [Prey(name="N", count=1, predation="(x - 0.48)^2 + (y - 0.51)^2 < 0.04")]
    square = Domain(traits=["x", "y"], box=[[0, 1], [0, 1]])
    result = solve(prey, square, {"mutation": 1e-3}, method="stationary", engine=engine)
    error = abs(result.eigenvalue.item() - brentq(mismatch, 0.86, 0.99))
    assert error < 1e-6 and error < 1.5 * result.eigenvalue_error and result.sizes["node"] < 10_000
    assert not result.warnings
