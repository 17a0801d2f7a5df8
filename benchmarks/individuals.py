"""What an event of foraging or coevolution costs, on one core. It needs rebop.  python individuals.py [PART]..."""

from functools import partial

import numpy as np
from common import STARTERS, against_rebop, choose, in_turn

import pdmp_fem


def per_event(studies):
    timed = in_turn(3, {name: partial(study.run, threads=1) for name, study in studies.items()})
    return {name: (1e9 * seconds / int(result.jumps.sum()), result) for name, (seconds, result) in timed.items()}


def foraging():
    """ns an event, with 1,000 and 100,000 predators near their equilibrium"""
    for law, shape in (("exponential", 1), ("gamma", 2), ("lognormal", 0.5), ("uniform", 1)):
        keys = {"searching.law": law, "searching.shape": shape, "prey.initial": 0.7, "predators.initial": 4.2}
        keys |= {"run.until": 1, "run.save": [1]}
        studies = {
            count: pdmp_fem.load(
                STARTERS / "foraging.toml",
                keys | {"predators.scale": count / 4.2, "prey.scale": 20 * count / 4.2, "run.paths": 10**5 // count},
            )
            for count in (1000, 100_000)
        }
        (few, _), (many, _) = per_event(studies).values()
        print(f"  {law}: {few:.0f} and {many:.0f}; ratio {many / few:.2f}")


def without_mutation():
    """two prey types and a predator, on one long path. Both are exact"""
    import rebop

    scale, defences, peer = 2000, {"A": 0.8, "B": 1.7}, rebop.Gillespie()
    peer.add_reaction(0.5, ["H"], [])
    for name, qa in defences.items():
        predation = np.exp(-((qa - 1.26) ** 2) / 0.72) / 0.6 / scale
        peer.add_reaction(2.5, [name], [name, name])
        peer.add_reaction(predation, [name, "H"], ["H"])
        peer.add_reaction(0.8 * predation, [name, "H"], [name, "H", "H"])
        for other, its in defences.items():
            peer.add_reaction(1.5 * np.exp(-((qa - its) ** 2) / 2) / scale, [name, other], [other])
    keys = {"scale": scale, "b0": 2.5, "run.until": 3000, "run.save": [3000], "run.paths": 1}
    keys |= {"prey.mutation.probability": 0, "predators.mutation.probability": 0, "predators.initial.1.rho": 1.26}
    keys["prey.initial"] = [{"qn": 0, "qa": qa, "density": 1} for qa in defences.values()]
    study = pdmp_fem.load(STARTERS / "coevolution.toml", keys)
    print(f"  {against_rebop(study, peer, dict.fromkeys('ABH', scale), 3000)}")


def with_mutation():
    """ns an event, by the mean number of living types, with one birth in twenty a mutant"""
    keys = {"prey.mutation": {"probability": 0.05, "variance": [0, 1e-4]}, "run.until": 20, "run.save": 1}
    keys["predators.mutation"] = {"probability": 0.05, "variance": [1e-4, 0]}
    studies = {
        scale: pdmp_fem.load(STARTERS / "coevolution.toml", keys | {"scale": scale, "run.paths": 1 + 10_000 // scale})
        for scale in (100, 300, 1000, 3000, 10_000)
    }
    for scale, (cost, result) in per_event(studies).items():
        types = float((result.prey_types + result.predator_types).mean())
        print(f"  scale {scale}: {types:.0f} types, {cost:.0f} ns, or {cost / types:.1f} for each type")


if __name__ == "__main__":
    choose({part.__name__: part for part in (foraging, without_mutation, with_mutation)})
