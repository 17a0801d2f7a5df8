"""Fields, against closed forms, manufactured solutions and solvers of their own."""

from functools import partial
from itertools import product

import meshio
import numpy as np
import pytest
from scipy import integrate, optimize, sparse, special
from support import assert_mean, assert_same_data, cli, disc, fields, hybrid, line, settings, solve, two_prey

import pdmp_fem
from pdmp_fem import Boundary, Domain, RunError, StudyError, StudyWarning
from pdmp_fem.flows.fields import tableau
from pdmp_fem.flows.fields.operations import attach
from pdmp_fem.jumps.outcomes import Request
from pdmp_fem.models.hybrid.fields.paths import FieldPaths

LINE = Domain(traits=["x"], box=[[0, 1]])
SQUARE = Domain(traits=["x", "y"], box=[[0, 1], [0, 1]])


def last(result, name):
    return result[name].isel(time=-1).values


def manufactured(dimension, domain, **run):
    """The L² error of u = exp(−t) cos(x + 2y) + 2, under diffusion, transport and a quadratic reaction."""
    phase, squares = ("x", 1) if dimension == 1 else ("x + 2*y", 5)
    define = {"wave": f"exp(-t)*cos({phase})", "exact": "wave + 2", "error": "sqrt(integral((u - exact)^2))"}
    source = f"-wave + {0.3 * squares}*wave - 0.5*exp(-t)*sin({phase}) + exact^2"
    u = {"initial": "exact", "diffusion": 0.3, "velocity": [0.5, 0][:dimension], "reaction": f"{source} - u^2"}
    u["boundary"] = [Boundary(value="exact")]
    return float(
        last(fields(domain, {"u": u}, define=define, method="flow", until=0.5, save=[0.5], **run).run(), "error")
    )


@pytest.mark.filterwarnings("ignore::pdmp_fem.StudyWarning")
@pytest.mark.parametrize(("dimension", "degree"), [(1, 1), (1, 2), (1, 3), (2, 1), (2, 2)])
def test_the_order_in_space(dimension, degree, engine):
    domains = (
        Domain(traits=["x", "y"][:dimension], box=[[0, 1]] * dimension, cells=[n] * dimension, degree=degree)
        for n in (4, 8)
    )
    coarse, fine = (manufactured(dimension, domain, engine=engine, tolerance=1e-9) for domain in domains)
    assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.25)


@pytest.mark.filterwarnings("ignore::pdmp_fem.StudyWarning")
def test_the_order_on_an_unstructured_mesh(engine):
    domains = (Domain(traits=["x", "y"], mesh=disc(), refine=refine) for refine in (1, 2))
    coarse, fine = (manufactured(2, domain, engine=engine, tolerance=1e-8) for domain in domains)
    assert np.log2(coarse / fine) == pytest.approx(3, abs=0.3)


def test_the_tableau_meets_the_conditions_of_order_four():
    """For each half alone, and for their coupling; and those of order 3 for the dense output."""
    nodes, weights = tableau.NODES, tableau.WEIGHTS
    np.testing.assert_allclose([weights @ nodes**k for k in range(4)], [1, 1 / 2, 1 / 3, 1 / 4])
    for first, second in product([tableau.EXPLICIT, tableau.IMPLICIT], repeat=2):
        trees = [first @ nodes, nodes * (first @ nodes), first @ nodes**2, first @ second @ nodes]
        np.testing.assert_allclose(np.array(trees) @ weights, [1 / 6, 1 / 8, 1 / 12, 1 / 24])
        np.testing.assert_allclose(tableau.DENSE @ first @ nodes, [0, 0, 1 / 6], atol=1e-13)


def test_the_order_in_time(engine):
    """With steps of a fixed length, on a manufactured solution that the mesh holds exactly."""
    u = {"initial": "1 + x*(1 - x)", "diffusion": 0.01, "boundary": [Boundary(flux="-0.01*cos(t)")]}
    u["reaction"] = "-sin(t)*x*(1 - x) + 0.02*cos(t) + (1 + cos(t)*x*(1 - x))^2 - u^2"
    study = fields(line(2), {"u": u}, method="flow", until=2, save=[2], tolerance=0.1, engine=engine)
    job, errors = study._order().job, []
    job.adopt(job.share(None))
    for steps in (32, 64):
        paths = FieldPaths(study._points[0], 0, job._geometry(0))
        own = paths.builder.fields
        attach(own := own._replace(control=own.control._replace(longest=2 / steps, shortest=1.0)))
        x = paths.geometry.discrete.nodes[0]
        errors.append(np.abs(paths.sample(Request(), 1).coordinates[0, 0] - 1 - np.cos(2) * x * (1 - x)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-9])
