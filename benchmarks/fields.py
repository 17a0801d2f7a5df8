"""Fields, against the community, SciPy, py-pde and NEURON; and on large meshes."""

import sys
import tomllib

from common import STUDIES, choose, in_turn, measured

# isort: split
import numpy as np
from scipy.integrate import solve_ivp

from pdmp_fem import Boundary, Domain, Field, Hybrid, Jump, Run, Study, load
from pdmp_fem.jumps.outcomes import Request


def solver(study):
    """One solution on the mesh that the run chooses, with no set-up and no estimate of the error."""
    job = study._order().job
    job.check(), job.adopt(job.share(None))
    paths = job._paths_of(job.points[0], 0)
    return lambda: paths.sample(Request(), 1)


def as_community():
    """The community written out as a field, against itself."""
    for name in ("community-1d", "community-2d"):
        study = load(file := STUDIES / f"{name}.toml", {"run.paths": 500})
        prey, predators, given = study.model.prey, study.model.predators, tomllib.loads(file.read_text())
        growth = " + ".join(f"{own.name}*({own.predation})" for own in prey)
        reaction = f"H*({growth} - integral(({predators.competition})*H))"
        jumps = [Jump(rate=f"{own.birth}*{own.name}", change={own.name: 1}) for own in prey]
        for own in prey:
            crowding = " + ".join(f"{c}*{other.name}" for c, other in zip(own.competition, prey, strict=True))
            jumps.append(Jump(rate=f"{own.name}*({crowding} + integral(({own.predation})*H))", change={own.name: -1}))
        field = Field(initial=predators.initial, diffusion=predators.mutation, reaction=reaction)
        counts, define = {own.name: own.count for own in prey}, {"mass": "integral(H)"}
        model = Hybrid(domain=study.model.domain, counts=counts, fields={"H": field}, jumps=jumps, define=define)
        written = Study(model, study.settings, parameters=given.get("parameters"))
        timed = in_turn(
            2, {"field": lambda own=written: own.run(threads=1), "own": lambda own=study: own.run(threads=1)}
        )
        print(f"{name}: {timed['field'][0]:.1f} s as a field, {timed['own'][0]:.1f} s as a community")


def _niche(x, centre):
    return np.exp(-((x - centre) ** 2) / 0.016) / 0.8**0.5


def _lines(points, method, tolerance, generator, until=10.0, jumps=True):
    """The method of lines, on a cosine basis's grid: its differentiation matrix is spectrally accurate."""
    x, k = (np.arange(points) + 0.5) / points, np.arange(points)
    basis = np.cos(np.pi * np.outer(x, k))
    diffusion = basis * (-0.01 * (np.pi * k) ** 2) @ np.linalg.inv(basis)
    loss = 100 * np.exp(-(np.subtract.outer(x, x) ** 2) / 0.08) / points + 2 * np.eye(points)
    niches, competition = np.array([_niche(x, 0.3), _niche(x, 0.7)]), np.array([[0.009, 0.005], [0.005, 0.009]])
    time, state, counts = 0.0, np.append(np.full(points, 0.1), 0), np.array([25.0, 25.0])
    while time < until:
        food, steady = counts @ niches, counts @ (0.4 + competition @ counts)
        growth, state[-1] = food / (1 + 0.02 * food), -generator.exponential() if jumps else -1e9

        def slope(_, y, growth=growth, steady=steady, food=food):
            return np.append(diffusion @ y[:-1] + y[:-1] * (growth - loss @ y[:-1]), steady + food @ y[:-1] / points)

        def event(_, y):
            return y[-1]

        event.terminal = True
        first = min(1.2 * -state[-1] / steady, 0.02, until - time)
        found = solve_ivp(
            slope, (time, until), state, method, events=event, rtol=tolerance, atol=1e-9, first_step=first
        )
        time, state = found.t[-1], found.y[:, -1]
        rates = np.append(0.4 * counts, counts * (competition @ counts + niches @ state[:-1] / points))
        channel = np.searchsorted(rates.cumsum(), generator.random() * rates.sum())
        counts[channel % 2] += (1 - 2 * (channel > 1)) * (time < until)
    return state[:-1].mean()


