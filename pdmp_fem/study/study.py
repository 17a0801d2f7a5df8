"""A model, its parameters and its run, checked and ready."""

import json
import math
import os
import platform
import warnings
from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from pdmp_fem._version import __version__
from pdmp_fem.errors import StudyError, StudyWarning, readable_size, suggest
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.machine import usable_memory
from pdmp_fem.models import MODELS, model_named
from pdmp_fem.models.settings import Run, read_settings
from pdmp_fem.models.table import Table
from pdmp_fem.results.layout import label
from pdmp_fem.results.piece import EVENT, STUDY_FORMAT, Note
from pdmp_fem.study.data_tables import read_sites, read_tables
from pdmp_fem.study.overrides import unused
from pdmp_fem.study.sweep import read_sweep, sweep_points
from pdmp_fem.study.tables import as_mapping, flattened, from_table, frozen, to_table, to_toml, with_defaults

if TYPE_CHECKING:
    import xarray as xr

    from pdmp_fem.batch.run import Order


COMMON_KEYS = ("model", "format", "parameters", "sweep", "tables", "labels", "run")
_MOST_BYTES = 1e13
_AVERAGED = "The limit as ε → 0 (the averaged process), whatever run.epsilon is. For a given ε, use the method 'exact'."


def _require_storable(study: Table, settings: Settings, points: int) -> None:
    """Refuse a result that is too large, from its least size, before every point of a long sweep is read."""
    if (size := 8 * points * max(settings.paths, 1) * (len(settings.times) + 3)) > _MOST_BYTES:
        problem = f"the result would need over {readable_size(size)}, and the limit is {readable_size(_MOST_BYTES)}"
        study.refuse("run.paths", f"{problem}. Lower run.paths, the times in run.save or the sweep's points.")


