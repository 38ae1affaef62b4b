"""Many problems at once. Building the problems is timed too."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

import psplit as ps
from bench import workloads
from bench.accounts import BackTest, Book
from bench.harness import Case, Staged, at_each, solution
from bench.workloads import Array

_CAP = 0.1  # of a weight
Layer = Callable[[Any], Any]  # from the means to the weights


def _stacked(
    problem: Callable[[], Any], *rest: Any, solve: Any = ps.solve_batch, **more: Any
) -> Case:
    def ours(threads: int | None = None) -> Array:
        results = solve(problem(), threads)
        return results.x if results.success.all() else None

    return Case(ours, *rest, variants={"on one thread": lambda: ours(1)}, **more)


def _off_simplex(X: Array, cap: float = 1.0) -> float:
    return max(-X.min(), X.max() - cap, abs(X.sum(axis=1) - 1).max())


def _daqp(data: list[tuple[Array, Array]]) -> Array:
    import daqp

    n = data[0][1].size
    A, upper, lower = np.ones((1, n)), np.append(np.full(n, _CAP), 1), np.append(np.zeros(n), 1)
    sense = np.append(np.zeros(n), 5).astype(np.intc)
    return np.array([daqp.solve(P, q, A, upper, lower, sense)[0] for P, q in data])


def portfolios(rng: Any, tiny: bool) -> Case:
    """2,000 covariances of 100 assets. DAQP has one thread, and is credited with two."""
    data = list(workloads.independent_batch(20 if tiny else 2000, seed=rng))
    P, q = map(np.array, zip(*data, strict=True))
    limits = ps.Box(0, _CAP) + ps.Simplex()
    case = _stacked(
        lambda: ps.Quadratic(ps.Each(P), ps.Each(q)) + limits,
        lambda X: np.einsum("ki,kij,kj->k", X, P, X) / 2 + (q * X).sum(axis=1),
        {"DAQP": lambda: _daqp(data)},
        lambda X: _off_simplex(X, _CAP),
        credits={"DAQP": 0.5},
        modules=("daqp",),
    )
    case.variants["as a list"] = lambda: (
        ps.solve_batch(ps.Quadratic(*own) + limits for own in data).x
    )
    return case


def _moreau(A: Array, B: Array, method: str) -> Array:
    import moreau

    (count, _), n = B.shape, A.shape[1]
    rows = scipy.sparse.csr_array(np.vstack([np.ones(n), -np.eye(n)]))
    solver = moreau.CompiledSolver(
        n,
        n + 1,
        np.arange(n + 1) * n,
        np.tile(np.arange(n), n),
        rows.indptr,
        rows.indices,
        moreau.Cones(num_zero_cones=1, num_nonneg_cones=n),
        moreau.Settings(batch_size=count, device="cpu", solver=method),
    )
    solver.setup((A.T @ A).ravel(), rows.data)
    return np.asarray(solver.solve(-B @ A, np.tile(np.eye(1, n + 1), (count, 1))).x)


def spectra(rng: Any, tiny: bool) -> Case:
    """200,000 noisy mixtures of six spectra."""
    A, count = rng.random((40, 6)), 50 if tiny else 200_000
    B = rng.dirichlet(np.ones(6), count) @ A.T + 0.05 * rng.standard_normal((count, 40))
    return _stacked(
        lambda: ps.SquaredError(ps.Each(B)) @ A + ps.Simplex(),
        lambda X: ((X @ A.T - B) ** 2).sum(axis=1),
        at_each("Moreau, {}", functools.partial(_moreau, A, B), "active_set", "ipm"),
        _off_simplex,
        modules=("moreau",),
    )


def _warm_daqp(mean: Array, C: Array, targets: Array) -> Array:
    import daqp

    n = mean.size
    upper, lower = np.r_[np.full(n, 1e30), 1, 1e30], np.r_[np.zeros(n), 1, 0]
    model, rows = daqp.Model(), []
    sense = np.r_[np.zeros(n), 5, 0].astype(np.intc)
    model.setup(2 * C, np.zeros(n), np.array([np.ones(n), mean]), upper, lower, sense)
    model.settings = model.settings | {"primal_tol": 1e-10}
    for lower[-1] in targets[::-1].tolist():
        model.update(bupper=upper, blower=lower)
        rows.append(model.solve()[0].copy())
    return np.array(rows[::-1])


def _critical_line(mean: Array, C: Array, targets: Array) -> Array:
    """Interpolate between the turning points."""
    from cvxcla import CLA

    n = mean.size
    line = CLA(mean, C, np.zeros(n), np.ones(n), np.ones((1, n)), np.ones(1))
    corners = np.array([point.weights for point in line.turning_points])[::-1]
    place = np.interp(targets, corners @ mean, np.arange(len(corners)))
    below = np.minimum(place.astype(int), len(corners) - 2)
    return corners[below] + (place - below)[:, None] * np.diff(corners, axis=0)[below]


def _frontier(number: int, rng: Any, tiny: bool) -> Case:
    """The 2,000 published points of a frontier of the OR-Library."""
    mean, C, points = workloads.frontier(number)
    targets, variances = points.T
    peers = {"warm-started DAQP": _warm_daqp, "cvxcla": _critical_line}
    return _stacked(
        lambda: 2 * ps.Quadratic(C) + ps.Simplex() + ps.Halfspace(-mean, -ps.Each(targets)),
        lambda X: ((X @ C) * X).sum(axis=1),
        {name: functools.partial(run, mean, C, targets) for name, run in peers.items()},
        lambda X: max(_off_simplex(X), (targets - X @ mean).max()),
        solve=ps.solve_path,
        optimum=variances,
        modules=("daqp", "cvxcla"),
    )


def _accounts(assets: int, count: int, factors: int, sample: int, rng: Any, tiny: bool) -> Case:
    """PIQP is set up once, is timed on a sample, and is credited with two threads."""
    assets, count, sample = (40, 9, 3) if tiny else (assets, count, sample)
    book = Book(rng, assets, count, factors, dense=assets < 100)
    return _stacked(
        book.problem,
        lambda X: np.array([book.cost(k, X[k]) for k in range(sample)]),
        {"PIQP": lambda: book.by_piqp(sample)},
        lambda X: max(book.violation(k, X[k]) for k in range(sample)),
        credits={"PIQP": count / sample / 2},
        modules=("piqp",),
    )


def back_test(rng: Any, tiny: bool) -> Case:
    """One day of a fund of 3,000 assets, after the day before."""
    fund = BackTest(rng, n := 200 if tiny else 3000)
    first = 0.001 * rng.standard_normal(n), fund.index
    day = fund.next_day(first[0], solution(fund.problem(*first)))

    def yesterday() -> ps.Parametric:
        (model := ps.Parametric(fund.problem)).solve(*first)
        return model

    return Case(
        lambda: solution(fund.problem(*day)),
        functools.partial(fund.cost, *day),
        at_each(
            "Clarabel, tol {:.0e}", functools.partial(fund.by_clarabel, *day), 1e-4, 1e-6, 1e-8
        ),
        functools.partial(fund.violation, day[1]),
        {"by `Parametric`": Staged(yesterday, lambda model: model.solve(*day).x)},
        modules=("cvxpy",),
    )


def _moreau_layer(S: Array, count: int, method: str) -> Layer:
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


def layer(rng: Any, tiny: bool) -> Case:
    """Forward and backward through 1,024 portfolios of 64 assets. Only the weights are graded."""
    import torch

    count, n = (8, 20) if tiny else (1024, 64)
    F = rng.standard_normal((n, 10)) * np.r_[0.16, np.full(9, 0.04)]
    S = 5 * (F @ F.T + np.diag(rng.uniform(0.16, 0.48, n) ** 2))
    means, G = 0.05 * rng.standard_normal((count, n)), rng.standard_normal((count, n))

    def both_ways(own: Layer) -> Array:
        (weights := own(torch.tensor(means, requires_grad=True))).backward(torch.from_numpy(G))
        return weights.detach().numpy()

    def ours() -> Layer:
        own = ps.torch.layer(lambda mean: ps.Quadratic(S, -mean) + ps.Simplex() + ps.Box(0, _CAP))
        return lambda means: own(ps.Each(means))

    peers = {
        f"Moreau, {name}": functools.partial(_moreau_layer, S, count, name)
        for name in ("active_set", "ipm")
    }
    peers["cvxpylayers"] = functools.partial(_cvxpylayers, S, eps=1e-6)
    return Case(
        Staged(ours, both_ways),
        lambda X: ((X @ S / 2 - means) * X).sum(),
        {name: Staged(make, both_ways) for name, make in peers.items()},
        lambda X: _off_simplex(X, _CAP),
    )


CASES = {
    "portfolios": portfolios,
    "spectra": spectra,
    **{f"frontier_{k}": functools.partial(_frontier, k) for k in (1, 2, 5)},
    "accounts_64": functools.partial(_accounts, 64, 10_000, 10, 200),
    "accounts_500": functools.partial(_accounts, 500, 4000, 30, 60),
    "accounts_3000": functools.partial(_accounts, 3000, 400, 60, 10),
    "back_test": back_test,
    "layer": layer,
}
