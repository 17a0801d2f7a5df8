"""A solution with no jumps, by LSODA (Hindmarsh and Petzold), with its saved times and its stop."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import RunError
from pdmp_fem.flows.tabulated import tabulated_flow
from pdmp_fem.jumps.outcomes import ABSORBED, FINISHED, RUNNING, STOPPED
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.jumps.stopping import StopCondition, search

LATEST = 1e30  # Where a solution with no end time ends.
LARGEST_LOG = 600.0


class Integration:
    """The steps of a SciPy `solver`. `series` maps rows of its unknowns to what the `stop` reads."""

    def __init__(
        self, solver: Any, settings: Settings, stop: StopCondition, series: Callable[[Floats], Floats]
    ) -> None:
        self.solver, self.settings, self.stop, self.series = solver, settings, stop, series
        self.time, self.status, self.waiting, self.unknowns = 0.0, RUNNING, np.array(settings.times), solver.y

    def step(self, logarithms: Any, last: bool = False) -> Floats:
        """Take a step, which may be the `last`, and return the unknowns at each time that it saves, one a row.

        `logarithms` selects the unknowns that must not overflow.
        """
        solver, start, until = self.solver, self.time, self.settings.until
        if start < until and ((failure := solver.step()) or not (solver.y[logarithms] < LARGEST_LOG).all()):
            cause = failure or "it grows without bound."
            raise RunError(f"The mean field cannot be followed past t = {start:.6g}: {cause}")
        dense = solver.dense_output() if start < until else lambda at: np.tile(solver.y[:, None], len(at))
        self.time = solver.t
        if last or self.time >= min(until, LATEST):
            self.status = FINISHED if until < math.inf else ABSORBED
        if len(self.stop.program.codes):
            flow = tabulated_flow(lambda at: self.series(dense(at).T), start, self.time)
            if (wait := search(flow, self.stop._replace(pace=flow.length / 2), start, self.time - start)) < math.inf:
                self.status, self.time = STOPPED, start + wait
        reached = np.searchsorted(self.waiting, self.time if self.status == RUNNING else np.inf)
        due, self.waiting = np.split(self.waiting, [reached])
        rows = dense(np.minimum([*due, self.time], self.time)).T
        self.unknowns = rows[-1]
        return np.asarray(rows[:-1])
