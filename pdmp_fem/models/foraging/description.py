"""Foraging, as a user writes it. Each argument is the study file's key of the same name."""

from dataclasses import dataclass

from pdmp_fem.models.settings import Number


@dataclass(frozen=True, kw_only=True)
class ForagedPrey:
    """`scale` individuals make one unit of density. `initial` is a density."""

    scale: Number | None = None
    initial: Number
    birth: Number = 0
    death: Number = 0


@dataclass(frozen=True, kw_only=True)
class Foragers:
    """The predators. All start searching, at age 0."""

    scale: Number | None = None
    initial: Number


@dataclass(frozen=True, kw_only=True)
class Activity:
    """Searching, or handling. It lasts by a `law`, whose `mean` and `shape` may use `prey`; or ends at a `hazard`.

    The hazard may use `age` and `prey`; the predators' `birth` and `death` rates may use `age`.
    """

    law: str | None = None
    mean: Number | None = None
    shape: Number | None = None
    hazard: Number | None = None
    birth: Number = 0
    death: Number = 0


@dataclass(frozen=True, kw_only=True)
class Foraging:
    """Without `handling`, a capture starts a new search."""

    prey: ForagedPrey
    predators: Foragers
    searching: Activity
    handling: Activity | None = None
