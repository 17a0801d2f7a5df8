"""The operator L = div(m ∇) + R, as a weighted sum of terms that are assembled once."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.formulas.field import Field

ISOTROPIC = (-1, -1)


class Term(NamedTuple):
    """Multiplication by `shape`; or, with an `entry`, mutation whose matrix has `shape` there and at its mirror."""

    shape: Field
    entry: tuple[int, int] | None = None


@dataclass(frozen=True)
class Operator:
    terms: tuple[tuple[Term, float], ...]

    @classmethod
    @lru_cache(maxsize=256)
    def of(cls, field: Field, entry: tuple[int, int] | None = None) -> "Operator":
        return combination((factor, cls(((Term(shape, entry), 1.0),))) for factor, shape in field.terms())

    @property
    def smooth(self) -> bool:
        """Whether no coefficient can have a step."""
        return all(term.shape.smooth for term, _ in self.terms)

    def growth(self, points: Floats) -> Floats:
        """R at points whose first axis is the trait."""
        values = (weight * term.shape(points) for term, weight in self.terms if term.entry is None)
        return sum(values, np.zeros(points.shape[1:]))

    def mutations(self) -> dict[Field, Floats]:
        """m as Σ shape × constant matrix."""
        matrices: dict[Field, Floats] = {}
        for (shape, entry), weight in self.terms:
            if entry is not None:
                size = len(shape.traits)
                part = np.eye(size) * (entry == ISOTROPIC)
                part[entry] = part[entry[::-1]] = 1
                matrices[shape] = matrices.get(shape, 0) + weight * part
        return matrices

    def mutation(self, points: Floats) -> Floats:
        """m at each point, as (…, trait, trait)."""
        values = (shape(points)[..., None, None] * matrix for shape, matrix in self.mutations().items())
        return sum(values, np.zeros((*points.shape[1:], len(points), len(points))))

    def slowest_mixing(self, points: Floats) -> float:
        """Roughly the least rate at which mutation alone evens a density out over these points' bounding box."""
        mean = self.mutation(points[:, :: 1 + points.shape[1] // 1000]).mean(axis=0)
        return float((np.diag(mean) * (np.pi / np.ptp(points, axis=1)) ** 2).min())


def combination(parts: Iterable[tuple[float, Operator]]) -> Operator:
    """Σ factor × operator. A term of weight 0 is kept, so that the points of a sweep have the same terms."""
    weights: dict[Term, float] = defaultdict(float)
    for factor, operator in parts:
        for term, weight in operator.terms:
            weights[term] += factor * weight
    return Operator(tuple(weights.items()))


class Family(NamedTuple):
    """Operators that share their parts: number k is Σ weights[k, q] × parts[q]."""

    parts: Sequence[Operator]
    weights: Floats

    def member(self, k: int) -> Operator:
        return combination(zip(self.weights[k], self.parts, strict=True))

    def select(self, members: Sequence[int] | slice) -> "Family":
        return Family(self.parts, self.weights[members])


def family(operators: Sequence[Operator]) -> Family:
    """Operators with the same terms. The terms whose weights do not vary are merged into one part."""
    terms = [term for term, _ in operators[0].terms]
    weights = np.array([[weight for _, weight in operator.terms] for operator in operators])
    varies = np.ptp(weights, axis=0) > 0
    fixed = Operator(tuple(pair for pair, flag in zip(operators[0].terms, varies, strict=True) if not flag))
    parts = [fixed, *(Operator(((term, 1.0),)) for term, flag in zip(terms, varies, strict=True) if flag)]
    return Family(parts, np.column_stack([np.ones(len(operators)), weights[:, varies]]))
