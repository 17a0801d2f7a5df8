"""The mean of an expression over its draws, as an expression of the state.

The draws are integrated out from the last to the first. A power of one has a closed form, which may use the state and
earlier draws. Any other function of one is integrated numerically, and so must use neither.
"""

import math
import warnings
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise, product
from typing import Any

import numpy as np

from pdmp_fem.formulas.algebra import combine, times, total
from pdmp_fem.formulas.breakpoints import breakpoints
from pdmp_fem.formulas.draws import LAWS, Draw
from pdmp_fem.formulas.expression import LIMIT, Expression, evaluate, names

_HIGHEST, _MOST_TERMS = 8, 10**7
# A sum of coefficient × drawᵖ × shape, by (p, shape). Coefficients are free of the draw; shapes use nothing else.
_Terms = dict[tuple[int, Expression], Expression]


class NoMoment(ValueError):
    """The mean is not known. The argument is the draw's law."""


def expectation(expression: Expression, draws: Sequence[Draw]) -> Expression:
    for draw in reversed(draws):
        terms = _terms(expression, draw).items()
        expression = total([times(coefficient, _mean(draw, *key)) for key, coefficient in terms])
    return expression


def _sum(*parts: _Terms) -> _Terms:
    terms: _Terms = {}
    for key, coefficient in (pair for part in parts for pair in part.items()):
        terms[key] = combine("+", terms.get(key, 0.0), coefficient)
    return terms


def _product(left: _Terms, right: _Terms) -> _Terms:
    pairs = product(left.items(), right.items())
    return _sum(*({(p + q, times(f, g)): times(a, b)} for ((p, f), a), ((q, g), b) in pairs))


def _terms(part: Expression, draw: Draw) -> _Terms:
    if draw.name not in names(part) or not isinstance(part, tuple):
        return {(1, 1.0): 1.0} if part == draw.name else {(0, 1.0): part}
    operation, first, last = part[0], part[1], part[-1]
    if operation == LIMIT:
        return _terms(first, draw)
    if operation in ("+", "-", "negative"):
        signed = _product({(0, 1.0): 1.0 if operation == "+" else -1.0}, _terms(last, draw))
        return signed if operation == "negative" else _sum(_terms(first, draw), signed)
    if operation == "*":
        return _product(_terms(first, draw), _terms(last, draw))
    if operation == "/" and first != 1.0:
        return _product(_terms(first, draw), _terms(("/", 1.0, last), draw))
    if operation == "^" and isinstance(last, float) and last in range(1, _HIGHEST + 1):
        return _terms(times(*[first] * int(last)), draw)
    if operation == "where" and draw.name not in names(first):
        then, otherwise = _terms(part[2], draw), _terms(last, draw)
        return {key: ("where", first, then.get(key, 0.0), otherwise.get(key, 0.0)) for key in then | otherwise}
    if names(part) == {draw.name} or _is_chance(part, draw):
        return {(0, part): 1.0}
    if operation == "where":
        test = first if _is_chance(first, draw) else ("not", ("not", first))
        return _terms(("+", last, ("*", test, ("-", part[2], last))), draw)
    raise NoMoment(draw.law)


def _is_chance(part: Expression, draw: Draw) -> bool:
    """Whether this compares a uniform draw with something that is free of it, which may use the state."""
    if not isinstance(part, tuple) or part[0] not in ("<", "<=") or draw.law != "uniform":
        return False
    return draw.name in part[1:] and sum(draw.name in names(side) for side in part[1:]) == 1


def _mean(draw: Draw, power: int, shape: Any) -> Expression:
    if shape == 1.0:
        return _moment(draw.law, draw.arguments, power)
    chance = shape[1] if shape[0] == "*" and shape[1] == shape[2] else shape  # A test is its own square.
    if not power and _is_chance(chance, draw):
        (low, high), under = draw.arguments, chance[1] == draw.name
        share = combine("/", combine("-", chance[1 + under], low), combine("-", high, low))
        share = combine("min", combine("max", share, 0.0), 1.0)
        return share if under else combine("-", 1.0, share)
    if names(shape) != {draw.name} or not all(isinstance(argument, float) for argument in draw.arguments):
        raise NoMoment(draw.law)
    return _integral(draw, times(*[draw.name] * power, shape))


