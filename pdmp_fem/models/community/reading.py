"""From a study's tables to one point of its sweep, in numbers and fields."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from pdmp_fem.coupled.system import DomainKeys, Point, PreyType
from pdmp_fem.elements.operator import ISOTROPIC
from pdmp_fem.formulas.field import Field
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.machine import has_fenicsx
from pdmp_fem.models.table import Table

MAX_TYPES = 200
START = "initial/"  # Before the names of the arrays that keep a density given as the start.
FLOWS = ("auto", "reduced", "spectral", "positive")
_RESULTS = (
    "density density_mean cells cell_nodes node cell vertex cell_node kept_path jumps stop_time status flow eigenvalue "
    "gap eigenvalue_error growth_rate probability limit quasi_stationary decay_rate mean_stop_time"
)


def read(study: Table, settings: Settings) -> Point:
    run, predators, method = study.inner("run"), study.inner("predators"), settings.method
    domain = _read_domain(study.inner("domain"))
    traits, integrals = domain.traits, study.section("integrals", 'name = "formula"')
    series = _check_names(study, traits, list(integrals.values))
    engine = run.word("engine", ("fenicsx", "scipy")) if "engine" in run.values else _default_engine()
    if engine == "fenicsx" and _default_engine() != engine:
        run.refuse("engine", "DOLFINx is not installed. Install the fenicsx extra, or set run.engine = 'scipy'.")
    if engine == "scipy" and (len(traits), domain.degree) == (3, 3):
        study.refuse(
            "domain.degree", "the scipy engine has no cubic elements in 3-D. Use degree 2, or the fenicsx engine."
        )
    flowing = method in ("exact", "flow", "mean-field")
    stop = study.stop(series, bool(settings.times))
    prey = [study.inner(f"prey.{entry['name']}", entry) for entry in study.values["prey"]]
    return Point(
        settings,
        domain,
        engine,
        _read_mutation(predators, traits),
        predators.number("conversion"),
        predators.field("death", traits, "nonnegative"),
        predators.field("competition", traits, "positive"),
        predators.field("initial", traits, "nonnegative") if flowing else None,
        tuple(_read_prey(table, traits, len(prey), method) for table in prey),
        study.whole("floor"),
        {name: integrals.field(name, traits, "any") for name in integrals.values},
        run.number("epsilon", sign="positive") if flowing else 1.0,
        stop,
        run.word("flow", FLOWS) if flowing else "auto",
        min(run.whole("densities"), settings.paths) if settings.paths else 0,
    )


@cache
def _default_engine() -> str:
    return "fenicsx" if has_fenicsx() else "scipy"


def _check_names(study: Table, traits: tuple[str, ...], integrals: list[str]) -> list[str]:
    """Refuse names that clash, and return those of the series."""
    if not 1 <= len(study.values["prey"]) <= MAX_TYPES:
        study.refuse("prey", f"has {len(study.values['prey'])} types. Give from 1 to {MAX_TYPES}, each under [[prey]].")
        study.finish()
    prey = [entry["name"] for entry in study.values["prey"]]
    derived = ["mass", *(f"pressure_{n}" for n in prey), *(f"{kind}_{y}" for y in traits for kind in ("mean", "sd"))]
    introduced = [
        *(("domain.traits", name, "a trait's") for name in traits),
        *((f"prey.{name}.name", name, "a prey type's") for name in prey),
        *((f"integrals.{name}", name, "an integral's") for name in integrals),
    ]
    study.reserve(derived)
    study.claim_names([*_RESULTS.split(), *derived], introduced)
    return [*map(str, prey), *derived, *integrals]


def _with_outer_lists(given: Mapping[str, Any]) -> dict[str, Any]:
    """The domain's keys as lists. One trait needs none: traits = "rho", box = [0, 1], cells = 100."""
    listed = dict(given) | {"traits": [given["traits"]] if isinstance(given["traits"], str) else given["traits"]}
    if isinstance(listed["traits"], list) and len(listed["traits"]) == 1:
        if isinstance(box := given.get("box"), list) and not any(isinstance(end, list) for end in box):
            listed["box"] = [box]
        if not isinstance(given.get("cells", []), list):
            listed["cells"] = [given["cells"]]
    return listed


def _read_domain(domain: Table) -> DomainKeys:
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


def _read_mutation(predators: Table, traits: tuple[str, ...]) -> dict[tuple[int, int], Field]:
    """The diffusion matrix's entries, by row and column. Whether it is positive definite is checked on the mesh."""
    given, size = predators.values["mutation"], len(traits)
    if not isinstance(given, list):
        return {ISOTROPIC: predators.field("mutation", traits, "nonnegative")}
    rows = predators.listed("mutation", size, "one for each of the traits") or []
    if not any(isinstance(row, list) for row in rows):
        return {(i, i): predators.field("mutation", traits, "nonnegative", entry) for i, entry in enumerate(rows)}
    return {
        (i, j): predators.field("mutation", traits, "nonnegative" if i == j else "any", entry)
        for i, row in enumerate(rows)
        for j, entry in enumerate(predators.listed("mutation", size, "in each row of the matrix", row) or [])
    }


def _read_prey(prey: Table, traits: tuple[str, ...], types: int, method: str) -> PreyType:
    row = prey.values["competition"]
    if isinstance(row, list):
        row = prey.listed("competition", types, "one for each prey type (or one number for all)") or [0] * types
    else:
        row = [row] * types
    # Counts are whole where they jump. A fixed or a mean number of prey need not be.
    count = prey.whole("count") if method in ("exact", "averaged", "law") else prey.number("count")
    return PreyType(
        str(prey.values["name"]),
        count,
        prey.field("predation", traits, "nonnegative"),
        prey.number("birth"),
        prey.number("death"),
        prey.number("immigration"),
        tuple(prey.number("competition", entry) for entry in row),
    )
