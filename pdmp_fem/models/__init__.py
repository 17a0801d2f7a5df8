"""The models: their parameters, their checks, and what each method means."""

import importlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, cast

if TYPE_CHECKING:
    from pdmp_fem.jumps.settings import Settings
    from pdmp_fem.models.job import Job
    from pdmp_fem.models.table import Table

MODELS = ("community", "hybrid", "foraging", "coevolution")
# How a stored study begins a value that its text cannot hold.
NOT_STORED = "<not stored: "


class Method(NamedTuple):
    random: bool
    timed: bool = True


class Model(Protocol):
    """What the package of each model holds.

    One whose job keeps `inputs` also has `restore(study, arrays, result)`, which puts them back in a stored study. One
    may have `annotate(result)`, which adds to a result in memory what its file cannot hold.

    Its module `plots` has `draw(result, figure)`, and is imported only to draw, as it loads matplotlib.
    """

    DESCRIPTION: type
    METHODS: Mapping[str, Method]

    def read(self, study: "Table", settings: "Settings") -> Any:
        """One point of the sweep, in numbers. Mistakes are noted in the table."""

    def make_job(self, points: Sequence[Any]) -> "Job": ...


def model_named(name: str) -> Model:
    return cast(Model, importlib.import_module(f"pdmp_fem.models.{name}"))
