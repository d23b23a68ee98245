"""Every public name explains itself, and its examples run."""

import doctest
import inspect
import re
from importlib.metadata import version

import pytest

import ems_gym
from ems_gym.env.scalar import EMSEnv
from ems_gym.env.vector import EMSVectorEnv
from ems_gym.results.benchmark import Benchmark
from tests.helpers import ROOT
from tests.releases.interface import NEVER_BUILT, exports

PUBLIC = exports() | {f"{kind.__module__}.{kind.__name__}": kind for kind in (EMSEnv, EMSVectorEnv, Benchmark)}
WITH_EXAMPLES = [name for name, thing in PUBLIC.items() if ">>>" in thing.__doc__]


def own_members(thing):
    """Methods and properties, but for those that override what a base class explains."""
    names = vars(thing) if inspect.isclass(thing) else ()
    new = [name for name in names if name[0] != "_" and not any(hasattr(base, name) for base in thing.__bases__)]
    return [getattr(thing, name) for name in new if hasattr(vars(thing)[name], "__get__")]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_explains_each_argument_and_what_is_returned(name):
    for thing in [PUBLIC[name], *own_members(PUBLIC[name])]:
        text = inspect.getdoc(thing)
        assert text, thing
        if not callable(thing) or (
            thing is PUBLIC[name]
            and name in {*NEVER_BUILT, "ems_gym.results.benchmark.Benchmark", "controllers.SmoothCost"}
        ):
            continue
        signature = inspect.signature(thing)
        for argument, given in signature.parameters.items():
            assert given.kind is not given.VAR_KEYWORD or thing.__name__ == "call", thing
            assert argument == "self" or re.search(rf"^    {argument}: ", text, re.M), (thing, argument)
        assert inspect.isclass(thing) or signature.return_annotation is None or "Returns:" in text, thing


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_give_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"__name__": "example"}, name, None, 0)
    assert doctest.DocTestRunner().run(examples).failed == 0


def test_every_function_has_an_example():
    assert {name for name, thing in PUBLIC.items() if inspect.isfunction(thing)} <= set(WITH_EXAMPLES)


def test_the_api_reference_lists_every_public_name():
    assert set(PUBLIC) <= set(re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(), re.M))


def test_the_package_and_its_citation_have_one_version():
    assert version("ems-gym") == ems_gym.__version__
    assert f"\nversion: {ems_gym.__version__}\n" in (ROOT / "CITATION.cff").read_text()