def test_the_error_follows_the_tolerance(tolerance):
    define = {"end": "at(u, 0.5)"}
    result = fields(
        line(4),
        {"u": {"initial": 0.01, "reaction": "u*(1 - u)"}},
        define=define,
        method="flow",
        until=8,
        tolerance=tolerance,
    ).run()
    assert np.abs(result.end / (1 / (1 + 99 * np.exp(-result.time))) - 1).max() < 30 * tolerance


def test_the_estimate_of_a_fixed_mesh():
    u = {"initial": "cos(3*pi*x)", "diffusion": 0.01}
    study = lambda domain: fields(domain, {"u": u}, define={"end": "at(u, 0)"}, method="flow", until=1, save=[1])  # noqa: E731
    result = study(line(30, 1)).run()
    assert result.attrs["error_mesh"] == pytest.approx(abs(last(result, "end") - np.exp(-0.09 * np.pi**2)), rel=0.2)
    with pytest.warns(StudyWarning, match="mesh is too coarse: end"):
        study(line(6, 1)).run()


@pytest.mark.parametrize("domain", [LINE, line(40, 1)])
@pytest.mark.filterwarnings("ignore::pdmp_fem.StudyWarning")
def test_pure_transport_is_stable_and_keeps_its_mass(domain):
    """A block is carried into a wall, where it piles up."""
    u = {"initial": "(0.1 < x < 0.3)", "velocity": 1}
    define = {"mass": "integral(u)", "mean": "integral(x*u)/mass"}
    result = fields(domain, {"u": u}, define=define, method="flow", until=20, save=[0.4, 20]).run()
    np.testing.assert_allclose(result.mass, 0.2, rtol=1e-9)
    np.testing.assert_allclose(result["mean"], [0.6, 1], atol=2e-3 if domain is LINE else 0.03)


def test_a_rotation_in_the_plane():
    u = {"initial": "exp(-((x - 0.7)^2 + (y - 0.5)^2) / 0.008)", "velocity": ["0.5 - y", "x - 0.5"]}
    define = {"mass": "integral(u)", "peak": "at(u, 0.5, 0.7)", "up": "integral(y*u)/mass"}
    result = fields(SQUARE, {"u": u}, define=define, method="flow", until="pi/2", save=["pi/2"], tolerance=1e-4).run()
    assert last(result, "peak") == pytest.approx(1, abs=0.02) and last(result, "up") == pytest.approx(0.7, abs=1e-3)


def test_three_traits_with_a_matrix():
    cube = Domain(traits=["x", "y", "z"], box=[[0, 1]] * 3)
    u = {"initial": "1 + cos(pi*x)*cos(pi*z)", "diffusion": [[0.1, 0, 0], [0, 1, 0], [0, 0, 0.05]]}
    result = fields(
        cube, {"u": u}, define={"corner": "at(u, 0, 0, 0)"}, method="flow", until=1, save=[1], tolerance=1e-4
    ).run()
    assert last(result, "corner") == pytest.approx(1 + np.exp(-0.15 * np.pi**2), rel=5e-3)


@pytest.mark.parametrize("domain", [LINE, SQUARE])
def test_a_diffusion_and_a_velocity_that_vary(domain):
    """The variance of an Ornstein–Uhlenbeck density about a centre that moves, as the diffusion grows."""
    others = [0] * (len(domain.traits) - 1)
    u = {
        "initial": "exp(-(x - 0.5)^2 / 0.005)",
        "diffusion": ["0.002*z", *others],
        "velocity": ["0.5 + 0.1*t - x", *others],
    }
    define = {"mean": "integral(x*u)/integral(u)", "variance": "integral((x - mean)^2*u)/integral(u)"}
    result = fields(
        domain, {"u": u}, flows={"z": (0, 1)}, define=define, method="flow", until=1, save=[1], tolerance=1e-5
    ).run()
    assert last(result, "mean") == pytest.approx(0.5 + 0.1 / np.e, rel=1e-3)
    assert last(result, "variance") == pytest.approx(0.0025 * np.exp(-2) + 0.001 * (1 + np.exp(-2)), rel=5e-3)