def kernel():
    """A path of the community with a kernel of competition, against solve_ivp.

    Errors are of the mass, with no jumps.
    """
    define = {f"B{k}": f"exp(-(x - {at})^2 / 0.016) / sqrt(0.8)" for k, at in ((1, 0.3), (2, 0.7))}
    define |= {"food": "N1*B1 + N2*B2", "mass": "integral(H)"}
    reaction = "H*(food/(1 + 0.02*food) - integral(100*exp(-(x - x_other)^2 / 0.08) * H_other) - 2*H)"
    jumps = [Jump(rate=f"0.4*N{k}", change={f"N{k}": 1}) for k in (1, 2)]
    jumps += [Jump(rate=f"N{k}*(0.009*N{k} + 0.005*N{3 - k} + integral(B{k}*H))", change={f"N{k}": -1}) for k in (1, 2)]
    fields, line = {"H": Field(initial=0.1, diffusion=0.01, reaction=reaction)}, Domain(traits=["x"], box=[[0, 1]])
    model = Hybrid(domain=line, counts={"N1": 25, "N2": 25}, fields=fields, define=define, jumps=jumps)
    generator = np.random.default_rng(1)
    exact = _lines(96, "DOP853", 1e-10, generator, 1.0, False)
    for tolerance in (1e-6, 1e-4):
        error = abs(float(Study(model, Run(method="flow", until=1, tolerance=tolerance)).run().mass[-1]) / exact - 1)
        result = Study(model, Run(until=10, save=[10], paths=300, seed=1, tolerance=tolerance)).run(threads=1)
        print(f"ours, tolerance {tolerance:g}: {result.seconds_paths / 0.3:.1f} ms, error {error:.0e}")
    for method in ("RK23", "RK45", "LSODA"):
        error = abs(_lines(24, method, 1e-4, generator, 1.0, False) / exact - 1)
        seconds = in_turn(1, {0: lambda own=method: [_lines(24, own, 1e-4, generator) for _ in range(8)]})[0][0]
        print(f"{method}: {seconds / 0.008:.1f} ms, error {error:.0e}")


def _against(study, name, exact, peers):
    """`peers` return the last value of the series with this name."""
    timed = in_turn(3, {"ours": solver(study), "whole": study.run} | peers)
    error = abs(float(timed["whole"][1][name][-1]) / exact - 1)
    print(
        f"ours: {1e3 * timed['ours'][0]:.3g} ms, error {error:.0e}; with its mesh and estimate "
        f"{timed['whole'][0]:.2g} s"
    )
    for key in peers:
        print(f"{key}: {1e3 * timed[key][0]:.3g} ms, error {abs(timed[key][1] / exact - 1):.0e}")


