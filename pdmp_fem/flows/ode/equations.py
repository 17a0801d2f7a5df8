"""An ODE's right-hand side, Jacobian and event functions, derived from its formulas and compiled."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.flows.ode.unrolled import LENGTH, unrolled_step
from pdmp_fem.formulas.algebra import combine, derivative, divided_by, magnitude, replace, times, total
from pdmp_fem.formulas.expression import CHOOSE, Expression, evaluate, names
from pdmp_fem.formulas.intervals import Programs, translate_all
from pdmp_fem.formulas.limits import with_limits
from pdmp_fem.formulas.native import Outputs, compile_functions
from pdmp_fem.formulas.switches import Switches

# By a switch's operation. That of an equality is half the sign of a difference.
_LEVELS = {"<": (0.0, 0.0, 1.0), "<=": (0.0, 1.0, 1.0), "*": (-0.5, 0.0, 0.5), "floor": (-1.0, 0.0, 0.0)}


class Equations(NamedTuple):
    """An ODE's compiled functions, by address. They read `values`: the time, the variables, then the switches.

    A moving variable z with z′ = z g is *log-transformed*: its right-hand side is g, and steps add to log |z|.
    """

    constants: Floats
    rhs: int  # Of the moving variables; then the total rate.
    unheld: int  # The same with no switch held, for where a held formula is not defined.
    jacobian: int  # A row for each right-hand side; a column for each moving variable, then one for the time.
    magnitudes: int  # Of the right-hand sides, if no terms cancelled.
    margin_rates: int  # Each margin's time derivative; the magnitudes of those; and those of the margins.
    unrolled: int  # A whole DOPRI5 step, if the formulas are small.
    moving: Integers
    log_scale: NDArray[np.bool_]
    comparisons: NDArray[np.bool_]  # Which switches are.
    levels: Floats  # Each switch's value under its border, on it and over it. A floor's are relative to the border.
    programs: Programs  # The switches; the same with hysteresis; their margins; the total rate; then the gauges.
    first_switch: int
    switches: int
    watched: bool  # Whether a switch or a gauge can change between jumps.
    steady_rates: bool  # Whether the rates hold still between jumps and flips.
    autonomous: bool  # Whether the right-hand sides are free of t.
    timeless: bool  # Whether the switches and the conditions too are free of t.
    accuracy: float
    fields: bool  # Whether it is coupled to fields, whose solver then makes its steps.


class Formulation:
    """An ODE's `equations`, and the owner of their code. `rates` and `conditions` have their switches held.

    If it is coupled to fields, `inputs` are the parts of their formulas that have no place, and are held too.
    """

    def __init__(
        self,
        variables: Sequence[str],
        derivatives: Mapping[str, Expression],
        accuracy: float,
        rates: Sequence[Expression] = (),
        conditions: Sequence[Expression] = (),
        noisy: Collection[str] = (),
        inputs: Sequence[Expression] | None = None,
    ) -> None:
        derivatives = {name: slope for name, slope in derivatives.items() if slope != 0}
        flowing = {"t", *derivatives}
        quotients = {name: divided_by(slope, name) if inputs is None else None for name, slope in derivatives.items()}
        unheld = [derivatives[name] if g is None else with_limits(g) for name, g in quotients.items()]
        switches = Switches(flowing)
        rhs = [switches.soften(switches.hold(slope)) for slope in unheld]
        self.rates = [switches.soften(switches.hold(rate)) for rate in rates]
        self.inputs = {part: switches.soften(switches.hold(part)) for part in inputs or ()}
        switches.noisy = frozenset(noisy)
        self.conditions = [switches.condition(condition) for condition in conditions]
        self.switches = list(switches.named)
        self.names = ["t", *variables, *switches.named.values()]
        self.slots = {name: slot for slot, name in enumerate(self.names)}

        factors: dict[str, Expression] = {name: 1.0 if g is None else name for name, g in quotients.items()}
        velocities = {name: times(factors[name], slope) for name, slope in zip(factors, rhs, strict=True)}
        rows, watches = [*rhs, _positive_sum(self.rates)], [*switches.named, *switches.gauges]
        margin_rates = [_margin_rate(switch, velocities | {"t": 1.0}) for switch in self.switches]
        slack = [
            _with_hysteresis(switch, name, 10 * accuracy if names(switch) & set(derivatives) else 1e-14)
            for switch, name in switches.named.items()
        ]
        margins = [_margin(switch) for switch in self.switches]
        bounded = [*switches.named, *slack, *margins, total([combine("abs", rate) for rate in rates]), *switches.gauges]
        levels = [_levels(switch, switches.named.values()) for switch in self.switches]
        functions: list[Outputs] = [
            rows,
            [*unheld, _positive_sum(rates)] if switches.named else [],
            _jacobian(rows, factors | {"t": 1.0}) if rhs else [],
            [magnitude(slope) for slope in rhs],
            [*margin_rates, *map(magnitude, margin_rates), *map(_rounding_scale, margins)],
            unrolled_step(rows, {name: g is not None for name, g in quotients.items()}) if inputs is None else [],
        ]
        self.watched = frozenset().union(*map(names, watches))
        self._native = compile_functions(functions, self.slots | {LENGTH: len(self.names)}, relaxed=True)
        self.equations = Equations(
            self._native.constants,
            *self._native.addresses,  # type: ignore[arg-type]
            moving=np.array([self.slots[name] for name in derivatives], np.int64),
            log_scale=np.array([quotient is not None for quotient in quotients.values()], np.bool_),
            comparisons=np.array([switch[0] in ("<", "<=") for switch in self.switches], np.bool_),  # type: ignore[index]
            levels=np.array(levels, float).reshape(-1, 3),
            programs=translate_all(bounded, self.names),
            first_switch=1 + len(variables),
            switches=len(switches.named),
            watched=bool(self.watched & flowing),
            steady_rates=not names(rows[-1]) & flowing,
            autonomous=not any("t" in names(row) for row in rows),
            timeless=inputs is None and not any("t" in names(part) for part in (*rows, *watches)),
            accuracy=accuracy,
            fields=inputs is not None,
        )  # type: ignore[misc]


def _positive_sum(rates: Sequence[Expression]) -> Expression:
    """The sum of the rates' positive parts. A negative rate is reported where the step ends."""
    return total([(CHOOSE, rate, 0.0, 0.0, rate) for rate in rates])


