"""The expected duration, births and deaths of a search or a handling, at a fixed density of prey.

The integrals over age are taken as a differential equation in log age. That follows an infinite hazard at age 0, a
heavy tail, and any step or pulse in a user's formula, all with the solver's own error control.
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import RunError
from pdmp_fem.formulas.algebra import replace, total
from pdmp_fem.formulas.expression import Expression, evaluate, names
from pdmp_fem.formulas.parser import parse
from pdmp_fem.jumps.outcomes import STOPPED
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.models.foraging.reading import HAZARD, LEAST_SHAPE, Phase
from pdmp_fem.models.hybrid.paths import HybridEnsemble, ode

_YOUNGEST, _OLDEST, _TAIL = -345.0, 230.0, 10.0  # Logarithms of ages.
# Each sum starts from this share of a typical duration, so that no accuracy is spent on the youngest ages.
_START = 0.01
_DONE = "I0 < 1e-12*T and I1 <= 1e-12*B and I2 <= 1e-12*D"
_GRID = np.geomspace(1e-30, 1e30, 280)
_HUGE = 1e205  # A rate of birth or death that gets here while the sums go on has no finite mean.
_LOG_AGES = np.arange(_YOUNGEST, _OLDEST + 1)
# Age × density, with u = log(age / mean), the shape k, and a constant c from `_constant`.
_DENSITIES = {
    "exponential": "exp(u - exp(u))",
    "gamma": "exp(c + k*(u - exp(u)))",
    "weibull": "k*exp(k*(u + c) - exp(min(k*(u + c), 700)))",
    "lognormal": "exp(-(u/k + k/2)^2/2) / (k*sqrt(2*pi))",
    "pareto": "where(u >= c, k*exp(k*(c - u)), 0)",
    "uniform": "where(u < log(2), exp(u)/2, 0)",
    "fixed": "0",
}


class Averages(NamedTuple):
    """A phase's expectations: infinite if they diverge; and NaN, with a `fault`, for a formula out of range."""

    duration: float
    births: float
    deaths: float
    fault: str = ""


def _fault(key: str, cause: str = "is out of range, or not a number,") -> Averages:
    return Averages(math.nan, math.nan, math.nan, f"{key}: {cause}")


@lru_cache(maxsize=64)
def _overflow(key: str, formula: Expression, prey: float) -> tuple[float, Averages]:
    """The logarithm of the age at which a formula overflows, and the answer for sums that get so far."""
    logs, most = _LOG_AGES, math.inf if key == HAZARD else _HUGE
    while logs[1] - logs[0] > 1e-9:
        values = np.atleast_1d(evaluate(formula, {"prey": prey, "age": np.exp(logs)}))
        if (values <= most).all():
            return 2 * _OLDEST, _fault(key)
        first = (values <= most).argmin()
        logs = np.linspace(logs[max(first - 1, 0)], logs[first], 256)
    last = logs[0] - 1e-9
    if np.isnan(values[first]):
        return last, _fault(key, f"is not a number past age = {math.exp(logs[0]):.4g}, as from an overflow,")
    return last, Averages(1.0, math.inf, 0.0) if key == "birth" else Averages(1.0, 0.0, math.inf)


def _usable_until(phase: Phase, prey: float) -> tuple[float, Averages]:
    """`_overflow`, for the first of a phase's formulas to overflow. Only the hazard depends on the prey."""
    vitals = _overflow("birth", phase.birth, 0.0), _overflow("death", phase.death, 0.0)
    return min(*vitals, _overflow(HAZARD, phase.hazard, prey), key=lambda found: found[0])


def _constant(law: str, shape: float) -> float:
    if law == "gamma":
        return shape * math.log(shape) - math.lgamma(shape)
    return math.lgamma(1 + 1 / shape) if law == "weibull" else math.log1p(-1 / shape) if law == "pareto" else 0.0


def typical_duration(phase: Phase, prey: float) -> float:
    """A phase's time scale: its law's mean, or roughly the age at which its cumulative hazard reaches 1."""
    if phase.law != HAZARD:
        return float(evaluate(phase.mean, {"prey": prey}))
    hazards = np.nan_to_num(evaluate(phase.hazard, {"prey": prey, "age": _GRID}), posinf=1e100) * _GRID
    past = (np.cumsum(hazards) * math.log(_GRID[1] / _GRID[0]) > 1) | (hazards < 0)
    return float(_GRID[past.argmax()]) if past.any() else math.inf


