"""Where formulas can change abruptly while their variables flow.

A *switch* is a comparison or a floor. It gets a name, and is held at its value through each step of the flow, so the
step sees smooth formulas, and ends where a switch flips. A *gauge* is the argument of a function that could make a
smooth pulse, scaled so that a step in which it moves by 1 or less cannot hide one.
"""

import math
from collections.abc import Collection

from pdmp_fem.formulas.algebra import combine, derivative
from pdmp_fem.formulas.expression import BLEND, LIMIT, Expression, linear_terms, names
from pdmp_fem.formulas.lookup import Tabulated


def _clamped(part: Expression, limit: float, width: float) -> Expression:
    return ("/", ("min", ("max", part, -limit), limit), width)


def _log_size(part: Expression) -> Expression:
    return ("log", ("max", ("abs", part), 1e-40))


def _as_crossing(comparison: tuple) -> Expression | None:
    """A condition that only touches its value, as cos(t) == 1 does, in a form that crosses it; or None.

    Rounding makes a touch last for 1e-8, or never happen.
    """
    terms = linear_terms(("-", *comparison[1:]))
    varying = [(factor, shape) for factor, shape in terms if shape != 1.0]
    if len(varying) != 1 or not varying[0][0] or not isinstance(shape := varying[0][1], tuple):
        return None
    factor, (operation, inner, *rest) = varying[0][0], shape
    level = -sum(term[0] for term in terms if term[1] == 1.0) / factor
    at_most, at_least = (comparison[0] == "==" or side * factor > 0 for side in (1, -1))
    if operation in ("sin", "cos") and ((level == 1 and at_least) or (level == -1 and at_most)):
        phase = math.pi / 2 * (level if operation == "sin" else 1 - level)
        return ("==", ("sin", ("/", combine("-", inner, phase), 2.0)), 0.0)
    if operation == "tan" and level == 0 and at_most and at_least:
        return ("==", ("sin", inner), 0.0)
    even = operation == "^" and isinstance(rest[0], float) and rest[0] > 0 and rest[0] % 2 == 0
    if not (even or operation == "abs" or (operation == "*" and rest[0] == inner)):
        return None
    if level == 0 and at_most:
        return ("==", inner, 0.0)
    bounded = isinstance(inner, tuple) and inner[0] in ("sin", "cos")
    return ("or", ("==", inner, 1.0), ("==", inner, -1.0)) if bounded and level == 1 and at_least else None


