"""Sites, against compiled loops with a fixed step.

A loop's bias is linear in its step, and is measured at long ones.
"""

from common import choose, in_turn

# isort: split
import numba
import numpy as np

from pdmp_fem import Boundary, Domain, Field, Hybrid, Jump, Run, Sites, Study


def cable(number, **domain):
    v = Field(initial=0, diffusion=0.1, reaction=f"{8 / number}*open*(1 - v) - v", boundary=[Boundary(value=0)])
    jumps = [Jump(rate="(1 - open)*0.2*exp(4*v)", change={"open": 1}), Jump(rate="2*open", change={"open": -1})]
    sites, line = {"channels": Sites(at=number, counts={"open": 0})}, Domain(traits=["x"], box=[[0, 1]], **domain)
    return Hybrid(domain=line, fields={"v": v}, sites=sites, jumps=jumps, define={"total": "integral(v)"})


@numba.njit(fastmath=True)
def cable_loop(step, paths):
    """Backward Euler on 40 cells, by Thomas's algorithm. Each channel flips with the chance rate × step."""
    found, link, upper = np.zeros(paths), 0.1 * step * 1600, np.zeros(41)
    for path in range(paths):
        v, source = np.zeros(41), np.zeros(41)
        for _ in range(round(6 / step)):
            for i in range(1, 40, 2):
                if np.random.random() < step * (2.0 if source[i] else 0.2 * np.exp(4 * v[i])):  # noqa: NPY002
                    source[i] = 0.0 if source[i] else 16 * step
            for i in range(1, 40):
                pivot = 1 / (1 + step + 2 * link + source[i] - link * upper[i - 1])
                upper[i], v[i] = link * pivot, (v[i] + source[i] + link * v[i - 1]) * pivot
            for i in range(38, 0, -1):
                v[i] += upper[i] * v[i + 1]
        found[path] = v.sum() / 40
    return found


CLUSTERS = np.array([[0.4, 0.5], [0.8, 0.5], [1.2, 0.4], [1.6, 0.6]])


@numba.njit(fastmath=True)
def sheet_loop(step, paths, shapes):
    """Forward Euler on square cells. `shapes` are the clusters' Gaussians, which sum to 1."""
    nx, ny = shapes.shape[1:]
    found, link, flat = np.zeros(paths), 0.2 * step * ny**2, shapes.reshape(4, -1)
    for path in range(paths):
        c, new, source, opened = np.full((nx + 2, ny + 2), 0.1), np.full((nx, ny), 0.1), np.zeros((nx, ny)), np.zeros(4)
        for _ in range(round(10 / step)):
            for k, seen in enumerate(flat @ new.ravel()):
                level = np.random.random() / step  # noqa: NPY002
                if level < 3 * opened[k] + (3 - opened[k]) * 4 * seen**2 / (1 + seen**2):
                    change = -1.0 if level < 3 * opened[k] else 1.0
                    opened[k] += change
                    source += change * 0.3 * step * ny**2 * shapes[k]
            for i in range(nx):
                for j in range(ny):
                    c[i + 1, j + 1] = new[i, j]
                c[i + 1, 0], c[i + 1, ny + 1] = new[i, 0], new[i, ny - 1]
            for j in range(ny):
                c[0, j + 1], c[nx + 1, j + 1] = new[0, j], new[nx - 1, j]
            for i in range(nx):
                for j in range(ny):
                    around = c[i, j + 1] + c[i + 2, j + 1] + c[i + 1, j] + c[i + 1, j + 2]
                    new[i, j] = (1 - step - 4 * link) * new[i, j] + link * around + 0.1 * step + source[i, j]
        found[path] = 2 * new.mean()
    return found


def ours(model, until, paths, tolerance=1e-6):
    result = Study(model, Run(until=until, save=[until], paths=paths, seed=1, tolerance=tolerance)).run(threads=1)
    mean, error = float(result.total.mean()), float(result.total.std()) / paths**0.5
    each = 1e3 * result.seconds_paths / paths
    print(f"ours, tolerance {tolerance:g}: {each:.3g} ms; mean {mean:.4f} ± {error:.4f}; mesh {result.error_mesh:.0e}")
    return result


def channels():
    """Twenty channels on a cable. The loop is timed at the step whose bias equals our error, and its mesh is forgiven.

    Our error is the mean distance from the same random paths on a fine mesh, which the bias cannot exceed.
    """
    long, short = cable_loop(0.06, 100_000), cable_loop(0.015, 60_000)
    slope = abs(long.mean() / short.mean() - 1) / 0.045
    error = np.hypot(long.std() / len(long) ** 0.5, short.std() / len(short) ** 0.5) / short.mean() / 0.045
    print(f"loop: bias {slope:.2f} ± {error:.2f} × step")
    fine = ours(cable(20, cells=[80], degree=3), 6, 200, 1e-8).total
    for tolerance, domain in ((1e-6, {}), (1e-4, {}), (1e-3, {}), (1e-3, {"cells": [40], "degree": 1})):
        result = ours(cable(20, **domain), 6, 200, tolerance)
        distance = abs(result.total - fine) / fine.mean()
        step = float(distance.mean()) / slope
        paths = int(np.clip(step * 1e4, 1, 100))
        each = in_turn(1, {0: lambda step=step, paths=paths: cable_loop(step, paths)})[0][0] / paths
        print(
            f"  error {distance.mean():.1g} (median {distance.median():.1g}); the loop at the step {step:.1g}: "
            f"{1e3 * each:.3g} ms, or {each * 200 / result.seconds_paths:.2g} times ours"
        )


def sparks():
    """Four clusters in a sheet. The loop's step is its limit of stability, on cells about half as wide as a cluster."""
    c = Field(initial=0.1, diffusion=0.2, reaction="0.3*open - (c - 0.1)")
    jumps = [Jump(rate="(3 - open)*4*c^2/(1 + c^2)", change={"open": 1}), Jump(rate="3*open", change={"open": -1})]
    sites, sheet = {"clusters": Sites(at=CLUSTERS, width=0.06, counts={"open": 0})}, [[0, 2], [0, 1]]
    domain, define = Domain(traits=["x", "y"], box=sheet), {"total": "integral(c)"}
    model = Hybrid(domain=domain, fields={"c": c}, sites=sites, jumps=jumps, define=define)
    ours(model, 10, 2000), ours(model, 10, 2000, 1e-4)
    x, y = np.meshgrid((np.arange(64) + 0.5) / 32, (np.arange(32) + 0.5) / 32, indexing="ij")
    shapes = np.array([np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.0072) for a, b in CLUSTERS])
    shapes /= shapes.sum(axis=(1, 2), keepdims=True)
    sheet_loop(0.0012, 1, shapes)
    seconds, found = in_turn(1, {0: lambda: sheet_loop(0.0012, 300, shapes)})[0]
    print(f"loop: {seconds / 0.3:.3g} ms; mean {found.mean():.4f} ± {found.std() / 300**0.5:.4f}")


def many():
    """The cost of a jump against the number of sites, on a mesh of 100 cells."""
    for number in (10, 100, 1000, 10_000):
        study = Study(cable(number, cells=[100]), Run(until=1, save=[1], seed=1, paths=max(1, 2000 // number)))
        seconds, result = in_turn(1, {0: lambda own=study: own.run(threads=1)})[0]
        print(
            f"{number:,} sites: {1e6 * result.seconds_paths / int(result.jumps.sum()):.0f} µs a jump; "
            f"{seconds:.1f} s in all"
        )


if __name__ == "__main__":
    choose({part.__name__: part for part in (channels, sparks, many)})
