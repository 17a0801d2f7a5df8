"""Study files, and the studies that results hold."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pdmp_fem.errors import StudyError, option, suggest
from pdmp_fem.models import MODELS, NOT_STORED, model_named
from pdmp_fem.models.settings import Run
from pdmp_fem.results.opening import CLASSIC, HDF5, open_result, private_pieces, require_format
from pdmp_fem.results.piece import FORMAT_VERSION, STUDY_FORMAT
from pdmp_fem.study.data_tables import is_file_name
from pdmp_fem.study.overrides import override, unused
from pdmp_fem.study.study import COMMON_KEYS, Study
from pdmp_fem.study.tables import flattened, own_key, own_keys, parameter_names, respelt, section, to_table
from pdmp_fem.study.text import decode, read_toml

if TYPE_CHECKING:
    import xarray as xr

MAX_BYTES = 10**7


def load(path: "str | os.PathLike[str] | xr.Dataset", overrides: Mapping[str, Any] | None = None) -> Study:
    """Read a `Study` from a study file, or from a result, which holds the study that made it.

    Args:
        path: The name of a TOML file or of a result's file; or a result in memory.
        overrides: New values for parameters and keys, as with `--set`: {"m": 0.02, "run.paths": 100}. Default: None.

    Examples:
        >>> result = Study(Hybrid(counts={"n": "n0"}), Run(until=1), parameters={"n0": 4}).run()
        >>> study = load(result, {"n0": 7, "run.until": 2})
        >>> study.parameters["n0"], study.settings.until
        (7, 2)
    """
    try:
        # A table's arrays and coordinates mean more than their numbers.
        tables = {key: value for key, value in (overrides or {}).items() if str(key).lower().startswith("tables")}
        given = to_table(overrides or {}) | {k: v for k, v in tables.items() if not isinstance(v, os.PathLike)}
        if isinstance(path, str | os.PathLike):
            return _load(_read(Path(path)), Path(path).parent, given)
        return _load(_held_by(path), Path(), given)
    except RecursionError:
        raise StudyError(f"{path}: its tables or lists nest too deeply. No key needs more than a few levels.") from None


def _respelt(table: dict[str, Any], description: type, mistakes: list[str]) -> dict[str, Any]:
    table = respelt(description, table, "", mistakes)
    return table | ({"run": respelt(Run, table["run"], "run.", mistakes)} if "run" in table else {})


def _load(table: dict[str, Any], folder: Path, overrides: dict[str, Any]) -> Study:
    mistakes: list[str] = []
    table = own_keys(table, COMMON_KEYS, "", mistakes)
    name = own_key(overrides.get("model", table.get("model")), MODELS)
    if name not in MODELS:
        problem = "is missing." if name is None else f"{name!r} is not known."
        raise StudyError(f"model: {problem} {suggest(str(name), MODELS)}")
    description = model_named(name).DESCRIPTION
    known = parameter_names(table)
    table = _respelt(table, description, mistakes)
    for key, value in overrides.items():
        try:
            override(table, key, value, description, COMMON_KEYS)
        except StudyError as error:
            mistakes.append(str(error))
        table = _respelt(table, description, mistakes)

    values = flattened(table, as_stored=False)
    # Whether the study's functions take a name is seen when they are read.
    mentioned = parameter_names(table) * any(map(callable, values.values()))
    mentioned += [value for key, value in values.items() if key.startswith(("parameters.", "sweep."))]
    mistakes += [
        f"{part}.{name}: is new, and no formula uses it. {suggest(name, known)}"
        for part, spared in (("parameters", known), ("sweep", section(table, "parameters")))
        for name in unused(table, [n for n in section(table, part) if n not in spared and n.isidentifier()], mentioned)
    ]
    mistakes += [
        f"{key}: was a Python object or a mesh, which this result does not hold. Run the script again, or give the key "
        f"with {option('set')}."
        for key, value in values.items()
        if isinstance(value, str) and value.startswith(NOT_STORED)
    ]
    if str(table.get("format", STUDY_FORMAT)).strip().removesuffix(".0") != str(STUDY_FORMAT):
        mistakes.append(f"format: is {table['format']!r}, and this release reads format 1. Upgrade pdmp-fem.")
    domain = table.get("domain")
    if isinstance(domain, dict) and isinstance(domain.get("mesh"), str):
        domain["mesh"] = os.path.abspath(folder / domain["mesh"])
    for key, file in section(table, "tables").items():
        table["tables"][key] = os.path.abspath(folder / file) if isinstance(file, str) else file
    for sites in section(table, "sites").values():
        if isinstance(sites, dict) and is_file_name(sites.get("at")):
            sites["at"] = os.path.abspath(folder / sites["at"])
    study = Study.__new__(Study)
    study._read(table | {"model": name}, mistakes)
    return study


def _held_by(result: Any, arrays: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The study of a result. Without its private `arrays`, the model makes do with the result's variables."""
    if "study" not in getattr(result, "attrs", {}):
        raise StudyError(
            "path: must be a file's name, or a result that has its attributes. Arithmetic drops them, as does taking "
            "one variable: give the whole result."
        )
    require_format(result.attrs.get("format_version", FORMAT_VERSION), "The result")
    table = tomllib.loads(result.attrs["study"])
    if restore := getattr(model_named(table["model"]), "restore", None):
        restore(table, arrays or {}, result)
    return table


def _read(file: Path) -> dict[str, Any]:
    try:
        with file.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise StudyError(
            f"Cannot read {file}: {error.strerror}. Check the name, or start one with 'pdmp-fem new'."
        ) from None
    if content.startswith((HDF5, CLASSIC + b"\x01", CLASSIC + b"\x02")):
        private = private_pieces(file)
        with open_result(file) as result:
            return _held_by(result, private[0].arrays if private else None)
    if len(content) > MAX_BYTES:
        raise StudyError(f"{file} is over {MAX_BYTES // 10**6} MB, too large for a study. Check the name.")
    return read_toml(decode(content, str(file)), str(file))