@pytest.mark.parametrize("mutation", [1e-3, 1e-4])
def test_a_takeover_from_a_far_tail(mutation):
    """The community's spectral flow is the reference."""
    start, prey = "exp(-(x - 0.3)^2 / 8e-4)", two_prey()
    keys = {"method": "flow", "until": 24, "save": 0.02}
    theirs = solve(prey, line(None), {"mutation": mutation, "initial": start}, **keys)
    u = {
        "initial": start,
        "diffusion": mutation,
        "reaction": f"u*(20*{prey[0].predation} + 25*{prey[1].predation} - 100*integral(u))",
    }
    ours = fields(LINE, {"u": u}, define={"mean_x": "integral(x*u)/integral(u)"}, **keys).run()
    assert np.abs(ours.mean_x - theirs.mean_x).max() < 2e-3 and theirs.mean_x[-1] > 0.6


def by_the_method_of_lines(slope, start, until, cells=400):
    x = (np.arange(cells) + 0.5) / cells
    laplacian = sparse.diags([1.0, -2, 1], [-1, 0, 1], shape=(cells, cells), format="lil")
    laplacian[0, 0] = laplacian[-1, -1] = -1
    laplacian = laplacian.tocsr() * cells**2
    return x, integrate.solve_ivp(
        lambda t, u: slope(t, x, u, laplacian @ u), (0, until), start(x), "LSODA", rtol=1e-8, atol=1e-11
    ).y[:, -1]


KERNELS = {
    "exp(-(x - x_other)^2 / 0.02) * u_other": lambda t, d, u: np.exp(-(d**2) / 0.02) * u,
    "(abs(x - x_other) < 0.2) * u_other^2": lambda t, d, u: np.clip((0.2 - np.abs(d)) * len(d) + 0.5, 0, 1) * u**2,
    "exp(-(x - x_other - t/10)^2 / 0.05) * u_other": lambda t, d, u: np.exp(-((d - t / 10) ** 2) / 0.05) * u,
    "u_other / (1 + (u - u_other)^2)": lambda t, d, u: u / (1 + (u[:, None] - u) ** 2),
}


@pytest.mark.parametrize("kernel", KERNELS)
def test_kernels(kernel):
    def slope(t, x, u, curvature):
        return 0.01 * curvature + u * (1 + x - 3 * KERNELS[kernel](t, x[:, None] - x, u).mean(axis=1))

    x, expected = by_the_method_of_lines(slope, lambda x: 1 + np.cos(4 * x), 2, 200)
    u = {"initial": "1 + cos(4*x)", "diffusion": 0.01, "reaction": f"u*(1 + x - 3*integral({kernel}))"}
    result = fields(LINE, {"u": u}, method="flow", until=2, save=[2]).run()
    np.testing.assert_allclose(np.interp(x, result.x, last(result, "u")), expected, atol=5e-3 * expected.max())


def test_a_velocity_that_is_not_local_gathers_the_mass():
    u = {"initial": 1, "diffusion": 0.01, "velocity": "integral(2*(x_other - x)*u_other)"}
    result = fields(LINE, {"u": u}, define={"variance": "integral((x - 0.5)^2*u)"}, method="stationary").run()
    assert float(result.variance) == pytest.approx(0.005, rel=2e-3) and abs(result.leading_eigenvalue) < 1e-5


def test_stiff_reactions_between_two_fields():
    """A buffer that binds at once halves the diffusion."""
    both = {
        "a": {"initial": "1 + cos(pi*x)", "diffusion": 0.2, "reaction": "1e8*(b - a)"},
        "b": {"initial": 1, "reaction": "1e8*(a - b)"},
    }
    for domain, place in ((LINE, "0"), (SQUARE, "0, 0")):
        result = fields(domain, both, define={"end": f"at(a, {place})"}, method="flow", until=1, save=[1]).run()
        assert last(result, "end") == pytest.approx(1 + 0.5 * np.exp(-0.1 * np.pi**2), rel=1e-3)


