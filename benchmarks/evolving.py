"""Prey that evolve, against a compiled time-stepping loop; and a jump's cost against the number of living types."""

from common import choose, in_turn

# isort: split
import numba
import numpy as np

from pdmp_fem import Community, Domain, Evolution, Mutation, Predators, Prey, Run, Study


def study(count, chance, **run):
    competition = f"{0.45 / count}*exp(-(x - x_other)^2 / 0.5)"
    keys = {"birth": "1 - (x - 0.5)^2", "competition": competition, "predation": "exp(-(rho - x)^2 / 0.04)"}
    model = Community(
        domain=Domain(traits=["rho"], box=[[0, 1]]),
        predators=Predators(mutation=0.01, competition=40, conversion=30 / count, initial=0.1),
        evolution=Evolution(traits=["x"], bounds={"x": [0, 1]}, mutation=Mutation(probability=chance, variance=0.01)),
        prey=[Prey(name="trees", count=count, traits={"x": 0.3}, **keys)],
    )
    return Study(model, Run(seed=1, **run))


@numba.njit(fastmath=True)
def loop(generator, cells, step, until, jumps):
    """Crank–Nicolson for mutation, and exact selection. One event at most in a step, by the rates at its start."""
    rho, link = (np.arange(cells) + 0.5) / cells, 0.005 * step * cells**2
    traits, niches, crowding, count = np.full(400, 0.3), np.zeros((400, cells)), np.full(400, 0.45), 30
    niches[:count] = np.exp(-((rho - 0.3) ** 2) / 0.04)
    density, food, pivots, new = np.full(cells, 0.1), niches.sum(axis=0), np.zeros(cells), np.zeros(cells)
    for i in range(cells):
        pivots[i] = 1 / (1 + link * (1 + (0 < i < cells - 1)) - (link**2 * pivots[i - 1] if i else 0))
    growth, steady = np.exp(step * food), (1 - (traits[:count] - 0.5) ** 2 + crowding[:count]).sum()
    for _ in range(round(until / step)):
        level = generator.random() / step
        if jumps and level < steady + food @ density / cells:
            births = 1 - (traits[:count] - 0.5) ** 2
            rates = np.concatenate((births, crowding[:count] + niches[:count] @ density / cells)).cumsum()
            who = min(np.searchsorted(rates, level), 2 * count - 1)
            sign, who = (1, who) if who < count else (-1, who - count)
            x = traits[who]
            if sign == 1 and generator.random() < 0.2:
                x = -1.0
                while not 0 <= x <= 1:
                    x = traits[who] + 0.1 * generator.normal()
            if sign == 1 or count > 1:
                effects = 0.015 * np.exp(-((traits[:count] - x) ** 2) / 0.5)
                crowding[:count] += sign * effects
                if sign == 1:
                    traits[count], crowding[count] = x, effects.sum() + 0.015
                    niches[count] = niches[who] if x == traits[who] else np.exp(-((rho - x) ** 2) / 0.04)
                    food += niches[count]
                else:
                    food -= niches[who]
                    traits[who], crowding[who], niches[who] = traits[count - 1], crowding[count - 1], niches[count - 1]
                count += sign
                growth, steady = np.exp(step * food), (1 - (traits[:count] - 0.5) ** 2 + crowding[:count]).sum()
        before = density.sum()
        density *= growth
        density /= 1 + 20 * step * (before + density.sum()) / cells
        for i in range(cells):
            own = density[i] + link * (density[max(i - 1, 0)] + density[min(i + 1, cells - 1)] - 2 * density[i])
            new[i] = (own + (link * new[i - 1] if i else 0)) * pivots[i]
        density[-1] = new[-1]
        for i in range(cells - 2, -1, -1):
            density[i] = new[i] + link * pivots[i] * density[i + 1]
    return count


def stepping():
    """A path to t = 15. The loop misses about rate × step / 2 of the events, which is the figure given as its bias."""
    result, generator = study(30, 0.2, until=15, save=[15], paths=500).run(threads=1), np.random.default_rng(1)
    rate, cells = float(result.jumps.mean()) / 15, result.sizes["node"]
    print(
        f"ours: {2 * result.seconds_paths:.3g} ms; {float(result.trees.mean()):.1f} trees; mesh {result.error_mesh:.0e}"
    )
    loop(generator, cells, 0.1, 1.0, False)
    for step, paths in ((1e-3, 200), (1e-4, 20), (1e-5, 3)):
        runs = {0: lambda step=step, paths=paths: [loop(generator, cells, step, 15.0, True) for _ in range(paths)]}
        seconds, counts = in_turn(1, runs)[0]
        print(
            f"loop, step {step:g}: {1e3 * seconds / paths:.3g} ms; {np.mean(counts):.1f} trees; bias "
            f"{rate * step / 2:.0e}"
        )


def types():
    """A jump's cost."""
    for count in (10, 100, 1000, 2000):
        result = study(count, 0.6, until=10, save=1, paths=max(1, 2000 // count)).run(threads=1)
        each = 1e6 * result.seconds_paths / int(result.jumps.sum())
        print(f"{float(result.prey_types.mean()):.0f} types: {each:.1f} µs")


if __name__ == "__main__":
    choose({"stepping": stepping, "types": types})
