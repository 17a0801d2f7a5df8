"""The examples, the installed package, and the direction of imports."""

import ast
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr
from support import MPIEXEC, ROOT

LAYERS = ["cli", "study", "batch", "models", "coupled", "jumps", "flows", "elements", "results", "formulas", "compiled"]
PRINTED = {
    "thesis_profiles": "g = 0.08: the peak is at rho = 0.557\nFigure 4.3, g = 0.03: the peak is at rho = 0.61",
    "thesis_specialists": "eigenvalue 11.344",
    "thesis_path": "the predators changed prey",
    "averaging": "averaged 4.303",
    "domains": "ball: eigenvalue",
    "trees_invariant_law": "averaged: mean 14.921, mode 14",
    "trees_immigration": "averaged: no trees with probability 0.",
    "trees_individuals": "K = 10: ",
    "chemostat": "the formula gives 285.1453, and law 285.1453",
    "random_sizes": "The gamma law has mean 50, and the paths ",
    "canard_oscillations": "ω = 1e+06: extinct at",
    "canard_transition": "ω = 1.0e+05: 100% extinct",
    "canard_cycles": "m = 0.6: the least x on the cycle is",
    "canard_funnel": "ω = 1e+06: the funnel is",
    "canard_seasons": "ω = 1e+12: alive",
    "canard_switching": "switching: extinct with chance",
    "foraging_responses": "The dome: φ differs from its formula by",
    "foraging_hunger": "The first integral stays at 1.424636",
    "foraging_scales": "the limit: predators 4.",
    "coevolution_coexistence": "ρ = 1.26: prey 0.2960 0.2020 predators 1.4924",
    "coevolution_traits": "the preference closes in. The predators live",
    "coevolution_canonical": "An arms race: qa − ρ goes from 0.400 to 0.400",
    "prey_evolving": "A split: the defence ends with a spread of 0.0",
    "fields_branching": "reach 0.5: the spread of the trait ends at 0.",
    "fields_moving_optimum": "The mean mass is greatest at the mutation 0.0",
    "fields_resistance": "The mean resistance at the end: [0.",
    "fields_defence": "The host flips",
    "sites_axon": "20 channels: ",
    "sites_sparks": "The calcium peaks at time",
    "rare_last_tree": "averaged: 2.39e+13",
    "rare_exit": "The logarithm of the time has the slope 0.0",
    "long_run_community": "averaged: mean 20.36",
}


@pytest.mark.filterwarnings("ignore::pdmp_fem.StudyWarning")
@pytest.mark.parametrize("name", sorted({path.stem for path in (ROOT / "examples").glob("*.py")} - {"cluster"}))
def test_examples(name, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_path(str(ROOT / f"examples/{name}.py"))
    assert PRINTED[name] in capsys.readouterr().out
    assert list(Path().glob(f"{name}*.png"))


def test_the_cluster_example(mpi):
    subprocess.run([MPIEXEC, "-n", "2", sys.executable, ROOT / "examples/cluster.py"], check=True, timeout=200)
    assert xr.load_dataset("cluster.nc").N1.shape == (3, 2000, 11)


def test_imports_point_down():
    for path in (ROOT / "pdmp_fem").glob("*/**/*.py"):
        layer = path.relative_to(ROOT).parts[1]
        for node in ast.walk(ast.parse(path.read_text())):
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for module in [node.module] if isinstance(node, ast.ImportFrom) else modules:
                top, *rest = module.split(".")
                if top == "pdmp_fem" and rest and rest[0] in LAYERS:
                    assert LAYERS.index(rest[0]) >= LAYERS.index(layer), f"{path} imports {module}"
                if top in ("dolfinx", "petsc4py", "slepc4py", "skfem"):
                    assert layer == "elements", f"{path} imports {module}"


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout(source):
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        Path("source").mkdir(exist_ok=True)
        shutil.copy(ROOT / name, "source")
    shutil.copytree(ROOT / "pdmp_fem", "source/pdmp_fem", ignore=shutil.ignore_patterns("__pycache__"))
    pip = [sys.executable, "-m", "pip", "--quiet"]
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "./source"], check=True)
        target = next(Path().glob("*.whl"))
    else:
        for step in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "all"],
        ):
            subprocess.run(["git", "-C", "source", *step], check=True, capture_output=True)
        target = f"git+{Path('source').resolve().as_uri()}"
    subprocess.run([*pip, "install", "--no-deps", "--target", "site", target], check=True)
    environment = os.environ | {"PYTHONPATH": str(Path("site").resolve())}
    where = subprocess.check_output(
        [sys.executable, "-c", "import pdmp_fem; print(pdmp_fem.__file__)"], env=environment
    )
    assert b"/site/pdmp_fem" in where
    for arguments in (["new", "extinction"], ["run", "extinction.toml", "--set", "run.method=stationary"]):
        subprocess.run(["site/bin/pdmp-fem", *arguments], check=True, env=environment)
    assert xr.load_dataset("extinction.nc").eigenvalue > 0
    for arguments in (["new", "defence"], ["run", "defence.toml", "--set", "run.paths=1", "--set", "run.until=1"]):
        subprocess.run(["site/bin/pdmp-fem", *arguments], check=True, env=environment)
    assert xr.load_dataset("defence.nc").u.max() > 0
