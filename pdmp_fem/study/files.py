"""Study files, and the studies that results hold."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pdmp_fem.errors import StudyError, suggest
from pdmp_fem.models import MODELS, model_named
from pdmp_fem.models.settings import Run
from pdmp_fem.results.file import private_pieces
from pdmp_fem.results.piece import FORMAT_VERSION
from pdmp_fem.study.overrides import override, unused
from pdmp_fem.study.study import Study
from pdmp_fem.study.tables import NOT_STORED, flattened, from_table, own_key, own_keys, respelt, to_table
from pdmp_fem.study.text import decode, read_toml

_COMMON = ("model", "format", "parameters", "sweep", "run")
_HDF5 = b"\x89HDF"
MAX_BYTES = 10**7


def load(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Study:
    """Read a study file, or the study that a result holds. `overrides` are as for `--set`: {"run.paths": 100}."""
    try:
        return _load(Path(path), to_table(overrides or {}))
    except RecursionError:
        raise StudyError(f"{path}: its tables or lists nest too deeply. No key needs more than a few levels.") from None


def _respelt(table: dict[str, Any], description: type, mistakes: list[str]) -> dict[str, Any]:
    table = respelt(description, table, "", mistakes)
    return table | ({"run": respelt(Run, table["run"], "run.", mistakes)} if "run" in table else {})


def _load(file: Path, overrides: dict[str, Any]) -> Study:
    mistakes: list[str] = []
    table = own_keys(_read(file), _COMMON, "", mistakes)
    name = own_key(overrides.get("model", table.get("model")), MODELS)
    if name not in MODELS:
        problem = "is missing." if name is None else f"{name!r} is not known."
        raise StudyError(f"model: {problem} {suggest(str(name), MODELS)}")
    description = model_named(name).DESCRIPTION
    known = [*_names(table, "parameters"), *_names(table, "sweep")]
    table = _respelt(table, description, mistakes)
    for key, value in overrides.items():
        try:
            override(table, key, value, description, _COMMON)
        except StudyError as error:
            mistakes.append(str(error))
        table = _respelt(table, description, mistakes)

    mistakes += [
        f"{part}.{name}: is new, and no formula uses it. {suggest(name, known)}"
        for part, spared in (("parameters", known), ("sweep", _names(table, "parameters")))
        for name in unused(table, [name for name in _names(table, part) if name not in spared and name.isidentifier()])
    ]
    mistakes += [
        f"{key}: was a Python object, which a result cannot hold. Run the script again, or give the key with --set."
        for key, value in flattened(table).items()
        if isinstance(value, str) and value.startswith(NOT_STORED) and key != "domain.mesh"
    ]
    if str(table.get("format", FORMAT_VERSION)).strip().removesuffix(".0") != str(FORMAT_VERSION):
        mistakes.append(f"format: is {table['format']!r}, and this release reads format 1. Upgrade pdmp-fem.")
    domain = table.get("domain")
    if isinstance(domain, dict) and isinstance(domain.get("mesh"), str):
        domain["mesh"] = os.path.abspath(file.parent / domain["mesh"])
    own = {key: value for key, value in table.items() if key not in _COMMON}
    model = from_table(description, own, "", mistakes, _COMMON)
    run = from_table(Run, table.get("run", {}), "run.", mistakes)
    if model is not None and run is not None:
        try:
            study = Study(model, run, parameters=table.get("parameters"), sweep=table.get("sweep"))
        except StudyError as error:
            mistakes.append(str(error))
    if mistakes:
        raise StudyError("\n".join(dict.fromkeys(mistakes)))
    return study


def _names(table: dict[str, Any], part: str) -> list[str]:
    return list(table[part]) if isinstance(table.get(part), dict) else []


def _read(file: Path) -> dict[str, Any]:
    try:
        with file.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise StudyError(
            f"Cannot read {file}: {error.strerror}. Check the name, or start one with 'pdmp-fem new'."
        ) from None
    if content.startswith(_HDF5):
        stored = private_pieces(file)[0]
        table = tomllib.loads(stored.facts["study"])
        if restore := getattr(model_named(table["model"]), "restore", None):
            restore(table, stored.arrays)
        return table
    if len(content) > MAX_BYTES:
        raise StudyError(f"{file} is over {MAX_BYTES // 10**6} MB, too large for a study. Check the name.")
    return read_toml(decode(content, str(file)), str(file))