class Quadrature:
    """One phase's `Averages`, as a function of the prey's density."""

    def __init__(self, phase: Phase, tolerance: float) -> None:
        self.phase, self.tolerance = phase, min(tolerance / 100, 1e-8)
        self._averages = lru_cache(maxsize=1024)(self._integrate)
        self._survivals: dict[bytes, HybridEnsemble] = {}

    def _solver(self, log_ages: tuple[float, ...]) -> HybridEnsemble:
        """An ODE for the integrals. Its series are the variables, then the three integrands, then the rates."""
        phase, log_age = self.phase, ("+", "t", _YOUNGEST)
        parts: dict[str, Expression] = {"age": ("exp", log_age), "log_age": log_age, "u": ("-", log_age, "log_mean")}
        parts |= {key: replace(getattr(phase, key), parts) for key in ("birth", "death", HAZARD)}
        if phase.law == HAZARD:
            weight, slopes = "exp(log_age + 1 - H)", {"H": "age*hazard"}
            integrands = [weight, f"{weight}*birth", f"{weight}*death"]
            ends = ["age*hazard > 1e6", f"H > 2 and {_DONE}"]
        else:
            weight, slopes = _DENSITIES[phase.law], {"Rb": "age*birth", "Rd": "age*death"}
            integrands = [f"({weight})*age", f"({weight})*(Rb - start)", f"({weight})*(Rd - start)"]
            ends = ["u >= 0" if phase.law == "fixed" else f"u > 0 and {_DONE}"]
        parts |= {f"I{k}": replace(parse(text), parts) for k, text in enumerate(integrands)}
        slopes |= {"T": "I0", "B": "I1", "D": "I2"}
        initial = dict.fromkeys(("T", "B", "D", "Rb", "Rd", "start"), _START)
        initial |= dict.fromkeys(("H", "prey", "log_mean", "k", "c"), 1.0) | {"last": 2 * _OLDEST}
        ends.append("log_age > last")
        stop = total([replace(parse(text), parts) for text in (*ends, "birth < 0", "death < 0", "hazard < 0")], "or")
        times = tuple(log_age - _YOUNGEST for log_age in log_ages)
        settings = Settings("", self.tolerance, times[-1], times)
        derivatives = {name: replace(parse(text), parts) for name, text in slopes.items()}
        shown = {name: parts[name] for name in ("I0", "I1", "I2", "birth", "death", HAZARD)}
        return HybridEnsemble(ode(settings, initial, derivatives, shown, stop), 0)

    @cached_property
    def _sums(self) -> HybridEnsemble:
        return self._solver((_OLDEST - _TAIL, _OLDEST))

    def parameters(self, prey: float) -> tuple[float, float]:
        return float(evaluate(self.phase.mean, {"prey": prey})), float(evaluate(self.phase.shape, {"prey": prey}))

    def __call__(self, prey: float) -> Averages:
        return self._averages(prey if any("prey" in names(part) for part in self.phase[2:5]) else 1.0)

    def _integrate(self, prey: float) -> Averages:
        phase, (mean, shape) = self.phase, self.parameters(prey)
        if not mean >= 0 or not LEAST_SHAPE.get(phase.law, 0) < shape < math.inf:
            return _fault("shape" if mean >= 0 else "mean")
        if phase.law != HAZARD and not (phase.ages_matter and 1e-15 < mean < 1e80):
            rates = (float(evaluate(rate, {"age": min(mean, 1e80) or 1e-100})) for rate in (phase.birth, phase.death))
            return Averages(mean, *(rate * mean if rate and mean else 0.0 for rate in rates))  # type: ignore[arg-type]
        start = _START * (typical if (typical := typical_duration(phase, prey)) < math.inf else 1e-6)
        last, overflowed = _usable_until(phase, prey)
        sums_and_start, constants = [start] * 6, (prey, math.log(mean), shape, _constant(phase.law, shape), last)
        self._sums.process.system.initial[1:] = *sums_and_start, 1, *constants  # In the order of `_solver`.
        try:
            series, status, end, _ = self._sums.only_path()
        except RunError:
            return _fault("hazard, birth or death" if phase.law == HAZARD else "birth or death")
        if end + _YOUNGEST > last - 1e-10:
            return overflowed
        if (series[-1, -3:] < 0).any():
            return _fault(("birth", "death", HAZARD)[series[-1, -3:].argmin()])
        sums, (before, oldest) = series[-1, :3] - start, series[:, -6:-3]
        if phase.law == "fixed":
            sums[1:] = series[-1, 3:5] - start
        elif status != STOPPED:  # What is left is a power of the age.
            with np.errstate(all="ignore"):
                decay = np.log(before / oldest) / _TAIL
                sums += np.where(oldest == 0, 0, np.where(decay > 1e-4, oldest / decay, np.inf))
        return Averages(sums[0] if phase.law == HAZARD else mean, *sums[1:])

    def survival(self, prey: float, ages: Floats) -> Floats:
        """P(duration ≥ age)."""
        law, (mean, k) = self.phase.law, self.parameters(prey)
        if law == HAZARD:
            logs = np.log(np.clip(ages, 1e-290, 1e99))
            if logs.tobytes() not in self._survivals:
                self._survivals[logs.tobytes()] = self._solver(tuple(logs))
            solver = self._survivals[logs.tobytes()]
            solver.process.system.initial[-5] = prey
            series, status, end, _ = solver.only_path()
            return np.asarray(np.exp(1 - series[:, 6]) * ((logs - _YOUNGEST <= end) | (status != STOPPED)))
        with np.errstate(all="ignore"):
            z = np.where(ages == 0, 0.0, ages / mean)
            closed_forms = {
                "exponential": lambda: np.exp(-z),
                "gamma": lambda: special.gammaincc(k, k * z),
                "weibull": lambda: np.exp(-np.exp(k * (np.log(z) + _constant(law, k)))),
                "lognormal": lambda: special.ndtr(-np.log(z) / k - k / 2),
                "pareto": lambda: np.minimum((1 - 1 / k) / z, 1) ** k,
                "uniform": lambda: np.maximum(1 - z / 2, 0),
                "fixed": lambda: 1.0 * (z <= 1),
            }
            return np.asarray(closed_forms[law]() * (mean > 0))
