"""Moving a density off its reduced basis in mid-course: to another basis, or to a nodal flow."""

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.lanes import in_lanes
from pdmp_fem.flows import nodal
from pdmp_fem.flows.handle import begin_flow, handle_of
from pdmp_fem.flows.reduced import AMPLIFICATION, INHERITED, LEAST_WEIGHT, PRESENT_MASS, ReducedFlow
from pdmp_fem.flows.series import SeriesFlow
from pdmp_fem.flows.settled import SettledFlow

OnBasis = ReducedFlow | SeriesFlow


def _modal(flow: OnBasis) -> ReducedFlow:
    return flow.modal if isinstance(flow, SeriesFlow) else flow


def inherited_error(flow: OnBasis | SettledFlow) -> float:
    """How many times its own error the flow may still carry from earlier bases: 1 once that has decayed."""
    return 1.0 if isinstance(flow, SettledFlow) else float(_modal(flow).now[INHERITED])


def take_over(flow: OnBasis, other: OnBasis, projection: Floats, counts: Integers, tolerance: float) -> bool:
    """Go on from the other flow's density, just after a jump to these counts. `projection` maps its coordinates.

    Returns False, and does nothing, if the projection would move the mass or a pressure by more than the tolerance.
    """
    new, old, outputs = _modal(flow), _modal(other), slice(2 + len(counts))
    shape = in_lanes(projection @ old.shape[: projection.shape[1]])
    before, after = old.loads[outputs] @ old.shape, new.loads[outputs] @ shape
    if (np.abs(after - before) > tolerance * np.abs([*before[:2], *[before[2:].max()] * len(counts)])).any():
        return False
    start = new._replace(initial=shape, initial_log_size=old.log_size)
    begin_flow(handle_of(flow._replace(modal=start) if isinstance(flow, SeriesFlow) else start), counts)
    # A basis that was tested for less amplification has errors larger in proportion.
    ratio = max(new.amplification / old.amplification, 1.0)
    grown = np.linalg.norm(other.noise) if isinstance(other, SeriesFlow) else old.weights[0] / old.now[LEAST_WEIGHT]
    new.now[[AMPLIFICATION, INHERITED]] = ratio * old.now[[AMPLIFICATION, INHERITED]]
    if isinstance(flow, SeriesFlow):
        flow.noise[:] = ratio * max(grown, 1.0) * flow.flat
    else:
        new.now[LEAST_WEIGHT] /= ratio * max(grown, 1.0)
    return True


def take_over_shape(flow: nodal.NodalFlow, other: OnBasis, shape: nodal.Cursor, counts: Integers) -> None:
    """Go on from a density of this shape and of the other flow's mass, just after a jump to these counts."""
    old = _modal(other)
    begin_flow(handle_of(flow), counts)
    flow.origin.vector[:], flow.now[nodal.MASS] = shape.vector, old.now[PRESENT_MASS]
    ratio = (old.loads[1] @ old.shape) / (flow.loads[1] @ shape.vector)
    flow.origin.marks[nodal.LOG_SIZE] = old.log_size + np.log(ratio)
    flow.origin.marks[nodal.LOG_FLOOR_ERROR] = shape.marks[nodal.LOG_FLOOR_ERROR]


def take_over_nodes(flow: nodal.NodalFlow, other: nodal.NodalFlow, vector: Floats, counts: Integers) -> None:
    """Go on from the other flow's density, whose vector is this one on the new nodes, just after a jump."""
    begin_flow(handle_of(flow), counts)
    flow.origin.vector[:], flow.origin.marks[:], flow.now[nodal.MASS] = (
        vector,
        other.origin.marks,
        other.now[nodal.MASS],
    )
