"""The time for a jump, on one core, beside a time-stepping loop on the same mesh.  python paths.py [PART]..."""

import tempfile
import time
import timeit
import warnings

from common import PROGRAM, STUDIES, choose, measured

# isort: split
import numpy as np

import pdmp_fem

# The study, our paths, and the time for which the loop runs.
CASES = [("community-1d", 8000, 400), ("community-2d", 4000, 10), ("six-prey", 2000, 120), ("takeover", 1000, 60)]


def ours(name, overrides):
    return pdmp_fem.load(STUDIES / f"{name}.toml", overrides).run(threads=1)


def microseconds(result):
    """All the work on paths counts: diagonalising new states, saving, and starting paths again."""
    return 1e6 * result.attrs["seconds_paths"] / int(result.jumps.sum())


def frozen_error(found, exact):
    pressures, mass = found
    return max(abs(mass / exact[1] - 1), np.abs(pressures - exact[0]).max() / exact[0].max())


def frozen(name, until, overrides=None):
    """The flow at the initial counts: its pressures and its mass."""
    with warnings.catch_warnings(action="ignore"):
        result = ours(name, {"run.method": "flow", "run.until": until, "run.save": [until]} | (overrides or {}))
    return np.array([result[f"pressure_{prey}"].item() for prey in result.attrs["prey"].split()]), result.mass.item()


def stepping():
    """errors are those of the frozen flow's mass and pressures, against a finer mesh and a tighter tolerance"""
    from peers import TimeStepper

    for name, paths, until in CASES:
        ours(name, {"run.paths": 20})  # Parts of the event loop are compiled when a path first needs them.
        peer, result = TimeStepper(STUDIES / f"{name}.toml"), ours(name, {"run.paths": paths})
        span, began = min(until, peer.study["run"]["until"]), time.perf_counter()
        jumps = sum(peer.path(span, np.random.default_rng(k))[0] for k in range(until // span))
        theirs, when = 1e6 * (time.perf_counter() - began) / jumps, 7.5 if name == "takeover" else 0.5
        exact = frozen(name, when, {"domain.refine": 2 if name == "takeover" else 1, "run.tolerance": 1e-8})
        errors = [frozen_error(found, exact) for found in (frozen(name, when), peer.path(when)[1:])]
        print(
            f"  {name:13} ours {microseconds(result):7.2f} µs, error {errors[0]:.0e}; loop {theirs:7.0f} µs, error "
            f"{errors[1]:.0e}; ratio {theirs / microseconds(result):6.1f}; set-up {result.seconds_solving:.1f} s; "
            f"vectors {result.attrs.get('core_size', '-')} of {result.attrs.get('basis_size', '-')}",
            flush=True,
        )


def scaling():
    """µs a jump, as the mesh is refined and as ε falls"""
    for name, key, values in [
        ("community-1d", "domain.cells", [[150], [1500], [15000]]),
        ("community-2d", "domain.cells", [[128, 20], [256, 40]]),
        ("community-1d", "run.epsilon", [1, 1e-2, 1e-4, 1e-6]),
        ("community-2d", "run.epsilon", [1, 1e-6]),
    ]:
        times = [microseconds(ours(name, {key: value, "run.paths": 2000, "run.densities": 0})) for value in values]
        print(f"  {name} {key}:", "; ".join(f"{v}: {t:.2f}" for v, t in zip(values, times, strict=True)), flush=True)


def best(work):
    return min(timeit.repeat(work, number=1, repeat=20))


def floor():
    """a jump beside its arithmetic at the speed of a matrix product, and its memory traffic at that of a dot product"""
    square = np.ones((400, 400))
    flops = 2 * len(square) ** 3 / best(lambda: square @ square)
    for name, paths, _ in CASES[:2]:
        result = ours(name, {"run.paths": paths})
        size, states = result.core_size, len(np.unique(result.N1 * 1000 + result.N2))
        # Two changes of basis and about 1.4 passes of 50 operations a mode; and one state's row from the cache.
        work, row = 4 * size**2 + 70 * size, size**2 + 6 * size
        cache = np.ones(states * row)
        traffic = best(lambda cache=cache: cache @ cache) / states
        print(
            f"  {name}: {microseconds(result):.2f} µs; arithmetic {1e6 * work / flops:.2f} µs ({work:,} flop); "
            f"traffic {1e6 * traffic:.2f} µs ({8 * row / 1e3:.0f} kB of {cache.nbytes / 1e6:.0f} MB)"
        )


def whole():
    """the command, from start to end, on all cores and with warm caches"""
    print(f"  --help: {min(measured(*PROGRAM, '--help')[0] for _ in range(3)):.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        for name in ("community-1d", "community-2d"):
            seconds, memory, _ = measured(
                *PROGRAM, "run", STUDIES / f"{name}.toml", "-o", f"{folder}/{name}.nc", "--quiet"
            )
            print(f"  {name}: {seconds:.1f} s, {memory:.2f} GB")


def py_pde():
    """the frozen flow of community-1d to t = 2, with no compiling counted; needs the bench extra"""
    import pde

    exact, began = frozen("community-1d", 2, {"domain.refine": 1, "run.tolerance": 1e-8}), time.perf_counter()
    error = frozen_error(frozen("community-1d", 2), exact)
    print(f"  ours {time.perf_counter() - began:.3f} s with its set-up, error {error:.0e}")
    for cells in (300, 1200):
        grid = pde.CartesianGrid([[0, 1]], cells)
        kernels = [np.exp(-((grid.axes_coords[0] - t) ** 2) / 0.016) / np.sqrt(0.8) for t in (0.3, 0.7)]
        equation = pde.PDE(
            {"H": "0.01*laplace(H) + H*(R - 100*integral(H))"}, consts={"R": pde.ScalarField(grid, 25 * sum(kernels))}
        )
        # Its compiled Runge–Kutta stepper, just inside the limit of stability.
        state = pde.ScalarField(grid, 0.1)
        stepper = pde.solvers.RungeKuttaSolver(equation, backend="numba", adaptive=False).make_stepper(
            state, dt=60 / cells**2
        )
        stepper(state.copy(), 0, 0.01)
        began = time.perf_counter()
        stepper(state, 0, 2)
        seconds, found = time.perf_counter() - began, (np.array(kernels) @ state.data / cells, state.data.mean())
        print(f"  py-pde, {cells} cells: {seconds:.3f} s, error {frozen_error(found, exact):.0e}")


if __name__ == "__main__":
    choose({part.__name__: part for part in (stepping, floor, scaling, whole, py_pde)})
