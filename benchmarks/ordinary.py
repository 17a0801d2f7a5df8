"""Whole runs at default settings, on one core and with warm caches.  python ordinary.py [PART]..."""

import multiprocessing
import time
import warnings

from common import choose

# isort: split
import numpy as np

from pdmp_fem import Community, Domain, Predators, Prey, Run, Study

METHODS = ["exact"] * 4 + ["stationary", "stationary", "flow", "mean-field", "mean-field", "averaged"]
STUDIES, PATHS, LONGEST = 200, 200, 20


def community(niches, width, count, mutation, start=None, edge=False, **run):
    """One prey type at each of the `niches` in a unit box. Together they are about `count` for each type."""
    traits, prey = "xyz"[: len(niches[0])], []

    def distance(place):
        return " + ".join(f"({y} - {at:.3f})^2" for y, at in zip(traits, place, strict=True))

    for k, place in enumerate(niches):
        shape = (
            f"({distance(place)} < {width**2:.4g})" if edge and not k else f"exp(-({distance(place)}) / {width**2:.4g})"
        )
        competition = [(0.28 if j == k else 0.12 / max(len(niches) - 1, 1)) / count for j in range(len(niches))]
        prey.append(Prey(name=f"N{k}", count=count, birth=0.5, competition=competition, predation=f"0.6*{shape}"))
    initial = 0.1 if start is None else f"exp(-({distance(niches[0])}) / {start**2:.4g})"
    predators = Predators(mutation=mutation, conversion=20 / count, death=0.2, competition=50, initial=initial)
    model = Community(domain=Domain(traits=list(traits), box=[[0, 1]] * len(traits)), predators=predators, prey=prey)
    return Study(model, Run(**{"until": 20, "paths": PATHS, "seed": 1} | run))


def drawn(seed):
    rng = np.random.default_rng(seed)

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    traits, method = rng.choice([1, 2, 3], p=[0.68, 0.29, 0.03]), str(rng.choice(METHODS))
    types = rng.integers(1, 7 if traits == 1 and method != "averaged" else 3)
    count = round(between(5, 50 if method == "averaged" else 300))
    width, mutation = between([0.06, 0.15, 0.3][traits - 1], 0.45), between([2e-4, 3e-3, 0.02][traits - 1], 0.1)
    start, edge = between(0.05, 0.3) if rng.random() < 0.4 else None, traits < 3 and rng.random() < 0.15
    epsilon = between(1e-4, 1) if rng.random() < 0.3 else 1
    return community(
        rng.uniform(0.1, 0.9, (types, traits)), width, count, mutation, start, edge, method=method, epsilon=epsilon
    )


def timed(study):
    with warnings.catch_warnings(action="ignore"):
        began, result = time.process_time(), study.run(threads=1)
    return time.process_time() - began, result


def run_drawn(seed):
    seconds, result = timed(drawn(seed))
    return seconds, result.warnings


def at_random():
    """seconds for each of 200 random communities: 1 to 3 traits, 1 to 6 types of 5 to 300 prey, and 200 paths"""
    rows, context = [], multiprocessing.get_context("spawn")
    pool = context.Pool(1)
    for seed in range(STUDIES):
        study = drawn(seed)
        try:
            seconds, warned = pool.apply_async(run_drawn, [seed]).get(LONGEST)
        except multiprocessing.TimeoutError:
            pool.terminate()
            pool, seconds, warned = context.Pool(1), LONGEST, ""
        rows.append((seconds, len(study.model.domain.traits), study.settings.method == "exact", bool(warned)))
        print(f"  {seed}, {study.settings.method} in {rows[-1][1]}-D: {seconds:.2f} s. {warned[:100]}", flush=True)
    pool.terminate()
    seconds, traits, exact, warned = np.array(rows).T
    groups = {"all": traits > 0, "exact": exact > 0} | {f"{k} traits": traits == k for k in (1, 2, 3)}
    for name, chosen in groups.items():
        median, high, worst = np.quantile(seconds[chosen], [0.5, 0.9, 1])
        print(f"  {name:9}{chosen.sum():4} studies: median {median:.2g}, 90% {high:.2g}, worst {worst:.2g}")
    print(f"  {warned.sum():.0f} had a warning, and {(seconds >= LONGEST).sum()} were stopped at {LONGEST} s")


def kinds():
    """one study of each kind, with exact paths"""
    line, plane, six = [[0.3], [0.7]], [[0.3, 0.35], [0.7, 0.6]], np.linspace(0.1, 0.9, 6)[:, None]
    for name, study in {
        "one trait": community(line, 0.13, 25, 0.01),
        "rare mutation": community(line, 0.13, 25, 5e-4, 0.03),
        "1,000 of each type": community(line, 0.13, 1000, 0.01),
        "six types, ε = 1e-3": community(six, 0.09, 20, 0.01, epsilon=1e-3),
        "two traits": community(plane, 0.25, 20, 0.005),
        "two traits, a round niche": community(plane, 0.25, 20, 0.01, edge=True),
        "two traits, 1,000 of each": community(plane, 0.25, 1000, 0.005),
        "two traits, rare mutation": community(plane, 0.17, 20, 7e-4, 0.06, paths=20),
        "three traits": community([[0.3, 0.35, 0.4], [0.7, 0.6, 0.5]], 0.4, 20, 0.02),
    }.items():
        result = min((timed(study) for _ in range(2)), key=lambda pair: pair[0])[1]
        jump, set_up = (
            1e6 * result.seconds_paths / int(result.jumps.sum()),
            result.seconds_meshing + result.seconds_solving,
        )
        print(
            f"  {name:27} set-up {set_up:4.1f} s, a jump {jump:6.2f} µs, {result.flow.values[0]}. {result.warnings}",
            flush=True,
        )


if __name__ == "__main__":
    choose({part.__name__: part for part in (kinds, at_random)})
