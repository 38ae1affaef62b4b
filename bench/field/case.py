"""What several cases share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from bench.harness import Case, Entrants, at_each, solution
from bench.workloads import Array

Rng = np.random.Generator


def solving(problem: Callable[[], Any], *rest: Any) -> Case:
    """Building the terms is part of psplit's time. The rest is as for a `Case`."""
    return Case(lambda: solution(problem()), *rest)


def conic(model: Callable[[Any], tuple[Any, list[Any], Any]], *solvers: str) -> Entrants:
    """CVXPY's solvers as peers. `model(cp)` gives the objective, constraints and variable."""
    import cvxpy as cp

    def run(solver: str) -> Array:
        objective, constraints, x = model(cp)
        cp.Problem(cp.Minimize(objective), constraints).solve(solver=solver)
        return np.ravel(x.value)

    return at_each("CVXPY {}", run, *solvers)


def design(rng: Rng, n: int, d: int, spread: float = 1.0) -> Array:
    """Return correlated columns, off centre, in units up to `10 ** spread` either way."""
    X = rng.standard_normal((n, d))
    for j in range(1, d):
        X[:, j] = 0.8 * X[:, j - 1] + 0.6 * X[:, j]
    return (X + rng.uniform(0, 2, d)) * 10 ** rng.uniform(-spread, spread, d)


def soft(t: Array, threshold: Array) -> Array:
    return np.sign(t) * np.maximum(abs(t) - threshold, 0)


def softplus(t: Array) -> Array:
    return np.logaddexp(0, t)


def half_square(r: Array) -> float:
    return float(np.vdot(r, r)) / 2
