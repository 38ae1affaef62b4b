"""The peers, each at its best settings. Most functions return the time, or None if the peer never
met the accuracy."""

from __future__ import annotations

import collections
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bench.timing import Run, first_right, loosest, median_time
from bench.workloads import QP, Array, Denoising, Portfolio, SparseGroup
from tests import reference

ACCURACY = 1e-5
PORTFOLIO_GAMMAS = {0.5: 0.01, 0.8: 0.01, 1.0: 0.5, 1.5: 5.0}  # Table 1 of the paper


def numpy_points(model: Portfolio | SparseGroup, gamma: float) -> Iterator[Array]:
    """Yield x_1 of Algorithms 1-3 in NumPy, set up as in Section 6."""
    if isinstance(model, Portfolio):
        z = np.full(model.m.size, 1 / model.m.size)
        first = reference.Block(reference.project_simplex, model.Q.dot, None, 0.1, 1.0, True, 1.0)
        second = reference.project_halfspace(-model.m, -model.r)
    else:
        z = np.zeros(model.groups.size)
        prox = reference.soft_threshold(model.lam * (model.groups >= 0))
        first = reference.Block(
            prox, reference.logistic_gradient(model.A, model.y), None, 0.1, 1.0, True
        )
        second = reference.group_threshold(model.groups, model.lam)
    for _, _, points in reference.iterate([first, reference.Block(second)], z, gamma):
        yield points[0].x


def numpy_run(model: Portfolio | SparseGroup, gamma: float, iterations: int) -> Run:
    return lambda: collections.deque(itertools.islice(numpy_points(model, gamma), iterations), 1)[0]


def numpy_iterations(model: Portfolio | SparseGroup, gamma: float) -> int | None:
    return first_right(numpy_points(model, gamma), lambda x: model.error(x) < ACCURACY, 20_000)


def copt(model: Portfolio | SparseGroup, most: int) -> float | None:
    """Stopped at the first iteration that meets the accuracy."""
    from copt import minimize_three_split

    if isinstance(model, Portfolio):
        x0, bound = np.full(model.m.size, 1 / model.m.size), None
        proxes = reference.project_simplex, reference.project_halfspace(-model.m, -model.r)

        def smooth(x: Array, return_gradient: bool = True) -> Any:
            Qx = model.Q @ x
            return (x @ Qx, 2 * Qx) if return_gradient else x @ Qx
    else:
        x0, bound = np.zeros(model.groups.size), model.lam
        proxes = (
            reference.soft_threshold(model.lam * (model.groups >= 0)),
            reference.group_threshold(model.groups, model.lam),
        )

        def smooth(x: Array, return_gradient: bool = True) -> Any:
            margins = model.y * (model.A @ x)
            value = np.logaddexp(0, -margins).sum()
            slopes = -model.y * (1 - np.tanh(margins / 2)) / 2
            return (value, model.A.T @ slopes) if return_gradient else value

    def run(iterations: int, callback: Any = None) -> Any:
        return minimize_three_split(
            smooth, x0, *proxes, 0, iterations, callback=callback, h_Lipschitz=bound
        )

    found = run(most, lambda state: bool(model.error(state["x"]) >= ACCURACY))
    return median_time(lambda: run(found.nit + 1)) if model.error(found.x) < ACCURACY else None


def pyproximal(model: Denoising) -> float | None:
    import pylops
    import pyproximal as pp

    def run(iterations: int, callback: Any = None) -> Array:
        G = pylops.Gradient(model.b.shape, kind="forward", edge=False)
        fit, penalty, tau = pp.L2(b=model.b.ravel()), pp.L21(2, model.weight), 0.03
        return pp.optimization.primaldual.PrimalDual(
            fit,
            penalty,
            G,
            model.b.ravel(),
            tau,
            1 / (8 * tau),
            niter=iterations,
            callback=callback,
        )

    errors: list[float] = []
    run(600, lambda x: errors.append(model.error(x)))
    needed = first_right(errors, lambda error: error < ACCURACY, 600)
    return needed and median_time(lambda: run(needed))


def cvxpy(
    build: Callable[[], tuple[Any, Any]], right: Callable[[Array], bool]
) -> tuple[str, float]:
    """Return the fastest of three solvers on the problem and variable that `build` makes."""
    times = {}
    for solver, names in {
        "CLARABEL": ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
        "OSQP": ("eps_abs", "eps_rel"),
        "SCS": ("eps_abs", "eps_rel"),
    }.items():

        def run(tol: float, solver: str = solver, names: tuple[str, ...] = names) -> Array:
            problem, x = build()
            limit = {"time_limit_secs" if solver == "SCS" else "time_limit": 2.0}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                problem.solve(solver, **dict.fromkeys(names, tol), **limit)
            return x.value

        if best := loosest(run, lambda x: x is not None and right(x)):
            times[solver] = median_time(best)
    return min(times.items(), key=lambda item: item[1])


def piqp(qp: QP, tol: float) -> tuple[Array, str]:
    """Return x, and the name of PIQP's status."""
    from piqp import SparseSolver

    solver, equal = SparseSolver(), qp.lower == qp.upper
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, tol)
    rows = ~equal & (np.isfinite(qp.lower) | np.isfinite(qp.upper))
    A, G = qp.A[equal], qp.A[rows]
    solver.setup(qp.P, qp.q, A, qp.upper[equal], G, qp.lower[rows], qp.upper[rows])
    status = solver.solve()
    return solver.result.x.copy(), status.name
