"""A result's picture, drawn by its model."""

import importlib
import os
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pdmp_fem.errors import StudyError, StudyWarning, option, suggest
from pdmp_fem.results.opening import open_result, private_pieces

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def plot(
    result: "xr.Dataset | xr.DataArray | str | os.PathLike[str]",
    output: str | os.PathLike[str] | None = None,
    *,
    series: str | Sequence[str] | None = None,
    times: float | Sequence[float] | None = None,
    select: Mapping[str, float] | None = None,
    log: str | Sequence[str] | None = None,
) -> "Figure":
    """Draw a result, and return the matplotlib `Figure`.

    Args:
        result: A result, its file's name, or any selection from it, such as `result.sel(time=20)` or `result.N`.
        output: A picture file to save it to, such as a .png, .pdf or .svg. Default: None.
        series: The variables to draw. Up to three panels make one column of a journal. Default: None, for an overview.
        times: The saved times of the snapshots, profiles and histograms. Default: None, for a few.
        select: One value of swept parameters, or one path, as in {"k": 4, "path": 7}. Default: None.
        log: The names whose axes are logarithmic, which may be none. Default: None, for those that span decades.

    Examples:
        >>> clock = Hybrid(counts={"n": 0}, jumps=[Jump(rate=1, change={"n": 1})])
        >>> plot(Study(clock, Run(until=5, paths=10, seed=1)).run(), "clock.png", series="n").axes[0].get_xlabel()
        'time'
    """
    from matplotlib import rc_context

    from pdmp_fem.results.styling import STYLE
    from pdmp_fem.study.choices import listed

    choices = listed(series), times, select, listed(log)
    with rc_context(STYLE), np.errstate(all="ignore"):  # A series may be infinite.
        if not isinstance(result, str | os.PathLike):
            return _plot(result, output, None, *choices)
        with open_result(Path(result)) as opened:
            return _plot(opened, output, Path(result), *choices)


def _plot(
    result: Any,
    output: Any,
    file: Path | None,
    series: list[str] | None,
    times: Any,
    select: Any,
    log: list[str] | None,
) -> "Figure":
    from matplotlib.figure import Figure

    from pdmp_fem.results.overview import footnote
    from pdmp_fem.results.selection import as_result
    from pdmp_fem.results.styling import choose_scales, finish_figure
    from pdmp_fem.study.choices import draw_chosen, selected, with_snapshots

    result = with_snapshots(as_result(selected(as_result(result), select) if select else result), times)
    figure = Figure(layout="constrained", dpi=130)
    if output is not None and Path(output).suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise StudyError(f"{option('output')}: {output} is not a picture's name. End it with .png, .pdf or .svg.")
    if series:
        draw_chosen(result, series, figure)
    else:
        figure = _overview(result, figure, None if select else file)
    if "approximation" in result.attrs:
        footnote(figure, textwrap.fill(result.attrs["approximation"], int(17 * figure.get_figwidth())))
    drawn = choose_scales(figure, log)
    for name in (name for name in log or () if name not in {*drawn, "none"}):
        raise StudyError(f"{option('log')}: no axis of this picture is '{name}'. {suggest(name, sorted(drawn))}")
    labels = {str(name): own.attrs["long_name"] for name, own in result.variables.items() if "long_name" in own.attrs}
    finish_figure(figure, labels)
    if output is not None:
        figure.savefig(output)
    return figure


def _overview(result: "xr.Dataset", figure: "Figure", file: Path | None) -> "Figure":
    """The model's own picture; or plain panels, for a selection that does not suit it. `file` is the result's."""
    from pdmp_fem.results.selection import draw_selection

    try:
        importlib.import_module(f"pdmp_fem.models.{result.attrs['model']}.plots").draw(result, figure)
    except (LookupError, StopIteration, TypeError, ValueError) as error:
        if file and private_pieces(file):  # As a run wrote it, so it is no selection.
            text = f"The model's own picture failed ({error!r}), which is a bug. Plain panels stand in for it."
            warnings.warn(text, StudyWarning, stacklevel=4)
        draw_selection(result, figure := type(figure)(layout="constrained", dpi=130))
    return figure
