"""Batches of independent problems. Building the problems is timed too."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import scipy.sparse

import psplit as ps
from bench import workloads
from bench.timing import Table, in_turns, loosest, median_time
from bench.workloads import Array


def bounded(P: Any, q: Any) -> ps.Problem:
    return ps.Quadratic(P, q) + ps.Box(0.0, 0.1) + ps.Simplex()


def _daqp(data: list[tuple[Array, Array]]) -> Array:
    import daqp

    n = data[0][1].size
    A, upper, lower = np.ones((1, n)), np.append(np.full(n, 0.1), 1), np.append(np.zeros(n), 1)
    sense = np.append(np.zeros(n), 5).astype(np.intc)
    return np.array([daqp.solve(P, q, A, upper, lower, sense)[0] for P, q in data])


def _proxqp(data: list[tuple[Array, Array]], tol: float) -> Array:
    import proxsuite

    dense = proxsuite.proxqp.dense
    n, batch = data[0][1].size, dense.VectorQP()
    for P, q in data:
        qp = dense.QP(n, 1, 0, True)
        qp.settings.eps_abs = tol
        qp.init(P, q, np.ones((1, n)), np.ones(1), None, None, None, np.zeros(n), np.full(n, 0.1))
        batch.append(qp)
    dense.solve_in_parallel(batch, 2)
    return np.array([qp.results.x for qp in batch])


def _two_beside_one(table: Table, name: str, run: Any) -> None:
    two, one = in_turns(functools.partial(run, 2), functools.partial(run, 1))
    table.versus(name, two, "one thread", one)


def independent() -> None:
    table, data = Table(), list(workloads.independent_batch())
    P, q = map(np.array, zip(*data, strict=True))

    def values(X: Array) -> Array:
        return np.einsum("ki,kij,kj->k", X, P, X) / 2 + (q * X).sum(axis=1)

    optima = values(_daqp(data))

    def right(X: Array) -> bool:
        feasible = X.min() > -1e-6 and X.max() < 0.1 + 1e-6 and abs(X.sum(1) - 1).max() < 1e-6
        return bool(feasible and np.abs(values(X) / optima - 1).max() < 1e-6)

    def stacked(threads: int | None = None) -> Array:
        return ps.solve_batch(bounded(ps.Each(P), ps.Each(q)), threads).x

    name, ours = "2,000 portfolios, stacked", median_time(stacked, right)
    daqp = median_time(lambda: _daqp(data)) / 2
    table.versus(name, ours, "DAQP, credited with two cores", daqp)
    proxqp = loosest(lambda tol: _proxqp(data, tol), right)
    table.versus(name, ours, "ProxQP", proxqp and median_time(proxqp))
    _two_beside_one(table, name, stacked)
    listed = median_time(lambda: ps.solve_batch(bounded(*d) for d in data).x, right)
    table.versus("the same, as a list", listed, "DAQP, credited with two cores", daqp)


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


def unmixing() -> None:
    table, (A, B) = Table(), workloads.unmixing()

    def right(X: Array) -> bool:
        """The least of the tangent plane over the simplex bounds each optimum from below."""
        residuals = X @ A.T - B
        gradients = residuals @ A
        gaps = (gradients * X).sum(axis=1) - gradients.min(axis=1)
        feasible = X.min() > -1e-6 and abs(X.sum(axis=1) - 1).max() < 1e-6
        return bool(feasible and (gaps < 1e-4 * (residuals**2).sum(axis=1) / 2).all())

    def stacked(threads: int | None = None) -> Array:
        return ps.solve_batch(ps.SquaredError(ps.Each(B)) @ A + ps.Simplex(), threads).x

    name = f"{len(B):,} spectra, stacked"
    peers = [functools.partial(_moreau, A, B, method) for method in ("active_set", "ipm")]
    theirs = min((median_time(peer) for peer in peers if right(peer())), default=None)
    table.versus(name, median_time(stacked, right), "Moreau", theirs)
    _two_beside_one(table, name, stacked)


def shared_matrix() -> None:
    Q, slopes = (
        workloads.Portfolio.random(4000).Q,
        1e-4 * np.random.default_rng(1).standard_normal((64, 4000)),
    )

    def problems() -> list[ps.Problem]:
        risk = 2 * ps.Quadratic(Q)
        return [risk + ps.Linear(q) + ps.Simplex() for q in slopes]

    def values(X: Array) -> Array:
        return ((X @ Q + slopes) * X).sum(axis=1)

    # The least of a tangent plane over the simplex bounds each optimum from below, whatever the
    # point at which it is taken. It is tight only at a point far more accurate than those timed.
    points = ps.solve_batch(problems(), tol=1e-10).x
    gradients = 2 * points @ Q + slopes
    floors = values(points) - (gradients * points).sum(axis=1) + gradients.min(axis=1)

    def right(X: Array) -> bool:
        feasible = X.min() >= 0 and np.abs(X.sum(axis=1) - 1).max() < 1e-12
        return bool(feasible and (values(X) - floors < 1e-6 * np.abs(floors)).all())

    def stacked() -> Array:
        return ps.solve_batch(2 * ps.Quadratic(Q) + ps.Linear(ps.Each(slopes)) + ps.Simplex()).x

    ours = median_time(stacked, right)
    loop = median_time(lambda: np.array([ps.solve(p).x for p in problems()]), right)
    Table().versus("64 problems on one 4,000 x 4,000 matrix", ours, "a loop of `solve`", loop)
