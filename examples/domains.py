"""Stationary profiles on a triangle, a disc, an L and a ball, each read from a Gmsh file."""

from pathlib import Path

from pdmp_fem import Community, Domain, Predators, Prey, Run, Study, plot

MESHES = Path(__file__).parents[1] / "meshes"
# The mesh, its traits, and how well a predator catches each of two prey.
CASES = [
    ("triangle", ["a", "b"], "sqrt(a)", "sqrt(b)"),  # Diminishing returns favour dividing one's effort.
    ("disc", ["x", "y"], "exp(x - 1)", "exp(y - 1)"),
    ("ell", ["x", "y"], "exp(-(x - 0.5)^2 - (y - 0.45)^2)", "0"),  # The best traits are out of reach.
    ("ball", ["x", "y", "z"], "exp(x - 1) / 10", "exp(-z - 1) / 10"),
]

for name, traits, first, second in CASES:
    model = Community(
        domain=Domain(traits=traits, mesh=MESHES / f"{name}.msh", refine="auto"),
        predators=Predators(mutation=0.05 if name == "ball" else 0.01, competition=1),
        prey=[Prey(name="N1", count=20, predation=first), Prey(name="N2", count=10, predation=second)],
    )
    result = Study(model, Run(method="stationary", tolerance=1e-4)).run()
    plot(result, f"domains_{name}.png")
    print(f"{name}: eigenvalue {float(result.eigenvalue):.4f} on {result.sizes['node']} nodes")
