"""The safety trajectory, whose prey fall to just 1,000, and its distance to the cycle (Campillo and Lobry 2011).

This is their Figure 9 and Table 2. The trajectory is found by following the flow backwards from its lowest point.
"""

import numpy as np
from matplotlib.figure import Figure

from pdmp_fem import Continuous, Hybrid, Run, Study

PAPER = {1e9: 1.2e-3, 1e8: 9.0e-5, 1e7: 5.5e-5, 1e6: 5.3e-5}
m = 0.6645
neck = 0.4 * m / (1 - m)  # Where the predators turn.


def follow(x, y, sign, stop, until=30):
    prey = Continuous(initial=x, derivative=f"{sign} * x*((2 - x)/2 - y/(0.4 + x))/0.02")
    predators = Continuous(initial=y, derivative=f"{sign} * y*(x/(0.4 + x) - {m})")
    run = Run(method="mean-field", until=until, save=until / 20_000, stop=stop, tolerance=1e-10)
    return Study(Hybrid(continuous={"x": prey, "y": predators}), run).run()


settled = follow(neck, 0.719, 1, f"t > 900 and x == {neck} and y > {(2 - neck) * (0.4 + neck) / 2}", 1000).isel(time=-1)
cycle = follow(neck, float(settled.y), 1, None)

figure = Figure(figsize=(11, 4.2), layout="constrained", dpi=110)
whole, close = figure.subplots(1, 2)
for (omega, paper), dash in zip(PAPER.items(), ("--", "-.", ":", (0, (6, 1))), strict=True):
    least = 1000 / omega
    safety = follow(least, (2 - least) * (0.4 + least) / 2, -1, f"x >= {neck}")
    width = float(safety.y[-1] - settled.y)
    whole.plot(0.02 * np.log(safety.x), safety.y, linestyle=dash, label=f"safety, ω = $10^{np.log10(omega):.0f}$")
    close.plot(omega, width, "C0o", label="ours" * (omega == 1e9))
    close.plot(omega, paper, "s", color="0.5", fillstyle="none", label="the paper" * (omega == 1e9))
    print(f"ω = {omega:.0e}: the funnel is {width:.2g} wide, against {paper:.2g} in the paper")
whole.plot(0.02 * np.log(cycle.x), cycle.y, "k", label="limit cycle")
whole.set(xlabel="ξ = ε log x", ylabel="predators y")
close.set(xscale="log", yscale="log", xlabel="ω", ylabel="width of the funnel")
whole.legend(frameon=False)
close.legend(frameon=False)
figure.savefig("canard_funnel.png")
