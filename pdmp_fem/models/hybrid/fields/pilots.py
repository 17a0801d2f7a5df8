"""The error of a mesh, judged on the run itself: pilot paths are repeated on a finer one, with the same jumps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.fields.adaptation import Judgement, field_error, shares_of_error
from pdmp_fem.coupled.fields.building import Tape
from pdmp_fem.coupled.fields.geometry import Geometry
from pdmp_fem.coupled.fields.stability import leading_eigenvalue
from pdmp_fem.errors import RunError
from pdmp_fem.formulas.algebra import magnitude, times, total
from pdmp_fem.formulas.expression import Expression, names
from pdmp_fem.formulas.integrals import Integral, with_parts
from pdmp_fem.jumps.outcomes import STOPPED, TOO_MANY_JUMPS, Paths, Request
from pdmp_fem.models.hybrid.channels import Channel, Effect
from pdmp_fem.models.hybrid.fields.paths import FieldPaths
from pdmp_fem.models.hybrid.point import SCORE, Point
from pdmp_fem.models.hybrid.rest import rest_point, series_at

# Pilots have their own seed, so that the mesh depends on neither `seed` nor `paths`.
_SEED, _PILOTS, _JUMPS, _SNAPSHOTS, _STATES = 20160418, 3, 1500, 16, 6
_MOST_NUMBERS = 2e7  # Of a pilot's fields, past which it takes no snapshots beside the saved times.
_FIRED, _RATE, _TERMS = "forced jumps so far", "the rate of jump ", "the terms of "


class Trace(NamedTuple):
    """Rows, each a time of a pilot or a state at rest: its series, its unknowns, and whether the study saves it."""

    series: Floats
    coordinates: Floats
    saved: Floats
    stops: Floats  # Of each pilot, or NaN.
    eigenvalue: float = math.nan


class Pilots:
    """One point's pilots. Beside the study's series, they have the rates, and the size of each series' terms."""

    def __init__(self, point: Point) -> None:
        assert point.spatial
        self.method, self.study = point.settings.method, point
        self.random = self.method == "exact" and any(not j.forced or j.draws for j in (*point.jumps, point.start))
        self.point = _with_more_series(point)
        self.solution: tuple[FieldPaths, Trace, Paths | None] | None = None  # The last on a coarse mesh.

    def judge(self, coarse: Geometry, fine: Geometry, marks: bool) -> Judgement:
        """The coarse mesh's error; and if it `marks`, each cell's share of it."""
        if self.method == "stationary" or self.study.averaged:
            states = self._states(coarse)
            (first, rough), (second, close) = (self._at_rest(each, states) for each in (coarse, fine))
            self.solution = first, rough, None
        else:
            first, rough, second, close = self._in_time(coarse, fine)
        error, culprit, between = _compare(self.point, rough, close)
        if marks or not culprit:
            fields = [
                [
                    paths.functions(trace.coordinates[:: 1 + len(trace.saved) // 64])[n].values
                    for n in first.system.fields
                ]
                for paths, trace in ((first, rough), (second, close))
            ]
            spaces = coarse.discrete.space, fine.discrete.space
            whole = field_error(*spaces, *fields)
            error, culprit = (error, culprit) if culprit else (whole, "the fields")
        if not marks:
            return Judgement(error, culprit, error, np.zeros(0))
        return Judgement(error, culprit, max(error, between / 3, whole / 3), shares_of_error(*spaces, *fields))

    def _states(self, geometry: Geometry) -> list[Floats | None]:
        """The initial counts, and some that an averaged path visits."""
        if self.method == "stationary" or not self.point.counts:
            return [None]
        settings = self.study.settings
        span = min(settings.until, 1e100) if settings.until < math.inf else settings.times[-1]
        settings = settings._replace(method="averaged", times=tuple(np.linspace(0, span, 257)), max_jumps=100, paths=1)
        pilot = FieldPaths(replace(self.study, settings=settings), 0, geometry)
        counts = (
            next(pilot.batches(Request(_SEED), 2))
            .series[..., : len(self.point.counts)]
            .reshape(-1, len(self.point.counts))
        )
        states = np.unique(counts[np.isfinite(counts[:, 0])], axis=0)
        return [None, *states[np.unique(np.linspace(0, len(states) - 1, min(_STATES, len(states))).astype(int))]]

    def _at_rest(self, geometry: Geometry, states: Sequence[Floats | None]) -> tuple[FieldPaths, Trace]:
        paths, series, coordinates = FieldPaths(self.point, 0, geometry), [], []
        for counts in states:
            series.append(series_at(self.point, rest_point(paths.process, None if counts is None else counts.tolist())))
            coordinates.append(paths.builder.fields.y[paths.saved])
        eigenvalue = leading_eigenvalue(paths.builder) if self.method == "stationary" else math.nan
        return paths, Trace(np.array(series), np.array(coordinates), np.ones(len(states)), np.zeros(0), eigenvalue)

    def _in_time(self, coarse: Geometry, fine: Geometry) -> tuple[FieldPaths, Trace, FieldPaths, Trace]:
        settings, point = self.study.settings, self.point
        span = settings.until if settings.until < math.inf else settings.times[-1]
        extra: Any = np.linspace(0, span, _SNAPSHOTS + 1)[1:] if _SNAPSHOTS * fine.discrete.size < _MOST_NUMBERS else []
        if not self.random:
            point = replace(point, settings=settings._replace(times=tuple(np.union1d(settings.times, extra))))
            first, second = FieldPaths(point, 0, coarse), FieldPaths(point, 0, fine)
            paths = [first.sample(Request(), 1), second.sample(Request(), 1)]
            rough, close = (self._trace(point, [own]) for own in paths)
            self.solution = first, rough, paths[0]
            return first, rough, second, close
        chosen = np.array(settings.times)[
            np.unique(np.linspace(0, len(settings.times) - 1, 2 * _SNAPSHOTS).astype(int))
        ]
        tolerance = max(settings.tolerance, math.sqrt(settings.tolerance) / 100)
        point = replace(
            point,
            settings=settings._replace(times=tuple(np.union1d(chosen, extra)), max_jumps=_JUMPS, tolerance=tolerance),
        )
        tape = Tape(np.zeros((_JUMPS + 1, 3 + max(len(jump.draws) for jump in (*point.jumps, point.start)))), True)
        first, pairs, failure = FieldPaths(point, 0, coarse, tape), list[Any](), None
        for number in range(_PILOTS):
            try:
                path = first.sample(Request(_SEED, number), 1)
                assert path
                if path.status[0] == TOO_MANY_JUMPS and path.end_time[0] < span / 4:  # Look closer at what it did.
                    times_ = tuple(np.linspace(0, path.end_time[0], 2 * _SNAPSHOTS)[:-1])
                    point = replace(point, settings=point.settings._replace(times=times_))
                    first, pairs, span = FieldPaths(point, 0, coarse, tape), [], 0.0
                    path = first.sample(Request(_SEED, number), 1)
                    assert path
                rows = tape.rows[: first.builder.fields.now["taped"]].copy()
                second = FieldPaths(_repeating(point, first.process.jumps, rows, path), 0, fine, Tape(rows, False))
                pairs.append((path, second.sample(Request(_SEED, number), 1)))
            except RunError as error:  # Some paths may fail where others do not, and the run keeps those.
                failure = error
        if not pairs:
            raise failure or RunError("No pilot path ran.")
        rough, close = (self._trace(point, own) for own in zip(*pairs, strict=True))
        return first, rough, second, close

    def _trace(self, point: Point, pilots: Sequence[Paths | None]) -> Trace:
        paths = Paths._make(map(np.concatenate, zip(*filter(None, pilots), strict=True))) if pilots[1:] else pilots[0]
        assert paths
        saved = np.isin(point.settings.times, self.study.settings.times) | self.random
        series, coordinates = (part.reshape(-1, part.shape[-1]) for part in (paths.series, paths.coordinates))
        return Trace(
            series, coordinates, np.tile(saved, len(pilots)), np.where(paths.status == STOPPED, paths.end_time, np.nan)
        )


def _with_more_series(point: Point) -> Point:
    assert point.spatial
    system, integrals, sizes = point.spatial, dict(point.spatial.integrals), dict[Expression, Expression]()
    integrals["the volume"] = Integral("integral", 1.0)
    for name in system.needed_by(point.defined.values()):
        kind, formula = system.integrals[name][:2]
        if kind in ("integral", "at") and not any(used.endswith(" density") for used in names(formula)):
            integrals[size := f"the size of {name}"] = Integral("integral", magnitude(formula))
            # A point value that is far under the mean may be 0 by symmetry; but a population's is only its tail.
            share = 1e-10 if all(map(system.is_population, names(formula) & system.fields.keys())) else 1e-2
            sizes["abs", name] = (
                size if kind == "integral" else total([("abs", name), ("/", times(share, size), "the volume")])
            )
    defined = point.defined | {
        _TERMS + name: with_parts(magnitude(part), sizes) for name, part in point.defined.items()
    }
    rates = {jump.label: jump.trigger for jump in point.jumps if not jump.forced and jump.effects + jump.action.changes}
    defined |= {_RATE + label: rate for label, rate in rates.items() if system.needed_by([rate])}
    counted = Effect(_FIRED, 1.0, False)
    jumps = tuple(j._replace(effects=(*j.effects, counted)) if j.forced and j.label else j for j in point.jumps)
    spatial = replace(system, integrals=integrals, keys=dict.fromkeys(integrals, "define") | system.keys)
    return replace(point, initial=point.initial | {_FIRED: 0.0}, defined=defined, jumps=jumps, spatial=spatial)


def _repeating(point: Point, jumps: Sequence[Channel], rows: Floats, path: Paths) -> Point:
    """The point whose random jumps come at the times of this tape, for as long as its path lasted."""
    repeated = [
        jump
        if jump.forced
        else jump._replace(forced=True, trigger=0.0, times=tuple(np.unique(rows[rows[:, 1] == k, 0])))
        for k, jump in enumerate(jumps[: len(point.jumps)])
    ]
    until = point.settings.until if path.status[0] != TOO_MANY_JUMPS else float(path.end_time[0])
    until = min(until, 1.5 * max(path.end_time[0], 1e-300)) if path.status[0] == STOPPED else until
    return replace(point, jumps=tuple(repeated), settings=point.settings._replace(until=until, max_jumps=2 * _JUMPS))


def _compare(point: Point, rough: Trace, close: Trace) -> tuple[float, str, float]:
    """The worst relative difference at the saved times, the series that has it, and the worst at any time."""
    assert point.spatial
    columns, errors = {name: k for k, name in enumerate(point.series)}, dict[str, tuple[float, float]]()
    known = np.isfinite(rough.coordinates[:, 0]) & np.isfinite(close.coordinates[:, 0])
    # Just before a forced jump on one mesh, and just after it on the other, the two cannot be compared.
    apart = known & (rough.series[:, columns[_FIRED]] != close.series[:, columns[_FIRED]])
    rows = known & ~apart if apart.sum() <= max(1, 0.05 * len(apart)) else known
    rates = np.nanmax(np.abs(close.series[rows][:, [k for n, k in columns.items() if n.startswith(_RATE)]]), initial=0)
    for name, k in columns.items():
        steady = name in point.counts or (name in point.spatial.site_of and name not in point.spatial.drifts)
        if name.startswith(_TERMS) or name in (_FIRED, SCORE) or (steady and point.settings.method != "mean-field"):
            continue
        ours, theirs = rough.series[rows, k], close.series[rows, k]
        size = rates if name.startswith(_RATE) else np.nanmax(np.abs(theirs[np.isfinite(theirs)]), initial=0)
        terms = (
            np.nanmax(close.series[rows, columns.get(_TERMS + name, k)], initial=0) if _TERMS + name in columns else 0
        )
        with np.errstate(all="ignore"):
            differences = np.nan_to_num(
                np.abs(ours - theirs) / (terms if size < terms / 100 < math.inf else size), posinf=1.0
            )
        if (
            name in point.derivatives
            or name in point.counts
            or point.spatial.all_names([point.defined.get(name, 0.0)]) & point.spatial.varying
        ):
            errors[name] = differences[rough.saved[rows] > 0].max(initial=0), differences.max(initial=0)
    for ours, theirs in zip(rough.stops, close.stops, strict=True):
        if ours > 0 or theirs > 0:
            ours, theirs = np.minimum(np.nan_to_num([ours, theirs], nan=math.inf), point.settings.until)
            errors["stop_time"] = (
                max(abs(1 - min(ours, theirs) / max(ours, theirs)), errors.get("stop_time", (0.0,))[0]),
            ) * 2
    if (close.eigenvalue or rough.eigenvalue) and np.isfinite(close.eigenvalue):
        errors["leading_eigenvalue"] = (
            abs(rough.eigenvalue - close.eigenvalue) / max(abs(close.eigenvalue), abs(rough.eigenvalue)),
        ) * 2
    culprit = max(errors, key=lambda name: errors[name][0], default="")
    return (
        float(errors[culprit][0]) if errors else 0.0,
        culprit,
        max((pair[1] for pair in errors.values()), default=0.0),
    )
