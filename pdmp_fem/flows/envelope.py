"""Bounds on predation that hold for any density, at a cost that does not grow with the mesh.

    Σ N_i P_i ≤ max_y (Σ N_i B_i) × ∫H        and ∫H never passes the greater of its present value and max_y R / C.

They depend on the flow through the mass alone. So a path that starts again on another flow, with the same random
numbers, repeats its past, and choosing which paths start again biases no ensemble.
"""

from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import inline
from pdmp_fem.compiled.lanes import WIDTH, fma, largest, load, splat, where_less

_GROUPS = 64
# Finite elements obey the maximum principle only to within their error.
MARGIN = 1.02


class Envelope(NamedTuple):
    """Over each group of points: the greatest B_i, the greatest r B_i / C, and the least D / C."""

    predation: Floats
    growth: Floats
    death: Floats


def make_envelope(predation: Floats, conversion: float, death: Floats, competition: Floats) -> Envelope:
    """The envelope of these values at points. The group whose values spread most is cut in two, again and again."""
    values = np.vstack([predation, conversion * predation / competition, -death / competition])
    types = len(predation)
    units = np.repeat([np.abs(values[:types]).max(), values[types:].max()], [types, types + 1])
    # Only values that can decide a maximum are worth telling apart.
    scaled = np.maximum(values / np.maximum(units, 1e-100)[:, None], -1e3).astype(np.float32)
    groups, spreads = [np.arange(values.shape[1])], [np.ptp(scaled, axis=1)]
    while len(groups) < _GROUPS:
        widest, row = np.unravel_index(np.argmax(spreads), np.shape(spreads))
        members = groups[widest]
        low = scaled[row, members] < (scaled[row, members].min() + scaled[row, members].max()) / 2
        if not low.any():
            break
        groups[widest : widest + 1] = halves = [members[low], members[~low]]
        spreads[widest : widest + 1] = [np.ptp(scaled[:, half], axis=1) for half in halves]
    tops = np.column_stack([values[:, members].max(axis=1) for members in groups])
    tops = np.ascontiguousarray(np.pad(tops, [(0, 0), (0, -len(groups) % WIDTH)], mode="edge"))
    return Envelope(tops[:types], tops[types:-1], -tops[-1])


@inline
def ceilings(envelope: Envelope, counts: Integers) -> tuple[float, float]:
    """Bounds on max Σ N_i B_i, with its margin, and on max R / C."""
    groups = len(envelope.death)
    peak = capacity = splat(0.0)
    for k in range(0, groups, WIDTH):
        predation, growth = splat(0.0), splat(0.0) - load(envelope.death, k)
        for i in range(len(counts)):
            count = splat(np.float64(counts[i]))
            predation = fma(count, load(envelope.predation, i * groups + k), predation)
            growth = fma(count, load(envelope.growth, i * groups + k), growth)
        peak, capacity = where_less(peak, predation, predation, peak), where_less(capacity, growth, growth, capacity)
    return MARGIN * largest(peak), largest(capacity)
