"""What a case is, and what several of them share."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import psplit as ps
from bench.workloads import Array, data_path

Rng = np.random.Generator
Peers = dict[str, Callable[[], Array]]


@dataclasses.dataclass
class Case:
    problem: Callable[[], ps.Problem | ps.Term]  # building the terms is part of psplit's time
    objective: Callable[[Array], float]  # in NumPy alone, as is the violation
    peers: Peers
    violation: Callable[[Array], float] = lambda x: 0.0


# Takes a generator and `tiny`, which asks for a size that only shows that the case is sound.
Build = Callable[[Rng, bool], Case]


def at_each(name: str, run: Callable[[Any], Array], *settings: Any) -> Peers:
    """Enter a peer once for each setting. The race takes the fastest that is right."""
    return {name.format(setting): functools.partial(run, setting) for setting in settings}


def conic(model: Callable[[Any], tuple[Any, list[Any], Any]], *solvers: str) -> Peers:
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


def prices(name: str) -> Any:
    import pandas as pd

    return pd.read_csv(data_path(f"{name}.csv.gz"), index_col=0).ffill()


def soft(t: Array, threshold: Array) -> Array:
    return np.sign(t) * np.maximum(abs(t) - threshold, 0)


def softplus(t: Array) -> Array:
    return np.logaddexp(0, t)


def half_square(r: Array) -> float:
    return float(np.vdot(r, r)) / 2
