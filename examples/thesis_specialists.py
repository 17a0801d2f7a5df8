"""Figure 4.5 of Costa (2015): when generalism evolves too, and costs nothing, specialists win."""

from pathlib import Path

from pdmp_fem import Community, Domain, Predators, Prey, Run, Study, plot

model = Community(
    domain=Domain(traits=["rho", "g"], mesh=Path(__file__).parents[1] / "meshes/rectangle.msh"),
    predators=Predators(mutation=0.01, competition=1),
    prey=[
        Prey(name="N1", count=20, predation="exp(-(rho - 0.3)^2 / (2*g)) / (10*sqrt(g))"),
        Prey(name="N2", count=20, predation="exp(-(rho - 0.7)^2 / (2*g)) / (10*sqrt(g))"),
    ],
)
result = Study(model, Run(method="stationary")).run()

plot(result, "thesis_specialists.png")
print(f"eigenvalue {float(result.eigenvalue):.4f}, mean generalism {float(result.mean_g):.4f}")
