"""`stationary`: the initial types' equilibrium, as a result."""

import numpy as np

from pdmp_fem.models.coevolution.equilibria import chosen_equilibrium, system_of
from pdmp_fem.models.coevolution.reading import Point
from pdmp_fem.models.plain import series_variables
from pdmp_fem.results.piece import Note, Piece, of_point


def stationary(point: Point, number: int) -> Piece:
    system = system_of(point, *(side.types for side in point.sides))
    densities, unique, doubt = chosen_equilibrium(system, point.densities)
    leading, fitness = system.leading_eigenvalue(densities), system.fitness(densities)
    piece, series = Piece("solved", [number]), dict[str, float]()
    for side, own in zip(point.sides, np.split(np.arange(len(densities)), [system.prey]), strict=True):
        weights, dim = densities[own], f"{side.kind}_type"
        series |= {side.key: weights.sum(), f"{side.kind}_types": float(np.count_nonzero(weights))}
        for trait, values in zip(side.traits, side.types.T, strict=True):
            series[f"mean_{trait}"] = mean = weights @ values / weights.sum() if weights.any() else np.nan
            series[f"sd_{trait}"] = np.sqrt(weights @ (values - mean) ** 2 / weights.sum()) if weights.any() else np.nan
        if len(own):
            piece.origin[dim] = 0
            piece.variables |= {
                f"{side.kind}_density": of_point(weights, "Each initial type's density", dim),
                f"{side.kind}_fitness": of_point(fitness[own], "Its rate of growth, which is 0 if it is present", dim),
                **{trait: of_point(side.types[:, k], "Its trait", dim) for k, trait in enumerate(side.traits)},
            }
    piece.variables |= series_variables(point.series, np.array([series[name] for name in point.series]), ())
    piece.variables |= {
        "leading_eigenvalue": of_point(leading, "The largest real part of the Jacobian's eigenvalues"),
        "stable": of_point(np.int8(leading < 0), "1 if that is below 0"),
        "unique": of_point(unique, "1 if there is no other such equilibrium, and NaN if unknown"),
    }
    if doubt:
        piece.notes.append(Note(number, "unique", doubt))
    if leading > 0 or (leading == 0 and not doubt):
        text = (
            f"The equilibrium is not stable: an eigenvalue has the real part {leading:.3g}. See method = 'mean-field'."
        )
        piece.notes.append(Note(number, "stable", text))
    return piece
