"""The `[domain]` table, which a community and a hybrid model with fields share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from pdmp_fem.coupled.system import DomainKeys
from pdmp_fem.machine import has_fenicsx
from pdmp_fem.models.settings import Number
from pdmp_fem.models.table import Table

# A number, a formula, or a NumPy function with one argument for each trait.
OfTraits = float | str | Callable[..., Any]


@dataclass(frozen=True, kw_only=True)
class Domain:
    """The space of traits, or of places: a box, or a mesh.

    Args:
        traits: One to three names, by which formulas call the coordinates.
        box: [low, high] for each trait. Give this or `mesh`. Default: None.
        cells: The box's number of cells along each trait. Default: None, for a mesh that is adapted to the run.
        mesh: A mesh file's name, a `meshio.Mesh` or a DOLFINx mesh. Default: None.
        refine: How many times to halve every edge, or "auto" to adapt the mesh. Default: 0.
        degree: The degree of the Lagrange elements: 1, 2 or 3. Default: 2.

    Examples:
        >>> square = Domain(traits=["x", "y"], box=[[0, 1], [0, 1]], cells=[8, 8], degree=1)
        >>> prey = [Prey(name="N", count=1, predation="x*y")]
        >>> model = Community(domain=square, predators=Predators(mutation=1, competition=1), prey=prey)
        >>> Study(model, Run(method="stationary", engine="scipy")).run().sizes["node"]
        81
    """

    traits: Sequence[str]
    box: Sequence[Sequence[Number]] | None = None
    cells: Sequence[int | str] | None = None
    mesh: Any = None
    refine: int | str = 0
    degree: int | str = 2


def _with_outer_lists(given: Mapping[str, Any]) -> dict[str, Any]:
    """The domain's keys as lists. One trait needs none: traits = "rho", box = [0, 1], cells = 100."""
    listed = dict(given) | {"traits": [given["traits"]] if isinstance(given["traits"], str) else given["traits"]}
    if isinstance(listed["traits"], list) and len(listed["traits"]) == 1:
        if isinstance(box := given.get("box"), list) and not any(isinstance(end, list) for end in box):
            listed["box"] = [box]
        if not isinstance(given.get("cells", []), list):
            listed["cells"] = [given["cells"]]
    return listed


def read_domain(domain: Table) -> DomainKeys:
    domain = Table(_with_outer_lists(domain.values), domain.parameters, domain.prefix, domain.mistakes)
    traits, given = domain.values["traits"], domain.values
    if not isinstance(traits, list) or not 1 <= len(traits) <= 3 or not all(isinstance(y, str) for y in traits):
        domain.refuse("traits", 'must be a list of one to three names, such as ["rho", "g"].')
        domain.finish()
    if ("box" in given) == ("mesh" in given):
        domain.refuse("box", "give either this or domain.mesh, and not both.")
    if "mesh" in given and "cells" in given:
        domain.refuse("cells", "is for a box. To make a mesh finer, use domain.refine.")
    box = cells = None
    if "box" in given and (sides := domain.listed("box", len(traits), "with [low, high] for each of the traits")):
        box = tuple(_read_side(domain, side) for side in sides)
    if "cells" in given and (counts := domain.listed("cells", len(traits), "one for each of the traits")):
        cells = tuple(domain.whole("cells", count, least=1, most=10**8) for count in counts)
    refine = None if str(given["refine"]).lower() == "auto" else domain.whole("refine", most=30)
    if "box" in given and "cells" not in given:
        if refine:
            domain.refuse(
                "refine", "a box without cells is refined as far as it needs. Drop this, or give domain.cells."
            )
        refine = None
    mesh = Path(given["mesh"]) if isinstance(given.get("mesh"), str) else given.get("mesh")
    return DomainKeys(tuple(traits), box, cells, refine, domain.whole("degree", least=1, most=3), mesh)


def _read_side(domain: Table, side: Any) -> tuple[float, float]:
    noted = len(domain.mistakes)
    low, high = (domain.number("box", end, "any") for end in domain.listed("box", 2, "low and high", side) or (0, 1))
    if len(domain.mistakes) == noted and not 1e-9 * max(abs(low), abs(high), 1e-50) < high - low < 1e50:
        domain.refuse("box", f"has the side [{low:g}, {high:g}]. Put the lower bound first, and well under the upper.")
    return low, high


@cache
def _default_engine() -> str:
    return "fenicsx" if has_fenicsx() else "scipy"


def read_engine(study: Table, domain: DomainKeys) -> str:
    run = study.inner("run")
    engine = run.word("engine", ("fenicsx", "scipy")) if "engine" in run.values else _default_engine()
    if engine == "fenicsx" and _default_engine() != engine:
        run.refuse("engine", "DOLFINx is not installed. Install the fenicsx extra, or set run.engine = 'scipy'.")
    if engine == "scipy" and (len(domain.traits), domain.degree) == (3, 3):
        study.refuse(
            "domain.degree", "the scipy engine has no cubic elements in 3-D. Use degree 2, or the fenicsx engine."
        )
    return engine
