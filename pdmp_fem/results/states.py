"""The states of a law: as a box, with a dimension for each count; or, where that is too large, as a list."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.results.piece import Piece, Saved, Variable

MOST_STATES = 4e6
# The dimension of a list, until `on_common_states` gives it a name. No name of a user's has a space.
LISTED = "listed state"


def _is_law(piece: Piece) -> bool:
    return "probability" in piece.variables and piece.variables["probability"].role == "probability"


def _along_last(places: Iterable[Integers]) -> Any:
    """An index for these places along an array's last axes."""
    return (..., *places)


def _spread(variable: Variable, places: tuple[Integers, ...], shape: tuple[int, ...]) -> Floats:
    """A list's values in a larger array. Elsewhere a probability is 0, unless it is unknown, and a series is NaN."""
    known = variable.role == "probability" and not np.isnan(variable.values).all()
    values = np.full((*variable.values.shape[:-1], *shape), 0.0 if known else np.nan)
    values[_along_last(places)] = variable.values
    return values


def _counts(listed: Piece) -> dict[str, Integers]:
    return {name: v.values for name, v in listed.variables.items() if v.dims == (LISTED,)}


def in_box(listed: Piece) -> Piece:
    """The piece of a law on a list of states, with a dimension for each count in place of the list."""
    counts = _counts(listed)
    origin = {name: int(values.min()) for name, values in counts.items()}
    places = tuple(values - origin[name] for name, values in counts.items())
    shape = tuple(int(place.max()) + 1 for place in places)
    variables = {
        name: v._replace(dims=(*v.dims[:-1], *counts), values=_spread(v, places, shape)) if LISTED in v.dims else v
        for name, v in listed.variables.items()
        if name not in counts
    }
    return replace(listed, variables=variables, origin=origin)


def _as_list(piece: Piece) -> Piece:
    """The piece of a law, on a list of states. From a box, those with some probability are kept."""
    if not piece.origin:
        return piece
    counts, width = tuple(piece.origin), len(piece.origin)
    laws = (v.values for v in piece.variables.values() if v.role == "probability")
    places = np.nonzero(np.any([(law > 0).reshape(-1, *law.shape[-width:]).any(axis=0) for law in laws], axis=0))
    variables = dict(piece.variables)
    for name, v in piece.variables.items():
        if v.dims[-width:] == counts:
            variables[name] = v._replace(dims=(*v.dims[:-width], LISTED), values=v.values[_along_last(places)])
    for name, place in zip(counts, places, strict=True):
        variables[name] = Variable((LISTED,), place + piece.origin[name], role="coordinate")
    return replace(piece, variables=variables, origin={})


def _states(saved: Saved) -> Integers:
    return np.column_stack(list(_counts(_as_list(saved.load())).values()))


def _on_states(saved: Saved, states: Integers, places: Integers, dimension: str) -> Piece:
    piece = _as_list(saved.load())
    counts = dict(zip(_counts(piece), states.T, strict=True))
    variables = dict(piece.variables)
    for name, v in piece.variables.items():
        if LISTED in v.dims:
            values = counts[name] if name in counts else _spread(v, (places,), (len(states),))
            variables[name] = v._replace(dims=(*v.dims[:-1], dimension), values=values)
    return replace(piece, variables=variables)


def on_common_states(pieces: list[Saved], taken: Collection[str]) -> list[Saved]:
    """The points of a sweep on one list of all their states, in rising order; unless one box can hold them all.

    The list's dimension is `state`, with an underscore after it for as long as that name is the user's.
    """
    outlines = [saved.outline for saved in pieces]
    if not _is_law(outlines[0]):
        return pieces
    if all(piece.origin for piece in outlines):
        low = np.array([list(piece.origin.values()) for piece in outlines])
        high = low + [piece.variables["limit"].values.shape[1:] for piece in outlines]
        if np.prod(high.max(axis=0) - low.min(axis=0), dtype=float) <= MOST_STATES:
            return pieces
    own, dimension = list(map(_states, pieces)), "state"
    while dimension in {*taken, *outlines[0].variables, *outlines[0].origin}:
        dimension += "_"
    states, numbers = np.unique(np.vstack(own), axis=0, return_inverse=True)
    places = np.split(numbers.ravel(), np.cumsum([len(part) for part in own[:-1]]))
    loaders = [partial(_on_states, saved, states, at, dimension) for saved, at in zip(pieces, places, strict=True)]
    return [Saved(load().outline(), load) for load in loaders]
