"""A simulator's log of events, as the result's columns."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.flows.recorder import EVENT_PATH, KIND, NUMBER, SERIES, TIME
from pdmp_fem.jumps.simulator import Simulator
from pdmp_fem.models.job import Events


def record_events(
    simulator: Simulator,
    seed: int,
    paths: int,
    kinds: Sequence[str],
    width: int,
    series: Callable[[Floats], Mapping[str, Floats]],
) -> Iterator[Events]:
    """The events of the first paths. `kinds` names the jumps, and `series` names the `width` numbers after each."""
    texts = np.array([kind.encode() for kind in kinds] or [b" "])
    for rows, ended in simulator.events(seed, paths, width):
        owners, numbers, codes = (rows[:, column].astype(np.int64) for column in (EVENT_PATH, NUMBER, KIND))
        columns = {
            "event_path": (owners, "The path that the event is in"),
            "event_time": (rows[:, TIME], "The time of the event"),
            "event_jump": (texts[codes], "Which jump the event is"),
        }
        for name, values in series(rows[:, SERIES:]).items():
            about = "The event's site, or −1" if values.dtype.kind == "i" else f"{name}, just after the event"
            columns[f"event_{name}"] = values, about
        yield Events(owners, numbers, columns, ended)
