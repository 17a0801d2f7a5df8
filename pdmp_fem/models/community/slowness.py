"""Which of a community's settings make its run slow."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdmp_fem.coupled.system import Point

_LARGE_BASIS, _LARGE_COUNT = 48, 200


def of_set_up(point: Point, nodes: int) -> str:
    """The cause, where meshing and solving take most of the time."""
    keys, traits = point.domain, len(point.domain.traits)
    if keys.refine is not None:
        key = "domain.refine" if keys.refine else "domain.cells" if keys.cells else "domain.mesh"
        return f"{key}: the mesh has {nodes:,} nodes"
    steps = [field.key for field in point.fields if not field.smooth and traits > 1]
    text = f"run.tolerance = {point.settings.tolerance:g}, in the set-up on {traits} trait{'s' * (traits > 1)}"
    return text + f", with a step in {', '.join(steps)}" * bool(steps)


def of_paths(point: Point, facts: Mapping[str, Any], typical: np.ndarray) -> str:
    """What makes jumps dear or many, from a set-up's facts and its pilots' states; or nothing."""
    causes, fast = [], point.epsilon < 0.1
    if fast and "core_size" not in facts and not point.averaged:
        causes.append(f"run.epsilon = {point.epsilon:g}: the predators move far between two jumps")
    counts, flow = typical.mean(axis=0), "positive" if "positive_nodes" in facts else "spectral"
    if (nodes := facts.get(f"{flow}_nodes")) and (flow == "positive" or not (fast or counts.max() >= _LARGE_COUNT)):
        causes.append(f"predators.mutation is so rare that the tails need the {flow} flow, on {nodes:,} nodes")
    elif (size := facts.get("core_size", facts.get("basis_size", 0))) > _LARGE_BASIS:
        causes.append(f"run.tolerance = {point.settings.tolerance:g} takes a basis of {size} vectors")
    if counts.max() >= _LARGE_COUNT:
        causes.append(f"prey.{point.names[counts.argmax()]}.count is about {counts.max():,.0f}, so jumps are many")
    return "; ".join(causes)