def test_a_boundary_value_that_is_an_integral():
    """McKendrick's ages, with a constant fertility, grow at that rate less the mortality."""
    ends = [Boundary(where="x == 0", value="2*integral(u)"), Boundary(where="x == 12", flux="-u")]
    u = {"initial": "exp(-2*x)", "velocity": 1, "reaction": "-0.5*u", "boundary": ends}
    result = fields(
        Domain(traits=["x"], box=[[0, 12]]), {"u": u}, define={"all": "integral(u)"}, method="flow", until=2
    ).run()
    np.testing.assert_allclose(result["all"], 0.5 * np.exp(1.5 * result.time), rtol=2e-3)


def test_a_probe_that_moves_and_a_variable_that_is_zero_by_symmetry():
    flows = {"z": (0.1, "at(u, z)"), "w": (0, "integral((x - 0.5)*v)")}
    both = {"u": {"initial": "x"}, "v": {"initial": "cos(2*pi*x)", "diffusion": 0.1}}
    result = fields(LINE, both, flows=flows, method="flow", until=2).run()
    np.testing.assert_allclose(result.z, 0.1 * np.exp(result.time), rtol=1e-5)
    assert np.abs(result.w).max() < 1e-9
    with pytest.raises(
        RunError, match=r"continuous.z.derivative: the place of at\(…\) has left the domain at t = 2.30"
    ):
        fields(LINE, both, flows=flows, method="flow", until=3).run()


def test_conditions_on_integrals_and_jumps_of_a_field():
    """A harvest halves the field each time that its square's integral reaches 4."""
    harvest = {"when": "integral(u^2) >= 4", "set": {"u": "u/2"}, "change": {"n": 1}}
    study = fields(
        LINE,
        {"u": {"initial": 1, "diffusion": 1, "reaction": "u"}},
        {"n": 0},
        jumps=[harvest],
        define={"mass": "integral(u)"},
        until=10,
        events=1,
        stop="n == 5 and mass > 1.5",
    )
    result = study.run()
    np.testing.assert_allclose(result.event_time, np.log(2) * np.arange(1, 6), rtol=1e-5)
    assert result.stop_time.item() == pytest.approx(np.log(48), rel=1e-5)


def test_a_pulse_is_not_stepped_over():
    for pulse in ("exp(-(t - 7)^2 / 1e-4)", "sqrt(pi)*(7 < t < 7.01)", "exp(-(t - 6 - x)^2 / 1e-2) / 10"):
        result = fields(
            LINE,
            {"u": {"initial": 0, "diffusion": 1, "reaction": pulse}},
            define={"mass": "integral(u)"},
            method="flow",
            until=10,
            save=[10],
        ).run()
        assert last(result, "mass") == pytest.approx(np.sqrt(np.pi) / 100, rel=1e-3)


def patches(method="exact", **run):
    landing = {
        "rate": 2,
        "draw": {"place": "uniform(0.3, 0.7)"},
        "change": {"u": "exponential(3)*exp(-(x - place)^2 / 0.004)"},
    }
    u = {"initial": 0, "diffusion": 0.05, "reaction": "-u"}
    return fields(
        LINE, {"u": u}, jumps=[landing], define={"mass": "integral(u)"}, method=method, until=2, save=[1, 2], **run
    )


def test_patches_of_random_size_at_random_places():
    """Campbell's theorem gives the mean and the variance of the mass."""
    result, size = patches(paths=1500, densities=2).run(), 3 * np.sqrt(0.004 * np.pi)
    assert_mean(last(result, "mass"), mean := 2 * size * (1 - np.exp(-2)))
    assert_mean((last(result, "mass") - mean) ** 2, 2 * size**2 * (1 - np.exp(-4)))
    assert result.u.dims == ("kept_path", "time", "node") and result.sizes["kept_path"] == 2
    assert np.trapezoid(last(result, "u_mean"), result.x) == pytest.approx(last(result, "mass").mean(), rel=1e-3)
    central = pdmp_fem.load(result, {"run.method": "mean-field", "jumps.1.draw.place": 0.5}).run()
    assert last(central, "mass") == pytest.approx(mean, rel=1e-3)


