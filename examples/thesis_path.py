"""Figure 4.6 of Costa (2015): one path, on which the predators turn to whichever prey is the more common.

The thesis prints a competition of 1, with which the prey collapse. A competition of 100 gives its oscillations.
"""

import numpy as np

from pdmp_fem import Community, Domain, Predators, Prey, Run, Study, plot


def preferring(defence, g=0.008):
    return lambda rho: np.exp(-((rho - defence) ** 2) / (2 * g)) / (10 * np.sqrt(g))


model = Community(
    domain=Domain(traits=["rho"], box=[[0, 1]], cells=[150]),
    predators=Predators(mutation=0.01, competition=100, initial=1),
    prey=[
        Prey(name="N1", count=25, birth=0.4, competition=[0.009, 0.005], predation=preferring(0.3)),
        Prey(name="N2", count=25, birth=0.4, competition=[0.005, 0.009], predation=preferring(0.7)),
    ],
)
result = Study(model, Run(until=50, save=0.05, seed=1)).run()

plot(result, "thesis_path.png")
favourite = (result.pressure_N2 > result.pressure_N1).values[0]
print(f"{result.jumps.item()} jumps; the predators changed prey {np.count_nonzero(np.diff(favourite))} times")
