"""Paths: efficient frontiers, and a group lasso. Building the problems is timed too."""

from __future__ import annotations

import functools
import warnings
from typing import Any

import numpy as np

import psplit as ps
from bench import workloads
from bench.timing import Table, loosest, median_time
from bench.workloads import Array, MissingDataError


def _stacked(mean: Array, C: Array, targets: Array) -> Array:
    return ps.solve_path(
        2 * ps.Quadratic(C) + ps.Simplex() + ps.Halfspace(-mean, -ps.Each(targets))
    ).x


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


def frontier() -> None:
    table = Table()
    for number in range(1, 6):
        try:
            mean, C, points = workloads.frontier(number)
        except MissingDataError:
            continue
        runs = [
            functools.partial(run, mean, C, points[:, 0])
            for run in (_stacked, _warm_daqp, _critical_line)
        ]
        for X in (run() for run in runs):
            if not np.abs(((X @ C) * X).sum(axis=1) / points[:, 1] - 1).max() < 1e-5:
                raise RuntimeError("an answer missed the accuracy")
        ours, *theirs = map(median_time, runs)
        for peer, time in zip(("warm-started DAQP", "cvxcla"), theirs, strict=True):
            table.versus(f"frontier {number}, {len(points):,} points", ours, peer, time)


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
