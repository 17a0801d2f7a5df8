"""A part of a result, as a task returns it and as a checkpoint keeps it."""

import json
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, BinaryIO, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

FORMAT_VERSION = 2  # Of results and checkpoints. Format 1 lacks some kinds of set-up, and is read as it is.
STUDY_FORMAT = 1
POINT, EVENT = "point", "event"
Kind = Literal["study", "shared", "solved", "paths", "state", "concluded", "events"]

# A record: this frame, a JSON header, then each array's bytes in the header's order.
_FRAME = struct.Struct("<8sQQI")  # Magic, the header's length, the arrays' length, and a CRC-32 of both.
_MAGIC = b"PDMPFEM1"


class Variable(NamedTuple):
    """An array of the result. If its first dimension is `POINT`, it has a row for each of the piece's points."""

    dims: tuple[str, ...]
    values: NDArray[Any]
    about: str = ""
    role: Literal["data", "series", "coordinate", "probability"] = "data"


def of_point(values: Any, about: str, *dims: str) -> Variable:
    """A variable of a piece with one sweep point, from that point's number or its array along `dims`."""
    return Variable((POINT, *dims), np.asarray(values)[None], about)


class Note(NamedTuple):
    """A warning. Those of one topic, from many sweep points, become one line."""

    point: int
    topic: str
    text: str


@dataclass
class Piece:
    """Named arrays, warnings and facts, for some sweep points or some paths of one."""

    kind: Kind
    points: list[int] = field(default_factory=list)
    variables: dict[str, Variable] = field(default_factory=dict)
    # The first index of each dimension that counts something: paths, or prey.
    origin: dict[str, int] = field(default_factory=dict)
    # Not for the user: a set-up, or sums over paths.
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    # Attributes of the result. Numbers from several pieces give their maximum, or their sum if they are seconds.
    facts: dict[str, Any] = field(default_factory=dict)
    paths: range = range(0)

    def outline(self) -> "Piece":
        """A copy of the piece whose arrays have their shapes and types, but hold no memory."""
        return _from_header(self._header(), _placeholder)

    def record(self) -> list[Any]:
        """The piece as a checksummed record: buffers to write one after the other."""
        header = json.dumps(self._header()).encode()
        buffers = [np.ascontiguousarray(array).reshape(-1).view(np.uint8) for array in self._all_arrays()]
        check = zlib.crc32(header)
        for buffer in buffers:
            check = zlib.crc32(buffer.data, check)
        return [_FRAME.pack(_MAGIC, len(header), sum(map(len, buffers)), check) + header, *buffers]

    def record_size(self) -> int:
        return _FRAME.size + len(json.dumps(self._header())) + sum(array.nbytes for array in self._all_arrays())

    def _all_arrays(self) -> list[NDArray[Any]]:
        return [*(variable.values for variable in self.variables.values()), *self.arrays.values()]

    def _header(self) -> dict[str, Any]:
        return vars(self) | {
            "variables": {name: [v.dims, _layout(v.values), v.about, v.role] for name, v in self.variables.items()},
            "arrays": {name: _layout(array) for name, array in self.arrays.items()},
            "paths": [self.paths.start, self.paths.stop],
        }


def _layout(array: NDArray[Any]) -> tuple[str, tuple[int, ...]]:
    return array.dtype.str, array.shape


def _placeholder(dtype: str, shape: list[int]) -> NDArray[Any]:
    return np.broadcast_to(np.zeros((), dtype), shape)


def _from_header(header: dict[str, Any], array: Callable[[str, list[int]], NDArray[Any]]) -> Piece:
    variables = {
        name: Variable(tuple(dims), array(*layout), *rest)
        for name, (dims, layout, *rest) in header["variables"].items()
    }
    arrays = {name: array(*layout) for name, layout in header["arrays"].items()}
    notes, paths = [Note(*note) for note in header["notes"]], range(*header["paths"])
    return Piece(header["kind"], header["points"], variables, header["origin"], arrays, notes, header["facts"], paths)


def read_record(file: BinaryIO, outline: bool = False) -> Piece | None:
    """The next piece, or None if what follows is not a whole, sound record. An outline is not checked for damage."""
    frame = file.read(_FRAME.size)
    if len(frame) < _FRAME.size or not frame.startswith(_MAGIC):
        return None
    _, header_size, size, check = _FRAME.unpack(frame)
    start = file.tell()
    if start + header_size + size > file.seek(0, 2):
        return None
    file.seek(start)
    header = file.read(header_size)
    running = zlib.crc32(header)

    def array(dtype: str, shape: list[int]) -> NDArray[Any]:
        nonlocal running
        length = math.prod(shape) * np.dtype(dtype).itemsize
        if length > size:
            raise ValueError("a damaged header")
        data = np.empty(length, np.uint8)
        file.readinto(data)  # type: ignore[attr-defined]
        running = zlib.crc32(data.data, running)
        return data.view(dtype).reshape(shape)

    try:
        piece = _from_header(json.loads(header), _placeholder if outline else array)
    except (ValueError, KeyError, TypeError):
        return None
    file.seek(start + header_size + size)
    return piece if outline or running == check else None


def read_records(file: BinaryIO) -> Iterator[Piece]:
    while piece := read_record(file):
        yield piece


class Saved(NamedTuple):
    """A piece that may be on disk."""

    outline: Piece
    load: Callable[[], Piece]


def held(piece: Piece) -> Saved:
    return Saved(piece, lambda: piece)


def words(choices: tuple[str, ...], codes: Any) -> NDArray[np.bytes_]:
    """The choices with these codes, as text of a fixed width, so that every piece has the same type."""
    return np.array(choices, "S12")[codes]
