"""Sparse models of the words in hotel reviews."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu
from scipy.special import expit

import psplit as ps
from bench.field.case import Rng, half_square, soft, softplus, solving
from bench.harness import Case, at_each
from bench.workloads import Array, data_path

_RARE_WEIGHT = 0.5e-4


def _reviews(tiny: bool) -> tuple[Array, Array, Array]:
    """Return the counts of words, the ancestors of each word in a tree, and the stars."""
    X, H = (
        scipy.sparse.load_npz(data_path(f"reviews/{name}.npz")).astype(float).tocsr()
        for name in ("words", "tree")
    )
    stars = np.load(data_path("reviews/stars.npy")).astype(float).ravel()
    if not tiny:
        return X, H, stars
    common = np.argsort(-X[:1000].getnnz(axis=0))[:20]
    return X[:1000, common], H[common][:, np.unique(H[common].indices)], stars[:1000]


def _graph_form(X: Array, H: Array, y: Array, w: Array, steps: int) -> tuple[Array, Array]:
    """Algorithm 1 on (g, H g), tuned by hand. Its blocks are the graph of H, and every term."""
    omega, curvature = 4.0, 45.5
    n, (p, q), Xt, Ht = len(y), H.shape, X.T.tocsr(), H.T.tocsr()
    d = np.maximum(np.ravel(X.multiply(X).sum(0)), 1) / (4 * n)
    m, weight = np.r_[np.sqrt(Ht @ d * np.median(d)), d], np.r_[w, np.full(p, _RARE_WEIGHT)]
    order = np.argsort(np.diff(Ht.indptr), kind="stable")  # leaves first, so there is no fill
    system = (scipy.sparse.diags(m[:q]) + Ht @ scipy.sparse.diags(d) @ H).tocsr()
    factor = splu(system[order][:, order].tocsc(), "NATURAL", 0, options={"SymmetricMode": True})

    def gradient(u: Array) -> Array:
        return np.r_[np.zeros(q), -(Xt @ (y * expit(-y * (X @ u[q:])))) / n]

    z = dual = x = x_last = np.zeros(p + q)
    b = b_last = gradient(x)
    rho, restarted, g = 0.5 / curvature, 0, np.zeros(q)
    alpha = rho * omega
    for k in range(steps):
        t = z + dual / m / omega
        g[order] = factor.solve((m[:q] * t[:q] + Ht @ (d * t[q:]))[order])
        x1 = np.r_[g, H @ g]
        y1 = (t - x1) * m * omega
        beta = min((k - restarted) / (k - restarted + 3), (1 - alpha**0.5) / (1 + alpha**0.5))
        ahead = x + beta * (x - x_last)
        t = (1 - alpha) * ahead + alpha * z - rho * (b + beta * (b - b_last) + dual) / m
        x_last, x = x, soft(t, rho * weight / m)
        b_last, b = b, gradient(x)
        y2 = (t - x) * m / rho + b
        restarted = k if ((ahead - x) * m) @ (x - x_last) > 0 else restarted
        u, v = x1 - x, y1 + y2
        phi = (z - x1) @ (y1 - dual) + (z - x) @ (y2 + dual)
        tau = 1.5 * max(phi, 0) / (u @ (m * u) + v @ (v / m) / omega**2)
        z, dual = z - tau * v / m / omega**2, dual - tau * m * u
    return g, x[:q]


def rare_features(rng: Rng, tiny: bool) -> Case:
    X, H, stars = _reviews(tiny)
    y, w = np.where(stars == 5, 1.0, -1.0), np.r_[np.full(H.shape[1] - 1, _RARE_WEIGHT), 0]

    def objective(g: Array) -> float:
        return softplus(-y * (X @ (H @ g))).mean() + w @ abs(g) + _RARE_WEIGHT * abs(H @ g).sum()

    def graph_form(steps: int) -> Array:
        return min(_graph_form(X, H, y, w, steps), key=objective)

    return solving(
        lambda: ps.Logistic(y, 1 / len(y)) @ X @ H + ps.L1(w) + ps.L1(_RARE_WEIGHT) @ H,
        objective,
        at_each("NumPy graph form, {} steps", graph_form, 750, 1600),
    )


def text_lasso(rng: Rng, tiny: bool) -> Case:
    import celer
    from sklearn.linear_model import Lasso

    X, _, y = _reviews(tiny)
    X, y = X.tocsc(), y - y.mean()
    lam = abs(X.T @ y).max() / 1000

    def fit(kind: type) -> Array:
        return kind(lam / len(y), fit_intercept=False, tol=1e-4).fit(X, y).coef_

    return solving(
        lambda: ps.SquaredError(y) @ X + ps.L1(lam),
        lambda x: half_square(X @ x - y) + lam * abs(x).sum(),
        {"celer": lambda: fit(celer.Lasso), "scikit-learn": lambda: fit(Lasso)},
    )


def text_logistic(rng: Rng, tiny: bool) -> Case:
    from sklearn.linear_model import LogisticRegression

    X, _, stars = _reviews(tiny)
    y = np.where(stars == 5, 1.0, -1.0)
    # Before 1.8, scikit-learn names the penalty, and ignores the ratio.
    l1 = {"penalty": "l1"} if vars(LogisticRegression()).get("penalty") == "l2" else {"l1_ratio": 1}

    def fit(tol: float) -> Array:
        model = LogisticRegression(**l1, solver="liblinear", fit_intercept=False, tol=tol)
        return model.fit(X, y).coef_[0]

    return solving(
        lambda: ps.Logistic(y) @ X + ps.L1(1.0),
        lambda x: softplus(-y * (X @ x)).sum() + abs(x).sum(),
        at_each("liblinear, tol {:.0e}", fit, 1e-3, 1e-5),
    )
