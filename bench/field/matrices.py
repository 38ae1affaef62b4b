"""Problems whose variable is a matrix."""

from __future__ import annotations

import numpy as np
from numpy.linalg import norm
from scipy.optimize import minimize

import psplit as ps
from bench.field.case import Rng, design, half_square, soft, solving
from bench.harness import Case, at_each
from bench.workloads import Array


def _shrink(M: Array, threshold: float) -> Array:
    U, s, V = np.linalg.svd(M, full_matrices=False)
    return (U * np.maximum(s - threshold, 0)) @ V


def graphical_lasso(rng: Rng, tiny: bool) -> Case:
    from sklearn import covariance

    p = 8 if tiny else 200
    S, W = np.corrcoef(design(rng, 150, p).T), 0.1 * (1 - np.eye(p))

    def objective(v: Array) -> float:
        K = v.reshape(p, p)
        e = np.linalg.eigvalsh((K + K.T) / 2)
        return (-np.log(e).sum() if e[0] > 0 else np.inf) + (S * K).sum() + (W * abs(K)).sum()

    def fit() -> Array:
        return covariance.graphical_lasso(S, 0.1, tol=1e-3, enet_tol=1e-6)[1].ravel()

    return solving(
        lambda: ps.NegLogDet((p, p)) + ps.Linear(S.ravel()) + ps.L1(W.ravel()),
        objective,
        {"scikit-learn": fit},
    )


def robust_pca(rng: Rng, tiny: bool) -> Case:
    m, n, rank = (40, 20, 1) if tiny else (1000, 200, 8)
    M = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))
    M += 0.01 * rng.standard_normal((m, n))
    M += 10 * rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.08)
    lam = m**-0.5

    def augmented_lagrangian() -> Array:
        S, Y, mu = 0 * M, 0 * M, 1.25 / norm(M, 2)
        for _ in range(40):
            L = _shrink(M - S + Y / mu, 1 / mu)
            S = soft(M - L + Y / mu, lam / mu)
            Y, mu = Y + mu * (M - L - S), 1.3 * mu
        return L.ravel()

    return solving(
        lambda: ps.NuclearNorm((m, n)) + ps.AbsoluteError(M.ravel(), lam),
        lambda v: norm(v.reshape(m, n), "nuc") + lam * abs(M.ravel() - v).sum(),
        {"NumPy ALM": augmented_lagrangian},
    )


def nearest_correlation(rng: Rng, tiny: bool) -> Case:
    """Mending a matrix of correlations whose entries were stressed one by one."""
    n = 10 if tiny else 500
    returns = rng.standard_normal((n, 5)) @ rng.standard_normal((5, 250))
    stress = np.triu(rng.uniform(-0.3, 0.3, (n, n)), 1)
    C = np.clip(np.corrcoef(returns + rng.standard_normal((n, 250))) + stress + stress.T, -1, 1)

    def problem() -> ps.Problem:
        free = np.where(np.eye(n), 0, np.inf).ravel()
        return ps.SquaredError(C.ravel()) + ps.PSDCone((n, n)) + ps.Box(1 - free, 1 + free)

    def violation(v: Array) -> float:
        X = v.reshape(n, n)
        return max(abs(np.diag(X) - 1).max(), abs(X - X.T).max(), -np.linalg.eigvalsh(X)[0])

    def root(y: Array) -> Array:
        e, Q = np.linalg.eigh(C + np.diag(y))
        return Q[:, e > 0] * np.sqrt(e[e > 0])

    def value_and_gradient(y: Array) -> tuple[float, Array]:
        squares = root(y) ** 2
        return half_square(squares.sum(0)) - y.sum(), squares.sum(1) - 1

    def dual(tol: float) -> Array:
        """Malick's quasi-Newton method, with the diagonal then scaled to ones."""
        start, options = np.zeros(n), {"gtol": tol, "ftol": 0}
        F = root(
            minimize(value_and_gradient, start, jac=True, method="L-BFGS-B", options=options).x
        )
        F /= norm(F, axis=1, keepdims=True)
        return (F @ F.T).ravel()

    return solving(
        problem,
        lambda v: half_square(v - C.ravel()),
        at_each("SciPy L-BFGS on the dual, tol {:.0e}", dual, 1e-2, 1e-3, 1e-5),
        violation,
    )


def completion(rng: Rng, tiny: bool) -> Case:
    """A matrix of low rank, from a noisy fifth of its entries."""
    m, n, rank = (30, 15, 1) if tiny else (800, 300, 8)
    M = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))
    seen = np.flatnonzero(rng.random(m * n) < 0.2)
    b = M.flat[seen] + 0.5 * rng.standard_normal(len(seen))
    lam = 0.5 * 0.2**0.5 * (m**0.5 + n**0.5)  # the largest singular value of the noise

    def soft_impute(steps: int) -> Array:
        """With restarted momentum, and singular vectors from the Gram matrix of the small side."""
        X, ahead, age = np.zeros((m, n)), np.zeros((m, n)), 0
        for _ in range(steps):
            filled = ahead.copy()
            filled.flat[seen] = b
            e, V = np.linalg.eigh(filled.T @ filled)
            e, V = e[e > lam**2], V[:, e > lam**2]
            last, X = X, (filled @ V * (1 - lam / np.sqrt(e))) @ V.T
            age = 0 if np.vdot(ahead - X, X - last) > 0 else age + 1
            ahead = X + age / (age + 3) * (X - last)
        return X.ravel()

    return solving(
        lambda: ps.SquaredError(b) @ ps.linops.Selection(seen, m * n) + ps.NuclearNorm((m, n), lam),
        lambda v: half_square(v[seen] - b) + lam * norm(v.reshape(m, n), "nuc"),
        at_each("NumPy Soft-Impute, {} steps", soft_impute, 20, 30, 45, 70, 140),
    )
