"""A model, its parameters and its run, checked and ready."""

import contextlib
import math
import os
import platform
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pdmp_fem._version import __version__
from pdmp_fem.errors import StudyError, StudyWarning, readable_size
from pdmp_fem.machine import usable_memory
from pdmp_fem.models import MODELS, model_named
from pdmp_fem.models.settings import Run, Settings, read_settings
from pdmp_fem.models.table import Table
from pdmp_fem.results.layout import label
from pdmp_fem.results.piece import FORMAT_VERSION
from pdmp_fem.study.sweep import read_sweep, sweep_points
from pdmp_fem.study.tables import flattened, from_table, to_table, to_toml

if TYPE_CHECKING:
    import xarray as xr

    from pdmp_fem.batch.run import Order


_MOST_BYTES = 1e13
_AVERAGED = "The limit as ε → 0 (the averaged process), whatever run.epsilon is. For a given ε, use the method 'exact'."


def _require_storable(study: Table, settings: Settings, points: int) -> None:
    """From its least size, before every point of a long sweep is read."""
    if (size := 8 * points * max(settings.paths, 1) * (len(settings.times) + 3)) > _MOST_BYTES:
        study.refuse(
            "run.paths",
            f"the result would need over {readable_size(size)}, and the limit is {readable_size(_MOST_BYTES)}. "
            "Lower run.paths, the times in run.save or the sweep's points.",
        )


class Study:
    """A model with its run's settings. `parameters` and `sweep` are as the tables of a study file.

    Mistakes that can be seen without a mesh are refused here, with a `StudyError`; the rest when the run starts.
    """

    def __init__(
        self,
        model: Any,
        run: Run | None = None,
        *,
        parameters: Mapping[str, Any] | None = None,
        sweep: Mapping[str, Any] | None = None,
    ) -> None:
        name = next((name for name in MODELS if isinstance(model, model_named(name).DESCRIPTION)), None)
        if name is None:
            raise StudyError(f"model: must be a model, such as a Community, not {type(model).__name__}.")
        self._model = model_named(name)
        # Through the classes and back, so that a dictionary in place of one gets its defaults and its checks.
        mistakes: list[str] = []
        own = to_table(from_table(type(model), to_table(model), "", mistakes))
        settings = to_table(from_table(Run, to_table(run or Run()), "run.", mistakes))
        tables = {"parameters": {} if parameters is None else parameters, "sweep": {} if sweep is None else sweep}
        for key in [key for key, table in tables.items() if not isinstance(table, Mapping)]:
            mistakes.append(f"{key}: must be a table of names, as in [{key}].")
            tables[key] = {}
        if own is None or settings is None:
            raise StudyError("\n".join(mistakes))
        self._table = {"model": name, "format": FORMAT_VERSION, **to_table(tables), **own, "run": settings}
        self._sweep = read_sweep(Table(self._table, {}, mistakes=mistakes))
        self._ends: set[float] = set()
        self._settings, self._points = self._read_points(mistakes)

    def _read_points(self, mistakes: list[str]) -> tuple[Settings, list[Any]]:
        first, points = None, []
        for number, parameters in enumerate(sweep_points(self._table["parameters"], self._sweep, mistakes)):
            table = Table(self._table, parameters, mistakes=mistakes)
            settings = read_settings(table.inner("run"), self._model.METHODS)
            points.append(self._model.read(table, settings))
            first = first or settings
            if not number and not table.mistakes:
                _require_storable(table, settings, math.prod(map(len, self._sweep.values())))
            self._ends.add(settings.until)
            for key, field in (("save", "times"), ("paths", "paths"), ("seed", "seed")):
                if getattr(settings, field) != getattr(first, field) and not table.mistakes:
                    fix = "Give run.save as a list." if key == "save" else "Give it a number."
                    table.refuse("sweep", f"would change run.{key}, but all points share the result's {field}. {fix}")
            if number and table.mistakes:
                table.mistakes[-1] += f" This is at {label(self._sweep, number)}."
            table.finish()
        assert first is not None
        return first, points

    def run(
        self,
        output: str | os.PathLike[str] | None = None,
        *,
        threads: int | None = None,
        resume: bool = False,
        overwrite: bool = False,
        comm: Any = None,
        progress: bool = False,
    ) -> "xr.Dataset":
        """Run the study, and return its result on every rank.

        With an `output` file the run is checkpointed, and `resume` and `overwrite` are as on the command line.
        `comm` is an mpi4py communicator: by default, all the ranks that were started.
        """
        from pdmp_fem.batch.progress import reporting
        from pdmp_fem.batch.run import Options, run
        from pdmp_fem.batch.team import Team
        from pdmp_fem.results.file import open_result

        if threads is not None and (not isinstance(threads, int) or threads < 1):
            raise StudyError(f"threads: is {threads!r}, and must be a whole number of 1 or more.")
        if resume and output is None:
            raise StudyError("resume: only a run with an output file has a checkpoint. Give one.")
        file = None if output is None else Path(output)
        with contextlib.closing(Team(comm)) as team, reporting(progress and team.rank == 0) as report:
            result = run(self._order(), Options(file, threads, resume, overwrite, report), team)
            if result is None:
                assert file is not None
                with open_result(file) as result:
                    if result.nbytes * team.size < usable_memory() / 8:
                        result.load()
        for line in result.attrs["warnings"].splitlines() if team.rank == 0 else []:
            warnings.warn(line, StudyWarning, stacklevel=2)
        return result

    def _order(self) -> "Order":
        from pdmp_fem.batch.resume import Identity
        from pdmp_fem.batch.run import Order

        values = flattened(self._table) | {"sweep": list(self._sweep)}
        values = {key: value for key, value in values.items() if key not in ("run.paths", "run.seed")}
        identity = Identity(values, self._settings.seed, self._settings.paths)
        return Order(self._model.make_job(self._points), self._sweep, identity, self._describe)

    def _describe(self, seed: int) -> dict[str, Any]:
        from importlib.metadata import version

        run = self._table["run"]
        if self._settings.paths:
            run = {key: value for key, value in run.items() if key != "seed"} | {"seed": seed}
        libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
        end = {"until": self._settings.until} if len(self._ends) == 1 and self._settings.times else {}
        limit = {"approximation": _AVERAGED} if getattr(self._points[0], "averaged", False) else {}
        return (
            end
            | limit
            | {
                "study": to_toml(self._table | {"run": run}),
                "model": self._table["model"],
                "method": self._settings.method,
                "version": __version__,
                "versions": f"pdmp-fem {__version__}, Python {platform.python_version()}, {libraries}",
            }
        )
