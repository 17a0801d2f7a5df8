"""Small studies, and ways to run them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import stats

from pdmp_fem import Community, Continuous, Domain, Field, Hybrid, Jump, Predators, Prey, Run, Study, load

ROOT = Path(__file__).parents[1]
STARTERS = ROOT / "pdmp_fem/study/starters"
COMMUNITY = STARTERS / "community.toml"
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def line(cells=40, degree=2, **keys):
    return Domain(traits=["x"], box=[[0, 1]], cells=cells and [cells], degree=degree, **keys)


def bell(centre, g=0.008):
    return f"exp(-(x - {centre})^2 / (2*{g})) / (10*sqrt({g}))"


def two_prey(counts=(20, 25), g=0.008, **keys):
    rows = [[0.009, 0.005], [0.005, 0.009]]
    return [
        Prey(**{"birth": 0.4, "competition": rows[i]} | keys, name=f"N{i + 1}", count=counts[i], predation=bell(at, g))
        for i, at in enumerate((0.3, 0.7))
    ]


def study(prey=None, domain=None, predators=None, floor=1, integrals=None, sweep=None, parameters=None, **run):
    model = Community(
        domain=domain or line(),
        predators=Predators(**{"mutation": 0.01, "competition": 100, "initial": 0.1} | (predators or {})),
        prey=prey or two_prey(),
        floor=floor,
        integrals=integrals or {},
    )
    return Study(model, Run(**{"engine": "scipy", "seed": 1} | run), sweep=sweep, parameters=parameters)


def solve(*arguments, **keys):
    return study(*arguments, **keys).run()


def command(*arguments, ranks=None):
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks else []
    return [*launcher, sys.executable, "-m", "pdmp_fem", *map(str, arguments)]


def cli(*arguments, ranks=None, **keys):
    return subprocess.run(command(*arguments, ranks=ranks), capture_output=True, text=True, timeout=150, **keys)


def settings(**values):
    """Arguments for --set, with __ for the dots."""
    return [word for key, value in values.items() for word in ("--set", f"{key.replace('__', '.')}={value}")]


def assert_same_data(first, second):
    first, second = (xr.load_dataset(r) if isinstance(r, str | Path) else r for r in (first, second))
    xr.testing.assert_equal(first, second)
    assert first.attrs["warnings"] == second.attrs["warnings"]


def assert_mean(samples, expected, errors=4):
    samples = np.asarray(samples)
    assert abs(samples.mean() - expected) < errors * samples.std(ddof=1) / np.sqrt(len(samples))


def hybrid(counts=None, flows=None, jumps=(), define=None, sweep=None, parameters=None, **run):
    """`flows` gives (initial, derivative) by name, and a jump is a dictionary of its keys."""
    continuous = {name: Continuous(initial=a, derivative=b) for name, (a, b) in (flows or {}).items()}
    model = Hybrid(counts=counts or {}, continuous=continuous, define=define or {}, jumps=[Jump(**j) for j in jumps])
    return Study(model, Run(**{"seed": 1} | run), sweep=sweep, parameters=parameters)


def step(rate, **change):
    return {"rate": rate, "change": change}


def starter(name, **overrides):
    return load(STARTERS / f"{name}.toml", {key.replace("__", "."): value for key, value in overrides.items()})


def assert_law(samples, distribution):
    """By Kolmogorov and Smirnov, at about four standard errors."""
    assert stats.kstest(np.asarray(samples), distribution).pvalue > 1e-4


def assert_same_mean(first, second, errors=4):
    first, second = np.asarray(first), np.asarray(second)
    assert abs(first.mean() - second.mean()) < errors * np.hypot(stats.sem(first), stats.sem(second))


def fields(
    domain, equations, counts=None, flows=None, jumps=(), define=None, sites=None, sweep=None, parameters=None, **run
):
    """As `hybrid`, with each field as a dictionary of its keys."""
    model = Hybrid(
        counts=counts or {},
        continuous={name: Continuous(initial=a, derivative=b) for name, (a, b) in (flows or {}).items()},
        define=define or {},
        jumps=[Jump(**jump) for jump in jumps],
        domain=domain,
        fields={name: Field(**keys) for name, keys in equations.items()},
        sites=sites or {},
    )
    return Study(model, Run(**{"engine": "scipy", "seed": 1} | run), sweep=sweep, parameters=parameters)


def disc():
    """A small unstructured mesh: the Delaunay cells of a sunflower's seeds, inside a polygon."""
    import meshio
    from scipy.spatial import Delaunay

    seeds, rim = np.arange(22) + 0.5, np.arange(16) * np.pi / 8
    inner = 0.85 * np.sqrt(seeds / 22) * np.array([np.cos(2.4 * seeds), np.sin(2.4 * seeds)])
    points = np.hstack([inner, [np.cos(rim), np.sin(rim)]]).T
    return meshio.Mesh(points, [("triangle", Delaunay(points).simplices)])