def py_pde():
    """A Fisher wave and a Turing pattern, against py-pde's explicit stepper, once it is compiled."""
    import pde

    def stepped(equation, state, until, step, measure):
        stepper = pde.EulerSolver(equation, backend="numba", adaptive=False).make_stepper(state, step)

        def run():
            stepper(own := state.copy(), 0.0, until)
            return measure(own)

        return run

    wave, peers = "(1 + exp(x/sqrt(6) - 5*t/6))**-2", {}
    u = Field(initial=wave, diffusion=1, reaction="u*(1 - u)", boundary=[Boundary(value=wave)])
    model = Hybrid(domain=Domain(traits=["x"], box=[[-10, 20]]), fields={"u": u}, define={"mass": "integral(u)"})
    for cells in (150, 600):
        state = pde.ScalarField.from_expression(pde.CartesianGrid([[-10, 20]], cells), wave.replace("5*t", "0"))
        equation = pde.PDE({"u": "laplace(u) + u*(1 - u)"}, bc={"value_expression": wave})
        peers[f"py-pde, {cells} cells"] = stepped(equation, state, 10.0, (30 / cells) ** 2 / 4, lambda u: u.integral)
    x = np.linspace(-10, 20, 10**5)
    exact = np.trapezoid((1 + np.exp(x / 6**0.5 - 50 / 6)) ** -2, x)
    _against(Study(model, Run(method="flow", until=10, save=[10])), "mass", exact, peers)

    start, peers = "1 + 0.3*exp(-((x - 0.3)**2 + (y - 0.2)**2) / 0.02)", {}
    fields = {
        "u": Field(initial=start, diffusion=0.005, reaction="0.1 - u + u^2*v"),
        "v": Field(initial=0.9, diffusion=0.1, reaction="0.9 - u^2*v"),
    }
    box = [[0, 1], [0, 0.6]]
    model = Hybrid(domain=Domain(traits=["x", "y"], box=box), fields=fields, define={"squares": "integral(u^2)"})
    equation = pde.PDE({"u": "0.005*laplace(u) + 0.1 - u + u**2*v", "v": "0.1*laplace(v) + 0.9 - u**2*v"})
    for cells in (50, 100):
        grid = pde.CartesianGrid(box, [cells, cells * 3 // 5])
        state = pde.FieldCollection([pde.ScalarField.from_expression(grid, start), pde.ScalarField(grid, 0.9)])
        peers[f"py-pde, {cells} cells"] = stepped(equation, state, 12.0, 2.4 / cells**2, lambda s: (s[0] ** 2).integral)
    coarse, fine = (run() for run in peers.values())
    _against(Study(model, Run(method="flow", until=12, save=[12])), "squares", (4 * fine - coarse) / 3, peers)


def axon():
    """Hodgkin and Huxley's axon, against NEURON. The error is that of the voltage above −100 mV, inside the spike."""
    from neuron import h

    h.load_file("stdrun.hoc")
    cable = h.Section()
    cable.L, cable.diam, cable.Ra = 50_000, 500, 35.4
    cable.insert("hh")
    h.usetable_hh, h.celsius, h.secondorder = 0, 6.3, 2
    clamp, solve = h.IClamp(cable(0)), h.ParallelContext()
    clamp.delay, clamp.dur, clamp.amp = 0, 0.5, 10_000

    def theirs(segments, step):
        cable.nseg, h.dt = segments, step
        solve.set_maxstep(10)
        h.finitialize(-65)
        solve.psolve(3)
        return cable(0.5).v + 100

    rates = {
        "m": ("1/exprel(-(v + 40)/10)", "4*exp(-(v + 65)/18)", 0.05293249),
        "h": ("0.07*exp(-(v + 65)/20)", "1/(1 + exp(-(v + 35)/10))", 0.59612075),
        "n": ("0.1/exprel(-(v + 55)/10)", "0.125*exp(-(v + 65)/80)", 0.31767691),
    }
    fields = {
        g: Field(initial=start, reaction=f"{up}*(1 - {g}) - {down}*{g}") for g, (up, down, start) in rates.items()
    }
    current, inflow = "120*m^3*h*(50 - v) + 36*n^4*(-77 - v) + 0.3*(-54.3 - v)", "10*(t < 0.5) / (0.05*pi)"
    fields["v"] = Field(
        initial=-65, diffusion=0.05 / 0.1416, reaction=current, boundary=[Boundary(where="x == 0", flux=inflow)]
    )
    model = Hybrid(domain=Domain(traits=["x"], box=[[0, 5]]), fields=fields, define={"middle": "at(v, 2.5) + 100"})
    peers = {
        f"NEURON, {n} segments": lambda n=n, dt=dt: theirs(n, dt) for n, dt in ((101, 0.02), (201, 0.01), (601, 0.004))
    }
    _against(Study(model, Run(method="flow", until=3, save=[3])), "middle", theirs(4001, 0.0005), peers)


def _large(cells):
    u = Field(initial="1 + cos(3*x)*cos(2*y)/2", diffusion=0.01, reaction="u*(1 - u)")
    model = Hybrid(domain=Domain(traits=["x", "y"], box=[[0, 1]] * 2, cells=[cells] * 2), fields={"u": u})
    print(f"{Study(model, Run(method='flow', until=1, save=[1])).run(threads=1).seconds_elapsed:.1f} s")


def large():
    """One smooth field in 2-D, whose steps are about the same on each mesh. Each run includes its error's estimate."""
    for cells in (79, 250):
        _, peak, printed = measured(sys.executable, "-c", f"import fields; fields._large({cells})")
        print(f"{(2 * cells + 1) ** 2:,} nodes: {printed.strip()}, and {peak:.2f} GB")


if __name__ == "__main__":
    choose({part.__name__: part for part in (as_community, kernel, py_pde, axon, large)})