def _jacobian(rows: Sequence[Expression], factors: Mapping[str, Expression]) -> dict[int, Expression]:
    """The Jacobian's entries that may not be 0, by flat index. Each column is scaled by its variable's factor."""
    return {0: 0.0} | {
        i * len(factors) + j: times(derivative(row, name), factor)
        for i, row in enumerate(rows)
        for used in [names(row)]
        for j, (name, factor) in enumerate(factors.items())
        if name in used
    }


def _margin(switch: Any) -> Expression:
    """A switch's event function: the difference of a comparison's sides, or a floor's argument."""
    if switch[0] == "floor":
        return switch[1]
    _, a, b = switch if switch[0] in ("<", "<=") else switch[2][1]
    return ("-", b, a)


def _rounding_scale(part: Expression) -> Expression:
    """A running error bound (Wilkinson): rounding moves the expression by a few parts in 1e16 of this."""
    if not isinstance(part, tuple):
        return combine("abs", part)
    if part[0] == "where":
        return ("where", part[1], *map(_rounding_scale, part[2:]))
    stand_ins = [f"argument {k}" for k in range(len(part) - 1)]
    partials = (derivative((part[0], *stand_ins), name) for name in stand_ins)
    terms = [
        times(combine("abs", replace(slope, dict(zip(stand_ins, part[1:], strict=True)))), _rounding_scale(argument))
        for slope, argument in zip(partials, part[1:], strict=True)
        if names(argument) and slope != 0
    ]
    return total([combine("abs", part), *terms])


def _levels(switch: Any, inner: Collection[str]) -> tuple[float, float, float]:
    """A switch's values under its border, on it and over it."""
    under, on, over = _LEVELS[switch[0]]
    tiny = [isinstance(side, float) and 0 < abs(side) < 1e-6 for side in switch[1:]]
    # In mod(t, 1) < 1e-12, the bound may be under the rounding of t. On the border, the remainder is then 0.
    if switch[0] in ("<", "<=") and any(tiny) and names(switch) & set(inner):
        on = evaluate((switch[0], *(side if flag else 0.0 for side, flag in zip(switch[1:], tiny, strict=True))), {})
    return under, on, over


def _with_hysteresis(switch: Any, name: str, slack: float) -> Expression:
    """The switch, keeping its value until its border is passed by the relative amount `slack`."""
    margin = _margin(switch)
    reach: Expression = ("*", slack, magnitude(margin))
    if switch[0] == "floor":
        margin, reach = ("-", margin, ("+", name, 0.5)), ("+", reach, 0.5)
    return ("where", ("<", ("abs", margin), reach), name, switch)


def _margin_rate(switch: Expression, velocities: Mapping[str, Expression]) -> Expression:
    """The time derivative of a switch's margin, along the flow."""
    margin = _margin(switch)
    return total([times(derivative(margin, name), velocities[name]) for name in velocities if name in names(margin)])
