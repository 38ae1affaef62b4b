"""`ps.solve(problem)` with no options, beside tuned peers."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

import psplit as ps
from bench import peers, workloads
from bench.peers import ACCURACY
from bench.timing import Table, median_time, show, timed
from bench.workloads import Array


def _ours(model: Any) -> float:
    return median_time(lambda: ps.solve(model.problem()).x, lambda x: model.error(x) < ACCURACY)


def portfolio() -> None:
    table = Table()
    for delta_r, gamma in peers.PORTFOLIO_GAMMAS.items():
        model = workloads.large_portfolio(delta_r)
        name, ours = f"portfolio, d = 10,000, `delta_r` = {delta_r}", _ours(model)
        tuned = peers.numpy_run(model, gamma, peers.numpy_iterations(model, gamma))
        table.versus(name, ours, "hand-tuned NumPy", median_time(tuned))
        table.versus(name, ours, "copt", peers.copt(model, 1000))


def bandwidth() -> None:
    model = workloads.large_portfolio(0.5)
    x, risk = np.ones(10_000), ps.Quadratic(model.Q)
    limit = model.Q.nbytes / median_time(lambda: model.Q @ x)
    product = model.Q.nbytes / 2 / median_time(lambda: risk.grad(x))
    print(f"\nBLAS streams Q at {limit / 1e9:.1f} GB/s, psplit a triangle at {product / 1e9:.1f}.")
    passes = _ours(model) * limit / model.Q.nbytes
    print(f"A whole solve takes as long as {passes:.1f} passes over Q at the first rate.")


def breast_cancer() -> None:
    table = Table()
    for lam in workloads.BREAST_CANCER_OPTIMA:
        model = workloads.SparseGroup.breast_cancer(lam)
        table.versus(
            f"breast cancer, lambda = {lam}", _ours(model), "copt", peers.copt(model, 20_000)
        )


def total_variation() -> None:
    model = workloads.Denoising.camera()
    Table().versus(
        "total variation, 512 x 512", _ours(model), "PyProximal", peers.pyproximal(model)
    )


def _versus_cvxpy(
    table: Table, name: str, ours: Callable[[], ps.Problem], twin: Callable[[Any], Any], n: int
) -> None:
    import cvxpy as cp

    def build() -> tuple[Any, Any]:
        x = cp.Variable(n)
        return cp.Problem(cp.Minimize(twin(x))), x

    optimum = build()[0].solve(cp.CLARABEL)

    def right(x: Array) -> bool:
        return bool(twin(cp.Constant(x)).value < optimum * (1 + ACCURACY))

    solver, theirs = peers.cvxpy(build, right)
    table.versus(
        name, median_time(lambda: ps.solve(ours()).x, right), f"CVXPY with {solver}", theirs
    )


def lasso_and_hinge() -> None:
    import cvxpy as cp

    table, (A, b, D), (X, y) = Table(), workloads.fused_lasso_data(), workloads.hinge_data()
    _versus_cvxpy(
        table,
        "fused lasso, 200 x 1000",
        lambda: ps.SquaredError(b) @ A + ps.L1(5) + ps.L1(20) @ D,
        lambda x: cp.sum_squares(A @ x - b) / 2 + 5 * cp.norm1(x) + 20 * cp.norm1(D @ x),
        1000,
    )
    _versus_cvxpy(
        table,
        "hinge, 500 x 100",
        lambda: ps.Hinge(y) @ X + ps.L1(5),
        lambda x: cp.sum(cp.pos(1 - cp.multiply(y, X @ x))) + 5 * cp.norm1(x),
        100,
    )


def frontiers() -> None:
    table = Table(
        (
            "frontier, every 50th point, cold",
            "right",
            "median time",
            "with sector limits",
            "median time",
        )
    )
    warnings.simplefilter("ignore", ps.ConvergenceWarning)
    for number in (1, 2, 5):
        mean, C, points = workloads.frontier(number)
        S, cells = workloads.sectors(mean.size), []
        limited = [
            workloads.Portfolio(C, mean, r).least_with_sectors(S, 0.3) for r in points[::50, 0]
        ]
        for extra, optima in ((0, points[::50, 1]), (ps.Box(upper=0.3) @ S, limited)):
            results = [
                ps.solve(workloads.Portfolio(C, mean, r).problem() + extra) for r in points[::50, 0]
            ]
            right = sum(
                r.status == "infeasible"
                if best == np.inf
                else r.success and abs(r.x @ C @ r.x / best - 1) < ACCURACY
                for r, best in zip(results, optima, strict=True)
            )
            cells += [f"{right} of {len(results)}", show(np.median([r.time for r in results]))]
        table.row(number, *cells)


def _osqp(qp: workloads.QP) -> tuple[Array, bool]:
    import osqp

    solver = osqp.OSQP()
    limits = {"eps_abs": 1e-6, "eps_rel": 1e-6, "time_limit": 1, "max_iter": 10**8}
    solver.setup(qp.P, qp.q, qp.A, qp.lower, qp.upper, verbose=False, **limits)
    result = solver.solve(raise_error=False)
    return result.x, result.info.status in ("solved", "primal infeasible", "dual infeasible")


def _scs(qp: workloads.QP) -> tuple[Array, bool]:
    import scs

    equal = qp.lower == qp.upper
    above, below = (np.isfinite(bound) & ~equal for bound in (qp.upper, qp.lower))
    A = scipy.sparse.vstack([qp.A[equal], qp.A[above], -qp.A[below]], format="csc")
    data = {
        "P": qp.P,
        "c": qp.q,
        "A": A,
        "b": np.r_[qp.upper[equal], qp.upper[above], -qp.lower[below]],
    }
    cone = {"z": int(equal.sum()), "l": int(above.sum() + below.sum())}
    limits = {"eps_abs": 1e-6, "eps_rel": 1e-6, "time_limit_secs": 1, "max_iters": 10**8}
    result = scs.solve(data, cone, verbose=False, **limits)
    return result["x"], result["info"]["status"] in ("solved", "infeasible", "unbounded")


def _piqp(qp: workloads.QP) -> tuple[Array | None, bool]:
    """PIQP has no time limit, so an answer that comes late is dropped."""
    seconds, (x, status) = timed(lambda: peers.piqp(qp, 1e-6))
    claims = ("PIQP_SOLVED", "PIQP_PRIMAL_INFEASIBLE", "PIQP_DUAL_INFEASIBLE")
    return (x, status in claims) if seconds <= 1 else (None, False)


def _psplit(qp: workloads.QP) -> tuple[Array, bool]:
    result = ps.solve(qp.problem(), time_limit=1)
    return result.x, result.status in ("solved", "infeasible", "unbounded")


def maros_meszaros() -> None:
    """Each solver returns x, and whether its status is a claim: "inaccurate" is never one."""
    table = Table(
        ("Maros-Meszaros, one second each", "right", "false statuses", "median time", "not right")
    )
    warnings.simplefilter("ignore", ps.ConvergenceWarning)
    problems = list(workloads.maros_meszaros())
    for name, solve in {"psplit": _psplit, "OSQP": _osqp, "SCS": _scs, "PIQP": _piqp}.items():
        runs = [(qp, *timed(functools.partial(solve, qp))) for qp in problems]
        wrong = {qp.name: claimed for qp, _, (x, claimed) in runs if not qp.is_right(x)}
        table.row(
            name,
            f"{len(problems) - len(wrong)} of {len(problems)}",
            sum(wrong.values()),
            show(np.median([seconds for _, seconds, _ in runs])),
            ", ".join(wrong),
        )
