"""A result's picture, drawn by its model."""

import importlib
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pdmp_fem.errors import StudyError, StudyWarning, option
from pdmp_fem.results.opening import open_result, private_pieces

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def plot(
    result: "xr.Dataset | xr.DataArray | str | os.PathLike[str]", output: str | os.PathLike[str] | None = None
) -> "Figure":
    """Draw a result, and return the matplotlib `Figure`.

    Args:
        result: A result, its file's name, or any selection from it, such as `result.sel(time=20)` or `result.N`.
        output: A picture file to save it to, such as a .png, .pdf or .svg. Default: None.

    Example:
        >>> clock = Hybrid(counts={"n": 0}, jumps=[Jump(rate=1, change={"n": 1})])
        >>> plot(Study(clock, Run(until=5, paths=10, seed=1)).run(), "clock.png").axes[0].get_xlabel()
        'time'
    """
    if not isinstance(result, str | os.PathLike):
        return _plot(result, output, None)
    with open_result(Path(result)) as opened:
        return _plot(opened, output, Path(result))


def _plot(result: Any, output: str | os.PathLike[str] | None, file: Path | None) -> "Figure":
    """The model's own picture; or plain panels, for a selection that does not suit it. `file` is the result's."""
    from matplotlib.figure import Figure

    from pdmp_fem.results.selection import as_result, draw_selection

    result, figure = as_result(result), Figure(layout="constrained", dpi=130)
    formats = figure.canvas.get_supported_filetypes()
    if output is not None and Path(output).suffix[1:].lower() not in formats:
        raise StudyError(f"{option('output')}: {output} is not a picture's name. End it with .png, .pdf or .svg.")
    with np.errstate(all="ignore"):  # A series may be infinite.
        try:
            importlib.import_module(f"pdmp_fem.models.{result.attrs['model']}.plots").draw(result, figure)
        except (LookupError, StopIteration, TypeError, ValueError) as error:
            if file and private_pieces(file):  # As a run wrote it, so it is no selection.
                text = f"The model's own picture failed ({error!r}), which is a bug. Plain panels stand in for it."
                warnings.warn(text, StudyWarning, stacklevel=3)
            draw_selection(result, figure := Figure(layout="constrained", dpi=130))
    if "approximation" in result.attrs:
        full_stop = ".\n" if figure.get_figwidth() < 9 else ". "
        figure.supxlabel(result.attrs["approximation"].replace(". ", full_stop), size=9)
    if output is not None:
        figure.savefig(output)
    return figure