class Switches:
    """The switches and gauges found in some formulas. Inner switches come before those that use them.

    `moving` names follow the flow. `noisy` names move without one, as in a diffusion, and need only comparisons.
    """

    def __init__(self, moving: Collection[str], noisy: Collection[str] = ()) -> None:
        self.moving, self.noisy = frozenset(moving), frozenset(noisy)
        self.named: dict[Expression, str] = {}
        self.gauges: dict[Expression, None] = {}

    def hold(self, part: Expression, guard: Expression = 1.0) -> Expression:
        """The expression with names in place of its switches. `guard` is 0 in a branch that is not taken."""
        if not isinstance(part, tuple) or not names(part) & (self.moving | self.noisy):
            return part
        operation, moves = part[0], bool(names(part) & self.moving)
        if operation == LIMIT:  # Its other parts change nothing but rounding errors.
            return (LIMIT, self._hold_quotient(part[1], guard), *part[2:])
        if isinstance(operation, Tabulated):
            return self.hold(operation.lowered(part[1:]), guard)
        if operation in ("==", "<=") and (crossing := _as_crossing(part)) is not None:
            return self.hold(crossing, guard)
        a = self.hold(part[1], guard)
        if operation in ("where", "and", "or"):
            a = self._truth(part[1], a)
            taken, other = (("and", guard, test) for test in (a, ("not", a)))
            if operation == "where":
                return ("where", a, self.hold(part[2], taken), self.hold(part[3], other))
            return (operation, a, self._truth(part[2], self.hold(part[2], taken if operation == "and" else other)))
        b = self.hold(part[2], guard) if len(part) > 2 else a
        if operation == "==":
            # Half the sign of the difference: a value that changes sign has passed through equality.
            return ("==", self._name(("*", 0.5, ("-", ("<", a, b), ("<", b, a)))), 0.0)
        if operation == "not":
            return ("not", self._truth(part[1], a))
        if operation in ("<", "<="):
            opposite = ("<=" if operation == "<" else "<", b, a)
            return ("not", self.named[opposite]) if opposite in self.named else self._name((operation, a, b))
        if moves and operation == "floor":
            return self._name(("floor", a))
        if moves and operation == "abs":
            return ("where", self._name(("<", a, 0.0)), ("negative", a), a)
        if moves and operation in ("min", "max"):
            return ("where", self._name(("<", a, b)), *((a, b) if operation == "min" else (b, a)))
        if (gauge := self._gauge(operation, a, b)) is not None and names(gauge) & self.moving:
            self.gauges[combine("where", guard, gauge, 0.0)] = None
        return (operation, a, b)[: len(part)]

    def condition(self, part: Expression) -> Expression:
        return self._truth(part, self.hold(part))

    def soften(self, held: Expression) -> Expression:
        """The held expression, in which a comparison may also be a weight from 0 to 1, as in Filippov's sliding."""
        comparisons = {name for switch, name in self.named.items() if switch[0] in ("<", "<=")}  # type: ignore[index]

        def logical(part: Expression) -> bool:
            return part in comparisons if not isinstance(part, tuple) else part[0] in ("not", "and", "or")

        def softened(part: Expression) -> Expression:
            if not isinstance(part, tuple) or not names(part) & comparisons:
                return part
            operation, (a, *rest) = part[0], map(softened, part[1:])
            if operation not in ("where", "not", "and", "or"):
                return (operation, a, *rest)
            if operation in ("and", "or"):
                b = rest[0] if logical(part[2]) else ("and", 1.0, rest[0])
                rest = [b, 0.0] if operation == "and" else [1.0, b]
            return (BLEND if logical(part[1]) else "where", a, *(rest or [0.0, 1.0]))

        return softened(held)

    def _hold_quotient(self, quotient: Expression, guard: Expression) -> Expression:
        """`hold`, for a quotient with a limit. Its denominator gets no gauge, as steps would vanish beside its zero."""
        if isinstance(quotient, tuple) and quotient[0] == "/":
            return ("/", self.hold(quotient[1], guard), self.hold(quotient[2], guard))
        return self.hold(quotient, guard)

    def _truth(self, part: Expression, held: Expression) -> Expression:
        """A number that serves as a condition is true where it is not 0."""
        return ("not", self.hold(("==", part, 0.0))) if names(held) & self.moving else held

    def _name(self, switch: Expression) -> str:
        return self.named.setdefault(switch, f"switch {len(self.named)}")

    def _gauge(self, operation: str, a: Expression, b: Expression) -> Expression | None:
        if operation in ("exp", "expm1"):
            return _clamped(a, 40.0, 4.0)
        if operation in ("tanh", "erf", "erfc"):
            return _clamped(a, 20.0, 3.0)
        if operation == "atan":
            return ("*", 2.0, ("atan", a))
        if operation in ("sin", "cos", "tan"):
            return ("/", a, 2.0)
        if operation == "/" and not self._linear(b):
            return ("/", _log_size(b), 2.0)
        if operation == "^" and not (isinstance(b, float) and (0 <= b <= 8 or (abs(b) <= 2 and self._linear(a)))):
            return _clamped(("*", b, _log_size(a)), 40.0, 3.0)
        return None

    def _linear(self, part: Expression) -> bool:
        return not any(names(derivative(part, name)) & self.moving for name in names(part) & self.moving)
