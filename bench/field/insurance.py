"""Generalised linear models of claims, on 200,000 policies. The objective has half the deviance."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance

import psplit as ps
from bench.field.case import Rng, design, solving
from bench.harness import Case, at_each
from bench.workloads import Array


def _policies(rng: Rng, tiny: bool) -> tuple[Any, Any, Array]:
    """Return four categories and two numbers, as a DataFrame and as dummies, and their effect."""
    import pandas as pd

    n, sizes = (500, (5, 8)) if tiny else (200_000, (8, 20, 50, 200))
    levels = {k: np.minimum(rng.geometric(4 / k, n), k) - 1 for k in sizes}
    numbers = {"age": rng.uniform(18, 80, n), "power": rng.lognormal(1, 1, n)}
    frame = pd.DataFrame(
        {f"of {k}": pd.Categorical(own, range(k)) for k, own in levels.items()} | numbers
    )
    dummies = (
        scipy.sparse.csr_array((np.ones(n), (np.arange(n), own)), (n, k))
        for k, own in levels.items()
    )
    X = scipy.sparse.hstack([*dummies, np.transpose([*numbers.values()])], "csr")
    return frame, X, X @ np.r_[0.3 * rng.standard_normal(sum(sizes)), -0.01, 0.005]


def _fit(frame: Any, X: Any, y: Array, power: float, alpha: float, is_lasso: bool = False) -> Case:
    """glum is given the categories, which it has a faster matrix for."""
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    (n, d), ones = X.shape, np.ones((len(y), 1))
    A = scipy.sparse.hstack([X, ones], "csr") if scipy.sparse.issparse(X) else np.hstack([X, ones])
    w = np.append(np.full(d, alpha * n), 0)

    def fitted(model: Any, given: Any) -> Array:
        return np.append(model.fit(given, y).coef_, model.intercept_)

    def glum(tol: float) -> Array:
        options = {"alpha": alpha, "l1_ratio": int(is_lasso), "gradient_tol": tol, "link": "log"}
        return fitted(
            GeneralizedLinearRegressor(family=TweedieDistribution(power), **options), frame
        )

    def sklearn(tol: float) -> Array:
        return fitted(
            TweedieRegressor(power=power, alpha=alpha, solver="newton-cholesky", tol=tol), X
        )

    return solving(
        lambda: ps.Tweedie(y, power) @ A + (ps.L1(w) if is_lasso else ps.SquaredError(0, w)),
        lambda x: (
            n / 2 * mean_tweedie_deviance(y, np.exp(A @ x), power=power)
            + w @ (abs(x) if is_lasso else x**2 / 2)
        ),
        at_each("glum, tol {:.0e}", glum, 1e-1, 1e-2, 1e-4, 1e-6)
        | ({} if is_lasso else at_each("scikit-learn, tol {:.0e}", sklearn, 1e-2, 1e-4, 1e-7)),
    )


def claims(rng: Rng, tiny: bool) -> Case:
    """Poisson counts, with a ridge."""
    frame, X, effect = _policies(rng, tiny)
    return _fit(frame, X, rng.poisson(np.exp(effect - 1.5)).astype(float), 1, 1 / len(effect))


def _amounts(rng: Rng, means: Array) -> Array:
    """Tweedie's distribution of power 1.5: a Poisson number of exponential claims."""
    return rng.gamma(rng.poisson(means**0.5 / 50), 50 * means**0.5)


def pure_premium(rng: Rng, tiny: bool) -> Case:
    """Tweedie amounts, most of them zero, with a ridge."""
    frame, X, effect = _policies(rng, tiny)
    return _fit(frame, X, _amounts(rng, np.exp(effect + 5)), 1.5, 1e-2)


def sparse_premium(rng: Rng, tiny: bool) -> Case:
    """The same with a lasso."""
    frame, X, effect = _policies(rng, tiny)
    return _fit(frame, X, _amounts(rng, np.exp(effect + 5)), 1.5, 1e-2, True)


def severity(rng: Rng, tiny: bool) -> Case:
    """Gamma amounts on 60 correlated numbers, with a lasso."""
    X = design(rng, *((500, 5) if tiny else (200_000, 60)))
    means = np.exp(
        7 + (X - X.mean(axis=0)) @ (0.05 * rng.standard_normal(X.shape[1]) / X.std(axis=0))
    )
    return _fit(X, X, rng.gamma(2, means / 2), 2, 1e-3, True)
