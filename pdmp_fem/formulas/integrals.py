"""Integrals and point values in formulas. Each gets a name, and stands in the formula as a variable would."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, Literal, NamedTuple

from pdmp_fem.formulas.algebra import STEPWISE, combine, derivative, replace, times, total
from pdmp_fem.formulas.expression import LIMIT, Expression, names, operations
from pdmp_fem.formulas.limits import with_limits
from pdmp_fem.formulas.parser import DOMAIN, FormulaError

OTHER = "_other"
_MOST_TERMS = 64


class Integral(NamedTuple):
    """A number or a function that is taken from a formula of the place.

    A number is the `formula`'s integral, its value at a `place`, or its sum over some `sites`. A function is the
    integral over the other point: of a constant `kernel` times the formula there, or of a formula of both points.
    """

    kind: Literal["integral", "at", "sum", "kernel", "pairs"]
    formula: Expression
    place: tuple[Expression, ...] = ()
    sites: str = ""
    kernel: Expression = 1.0

    @property
    def uses(self) -> frozenset[str]:
        """The names that it reads, at either point."""
        found = frozenset().union(*map(names, (self.formula, *self.place)))
        return found | {name.removesuffix(OTHER) for name in found}

    @property
    def has_place(self) -> bool:
        return self.kind in ("kernel", "pairs")


def density(count: str) -> str:
    """The name of Σ nᵢ δᵢ, for a site's count n. At the sites themselves, it is each one's own count."""
    return f"{count} density"


def products(part: Expression, mixed: Callable[[Expression], bool]) -> list[list[Expression]]:
    """The expression as a sum of products. Only the parts that are `mixed` are multiplied out."""
    if not isinstance(part, tuple) or not mixed(part) or part[0] not in ("+", "-", "negative", "*", "/"):
        return [[part]]
    first, last = products(part[1], mixed), products(part[-1], mixed)
    if part[0] == "/":
        last = [[combine("/", 1.0, factor) for factor in (last[0] if len(last) == 1 else [part[2]])]]
    if part[0] in ("*", "/"):
        return [a + b for a in first for b in last] if len(first) * len(last) <= _MOST_TERMS else [[part]]
    return (first if part[0] != "negative" else []) + (last if part[0] == "+" else [[-1.0, *term] for term in last])


def separated(part: Expression, kind: Callable[[Expression], int | None], kinds: int) -> list[list[Any]] | None:
    """The expression as a sum of terms, each with one factor of each kind; or None if a factor has no `kind`."""
    terms = products(part, lambda inner: kind(inner) is None)
    if any(kind(factor) is None for term in terms for factor in term):
        return None
    return [[times(1.0, *(factor for factor in term if kind(factor) == k)) for k in range(kinds)] for term in terms]


def is_affine(part: Expression, variables: Collection[str]) -> bool:
    """Whether the expression is plainly of the first degree in these names."""
    stepped = (
        inner if inner[0] != "where" else inner[1] for inner in operations(part) if inner[0] in (*STEPWISE, "where")
    )
    slopes = (derivative(part, name) for name in names(part).intersection(variables))
    return not any(names(inner).intersection(variables) for inner in (*stepped, *slopes))


def without(part: Expression, variables: Iterable[str]) -> Expression:
    """What is left of an affine expression where these names are 0."""
    zeros = dict.fromkeys(names(part).intersection(variables), 0.0)
    return replace(part, zeros, simplify=True) if zeros else part


def largest_parts(part: Expression, test: Callable[[frozenset[str]], bool]) -> list[Expression]:
    """The largest parts that have names, and whose names pass the test."""
    if not names(part) or test(names(part)):
        return [part] if names(part) else []
    return [
        found for argument in (part[1:] if isinstance(part, tuple) else ()) for found in largest_parts(argument, test)
    ]


def with_parts(part: Expression, parts: dict[Expression, Expression]) -> Expression:
    """The expression, with others in place of these parts."""
    if part in parts or not isinstance(part, tuple):
        return parts.get(part, part)
    return (part[0], *(with_parts(argument, parts) for argument in part[1:]))


class Integrals:
    """Those found so far, by name, each after those that it uses. `counts` are the sites'."""

    def __init__(self, traits: Sequence[str], fields: Collection[str], counts: Collection[str]) -> None:
        self.traits, self.fields, self.counts = frozenset(traits), frozenset(fields), tuple(counts)
        self.named: dict[str, Integral] = {}
        self.keys: dict[str, str] = {}  # Where each first stood.
        self.key = ""

    @property
    def varying(self) -> frozenset[str]:
        """The names that have a place, but for the traits."""
        nonlocal_terms = (name for name, integral in self.named.items() if integral.has_place)
        return self.fields.union(nonlocal_terms, map(density, self.counts))

    def placed(self, part: Expression) -> frozenset[str]:
        return names(part) & (self.traits | self.varying)

    def others(self, part: Expression) -> frozenset[str]:
        return names(part) & {name + OTHER for name in (*self.traits, *self.varying, *self.counts)}

    def as_densities(self, part: Expression, counts: Collection[str] | None = None) -> Expression:
        return replace(part, {count: density(count) for count in (self.counts if counts is None else counts)})

    def at_other(self, part: Expression) -> Expression:
        """A formula of the place, taken at the other point."""
        return replace(part, {name: name + OTHER for name in (*self.traits, *self.varying, *self.counts)})

    def require_linear(self, part: Expression) -> None:
        for count in (count for count in self.counts if density(count) in names(part)):
            if not is_affine(part, set(map(density, self.counts))):
                raise FormulaError(
                    f"here the sites' count {count} is a density of points or peaks, so the formula must be linear in "
                    "such counts. Give the sites one more count, which the jumps keep equal to the product or power."
                )

    def name(self, integral: Integral, name: str = "") -> str:
        integral = integral._replace(formula=with_limits(integral.formula), kernel=with_limits(integral.kernel))
        name = name or next((name for name, known in self.named.items() if known == integral), "")
        name = name or f"{'nonlocal term' if integral.has_place else 'integral'} {len(self.named)}"
        self.named.setdefault(name, integral)
        self.keys.setdefault(name, self.key)
        return name

    def hoist(self, part: Expression) -> Expression:
        """The expression with names in place of its integrals and point values."""
        if not isinstance(part, tuple) or DOMAIN not in names(part):
            return part
        if part[0] == LIMIT:  # Its other parts differentiate the integrals.
            return self.hoist(part[1])
        arguments = [self.hoist(argument) for argument in part[1:]]
        if part[0] == "integral":
            return self._nonlocal(arguments[0]) if self.others(arguments[0]) else self._local(arguments[0])
        return self._point_value(arguments[0], arguments[1:-1]) if part[0] == "at" else (part[0], *arguments)

    def _point_value(self, formula: Expression, place: Sequence[Expression]) -> Expression:
        if len(place) != len(self.traits):
            raise FormulaError(
                f"at(f, …) takes {len(self.traits)} after f, a coordinate for each trait, not {len(place)}."
            )
        if self.others(formula) or any(self.placed(y) or self.others(y) for y in place):
            raise FormulaError(
                "at(f, …) is f at one place, so its coordinates cannot use a trait or a field, nor f an _other "
                "name. To "
                "couple two places, write an integral with _other names."
            )
        return self.name(Integral("at", formula, tuple(place)))

    def _local(self, formula: Expression) -> Expression:
        """Where it is linear in the fields, what has no place is taken outside, and leaves constant weights."""
        self.require_linear(formula := self.as_densities(formula))

        def kind(part: Expression) -> int | None:
            return 1 if names(part) <= self.traits else 2 if part in self.varying else None if self.placed(part) else 0

        terms, weights = separated(formula, kind, 3), dict[tuple[Expression, Expression], list[Expression]]()
        if terms is None or any(isinstance(term[2], tuple) for term in terms):
            return self.name(Integral("integral", formula))
        for factor, weight, field in terms:
            weights.setdefault((factor, field), []).append(weight)
        parts = ((factor, times(total(own), field)) for (factor, field), own in weights.items())
        return total([times(factor, self.name(Integral("integral", integrand))) for factor, integrand in parts])

    def _nonlocal(self, formula: Expression) -> Expression:
        for count in names(formula).intersection(self.counts):
            raise FormulaError(f"in an integral over the other point, write the sites' count as {count}{OTHER}.")
        back: dict[str, Expression] = {name + OTHER: name for name in (*self.traits, *self.varying)}
        back |= {count + OTHER: density(count) for count in self.counts}
        self.require_linear(replace(formula, back))
        coordinates = self.traits | {trait + OTHER for trait in self.traits}

        def kind(part: Expression) -> int | None:
            here, there = self.placed(part), self.others(part)
            return 0 if not there else 1 if names(part) <= coordinates else None if here else 2

        terms = separated(formula, kind, 3)
        if terms is None:
            return self.name(Integral("pairs", replace(formula, {n + OTHER: density(n) + OTHER for n in self.counts})))
        return total(
            [
                times(outside, self.name(Integral("kernel", replace(source, back), kernel=kernel)))
                if self.placed(kernel)
                else times(outside, self._local(replace(times(kernel, source), back)))
                for outside, kernel, source in terms
            ]
        )
