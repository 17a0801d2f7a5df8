"""Time averages of series that are correlated in time, and whether they have settled."""

import math

from pdmp_fem.arrays import Floats

_FEWEST = 8


def batch_error(values: Floats) -> tuple[float, int]:
    """The standard error of a series' mean by batch means, and the number of batches; or NaN, if it is too short.

    Batches are doubled in length until neighbours seem independent, and then once more. Any correlation that is left
    between them widens the error.
    """
    count, means, correlation = min(len(values), 256), values, 0.0
    if count < _FEWEST:
        return math.nan, 0
    while True:
        means = values[len(values) % count :].reshape(count, -1).mean(axis=1)
        settled, deviations = correlation < 0.1 and count < min(len(values), 256), means - means.mean()
        correlation = float(deviations[1:] @ deviations[:-1] / (deviations @ deviations or 1.0))
        if settled or count < 2 * _FEWEST:
            return float(means.std(ddof=1) * math.sqrt((1 + 2 * max(correlation, 0.0)) / count)), count
        count //= 2
