"""Prey that jump at random, coupled to a reaction-diffusion equation for their predators' traits."""

import importlib
from typing import TYPE_CHECKING, Any

from pdmp_fem._version import __version__
from pdmp_fem.errors import RunError, StudyError, StudyWarning

if TYPE_CHECKING:
    from pdmp_fem.models.coevolution.description import Coevolution, EvolvingPredators, EvolvingPrey, Mutation
    from pdmp_fem.models.community.description import Community, Evolution, Predators, Prey
    from pdmp_fem.models.community.functions import to_function
    from pdmp_fem.models.domain import Domain
    from pdmp_fem.models.foraging.description import Activity, ForagedPrey, Foragers, Foraging
    from pdmp_fem.models.hybrid.description import Boundary, Continuous, Field, Hybrid, Jump, Sites
    from pdmp_fem.models.settings import Run
    from pdmp_fem.study.files import load
    from pdmp_fem.study.invasion import invasibility_plot, invasion_fitness
    from pdmp_fem.study.pictures import plot
    from pdmp_fem.study.study import Study

__all__ = [
    "Activity",
    "Boundary",
    "Coevolution",
    "Community",
    "Continuous",
    "Domain",
    "Evolution",
    "EvolvingPredators",
    "EvolvingPrey",
    "Field",
    "ForagedPrey",
    "Foragers",
    "Foraging",
    "Hybrid",
    "Jump",
    "Mutation",
    "Predators",
    "Prey",
    "Run",
    "RunError",
    "Sites",
    "Study",
    "StudyError",
    "StudyWarning",
    "__version__",
    "invasibility_plot",
    "invasion_fitness",
    "load",
    "plot",
    "to_function",
]

# Imported on first use, so that `pdmp-fem --help` does not wait for NumPy.
_HOMES = {
    **dict.fromkeys(("Community", "Evolution", "Predators", "Prey"), "models.community.description"),
    **dict.fromkeys(("Boundary", "Continuous", "Field", "Hybrid", "Jump", "Sites"), "models.hybrid.description"),
    **dict.fromkeys(("Activity", "ForagedPrey", "Foragers", "Foraging"), "models.foraging.description"),
    **dict.fromkeys(("Coevolution", "EvolvingPredators", "EvolvingPrey", "Mutation"), "models.coevolution.description"),
    **dict.fromkeys(("invasibility_plot", "invasion_fitness"), "study.invasion"),
    "to_function": "models.community.functions",
    "Domain": "models.domain",
    "Run": "models.settings",
    "load": "study.files",
    "plot": "study.pictures",
    "Study": "study.study",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pdmp_fem' has no attribute '{name}'")
    return getattr(importlib.import_module(f"pdmp_fem.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
