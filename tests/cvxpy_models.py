"""Models as CVXPY's users write them. Each takes a generator, and a factor on its sizes."""

from __future__ import annotations

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse

from bench.field.case import Rng, design
from bench.workloads import Array

Write = Callable[[], cp.Problem]  # writes the model anew, so that no solver reuses a translation
Model = Callable[[Rng, float], Write]


def _regression(rng: Rng, rows: float, columns: float) -> tuple[Array, Array]:
    X = design(rng, int(rows), int(columns), spread=0.3)
    signal = X @ (rng.standard_normal(X.shape[1]) * (np.arange(X.shape[1]) % 10 == 0))
    return X, signal + 0.3 * signal.std() * rng.standard_normal(len(X))


def _classes(rng: Rng, rows: float, columns: float) -> tuple[Array, Array]:
    X, y = _regression(rng, rows, columns)
    return X, np.where(y > np.median(y), 1.0, -1.0)


def _market(rng: Rng, assets: float, factors: int) -> tuple[Array, Array, Array]:
    """Return the loadings, the specific variances and the mean returns, by the year."""
    n = int(assets)
    F = 0.12 * rng.standard_normal((n, factors)) / np.arange(1, factors + 1) ** 0.5
    F[:, 0] += 0.15
    return F, rng.uniform(0.02, 0.15, n), 0.06 + 0.04 * rng.standard_normal(n)


def lasso(rng: Rng, size: float) -> Write:
    X, y = _regression(rng, 400 * size, 1000 * size)
    weight = 0.02 * abs(X.T @ (y - y.mean())).max()

    def write() -> cp.Problem:
        w, b = cp.Variable(X.shape[1]), cp.Variable()
        return cp.Problem(cp.Minimize(cp.sum_squares(X @ w + b - y) / 2 + weight * cp.norm1(w)))

    return write


def logistic(rng: Rng, size: float) -> Write:
    X, y = _classes(rng, 1000 * size, 200 * size)

    def write() -> cp.Problem:
        w, b = cp.Variable(X.shape[1]), cp.Variable()
        loss = cp.sum(cp.logistic(-cp.multiply(y, X @ w + b))) / len(y)
        return cp.Problem(cp.Minimize(loss + 0.01 * cp.norm1(w)))

    return write


def svm(rng: Rng, size: float) -> Write:
    X, y = _classes(rng, 1500 * size, 200 * size)

    def write() -> cp.Problem:
        w, b = cp.Variable(X.shape[1]), cp.Variable()
        loss = cp.sum(cp.pos(1 - cp.multiply(y, X @ w - b))) / len(y)
        return cp.Problem(cp.Minimize(loss + 0.01 * cp.sum_squares(w)))

    return write


def huber(rng: Rng, size: float) -> Write:
    X, y = _regression(rng, 1500 * size, 200 * size)
    y = (y + 10 * y.std() * (rng.random(len(y)) < 0.05)) / y.std()

    def write() -> cp.Problem:
        w = cp.Variable(X.shape[1])
        return cp.Problem(cp.Minimize(cp.sum(cp.huber(X @ w - y, 0.5))), [cp.norm1(w) <= 2])

    return write


def quantile(rng: Rng, size: float) -> Write:
    X, y = _regression(rng, 1500 * size, 200 * size)

    def write() -> cp.Problem:
        w, b = cp.Variable(X.shape[1]), cp.Variable()
        r = y - X @ w - b
        return cp.Problem(cp.Minimize(cp.sum(cp.maximum(0.9 * r, -0.1 * r)) + 5 * cp.norm1(w)))

    return write


def group_lasso(rng: Rng, size: float) -> Write:
    X, y = _regression(rng, 300 * size, 600 * size)
    y = y - y.mean()
    weight = 0.05 * abs(X.T @ y).max()

    def write() -> cp.Problem:
        w = cp.Variable(X.shape[1])
        penalty = sum(cp.norm(w[first : first + 10]) for first in range(0, w.size, 10))
        return cp.Problem(cp.Minimize(cp.sum_squares(X @ w - y) / 2 + weight * penalty))

    return write


