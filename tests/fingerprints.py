"""Prints the iterations and a hash of x for problems that reach every method and part of "auto".

A change that should alter no result leaves the output the same, on one machine:

python -m tests.fingerprints > before.txt
"""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import psplit as ps
from bench import workloads
from tests import other_units
from tests.random_problems import Case, Recipe

METHODS = ("ps1f", "ps2f", "ada3op", "cp-bt", "tseng-pd", "frb-pd")
PARTS = ("fusion", "equilibration", "adaptation", "acceleration", "coupling", "working_set")


def _results() -> Iterator[tuple[str, Any]]:
    rng = np.random.default_rng(0)
    small = workloads.Portfolio.random(60, 1.3)
    for method in METHODS:
        yield f"{method} on a sum", ps.solve(small.problem(), method=method)
        yield f"{method} on blocks", ps.solve(small.blocks(), method=method)
    for name, make in other_units.SMALL.items():
        problem = make()()
        yield name, ps.solve(problem)
        for part in (*PARTS, "polish"):
            yield f"{name} without {part}", ps.solve(problem, disable=part, max_iter=500)
    large = workloads.Portfolio.random(900).problem()
    yield "sketch", ps.solve(large)
    yield "without sketch", ps.solve(large, disable="sketch")
    slopes = 1e-3 * rng.standard_normal((9, 900))
    yield "shared matrix", ps.solve_batch([large + ps.Linear(q) for q in slopes])
    yield "path", ps.solve_path(small.at(r).problem() for r in np.linspace(1, 1.8, 60))
    K = rng.standard_normal((12, 12))
    yield "game", ps.solve(ps.Monotone(K - K.T, offset=K[0]) + ps.Box(-1, 1))
    for seed in range(300):
        yield f"random {seed}", Case(Recipe.draw(seed)).solve(max_iter=2000)


def main() -> None:
    warnings.simplefilter("ignore", ps.ConvergenceWarning)
    for name, result in _results():
        digest = hashlib.sha256(result.x.tobytes()).hexdigest()[:16]
        print(f"{name}: {np.sum(result.iterations)} iterations, {digest}")


if __name__ == "__main__":
    main()
