import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pdmp_fem.compiled.kernels import entry
from pdmp_fem.formulas.expression import evaluate, linear_terms, substitute
from pdmp_fem.formulas.intervals import enclose, translate
from pdmp_fem.formulas.parser import FormulaError, parse
from pdmp_fem.models.table import Table

UNARY = ["-", "exp", "log", "sqrt", "abs", "floor", "sin", "cos", "tan", "tanh", "erf", "not"]
BINARY = ["+", "-", "*", "/", "^", "<", "<=", ">", "==", "!=", " and ", " or "]
formulas = st.recursive(
    st.sampled_from(["x", "y", "0", "1", "2", "3", "0.5"]),
    lambda inner: (
        st.builds("({}({}))".format, st.sampled_from(UNARY), inner)
        | st.builds("({}{}{})".format, inner, st.sampled_from(BINARY), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner)
        | st.builds("where({}, {}, {})".format, inner, inner, inner)
    ),
    max_leaves=5,
)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -9),
        ("2^-1", 0.5),
        ("2**3^2", 512),
        ("2^-1*4", 2),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("1 < x <= 3", 1),
        ("1 < x < 2", 0),
        ("not x > 5 and x != 2 or 0", 1),
        ("x < 0 and log(-x) < 1", 0),
        ("min(4, x, 5) + max(1, 2)", 5),
        ("where(x > 0, 1, log(-1))", 1),
        ("lambda * ρ + E", 11),
        ("floor(floor) + cos(pi)", 6),
        ("erf(1)", math.erf(1)),
        ("1.e1 + .5", 10.5),
        ("−x² × 2·10⁻¹ ÷ 2", -0.9),
        ("SQRT(x + 1) ≤ 2 AND NOT x ≠ 3", 1),
    ],
)
def test_values(text, value):
    assert evaluate(parse(text), {"x": 3.0, "lambda": 2.0, "ρ": 5.0, "E": 1.0, "floor": 7.5}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("0,4", "point"),
        ("2x", r"\* to multiply"),
        ("x.__class__", "unexpected"),
        ("__import__('os')", "not a function"),
        ("exq(1)", "Did you mean 'exp'"),
        ("exp(1, 2)", "one argument"),
        ("(1 + ", "ends too soon"),
        ("x = 1", "=="),
        ("(" * 500 + "1" + ")" * 500, "Simplify"),
        ("+".join("x" * 3000), "Simplify"),
    ],
)
def test_refusals(text, hint):
    with pytest.raises(FormulaError, match=hint):
        parse(text)


def test_a_comparison_does_not_hide_what_is_undefined():
    assert np.isnan(evaluate(parse("log(x) > 0"), {"x": -1.0}))


@given(formulas)
def test_linear_terms_add_up(text):
    values, expression = {"x": np.linspace(-2, 2, 7) + 0.1, "y": 0.7}, substitute(parse(text), {})
    whole = evaluate(expression, values)
    with np.errstate(all="ignore"):
        parts = sum(factor * evaluate(shape, values) for factor, shape in linear_terms(expression))
    whole, parts = np.broadcast_arrays(whole, parts)
    finite = np.isfinite(whole) & np.isfinite(parts)
    np.testing.assert_allclose(parts[finite], whole[finite], rtol=1e-9, atol=1e-9)


def test_parameters_that_enter_linearly_leave_the_shapes_alone():
    def shapes(**values):
        return [shape for _, shape in linear_terms(substitute(parse("a + b*exp(-x^2/g)/(2*b + 1)"), values))]

    assert shapes(a=1.0, b=2.0, g=1.0) == shapes(a=0.0, b=5.0, g=1.0) != shapes(a=1.0, b=2.0, g=2.0)


@entry
def bounds(program, low, high):
    return enclose(program, low, high)


@given(formulas, st.sampled_from([-2.3, -1.0, -0.1, 0.0, 0.4, 1.5]), st.sampled_from([0, 0.1, 1, 4]), st.floats(-2, 2))
def test_intervals_hold_every_value(text, start, width, level):
    x, expression = np.linspace(start, start + width, 9), parse(text)
    values = np.broadcast_to(evaluate(expression, {"x": x, "y": 0.7}), x.shape)
    program = translate(("<", expression, level), ["x", "y"])
    surely, possibly = bounds(program, np.array([x[0], 0.7]), np.array([x[-1], 0.7]))
    if np.isfinite(values).all() and np.abs(values - level).min() > 1e-9:
        assert surely <= (values < level).min()
        assert possibly >= (values < level).max()
        assert width or surely == possibly


TERMS = st.recursive(
    st.sampled_from(["x", "y", "2", "3", "0.5", "1e-1", "pi"]),
    lambda inner: (
        st.builds("{}{}{}".format, inner, st.sampled_from(["+", " - ", "*", "/", "^", "**", "*-", "^-"]), inner)
        | st.builds(
            "{}({})".format, st.sampled_from(["", "-", "exp", "log", "sqrt", "abs", "floor", "sin", "tanh"]), inner
        )
        | st.builds("-{}".format, inner)
    ),
    max_leaves=9,
)


@given(TERMS)
def test_precedence_is_that_of_python_on_numpy(text):
    values = {"x": np.linspace(-2, 2, 7) + 0.1, "y": np.float64(0.7)}
    code = re.sub(r"1e-1|0\.5|2|3|pi", r"float64(\g<0>)", text.replace("^", "**"))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(evaluate(parse(text), values), eval(code, vars(np) | values), rtol=1e-12)


@given(
    formulas | TERMS,
    st.integers(0, 60),
    st.integers(0, 3),
    st.text(max_size=3) | st.text("()+-*/^<>=!,.e_²·−", max_size=3),
)
def test_a_damaged_formula_is_refused_or_is_another_formula(text, place, lost, inserted):
    place %= len(text)
    table = Table({"rate": text[:place] + inserted + text[place + lost :]}, {})
    found = table.formula("rate", variables=["x", "y"])
    if table.mistakes:
        assert found is None and all(mistake.startswith("rate: ") for mistake in table.mistakes)
    else:
        assert np.ndim(evaluate(found, {"x": 1.0, "y": 2.0})) == 0
