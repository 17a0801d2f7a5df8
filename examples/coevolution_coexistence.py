"""Two prey types under three preferences of one predator: individuals, and their limit (Costa 2015, Figure 2.1)."""

from pathlib import Path

from matplotlib.figure import Figure

from pdmp_fem import load

STUDY = Path(__file__).parent / "studies/coevolution.toml"
keys = {"scale": 500, "b0": 2.5, "run.until": 60, "run.paths": 1, "sweep.preference": [0.2, 0.7, 1.26]}
keys |= {"prey.mutation.probability": 0, "predators.mutation.probability": 0, "predators.initial.1.rho": "preference"}
keys["prey.initial"] = [{"qn": 0, "qa": 0.8, "density": 1}, {"qn": 0, "qa": 1.7, "density": 1}]
results = {method: load(STUDY, keys | {"run.method": method}).run() for method in ("exact", "mean-field", "stationary")}

figure = Figure(figsize=(12, 3.6), layout="constrained", dpi=110)
for axes, rho in zip(figure.subplots(1, 3, sharey=True), keys["sweep.preference"], strict=True):
    for method, style in (("exact", {"linewidth": 0.8}), ("mean-field", {"linestyle": "--"})):
        point, named = results[method].sel(preference=rho).squeeze(), method == "exact"
        for qa, colour in ((0.8, "#E69F00"), (1.7, "#0072B2")):
            rows = point.qa == qa
            axes.plot(
                point.prey_time[rows], point.prey_density[rows], colour, label=f"prey, qa = {qa}" * named, **style
            )
        axes.plot(point.time, point.predators, "k", label="predators" * named, **style)
    axes.set(title=f"ρ = {rho}", xlabel="time", ylabel="density (dashed: the limit)")
    axes.label_outer()
    rest = results["stationary"].sel(preference=rho)
    print(f"ρ = {rho}: prey", *(f"{n:.4f}" for n in rest.prey_density.values), f"predators {float(rest.predators):.4f}")
figure.legend(*axes.get_legend_handles_labels(), frameon=False, loc="outside right center")
figure.savefig("coevolution_coexistence.png")
