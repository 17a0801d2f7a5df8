"""Invasion fitness in a study of coevolution."""

import os
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import StudyError, StudyWarning
from pdmp_fem.models.coevolution.invasion import fitness_among_initial_types, pairwise_fitness
from pdmp_fem.models.coevolution.reading import Point
from pdmp_fem.study.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _only_point(study: Study) -> Point:
    if not isinstance(study, Study) or not isinstance(study._points[0], Point):
        raise StudyError("study: must be a Study of coevolution.")
    if len(study._points) > 1:
        raise StudyError(
            "sweep: a fitness is that of one point. Give each swept parameter a value, as load's overrides."
        )
    return study._points[0]


def invasion_fitness(study: Study, /, **traits: Any) -> Floats:
    """The growth rate of a rare mutant, among a study's initial types at their equilibrium densities n and h.

        a prey's        s(x) = b(x) − d(x) − Σ c(x, x′) n′ − Σ B(x, y) h
        a predator's    F(y) = Σ r B(x, y) n − D(y)

    Args:
        study: A study of `Coevolution`, with no sweep.
        traits: The mutant's traits, by name, as numbers or as arrays that broadcast together. They say whether it is a
            prey or a predator. Those left out are as in that side's first type.

    Examples:
        >>> prey = EvolvingPrey(traits=["x"], initial=[{"x": 1, "density": 1}], birth="x", competition=1)
        >>> print(invasion_fitness(Study(Coevolution(prey=prey), Run(method="stationary")), x=[0.5, 2]).round(6))
        [-0.5  1. ]
    """
    try:
        np.broadcast_shapes(*(np.asarray(values, float).shape for values in traits.values()))
    except (TypeError, ValueError):
        raise StudyError(f"{', '.join(traits)}: must be numbers, or arrays whose shapes broadcast together.") from None
    fitness, doubt = fitness_among_initial_types(_only_point(study), traits)
    if doubt:
        warnings.warn(doubt, StudyWarning, stacklevel=2)
    return fitness


def invasibility_plot(study: Study, trait: str, values: Any, output: str | os.PathLike[str] | None = None) -> "Figure":
    """A pairwise invasibility plot, as a `Figure`: the `invasion_fitness` of each mutant against each resident.

    Args:
        study: A study of `Coevolution`, with no sweep. The other side keeps its initial types.
        trait: The name of the trait in which the resident and the mutant vary.
        values: Three or more values of that trait.
        output: A picture file to save it to. Default: None.

    Examples:
        >>> prey = EvolvingPrey(traits=["x"], initial=[{"x": 1, "density": 1}], birth="x", competition=1)
        >>> study = Study(Coevolution(prey=prey), Run(method="stationary"))
        >>> invasibility_plot(study, "x", [1, 2, 3], "invasibility.png").axes[0].get_ylabel()
        "mutant's x"
    """
    from matplotlib.colors import CenteredNorm
    from matplotlib.figure import Figure

    values = np.unique(np.asarray(values, float))
    if len(values) < 3 or not np.isfinite(values).all():
        raise StudyError("values: must be three or more numbers, such as numpy.linspace(0, 1, 200).")
    fitness = pairwise_fitness(_only_point(study), trait, values).T
    figure = Figure(figsize=(5.8, 4.7), layout="constrained", dpi=130)
    axes = figure.subplots()
    norm = CenteredNorm(0, max(np.nan_to_num(fitness).max(), 1e-3 * np.nan_to_num(np.abs(fitness)).max(), 1e-300))
    image = axes.pcolormesh(values, values, fitness, cmap="RdBu_r", norm=norm, rasterized=True)
    if (fitness > 0).any() and (fitness < 0).any():
        axes.contour(values, values, fitness, [0], colors="k", linewidths=0.8)
    figure.colorbar(image, label="the mutant's fitness: it invades where red", extend="min")
    axes.set(xlabel=f"resident's {trait}", ylabel=f"mutant's {trait}", facecolor="0.8")
    grey = "; grey: the resident cannot live" if np.isnan(fitness).any() else ""
    axes.set_title(f"Pairwise invasibility{grey}", size=10)
    if output is not None:
        figure.savefig(output)
    return figure