def test_the_time_of_a_jump_that_a_field_drives():
    """The rate is the heat at one end, exp(−t), so no jump comes with the chance exp(−(1 − exp(−t)))."""
    u = {"initial": "cos(pi*x)", "diffusion": "1/pi^2"}
    result = fields(
        LINE, {"u": u}, {"n": 0}, jumps=[{"rate": "at(u, 0)", "change": {"n": 1}}], until=2, save=[2], paths=3000
    ).run()
    assert_mean(last(result, "n") == 0, np.exp(np.exp(-2) - 1))


def test_a_rate_that_only_ripples_under_zero_is_no_failure():
    u = {"initial": "(x < 0.1)", "diffusion": 1e-3}
    jumps = [{"rate": "at(u, 0.8)", "change": {"n": 1}}]
    assert fields(LINE, {"u": u}, {"n": 0}, jumps=jumps, until=1, paths=3).run().n.max() == 0
    with pytest.raises(RunError, match="rate of jump 1 is negative"):
        fields(LINE, {"u": {"initial": "0.5 - x"}}, {"n": 0}, jumps=jumps, until=1).run()


def test_at_rest_for_each_count():
    """The field rests at n cosh(x)/cosh(1), so n is an immigration–death chain."""
    u = {"initial": 0, "diffusion": 1, "reaction": "-u", "boundary": [Boundary(where="x == 1", value="n")]}
    jumps = [{"rate": 3, "change": {"n": 1}}, {"rate": "integral(u)", "change": {"n": -1}}]
    study = partial(fields, LINE, {"u": u}, {"n": 0}, jumps=jumps, define={"left": "at(u, 0)"}, until=2, save=[2])
    mean, law = 3 / np.tanh(1) * (1 - np.exp(-2 * np.tanh(1))), study(method="law").run()
    assert float((law.probability * law.n).sum()) == pytest.approx(mean, rel=1e-5)
    paths = study(method="averaged", paths=2000).run()
    assert_mean(paths.n, mean)
    np.testing.assert_allclose(paths.u_mean[0], paths.n.mean() * np.cosh(paths.x) / np.cosh(1), rtol=1e-4)
    assert_mean(study(epsilon=1e-4, paths=200, tolerance=1e-4).run().n, mean)


@pytest.mark.parametrize(
    ("domain", "growth"), [(LINE, 5), (LINE, 30), (Domain(traits=["x", "y"], box=[[0, 1], [0, 1]], cells=[14, 14]), 5)]
)
def test_stationary_states_and_their_eigenvalues(domain, growth):
    """From 0 the flow stays at 0, whose eigenvalue is the growth less π²."""
    ends = [Boundary(where="x == 0 or x == 1", value=0)]
    u = {"initial": int(growth < np.pi**2), "diffusion": 1, "reaction": f"u*({growth} - u)", "boundary": ends}
    result = fields(domain, {"u": u}, method="stationary").run()
    assert float(result.leading_eigenvalue) == pytest.approx(growth - np.pi**2, rel=1e-3)
    assert result.stable == (growth < np.pi**2) and np.abs(result.u).max() < 1e-9


def test_flow_and_stationary_with_no_fields():
    keys = {"counts": {"n": 2}, "flows": {"z": (0.1, "z*(n - z)")}, "jumps": [{"rate": 5, "change": {"n": 1}}]}
    assert last(hybrid(**keys, method="flow", until=1).run(), "z") == pytest.approx(2 / (1 + 19 * np.exp(-2)))
    rest = hybrid(**keys, method="stationary", epsilon=0.5).run()
    assert (float(rest.z), float(rest.leading_eigenvalue), int(rest.stable)) == pytest.approx((2, -4, 1))
    with pytest.raises(RunError, match="has not settled"):
        hybrid(flows={"x": (1, "y"), "y": (0, "-x")}, method="stationary").run()


