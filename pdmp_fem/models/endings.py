"""How paths ended, as every model's result gives it."""

from typing import Any

import numpy as np

from pdmp_fem.jumps.outcomes import STATUSES, STOPPED
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.jumps.simulator import Simulator
from pdmp_fem.results.piece import POINT, Piece, Variable, words


def ending_variables(dims: tuple[str, ...], jumps: Any, status: Any, end_time: Any, what: str) -> dict[str, Variable]:
    """The variables `jumps`, `stop_time` and `status`. `what` says what the jumps are."""
    dims = (POINT, *dims)
    return {
        "jumps": Variable(dims, jumps, what),
        "stop_time": Variable(dims, np.where(status == STOPPED, end_time, np.nan), "When run.stop was met"),
        "status": Variable(dims, words(STATUSES, status), f"Why the path ended: {', '.join(STATUSES)}"),
    }


def cut_short(count: float, settings: Settings) -> str:
    """The warning for this many paths that passed `run.max_jumps`."""
    return (
        f"{count:.0f} of {settings.paths} paths passed run.max_jumps = {settings.max_jumps:,}, and have the status "
        "'max_jumps'. They are NaN from there on, so means over the others are biased. Raise run.max_jumps."
    )


def state_piece(number: int, path: int, simulator: Simulator) -> Piece:
    """A path of this sweep point that has paused in mid-course."""
    facts = {"progress": simulator.progress, "jumps": int(simulator.sampler.state.now["jumps"])}
    return Piece("state", [number], {}, {"path": path}, simulator.snapshot(), facts=facts)
