"""Timetables, tables, and the functions beside them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats
from scipy.interpolate import RegularGridInterpolator
from support import assert_mean, hybrid, line, step, study

from pdmp_fem import Continuous, Hybrid, Jump, Prey, Run, RunError, Study, StudyError, load
from pdmp_fem.formulas.expression import evaluate
from pdmp_fem.formulas.intervals import enclose_boxes, translate_value
from pdmp_fem.formulas.lookup import Tabulated
from pdmp_fem.formulas.parser import parse

RAIN = [[0, 1.5], [2, 4], [2.001, 2000], [2.002, 0], [5, 1]]


def with_tables(tables, derivative="f(t)", jumps=(), **run):
    model = Hybrid(continuous={"z": Continuous(initial=0, derivative=derivative)}, jumps=[Jump(**j) for j in jumps])
    return Study(model, Run(**{"until": 5, "save": [5], "seed": 1} | run), tables=tables)


def test_more_functions():
    x = np.array([-0.9, -1e-3, -1e-9, 0, 9e-4, 0.5])
    known = {"ceil": np.ceil, "sign": np.sign, "sinh": np.sinh, "cosh": np.cosh, "exprel": special.exprel}
    for name, function in (known | {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}).items():
        formula = parse(f"{name}(x)")
        bounds = enclose_boxes(translate_value(formula, ["x"]), x[:, None].copy(), x[:, None].copy())
        np.testing.assert_allclose([evaluate(formula, {"x": x}), *bounds], [function(x)] * 3, rtol=1e-14)
        swept = hybrid(flows={"x": ("a", 0)}, define={"y": f"{name}(x)"}, sweep={"a": x}, until=0).run()
        np.testing.assert_allclose(swept.y.values.ravel(), function(x), rtol=1e-14)


@pytest.mark.filterwarnings("ignore:.*took a count to 0")
@pytest.mark.parametrize("method", ["exact", "mean-field", "diffusion", "law"])
@pytest.mark.parametrize("rate", [2, "2 + 0*sin(t)"])
def test_set_times_are_hit_on_saved_times_and_on_each_other(method, rate):
    jumps = [{"every": 0.1, "change": {"a": 1}}, {"times": [0.7, 0, 0.3], "set": {"b": "a + 1"}}, step(rate, c=1)]
    result = hybrid(dict.fromkeys("abc", 0), jumps=jumps, method=method, until=0.9, save=0.1, paths=300).run()
    if method == "law":
        result = {name: (result.probability * result[name]).sum(["a", "b", "c"]) for name in "ab"}
    for name, expected in (("a", np.arange(10)), ("b", [1, 1, 1, 4, 4, 4, 4, 8, 8, 8])):
        assert np.abs(np.asarray(result[name]) - expected).max() < 1e-5
    if method == "exact":
        assert_mean(result.c[:, -1], 1.8)


def test_doses_of_a_decaying_drug():
    result = hybrid(flows={"z": (0, "-z")}, jumps=[{"every": "1/3", "change": {"z": 1}}], until="200/3", events=1).run()
    assert result.event_time.values.tolist() == [*(float(f"{k / 3:.12g}") for k in range(1, 200)), 200 / 3]
    assert result.z[0, -1] == pytest.approx(-1 / np.expm1(-1 / 3), rel=1e-7)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_interpolation_and_its_bounds(dimension):
    rng = np.random.default_rng(dimension)
    axes = [np.sort([0, 1, *rng.random(3 + k)]) for k in range(dimension)]
    values, traits = rng.normal(size=list(map(len, axes))), list("xyz"[:dimension])
    call, scipys = (Tabulated(axes, values, "f"), *traits), RegularGridInterpolator(axes, values)
    low, inside, high = np.sort(rng.random((3, 200, dimension)), axis=0)
    np.testing.assert_allclose(evaluate(call, dict(zip(traits, inside.T, strict=True))), scipys(inside), atol=1e-12)
    least, greatest = enclose_boxes(program := translate_value(call, traits), low, high)
    assert (least <= scipys(inside) + 1e-12).all() and (scipys(inside) <= greatest + 1e-12).all()
    np.testing.assert_allclose(enclose_boxes(program, inside, inside)[0], scipys(inside), atol=1e-12)
    array = xr.DataArray(values, dict(zip(traits, axes, strict=True)))
    end = with_tables({"f": array}, f"f({', '.join(['t/5'] * dimension)})").run().z.item()
    diagonal = np.linspace(0, 1, 400_001)
    assert end == pytest.approx(5 * np.trapezoid(scipys(np.tile(diagonal, (dimension, 1)).T), diagonal), abs=1e-6)


def test_a_narrow_peak_is_integrated_and_jumped_on():
    total = np.trapezoid(*np.array(RAIN).T[::-1])
    assert with_tables({"f": RAIN}).run().z.item() == pytest.approx(total, rel=1e-8)
    assert_mean(with_tables({"f": RAIN}, 0, [step("f(t)", z=1)], paths=3000).run().z, total)
    births = Study(
        Hybrid(counts={"n": 0}, jumps=[Jump(**step("f(t)", n=1))]), Run(method="law", until=5), tables={"f": RAIN}
    )
    law = births.run().probability[-1]
    np.testing.assert_allclose(law, stats.poisson(total).pmf(law.n), atol=1e-6)


def test_a_table_in_a_community_is_its_formula():
    def eigenvalue(predation):
        plain = study([Prey(name="N", count=1, predation=0)], line(None), method="stationary")
        model = replace(plain.model, prey=[Prey(name="N", count=1, predation=predation)])
        rows = [[0, 0], [0.412, 0], [0.413, 50], [0.414, 0], [1, 0]]
        return plain.replace(model=model, tables={"f": rows}).run().eigenvalue.item()

    assert eigenvalue("f(x)") == pytest.approx(eigenvalue("50*max(0, 1 - abs(x - 0.413)/0.001)"), rel=1e-6)
    with pytest.raises(StudyError, match=r"predation: the table 'f' runs from 0 to 1, and is needed at 2"):
        eigenvalue("f(2*x)")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("0,1.5\n2,4\n5,1000.25", "utf-8"),
        ("Rain, 2024;\r\n\r\nDay;Rain (mm)\r\n5;1.000,25\r\n0;1,5\r\n;\r\n2;4\r\n", "utf-8-sig"),
        ("día\tmm\n0\t1,5\n2\t4\n5\t1\u00a0000,25\n", "utf-16"),
        ('sep=,\n"day","°C"\n"0","1.5"\n2,4\n5,"1,000.25"\n', "cp1252"),
        ("# day  rain\n 0   1.5\n 2   4\n 5   1.00025E3\n", "ascii"),
        (",день,дождь,\n,0,1.5,\n,2,4,\n,5,1000.25,\n", "cp866"),
    ],
)
def test_a_table_as_spreadsheets_save_it(text, encoding):
    Path("f.csv").write_bytes(text.encode(encoding))
    assert with_tables({"f": "f.csv"}).tables["f"] == [[0, 1.5], [2, 4], [5, 1000.25]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,f\n0,1\n5,2\n0,3", "rows 2 and 4 of f.csv are both at 0"),
        ("t,f\n0,n/a\n2,1\n5,2", "row 2 of f.csv has 'n/a'"),
        ("0,1\n2,\n5,2", "row 2 of f.csv has an empty cell"),
        ("0,0,1\n0,1,1\n5,0,2", "hole at 5, 1, beside row 3"),
        ("0,1\n4,2", "runs from 0 to 4, and is needed at 5"),
    ],
)
def test_a_bad_table_is_named_by_its_row(text, message):
    Path("f.csv").write_text(text)
    with pytest.raises(StudyError, match=message):
        with_tables({"f": "f.csv"})


@pytest.mark.parametrize("keys", [{"derivative": "f(z) + 1"}, {"derivative": 2, "stop": "f(z) < 0"}])
def test_leaving_a_table_ends_the_run(keys):
    with pytest.raises(RunError, match=r"at t = .* the table 'f' runs from 0 to 5"):
        with_tables({"f": RAIN}, **keys).run()
    assert with_tables({"f": RAIN}, "where(t < 5, f(t), 0)", until=9).run().z > 0


def test_a_result_holds_its_tables():
    np.savetxt("f.csv", RAIN, delimiter=",")
    first = with_tables({"f": "f.csv"}).run("a.nc")
    Path("f.csv").unlink()
    assert load("a.nc").run().z == first.z
    with pytest.raises(StudyError, match=r"tables\.f was the table"):
        load("a.nc", {"tables.f": (np.array([0, 5]), np.array([1, 1]))}).run("a.nc", resume=True)
