"""`help()` is enough to work from: each public argument is documented, and each example runs."""

import doctest
import inspect
import re

import pytest

import pdmp_fem

NAMES = {name: getattr(pdmp_fem, name) for name in pdmp_fem.__all__}
PUBLIC = {
    name: thing for name, thing in NAMES.items() if callable(thing) and not name.endswith(("Error", "Warning"))
} | {f"Study.{name}": getattr(pdmp_fem.Study, name) for name in ("run", "replace")}


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_is_documented_with_its_default(name):
    section = re.search(r"Args:\n((?: .*\n)+)", inspect.getdoc(PUBLIC[name]))[1]
    documented = dict(re.findall(r"(?m)^    (\w+): (.*)", re.sub(r"\n {8}", " ", section)))
    arguments = {key: value for key, value in inspect.signature(PUBLIC[name]).parameters.items() if key != "self"}
    assert list(documented) == list(arguments)
    for key, argument in arguments.items():
        stated = re.search(r"Default: (.*?)(?:,|\.$)", documented[key])
        default = repr(argument.default).replace("'", '"').replace("<factory>", "none")
        assert (stated and stated[1]) == (None if argument.default is argument.empty else default), key


@pytest.mark.filterwarnings("error::pdmp_fem.StudyWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_each_example_runs(name, request):
    if name == "to_function":
        request.getfixturevalue("fenicsx")
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), dict(NAMES), name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed
