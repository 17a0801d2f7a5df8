"""`stationary`: the initial types' equilibrium, as a result."""

import numpy as np

from pdmp_fem.models.coevolution.equilibria import chosen_equilibrium, system_of
from pdmp_fem.models.coevolution.reading import Point
from pdmp_fem.results.piece import POINT, Note, Piece, Variable


def stationary(point: Point, number: int) -> Piece:
    system = system_of(point, *(side.types for side in point.sides))
    densities, unique, doubt = chosen_equilibrium(system, point.densities)
    leading, fitness = system.leading_eigenvalue(densities), system.fitness(densities)
    piece, series = Piece("solved", [number]), dict[str, float]()
    for side, own in zip(point.sides, np.split(np.arange(len(densities)), [system.prey]), strict=True):
        weights, dims = densities[own], (POINT, f"{side.kind}_type")
        series |= {side.key: weights.sum(), f"{side.kind}_types": float(np.count_nonzero(weights))}
        for trait, values in zip(side.traits, side.types.T, strict=True):
            series[f"mean_{trait}"] = mean = weights @ values / weights.sum() if weights.any() else np.nan
            series[f"sd_{trait}"] = np.sqrt(weights @ (values - mean) ** 2 / weights.sum()) if weights.any() else np.nan
        if len(own):
            piece.origin[dims[1]] = 0
            piece.variables |= {
                f"{side.kind}_density": Variable(dims, weights[None], "Each initial type's density"),
                f"{side.kind}_fitness": Variable(
                    dims, fitness[None, own], "Its rate of growth, which is 0 if it is present"
                ),
                **{trait: Variable(dims, side.types[None, :, k], "Its trait") for k, trait in enumerate(side.traits)},
            }
    piece.variables |= {
        name: Variable((POINT,), np.array([float(series[name])]), about, "series")
        for name, about in point.series.items()
    }
    piece.variables |= {
        "leading_eigenvalue": Variable(
            (POINT,), np.array([leading]), "The largest real part of the Jacobian's eigenvalues"
        ),
        "stable": Variable((POINT,), np.array([leading < 0], np.int8), "1 if that is below 0"),
        "unique": Variable((POINT,), np.array([unique]), "1 if there is no other such equilibrium, and NaN if unknown"),
    }
    if doubt:
        piece.notes.append(Note(number, "unique", doubt))
    if leading > 0 or (leading == 0 and not doubt):
        text = (
            f"The equilibrium is not stable: an eigenvalue has the real part {leading:.3g}. See method = 'mean-field'."
        )
        piece.notes.append(Note(number, "stable", text))
    return piece
