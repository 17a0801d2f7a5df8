"""Compiled formulas, their derivatives, and the orders of the ODE schemes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_law, assert_mean

from pdmp_fem.compiled.kernels import entry
from pdmp_fem.flows.ode.equations import Formulation
from pdmp_fem.flows.ode.schemes import dopri5_step, linearise, rodas4_step
from pdmp_fem.flows.ode.state import copy, evaluate, increment_at, new_flow, restart
from pdmp_fem.formulas import expression
from pdmp_fem.formulas.algebra import derivative, divided_by, without_cancellation
from pdmp_fem.formulas.native import call, compile_functions
from pdmp_fem.formulas.parser import parse
from pdmp_fem.jumps.streams import normal_pair, open_stream, quick_exponential

UNARY = ["negative", "not", *(name for name, (count, _) in expression.FUNCTIONS.items() if count == 1)]
BINARY = ["+", "-", "*", "/", "^", "<", "<=", "==", "and", "or", "min", "max"]
TREES = st.recursive(
    st.sampled_from(["x", "y", 0.0, 1.0, 2.0, -0.7]),
    lambda part: (
        st.tuples(st.sampled_from(UNARY), part)
        | st.tuples(st.sampled_from(BINARY), part, part)
        | st.tuples(st.just("where"), part, part, part)
    ),
    max_leaves=8,
)


@entry
def call_on_rows(address, rows, constants, outputs):
    out = np.zeros((len(rows), outputs))
    for k in range(len(rows)):
        call(address, rows[k], constants, out[k])
    return out


@given(TREES)
def test_machine_code_agrees_with_numpy(tree):
    rows = np.array([[x, y] for x in (-1.3, 0, 0.4, 2) for y in (-2, 0, 0.4, np.nan)])
    native = compile_functions([[tree]], {"x": 0, "y": 1})
    expected = expression.evaluate(tree, {"x": rows[:, 0], "y": rows[:, 1]}) + np.zeros(len(rows))
    np.testing.assert_allclose(call_on_rows(native.addresses[0], rows, native.constants, 1)[:, 0], expected, 1e-9)


def test_parameters_share_their_code():
    first, second = (compile_functions([[parse(f"{k}*x^2")]], {"x": 0}) for k in (3, 7))
    assert first.addresses == second.addresses
    assert call_on_rows(second.addresses[0], np.array([[2.0]]), second.constants, 1) == 28


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(x^2/3 - 0.1*x)" for name in expression.FUNCTIONS if expression.FUNCTIONS[name][0] == 1),
        *("x^x", "2^-x", "(1 + x)/(3 - x^3)", "min(x, 1/x)", "max(x, 1/x)", "where(x > 1, x^3, -x)", "(x < 1)*x"),
    ],
)
def test_derivatives(text):
    x, formula = np.array([0.6, 1.3]), parse(text)
    above, below = (expression.evaluate(formula, {"x": x + h}) for h in (1e-6, -1e-6))
    slope = expression.evaluate(derivative(formula, "x"), {"x": x})
    np.testing.assert_allclose(slope, (above - below) / 2e-6, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "far", "value"),
    [
        ("1 - (1 + erf(x))/2", 10, 1.0442437918812724e-45),
        ("2 + 2*erf(x)", -10, 4.17697516752509e-45),
        ("3 - 3*exp(x)", 1e-30, -3e-30),
    ],
)
def test_differences_keep_their_digits(text, far, value):
    plain, kept = parse(text), without_cancellation(parse(text))
    assert expression.evaluate(kept, {"x": far}) == pytest.approx(value, rel=1e-12, abs=0)
    for ours, theirs in ((kept, plain), (derivative(kept, "x"), derivative(plain, "x"))):
        assert expression.evaluate(ours, {"x": 0.4}) == pytest.approx(expression.evaluate(theirs, {"x": 0.4}))


def test_only_a_true_factor_is_divided_out():
    formula = parse("x*(2 - x)/2 - y*x^2/(0.4 + x) + where(y > 0, -x, 0)")
    at = {"x": 0.3, "y": 2.0}
    assert 0.3 * expression.evaluate(divided_by(formula, "x"), at) == pytest.approx(expression.evaluate(formula, at))
    assert [divided_by(parse(text), "x") for text in ("1 - x", "-x/sqrt(x)", "x*log(x)", "x^0.5")] == [None] * 4


@entry
def one_step(equations, flow, length, stiff):
    restart(flow)
    flow.now.length, flow.now.stiff = length, stiff
    copy(flow.values, flow.trial, len(flow.values))
    evaluate(equations, flow, flow.stages[0])
    linearise(equations, flow)
    estimate = rodas4_step(equations, flow) if stiff else dopri5_step(equations, flow)
    return increment_at(flow, 0, 1.0), increment_at(flow, 0, 0.4), estimate


@pytest.mark.parametrize(("scheme", "orders"), [("unrolled", [6, 5, 5]), ("loop", [6, 5, 5]), ("stiff", [5, 4, 4])])
def test_local_orders_of_the_end_the_polynomial_and_the_estimate(scheme, orders):
    formulation = Formulation(["x"], {"x": parse("(1 + x^2)*cos(t)")}, 1e-14)
    equations, errors = formulation.equations, []
    equations = equations._replace(unrolled=0) if scheme == "loop" else equations
    for length in (0.02, 0.01):
        flow = new_flow(equations)
        flow.values[:2] = 1, np.tan(np.sin(1))
        gains = np.tan(np.sin(1 + length * np.array([1, 0.4]))) - flow.values[1]
        errors.append(np.abs(one_step(equations, flow, length, scheme == "stiff") - np.append(gains, 0)))
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]), orders, atol=0.4)


@entry
def draws(count):
    stream, values = np.zeros(4, np.uint64), np.empty((3, count))
    open_stream(stream, 1, 0)
    for k in range(count):
        values[0, k] = quick_exponential(stream)
        values[1, k], values[2, k] = normal_pair(stream)
    return values


def test_the_ziggurat_and_the_polar_method():
    waits, first, second = draws(2_000_000)
    assert_law(waits, "expon")
    assert_law(waits[waits > 7] - 7, "expon")
    assert_mean(waits > 7, np.exp(-7))
    assert_law((first + second) / np.sqrt(2), "norm")
