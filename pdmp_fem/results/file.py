"""The NetCDF-4 file, and the same as a dataset in memory."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pdmp_fem.errors import suggest
from pdmp_fem.hdf5 import h5py
from pdmp_fem.results.layout import Layout, Slot, label
from pdmp_fem.results.piece import FORMAT_VERSION, Note, Saved

if TYPE_CHECKING:
    import xarray as xr

# What it takes to run the study again or to extend it, in a group that xarray passes over.
# It has the second name where the first is the user's. No name of a user's has a hyphen.
PRIVATE = ("pdmp_fem", "pdmp-fem")
_SMALL = 2**20


def attributes(layout: Layout, pieces: Sequence[Saved]) -> dict[str, Any]:
    facts: dict[str, Any] = {"format_version": FORMAT_VERSION}
    topics: dict[str, list[Note]] = {}
    for piece, _ in pieces:
        for name, value in piece.facts.items():
            if name in facts and not isinstance(value, str):
                value = facts[name] + value if name.startswith("seconds") else max(facts[name], value)
            facts[name] = value
        for note in piece.notes:
            topics.setdefault(note.topic, []).append(note)
    lines = []
    for notes in topics.values():
        first, others = min(notes), len({note.point for note in notes}) - 1
        more = f" (and {others} more of the sweep's points)" if others else ""
        place = f"At {label(layout.sweep, first.point)}{more}: " if layout.sweep and first.point >= 0 else ""
        lines.append(place + first.text)
    known = [*layout.slots, *layout.indexes()]
    for name in (name for name in json.loads(facts.get("labels", "{}")) if name not in known):
        lines.append(f"labels.{name}: the result has no such name, so the label is not used. {suggest(name, known)}")
    series = [name for name, slot in layout.slots.items() if slot.example.role == "series"]
    return facts | {"warnings": "\n".join(sorted(lines)), "series": " ".join(series), "sweep": " ".join(layout.sweep)}


def _described(slot: Slot) -> dict[str, str]:
    return {"description": slot.example.about} if slot.example.about else {}


def _label(variables: Any, facts: dict[str, Any]) -> dict[str, Any]:
    """Give the variables their labels, and return the other facts."""
    for name, text in json.loads(facts.pop("labels", "{}")).items():
        if name in variables:
            variables[name].attrs["long_name"] = text
    return facts


def _decoded(values: Any) -> Any:
    """Text as Python strings, of which equal ones are one object."""
    distinct, which = np.unique(values, return_inverse=True)
    return np.array([text.decode() for text in distinct.tolist()], object)[which.ravel()].reshape(values.shape)


def to_dataset(layout: Layout, pieces: Sequence[Saved]) -> "xr.Dataset":
    import xarray as xr

    arrays = {}
    for saved in pieces:
        piece = saved.load()
        for name, variable in piece.variables.items():
            slot = layout.slots[name]
            if variable.values.nbytes == slot.size and piece.points == sorted(piece.points):  # All of it: no copy.
                arrays[name] = variable.values.reshape(slot.shape)
            else:
                arrays[name] = arrays[name] if name in arrays else slot.blank()
                layout.place(piece, name, arrays[name])
    variables: dict[str, Any] = {}
    for name, slot in layout.slots.items():
        values = arrays[name]
        if slot.dtype.kind == "S":
            values = _decoded(values)
        elif slot.padding == -1:
            values = np.where(values < 0, np.nan, values)
        variables[name] = (slot.dims, values, _described(slot))
    names = [name for name, slot in layout.slots.items() if slot.example.role == "coordinate"]
    coordinates = {name: variables.pop(name) for name in names}
    result = xr.Dataset(variables, layout.indexes() | coordinates)
    result.attrs = _label(result.variables, attributes(layout, pieces))
    return result


def write(file: Path, layout: Layout, pieces: Sequence[Saved], private: Sequence[Saved]) -> None:
    """Write the result's file, with one piece in memory at a time."""
    import h5netcdf

    name_of_group = PRIVATE[PRIVATE[0] in {*layout.sweep, *layout.slots, *layout.ranges}]
    with h5netcdf.File(file, "w", locking=False) as result:
        _define(result, layout)
        result.attrs.update(_label(result.variables, attributes(layout, pieces)))
        group = result.create_group(name_of_group)
        group.dimensions["byte"] = sum(saved.outline.record_size() for saved in private)
        group.create_variable("records", ("byte",), np.uint8)
    # h5py writes a slab ten times faster than h5netcdf, and many small slabs are faster still as one.
    with h5py.File(file, "r+", locking=False) as result:
        buffers = {name: slot.blank() for name, slot in layout.slots.items() if slot.size < _SMALL}
        targets = {name: result[name] for name in layout.slots} | buffers
        for saved in pieces:
            piece = saved.load() if saved.outline.variables else saved.outline
            for name in piece.variables:
                layout.place(piece, name, targets[name])
        for name, values in buffers.items():
            result[name][...] = values[..., None].view("S1") if values.dtype.kind == "S" else values
        start, target = 0, result[name_of_group]["records"]
        for part in (part for saved in private for part in saved.load().record() if len(part)):
            target[start : start + len(part)] = np.frombuffer(part, np.uint8)
            start += len(part)


def _define(result: Any, layout: Layout) -> None:
    result.dimensions = {dim: len(span) for dim, span in (dict(layout.sweep) | layout.ranges).items()}
    for name, values in layout.indexes().items():
        result.create_variable(name, (name,), data=values)
    coordinates = {n: s.dims for n, s in layout.slots.items() if s.example.role == "coordinate" and s.dims != (n,)}
    for name, slot in layout.slots.items():
        if slot.dtype.kind == "S":
            letters = f"string{slot.dtype.itemsize}"
            letters = f"letters-{letters}" if letters in {*layout.sweep, *layout.slots, *layout.ranges} else letters
            if letters not in result.dimensions:
                result.dimensions[letters] = slot.dtype.itemsize
            variable = result.create_variable(name, (*slot.dims, letters), "S1")
            variable.attrs["_Encoding"] = "utf-8"
        else:
            variable = result.create_variable(name, slot.dims, slot.dtype, fillvalue=slot.padding)
        variable.attrs.update(_described(slot))
        own = [other for other, dims in coordinates.items() if set(dims) <= set(slot.dims)]
        if own and name not in coordinates:
            variable.attrs["coordinates"] = " ".join(own)
    if coordinates:  # Even if no variable lies on them.
        result.attrs["coordinates"] = " ".join(coordinates)
