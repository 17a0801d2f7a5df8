"""One random stream for each path: Blackman and Vigna's xoshiro256++, keyed by the seed and the path's number."""

import numpy as np
from numpy.typing import NDArray

from pdmp_fem.compiled.kernels import inline

Stream = NDArray[np.uint64]


@inline
def mix(word: np.uint64) -> np.uint64:
    """One step of SplitMix64: a bijection in which each bit of the output depends on all of the input."""
    word = word + np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inline
def open_stream(stream: Stream, seed: int, path: int) -> None:
    """No two pairs of seed and path start in the same state."""
    key = mix(np.uint64(seed))
    stream[0] = mix(key + mix(np.uint64(path)))
    stream[1] = mix(key ^ stream[0])
    stream[2] = mix(stream[1])
    stream[3] = mix(stream[2] + stream[0])


@inline
def _rotate(word: np.uint64, places: int) -> np.uint64:
    return (word << np.uint64(places)) | (word >> np.uint64(64 - places))


@inline
def next_word(stream: Stream) -> np.uint64:
    a, b, c, d = stream[0], stream[1], stream[2] ^ stream[0], stream[3] ^ stream[1]
    word = _rotate(a + stream[3], 23) + a
    stream[0], stream[1], stream[2], stream[3] = a ^ d, b ^ c, c ^ (b << np.uint64(17)), _rotate(d, 45)
    return word


@inline
def uniform(stream: Stream) -> float:
    """In (0, 1), never at either end."""
    return (np.int64(next_word(stream) >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def exponential(stream: Stream) -> float:
    return -np.log(uniform(stream))


@inline
def normal_pair(stream: Stream) -> tuple[float, float]:
    """Marsaglia's polar method."""
    while True:
        a, b = 2 * uniform(stream) - 1, 2 * uniform(stream) - 1
        square = a * a + b * b
        if square < 1:
            scale = np.sqrt(-2 * np.log(square) / square)
            return a * scale, b * scale
