"""Studies as editors save them, and as people type them."""

import copy
import os
import re
import tomllib
from pathlib import Path

import pytest
import tomli_w
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import STARTERS, assert_same_data, cli, hybrid

from pdmp_fem import StudyError, load

RUN = {"until": 2, "save": 1, "paths": 3, "seed": 2**60 + 1, "method": "exact"}
# The tables and keys under which the names are the user's.
USERS = {"parameters", "sweep", "counts", "continuous", "define", "change", "set", "bounds", "initial", "integrals"}


def plain(name):
    table = tomllib.loads((STARTERS / f"{name}.toml").read_text())
    if name == "extinction":
        table["domain"]["cells"], table["run"]["engine"] = [20], "scipy"
    return table | {"format": 1, "run": table["run"] | RUN}


def changed(value, change, key=""):
    if isinstance(value, dict):
        return {k: changed(v, change, k) for k, v in value.items()}
    return [changed(v, change, key) for v in value] if isinstance(value, list) else change(key, value)


def shouted(value, users=False):
    if isinstance(value, dict):
        return {
            k if users and k != "density" else k.upper(): shouted(v, not users and k in USERS) for k, v in value.items()
        }
    return [shouted(v, users) for v in value] if isinstance(value, list) else value


def pasted(_, value):
    if not isinstance(value, str):
        return value
    value = value.replace("^2", "²").replace("-", "−").replace(" ", "\u00a0")
    return value.replace("*", "×", 1).replace("*", "·").replace("exp(", "Exp(")


def variants(table):
    text = "# Prédateurs — a study\n" + tomli_w.dumps(table)
    for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"):
        yield text.encode(encoding)
    yield text.replace("\n", "\r\n").encode("utf-16")
    yield text.replace("\n", "\r").encode()
    yield text.replace(" = ", "\u00a0=\u00a0").encode()
    yield (
        re.sub(r"(?m)(?<== )(\d{1,6})$", lambda number: f"{int(number[0]) / 10}e1", text)
        .replace("= 0.1e1\n", "= 1.0\n")
        .encode()
    )
    words = changed(table, lambda key, v: v.title() if key in ("model", "method", "law", "engine") else v)
    texts = changed(table, lambda _, v: v if isinstance(v, str) else f" {v}")
    for other in (shouted(words), texts, changed(table, pasted)):
        yield tomli_w.dumps(other).encode()
    if "domain" in table:
        bare = copy.deepcopy(table)
        bare["domain"] = {key: v[0] if isinstance(v, list) else v for key, v in table["domain"].items()}
        yield tomli_w.dumps(bare).encode()


@pytest.mark.filterwarnings("ignore::pdmp_fem.StudyWarning")
@pytest.mark.parametrize("name", ["extinction", "chemostat", "foraging", "coevolution"])
def test_every_way_of_saving_and_typing_gives_the_same_result(name):
    Path("plain.toml").write_text(tomli_w.dumps(plain(name)))
    expected = load("plain.toml").run()
    for content in variants(plain(name)):
        Path("mon étude à moi.toml").write_bytes(content)
        assert_same_data(load("mon étude à moi.toml").run(), expected)
    assert cli("run", "mon étude à moi.toml", env=os.environ | {"PYTHONIOENCODING": "ascii"}).returncode == 0
    assert_same_data("mon étude à moi.nc", expected)
    assert_same_data(load("mon étude à moi.nc").run(), expected)


def written(text, **overrides):
    Path("a.toml").write_text(f'model = "hybrid"\n{text}\n[run]\nuntil = 1\n', encoding="utf-8")
    return load("a.toml", overrides)


