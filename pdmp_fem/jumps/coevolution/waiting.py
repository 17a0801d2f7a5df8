"""What the two random methods share: waiting for the next event, and ending a path."""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import kernel
from pdmp_fem.jumps.coevolution.types import SOUND, Model, Types, observe, save
from pdmp_fem.jumps.outcomes import (
    FAILED,
    HALTED,
    OUT_OF_ROOM,
    TOO_MANY_JUMPS,
    Ends,
    Request,
    halted,
    note_end,
)
from pdmp_fem.jumps.stopping import Watch, next_instant


@kernel
def wait_for(
    model: Model, types: Types, watch: Watch, request: Request, series: Floats, row: int, event: tuple[float, int, int]
) -> tuple[int, int]:
    """`event` is its time, the jumps before it, and the times saved so far. Returns the status, and the times saved."""
    (time, jumps, saved), table, now = event, model.timetable, types.now
    if now.fault != SOUND or now.types == len(types.sides) or halted(request, row):
        return FAILED if now.fault != SOUND else HALTED if halted(request, row) else OUT_OF_ROOM, saved
    if len(watch.program.codes):
        observe(model, types)
    time, status = next_instant(table, watch, types.series, now.time, time, jumps)
    while table.due[saved] < time:
        save(model, types, series[row], saved, request.first + row == 0)
        saved += 1
    now.time = time
    return status, saved


@kernel
def close(
    model: Model, types: Types, request: Request, series: Floats, ends: Ends, row: int, end: tuple[int, int, int]
) -> None:
    """`end` is the status, the jumps and the times saved. A path that stopped keeps its state."""
    status, jumps, saved = end
    for later in range(saved, len(model.timetable.times) if status <= TOO_MANY_JUMPS else 0):
        save(model, types, series[row], later, request.first + row == 0 and status != TOO_MANY_JUMPS)
        for k in range(series.shape[2] if status == TOO_MANY_JUMPS else 0):
            series[row, later, k] = np.nan
    status = OUT_OF_ROOM if types.now.rows > len(types.records) and status <= TOO_MANY_JUMPS else status
    note_end(model.timetable, ends, row, status, types.now.time, jumps)
