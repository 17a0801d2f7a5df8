"""Deciding what a run starts from: nothing, a checkpoint, or a finished result."""

import json
import secrets
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.batch.journal import Journal
from pdmp_fem.errors import RunError, StudyError, option
from pdmp_fem.results.opening import open_result, private_pieces, require_format
from pdmp_fem.results.piece import POINT, Piece, Variable

_COPY_BYTES = 16 * 2**20


class Identity(NamedTuple):
    """What makes two runs the same: each key's value, by its dotted name. The rest is judged apart."""

    values: dict[str, Any]
    seed: int | None
    paths: int
    events: int = 0


class Start(NamedTuple):
    """A run's seed, and how to begin. Nothing is touched until `prepare` leaves in the journal what it goes on from."""

    seed: int
    prepare: Callable[[], None] = lambda: None
    finished: bool = False


def fresh_start(identity: Identity) -> Start:
    return Start(secrets.randbits(32) if identity.seed is None and identity.paths else identity.seed or 0)


def _difference(study: Piece, identity: Identity) -> str | None:
    saved, values = study.facts, json.loads(json.dumps(identity.values))
    before = json.loads(saved["identity"]) | {"run.seed": saved["seed"]}
    now = values | {"run.seed": saved["seed"] if identity.seed is None or not identity.paths else identity.seed}
    changed = [key for key in before | now if before.get(key) != now.get(key)]
    if identity.paths < saved["paths"] and not changed:
        return f"run.paths was {saved['paths']} and is now {identity.paths}, but can only grow"
    changes = (f"{key} was {before.get(key, 'not set')} and is now {now.get(key, 'not set')}" for key in changed)
    return "; ".join(changes) or None


def choose_start(journal: Journal, result: Path, identity: Identity, resume: bool, overwrite: bool) -> Start:
    """Start afresh, from the checkpoint or from the finished result; or refuse, if work would be lost unasked."""
    checkpoint = journal.study()
    renaming, overwriting = f"choose another name with {option('output')}", option("overwrite")
    if not resume and not overwrite:
        if checkpoint:
            fix = f"Go on with {option('resume')}, or discard it with {overwriting}."
            raise StudyError(f"{journal.folder} holds an unfinished run. {fix}")
        if result.exists():
            raise StudyError(f"{result} exists. Replace it with {overwriting}, or {renaming}.")
    if resume and (checkpoint or result.exists()):
        pieces = [checkpoint] if checkpoint else private_pieces(result)
        if not pieces and overwrite:
            return fresh_start(identity)._replace(prepare=journal.clear)
        if not pieces:
            raise StudyError(
                f"{result} was saved by another program, which left out what it takes to go on from it. "
                f"Choose another name with {option('output')}, or start afresh with {overwriting}."
            )
        study, *private = pieces
        source = journal.folder if checkpoint else result
        require_format(study.facts["format_version"], source)
        difference = _difference(study, identity)
        if difference and not overwrite:
            raise StudyError(
                f"{option('resume')}: the study is not the one in {source}: {difference}. "
                f"Undo the change, {renaming}, or start afresh with {overwriting}."
            )
        if not difference:
            if checkpoint:
                return Start(study.facts["seed"], journal.repair)
            same = (identity.paths, identity.events) == (study.facts["paths"], study.facts.get("events", 0))
            extend = partial(_extend, journal, result, study, private)
            return Start(study.facts["seed"], extend, finished=same)
    return fresh_start(identity)._replace(prepare=journal.clear)


def _extend(journal: Journal, result: Path, study: Piece, private: list[Piece]) -> None:
    journal.clear()
    journal.put("earlier.log", _as_pieces(result, study, private))


def _as_pieces(result: Path, study: Piece, private: list[Piece]) -> Iterator[Piece]:
    """A finished result's paths, cut up as tasks would have returned them. Each point's sums go with its first."""
    with open_result(result) as data:
        sweep = data.attrs["sweep"].split()
        grid = [data.sizes[name] for name in sweep]
        if data.attrs["study"] != study.facts["study"]:
            raise RunError(f"{result} was replaced while it was being read. Run the study again.")
        for piece in private:
            if piece.kind != "paths":
                yield piece
                continue
            point = data.isel(dict(zip(sweep, np.unravel_index(piece.points[0], grid), strict=True)))
            start, kept = 0, point.sizes.get("kept_path", 0)
            while start < len(piece.paths):
                dims = {"path", "kept_path"} if start < kept else {"path"}
                names = [name for name in piece.variables if dims & set(point[name].dims)]
                step = max(1, _COPY_BYTES // sum(point[name].nbytes // len(point[name]) for name in names))
                paths = piece.paths[start : start + step]
                variables = {}
                for name in names:
                    example = piece.variables[name]
                    values = point[name][paths.start : paths.stop].values.astype(example.values.dtype)
                    variables[name] = Variable((POINT, *example.dims[1:]), values[None], *example[2:])
                part = piece if start == 0 else Piece("paths", piece.points)
                yield replace(part, variables=variables, origin=dict.fromkeys(dims, start), paths=paths)
                start = paths.stop
