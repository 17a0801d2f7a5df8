"""What a checkpoint holds so far. It is only read, so the run may still be going."""

from pathlib import Path

import numpy as np

from pdmp_fem.batch.gather import without_repeats
from pdmp_fem.batch.journal import Journal, folder_of, mark_of
from pdmp_fem.errors import RunError
from pdmp_fem.results.opening import require_format
from pdmp_fem.results.piece import Saved
from pdmp_fem.results.summary import mean_with_error


def describe_unfinished(result: Path) -> str | None:
    journal = Journal(folder_of(result))
    study = journal.study()
    if study is None:
        return None
    require_format(study.facts["format_version"], journal.folder)
    journal.mark = mark_of(study)
    facts, saved = study.facts, without_repeats(journal.scan(), study.facts["paths"])
    sampled = [piece for piece in saved if piece.outline.kind == "paths"]
    solved = [piece for piece in saved if piece.outline.kind == "solved"]
    if facts["paths"]:
        what, done, total = "paths", sum(len(p.outline.paths) for p in sampled), facts["points"] * facts["paths"]
    else:
        what, done, total = "points", sum(len(p.outline.points) for p in solved), facts["points"]
    lines = [
        f"An unfinished run: {facts['model']}, {facts['method']}, seed {facts['seed']}",
        f"{done:,} of {total:,} {what} are saved in {journal.folder}. If it is not running, go on with --resume.",
    ]
    if begun := list(journal.begun().values()):
        lines.append(f"{len(begun):,} more stored in mid-course, at {np.mean(begun):.0%} on average.")
    lines[1:1] = [facts["approximation"]] if "approximation" in facts else []
    if sampled and facts["points"] == 1:
        lines += ["So far, at the last saved time (mean ± standard error):", *_means(sampled)]
    return "\n".join(lines)


def _means(sampled: list[Saved]) -> list[str]:
    last: dict[str, list[np.ndarray]] = {}
    for saved in sampled:
        try:
            variables = saved.load().variables
        except (RunError, OSError):  # Torn, or the run has just ended.
            continue
        for name, variable in variables.items():
            if variable.role == "series":
                last.setdefault(name, []).append(variable.values[0, :, -1].copy())
    return [f"  {name:16}{mean_with_error(np.concatenate(parts))}" for name, parts in last.items()]
