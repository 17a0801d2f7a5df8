"""A hybrid process at one point of its sweep, with the defined names written out in every formula."""

from dataclasses import dataclass

from pdmp_fem.coupled.fields.system import FieldSystem
from pdmp_fem.formulas.expression import Expression
from pdmp_fem.formulas.integrals import largest_parts
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.models.hybrid.channels import Channel

SCORE = "the score"  # With particles, one more series, which the result does not show.
NO_JUMP = Channel("", True, 0.0, ())


@dataclass(frozen=True, eq=False)
class Point:
    settings: Settings
    counts: tuple[str, ...]
    initial: dict[str, float]  # The counts come first.
    derivatives: dict[str, Expression]
    defined: dict[str, Expression]
    jumps: tuple[Channel, ...]
    stop: Expression | None
    epsilon: float
    step: float
    threshold: float
    start: Channel = NO_JUMP  # It sets the initial values that are drawn, which are 0 in `initial`.
    spatial: FieldSystem | None = None

    @property
    def watched(self) -> dict[str, Expression]:
        """By its key, each formula that has a value all the time, and not only at a jump."""
        found = {f"continuous.{name}.derivative": slope for name, slope in self.derivatives.items()}
        found |= {f"jumps.{jump.label}.{'when' if jump.forced else 'rate'}": jump.trigger for jump in self.jumps}
        for key, formula in self.spatial.formulas.items() if self.spatial else ():
            parts = largest_parts(formula, self.spatial.placed.isdisjoint)  # type: ignore[union-attr]
            found |= {key + " " * k: part for k, part in enumerate(parts)}
        return {f"define.{name}": part for name, part in self.defined.items()} | found | {"run.stop": self.stop or 0.0}

    @property
    def averaged(self) -> bool:
        """Whether the method takes the limit as ε → 0."""
        flows = self.spatial is not None or any(slope != 0 for slope in self.derivatives.values())
        return flows and self.settings.method in ("averaged", "law")

    @property
    def series(self) -> dict[str, str]:
        """The name of each series, and what it is."""
        variables = {name: "A count" if name in self.counts else "A continuous variable" for name in self.initial}
        totals = self.spatial.site_of if self.spatial else {}
        defined = {
            name: "A count, over all its sites" if name in totals else "A defined formula" for name in self.defined
        }
        return {name: about for name, about in variables.items() if not name.endswith(" here")} | defined
