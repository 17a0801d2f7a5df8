"""The `[run]` table."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pdmp_fem.formulas.expression import Expression
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.models import Method
from pdmp_fem.models.table import Table

Number = float | str
ENDINGS = ("jumps", "stop_time", "status")  # In the result of every method with a time, but `law`.
MAX_PATHS = 10**9
MAX_TIMES = 10**6
_FEWEST_PARTICLES = 2
_ROUNDING = 2e-7  # Of a sum of many steps, or of single precision.


@dataclass(frozen=True, kw_only=True)
class Run:
    """How a model is run: the `[run]` table of a study file. What the method has no use for is ignored.

    A number may also be a formula of the parameters, and so be swept.

    Args:
        method: One of the model's methods, which its class lists. Default: "exact".
        until: The last time, which every method with a time needs. It may be infinite, with a `stop` and a list in
            `save`. Default: None.
        save: The times to save, or the step between them. Default: None, for 200 steps.
        paths: How many independent paths to sample. Default: 1.
        seed: The seed of all the random streams. Default: None, for a fresh one, which the result records.
        epsilon: ε, which divides the right-hand side of the flow, in a community or a hybrid process. Default: 1.
        tolerance: The relative error aimed at, from 1e-12 to 0.1. The manual says what it bounds. Default: 1e-06.
        max_jumps: A path that makes more jumps is NaN from there on, with a warning. Default: 10000000000.
        stop: A condition on `t` and the series. A path that meets it keeps that state. Default: None.
        engine: The finite elements: "fenicsx" or "scipy". Default: None, for the first if it is installed.
        flow: How a community's density is advanced: "reduced", "spectral", "positive", or "auto" to choose. Default:
            "auto".
        densities: How many paths keep their whole density, or their fields. Default: 1.
        step: The time step of "diffusion" and "switching". Default: None, to choose each step.
        threshold: In "switching", the count under which a jump is exact. Default: None, for 1000.
        ages: In foraging, the ages at which the density of ages is given. Default: None, to choose them.
        events: How many paths keep every jump. Default: 0.
        burn_in: The time from which each series is averaged, over the saved times. Default: None, for no averages.
        particles: Makes each path a system of about this many weighted particles, which find the chance of `stop`,
            however small. Default: None.
        score: For particles, a formula of `t` and the series that rises as `stop` nears. Default: None, for the
            difference of the sides of `stop`.

    Examples:
        >>> births = Hybrid(counts={"n": 1}, jumps=[Jump(rate="n", change={"n": 1})])
        >>> result = Study(births, Run(until=100, paths=3, seed=1, stop="n >= 10")).run()
        >>> print(result.n.sel(time=100).values, result.status.values)
        [10. 10. 10.] ['stopped' 'stopped' 'stopped']
    """

    method: str = "exact"
    until: Number | None = None
    save: Number | Sequence[Number] | None = None
    paths: int | str = 1
    seed: int | None = None
    epsilon: Number = 1
    tolerance: Number = 1e-6
    max_jumps: Number = 10**10
    stop: str | None = None
    engine: str | None = None
    flow: str = "auto"
    densities: int | str = 1
    step: Number | None = None
    threshold: Number | None = None
    ages: Sequence[Number] | None = None
    events: int | str = 0
    burn_in: Number | None = None
    particles: int | str | None = None
    score: Number | None = None


def read_settings(run: Table, methods: Mapping[str, Method]) -> Settings:
    method = run.word("method", methods)
    known, noted = str(run.values.get("method")).strip().lower() == method, len(run.mistakes)
    settings = Settings(method, run.number("tolerance", sign="positive"))
    if len(run.mistakes) == noted and not 1e-12 <= settings.tolerance <= 0.1:
        run.refuse("tolerance", f"is {settings.tolerance:g}, and must be between 1e-12 and 0.1.")
    if not known:
        return settings
    if methods[method].timed:
        until, times = _read_times(run)
        settings = settings._replace(until=until, times=times)
    if methods[method].random:
        unlimited = run.number("max_jumps", sign="positive", infinite=True) > 2**62
        settings = settings._replace(
            paths=run.whole("paths", least=1, most=MAX_PATHS),
            seed=run.whole("seed", most=2**63 - 1) if "seed" in run.values else None,
            max_jumps=2**62 if unlimited else run.whole("max_jumps", least=1, most=2**62),
            events=run.whole("events"),
            burn_in=run.number("burn_in") if "burn_in" in run.values else None,
            particles=run.whole("particles") if "particles" in run.values else 0,
        )
        _check_long_run(run, settings)
    return settings


def _check_long_run(run: Table, settings: Settings) -> None:
    if settings.burn_in is not None and settings.times and not run.mistakes:
        last = "run.until" if settings.burn_in >= settings.until else "the last saved time"
        if settings.burn_in > settings.times[-1] or settings.burn_in >= settings.until:
            end = min(settings.until, settings.times[-1]) if last != "run.until" else settings.until
            run.refuse(
                "burn_in", f"is {settings.burn_in:g}, and must be before {last}, {end:g}. Lower it, or run for longer."
            )
    if not settings.particles:
        return
    if "stop" not in run.values:
        run.refuse("particles", 'they find the chance of run.stop, which is missing. Give it, as in stop = "N == 0".')
    elif settings.particles < _FEWEST_PARTICLES:
        run.refuse(
            "particles", f"is {settings.particles}. Give {_FEWEST_PARTICLES} or more, such as 1000; or 0 for none."
        )
    elif settings.until == math.inf:
        run.refuse("until", "must be finite with run.particles. The mean time to stop is 1 / decay_rate.")
    elif settings.events:
        run.refuse(
            "events", "particles split and merge, so no path has events of its own. Drop this, or run.particles."
        )


def read_score(run: Table, stop: Expression | None, read: Callable[[], Expression | None]) -> Expression:
    """`run.score`, from the model's way to `read` it; or by default, from the sides of the stopping condition."""
    if "score" in run.values:
        score = read()
        if isinstance(score, float) and not math.isfinite(score):
            run.refuse("score", f"is {score}, and must be finite.")
        return score or 0.0
    if isinstance(stop, tuple) and stop[0] in ("<", "<=", "=="):
        difference = ("-", stop[2], stop[1])
        return ("negative", ("abs", difference)) if stop[0] == "==" else difference
    if stop is not None and not run.mistakes:
        run.refuse(
            "score",
            'is needed, as run.stop is not one comparison. Give a formula that rises as it nears, such as "-N".',
        )
    return 0.0


