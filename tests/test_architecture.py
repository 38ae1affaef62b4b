"""Includes and imports go one way, as docs/architecture.md describes."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
LAYERS = ["kernels", "linops", "operators", "methods", "solver", "bindings"]


def test_each_layer_includes_only_those_before_it():
    for path in (ROOT / "csrc").rglob("*.[ch]pp"):
        layer, text = path.relative_to(ROOT / "csrc").parts[0], path.read_text()
        included = set(re.findall(r'#include "(\w+)/', text))
        assert included <= set(LAYERS[: LAYERS.index(layer) + 1]), path
        assert layer == "bindings" or not re.search(r"pybind11|Python\.h", text), path


def test_imports_have_no_cycle():
    graph = {}
    for path in (ROOT / "src").rglob("*.py"):
        imports = [n for n in ast.parse(path.read_text()).body if isinstance(n, ast.ImportFrom)]
        name = ".".join(path.relative_to(ROOT / "src").with_suffix("").parts)
        graph[name] = {n.module for n in imports} | {
            f"{n.module}.{alias.name}" for n in imports for alias in n.names
        }
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("psplit._terms.term") < order.index("psplit._solving.solve")


def test_extras_are_imported_only_when_used():
    code = "import sys, psplit.portfolio; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"sklearn", "pandas", "matplotlib", "dask", "tqdm"} & set(loaded)