class Study:
    """A model with its parameters and the settings of its run, checked and ready to `run`.

    Mistakes that can be seen without a mesh are refused here, with a `StudyError`; the rest when the run starts.
    A study cannot be changed, but `replace` makes a changed copy.

    Args:
        model: A `Community`, `Hybrid`, `Foraging` or `Coevolution`.
        run: The method and its settings. Default: None, for `Run()`.
        parameters: Named numbers, or formulas of each other, which every formula may use. Default: None.
        sweep: For each swept parameter, its values, or a range as {"from", "to", "points", "log"}. Every combination
            runs, and each name is a dimension of the result. Default: None.
        tables: Functions that every formula may call, each interpolated linearly: the name of a CSV file; rows, whose
            last number is the value; a tuple of columns, or of axes and values; or a `DataArray`. Default: None.
        labels: For a series, a trait or a swept parameter, its text in pictures, which the result keeps as `long_name`.
            Default: None.

    Examples:
        >>> growth = Hybrid(continuous={"z": Continuous(initial="z0", derivative="a")})
        >>> study = Study(growth, Run(until=1), parameters={"z0": 10}, sweep={"a": [1, 2]})
        >>> print(study.run().z.sel(time=1, path=0).values.round(6))
        [11. 12.]
    """

    def __init__(
        self,
        model: Any,
        run: Run | None = None,
        *,
        parameters: Mapping[str, Any] | None = None,
        sweep: Mapping[str, Any] | None = None,
        tables: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        name = next((name for name in MODELS if isinstance(model, model_named(name).DESCRIPTION)), None)
        if name is None:
            raise StudyError(f"model: must be a model, such as a Community, not {type(model).__name__}.")
        given = {"model": name, "parameters": parameters, "sweep": sweep, "tables": tables, "run": run or {}}
        self._read(given | {"labels": labels} | to_table(model), [])

    def _read(self, given: Mapping[str, Any], mistakes: list[str]) -> None:
        """From a study's plain tables, whether a file or the classes gave them, to the model's points."""
        name, own = given["model"], {key: value for key, value in given.items() if key not in COMMON_KEYS}
        self._model = model_named(name)
        own = with_defaults(self._model.DESCRIPTION, own, "", mistakes, COMMON_KEYS)
        settings = with_defaults(Run, to_table(given.get("run", {})), "run.", mistakes)
        tables: dict[str, Any] = {
            key: {} if given.get(key) is None else as_mapping(given[key])
            for key in ("parameters", "sweep", "tables", "labels")
        }
        for key in [key for key, table in tables.items() if not isinstance(table, Mapping)]:
            mistakes.append(f"{key}: must be a table of names, as in [{key}].")
            tables[key] = {}
        self._labels = dict(tables.pop("labels"))
        for key in (key for key, text in self._labels.items() if not isinstance(text, str)):
            mistakes.append(f'labels.{key}: must be text, as in {key} = "Trees per hectare".')
        noted, (rows, self._tables) = len(mistakes), read_tables(tables.pop("tables"), mistakes)
        read_sites(own or {}, mistakes)
        if own is None or settings is None or len(mistakes) > noted:
            raise StudyError("\n".join(dict.fromkeys(mistakes)))
        self._table = {"model": name, "format": STUDY_FORMAT, **to_table(tables), **own, "run": settings}
        self._table |= {"tables": rows} if rows else {}
        self._sweep = read_sweep(Table(self._table, {}, mistakes=mistakes, tables=self._tables))
        self._ends: set[float] = set()
        self._called_with: set[str] = set()
        self._settings, self._points = self._read_points(mistakes)

    @property
    def model(self) -> Any:
        """The model's description, such as a `Community`."""
        own = {key: value for key, value in self._table.items() if key not in COMMON_KEYS}
        return frozen(from_table(self._model.DESCRIPTION, own, "", []))

    @property
    def settings(self) -> Run:
        """The run's settings."""
        return Run(**frozen(self._table["run"]))

    @property
    def parameters(self) -> Mapping[str, Any]:
        """Each parameter's number or formula."""
        return cast(Mapping[str, Any], frozen(self._table["parameters"]))

    @property
    def sweep(self) -> Mapping[str, Any]:
        """Each swept parameter's values or range."""
        return cast(Mapping[str, Any], frozen(self._table["sweep"]))

    @property
    def tables(self) -> Mapping[str, Any]:
        """Each table's rows, in order."""
        return cast(Mapping[str, Any], frozen(self._table.get("tables", {})))

    @property
    def labels(self) -> Mapping[str, str]:
        """Each name's text in pictures."""
        return cast(Mapping[str, str], frozen(self._labels))

    def replace(
        self,
        *,
        model: Any = None,
        run: Run | None = None,
        parameters: Mapping[str, Any] | None = None,
        sweep: Mapping[str, Any] | None = None,
        tables: Mapping[str, Any] | None = None,
    ) -> "Study":
        """A changed copy of the study.

        Args:
            model: Another model. Default: None, to keep it.
            run: Other settings. Default: None, to keep them.
            parameters: New values, added to the study's. A swept name that gets one leaves the sweep, unless `sweep` is
                given too. Default: None.
            sweep: Another sweep. Default: None, to keep it.
            tables: New tables, added to the study's. Default: None.

        Examples:
            >>> study = Study(Hybrid(counts={"n": "a + b"}), Run(until=1), parameters={"a": 1}, sweep={"b": [1, 2]})
            >>> changed = study.replace(parameters={"b": 5})
            >>> dict(changed.parameters), dict(changed.sweep)
            ({'a': 1, 'b': 5}, {})
        """
        given = {} if parameters is None else to_table(as_mapping(parameters))
        if not isinstance(given, Mapping):
            raise StudyError("parameters: must be a table of names, as in {'m': 0.02}.")
        if sweep is None:
            sweep = {name: values for name, values in self.sweep.items() if name not in given}
        model, run = self.model if model is None else model, self.settings if run is None else run
        tables = {**self.tables, **(tables or {})} if isinstance(tables, Mapping | None) else tables
        copy = Study(
            model, run, parameters={**self.parameters, **given}, sweep=sweep, tables=tables, labels=self.labels
        )
        known = [*self.parameters, *self.sweep]
        for name in unused(copy._table, [name for name in given if name not in known], copy._called_with):
            raise StudyError(f"parameters.{name}: is new, and no formula uses it. {suggest(name, known)}")
        return copy

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A study cannot be changed. In place of setting '{name}', use study.replace(…).")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        build = partial(Study, parameters=self.parameters, sweep=self.sweep, tables=self.tables, labels=self.labels)
        return build, (self.model, self.settings)

    def __deepcopy__(self, _: Any) -> "Study":
        """A copy that shares the study's functions and mesh, as neither changes them."""
        return self.replace()

    def __repr__(self) -> str:
        defaults = {field.name: field.default for field in fields(Run)}
        run = ", ".join(f"{key}={value!r}" for key, value in self._table["run"].items() if value != defaults[key])
        return f"Study({self.model!r}, Run({run}), parameters={self.parameters!r}, sweep={self.sweep!r})"

    def _read_points(self, mistakes: list[str]) -> tuple[Settings, list[Any]]:
        first, points = None, []
        swept = sweep_points(self._table["parameters"], self._sweep, self._tables, mistakes)
        for number, parameters in enumerate(swept):
            table = Table(self._table, parameters, "", mistakes, self._called_with, self._tables)
            settings = read_settings(table.inner("run"), self._model.METHODS)
            points.append(self._model.read(table, settings))
            first = first or settings
            if not number and not table.mistakes:
                _require_storable(table, settings, math.prod(map(len, self._sweep.values())))
            self._ends.add(settings.until)
            for key, field in (("save", "times"), ("paths", "paths"), ("seed", "seed"), ("events", "events")):
                if getattr(settings, field) != getattr(first, field) and not table.mistakes:
                    fix = "Give run.save as a list." if key == "save" else "Give it a number."
                    table.refuse("sweep", f"would change run.{key}, but all points share the result's {field}. {fix}")
            if bool(settings.particles) != bool(first.particles) and not table.mistakes:
                table.refuse("sweep", "would give some points particles, and some none. Run those apart.")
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
        """Run the study, and return its result as an `xarray.Dataset`, on every rank.

        Each line of the result's `warnings` is also issued as a `StudyWarning`.

        Args:
            output: The netCDF file to write. The run is then checkpointed, and a result too large for memory comes back
                lazily. Default: None, to write nothing.
            threads: The worker threads on each rank. Default: None, for the usable cores, or 1 under `mpiexec`.
            resume: Whether to go on from the checkpoint of `output`, or to add paths to that result. Default: False.
            overwrite: Whether to replace `output`, or discard its unfinished run. Default: False.
            comm: The mpi4py communicator whose ranks share the work. Default: None, for all that were started.
            progress: Whether to show progress on standard error. Default: False.

        Raises:
            StudyError: The input is refused, for a cause that needs the mesh or the output file.
            RunError: The run started and could not finish.

        Examples:
            >>> clock = Hybrid(counts={"n": 0}, jumps=[Jump(rate=1, change={"n": 1})])
            >>> first = Study(clock, Run(until=1, paths=2, seed=1)).run("clock.nc")
            >>> Study(clock, Run(until=1, paths=5, seed=1)).run("clock.nc", resume=True).sizes["path"]
            5
        """
        from pdmp_fem.batch.progress import reporting
        from pdmp_fem.batch.run import Options, run
        from pdmp_fem.batch.team import joined
        from pdmp_fem.results.opening import open_result

        if threads is not None and (not isinstance(threads := to_table(threads), int) or threads < 1):
            raise StudyError(f"threads: is {threads!r}, and must be a whole number of 1 or more.")
        if resume and output is None:
            raise StudyError("resume: only a run with an output file has a checkpoint. Give one.")
        file = None if output is None else Path(output)
        with joined(comm) as team, reporting(progress and team.rank == 0) as report:
            result = run(self._order(), Options(file, threads, resume, overwrite, report), team)
            if result is None:
                assert file is not None
                with open_result(file) as result:
                    # Each event's name becomes a Python object.
                    if result.nbytes + 200 * result.sizes.get(EVENT, 0) < usable_memory() / 8:
                        result.load()
        if annotate := getattr(self._model, "annotate", None):
            annotate(result)
        for line in result.attrs["warnings"].splitlines() if team.rank == 0 else []:
            warnings.warn(line, StudyWarning, stacklevel=2)
        return result

    @property
    def _events(self) -> int:
        return min(self._settings.events, self._settings.paths)

    def _job(self) -> Any:
        job: Any = self._model.make_job(self._points)
        settings = [point.settings for point in self._points]
        if self._settings.particles:
            from pdmp_fem.models.splitting import SplittingJob

            job = SplittingJob(job, settings)
        if self._settings.burn_in is not None:
            from pdmp_fem.models.averages import Averaging

            job = Averaging(job, settings)
        return job

    def _order(self) -> "Order":
        from pdmp_fem.batch.resume import Identity
        from pdmp_fem.batch.run import Order

        values = flattened(self._table) | {"sweep": list(self._sweep)}
        values |= {f"tables.{table.name}": f"the table {table.split()[-1]}" for table in self._tables}
        values = {key: value for key, value in values.items() if key not in ("run.paths", "run.seed", "run.events")}
        identity = Identity(values, self._settings.seed, self._settings.paths, self._events)
        idle = [f"sweep.{name}" for name in unused(self._table, self._sweep, self._called_with)]
        notes = [Note(-1, key, f"{key}: nothing in the study uses it, so it changes nothing.") for key in idle]
        stops = "stop" in self._table["run"]
        return Order(self._job(), self._sweep, identity, self._describe, notes, stops)

    def _describe(self, seed: int) -> dict[str, Any]:
        from importlib.metadata import version

        run = self._table["run"]
        if self._settings.paths:
            run = {key: value for key, value in run.items() if key != "seed"} | {"seed": seed}
        libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
        facts: dict[str, Any] = {"until": self._settings.until} if len(self._ends) == 1 and self._settings.times else {}
        if getattr(self._points[0], "averaged", False):
            facts["approximation"] = _AVERAGED
        facts |= {"labels": json.dumps(self._labels)} if self._labels else {}
        return facts | {
            "study": to_toml(self._table | {"run": run} | ({"labels": self._labels} if self._labels else {})),
            "model": self._table["model"],
            "method": self._settings.method,
            "version": __version__,
            "versions": f"pdmp-fem {__version__}, Python {platform.python_version()}, {libraries}",
        }