def with_score(study: Table, settings: Settings, stop: Expression | None, series: Iterable[str]) -> Settings:
    """The settings, with the score of any particles as a formula of the time and these series."""
    run = study.inner("run")
    if not settings.particles:
        return settings
    return settings._replace(score=read_score(run, stop, lambda: run.formula("score", variables=["t", *series])))


def _read_times(run: Table) -> tuple[float, tuple[float, ...]]:
    if "until" not in run.values:
        run.refuse("until", "is missing. Give the time at which the run ends, as in until = 50.")
        return 1.0, (1.0,)
    noted = len(run.mistakes)
    until, save = run.number("until", infinite=True), run.values.get("save")
    if math.isinf(until) and not (isinstance(save, list) and "stop" in run.values):
        run.refuse("until", "can be inf only with a run.stop, and with a list of times in run.save.")
    if len(run.mistakes) > noted:
        return 1.0, (1.0,)
    if isinstance(save, list):
        listed = (run.number("save", time) for time in save)
        times = tuple(sorted({until if until < time <= until * (1 + _ROUNDING) else time for time in listed}))
        if not 0 < len(times) <= MAX_TIMES:
            run.refuse("save", f"lists {len(times)} times. List from 1 to {MAX_TIMES:,}, or give a step.")
        elif times[-1] > until:
            run.refuse("save", f"{times[-1]:.10g} is after run.until = {until:.10g}. Drop it, or run for longer.")
        return until, times
    step = until / 200 if save is None else run.number("save", sign="positive")
    if until > step * MAX_TIMES:
        run.refuse("save", f"a step of {step:g} gives more than {MAX_TIMES:,} times. Make it longer.")
        return until, (until,)
    return until, _steps(step, until)


@lru_cache(maxsize=8)
def _steps(step: float, until: float) -> tuple[float, ...]:
    """The multiples of the step, then `until`. They are rounded to twelve digits, so that 3 × 0.1 is 0.3."""
    count = math.ceil(until / step * (1 - 1e-10)) if until else 0
    return (*(float(f"{time:.12g}") for time in np.arange(count) * step), until)
