"""Counts at sites, against closed forms."""

from pathlib import Path

import numpy as np
import pytest
from scipy import special
from support import assert_mean, assert_same_data, fields

import pdmp_fem
from pdmp_fem import Boundary, Domain, RunError, Sites, StudyError

LINE = Domain(traits=["x"], box=[[0, 1]])
SQUARE = Domain(traits=["x", "y"], box=[[0, 1], [0, 1]])
FLIPS = [{"rate": "2*(1 - n)", "change": {"n": 1}}, {"rate": "n", "change": {"n": -1}}]


def test_a_point_source_has_greens_function():
    u = {"initial": 0, "diffusion": 1, "reaction": "n", "boundary": [Boundary(value=0)]}
    result = fields(LINE, {"u": u}, sites={"s": Sites(at=[0.3], counts={"n": 2})}, method="stationary").run()
    np.testing.assert_allclose(result.u, 2 * np.minimum(0.7 * result.x, 0.3 * (1 - result.x)), atol=1e-8)


def test_a_gaussian_has_the_integral_one_even_in_a_corner():
    sites = {"s": Sites(at=[[0, 0], [0.5, 0.5]], width=0.08, counts={"n": "1 + 2*(x > 0)"})}
    define = {"mass": "integral(u)", "across": "integral(x*n)", "peak": "at(u, 0.5, 0.5)", "sink": "integral(n*v)"}
    both = {"u": {"initial": 0, "reaction": "n"}, "v": {"initial": "x^2"}}
    result = fields(SQUARE, both, sites=sites, define=define, method="flow", until=1, save=[1]).run().squeeze()
    assert (result.mass, result.n) == pytest.approx((4, 4))
    assert result.across == pytest.approx(1.5 + 0.08 * np.sqrt(2 / np.pi), rel=1e-4)
    assert (result.peak, result.sink) == pytest.approx((3 / (2 * np.pi * 0.0064), 0.75 + 4 * 0.0064), rel=3e-3)


def test_each_site_jumps_at_its_own_rate():
    sites = {"s": Sites(at=5, counts={"n": 0})}
    jumps = [{"rate": "u + x", "change": {"n": 1, "sum": "x"}}]
    study = fields(
        LINE,
        {"u": {"initial": "x^2"}},
        flows={"sum": (0, 0)},
        sites=sites,
        jumps=jumps,
        until=2,
        save=[2],
        paths=1500,
        densities=1500,
        events=20,
    )
    result = study.run()
    for site, x in enumerate(result.s_x.values):
        assert_mean(result.n_sites[:, 0, site], 2 * (x**2 + x))
    np.testing.assert_allclose((result.n_sites * result.s_x).sum("s"), result["sum"], atol=1e-12)
    np.testing.assert_array_equal(np.bincount(result.event_site, minlength=5), result.n_sites[:20, 0].sum("kept_path"))
    mean = pdmp_fem.load(result, {"run.method": "mean-field"}).run()
    np.testing.assert_allclose(mean.n_sites[0], 2 * (mean.s_x**2 + mean.s_x))
    assert mean["sum"].item() == pytest.approx(float((mean.n_sites * mean.s_x).sum()))


def test_the_distance_to_the_mean_field_falls_as_one_over_the_root_of_the_sites():
    u = {"initial": 0, "diffusion": 0.1, "reaction": "4/number * n*(1 - u) - u"}
    jumps = [{"rate": "(1 - n)*exp(2*u)", "change": {"n": 1}}, FLIPS[1]]
    keys = {"sites": {"s": Sites(at="number", counts={"n": 0})}, "jumps": jumps, "define": {"mass": "integral(u)"}}
    keys |= {"sweep": {"number": [24, 96, 384]}, "until": 1, "save": [1], "tolerance": 1e-4}
    domain = Domain(traits=["x"], box=[[0, 1]], cells=[32])
    paths, mean = (
        fields(domain, {"u": u}, **keys, method=method, paths=200).run() for method in ("exact", "mean-field")
    )
    distances = np.sqrt(((paths.mass - mean.mass) ** 2).mean("path")).squeeze()
    # Each has a relative error of 1/√400, so the slope has one of 0.026.
    assert np.polyfit(np.log(paths.number), np.log(distances), 1)[0] == pytest.approx(-0.5, abs=0.1)


def sheet(**run):
    u = {"initial": 0.2, "diffusion": 0.1, "reaction": "n - u"}
    sites = {"s": Sites(at=[[0.3, 0.4], [0.7, 0.5]], width=0.1, counts={"n": 0})}
    return fields(
        SQUARE, {"u": u}, sites=sites, jumps=FLIPS, define={"probe": "at(u, 0.5, 0.5)"}, until=1.5, save=[1.5], **run
    )


