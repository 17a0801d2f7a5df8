"""A community's process for splitting. All its particles share one flow, which must serve wherever they go."""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.discretised_flows import Reduced, Spectral
from pdmp_fem.coupled.hierarchy import FIRST, Hierarchy, Level
from pdmp_fem.flows.interface import AMPLIFICATION, BOUND_PASSED, TALLIES, TIME_NOT_VIABLE
from pdmp_fem.jumps.splitting.systems import Host
from pdmp_fem.models.job import Lender, Pilot
from pdmp_fem.results.piece import Piece, Variable

_ATTEMPTS, _MARGIN = 6, 0.15
_WARNINGS = {
    "particles' flow": (
        "their particles went beyond the counts, or the faint tails, that the flow was built for. "
        "Compare with run.flow = 'spectral'."
    ),
    "bound": (
        "predation passed its bound, so some deaths were missed: the density is negative in places. Use more cells."
    ),
    "viable": (
        "the predators were at times not viable, and the averaged process is then not the limit of the exact one."
    ),
}


def _lender(hierarchy: Hierarchy, level: Level) -> Lender:
    process, discretised = hierarchy.process, hierarchy[level]
    series, simulator = process.series, process.simulator(discretised)
    bounds = np.array([[-np.inf], [np.inf]]) * np.ones(len(simulator.sampler.state.tallies))
    bounds[1, [AMPLIFICATION, TIME_NOT_VIABLE, BOUND_PASSED]] = 1, 0, 0
    if isinstance(discretised, Reduced):
        bounds[:, TALLIES:], bounds[1, AMPLIFICATION] = (
            np.tile(discretised.basis.covered, 2),
            discretised.basis.amplification,
        )

    def named(rows: Floats, time: float = 0.0) -> dict[str, Floats]:
        return {name: variable.values for name, variable in series.variables(rows[..., : simulator.series], ()).items()}

    def densities(rows: Floats) -> dict[str, Variable]:
        return {
            "density": Variable(
                ("time", "node"), discretised.densities(rows[..., simulator.series :]), "The predators' density"
            )
        }

    def warnings(flagged: Floats) -> dict[str, str]:
        counts = max(flagged[AMPLIFICATION], *flagged[TALLIES:]), flagged[BOUND_PASSED], flagged[TIME_NOT_VIABLE]
        paths = process.point.settings.paths
        return {
            topic: f"In {n:.0f} of {paths} paths, {text}"
            for n, (topic, text) in zip(counts, _WARNINGS.items(), strict=True)
            if n
        }

    about = {name: variable.about for name, variable in series.variables(np.ones((1, simulator.series)), ()).items()}
    host = Host(simulator, series.score, [*series.counts, *series.observables], named, bounds)
    return Lender(host, about, process.point.densities, densities, warnings)


def lend(hierarchy: Hierarchy, setup: Piece, pilot: Pilot | None) -> Lender:
    """On the set-up's level of the hierarchy. A `pilot` moves that up until its particles stay well within the flow."""
    level: Level = tuple(setup.arrays.get("particles' level", np.array(FIRST)).tolist())
    for _ in range(_ATTEMPTS if pilot else 0):
        assert pilot
        lender = _lender(hierarchy, level)
        (least, greatest), types = pilot(lender), len(hierarchy.process.counts)
        low, high = least[TALLIES:][:types], greatest[TALLIES:][types:]
        margin = np.ceil(_MARGIN * (high - low))
        tallies = np.concatenate([greatest[:TALLIES], np.maximum(low - margin, 0), high + margin])
        if ((lender.host.bounds[0] <= tallies) & (tallies <= lender.host.bounds[1]))[
            [AMPLIFICATION, *range(TALLIES, len(tallies))]
        ].all():
            break
        if isinstance(hierarchy[level], Reduced):
            higher = hierarchy.above(level, tallies, 1.0)
        else:
            higher = (-1, min(level[1], -1) - 1) if isinstance(hierarchy[level], Spectral) else level
        if higher == level:
            break
        level = higher
    if pilot:
        setup.arrays["particles' level"] = np.array(level)
    return _lender(hierarchy, level)
