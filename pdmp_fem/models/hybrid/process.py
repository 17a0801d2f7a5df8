"""A hybrid process compiled for one method: its flow, its jumps and the kernels' workspace."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pdmp_fem.coupled.fields.system import SITE
from pdmp_fem.errors import StudyError
from pdmp_fem.flows.ode.equations import Formulation
from pdmp_fem.flows.recorder import new_recorder
from pdmp_fem.formulas.algebra import combine, divided_by, magnitude, replace, times, total
from pdmp_fem.formulas.draws import LAWS
from pdmp_fem.formulas.expression import Expression, names
from pdmp_fem.formulas.lookup import extrapolation, table_arguments
from pdmp_fem.formulas.native import Outputs, compile_functions
from pdmp_fem.jumps.hybrid.diffusion import Diffusion
from pdmp_fem.jumps.hybrid.draws import Draws
from pdmp_fem.jumps.hybrid.exact import Exact
from pdmp_fem.jumps.hybrid.rate_tree import NO_TREE, is_worthwhile, rate_tree
from pdmp_fem.jumps.hybrid.system import Channels, System, allocate
from pdmp_fem.jumps.hybrid.timetable import timetable
from pdmp_fem.jumps.sampler import Limits
from pdmp_fem.jumps.stopping import stop_condition
from pdmp_fem.models.hybrid import derived
from pdmp_fem.models.hybrid.channels import Channel, Effect
from pdmp_fem.models.hybrid.point import Point

if TYPE_CHECKING:
    from pdmp_fem.models.hybrid.fields.coupling import Coupling

# A rest point that moves with the time is followed by the flow itself, this much faster.
_FAST = 1e12
_FROZEN_TIME = "frozen time"
_TREE_TOTAL = "total of the steady rates"


class Process:
    """One point's compiled process, with a sampler for one thread. `jumps` are in the kernels' order.

    With fields, it needs their `coupling`, which then gets the kernels' `Fields`.
    """

    def __init__(self, point: Point, coupling: "Coupling | None" = None) -> None:
        self.point, self.method, self.coupling = point, point.settings.method, coupling
        self.random = [jump for jump in point.jumps if not jump.forced]
        self.flowing = {name: slope for name, slope in point.derivatives.items() if slope != 0}
        self.averaged = point.averaged or self.method == "stationary"  # Whether its flow is only ever at rest.
        try:
            self._build()
        except RecursionError:
            raise StudyError("The formulas nest too deeply to be differentiated. Simplify the longest.") from None

    def _build(self) -> None:
        point, settings, variables = self.point, self.point.settings, list(self.point.initial)
        forced, drawn = [jump for jump in point.jumps if jump.forced], self.random
        self.slopes = {name: combine("/", slope, point.epsilon) for name, slope in self.flowing.items()}
        frozen = {name: replace(slope, {"t": _FROZEN_TIME}) for name, slope in self.slopes.items()}
        if self.averaged:
            timed_flow = any("t" in names(slope) for slope in self.flowing.values())
            self.slopes = {name: times(_FAST, slope) for name, slope in self.flowing.items() if timed_flow}
        elif self.method == "mean-field":
            self.slopes, drawn = self._mean_drift(), []
            forced += [_guard(name, point.initial[name]) for name in point.counts if _may_pass_zero(name, self.slopes)]
        forced += _table_guards(point)
        variables += self.coupling.prepare(point, self.slopes, [*drawn, *forced]) if self.coupling else []
        self.first_draw = 1 + len(variables)
        variables += [draw.name for draw in max((jump.draws for jump in (*point.jumps, point.start)), key=len)]
        steady = self._in_tree(drawn)
        drawn = [jump for jump in drawn if id(jump) not in steady] + list(steady.values())
        self.jumps, self.forced, variables = [*drawn, *forced], forced, variables + [_TREE_TOTAL] * bool(steady)
        stepped = self.method in ("diffusion", "switching")
        # With no sampling error to hide behind, local errors are kept far under the tolerance, as they add up.
        accuracy = max(settings.tolerance / (1 if drawn else 1000), 1e-13)
        # A law must know when these change with the time.
        amounts = [effect.amount for jump in self.jumps for effect in jump.effects if self.method == "law"]
        conditions = [*(jump.trigger for jump in forced), point.stop or 0.0, *amounts]
        noisy = {effect.variable for jump in drawn for effect in jump.effects if stepped}
        triggers = [jump.trigger for jump in drawn if id(jump) not in steady] + [_TREE_TOTAL] * bool(steady)
        formulate = self.coupling.formulation if self.coupling else Formulation
        main = Formulation if self.averaged else formulate
        self.main = self.fast = main(variables, self.slopes, accuracy, triggers, conditions, noisy)
        if self.averaged:
            self.fast = formulate([*variables, _FROZEN_TIME], frozen, min(accuracy, 1e-7))
        # The mean field has no random jumps, but their rates are still checked.
        rates = self.main.rates or [jump.trigger for jump in self.random if self.main.equations.moving.size]
        limits, tree = Limits.of(settings), NO_TREE
        if steady:
            leaves, changed = [jump.trigger for jump in steady.values()], list(map(_changed, self.jumps))
            tree, self._tree_code = rate_tree(leaves, changed, self.main.slots, _TREE_TOTAL, len(triggers) - 1)
        self.system = System(
            self.main.equations,
            self._channels(rates, len(drawn), stepped),
            tree,
            self._draws(),
            timetable([jump.every for jump in forced], [jump.times for jump in forced], settings.until),
            np.array([0.0, *(point.initial.get(name, 0.0) for name in variables)]),
            self.averaged,
            self.method in ("exact", "averaged", "law"),
            {"switching": float(point.threshold), "diffusion": -1.0, "mean-field": -1.0}.get(self.method, math.inf),
            point.step,
            limits,
            2**62
            if settings.until < math.inf
            else max(10**6, limits.max_jumps // (1 if stepped else 10_000 if self.coupling else 1000)),
        )
        recorder = new_recorder(settings.times, self.system.channels.series, self.system.channels.constants)
        self.state, self.work = allocate(self.system, self.fast.equations, len(rates))
        if self.coupling:
            flow = self.work.relaxations.flow if self.averaged else self.work.flow
            self.coupling.build(self.fast, flow, self.first_draw)
        # The stop is one of the conditions, as it must be judged among the forced jumps.
        kind = Diffusion if stepped else Exact
        self.sampler = kind(self.system, self.state, self.work, stop_condition(None), recorder)

    def _in_tree(self, drawn: Sequence[Channel]) -> dict[int, Channel]:
        """By their ids, the jumps whose rates are constant between jumps, if a tree of them is worth its cost."""
        possible = self.method == "exact" and not self.coupling
        steady = [jump for jump in drawn if possible and not names(jump.trigger) & {"t", *self.flowing}]
        worthwhile = is_worthwhile([jump.trigger for jump in steady], list(map(_changed, drawn)))
        return {id(jump): jump for jump in steady if worthwhile}

    def _mean_drift(self) -> dict[str, Expression]:
        terms = {name: [self.slopes.get(name, 0.0)] for name in self.point.initial}
        for jump in self.random:
            for effect in jump.effects:
                terms[effect.variable].append(times(jump.trigger, effect.change))
        return {name: total(parts) for name, parts in terms.items()}

    def _draws(self) -> Draws:
        each = [jump.draws for jump in (*self.jumps, self.point.start)]
        draws = [draw for own in each for draw in own]
        pairs = [(*draw.arguments, 0.0)[:2] for draw in draws]
        functions = [pair if any(map(names, pair)) else () for pair in pairs]
        self._draw_code = native = compile_functions(functions, self.main.slots) if any(functions) else None
        return Draws(
            np.cumsum([0, *map(len, each)]),
            np.array([list(LAWS).index(draw.law) for draw in draws], np.int64),
            np.array(native.addresses if native else [0] * len(draws), np.int64),
            np.array([[x if isinstance(x, float) else 0.0 for x in pair] for pair in pairs]).reshape(-1, 2),
            native.constants if native else np.zeros(0),
            self.first_draw if draws else 0,
            self.method == "law",
        )

    def _channels(self, rates: Sequence[Expression], random: int, stepped: bool) -> Channels:
        point, main = self.point, self.main
        shape = len(self.jumps), max([1, *(len(jump.effects) for jump in self.jumps)])
        targets, amounts, replaces = np.full(shape, len(main.names)), np.zeros(shape), np.zeros(shape, np.bool_)
        computed: list[list[Expression]] = []
        for k, jump in enumerate(self.jumps):
            own = [effect.amount for effect in jump.effects]
            targets[k, : len(own)] = [main.slots[effect.variable] for effect in jump.effects]
            replaces[k, : len(own)] = [effect.replaces for effect in jump.effects]
            amounts[k, : len(own)] = [amount if isinstance(amount, float) else 0 for amount in own]
            varies = jump.draws or any(map(names, own)) or main.equations.fields
            computed.append([*own, *[0.0] * (shape[1] - len(own))] if varies else [])
        plain = [k for k, jump in enumerate(self.jumps) if not jump.draws]
        simple = not (self.forced or point.stop is not None or point.derivatives or point.spatial)
        simple &= not any(computed[k] or replaces[k].any() for k in plain)
        simple &= self.method == "exact" and _TREE_TOTAL not in main.slots
        real = self.method == "mean-field"
        shown: list[Expression] = [
            ("max", name, 0.0) if real and name in point.counts else name for name in point.series
        ]
        shown = [point.defined.get(name, part) for name, part in zip(point.series, shown, strict=True)]
        functions: list[Outputs] = [
            rates,
            [magnitude(rate) for rate in rates],
            main.conditions[: len(self.forced) + 1] if self.forced or point.stop is not None else [],
            [*shown, *[SITE] * bool(point.spatial)],
            derived.extinct(self.flowing, point.initial) if self.averaged else [],
            [derived.stiffness(self._mean_drift())] if stepped else [],
            derived.event(point.counts, self.jumps) if simple else [],
            {main.slots[effect.variable]: effect.amount for effect in point.start.effects},
        ]
        self._native = native = compile_functions([*functions, *computed], main.slots)
        in_flow = set(self.slopes).union(*map(names, self.slopes.values()))
        return Channels(
            native.constants,
            *native.addresses[: len(functions)],  # type: ignore[arg-type]
            effects=np.array(native.addresses[len(functions) :], np.int64),
            targets=targets,
            amounts=amounts,
            replaces=replaces,
            disturbs=np.array([bool(_changed(jump) & in_flow or point.spatial) for jump in self.jumps], np.bool_),
            sites=np.array([self.coupling.sites(jump) if self.coupling else 0 for jump in self.jumps], np.int64),
            site_starts=np.flatnonzero([bool(jump.action.sites and not jump.label) for jump in self.jumps]),
            random=random,
            counts=len(point.counts),
        )  # type: ignore[misc]


def _changed(jump: Channel) -> set[str]:
    return {effect.variable for effect in jump.effects}


def _may_pass_zero(name: str, slopes: Mapping[str, Expression]) -> bool:
    return divided_by(slopes[name], name) is None


def _table_guards(point: Point) -> list[Channel]:
    """A forced jump that fails as soon as a table is needed outside its range, unless that cannot happen."""
    times = {"t": np.linspace(0, min(point.settings.until, 1e300), 4097)}
    risks = {
        argument.outside(): None
        for formula in point.watched.values()
        for argument in table_arguments(formula)
        if not argument.is_confined()
        and (argument.value != "t" or names(argument.guard) - {"t"} or extrapolation(formula, times))
    }
    spoilt = Effect(next(iter(point.initial), SITE), math.nan, False)
    return [Channel("", True, total(list(risks), "or"), (spoilt,))] if risks else []


def _guard(name: str, initial: float) -> Channel:
    """A forced jump that changes nothing, and so fails on finding the count under 0."""
    return Channel("", True, ("<", name, -1e-9 * max(initial, 1.0)), (Effect(name, 0.0, False),))
