"""Forward and backward through a stack, beside the differentiable solvers."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

import psplit as ps
from bench import accounts
from bench.timing import Table, median_time, show, timed
from bench.workloads import Array

_CAP = 0.1  # of a weight
Layer = Callable[[Any], Any]  # from the means to the weights


def _moreau(S: Array, count: int, method: str) -> Layer:
    import moreau
    import moreau.torch
    import torch

    n = len(S)
    rows = scipy.sparse.csr_array(np.vstack([np.ones(n), -np.eye(n), np.eye(n)]))
    pattern = np.arange(n + 1) * n, np.tile(np.arange(n), n), rows.indptr, rows.indices
    solver = moreau.torch.Solver(
        n,
        2 * n + 1,
        *(torch.tensor(own, dtype=torch.int64) for own in pattern),
        moreau.Cones(num_zero_cones=1, num_nonneg_cones=2 * n),
        moreau.Settings(batch_size=count, device="cpu", solver=method),
    )
    limits = torch.tensor(np.tile(np.r_[1, np.zeros(n), np.full(n, _CAP)], (count, 1)))
    P, A = torch.tensor(S.ravel()), torch.tensor(rows.data)
    return lambda means: solver.solve(P, A, -means, limits).x


def _cvxpylayers(S: Array, **options: Any) -> Layer:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    w, mean = cp.Variable(len(S)), cp.Parameter(len(S))
    cost = cp.sum_squares(np.linalg.cholesky(S).T @ w) / 2 - mean @ w
    layer = CvxpyLayer(
        cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, w >= 0, w <= _CAP]), [mean], [w]
    )
    return lambda means: layer(means, solver_args=options)[0]


def _by_formula(S: Array, X: Array, G: Array) -> Array:
    """Return the gradients in the means, from the weights that are not at a bound."""
    gradients = np.zeros(X.shape)
    for x, g, out in zip(X, G, gradients, strict=True):
        if (free := (x > 0) & (x < _CAP)).any():
            K = np.pad(S[np.ix_(free, free)], (0, 1), constant_values=1)
            K[-1, -1] = 0
            out[free] = np.linalg.solve(K, np.r_[g[free], 0])[:-1]
    return gradients


def layers(count: int = 1024, n: int = 64) -> None:
    import torch

    rng = np.random.default_rng(0)
    F = rng.standard_normal((n, 10)) * np.r_[0.16, np.full(9, 0.04)]
    S = 5 * (F @ F.T + np.diag(rng.uniform(0.16, 0.48, n) ** 2))
    means, G = 0.05 * rng.standard_normal((count, n)), rng.standard_normal((count, n))

    def both_ways(layer: Layer) -> tuple[Array, Array]:
        given = torch.tensor(means, requires_grad=True)
        (weights := layer(given)).backward(torch.from_numpy(G))
        return weights.detach().numpy(), given.grad.numpy()

    own = ps.torch.layer(lambda mean: ps.Quadratic(S, -mean) + ps.Simplex() + ps.Box(0, _CAP))
    X, gradients = both_ways(ours := lambda means: own(ps.Each(means)))
    known = _by_formula(S, X, G)
    peers = {f"Moreau, {name}": _moreau(S, count, name) for name in ("active_set", "ipm")}
    peers["cvxpylayers"] = _cvxpylayers(S, eps=1e-6)
    table = Table(("layer", "forward and backward", "ratio", "error in x", "in the gradient"))
    base = median_time(functools.partial(both_ways, ours))
    for name, layer in {"psplit": ours, **peers}.items():
        weights, gradients = both_ways(layer)
        seconds = base if layer is ours else median_time(functools.partial(both_ways, layer))
        errors = abs(weights - X).max(), np.linalg.norm(gradients - known) / np.linalg.norm(known)
        table.row(name, show(seconds), f"{seconds / base:.1f}", *(f"{e:.0e}" for e in errors))


def _workloads(rng: Any) -> dict[str, tuple[Callable[..., Any], Any]]:
    F, A = rng.standard_normal((64, 128)), rng.standard_normal((200, 2000))
    S, fits = (
        F @ F.T / 128,
        A[:, :20] @ rng.standard_normal((20, 64)) + rng.standard_normal((200, 64)),
    )
    X, book = rng.standard_normal((20_000, 100)), accounts.Book(rng, 500, 500, 30)
    labels = np.sign(X @ rng.standard_normal(100) + 5 * rng.standard_normal(20_000))
    signal = np.repeat(rng.standard_normal(200), 500) + rng.standard_normal(100_000)
    return {
        "1,024 portfolios of 64 assets": (
            lambda mean: ps.Quadratic(S, -mean) + ps.Simplex() + ps.Box(0, _CAP),
            ps.Each(0.1 * rng.standard_normal((1024, 64))),
        ),
        "500 accounts of 500 assets": (
            lambda mean: book.problem(0) - ps.Linear(mean),
            ps.Each(0.01 * rng.standard_normal((500, 500))),
        ),
        "64 lassos of 200 x 2,000": (lambda b: ps.SquaredError(b) @ A + ps.L1(60), ps.Each(fits.T)),
        "logistic fit of 20,000 x 100": (
            lambda w: ps.Logistic(labels) @ X + ps.L1(w),
            np.full(100, 100.0),
        ),
        "total variation of 100,000 points": (
            lambda b: ps.SquaredError(b) + ps.TotalVariation(100_000, 20),
            signal,
        ),
    }


def backward() -> None:
    table, rng = Table(("workload", "forward, cold", "backward", "share")), np.random.default_rng(0)
    for name, (function, argument) in _workloads(rng).items():
        times = []
        for _ in range(9):
            model = ps.Parametric(function)
            forward, result = timed(functools.partial(model.solve, argument))
            g = rng.standard_normal(result.x.shape)
            times.append((forward, timed(functools.partial(model.vjp, result, g))[0]))
        forward, back = np.median(times, axis=0)
        table.row(name, show(forward), show(back), f"{back / forward:.2f}")
