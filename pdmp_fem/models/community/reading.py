"""From a study's tables to one point of its sweep, in numbers and fields."""

from pdmp_fem.coupled.system import Point, PreyType
from pdmp_fem.elements.operator import ISOTROPIC
from pdmp_fem.formulas.field import Field
from pdmp_fem.formulas.integrals import OTHER
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.models.community.evolution import RESULTS, prey_traits, read_evolution
from pdmp_fem.models.domain import read_domain, read_engine
from pdmp_fem.models.settings import with_score
from pdmp_fem.models.table import Table

MAX_TYPES = 200
FLOWS = ("auto", "reduced", "spectral", "positive")
_RESULTS = (
    "density density_mean cells cell_nodes node cell vertex cell_node kept_path jumps stop_time status flow eigenvalue "
    "gap eigenvalue_error growth_rate probability limit quasi_stationary decay_rate mean_stop_time"
)


def read(study: Table, settings: Settings) -> Point:
    run, predators, method = study.inner("run"), study.inner("predators"), settings.method
    domain = read_domain(study.inner("domain"))
    traits, integrals = domain.traits, study.section("integrals", 'name = "formula"')
    evolving = prey_traits(study, method)
    series = _check_names(study, traits, list(integrals.values), evolving)
    engine = read_engine(study, domain)
    flowing = method in ("exact", "flow", "mean-field")
    stop = study.stop(series, bool(settings.times))
    prey = [study.inner(f"prey.{entry['name']}", entry) for entry in study.values["prey"]]
    evolution, founders = read_evolution(study, prey, evolving, traits) if evolving else (None, ())
    return Point(
        with_score(study, settings, stop, series),
        domain,
        engine,
        _read_mutation(predators, traits),
        predators.number("conversion"),
        predators.field("death", traits, "nonnegative"),
        predators.field("competition", traits, "positive"),
        predators.field("initial", traits, "nonnegative") if flowing else None,
        founders or tuple(_read_prey(table, traits, len(prey), method) for table in prey),
        study.whole("floor"),
        {name: integrals.field(name, traits, "any") for name in integrals.values},
        run.number("epsilon", sign="positive") if flowing else 1.0,
        stop,
        run.word("flow", [name for name in FLOWS if not evolving or name != "reduced"]) if flowing else "auto",
        min(run.whole("densities"), settings.paths) if settings.paths else 0,
        evolution,
    )


def _check_names(study: Table, traits: tuple[str, ...], integrals: list[str], evolving: list[str]) -> list[str]:
    """Refuse names that clash, and return those of the series."""
    if not 1 <= len(study.values["prey"]) <= MAX_TYPES:
        study.refuse("prey", f"has {len(study.values['prey'])} types. Give from 1 to {MAX_TYPES}, each under [[prey]].")
        study.finish()
    prey = [entry["name"] for entry in study.values["prey"]]
    derived = ["mass", *(f"pressure_{n}" for n in prey), *(f"{kind}_{y}" for y in traits for kind in ("mean", "sd"))]
    derived += ["prey_types"] * bool(evolving) + [f"{kind}_{x}" for x in evolving for kind in ("mean", "sd")]
    introduced = [
        *(("evolution.traits", name, "a prey's trait's") for name in evolving),
        *(("domain.traits", name, "a trait's") for name in traits),
        *((f"prey.{name}.name", name, "a prey type's") for name in prey),
        *((f"integrals.{name}", name, "an integral's") for name in integrals),
    ]
    study.reserve([*derived, *(x + OTHER for x in evolving)])
    study.claim_names([*_RESULTS.split(), *derived, *(RESULTS if evolving else ())], introduced)
    return [*map(str, prey), *derived, *integrals]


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
