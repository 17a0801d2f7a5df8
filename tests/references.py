"""Solutions that share no code with the package."""

import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import solve_ivp


def gaussian(centre, g=0.008):
    return lambda x: np.exp(-((x - centre) ** 2) / (2 * g)) / (10 * np.sqrt(g))


class Spectral:
    """Galerkin's method on (0, 1), with orthonormal Legendre polynomials."""

    def __init__(self, size=64):
        points, weights = legendre.leggauss(4 * size)
        self.x, self.weights, self.norms = (points + 1) / 2, weights / 2, np.sqrt(2 * np.arange(size) + 1)
        self.values = self.at(self.x)
        self.slopes = 2 * legendre.legval(points, legendre.legder(np.eye(size))).T * self.norms

    def at(self, x):
        return legendre.legvander(2 * x - 1, len(self.norms) - 1) * self.norms

    def _weights(self, f):
        return self.weights * (f(self.x) if callable(f) else f)

    def load(self, f):
        return self._weights(f) @ self.values

    def mass(self, f):
        return self.values.T * self._weights(f) @ self.values

    def stiffness(self, m):
        return self.slopes.T * self._weights(m) @ self.slopes


def stiff(slope, start, times):
    return solve_ivp(slope, (0, times[-1]), start, "LSODA", times, rtol=1e-11, atol=1e-12).y.T


class Xoshiro:
    """xoshiro256++ and SplitMix64, from their published definitions, keyed as the manual says."""

    MASK = 2**64 - 1

    def __init__(self, seed, path):
        key = self.mix(seed)
        a = self.mix(key + self.mix(path))
        b = self.mix(key ^ a)
        self.state = [a, b, self.mix(b), self.mix(self.mix(b) + a)]

    @classmethod
    def mix(cls, z):
        z = (z + 0x9E3779B97F4A7C15) & cls.MASK
        z = ((z ^ z >> 30) * 0xBF58476D1CE4E5B9) & cls.MASK
        z = ((z ^ z >> 27) * 0x94D049BB133111EB) & cls.MASK
        return z ^ z >> 31

    def word(self):
        def rotate(x, k):
            return (x << k | x >> (64 - k)) & self.MASK

        s = self.state
        result, shifted = (rotate((s[0] + s[3]) & self.MASK, 23) + s[0]) & self.MASK, (s[1] << 17) & self.MASK
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= shifted
        s[3] = rotate(s[3], 45)
        return result

    def uniform(self):
        return ((self.word() >> 12) + 0.5) / 2**52
