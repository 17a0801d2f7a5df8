"""What is done to every picture once it is drawn: logarithmic axes, the user's labels, and legends."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogLocator

# Okabe and Ito's colours, each with a dash of its own, so that the curves differ in grey too.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888"]
_DASHES = ["-", "--", "-.", ":", (0, (6, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 2)), (0, (4, 3))]
STYLE: Any = {
    "axes.prop_cycle": cycler(color=_COLOURS) + cycler(linestyle=_DASHES),
    "font.size": 9,
    "lines.linewidth": 1.3,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "savefig.dpi": 200,
}
_LEGEND = 12
_LETTERS = 13  # In an inch of a legend.


def _lines(axes: Any, which: int) -> Any:
    """The finite coordinates of all the curves, along one axis."""
    own = [np.asarray(line.get_data()[which], float) for line in axes.lines if line.get_transform() == axes.transData]
    values = np.concatenate([np.empty(0), *own])
    return values[np.isfinite(values)]


def _spans_decades(values: Any, across: bool) -> bool:
    """Whether a linear axis would crowd most of the values into its first few hundredths."""
    values = np.unique(values) if across else values
    positive = values[values > 0]
    if len(positive) < 3 or (values < 0).any() or len(positive) < 0.75 * len(values):
        return False
    if across:
        return bool(np.median(positive) < (positive.min() + positive.max()) / (10 if len(positive) > 12 else 4))
    return bool(positive.min() < positive.max() / 1000 and np.quantile(positive, 0.4) < positive.max() / 50)


def _set_log(axes: Any, which: int) -> None:
    values = _lines(axes, which)
    positive, axis = values[values > 0], (axes.xaxis, axes.yaxis)[which]
    (axes.set_xscale, axes.set_yscale)[which]("log", nonpositive="clip" if which else "mask")
    axes.autoscale(axis="xy"[which])
    if len(positive) and which and axes.get_ylim()[0] < positive.min() / 100:  # A band that reaches 0.
        axes.set_ylim(positive.min() / 3, None)
    low, high = axis.get_view_interval()
    if 0 < low < high < 300 * low and low > 1e-4 and high < 1e5:
        axis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")


def choose_scales(figure: Figure, log: Collection[str] | None) -> set[str]:
    """Make logarithmic the axes with these names; or, with None, those that span decades. Returns all the names."""
    names: set[str] = set()
    for axes in figure.axes:
        images: list[Any] = [own for own in axes.collections if own.colorbar]
        for image in images:
            names.add(name := image.colorbar.ax.get_ylabel().partition(",")[0])
            if log and name in log and (top := image.norm.vmax or 0) > 0:
                image.set_norm(LogNorm(max(image.norm.vmin or 0, 1e-6 * top), top, clip=True))
        if axes.get_label() == "<colorbar>":
            continue
        curves = {str(line.get_label()) for line in axes.lines} if axes.get_ylabel() == "count" else set()
        for which, own in enumerate([{axes.get_xlabel()}, {axes.get_ylabel(), *curves}]):
            names |= own
            plain = not axes.patches and not images
            spread = plain and (which or axes.get_gid() != "along a path") and axes.get_gid() != "on a mesh"
            if own & set(log) if log is not None else spread and _spans_decades(_lines(axes, which), not which):
                _set_log(axes, which)
    return names - {""}


def _safe(text: str) -> str:
    """The text, with its $ signs kept as such unless they hold mathematics that matplotlib can set."""
    try:
        MathTextParser("path").parse(text)
    except ValueError:
        return text.replace("$", r"\$")
    return text


def _relabelled(text: str, labels: Mapping[str, str]) -> str:
    """The label of a name; or the text, with labels for the names of a sweep's point, such as "a = 1, b = 2"."""
    return labels.get(text) or re.sub(r"\w+(?= = )", lambda name: labels.get(name[0], name[0]), text)


def finish_figure(figure: Figure, labels: Mapping[str, str]) -> None:
    """Put the labels in place of the names, and each legend above its axes, where it covers nothing."""
    labels = {name: _safe(text) for name, text in labels.items()}
    for text in [*figure.texts, *(own for a in figure.axes for own in (a.title, a.xaxis.label, a.yaxis.label))]:
        text.set_text(_relabelled(text.get_text(), labels))
    for axes in figure.axes:
        handles, texts = axes.get_legend_handles_labels()
        if texts == [axes.get_ylabel()] or not 0 < len(texts) <= _LEGEND or (len(texts) == 1 and texts[0] in labels):
            continue
        texts, room = [_relabelled(text, labels) for text in texts], _LETTERS * axes.bbox.width / figure.dpi
        columns = int(np.clip(1.5 * room // (max(map(len, texts)) + 6), 1, len(texts)))
        place: Any = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0, "columnspacing": 1}
        axes.legend(handles, texts, frameon=False, fontsize="small", ncols=columns, handletextpad=0.4, **place)
        axes.set_title(axes.get_title(), fontsize="medium", pad=8 + 11 * -(-len(texts) // columns))
