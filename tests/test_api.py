"""The public names and signatures. `api.txt` may gain lines and arguments, and never lose one."""

import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

MODULES = (
    "psplit",
    "psplit.linops",
    "psplit.cvxpy",
    "psplit.portfolio",
    "psplit.estimators",
    "psplit.plot",
    "psplit.inputs",
    "psplit.storage",
    "psplit.torch",
    "psplit.jax",
)


def signature(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in constructor
        return ""
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name[0] != "_"]
    return str(inspect.Signature(bare))


def describe(module):
    """Yield a line for each public name, and for each member that psplit gives a class."""
    for name in sorted(module.__all__):
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        called = callable(value) and name != "Status"
        yield path + (signature(value) if called else "")
        bases = [c for c in getattr(value, "__mro__", ()) if c.__module__.startswith("psplit")]
        exported = [c for c in bases[1:] if c.__name__ in module.__all__]
        own = [c for c in bases if not any(issubclass(e, c) for e in exported)]
        members = {m for c in own for m in (*vars(c), *inspect.get_annotations(c))}
        members -= set(re.findall(r"\w+", signature(value))) if called else set()
        for member in sorted(m for m in members if m[0] != "_" and not m.endswith("_request")):
            method = inspect.isfunction(found := getattr(value, member, None))
            yield f"{path}.{member}" + (signature(found) if method else "")


@pytest.mark.parametrize("name", MODULES)
def test_public_names_and_signatures(name):
    if extra := {
        "psplit.cvxpy": "cvxpy",
        "psplit.estimators": "sklearn",
        "psplit.plot": "matplotlib",
        "psplit.torch": "torch",
        "psplit.jax": "jax",
    }.get(name):
        pytest.importorskip(extra)
    sections = (Path(__file__).parent / "api.txt").read_text().split("\n\n")
    assert (
        list(describe(importlib.import_module(name))) == sections[MODULES.index(name)].splitlines()
    )


def test_nothing_is_public_by_accident():
    import psplit

    files = {found.name for found in pkgutil.iter_modules(psplit.__path__) if found.name[0] != "_"}
    assert files == {name.removeprefix("psplit.") for name in MODULES[1:]}
    assert {name for name in vars(psplit) if name[0] != "_"} - files <= set(psplit.__all__)
