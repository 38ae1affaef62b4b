"""Prints each declared floor as a pin: `python .ci/floors.py build` or `run`."""

import sys
from pathlib import Path

import tomllib

# CVXPY's floor needs a newer SciPy than psplit's, so the wheel for Python 3.10 is what tries it.
NOT_PINNED = {"test", "bench", "docs", "lint", "cvxpy"}

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
extras = project["project"]["optional-dependencies"]
needs = {
    "build": project["build-system"]["requires"],
    "run": project["project"]["dependencies"]
    + [need for name in extras.keys() - NOT_PINNED for need in extras[name]],
}
for need in needs[sys.argv[1]]:
    print(need.replace(">=", "==") + ".*" * (need.count(".") < 2))
