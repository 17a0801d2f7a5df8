"""What joins a hybrid process to its fields: the variables that stand for their integrals, and their solver."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

from pdmp_fem.coupled.fields.building import Builder, Coupled, Tape
from pdmp_fem.coupled.fields.failures import cause_of_failure, cause_of_stall
from pdmp_fem.coupled.fields.geometry import Geometry
from pdmp_fem.coupled.fields.system import SCRATCH, SITE, at_node
from pdmp_fem.flows.fields.state import Control
from pdmp_fem.flows.ode.equations import Formulation
from pdmp_fem.flows.ode.state import STUCK, Flow
from pdmp_fem.formulas.expression import Expression
from pdmp_fem.formulas.integrals import largest_parts, with_parts
from pdmp_fem.jumps.hybrid.system import BAD_FIELD, BAD_FLOW
from pdmp_fem.models.hybrid.channels import Channel
from pdmp_fem.models.hybrid.failures import called
from pdmp_fem.models.hybrid.point import Point
from pdmp_fem.models.hybrid.spatial_jumps import NEGATIVE

if TYPE_CHECKING:
    from pdmp_fem.models.hybrid.process import Process

# On the way to rest, each step may err by this much. The rest point itself is found to rounding.
_RELAXING = 1e-4


class Coupling:
    """A `Process` calls `prepare`, `formulation` and `build`, in that order. If it `saves`, it saves the fields too."""

    def __init__(self, geometry: Geometry, saves: bool = False, tape: Tape | None = None) -> None:
        self.geometry, self.saves, self.tape = geometry, saves, tape

    def prepare(self, point: Point, slopes: Mapping[str, Expression], jumps: Sequence[Channel]) -> list[str]:
        """Sort the integrals by their use, and return the variables that the fields add to the process."""
        assert point.spatial
        self.point, self.system = point, (system := point.spatial)
        self.rests = point.averaged or point.settings.method == "stationary"
        self.jumps = [*([] if self.rests else jumps), point.start]
        draws = {draw.name for jump in (*jumps, point.start) for draw in jump.draws}
        self.checked = [name for name in system.integrals if name.startswith(NEGATIVE)]
        self.observed = [
            name
            for name in system.integrals
            if name not in self.checked
            and not any(used in draws or used.endswith(" here") for used in system.all_names([name]))
        ]
        conditions = [jump.action.weight for jump in jumps if jump.forced]
        triggers = [jump.trigger for jump in (*jumps, *point.jumps)]
        needed = system.needed_by(
            [*system.formulas.values(), *slopes.values(), *triggers, *conditions, point.stop or 0.0]
        )
        self.needed = [name for name in self.observed if self.rests or name in needed]
        self.moving = [name for name in self.needed if not system.integrals[name].has_place]
        formulas = [part for jump in jumps for part in (*jump.formulas, *(each.amount for each in jump.action.changes))]
        local = sorted(
            name for name in system.all_names(formulas) if name.endswith(" here") and name not in point.initial
        )
        pairs = any(integral.kind == "pairs" for integral in system.integrals.values())
        return [
            *(name for name, integral in system.integrals.items() if not integral.has_place),
            *map(_slope_of, self.moving),
            *local,
            *(jump.action.due for jump in jumps if jump.action.due),
            *(at_node(name) for name in sorted(system.placed) if pairs),
            SCRATCH,
            SITE,
        ]

    def formulation(
        self,
        variables: Sequence[str],
        slopes: Mapping[str, Expression],
        accuracy: float,
        rates: Sequence[Expression] = (),
        conditions: Sequence[Expression] = (),
        noisy: Collection[str] = (),
    ) -> Formulation:
        """The ODE in which the integrals move too. Their slopes are variables, which the fields' solver keeps."""
        self.variables = sum(slope != 0 for slope in slopes.values())
        inputs = [
            part
            for whole in self.system.formulas.values()
            for part in largest_parts(whole, self.system.placed.isdisjoint)
        ]
        self.timed = "t" in self.system.all_names([*self.system.formulas.values(), *slopes.values(), *rates])
        slopes = {**slopes, **{name: _slope_of(name) for name in self.moving}}
        return Formulation(variables, slopes, self.point.settings.tolerance, rates, conditions, noisy, inputs)

    def sites(self, jump: Channel) -> int:
        return len(self.geometry.sites[jump.action.sites].averages.weights) if jump.action.sites else 0

    def build(self, formulation: Formulation, flow: Flow, first_draw: int) -> None:
        settings, system, fast = self.point.settings, self.system, min(self.point.epsilon, 1.0)
        span = (settings.until if settings.until < math.inf else settings.times[-1]) or 1.0
        # No gauge can watch a pulse that has a place, so no step may be long enough to hide one.
        formulas = [*system.formulas.values(), *(system.integrals[name].formula for name in self.needed)]
        hidden = any(part == "t" for whole in formulas for part in largest_parts(whole, system.placed.isdisjoint))
        hidden |= any("t" in system.integrals[name].uses for name in self.needed)
        tracked = bool(formulation.watched.intersection(self.moving))
        control = Control(
            _RELAXING if self.rests else settings.tolerance,
            1e-9 * span * fast,
            span / 200 if hidden and settings.until < math.inf else math.inf,
            1e-15 * fast,
            False,
            self.rests or (settings.until == math.inf and not self.timed),
            tracked,
            formulation.slots[_slope_of(self.moving[0])] if self.moving else 0,
        )
        actions = [(jump.action, jump.formulas) for jump in self.jumps]
        integrals = self.needed, self.observed, self.checked
        coupled = Coupled(
            formulation, flow, self.variables, *integrals, actions, first_draw, control, self.saves, self.tape
        )
        held = system.mapped(lambda formula: with_parts(formula, formulation.inputs))
        self.builder = Builder(self.geometry.of(held), coupled)

    def stuck(self, where: str) -> str:
        """Why no step of the fields could be made; or nothing, if the fault is not theirs."""
        return cause_of_stall(self.builder, self.system, where)

    def failure(self, process: "Process", where: str) -> str:
        """Why a path failed, if it was for its fields."""
        now = process.state.now
        if now["failure"] == BAD_FIELD:
            jump = self.jumps[now["culprit"]]
            keys = {
                f"jumps.{jump.label}.{'set' if each.replaces else 'change'}.{each.field}"
                if jump.label
                else f"fields.{each.field}.initial": each.amount
                for each in jump.action.changes
            }
            return (
                cause_of_failure(self.builder, keys, where)
                or f"The {called(jump)} leaves a field that is not finite {where}."
            )
        if self.builder.fields.flow.now["failure"] == STUCK and (self.rests or now["failure"] == BAD_FLOW):
            return self.stuck(where)
        return ""


def _slope_of(name: str) -> str:
    return f"slope of {name}"
