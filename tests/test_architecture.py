"""Includes and imports go one way, as docs/architecture.md describes."""

import ast
import graphlib
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAYERS = [
    *("kernels", "linalg", "linops", "operators", "problem", "presolve", "systems"),
    *("methods", "reductions", "stopping", "derivatives", "driver", "bindings"),
]


def test_each_layer_includes_only_those_before_it():
    for path in (ROOT / "csrc").rglob("*.[ch]pp"):
        layer, text = path.relative_to(ROOT / "csrc").parts[0], path.read_text()
        included = set(re.findall(r'#include "(\w+)/', text))
        assert included <= set(LAYERS[: LAYERS.index(layer) + 1]), path
        assert layer == "bindings" or not re.search(r"pybind11|Python\.h", text), path


PACKAGE = ROOT / "src" / "psplit"
CORE = [
    *(
        "_core",
        "_storage",
        "storage",
        "_threads",
        "_blas",
        "_inputs",
        "inputs",
        "_options",
        "_maps",
    ),
    *(
        "linops",
        "_terms",
        "_planning",
        "_solving",
        "_cluster",
        "_batch",
        "_parametric",
        "torch",
        "jax",
    ),
]
APPLICATIONS = ["portfolio", "estimators", "cvxpy", "plot"]
PYTHON_LAYERS = [*CORE, "psplit", *APPLICATIONS, "__main__"]  # "psplit" is its __init__.py
FILES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py*")
    if path.suffix in (".py", ".pyi")
}


def layer_of(module):
    return module.split(".")[:2][-1]


def nodes(module):
    return ast.walk(ast.parse(FILES[module].read_text()))


def imports(module):
    """Yield each module of psplit that this one imports anywhere, with the name that it takes."""
    package = module if FILES[module].stem == "__init__" else module.rpartition(".")[0]
    for node in nodes(module):
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names if alias.name in FILES)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names if source.partition(".")[0] == "psplit" else ():
                whole = f"{source}.{alias.name}"
                yield (whole, "") if whole in FILES else (source, alias.name)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_names_defined_in(layers):
    names = set()
    for node in (node for module in FILES if layer_of(module) in layers for node in nodes(module)):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            names.add(node.id if isinstance(node, ast.Name) else node.attr)
    return set(filter(is_private, names))


def test_each_python_layer_imports_only_those_before_it():
    for module in FILES:
        allowed = PYTHON_LAYERS[: PYTHON_LAYERS.index(layer_of(module)) + 1]
        for source, _ in imports(module):
            assert source in FILES, (module, source)
            assert layer_of(source) in allowed, (module, source)


def test_imports_have_no_cycle():
    graph = {module: {source for source, _ in imports(module)} for module in FILES}
    graphlib.TopologicalSorter(graph).prepare()


def test_few_private_modules_are_loose():
    loose = [path for path in FILES.values() if path.parent == PACKAGE and is_private(path.stem)]
    assert len(loose) <= 6, loose


@pytest.mark.parametrize("layer", APPLICATIONS)
def test_applications_use_no_internals(layer):
    own, core = private_names_defined_in([layer]), private_names_defined_in(CORE)
    for module in (module for module in FILES if layer_of(module) == layer):
        for source, name in imports(module):
            if layer_of(source) != layer:
                assert not any(map(is_private, [*source.split("."), name])), (module, source, name)
        for node in nodes(module):
            # `_replace` is public: named tuples keep plain names for their fields.
            if (
                isinstance(node, ast.Attribute)
                and is_private(node.attr)
                and node.attr != "_replace"
            ):
                on_self = ast.unparse(node.value) == "self"
                assert node.attr in (own if on_self else own - core), (module, node.attr)


def test_extras_are_imported_only_when_used():
    code = "import sys, psplit.portfolio; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"sklearn", "pandas", "matplotlib", "dask", "tqdm", "cvxpy", "torch", "jax"} & set(
        loaded
    )