def test_the_users_names_keep_their_case_and_may_be_greek():
    text = '[parameters]\nb = 1\nB = −2\nρ = 3\nPi = 4\n[counts]\nN = 0\n[define]\nx = "b + 10*B + ρ² + Pi + π - PI"'
    assert written(text).run().x[0, 0] == -6
    assert written(text, **{"RUN.Until": 2, "B": 0, "Counts.N": 1}).run().x[0, -1] == 14
    with pytest.raises(StudyError, match=r"unknown name 'n'\. Did you mean 'N'"):
        written('[counts]\nN = 0\n[define]\nx = "n"')


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[counts]\nN = 0,4", "line 3.* with a point"),
        ('[counts]\nN = "0,4"', "counts.N: .* with a point"),
        ('[counts]\nN = "0·4"', "counts.N: .* with a point"),
        ('[counts]\nN = "2x"', r"counts.N: .* Write \* to multiply"),
        ("[counts]\nN = 2*3", "line 3.* in straight quotes"),
        ("[counts]\nN = “2”", "line 3.* straight quotes"),
        ("[counts]\nN = .5", "line 3.* both sides of the point"),
        ("[counts]\nN = 1\nN = 2", "line 4.* each key once"),
        ("[counts]\nN = 1\n[Counts]\nM = 2", "counts: is given twice"),
        ("[count]\nN = 1", "Did you mean 'counts'"),
        ("[counts]\nN = [1", "not valid TOML"),
        ("[counts]\nN = 0,4\nM = 1\nK = ‘a’", r"line 3.*\n.*line 5"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_fix(text, message):
    with pytest.raises(StudyError, match=message):
        written(text)


def test_mistakes_of_every_kind_are_listed_at_once():
    text = '[parameters]\na = "2b"\n[sweep]\nc = []\n[counts]\nN = -1\n[continuous.x]\ninital = 1\nderivative = "c*y"'
    with pytest.raises(StudyError) as refusal:
        written(f"{text}\n[[jumps]]\nrate = 1\nchnage = 2", **{"run.paths": 0, "nothing": 1})
    keys = {line.split(":")[0] for line in str(refusal.value).splitlines()}
    assert keys == {
        *("parameters.a", "sweep.c", "counts.N", "continuous.x.inital", "continuous.x.derivative"),
        *("jumps.1.chnage", "run.paths", "overrides nothing"),
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * 10**7, "too large for a study"),
        (f'[counts]\nN = "{"1+" * 10**5}1"', "the limit is 10000"),
        (f'[counts]\nN = "{"(" * 4000}1{")" * 4000}"', "nests"),
        (f"[counts]\nN = {'[' * 10**5}", "nest too deeply"),
        (
            "[counts]\nN = 'a + b'\n[sweep]\n"
            + "".join(f"{k} = {{ from = 0, to = 1, points = 9999 }}\n" for k in "ab"),
            "100,000",
        ),
        ("[counts]\n" + "".join(f"N{k} = 1\n" for k in range(5000)), "at most 1,000 names"),
        ("[counts]\nN = 'a'\n[sweep]\na = { from = 1, to = 99999, points = 99999 }", "Lower run.paths"),
    ],
    ids=["file", "length", "nesting", "lists", "sweep", "names", "memory"],
)
def test_the_limits(text, message):
    with pytest.raises(StudyError, match=message):
        written(text, **{"run.paths": 10**9}).run()


NAMES = st.sampled_from(["N", "n", "ρ", "lambda", "E", "x_1", "é"])
NUMBERS = st.floats(0, 1e6) | st.integers(0, 10**6) | st.sampled_from(["2*pi", "1e-3", "2²"])


@settings(max_examples=25)
@given(st.lists(NAMES, min_size=2, max_size=4, unique=True), NUMBERS, st.text(max_size=12), st.integers(0, 2**63 - 1))
def test_a_study_reads_back_the_same_from_its_result(tmp_path_factory, names, number, label, seed):
    count, parameter, *defined = names
    study = hybrid(
        {count: 1},
        jumps=[{"name": label, "rate": f"{parameter}/(1 + {parameter})", "change": {count: 1}}],
        define=dict.fromkeys(defined, number),
        parameters={parameter: number},
        until=3,
        save=[0.1, 3],
        seed=seed,
    )
    file = tmp_path_factory.mktemp("results") / "a.nc"
    result = study.run(file)
    again = load(file).run()
    assert load(file)._table == study._table and again.study == xr.load_dataset(file).study
    assert_same_data(result, again)
