"""From a study's tables to one point of its sweep."""

from typing import Any

from pdmp_fem.formulas.draws import Draw
from pdmp_fem.formulas.expression import names
from pdmp_fem.formulas.limits import with_limits
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.models.hybrid.channels import Channel, Effect
from pdmp_fem.models.hybrid.formulas import Formulas
from pdmp_fem.models.hybrid.jumps import REAL_COUNTS, for_method, read_jump, require_whole
from pdmp_fem.models.hybrid.point import SCORE, Point
from pdmp_fem.models.hybrid.spatial import Spatial
from pdmp_fem.models.settings import ENDINGS, read_score
from pdmp_fem.models.table import Table, entry_labels

MAX_VARIABLES, MAX_JUMPS = 1000, 10_000
_THRESHOLD = 1000
_RESULTS = {
    "law": ("probability", "limit", "quasi_stationary", "decay_rate", "mean_stop_time"),
    "stationary": ("leading_eigenvalue", "stable"),
}


def read(study: Table, settings: Settings) -> Point:
    run, method = study.inner("run"), settings.method
    counts, define = study.section("counts", "N = 10"), study.section("define", 'name = "formula"')
    continuous = {name: study.inner(f"continuous.{name}", keys) for name, keys in study.values["continuous"].items()}
    spatial = Spatial(study, settings) if any(study.values.get(key) for key in ("domain", "fields", "sites")) else None
    variables = [*counts.values, *continuous, *(spatial.variables if spatial else ())]
    named, jumps = len(variables) + len(define.values), len(study.values["jumps"])
    if not variables or named > MAX_VARIABLES:
        problem = f"with [continuous] and [define], there are {named:,} names"
        study.refuse("counts", f"{problem}. Give at least one variable, and at most {MAX_VARIABLES:,} names.")
    if jumps > MAX_JUMPS:
        study.refuse("jumps", f"there are {jumps:,}, and the limit is {MAX_JUMPS:,}.")
    if not variables or named > MAX_VARIABLES or jumps > MAX_JUMPS:
        study.finish()
    owners = {"counts": "a count's", "continuous": "a continuous variable's", "define": "a defined formula's"}
    parts = zip(owners.items(), (counts.values, continuous, define.values), strict=True)
    introduced = [(f"{key}.{name}", name, owner) for (key, owner), given in parts for name in given]
    results = [*_RESULTS.get(method, ENDINGS), *(spatial.results if spatial else ())]
    study.claim_names(results, [*introduced, *(spatial.introduced if spatial else ())])

    formulas, whole = Formulas(define, variables, spatial.integrals if spatial else None), method not in REAL_COUNTS
    initial, start = _read_start(counts, continuous, method)
    entries = zip(entry_labels(study.values["jumps"]), study.values["jumps"], strict=True)
    whole_names = [*counts.values, *(spatial.integrals.counts if spatial else ())] if whole else ()
    given = [read_jump(study, *entry, formulas, variables, whole_names, settings.until) for entry in entries]
    given = [] if method in ("flow", "stationary") else given
    stepped, averaged = method in ("diffusion", "switching"), method in ("averaged", "law")
    point = Point(
        settings,
        tuple(counts.values),
        initial,
        {
            name: formulas.placeless(table, "derivative", formulas.read(table, "derivative"))
            for name, table in continuous.items()
        },
        {name: with_limits(formula) for name, formula in formulas.defined.items()},
        tuple(part for jump in given if not spatial for part in for_method(study, f"jumps.{jump.label}", jump, method)),
        formulas.placeless(run, "stop", formulas.read(run, "stop"))
        if "stop" in run.values and settings.times
        else None,
        1.0 if averaged else run.number("epsilon", sign="positive"),
        run.number("step", sign="positive") if stepped and "step" in run.values else 0.0,
        run.whole("threshold", least=1) if method == "switching" and "threshold" in run.values else _THRESHOLD,
        start,
    )
    if settings.particles:
        score = read_score(run, point.stop, lambda: formulas.placeless(run, "score", formulas.read(run, "score")))
        point.defined[SCORE] = score
    point = spatial.complete(point, given, formulas) if spatial else point
    for key, formula in point.watched.items() if study.tables and point.stop is None else ():
        study.foresee(key.strip(), formula, settings.until)
    if averaged:
        _check_averaging(study, point)
    for name, slope in point.derivatives.items() if method == "stationary" else ():
        if "t" in names(slope):
            study.refuse(f"continuous.{name}.derivative", "'stationary' needs it free of t. Use run.method = 'flow'.")
    return point


def _read_start(counts: Table, continuous: dict[str, Table], method: str) -> tuple[dict[str, float], Channel]:
    """The initial values; and a jump that sets those which are drawn."""
    places = {name: (counts, name) for name in counts.values} | {name: (t, "initial") for name, t in continuous.items()}
    initial, draws, effects = dict.fromkeys(places, 0.0), list[Draw](), list[Effect]()
    for name, (table, key) in places.items():
        whole, noted = table is counts and method not in REAL_COUNTS, len(table.mistakes)
        earlier = len(draws)
        amount, given, own = table.formula(key, draws=draws), None, tuple(draws[earlier:])
        if len(table.mistakes) > noted:
            continue
        if amount is not None and not isinstance(amount, float):
            if whole:
                require_whole(table, key, amount, own)
            elif method in ("averaged", "law"):
                table.refuse(key, f"is drawn, but '{method}' seeks the rest point from it. Give it a number.")
            start = Channel("", True, 0.0, (Effect(name, amount, True),), own)
            (effect,) = for_method(table, key, start, method)[0].effects
            if not isinstance(given := effect.amount, float):
                effects.append(effect)
                continue
        sign: Any = "nonnegative" if table is counts else "any"
        initial[name] = float(table.whole(key, given) if whole else table.number(key, given, sign))
    return initial, Channel("", True, 0.0, tuple(effects), tuple(draws) if effects else ())


def _check_averaging(study: Table, point: Point) -> None:
    method = point.settings.method
    if method == "law" and not point.counts:
        study.refuse("run.method", "'law' is the law of the counts, and there are none. Use 'exact'.")
    moved = {effect.variable for jump in point.jumps for effect in jump.effects}
    for name, derivative in point.derivatives.items():
        if derivative == 0 and name in moved:
            problem = f"is 0, so after a jump nothing brings {name} back to a stable rest point, as '{method}' needs"
            study.refuse(f"continuous.{name}.derivative", f"{problem}. Use 'exact', or make {name} a count.")
