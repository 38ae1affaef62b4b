"""psplit and its peers, through CVXPY or through their own interfaces."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import clarabel
import cvxpy as cp
import highspy
import numpy as np
import osqp
import piqp
import scipy.sparse as sp
import scs

import psplit as ps
import psplit.cvxpy
from bench.harness import Entrants, Staged, at_each
from bench.outside.files import QP
from bench.workloads import Array

INFEASIBLE = "infeasible"  # an answer, in place of a point
_TOLERANCES = (1e-5, 1e-7)  # of SCS and OSQP
_ENDLESS = 10**7  # iterations


def _answer(x: Any, status: str) -> Any:
    status = status.lower().removeprefix("piqp_").removeprefix("primal").lstrip(" _")
    return (
        np.asarray(x)
        if status in ("optimal", "solved")
        else status
        if status == INFEASIBLE
        else None
    )


def through_cvxpy(write: Callable[[], Any], **options: Any) -> Staged:
    """The time holds CVXPY's compilation or psplit's translation, but not writing the model."""

    def run(problem: Any) -> Any:
        with contextlib.suppress(cp.SolverError):
            problem.solve(**options)
        return {"optimal": problem, "infeasible": INFEASIBLE}.get(problem.status)

    return Staged(write, run)


def cvxpy_peers(write: Callable[[], Any], problem: Any, gp: bool) -> Entrants:
    is_quadratic = not gp and problem.is_qp()
    peers: dict[str, dict[str, Any]] = {"Clarabel": {"solver": "CLARABEL"}}
    if is_quadratic and problem.objective.expr.is_pwl():
        for method in ("simplex", "ipm"):
            own = {"solver": method, "run_crossover": "off"}
            peers[f"HiGHS, {method}"] = {"solver": "HIGHS", "highs_options": own}
    if is_quadratic:
        peers["PIQP"] = {"solver": "PIQP", "backend": "sparse"}
    if is_quadratic and problem.size_metrics.num_scalar_variables <= 1000:
        peers["PIQP, dense"] = {"solver": "PIQP", "backend": "dense"}
    for tol in _TOLERANCES:
        eps = {"eps_abs": tol, "eps_rel": tol}
        peers[f"SCS, tol {tol:.0e}"] = {"solver": "SCS", "max_iters": _ENDLESS, **eps}
        if is_quadratic:
            peers[f"OSQP, tol {tol:.0e}"] = {"solver": "OSQP", "max_iter": _ENDLESS, **eps}
    return {name: through_cvxpy(write, gp=gp, **options) for name, options in peers.items()}


def _with_bounds(d: QP) -> tuple[Any, Array, Array]:
    held = np.flatnonzero(np.isfinite(d.low) | np.isfinite(d.high))
    A = sp.vstack([d.A, sp.eye(d.q.size, format="csr")[held]], "csc")
    return sp.csc_matrix(A), np.r_[d.lower, d.low[held]], np.r_[d.upper, d.high[held]]


def _triangle(d: QP) -> Any:
    return sp.csc_matrix((d.q.size,) * 2 if d.P is None else sp.triu(d.P))


def _as_cones(d: QP) -> tuple[Any, Array, int]:
    """Return A and b, and how many of the rows are equalities."""
    A, lower, upper = _with_bounds(d)
    A, equal = A.tocsr(), lower == upper
    above, below = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    rows = sp.vstack([A[equal], A[above], -A[below]], "csc")
    return rows, np.r_[upper[equal], upper[above], -lower[below]], int(equal.sum())


def by_psplit(d: QP) -> Any:
    result = ps.solve_qp(d.P, d.q, *_with_bounds(d))
    return _answer(result.x, result.status)


def _highs(d: QP, method: str) -> Any:
    highs, lp = highspy.Highs(), highspy.HighsLp()
    for option in {"output_flag": False, "solver": method, "run_crossover": "off"}.items():
        highs.setOptionValue(*option)
    lp.num_row_, lp.num_col_ = d.A.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = d.q, d.low, d.high
    lp.row_lower_, lp.row_upper_ = d.lower, d.upper
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = (
        d.A.indptr,
        d.A.indices,
        d.A.data,
    )
    highs.passModel(lp)
    highs.run()
    return _answer(highs.getSolution().col_value, highs.modelStatusToString(highs.getModelStatus()))


def _piqp(d: QP) -> Any:
    solver, equal, A = piqp.SparseSolver(), d.lower == d.upper, sp.csr_matrix(d.A)
    rows = A[equal].tocsc(), d.lower[equal], A[~equal].tocsc(), d.lower[~equal], d.upper[~equal]
    solver.setup(_triangle(d), d.q, *rows, d.low, d.high)
    status = solver.solve().name
    return _answer(solver.result.x.copy(), status)


def _osqp(d: QP, tol: float) -> Any:
    solver, options = osqp.OSQP(), {"eps_abs": tol, "eps_rel": tol, "max_iter": _ENDLESS}
    solver.setup(_triangle(d), d.q, *_with_bounds(d), verbose=False, **options)
    result = solver.solve(raise_error=False)
    return _answer(result.x, result.info.status)


def _scs(d: QP, tol: float) -> Any:
    A, b, zeros = _as_cones(d)
    data, cones = {"P": _triangle(d), "A": A, "b": b, "c": d.q}, {"z": zeros, "l": b.size - zeros}
    result = scs.solve(data, cones, verbose=False, eps_abs=tol, eps_rel=tol, max_iters=_ENDLESS)
    return _answer(result["x"], result["info"]["status"])


def _clarabel(d: QP) -> Any:
    (A, b, zeros), settings = _as_cones(d), clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(zeros), clarabel.NonnegativeConeT(b.size - zeros)]
    result = clarabel.DefaultSolver(_triangle(d), d.q, A, b, cones, settings).solve()
    return _answer(result.x, str(result.status))


def direct_peers(d: QP) -> Entrants:
    peers = (
        at_each("HiGHS, {}", functools.partial(_highs, d), "simplex", "ipm") if d.P is None else {}
    )
    peers |= {"PIQP": lambda: _piqp(d), "Clarabel": lambda: _clarabel(d)}
    for name, run in (("OSQP", _osqp), ("SCS", _scs)):
        peers |= at_each(name + ", tol {:.0e}", functools.partial(run, d), *_TOLERANCES)
    return peers
