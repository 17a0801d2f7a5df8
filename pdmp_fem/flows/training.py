"""Training trajectories of the flow through prey states, on which a basis is built and tested."""

from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.subspace import Snapshots

_STATES, _TRAJECTORIES, _SEGMENTS, _SNAPSHOTS = 12, 16, 4, 12
# Trajectories from a flat density are no user's, and matter this much. They bring in the peaks that a narrow start is
# too far from to show, without which a basis could not see its own error growing there.
# A little of each observed function is added to those starts. L is symmetric, so they are then dual solutions, and with
# them in the basis the error of every series is of the second order (Pierce and Giles, 2000).
_FLAT_START, DUALS = 1e-3, 12
# Moments and a user's integrals may err by this many times the tolerance.
OTHER_SERIES = 10
# Against the pressure of the same mass among the prey: one under the first comes from a far tail, and is held to less
# than the tolerance; one under the second is too faint for a reduced basis.
FAR_TAIL, FAINT_PRESSURE = 1e-3, 1e-7


class Trajectories(NamedTuple):
    states: Floats  # (state, type)
    segments: np.ndarray  # (trajectory, segment): which state
    times: Floats  # (trajectory, segment, snapshot), from the start of the segment. The last snapshot ends it.
    flat: np.ndarray  # (trajectory): whether it starts from a flat density
    weights: Floats | float = 1.0  # How much each snapshot matters.
    mixtures: Floats | None = None  # (trajectory, dual): how much of each a flat start has added to it.


