"""Portfolios, scenarios and limits."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from numpy.linalg import norm
from scipy.optimize import linprog, minimize
from scipy.special import logsumexp, softmax, xlogy

import psplit as ps
from bench.field.case import Rng, conic, half_square, solving
from bench.harness import Case, at_each
from bench.workloads import Array, prices


def cvar(rng: Rng, tiny: bool) -> Case:
    """The variable is the weights, and then the value at risk."""
    R = prices("ftse100").pct_change().dropna().to_numpy()
    R = R[:200, :8] if tiny else R
    (T, n), k = R.shape, 1 / (0.05 * len(R))
    G = np.c_[-R, -np.ones(T)]

    def problem() -> ps.Problem:
        invested = ps.SeparableSum([(slice(0, n), ps.Simplex())], n + 1)
        return ps.Quantile(0.0, 0.0, k) @ G + ps.Linear(np.r_[np.zeros(n), 1]) + invested

    def dual() -> Array:
        cost, bounds = np.r_[np.zeros(T), -1], [(0, k)] * T + [(None, None)]
        rows, total = np.c_[R.T, np.ones(n)], [np.r_[np.ones(T), 0]]
        found = linprog(cost, rows, np.zeros(n), total, [1], bounds)
        return -np.r_[found.ineqlin.marginals, found.eqlin.marginals]

    def model(cp: Any) -> tuple[Any, list[Any], Any]:
        v = cp.Variable(n + 1)
        return v[n] + k * cp.sum(cp.pos(G @ v)), [v[:n] >= 0, cp.sum(v[:n]) == 1], v

    return solving(
        problem,
        lambda v: v[-1] + k * np.maximum(G @ v, 0).sum(),
        {"HiGHS on the dual": dual} | conic(model, "CLARABEL"),
        lambda v: max(abs(v[:n].sum() - 1), -v[:n].min()),
    )


def long_short(rng: Rng, tiny: bool) -> Case:
    n, k = (80, 5) if tiny else (3000, 40)
    F = 0.01 * rng.standard_normal((n, k)) / np.arange(1, k + 1) ** 0.5
    d, alpha = rng.uniform(1e-4, 9e-4, n), 5e-4 * rng.standard_normal(n)
    held = rng.standard_normal(n) * (rng.random(n) < 0.3)
    held = np.clip(held / abs(held).sum() * 1.5, -0.01, 0.01)
    C = np.r_[np.eye(20)[rng.integers(20, size=n)].T, 100 * F[:, :5].T]

    def problem() -> ps.Problem:
        return (
            10 * ps.Quadratic(ps.linops.LowRankPlusDiagonal(F, d))
            + ps.Linear(-alpha)
            + ps.Shifted(ps.L1(2e-4), held)
            + ps.Box(-0.01, 0.01)
            + ps.L1Ball(2)
            + ps.Shifted(ps.L1Ball(0.5), held)
            + ps.Hyperplane(np.ones(n), 0)
            + ps.Box(-0.02, 0.02) @ C
        )

    def violation(x: Array) -> float:
        sizes = abs(x).max() - 0.01, abs(x).sum() - 2, abs(x - held).sum() - 0.5
        return max(*sizes, abs(x.sum()), abs(C @ x).max() - 0.02)

    def model(cp: Any) -> tuple[Any, list[Any], Any]:
        x = cp.Variable(n)
        risk, trades = cp.sum_squares(F.T @ x) + d @ cp.square(x), cp.norm1(x - held)
        sizes = [cp.abs(x) <= 0.01, cp.norm1(x) <= 2, cp.norm1(x - held) <= 0.5]
        neutral = [cp.sum(x) == 0, cp.abs(C @ x) <= 0.02]
        return 1e3 * (5 * risk - alpha @ x + 2e-4 * trades), sizes + neutral, x

    return solving(
        problem,
        lambda x: 5 * (norm(F.T @ x) ** 2 + d @ x**2) - alpha @ x + 2e-4 * abs(x - held).sum(),
        conic(model, "CLARABEL", "PIQP"),
        violation,
    )


def tracking_limit(rng: Rng, tiny: bool) -> Case:
    n, k = (150, 3) if tiny else (2000, 30)
    F = 0.15 * rng.standard_normal((n, k)) / np.arange(1, k + 1) ** 0.5
    d, alpha = rng.uniform(0.02, 0.2, n), 0.02 * rng.standard_normal(n)
    index = rng.dirichlet(np.ones(n))
    G = scipy.sparse.vstack([F.T, scipy.sparse.diags(d**0.5)]).tocsr()

    def model(cp: Any) -> tuple[Any, list[Any], Any]:
        x = cp.Variable(n)
        return -alpha @ x, [cp.norm(G @ (x - index)) <= 0.02, cp.sum(x) == 1, x >= 0, x <= 0.02], x

    return solving(
        lambda: ps.Linear(-alpha) + ps.L2Ball(0.02, G @ index) @ G + ps.Simplex() + ps.Box(0, 0.02),
        lambda x: -alpha @ x,
        conic(model, "CLARABEL"),
        lambda x: max(norm(G @ (x - index)) / 0.02 - 1, abs(x.sum() - 1), -x.min(), x.max() - 0.02),
    )


def many_limits(rng: Rng, tiny: bool) -> Case:
    """A term for each limit, beside psplit itself with one term for all."""
    n, m, density = (10, 30, 0.7) if tiny else (300, 2000, 0.03)
    A = scipy.sparse.random(m, n, density, random_state=rng, data_rvs=rng.standard_normal).tocsr()
    b, c, rows = rng.uniform(0.1, 1, m), 3 * rng.standard_normal(n), A.toarray()
    return solving(
        lambda: ps.SquaredError(c) + sum(map(ps.Halfspace, rows, b)),
        lambda x: half_square(x - c),
        {"psplit, as one term": lambda: ps.solve(ps.SquaredError(c) + ps.Box(upper=b) @ A).x},
        lambda x: (A @ x - b).max(),
    )


def entropy_pooling(rng: Rng, tiny: bool) -> Case:
    """The probabilities nearest to equal ones that meet views on means and on volatilities.

    The variable is each scenario's probability over its prior, so its mean is 1.
    """
    n, assets = (200, 2) if tiny else (100_000, 20)
    R = 0.6 * rng.standard_normal((n, 1)) + 0.8 * rng.standard_normal((n, assets))
    V = np.r_[R.T, R.T**2] / n
    views = np.r_[rng.uniform(-0.3, 0.2, assets), rng.uniform(0.9, 1.3, assets)]
    A, b = np.r_[V, np.full((1, n), 1 / n)], np.r_[views, 1]

    def dual(tol: float) -> Array:
        def value_and_gradient(y: Array) -> tuple[float, Array]:
            scores = n * y @ V
            total = logsumexp(scores)
            return total - y @ views, n * (V @ np.exp(scores - total)) - views

        start, options = np.zeros(len(V)), {"gtol": tol, "ftol": 0}
        y = minimize(value_and_gradient, start, jac=True, method="L-BFGS-B", options=options).x
        return n * softmax(n * y @ V)

    return solving(
        lambda: ps.NegEntropy(1 / n) + ps.AffineSet(A, b),
        lambda x: xlogy(x, np.maximum(x, 1e-300)).mean(),
        at_each("SciPy L-BFGS on the dual, tol {:.0e}", dual, 1e-5, 1e-7),
        lambda x: max(abs(A @ x - b).max(), -x.min()),
    )
