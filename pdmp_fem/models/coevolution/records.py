"""The living types of one path, as a result's variables."""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.models.coevolution.reading import Side
from pdmp_fem.results.piece import Variable, of_point


def record_variables(side: Side, rows: Floats) -> dict[str, Variable]:
    """One side's records, from rows of a time, a density and traits. With no rows, there is one of NaN."""
    about = {f"{side.kind}_time": "When this type was alive", f"{side.kind}_density": "Its density then"}
    about |= dict.fromkeys(side.traits, "Its trait")
    rows = rows if len(rows) else np.full((1, len(about)), np.nan)
    dim = f"{side.kind}_record"
    return {name: of_point(rows[:, k].copy(), text, dim) for k, (name, text) in enumerate(about.items())}