def sample_trajectories(
    covered: Floats, typical: Floats, pace: float, horizon: float, rng: np.random.Generator
) -> Trajectories:
    """Random trajectories through the initial state (first of `typical`), other typical ones, and the whole box."""
    low, high = covered
    fractions = np.clip(rng.uniform(-0.5, 1.5, (_STATES, len(low))), 0, 1)
    states = np.vstack([typical[:1], rng.choice(typical, _STATES // 2), low + fractions * (high - low)])
    frozen = not (high - low).any()
    states, segments = (states[:1], 1) if frozen else (states, _SEGMENTS)
    route = rng.integers(len(states), size=(_TRAJECTORIES, segments))
    route[::2, 0] = 0
    longest = min(horizon if frozen else horizon / 2, 1e9 / pace if frozen else 1e4 / pace)
    longest = max(longest, 1e-6 / pace)
    dwell = longest * np.minimum(1, 0.5 / pace / longest) ** (rng.random(route.shape) ** 2 * (not frozen))
    return timed_trajectories(states, route, dwell, pace, _SNAPSHOTS, rng)


def timed_trajectories(
    states: Floats, segments: Any, dwell: Floats, pace: float, snapshots: int, rng: np.random.Generator
) -> Trajectories:
    """Trajectories that stay this long in each segment, with their snapshots at random on a logarithmic scale."""
    earliest = np.minimum(1e-2, np.where(np.arange(segments.shape[1]) == 0, 1e-3, 3e-2) / pace / dwell)
    steps = (np.arange(snapshots)[::-1] - rng.random((*segments.shape, 1))).clip(0) / (snapshots - 1)
    flat = np.arange(len(segments)) % 4 == 3
    mixtures = rng.uniform(-0.3, 0.3, (len(segments), DUALS))
    return Trajectories(states, segments, dwell[..., None] * earliest[..., None] ** steps, flat, 1.0, mixtures)


class ReducedModel(NamedTuple):
    """The problem in the coordinates of some orthonormal vectors."""

    parts: Floats
    loads: Floats
    initial: Floats
    log_size: float
    duals: Floats | None = None  # Smoothed observed functions, at norm 1.

    def within(self, vectors: Floats) -> "ReducedModel":
        """The same, projected further on these rows."""
        projected = vectors @ self.parts @ vectors.T, self.loads @ vectors.T, vectors @ self.initial
        return ReducedModel(*projected, self.log_size, None if self.duals is None else self.duals @ vectors.T)


class Trial(NamedTuple):
    """A reduced model's solution, at each (trajectory, segment, snapshot)."""

    shapes: Floats
    slopes: Floats
    log_masses: Floats
    averages: Floats
    amplification: Floats


def solve_along(model: ReducedModel, trajectories: Trajectories) -> Trial:
    """The closed form of `reduced`, with its watch on amplification, for all the trajectories at once."""
    all_values, all_modes = np.linalg.eigh(model.parts[0] + np.tensordot(trajectories.states, model.parts[1:], 1))
    all_modes *= np.where(model.loads[1] @ all_modes[..., -1].T > 0, 1, -1)[:, None, None]
    shape = np.where(trajectories.flat[:, None], model.loads[1] / np.linalg.norm(model.loads[1]), model.initial)
    if model.duals is not None and trajectories.mixtures is not None:
        shape += trajectories.flat[:, None] * trajectories.mixtures[:, : len(model.duals)] @ model.duals
    log_size = np.full((len(shape), 1), model.log_size if np.isfinite(model.log_size) else 0.0)
    least = worst = np.ones((len(shape), 1))
    segments = []
    for states, s in zip(trajectories.segments.T, trajectories.times.transpose(1, 0, 2), strict=True):
        values, modes = all_values[states][:, None], all_modes[states]
        weights = shape[:, None] @ modes
        leading = weights[..., -1].copy()
        weights[..., -1] = np.maximum(np.abs(leading), 1e-17)
        least = np.minimum(least, np.where(leading > -1e-7, weights[..., -1], 1e-17))
        evolved = weights * np.exp(np.maximum((values - values[..., -1:]) * s[..., None], -300))
        growth = log_size + values[..., -1] * s
        # ∫ exp(λ s′) ds′ = exp(max(λ, 0) s) × (1 − exp(−|λ| s)) / |λ|, which overflows nowhere.
        rates, shift = np.maximum(np.abs(values), 1e-200), np.maximum(growth, 0)
        exponents = (log_size - shift)[..., None] + np.maximum(values, 0) * s[..., None]
        integrals = np.exp(np.maximum(exponents, -700)) * -np.expm1(-rates * s[..., None]) / rates
        bottom = np.exp(-shift) + (integrals * weights * (model.loads[0] @ modes)[:, None]).sum(axis=2)
        norms = np.linalg.norm(evolved, axis=2)
        evolved /= norms[..., None]
        log_sizes = growth - shift + np.log(norms / np.maximum(bottom, 1e-300))
        amplification = np.maximum(worst, evolved[..., -1] / least)
        shapes = evolved @ modes.transpose(0, 2, 1)
        segments.append((shapes, (evolved * values) @ modes.transpose(0, 2, 1), log_sizes, amplification))
        shape, log_size, worst = shapes[:, -1], log_sizes[:, -1:], amplification[:, -1:]
    shapes, slopes, log_sizes, amplification = (np.stack(part, axis=1) for part in zip(*segments, strict=True))
    masses = np.maximum(shapes @ model.loads[1], 1e-100)
    return Trial(
        shapes, slopes, log_sizes + np.log(masses), shapes @ model.loads[2:].T / masses[..., None], amplification
    )


def importance(trial: Trial, trajectories: Trajectories, amplification: float) -> Floats:
    """How much each snapshot matters: not at all once a path would have been given up."""
    starts = np.where(trajectories.flat, _FLAT_START, 1)[:, None, None]
    return starts * trajectories.weights * (trial.amplification <= amplification)


def snapshots(trial: Trial, trajectories: Trajectories, emphasis: Floats) -> Snapshots:
    counts = np.repeat(trajectories.states[trajectories.segments.ravel()], trajectories.times.shape[2], axis=0)
    u, w = ((part * emphasis[..., None]).reshape(len(counts), -1) for part in (trial.shapes, trial.slopes))
    return Snapshots(np.column_stack([np.ones(len(counts)), counts]), u, w)


def average_scales(largest: Floats, loads: Floats, types: int) -> Floats:
    """What the error in each ∫ f H / ∫ H is relative to. One that is 0 by symmetry is judged by the size of f."""
    sizes = np.linalg.norm(loads[2:], axis=1) / np.linalg.norm(loads[1])
    pressures = max(largest[:types].max(), FAR_TAIL * sizes[:types].max())
    return np.concatenate([np.full(types, pressures), np.maximum(largest, sizes / 2)[types:]])


def discrepancy(trial: Trial, lifted: Floats, reference: Trial, emphasis: Floats, model: ReducedModel) -> float:
    """The largest relative error of a trial, whose shapes are `lifted` to the reference's coordinates."""
    # Deep in a decline, it is the time of the return that counts: the logarithm's relative error.
    depth = np.maximum(1, reference.log_masses.max(axis=(1, 2), keepdims=True) - reference.log_masses)
    masses = np.abs(trial.log_masses - reference.log_masses) / depth
    types = len(model.parts) - 1
    # A flat start meets prey that the user's start may never reach, so it must not set the pressures' scale.
    scales = average_scales(np.abs(emphasis[..., None] * reference.averages).max(axis=(0, 1, 2)), model.loads, types)
    averages = np.abs(trial.averages - reference.averages) / np.maximum(scales, 1e-300)
    pressures, others = averages[..., :types].max(axis=3), averages[..., types:].max(axis=3)
    # Galerkin's integrals err like the square of its density.
    densities = np.square(lifted - reference.shapes).sum(axis=3)
    return float((emphasis * np.maximum(masses + pressures, np.maximum(others / OTHER_SERIES, densities))).max())