def _moment(law: str, arguments: Sequence[Expression], power: int) -> Expression:
    """The mean of a draw's power."""
    a, b = arguments[0], arguments[-1]

    def raised(x: Expression, k: int) -> Expression:
        return times(1.0, *[x] * k)

    def rising(x: Expression, k: int, step: float = 1.0) -> Expression:
        return times(1.0, *(combine("+", x, step * j) for j in range(k)))

    if not power:
        return 1.0
    if law == "uniform":
        return times(1 / (power + 1), total([times(raised(a, k), raised(b, power - k)) for k in range(power + 1)]))
    if law == "normal":
        weights = {k: float(math.comb(power, k) * math.prod(range(1, k, 2))) for k in range(0, power + 1, 2)}
        return total([times(weight, raised(a, power - k), raised(b, k)) for k, weight in weights.items()])
    if law == "lognormal":
        return combine("exp", combine("+", times(float(power), a), times(power**2 / 2, b, b)))
    if law == "beta":
        return combine("/", rising(a, power), rising(combine("+", a, b), power))
    if not LAWS[law].whole:
        return times(rising(a if law == "gamma" else 1.0, power), raised(b, power))
    from scipy.special import stirling2

    def factorial_moment(k: int) -> Expression:
        first = rising(a, k, -1.0) if law == "binomial" else rising(1.0, k) if law == "geometric" else 1.0
        return times(first, raised(b, k))

    return total([times(float(stirling2(power, k, exact=True)), factorial_moment(k)) for k in range(1, power + 1)])


def distribution(law: str, *arguments: Any) -> Any:
    """SciPy's law with these arguments."""
    from scipy import stats

    a, b = arguments[0], arguments[-1]
    return {
        "uniform": lambda: stats.uniform(a, b - a),
        "normal": lambda: stats.norm(a, b),
        "lognormal": lambda: stats.lognorm(b, scale=np.exp(a)),
        "exponential": lambda: stats.expon(scale=a),
        "gamma": lambda: stats.gamma(a, scale=b),
        "beta": lambda: stats.beta(a, b),
        "poisson": lambda: stats.poisson(a),
        "binomial": lambda: stats.binom(np.rint(a), b),
        "geometric": lambda: stats.geom(1 / (1 + a), loc=-1),
    }[law]()


def likely_range(law: str, *arguments: Any, rarity: float = 42.0) -> tuple[Any, Any]:
    """The least and the greatest whole value, but for tails of chance exp(−rarity): by Bernstein's inequality."""
    a, b = arguments[0], arguments[-1]
    if law == "geometric":
        with np.errstate(divide="ignore"):
            return 0 * a, np.ceil(rarity / np.log1p(1 / np.abs(a)))
    mean, variance, most = (a * b, a * b * (1 - b), np.rint(a)) if law == "binomial" else (a, a, np.inf)
    reach = rarity / 3 + np.sqrt(rarity**2 / 9 + 2 * rarity * variance)
    return np.maximum(np.floor(mean - reach), 0), np.minimum(np.ceil(mean + reach), most)


@lru_cache(maxsize=256)
def _integral(draw: Draw, function: Expression) -> float:
    """The mean of a function of one draw, to about 1e-9: by a sum, or by quadrature between its steps and kinks."""
    from scipy.integrate import quad

    with warnings.catch_warnings(action="ignore"):
        law = distribution(draw.law, *draw.arguments)
        if LAWS[draw.law].whole:
            low, high = likely_range(draw.law, *draw.arguments, rarity=600.0)
            values = np.arange(low, min(high, low + _MOST_TERMS) + 1)
            terms = law.pmf(values) * evaluate(function, {draw.name: values})
            mean, size = terms.sum(), np.abs(terms).sum()
            error = np.inf if high > values[-1] else abs(terms[-1]) * len(terms) * (high < law.support()[1])
        elif not law.std() > 0:  # It is a constant.
            mean = size = evaluate(function, {draw.name: _moment(draw.law, draw.arguments, 1)})
            error = 0.0
        else:
            chances = np.array([1e-250, 1e-100, 1e-30, 1e-16, 1e-8, 1e-4, 0.01, 0.1, 0.5])
            edges = np.unique([*law.ppf(chances[3:]), *law.isf(chances[3:])])
            cuts = np.concatenate([breakpoints(function, draw.name, *span) for span in pairwise(edges)])
            mean = size = error = 0.0
            # Each half is integrated over the logarithm of its tail's chance, so that far tails keep their digits.
            for quantile, tail in ((law.ppf, law.cdf(cuts)), (law.isf, law.sf(cuts))):

                def weighted(level: float, quantile: Any = quantile) -> float:
                    return float(np.exp(level) * evaluate(function, {draw.name: quantile(np.exp(level))}))

                levels = np.log(np.union1d(chances, tail[(tail > chances[0]) & (tail < 0.5)]))
                if len(levels) > 300:
                    raise NoMoment(draw.law)
                parts = np.array([quad(weighted, *span, epsabs=0, epsrel=1e-10) for span in pairwise(levels)])
                mean, size = mean + parts[:, 0].sum(), size + np.abs(parts[:, 0]).sum()
                error += parts[:, 1].sum() + 100 * abs(weighted(levels[0]))
    if not error <= 1e-8 * abs(size) < np.inf:
        raise NoMoment(draw.law)
    return float(mean)
