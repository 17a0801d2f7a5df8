"""The grammar of formulas. Text is never handed to `eval`."""

import math
import re
from collections.abc import Callable
from functools import lru_cache, reduce
from typing import NamedTuple

from pdmp_fem.errors import suggest
from pdmp_fem.formulas.draws import LAWS
from pdmp_fem.formulas.expression import FUNCTIONS, LIMIT, Expression
from pdmp_fem.formulas.lookup import Tabulated

WORDS = ("and", "or", "not", "pi", "inf")
# In any letter case, unless the user has taken that name.
CONSTANTS = {"pi": math.pi, "π": math.pi, "inf": math.inf}
MAX_LENGTH = 10_000
MAX_DEPTH = 200
MAX_PARTS = 20_000

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_LOWERED = str.maketrans(_RAISED, "0123456789+-")
_PASTED = str.maketrans(
    dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("×·⋅∙∗", "*")
    | dict.fromkeys("\u200b\u2060\u2061\ufeff", "")
    | {"÷": "/", "∕": "/", "≤": "<=", "≥": ">=", "≠": "!=", "∞": "inf"}
)

NAME = re.compile(r"[^\W\d²³¹][^\W²³¹]*")
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^<>(),])|(?P<other>\S)"
)
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_BINDING = {"or": 1, "and": 2, **dict.fromkeys(_COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "^": 8}
_NOT, _SIGN = 3, 7
# Functions that stand for other formulas, each with its number of arguments.
_ABBREVIATIONS: dict[str, tuple[int, Callable[..., Expression]]] = {
    "mod": (2, lambda a, b: ("-", a, ("*", b, ("floor", ("/", a, b))))),
    "ceil": (1, lambda x: ("-", 0.0, ("floor", ("negative", x)))),
    "sign": (1, lambda x: ("-", ("<", 0.0, x), ("<", x, 0.0))),
    "sinh": (1, lambda x: ("/", ("-", ("expm1", x), ("expm1", ("negative", x))), 2.0)),
    "cosh": (1, lambda x: ("/", ("+", ("exp", x), ("exp", ("negative", x))), 2.0)),
    "exprel": (1, lambda x: (LIMIT, ("/", ("expm1", x), x), _exprel_series(x), ("-", 1e-3, ("abs", x)))),
}
_ARITIES = {name: count for name, (count, _) in (FUNCTIONS | _ABBREVIATIONS).items()}
_ARITIES |= {name: len(law.arguments) for name, law in LAWS.items()}
FUNCTION_NAMES = tuple(_ARITIES)
# `integral` and `at` have this name as their last argument, so that they are never taken for constants.
DOMAIN = "the domain"
_SPATIAL = {"integral": 1, "at": 2}
_HINTS = {
    "=": "Write == to compare.",
    "&": "Write 'and'.",
    "|": "Write 'or', or abs(x).",
    ",": "Decimals are written with a point: 0.4.",
    "[": "Use round brackets.",
    "{": "Use round brackets.",
    "√": "Write sqrt(x).",
    "%": "Write a share as a number, as in 0.05; and a remainder as mod(x, y).",
    **dict.fromkeys("“”‘’\"'", "A formula has one pair of straight quotes around it, and none inside."),
}


class FormulaError(ValueError):
    """What is wrong with a formula. The caller adds the key."""


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


def _exprel_series(x: Expression) -> Expression:
    """Taylor's series of (exp(x) − 1)/x, which is exact to rounding where |x| < 1e-3."""
    series: Expression = 1 / 120
    for factorial in (24, 6, 2, 1):
        series = ("+", 1 / factorial, ("*", x, series))
    return series


def as_typed(text: str) -> str:
    """The text, with the signs of a printed page put as on a keyboard."""
    return re.sub(f"[{_RAISED}]+", lambda power: f"^({power[0].translate(_LOWERED)})", text.translate(_PASTED))


@lru_cache(maxsize=1024)
def parse(text: str, tables: tuple[Tabulated, ...] = ()) -> Expression:
    """The formula's expression, which may call these tables. Any draws are yet to be `hoisted`."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"the formula has {len(text)} characters, and the limit is {MAX_LENGTH}. Shorten it.")
    if re.search(r"(?<![\w.])0·\d", text):
        raise FormulaError(f"0· may begin a decimal or a product. {_HINTS[',']}")
    parser = _Parser(as_typed(text), tables)
    expression = parser.expression(0)
    if parser.next.kind != "end":
        raise parser.unexpected()
    if too_large(expression):
        raise _too_deep()
    return expression


def too_large(*expressions: Expression, depth: int = MAX_DEPTH, size: int = MAX_PARTS) -> bool:
    """Whether the expressions nest more than `depth` operations, or have more than `size` arguments between them.

    The parser's own depth does not tell: sums nest to the left, and chained comparisons repeat their middle.
    """
    level, parts = list(expressions), 0
    for _ in range(depth):
        level = [argument for part in level if isinstance(part, tuple) for argument in part[1:]]
        parts += len(level)
        if not level or parts > size:
            break
    return bool(level)


def _too_deep() -> FormulaError:
    return FormulaError(f"the formula nests or chains more than {MAX_DEPTH} operations. Simplify it.")


def _compare(sign: str, left: Expression, right: Expression) -> Expression:
    if sign == "!=":
        return ("not", ("==", left, right))
    return (sign.replace(">", "<"), right, left) if ">" in sign else (sign, left, right)


class _Parser:
    """A recursive-descent parser, by precedence climbing."""

    def __init__(self, text: str, tables: tuple[Tabulated, ...]) -> None:
        self.text, self.tables = text, {table.name: table for table in tables}
        self.tokens = [_Token("end", "", len(text) + 1)]
        for match in reversed(list(_TOKEN.finditer(text))):
            word = "^" if match[0] == "**" else match[0]
            self.tokens.append(_Token("sign" if word in WORDS[:3] else str(match.lastgroup), word, match.start() + 1))
        self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[-1]

    def unexpected(self, operand_due: bool = False) -> FormulaError:
        token, quoted = self.next, repr(self.text if len(self.text) <= 80 else self.text[:77] + "...")
        if token.kind == "end":
            return FormulaError(f"the formula {quoted} ends too soon. Add the missing term or ')'.")
        hint = _HINTS.get(token.text, "Formulas hold numbers, names, + - * / ^, comparisons and functions.")
        if not operand_due and (token.kind in ("number", "name") or token.text == "("):
            hint = "Write * to multiply, as in 2*x."
        return FormulaError(f"unexpected {token.text!r} at character {token.column} of {quoted}. {hint}")

    def take(self, sign: str) -> None:
        if self.next.text != sign:
            raise self.unexpected()
        self.tokens.pop()

    def expression(self, weakest: int) -> Expression:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise _too_deep()
        left = self.operand()
        while (binding := _BINDING.get(self.next.text.lower(), 0)) > weakest:
            if self.next.text in _COMPARISONS:
                left = self.chain(left)
            else:
                sign = self.tokens.pop().text.lower()
                left = (sign, left, self.expression(_SIGN if sign == "^" else binding))
        self.depth -= 1
        return left

    def chain(self, left: Expression) -> Expression:
        """Parse a chain of comparisons: a < b < c means a < b and b < c."""
        links = []
        while self.next.text in _COMPARISONS:
            sign = self.tokens.pop().text
            right = self.expression(_BINDING[sign])
            links.append(_compare(sign, left, right))
            left = right
        return reduce(lambda a, b: ("and", a, b), links)

    def operand(self) -> Expression:
        if self.next.kind not in ("number", "name") and self.next.text not in ("(", "-", "+", "not"):
            raise self.unexpected(operand_due=True)
        kind, text, _ = self.tokens.pop()
        if kind == "number":
            return float(text)
        if text.lower() == "not" and (kind == "sign" or self.next.kind in ("number", "name") or self.next.text == "("):
            return ("not", self.expression(_NOT))
        if kind == "name":
            return self.call(text) if self.next.text == "(" else {"pi": math.pi, "inf": math.inf}.get(text, text)
        if text == "(":
            inner = self.expression(0)
            self.take(")")
            return inner
        return self.expression(_SIGN) if text == "+" else ("negative", self.expression(_SIGN))

    def call(self, name: str) -> Expression:
        known = _ARITIES | _SPATIAL | {key: len(table.axes) for key, table in self.tables.items()}
        name, place = name.lower() if name.lower() in known and name not in self.tables else name, self.next.column
        if name not in known:
            raise FormulaError(f"'{name}' is not a function. To multiply, write {name}*(…). {suggest(name, known)}")
        self.take("(")
        arguments = [self.expression(0)]
        while self.next.text == ",":
            self.take(",")
            arguments.append(self.expression(0))
        self.take(")")
        wanted, chains = known[name], name in ("min", "max")
        if name in _SPATIAL and name not in self.tables and (len(arguments) == 1) == (name == "integral"):
            return (name, *arguments, DOMAIN)
        if chains and len(arguments) >= 2:
            return reduce(lambda a, b: (name, a, b), arguments)
        if len(arguments) != wanted:
            takes = {1: "one argument", 2: "two arguments", 3: "three arguments"}[wanted]
            takes += " or more" * (chains or name == "at")
            hint = f"Write {name}({', '.join(LAWS[name].arguments)})." if name in LAWS else _HINTS[","]
            raise FormulaError(f"{name} takes {takes}, not {len(arguments)}. {hint}")
        if name in self.tables:
            return (self.tables[name], *arguments)
        if name in LAWS:  # Its place tells it from another call with the same arguments.
            return (name, float(place), *arguments)
        return _ABBREVIATIONS[name][1](*arguments) if name in _ABBREVIATIONS else (name, *arguments)
