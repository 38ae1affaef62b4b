"""Batches, paths and streams. Building the problems is timed too, unless a row says otherwise."""

from __future__ import annotations

import functools
import warnings
from typing import Any

import numpy as np

import psplit as ps
from bench import workloads
from bench.timing import Table, loosest, median_time, timed
from bench.workloads import Array


def bounded(P: Array, q: Array) -> ps.Problem:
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


def independent() -> None:
    table, data = Table(), list(workloads.independent_batch())

    def values(X: Array) -> Array:
        return np.array([x @ P @ x / 2 + q @ x for x, (P, q) in zip(X, data, strict=True)])

    optima = values(_daqp(data))

    def right(X: Array) -> bool:
        return bool(np.abs(values(X) / optima - 1).max() < 1e-6)

    name, ours = (
        "2,000 independent problems",
        median_time(lambda: ps.solve_batch(bounded(*d) for d in data).x, right),
    )
    table.versus(name, ours, "DAQP, credited with two cores", median_time(lambda: _daqp(data)) / 2)
    proxqp = loosest(lambda tol: _proxqp(data, tol), right)
    table.versus(name, ours, "ProxQP", proxqp and median_time(proxqp))

    runs = []
    for threads in (1, 2) * 15:
        building, problems = timed(
            lambda: [bounded(*d) for d in data]
        )  # a matrix remembers its checks
        total, results = timed(functools.partial(ps.solve_batch, problems, threads))
        runs.append((building, total, sum(result.time for result in results)))
        del problems, results
    (building, one, solving), (_, two, _) = (
        np.median(runs[::2], axis=0),
        np.median(runs[1::2], axis=0),
    )
    table.versus("the same, already built", two, "one thread", one)

    table = Table(("per problem", "serial", "solving", "projected on 16 cores", "on 64"))
    for name, serial in {
        "planning and unpacking": one - solving,
        "with building": building + one - solving,
    }.items():
        # The serial part overlaps the solving, so the longer of the two sets the time.
        gains = [f"{min(cores, 1 + solving / serial):.1f} x" for cores in (16, 64)]
        table.row(name, *(f"{1e6 * t / len(data):.0f} us" for t in (serial, solving)), *gains)


def frontier() -> None:
    import daqp

    mean, C, points = workloads.frontier(5)
    n, targets = mean.size, points[:, 0].tolist()

    def ours() -> Array:
        base = 2 * ps.Quadratic(C) + ps.Simplex()
        return ps.solve_path(base + ps.Halfspace(-mean, -r) for r in targets).x

    def theirs() -> Array:
        upper, lower = np.r_[np.full(n, 1e30), 1, 1e30], np.r_[np.zeros(n), 1, 0]
        model, rows = daqp.Model(), []
        model.setup(
            2 * C,
            np.zeros(n),
            np.array([np.ones(n), mean]),
            upper,
            lower,
            np.r_[np.zeros(n), 5, 0].astype(np.intc),
        )
        model.settings = model.settings | {"primal_tol": 1e-10}
        for lower[-1] in targets[::-1]:
            model.update(bupper=upper, blower=lower)
            rows.append(model.solve()[0].copy())
        return np.array(rows[::-1])

    def right(X: Array) -> bool:
        return bool(np.abs(((X @ C) * X).sum(axis=1) / points[:, 1] - 1).max() < 1e-5)

    Table().versus(
        "frontier 5, 2,000 points",
        median_time(ours, right),
        "warm-started DAQP",
        median_time(theirs, right),
    )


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

    ours = median_time(lambda: ps.solve_batch(problems()).x, right)
    loop = median_time(lambda: np.array([ps.solve(p).x for p in problems()]), right)
    Table().versus("64 problems on one 4,000 x 4,000 matrix", ours, "a loop of `solve`", loop)


def _adelie(model: workloads.SparseGroup, lams: Array, tol: float) -> Array:
    import adelie

    starts = np.flatnonzero(np.diff(model.groups[1:], prepend=-1))
    state = adelie.grpnet(
        np.asfortranarray(model.A[:, 1:]),
        adelie.glm.binomial((model.y + 1) / 2),
        groups=starts,
        penalty=np.ones(starts.size),
        lmda_path=lams / model.y.size,
        tol=tol**2,
        irls_tol=tol**2,
        early_exit=False,
        progress_bar=False,
    )
    return np.column_stack([state.intercepts, state.betas.toarray()])


def _skglm(model: workloads.SparseGroup, lams: Array, tol: float) -> Array:
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    edges = np.append(0, np.cumsum(np.bincount(model.groups[1:]))).astype(np.int32)
    members, X, rows = np.arange(edges[-1], dtype=np.int32), np.asfortranarray(model.A[:, 1:]), []
    solver = solvers.GroupProxNewton(tol=tol, fit_intercept=True, warm_start=True)
    penalty = penalties.WeightedGroupL2(1.0, np.ones(edges.size - 1), edges, members)
    fit = GeneralizedLinearEstimator(datafits.LogisticGroup(edges, members), penalty, solver)
    for penalty.alpha in lams / model.y.size:
        fit.fit(X, model.y)
        rows.append(np.append(fit.intercept_, fit.coef_))
    return np.array(rows)


def group_path() -> None:
    given = workloads.SparseGroup.breast_cancer(1.0)
    order = np.argsort(given.groups, kind="stable")  # the peers need groups to be contiguous
    model = workloads.SparseGroup(
        np.ascontiguousarray(given.A[:, order]), given.y, given.groups[order], 1.0
    )
    top = model.group_norms(model.A.T @ (model.y - model.y.mean()) / 2).max()
    lams, table = top * np.geomspace(1, 0.01, 100), Table()

    def ours(**options: Any) -> Array:
        loss, penalty = ps.Logistic(model.y) @ model.A, ps.GroupL2(model.groups)
        return ps.solve_path((loss + lam * penalty for lam in lams), **options).x

    def values(X: Array) -> Array:
        losses = np.logaddexp(0, -model.y * (X @ model.A.T)).sum(axis=1)
        return losses + lams * [model.group_norms(x).sum() for x in X]

    # Weak duality, from a scaled gradient, bounds each optimum from below whatever the point.
    p = 1 / (1 + np.exp(model.y * (ours(tol=1e-10) @ model.A.T)))
    p *= np.minimum(1, lams / [model.group_norms(model.A.T @ (model.y * row)).max() for row in p])[
        :, None
    ]
    floors = -(p * np.log(p) + (1 - p) * np.log1p(-p)).sum(axis=1)

    def right(X: Array) -> bool:
        return len(X) == len(lams) and bool((values(X) < floors * (1 + 1e-5)).all())

    time = median_time(ours, right)
    for name, peer in {"adelie": _adelie, "skglm": _skglm}.items():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                best = loosest(lambda tol, peer=peer: peer(model, lams, tol), right)
                table.versus("group lasso path, 100 steps", time, name, best and median_time(best))
        except Exception as error:
            print(f"{name} does not run here: {type(error).__name__}: {error}"[:200])
