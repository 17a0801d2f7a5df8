"""A result's picture, drawn by its model."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pdmp_fem.errors import StudyError
from pdmp_fem.models import model_named
from pdmp_fem.results.file import open_result

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def plot(result: "xr.Dataset | str | os.PathLike[str]", output: str | os.PathLike[str] | None = None) -> "Figure":
    """Draw a result, or a result's file. The figure is saved to `output` if that is given."""
    from matplotlib.figure import Figure

    if isinstance(result, str | os.PathLike):
        with open_result(Path(result)) as opened:
            return plot(opened, output)
    figure = Figure(layout="constrained", dpi=130)
    formats = figure.canvas.get_supported_filetypes()
    if output is not None and Path(output).suffix[1:].lower() not in formats:
        raise StudyError(f"-o: {output} is not a picture's name. End it with .png, .pdf or .svg.")
    with np.errstate(all="ignore"):  # A series may be infinite.
        model_named(result.attrs["model"]).draw(result, figure)
    if output is not None:
        figure.savefig(output)
    return figure
