"""Meshes that the run chooses, against finite volumes with Richardson's extrapolation, and against closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import erfc
from support import line, solve

from pdmp_fem import Domain, Prey, StudyWarning

pytestmark = pytest.mark.filterwarnings("error::pdmp_fem.StudyWarning")


def prey(*predations):
    return [Prey(name=f"N{k}", count=1, predation=predation) for k, predation in enumerate(predations)]


def lower_peak(domain, **run):
    """The leading modes sit at 0.8, but the predators spend the whole run on the narrow peak at 0.27."""
    peaks = prey("exp(-((x - 0.8)/0.1)^2)", "0.9*exp(-((x - 0.27)/0.01)^2)")
    predators = {"mutation": 1e-6, "competition": 1, "initial": "exp(-((x - 0.2)/0.3)^2)"}
    result = solve(peaks, domain, predators, floor=2, until=10, save=[0, 10], **run)
    return abs(result.pressure_N1.values.ravel()[-1] / 0.383284 - 1), result.attrs["error_mesh"]


@pytest.mark.parametrize("method", ["flow", "exact"])
def test_the_mesh_follows_the_density_to_a_lower_peak(method):
    error, estimate = lower_peak(line(None), method=method)
    assert error < 1.2e-5 and estimate < 2e-5


def test_the_estimate_of_a_fixed_mesh_is_of_the_run_itself():
    error, estimate = lower_peak(line(400), method="flow")
    assert error > 1e-4 and 0.7 < estimate / error < 3
    with pytest.warns(StudyWarning, match="too coarse.*the mass and the pressures"):
        lower_peak(line(64), method="flow")


@pytest.mark.parametrize(
    "mutation", ["0.01*(1 + 9*(x < 0.376))", lambda x: 0.01 * (1 + 9 * (x < 0.376))], ids=["formula", "function"]
)
def test_a_step_in_mutation_beside_a_vertex(mutation):
    predators = {"mutation": mutation, "competition": 1}
    result = solve(prey("exp(-((x - 0.45)/0.15)^2)"), line(None), predators, method="stationary")
    assert result.eigenvalue == pytest.approx(0.39782752, rel=3e-6)


def test_a_narrow_window_needs_no_warning():
    window = prey("0.692*(x > 0.9245)*(x < 0.9675)")
    result = solve(window, line(None), {"mutation": 2.68, "competition": 1}, method="stationary")
    assert result.eigenvalue == pytest.approx(0.029847133, rel=1e-6)


def test_a_straight_step_on_two_traits():
    """A finite well: k tan(k a) = κ tanh(κ b), with m k² = 1 − λ and m κ² = λ."""

    def mismatch(value):
        inside, outside = np.sqrt((1 - value) / 0.01), np.sqrt(value / 0.01)
        return inside * np.tan(inside * 0.373) - outside * np.tanh(outside * 0.627)

    square = Domain(traits=["x", "y"], box=[[0, 1], [0, 1]])
    result = solve(prey("y > 0.627"), square, {"mutation": 0.01}, method="stationary")
    assert result.eigenvalue == pytest.approx(brentq(mismatch, 0.83, 0.99), rel=1e-6)
    assert result.sizes["node"] < 30_000


@pytest.mark.parametrize(
    ("edge", "method", "flow"),
    [(0.45, "flow", "reduced"), (0.5, "flow", "reduced"), (0.5, "exact", "reduced"), (0.6, "flow", "positive")],
)
def test_a_pressure_from_a_far_tail(edge, method, flow):
    """With no conversion and next to no competition, the density is a heat kernel, mirrored at both ends."""
    predators = {"mutation": 1e-3, "competition": 1e-12, "conversion": 0, "initial": "exp(-((x - 0.2)/0.02)^2)"}
    result = solve(prey(f"x > {edge}"), line(None), predators, method=method, until=2, save=[0, 2])
    width = np.sqrt(0.02**2 + 8e-3)
    exact = 0.01 * np.sqrt(np.pi) * (erfc((edge - 0.2) / width) - erfc((1.8 - edge) / width))
    assert result.pressure_N0.values.ravel()[-1] == pytest.approx(exact, rel=2e-3, abs=0)
    assert result.flow == flow and result.attrs["error_mesh"] < 2e-3


def test_an_integral_that_the_modes_do_not_need():
    """A narrow window on a decaying cosine, which a coarse mesh has right only on average."""
    predators = {"mutation": 1e-3, "competition": 1e-12, "initial": "2 + cos(9*pi*x)"}
    window = "exp(-((x - 0.41)/0.002)^2)"
    result = solve(prey(0), line(None), predators, integrals={"near": window}, method="flow", until=1, save=[1])
    decay = np.exp(-0.081 * np.pi**2)
    exact = quad(lambda x: np.exp(-(((x - 0.41) / 0.002) ** 2)) * (2 + decay * np.cos(9 * np.pi * x)), 0.39, 0.43)[0]
    assert result.near.item() == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("method", ["stationary", "averaged"])
@pytest.mark.parametrize(
    ("competition", "mutation"), [("0.01 + 100*exp(-(x - 0.813)^2/3e-6)", 0.01), ("exp(30*x)", 1e-3)]
)
def test_a_competition_that_weighs_the_profiles_tail(method, competition, mutation):
    prey = [Prey(name="N", count=1, predation="exp(-(x - 0.3)^2/0.02)")]
    predators, run = {"mutation": mutation, "competition": competition}, {"method": method, "until": 1, "save": [0]}
    fine, adapted = (solve(prey, line(cells), predators, **run) for cells in (4000, None))
    assert adapted.mass.item() == pytest.approx(fine.mass.item(), rel=2e-5) and not adapted.warnings
    coarse = solve(prey, line(32), predators, **run)
    assert abs(coarse.mass.item() / fine.mass.item() - 1) < 2 * coarse.error_mesh
