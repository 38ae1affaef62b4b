"""Each public docstring says what every argument is, and its example runs."""

import doctest
import inspect
import re

import pytest

from tests.test_api import MODULES

WITH_EXAMPLES = {
    "psplit": "solve solve_batch solve_path solve_qp Each Parametric Box L1 Quadratic Term.named",
    "psplit.cvxpy": "solve PSPLIT",
    "psplit.estimators": "SparseGroupLasso",
    "psplit.portfolio": "mean_variance min_variance",
    "psplit.torch": "layer",
    "psplit.jax": "layer",
}


def documented(module):
    """Yield each public class and function, and the methods that psplit gives a class."""
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.isclass(value) or inspect.isfunction(value):
            yield name, value
        for key, method in inspect.getmembers(value, inspect.isfunction) * inspect.isclass(value):
            if key[0] != "_" and method.__module__.startswith("psplit"):
                yield f"{name}.{key}", method


def arguments(value):
    own = value.__init__ if inspect.isclass(value) else value
    if not inspect.isfunction(own) or value.__name__ == "Status":
        return []
    return [name for name in inspect.signature(own).parameters if name != "self" and name[0] != "_"]


@pytest.mark.parametrize("module", MODULES)
def test_every_argument_is_explained(module):
    for name, value in documented(pytest.importorskip(module, exc_type=ImportError)):
        assert (text := inspect.getdoc(value)), name
        assert set(arguments(value)) <= set(re.findall(r"^ +(\w+): ", text, re.MULTILINE)), name


@pytest.mark.parametrize("module", MODULES)
def test_examples_run(module):
    found, seen, runner = set(), set(), doctest.DocTestRunner()
    for name, value in documented(pytest.importorskip(module, exc_type=ImportError)):
        test = doctest.DocTestParser().get_doctest(value.__doc__ or "", {}, name, None, 0)
        found |= {name} if test.examples else set()
        if value not in seen:
            seen.add(value)
            assert not runner.run(test).failed
    assert set(WITH_EXAMPLES.get(module, "").split()) <= found
