"""One random stream for each path: Blackman and Vigna's xoshiro256++, keyed by the seed and the path's number.

The key is mixed by Steele, Lea and Flood's SplitMix64. Normal variates are by Marsaglia's polar method, and exponential
ones by inversion or by Marsaglia and Tsang's ziggurat.
"""

import numpy as np
from numpy.typing import NDArray

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import inline

Stream = NDArray[np.uint64]


def new_stream() -> Stream:
    """An empty stream, which `open_stream` seeds."""
    return np.zeros(4, np.uint64)


@inline
def splitmix64(word: np.uint64) -> np.uint64:
    """One step of SplitMix64: a bijection in which each bit of the output depends on all of the input."""
    word = word + np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inline
def open_stream(stream: Stream, seed: int, path: int) -> None:
    """Seed the stream of one path. No two pairs of seed and path start in the same state."""
    key = splitmix64(np.uint64(seed))
    stream[0] = splitmix64(key + splitmix64(np.uint64(path)))
    stream[1] = splitmix64(key ^ stream[0])
    stream[2] = splitmix64(stream[1])
    stream[3] = splitmix64(stream[2] + stream[0])


@inline
def _rotate(word: np.uint64, places: int) -> np.uint64:
    return (word << np.uint64(places)) | (word >> np.uint64(64 - places))


@inline
def next_word(stream: Stream) -> np.uint64:
    """The next 64 bits of xoshiro256++."""
    a, b, c, d = stream[0], stream[1], stream[2] ^ stream[0], stream[3] ^ stream[1]
    word = _rotate(a + stream[3], 23) + a
    stream[0], stream[1], stream[2], stream[3] = a ^ d, b ^ c, c ^ (b << np.uint64(17)), _rotate(d, 45)
    return word


@inline
def uniform(stream: Stream) -> float:
    """A uniform variate in (0, 1), never at either end."""
    return (np.int64(next_word(stream) >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def exponential(stream: Stream) -> float:
    return -np.log(uniform(stream))


@inline
def normal_pair(stream: Stream) -> tuple[float, float]:
    """Two independent standard normal variates, by Marsaglia's polar method."""
    while True:
        a, b = 2 * uniform(stream) - 1, 2 * uniform(stream) - 1
        square = a * a + b * b
        if square < 1:
            scale = np.sqrt(-2 * np.log(square) / square)
            return a * scale, b * scale


def _ziggurat_edges(count: int = 256, tail: float = 7.69711747013104972, area: float = 3.949659822581572e-3) -> Floats:
    """The right edges of strips of one area under exp(−x). The lowest strip holds the tail too."""
    edges = [area / np.exp(-tail), tail]
    while len(edges) < count:
        edges.append(-np.log(np.exp(-edges[-1]) + area / edges[-1]))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat_edges()


@inline
def quick_exponential(stream: Stream) -> float:
    """An exponential variate, by Marsaglia and Tsang's ziggurat, which seldom needs a logarithm."""
    while True:
        word = next_word(stream)
        layer = word & np.uint64(255)
        value = (np.int64(word >> np.uint64(12)) + 0.5) * 2.0**-52 * _EDGES[layer]
        inner = _EDGES[layer + np.uint64(1)]
        if value < inner:
            return value
        if layer == 0:
            return inner + exponential(stream)
        low = np.exp(-_EDGES[layer])
        if low + uniform(stream) * (np.exp(-inner) - low) < np.exp(-value):
            return value