def test_a_linear_field_on_a_reduced_basis_has_the_mean_of_the_mean_field():
    paths, mean = sheet(paths=1500).run("sheet.nc"), sheet(method="mean-field").run()
    assert_mean(paths.probe, mean.probe.item())
    assert_mean(paths.n, 4 / 3 * (1 - np.exp(-4.5)))
    assert paths.u_mean.max().item() == pytest.approx(mean.u.max().item(), rel=0.06)
    assert_same_data(sheet(paths=1510).run("sheet.nc", resume=True), sheet(paths=1510).run())


def test_counts_that_are_drawn_at_each_site():
    sites = {"s": Sites(at=2000, counts={"n": "poisson(4*x)", "m": "floor(2*x)"})}
    result = fields(LINE, {}, sites=sites, until=1, save=[1], paths=2, densities=2).run()
    assert_mean(result.n_sites[0, 0] - 4 * result.s_x, 0)
    assert_mean((result.n_sites[0, 0] - 4 * result.s_x) ** 2, 2)
    assert (result.n_sites[0] != result.n_sites[1]).any() and result.m.values.tolist() == [[1000], [1000]]


def test_conditions_and_timetables_at_sites():
    """A site fires each time that a travelling wave there rises through 0, and all count the hours."""
    wave = {"u": {"initial": "sin(-pi*x)", "reaction": "2*pi*cos(2*pi*t - pi*x)"}}
    jumps = [
        {"name": "fires", "when": "u > 0", "change": {"n": 1}},
        {"name": "hour", "every": 1, "change": {"hours": 1}},
    ]
    result = fields(
        LINE,
        wave,
        sites={"s": Sites(at=[0.2, 0.5], counts={"n": 0, "hours": 0})},
        jumps=jumps,
        until=2,
        save=[2],
        events=1,
    ).run()
    fires = result.event_jump == "fires"
    np.testing.assert_allclose(result.event_time[fires], [0.1, 0.25, 1.1, 1.25], atol=1e-4)
    assert result.event_site[fires].values.tolist() == [0, 1, 0, 1] and result.hours_sites.values.ravel().tolist() == [
        2,
        2,
    ]


def test_trees_that_compete_through_a_kernel():
    sites = {"s": Sites(at=[0.2, 0.9], counts={"n": 3}, width=0.0)}
    define = {"shade": "at(integral(erf(x - x_other) * n_other), 0.5)"}
    result = fields(LINE, {"u": {"initial": 0}}, sites=sites, define=define, method="flow", until=1).run()
    assert result.shade[0] == pytest.approx(3 * (special.erf(0.3) + special.erf(-0.4)), rel=1e-4)


@pytest.mark.parametrize(("text", "domain"), [("Sites\nx\n0,25\n0,5\n", LINE), ("x;y\r\n0,25;1\r\n0,5;0\r\n", SQUARE)])
def test_a_file_of_sites(text, domain):
    Path("sites.csv").write_text(text, "utf-16")
    result = fields(domain, {}, sites={"s": Sites(at="sites.csv", width=0.2, counts={"n": 1})}, until=1).run()
    Path("sites.csv").unlink()
    assert pdmp_fem.load(result).run().s_x.values.tolist() == [0.25, 0.5]


@pytest.mark.parametrize(
    ("domain", "sites", "keys", "message"),
    [
        (LINE, {"at": [0.5, 1.5]}, {}, "sites.s.at: the site at x = 1.5 is outside"),
        (SQUARE, {"at": [[0.5, 0.5]]}, {}, "sites.s.width: must be positive"),
        (SQUARE, {"at": 4, "width": 1}, {}, "sites.s.at: must be a list of points"),
        (LINE, {"counts": {"n": "x"}}, {}, "sites.s.counts.n: is 0.25 at x = 0.25, and must be a whole number"),
        (LINE, {}, {"define": {"a": "integral(n^2)"}}, "define.a: .* count n .* linear"),
        (LINE, {}, {"define": {"a": "integral(n > 0)"}}, "define.a: .* count n .* linear"),
        (LINE, {}, {"method": "averaged"}, "'averaged' cannot take sites"),
    ],
)
def test_refusals(domain, sites, keys, message):
    with pytest.raises(StudyError, match=message):
        fields(
            domain, {"u": {"initial": 0}}, sites={"s": Sites(**{"at": 2, "counts": {"n": 0}} | sites)}, until=1, **keys
        ).run()


@pytest.mark.parametrize(
    ("jump", "message"),
    [({"rate": "0.6 - x"}, "rate of jump 1 is negative"), ({"change": {"n": -1}}, "would take n here to -1")],
)
def test_failures_at_one_site(jump, message):
    with pytest.raises(RunError, match=message):
        fields(
            LINE, {}, sites={"s": Sites(at=2, counts={"n": 0})}, jumps=[{"rate": 9, "change": {"n": 1}} | jump], until=1
        ).run()
