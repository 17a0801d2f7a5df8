"""Figures 4.1 to 4.4 of Costa (2015): stationary profiles, by generalism, mutation and the numbers of prey.

At g = 0.003 and m = 0.01 with equal prey, the gap is 2e-6, and the run warns that the profile is ill-determined.
"""

from pdmp_fem import Community, Domain, Predators, Prey, Run, Study, plot

model = Community(
    domain=Domain(traits=["rho"], box=[[0, 1]], cells=[400]),
    predators=Predators(mutation="m", competition=1),
    prey=[
        Prey(name="N1", count=20, predation="exp(-(rho - 0.3)^2 / (2*g)) / (10*sqrt(g))"),
        Prey(name="N2", count="n2", predation="exp(-(rho - 0.7)^2 / (2*g)) / (10*sqrt(g))"),
    ],
)
sweep = {"n2": [20, 25], "m": [0.01, 0.3], "g": [0.08, 0.03, 0.008, 0.003]}
result = Study(model, Run(method="stationary"), sweep=sweep).run()

# The rows are Figures 4.1, 4.2, 4.4 and 4.3.
plot(result, "thesis_profiles.png")
for g in (0.08, 0.03):
    density = result.density.sel(n2=25, m=0.3, g=g)
    print(f"Figure 4.3, g = {g}: the peak is at rho = {density.rho.values[density.values.argmax()]:.3f}")
