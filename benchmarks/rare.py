"""The work for a 10% error in a small chance, with particles and with plain paths."""

from common import choose, in_turn

# isort: split
import numba
import numpy as np
from scipy import linalg

from pdmp_fem import Hybrid, Jump, Run, Study
from pdmp_fem.jumps.outcomes import Request
from pdmp_fem.jumps.splitting.resampling import resample


@numba.njit
def repeat(particles, scratch, times):
    for _ in range(times):
        resample(particles, scratch)


def resampling(study):
    """Its share of a system's time: one resampling is timed on the last particles, and counted once an interval."""
    job = study._order().job
    job.check(), job.adopt(job.share(None))
    splitting = job._splitting(job.solve([0], None))[1]
    whole = in_turn(3, {0: lambda: splitting.run(Request(1))})[0][0]
    intervals = int(splitting.particles.now["opened"]) // len(splitting.particles.weights)
    return in_turn(3, {0: lambda: repeat(splitting.particles, splitting._scratch, intervals)})[0][0] / whole


def logistic():
    """The chance that a logistic population dies out by t = 10. Plain sampling's work is (1 − p)/(0.01 p) paths."""
    for capacity in (10, 17, 24, 31):
        jumps = [Jump(rate="n", change={"n": 1}), Jump(rate=f"n*n/{capacity}", change={"n": -1})]
        model, keys = (
            Hybrid(counts={"n": capacity}, jumps=jumps),
            {"until": 10, "save": [10], "stop": "n == 0", "seed": 1},
        )
        n = np.arange(5.0 * capacity)
        rates = np.diag(n[:-1], 1) + np.diag(n[1:] ** 2 / capacity, -1)
        exact = linalg.expm(10 * (rates - np.diag(rates.sum(axis=1))))[capacity, 0]
        plain = Study(model, Run(paths=20_000, **keys)).run(threads=1)
        split = (study := Study(model, Run(paths=60, particles=1000, **keys))).run(threads=1)
        chances = split.stop_probability.values.ravel()
        work = split.seconds_paths / 60 * chances.var(ddof=1) / (0.1 * exact) ** 2
        jumping = plain.seconds_paths / int(plain.jumps.sum()) * int(split.jumps.sum()) / split.seconds_paths
        print(
            f"p = {exact:.1e}: found {chances.mean():.2e} ± {chances.std(ddof=1) / 60**0.5:.0e}; {work:.2g} s, to "
            "plain "
            f"sampling's {plain.seconds_paths / 20_000 * 100 / exact:.2g} s; {1 - jumping:.0%} is not jumps, and "
            f"{resampling(study):.0%} resampling"
        )


if __name__ == "__main__":
    choose({"logistic": logistic})