def trend_filter(rng: Rng, size: float) -> Write:
    y = np.cumsum(rng.standard_normal(int(5000 * size)))

    def write() -> cp.Problem:
        x = cp.Variable(y.size)
        return cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + 200 * cp.norm1(cp.diff(x, 2))))

    return write


def denoising(rng: Rng, size: float) -> Write:
    side = 4 * int(32 * size**0.5)
    image = np.kron(rng.random((4, 4)), np.ones((side // 4, side // 4)))
    image += 0.1 * rng.standard_normal(image.shape)

    def write() -> cp.Problem:
        U = cp.Variable(image.shape)
        objective = cp.sum_squares(U - image) / 2 + 0.1 * cp.tv(U)
        return cp.Problem(cp.Minimize(objective), [U >= 0, U <= 1])

    return write


def sparse_precision(rng: Rng, size: float) -> Write:
    S = np.corrcoef(design(rng, 200, max(4, int(30 * size**0.5))).T)

    def write() -> cp.Problem:
        K = cp.Variable(S.shape, PSD=True)
        return cp.Problem(cp.Maximize(cp.log_det(K) - cp.trace(S @ K) - 0.1 * cp.sum(cp.abs(K))))

    return write


def completion(rng: Rng, size: float) -> Write:
    m, n = int(30 * size**0.5), int(25 * size**0.5)
    M = rng.standard_normal((m, 3)) @ rng.standard_normal((3, n))
    seen = (rng.random((m, n)) < 0.6).astype(float)

    def write() -> cp.Problem:
        X = cp.Variable((m, n))
        return cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(seen, X - M)) + cp.normNuc(X)))

    return write


def markowitz(rng: Rng, size: float) -> Write:
    F, d, mean = _market(rng, 600 * size, 10)
    S = F @ F.T + np.diag(d)

    def write() -> cp.Problem:
        w = cp.Variable(d.size)
        limits = [cp.sum(w) == 1, w >= 0, w <= 20 / d.size]
        return cp.Problem(cp.Maximize(mean @ w - 5 * cp.quad_form(w, S)), limits)

    return write


def factor_model(rng: Rng, size: float) -> Write:
    F, d, mean = _market(rng, 3000 * size, 30)

    def write() -> cp.Problem:
        w, f = cp.Variable(d.size), cp.Variable(F.shape[1])
        risk = cp.sum_squares(f) + cp.sum_squares(cp.multiply(np.sqrt(d), w))
        limits = [cp.sum(w) == 1, f == F.T @ w, cp.norm1(w) <= 1.6]
        return cp.Problem(cp.Maximize(mean @ w - 5 * risk), limits)

    return write


def rebalancing(rng: Rng, size: float) -> Write:
    F, d, mean = _market(rng, 500 * size, 10)
    S, held = F @ F.T + np.diag(d), rng.dirichlet(np.ones(d.size))
    sectors = scipy.sparse.csr_array(np.eye(10)[np.arange(d.size) % 10].T)

    def write() -> cp.Problem:
        w = cp.Variable(d.size, nonneg=True)
        limits = [cp.sum(w) == 1, cp.quad_form(w - held, S) <= 0.03**2]
        limits.append(cp.abs(sectors @ (w - held)) <= 0.02)
        return cp.Problem(cp.Maximize(mean @ w - 0.005 * cp.norm1(w - held)), limits)

    return write


def least_cvar(rng: Rng, size: float) -> Write:
    F, d, mean = _market(rng, 200 * size, 10)
    days = int(1500 * size)
    R = rng.standard_t(4, (days, 10)) @ F.T + rng.standard_t(4, (days, d.size)) * np.sqrt(d)
    R = R / 22 + mean / 252

    def write() -> cp.Problem:
        w, level = cp.Variable(d.size), cp.Variable()
        risk = level + cp.sum(cp.pos(-R @ w - level)) / (0.05 * days)
        return cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1, w >= 0, mean @ w >= 0.07])

    return write


MODELS: tuple[Model, ...] = (
    *(lasso, logistic, svm, huber, quantile, group_lasso, trend_filter, denoising),
    *(sparse_precision, completion, markowitz, factor_model, rebalancing, least_cvar),
)
