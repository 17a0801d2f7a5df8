"""Exact variates of the laws that formulas may draw from, at any arguments.

Gammas are Marsaglia and Tsang's. A large Poisson or binomial is split at the order statistic nearest its mean, as in
Ahrens and Dieter (1974), which takes the root of the mean each time; a small one is by inversion.
"""

import numpy as np

from pdmp_fem.compiled.kernels import inline, kernel
from pdmp_fem.formulas.draws import MOST
from pdmp_fem.jumps.streams import Stream, normal_pair, quick_exponential, uniform

# In the order of `LAWS`.
UNIFORM, NORMAL, LOGNORMAL, EXPONENTIAL, GAMMA, BETA, POISSON, BINOMIAL, GEOMETRIC = range(9)
_SMALL = 24.0  # Under this mean, inversion is the quicker.


@kernel
def _large_gamma(stream: Stream, shape: float) -> float:
    """A gamma variate of shape 1 or more."""
    d = shape - 1 / 3
    c, spare = 1 / np.sqrt(9 * d), np.nan
    while True:
        x, spare = normal_pair(stream) if np.isnan(spare) else (spare, np.nan)
        w, u = c * x, uniform(stream)
        # The second test is written so that a huge shape does not cancel its digits.
        if w > -1 and (u < 1 - 0.0331 * x**4 or np.log(u) < x * x / 2 + d * (3 * np.log1p(w) - w * (3 + w * (3 + w)))):
            return d * (1 + w) ** 3


@kernel
def _log_gamma(stream: Stream, shape: float) -> float:
    """The logarithm of a gamma variate, which for a tiny shape is too small to hold."""
    return np.log(_large_gamma(stream, shape + 1)) - quick_exponential(stream) / shape


@kernel
def _beta(stream: Stream, a: float, b: float) -> float:
    if min(a, b) >= 1:
        return 1 / (1 + _large_gamma(stream, b) / _large_gamma(stream, a))
    odds = _log_gamma(stream, a) - _log_gamma(stream, b)
    return 1 / (1 + np.exp(-odds)) if odds > 0 else np.exp(odds) / (1 + np.exp(odds))


@kernel
def _by_inversion(stream: Stream, first: float, scale: float, slope: float) -> float:
    """A count with P(0) = `first` and P(k + 1) = P(k) × (scale − slope × k) / (k + 1)."""
    while True:
        level, count, chance = uniform(stream), 0.0, first
        while level > chance > 0:
            level -= chance
            chance *= (scale - slope * count) / (count + 1)
            count += 1
        if chance > 0:  # Else rounding has left the level over the whole sum.
            return count


@kernel
def _binomial(stream: Stream, n: float, p: float, q: float) -> float:
    """Successes in n trials. Both p and q = 1 − p are given, so that neither loses its digits."""
    base, sign = 0.0, 1.0
    while True:
        if p > q:
            base, sign, p, q = base + sign * n, -sign, q, p
        if n * p < _SMALL:
            return base + sign * _by_inversion(stream, np.exp(n * np.log1p(-p)), n * (p / q), p / q)
        rank = np.floor((n + 1) * p)
        value = _beta(stream, rank, n + 1 - rank)
        if value <= p:
            base, n, p, q = base + sign * rank, n - rank, (p - value) / (1 - value), q / (1 - value)
        else:
            n, p, q = rank - 1, p / value, (value - p) / value


@kernel
def _poisson(stream: Stream, mean: float) -> float:
    base = 0.0
    while mean >= _SMALL:
        rank = np.floor(mean)
        arrival = _large_gamma(stream, rank)
        if arrival > mean:
            return base + _binomial(stream, rank - 1, mean / arrival, (arrival - mean) / arrival)
        base, mean = base + rank, mean - arrival
    return base + _by_inversion(stream, np.exp(-mean), mean, 0.0)


@inline
def variate(stream: Stream, law: int, a: float, b: float) -> float:
    """A variate of the law with these arguments; or NaN, if they are impossible. An unused argument must be 0."""
    if not (np.isfinite(a) and np.isfinite(b)):
        return np.nan
    if law == UNIFORM:
        return a + (b - a) * uniform(stream) if a <= b else np.nan
    if law <= LOGNORMAL:
        value = a + b * normal_pair(stream)[0] if b >= 0 else np.nan
        return value if law == NORMAL else np.exp(value)
    if law == BINOMIAL:
        n = np.rint(a)
        return _binomial(stream, n, b, 1 - b) if abs(a - n) < 1e-9 and 0 <= n <= MOST and 0 <= b <= 1 else np.nan
    if a < 0 or b < 0 or (law >= POISSON and a > MOST):
        return np.nan
    if law == EXPONENTIAL:
        return a * quick_exponential(stream)
    if law == GAMMA:
        return b * _large_gamma(stream, a) if a >= 1 else np.exp(_log_gamma(stream, a) + np.log(b))
    if law == BETA:
        return _beta(stream, a, b) if a > 0 and b > 0 else np.nan
    return _poisson(stream, a) if law == POISSON else np.floor(quick_exponential(stream) / np.log1p(1 / abs(a)))
