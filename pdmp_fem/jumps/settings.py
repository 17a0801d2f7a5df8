"""The settings of a run, once they are read."""

from typing import NamedTuple

from pdmp_fem.formulas.expression import Expression


class Settings(NamedTuple):
    """What every model's methods share. A key that the method has no use for is not read."""

    method: str
    tolerance: float
    until: float = 0.0
    times: tuple[float, ...] = ()
    paths: int = 0
    seed: int | None = None
    max_jumps: int = 0
    events: int = 0
    burn_in: float | None = None
    particles: int = 0
    score: Expression = 0.0  # In the names that the model's `stop` has.
