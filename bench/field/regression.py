"""Regressions and classifiers, on tall and on wide data."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.linalg import norm
from scipy.optimize import linprog
from scipy.special import logsumexp

import psplit as ps
from bench.field.case import Rng, conic, design, half_square, softplus, solving
from bench.harness import Case, at_each
from bench.workloads import Array


def tall_lasso(rng: Rng, tiny: bool) -> Case:
    from sklearn.linear_model import Lasso

    n, d = (300, 10) if tiny else (200_000, 150)
    X = design(rng, n, d, 0.5)
    y = X @ (rng.standard_normal(d) * (rng.random(d) < 0.4)) + 3 * rng.standard_normal(n)
    lam = abs(X.T @ y).max() / 1e4
    options = {"fit_intercept": False, "precompute": True, "max_iter": 10**5, "copy_X": False}
    return solving(
        lambda: ps.SquaredError(y) @ X + ps.L1(lam),
        lambda x: half_square(X @ x - y) + lam * abs(x).sum(),
        {"scikit-learn": lambda: Lasso(lam / n, tol=1e-7, **options).fit(X, y).coef_},
    )


def tall_logistic(rng: Rng, tiny: bool) -> Case:
    from sklearn.linear_model import LogisticRegression

    n, d = (300, 10) if tiny else (200_000, 80)
    X = design(rng, n, d)
    s = X @ (rng.standard_normal(d) / X.std(0))
    y = np.sign((s - s.mean()) / s.std() + 0.5 * rng.logistic(size=n))
    model = LogisticRegression(solver="newton-cholesky", fit_intercept=False, tol=1e-6)
    return solving(
        lambda: ps.Logistic(y) @ X + ps.SquaredError(),
        lambda x: softplus(-y * (X @ x)).sum() + half_square(x),
        {"scikit-learn": lambda: model.fit(X, y).coef_[0]},
    )


def _heavy_tailed(rng: Rng, n: int, d: int) -> tuple[Array, Array]:
    X = np.c_[design(rng, n, d - 1), np.ones(n)]
    return X, X @ (rng.standard_normal(d) / (X.std(0) + 1)) + rng.standard_t(3, n)


def quantile(rng: Rng, tiny: bool) -> Case:
    n, d = (200, 5) if tiny else (50_000, 30)
    X, y = _heavy_tailed(rng, n, d)

    def objective(x: Array) -> float:
        r = y - X @ x
        return np.maximum(0.9 * r, -0.1 * r).sum()

    def dual() -> Array:
        found = linprog(-y, A_eq=X.T, b_eq=np.zeros(d), bounds=(-0.1, 0.9), method="highs-ipm")
        return -found.eqlin.marginals

    return solving(lambda: ps.Quantile(y, 0.9) @ X, objective, {"HiGHS on the dual": dual})


def svm(rng: Rng, tiny: bool) -> Case:
    from sklearn.svm import LinearSVC

    n, d = (300, 10) if tiny else (100_000, 100)
    X = design(rng, n, d, 0)
    X = (X - X.mean(0)) / 10
    y = np.sign(X @ rng.standard_normal(d) + 0.5 * rng.standard_normal(n))

    def fit(tol: float) -> Array:
        model = LinearSVC(loss="hinge", fit_intercept=False, tol=tol, max_iter=10**5)
        return model.fit(X, y).coef_[0]

    return solving(
        lambda: ps.Hinge(y) @ X + ps.SquaredError(),
        lambda x: np.maximum(1 - y * (X @ x), 0).sum() + half_square(x),
        at_each("liblinear, tol {:.0e}", fit, 0.1, 1e-3),
    )


def multinomial(rng: Rng, tiny: bool) -> Case:
    from sklearn.datasets import load_digits
    from sklearn.linear_model import LogisticRegression

    X, y = load_digits(return_X_y=True)
    X, y = (X[:100, 18:22], y[:100]) if tiny else (X, y)

    def objective(w: Array) -> float:
        scores = X @ w.reshape(-1, 10)
        return (logsumexp(scores, 1) - scores[np.arange(len(y)), y]).sum() + half_square(w)

    def fit(solver: str) -> Array:
        model = LogisticRegression(solver=solver, fit_intercept=False, tol=1e-7, max_iter=10**4)
        return model.fit(X, y).coef_.T.ravel()

    def problem() -> ps.Problem:
        scores = ps.linops.Kronecker(X, ps.linops.Identity(10))
        return ps.Multinomial(y) @ scores + ps.SquaredError()

    return solving(
        problem, objective, at_each("scikit-learn {}", fit, "newton-cholesky", "newton-cg")
    )


def _wide(rng: Rng, n: int, d: int, active: Array) -> tuple[Array, Array]:
    """Return standardised columns, in the order that coordinate descent likes, and a target."""
    X = design(rng, n, d, 0)
    X = np.asfortranarray((X - X.mean(0)) / X.std(0))
    signal = X @ (rng.standard_normal(d) * active)
    return X, signal + signal.std() / 3 * rng.standard_normal(n)


def wide_elastic_net(rng: Rng, tiny: bool) -> Case:
    import celer
    from sklearn.linear_model import ElasticNet

    n, d, k = (30, 80, 5) if tiny else (1000, 20_000, 150)
    X, y = _wide(rng, n, d, rng.permutation(d) < k)
    lam = abs(X.T @ y).max() / 30

    def fit(kind: type, tol: float) -> Array:
        model = kind(2 * lam / n, l1_ratio=0.5, fit_intercept=False, tol=tol, max_iter=10**4)
        return model.fit(X, y).coef_

    tolerances = (1e-3, 1e-4, 1e-5)
    return solving(
        lambda: ps.SquaredError(y) @ X + ps.ElasticNet(lam, lam),
        lambda x: half_square(X @ x - y) + lam * (abs(x).sum() + half_square(x)),
        at_each("celer, tol {:.0e}", lambda tol: fit(celer.ElasticNet, tol), *tolerances)
        | at_each("scikit-learn, tol {:.0e}", lambda tol: fit(ElasticNet, tol), *tolerances),
    )


def group_lasso(rng: Rng, tiny: bool) -> Case:
    import celer

    n, groups, k, size = (30, 12, 2, 5) if tiny else (1000, 1500, 25, 10)
    X, y = _wide(rng, n, groups * size, np.repeat(rng.permutation(groups) < k, size))
    lam = norm((X.T @ y).reshape(-1, size), axis=1).max() / 30

    def fit(tol: float) -> Array:
        return celer.GroupLasso(size, lam / n, fit_intercept=False, tol=tol).fit(X, y).coef_

    return solving(
        lambda: ps.SquaredError(y) @ X + ps.GroupL2(np.arange(groups * size) // size, lam),
        lambda x: half_square(X @ x - y) + lam * norm(x.reshape(-1, size), axis=1).sum(),
        at_each("celer, tol {:.0e}", fit, 1e-3, 1e-4, 1e-5),
    )


def huber(rng: Rng, tiny: bool) -> Case:
    n, d = (200, 5) if tiny else (200_000, 100)
    X, y = _heavy_tailed(rng, n, d)
    y += 30 * rng.exponential(size=n) * (rng.random(n) < 0.1)
    delta = 1.345

    def objective(x: Array) -> float:
        r = abs(X @ x - y)
        inner = np.minimum(r, delta)
        return inner @ (r - inner / 2)

    def reweighted(steps: int) -> Array:
        """The method of statsmodels' RLM and of MASS, on the normal equations."""
        roots = np.ones(n)
        for _ in range(steps):
            weighted = X * roots[:, None]
            x = scipy.linalg.solve(weighted.T @ weighted, weighted.T @ (roots * y), assume_a="pos")
            roots = np.sqrt(delta / np.maximum(abs(X @ x - y), delta))
        return x

    return solving(
        lambda: ps.Huber(y, delta) @ X,
        objective,
        at_each("NumPy IRLS, {} steps", reweighted, 3, 4, 5, 7, 12),
    )


def minimax(rng: Rng, tiny: bool) -> Case:
    """A polynomial in two variables, with the least worst error over scattered points."""
    n, degree = (150, 2) if tiny else (10_000, 6)
    s, t = rng.uniform(-1, 1, (2, n))
    X = np.polynomial.chebyshev.chebvander2d(s, t, (degree, degree))
    y = np.hypot(s - 0.3, t) + np.sin(3 * s * t)

    def dual(method: str) -> Array:
        rows = np.r_[np.c_[X.T, -X.T], np.ones((1, 2 * n))]
        found = linprog(np.r_[-y, y], A_eq=rows, b_eq=np.eye(len(rows))[-1], method=method)
        return -found.eqlin.marginals[:-1]

    def model(cp: Any) -> tuple[Any, list[Any], Any]:
        x = cp.Variable(X.shape[1])
        return cp.norm_inf(X @ x - y), [], x

    return solving(
        lambda: ps.Shifted(ps.LInf(), y) @ X,
        lambda x: abs(X @ x - y).max(),
        at_each("{} on the dual", dual, "highs-ds", "highs-ipm") | conic(model, "CLARABEL"),
    )