def annulus_file(name):
    """An annulus in Gmsh's format, with a physical group on each of its circles."""
    radii, angles = np.meshgrid(np.linspace(1, 2, 6), np.arange(48) * np.pi / 24, indexing="ij")
    points, at = (
        np.column_stack([(radii * f(angles)).ravel() for f in (np.cos, np.sin, np.zeros_like)]),
        np.arange(288).reshape(6, 48),
    )
    following = np.roll(at, -1, axis=1)
    quads = np.stack([at[:-1], following[:-1], following[1:], at[1:]], axis=-1).reshape(-1, 4)
    lines, tags = (
        np.stack([at[[0, -1]].ravel(), following[[0, -1]].ravel()], axis=1),
        [np.repeat([1, 2], 48), np.full(240, 3)],
    )
    groups = {"inner": np.array([1, 1]), "outer": np.array([2, 1])}
    mesh = meshio.Mesh(
        points,
        [("line", lines), ("quad", quads)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data=groups,
    )
    mesh.write(name, "gmsh22", binary=False)


def test_physical_groups_and_a_stored_study():
    annulus_file("ring.msh")
    u = {"initial": 0, "diffusion": 1, "boundary": [Boundary(group="inner", flux=1), Boundary(group=2, value=0)]}
    study = fields(
        Domain(traits=["x", "y"], mesh="ring.msh", refine=1),
        {"u": u},
        define={"middle": "at(u, 1.5, 0)"},
        method="stationary",
    )
    result = study.run("ring.nc")
    assert float(result.middle) == pytest.approx(np.log(2 / 1.5), rel=1e-2)  # The circles are polygons.
    root = optimize.brentq(lambda k: special.j1(k) * special.y0(2 * k) - special.y1(k) * special.j0(2 * k), 1, 2.5)
    assert float(result.leading_eigenvalue) == pytest.approx(-(root**2), rel=1e-2)
    assert_same_data(pdmp_fem.load("ring.nc").run(), result)
    with pytest.raises(StudyError, match=r"no group 'iner'.*Did you mean 'inner'"):
        pdmp_fem.load("ring.nc", {"fields.u.boundary.1.group": "iner"}).run()


def test_a_field_of_a_result_starts_another_run():
    heat = lambda start: fields(LINE, {"u": {"initial": start, "diffusion": 0.1}}, method="flow", until=1, save=[1])  # noqa: E731
    second = heat(heat(lambda x: np.cos(np.pi * x)).run().u.sel(time=1)).run("second.nc")
    np.testing.assert_allclose(last(second, "u"), np.exp(-0.2 * np.pi**2) * np.cos(np.pi * second.x), atol=1e-4)
    assert_same_data(pdmp_fem.load("second.nc").run(), second)


def written_out(reaction="H*(N*B - 50*mass)", **run):
    define = {"B": "exp(-(x - 0.4)^2 / 0.05)", "mass": "integral(H)", "edge": "integral((x > 0.5)*H)/mass + t"}
    jumps = [
        {"name": "born", "rate": "1 + 0.4*N", "change": {"N": 1}},
        {"rate": "N*(0.02*N + integral(B*H))", "change": {"N": -1}},
    ]
    return fields(
        line(30),
        {"H": {"initial": 0.1, "diffusion": 0.02, "reaction": reaction}},
        {"N": 10},
        jumps=jumps,
        define=define,
        until=3,
        save=[1, 3],
        **run,
    )


def test_a_community_that_is_written_out_runs_as_one():
    quick, plain = (
        written_out(paths=4000, events=1),
        written_out("H*(N*B - 50*mass + 0*H^2 + 1e-300*H)", paths=600, events=1),
    )
    assert "structure of a community" in quick._order().job.check().description
    assert "community" not in plain._order().job.check().description
    quick, plain = quick.run(), plain.run()
    assert set(quick.variables) == set(plain.variables) and set(quick.event_jump.values) == {"born", "2"}
    for name in ("N", "mass", "edge"):
        ours, theirs = last(quick, name), last(plain, name)
        assert abs(ours.mean() - theirs.mean()) < 4 * np.hypot(ours.std() / 4000**0.5, theirs.std() / 600**0.5)


def test_sweeps_share_a_mesh_unless_the_domain_changes():
    u, define = {"initial": "cos(pi*x/L)", "diffusion": "d"}, {"end": "at(u, 0)"}
    for sweep, given in (({"d": [0.1, 0.2]}, {"L": 1}), ({"L": [1, 2]}, {"d": 0.1})):
        result = fields(
            Domain(traits=["x"], box=[[0, "L"]]),
            {"u": u},
            define=define,
            sweep=sweep,
            parameters=given,
            method="flow",
            until=1,
        ).run()
        d, length = ((given | {name: result[name] for name in sweep})[name] for name in ("d", "L"))
        np.testing.assert_allclose(last(result, "end"), np.exp(-d * (np.pi / length) ** 2), rtol=1e-4)
        assert result.x.ndim == 1 + ("L" in sweep)


def test_the_same_bits_on_ranks_and_after_a_resume(mpi):
    patches(paths=5).run("part.nc", threads=1)
    whole = patches(paths=12).run(threads=2)
    assert cli("run", "part.nc", "-o", "ranks.nc", *settings(run__paths=12), ranks=2).returncode == 0
    assert_same_data(patches(paths=12).run("part.nc", resume=True), whole)
    assert_same_data("ranks.nc", whole)
    for name in ("a.xdmf", "a.vtu", "a.csv"):
        assert cli("export", "ranks.nc", "-o", name).returncode == 0
    assert set(meshio.read("a.vtu").point_data) == {"u", "u_mean"}


@pytest.mark.parametrize(
    ("u", "more", "message"),
    [
        ({"diffusion": "x - 0.5"}, {}, "fields.u.diffusion: is negative at x = 0"),
        ({"diffusion": "u"}, {}, "fields.u.diffusion: cannot use the value of the field u"),
        ({"velocity": [1, 2]}, {}, "fields.u.velocity: must be a list of 1"),
        ({"reaction": "u_other"}, {}, "u_other is of the other point"),
        ({"reaction": "at(u, 1 - x)"}, {}, "coordinates cannot use a trait"),
        ({"reaction": "at(u, 2)"}, {}, "fields.u.reaction: the place x = 2 is outside the domain"),
        ({"initial": "u"}, {}, "fields.u.initial: cannot use the field u"),
        ({"initial": "log(x - 0.5)"}, {}, "fields.u.initial: is nan at x = 0"),
        (
            {"boundary": [Boundary(where="x == 0.5", value=0)]},
            {},
            "boundary.1.where: 'x == 0.5' is true at the middle of no",
        ),
        ({"boundary": [Boundary(where="x == 0")]}, {}, "give either this or `flux`"),
        ({"boundary": [Boundary(group="left", value=0)]}, {}, "a box has no groups"),
        (
            {},
            {"counts": {"n": 0}, "jumps": [{"rate": "u*x", "change": {"n": 1}}]},
            r"jumps.1.rate: uses u.*integral\(u\)",
        ),
        ({}, {"stop": "u > 1"}, "run.stop: uses u"),
        ({}, {"method": "diffusion"}, "'diffusion' cannot take fields"),
        ({"reaction": "t"}, {"method": "stationary"}, "free of t"),
        ({}, {"define": {"u_mean": 1}}, "the name 'u_mean' is one of the model's results"),
    ],
)
def test_refusals(u, more, message):
    with pytest.raises(StudyError, match=message):
        fields(LINE, {"u": {"initial": 1} | u}, **{"until": 1} | more).run()


def test_a_kernel_too_large_for_memory():
    u = {"initial": 1, "reaction": "-integral(exp(-abs(x - x_other))*u_other)"}
    with pytest.raises(StudyError, match=r"fields.u.reaction: the kernel of its integral needs .* of memory"):
        fields(line(400_000, 1), {"u": u}, method="flow", until=1, save=[1]).run()


@pytest.mark.parametrize(
    ("u", "message"),
    [
        ({"reaction": "u^2"}, r"The field u blows up at t = (1|0\.9999)"),
        ({"diffusion": "0.5 - t"}, "fields.u.diffusion: is negative at t = 0.5"),
        ({"reaction": "sqrt(u - 0.5) - 2"}, "fields.u.reaction, at t = 0.33.* is not finite"),
    ],
)
def test_failures(u, message):
    with pytest.raises(RunError, match=message):
        fields(LINE, {"u": {"initial": 1} | u}, method="flow", until=2).run()


def test_new_names_give_way_to_the_users():
    result = hybrid(
        {"at": "integral"}, define={"fields": "at + domain"}, parameters={"integral": 2, "domain": 3}, until=1
    ).run("a.nc")
    assert last(result, "fields") == 5 and last(pdmp_fem.load("a.nc", {"domain": 4}).run(), "fields") == 6
    with pytest.raises(StudyError, match="need the fields of a hybrid model"):
        hybrid({"n": 1}, define={"all": "integral(n)"}, until=1)
