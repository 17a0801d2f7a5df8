"""Every snippet of the README and the manual runs, and every link leads somewhere."""

import os
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import xarray as xr
from support import ROOT

import pdmp_fem
from pdmp_fem.cli.main import main
from pdmp_fem.models import model_named

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPET = re.compile(r"```(\w+)\n(.*?)```", re.DOTALL)


def run_line(line):
    """`make test` is what runs this, and `make demo` is its two commands."""
    words = shlex.split(line, comments=True)
    if words == ["make", "demo"]:
        for command in re.search(r"(?m)^demo:.*\n((?:\t.*\n)+)", (ROOT / "Makefile").read_text())[1].splitlines():
            run_line(
                command.replace("$(BIN)/", "")
                .replace("pdmp_fem/", f"{ROOT}/pdmp_fem/")
                .replace("--overwrite", "--set run.paths=4")
            )
    elif words not in (["make", "test"], ["source", ".venv/bin/activate"]):
        assert words[0] == "pdmp-fem" and main(words[1:]) == 0


def run_job_script(script):
    """On this machine's MPI, in place of a scheduler's."""
    Path("study.toml").write_text((ROOT / "pdmp_fem/study/starters/neuron.toml").read_text())
    stand_ins = 'module() { :; }; source() { :; }; srun() { shift; mpiexec -n 2 "$@"; }\n'
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["bash", "-ec", stand_ins + script], check=True, timeout=200, env=os.environ | {"PATH": path})
    assert xr.load_dataset(next(Path().glob("*.nc"))).sizes["path"] == 1000


@pytest.mark.parametrize("page", [page for page in PAGES if "```" in page.read_text()], ids=lambda page: page.name)
def test_snippets(page, request):
    text = page.read_text()
    for found in SNIPPET.finditer(text):
        language, code = found.groups()
        if language == "toml":
            named = re.findall(r"Save this as `(.*?)`", text[: found.start()])
            Path(file := named[-1] if named else "study.toml").write_text(code)
            assert not pdmp_fem.load(file).run().warnings
        elif language == "python":
            Path("snippet.py").write_text(code)
            runpy.run_path("snippet.py")
        elif "#SBATCH" in code:
            request.getfixturevalue("mpi")
            run_job_script(code)
        else:
            assert language == "sh"
            for line in code.splitlines():
                run_line(line)


def test_links():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if anchor else []
            assert not anchor or anchor in [title.lower().replace(" ", "-") for title in headings], (
                f"{page.name}: {anchor}"
            )


def test_the_manual_covers_the_names_the_examples_and_the_version():
    assert all(f"`{name}" in (ROOT / "docs/python.md").read_text() for name in pdmp_fem.__all__)
    assert all(script.name in (ROOT / "docs/gallery.md").read_text() for script in (ROOT / "examples").glob("*.py"))
    assert f"version: {pdmp_fem.__version__}\n" in (ROOT / "CITATION.cff").read_text()


# The methods that a starter is refused for, as it has draws, fields, sites, or the time in its flow.
FIELDS, SITES = "diffusion switching", "diffusion switching averaged law"
UNSUITED = {
    "bursts": "law switching",
    "division": "law switching averaged",
    "axon": f"{SITES} stationary",
    "sparks": SITES,
}
UNSUITED |= {
    "branching": f"{FIELDS} law",
    "moving-optimum": f"{FIELDS} law",
    "resistance": f"{FIELDS} law",
    "defence": FIELDS,
    "neuron": "stationary",
    "canard": "stationary",
    "exit": "mean-field stationary canonical",
    "evolving": "law mean-field flow stationary",
}


@pytest.mark.parametrize("file", sorted((ROOT / "pdmp_fem/study/starters").glob("*.toml")), ids=lambda file: file.stem)
def test_each_starter_is_valid_for_each_method(file):
    model = model_named(tomllib.loads(file.read_text())["model"])
    for method in set(model.METHODS) - set(UNSUITED.get(file.stem, "").split()):
        assert pdmp_fem.load(file, {"run.method": method, "run.until": 1, "run.save": [1]})._settings.method == method
