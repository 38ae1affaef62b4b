"""One run of psplit or of a peer, through CVXPY or through its own interface."""

from __future__ import annotations

import math
import re
import time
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
from bench.outside import files
from bench.outside.checks import check_qp, violation
from bench.workloads import Array

Run = dict[str, Any]  # its time and status, and what else is known


def about(result: ps.Result) -> Run:
    return {
        "status": result.status,
        "solve": result.time,
        "iterations": result.iterations,
        "plan": str(result.plan),
        "message": result.message,
    }


def through_cvxpy(problem: Any, solver: str, limit: float, **more: Any) -> Run:
    name, _, variant = solver.partition(":")
    eps = {"eps_abs": float(variant), "eps_rel": float(variant)} if name in ("SCS", "OSQP") else {}
    options = (
        {
            "psplit": {"method": "psplit", "time_limit": limit},
            "CLARABEL": {"time_limit": limit},
            "SCS": {"time_limit_secs": limit, "max_iters": 10**7, **eps},
            "OSQP": {"time_limit": limit, "max_iter": 10**7, **eps},
            "PIQP": {"backend": variant or "sparse"},
            "HIGHS": {
                "highs_options": {"time_limit": limit, "solver": variant, "run_crossover": "off"}
            },
        }[name]
        | ({} if name == "psplit" else {"solver": name})
        | more
    )
    if any(v.attributes["pos"] for v in problem.variables()):
        options["gp"] = True
    began = time.perf_counter()
    try:
        problem.solve(**options)
    except cp.SolverError as error:
        return {"time": time.perf_counter() - began, "status": "error", "message": str(error)[:200]}
    out = {"time": time.perf_counter() - began, "status": problem.status}
    if name == "psplit":
        out |= about(problem.solver_stats.extra_stats)
    else:
        out |= {
            "solve": out["time"] - problem.compilation_time,
            "iterations": problem.solver_stats.num_iters,
        }
    if all(v.value is not None for v in problem.variables()):
        value = float(problem.objective.value)
        if not math.isfinite(value):  # rounding has left the domain of an atom
            value, out["domain"] = float(problem.solution.opt_val), True
        out |= {"value": value, "violation": max(map(violation, problem.constraints), default=0.0)}
    return out


def with_bounds(d: files.QP) -> tuple[Any, Array, Array]:
    held = np.flatnonzero(np.isfinite(d.low) | np.isfinite(d.high))
    A = sp.vstack([d.A, sp.eye(d.q.size, format="csr")[held]], "csc")
    return sp.csc_matrix(A), np.r_[d.lower, d.low[held]], np.r_[d.upper, d.high[held]]


def direct(d: files.QP, solver: str, limit: float, **more: Any) -> Run:
    (name, _, variant), n, out = solver.partition(":"), d.q.size, {}
    began = time.perf_counter()
    if name not in ("psplit", "HIGHS"):
        upper = sp.csc_matrix((n, n)) if d.P is None else sp.csc_matrix(sp.triu(d.P))
    if name == "psplit":
        result = ps.solve_qp(d.P, d.q, *with_bounds(d), time_limit=limit, warn=False, **more)
        x, status, out = result.x, result.status, about(result)
    elif name == "HIGHS":
        highs, lp = highspy.Highs(), highspy.HighsLp()
        for option in {
            "output_flag": False,
            "time_limit": limit,
            "solver": variant,
            "run_crossover": "off",
        }.items():
            highs.setOptionValue(*option)
        lp.num_row_, lp.num_col_ = d.A.shape
        lp.col_cost_, lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_ = (
            d.q,
            d.low,
            d.high,
            d.lower,
            d.upper,
        )
        lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = (
            d.A.indptr,
            d.A.indices,
            d.A.data,
        )
        highs.passModel(lp)
        highs.run()
        x, status = (
            np.array(highs.getSolution().col_value),
            highs.modelStatusToString(highs.getModelStatus()),
        )
    elif name == "PIQP":
        own, equal, A = piqp.SparseSolver(), d.lower == d.upper, sp.csr_matrix(d.A)
        own.setup(
            upper,
            d.q,
            A[equal].tocsc(),
            d.lower[equal],
            A[~equal].tocsc(),
            d.lower[~equal],
            d.upper[~equal],
            d.low,
            d.high,
        )
        status, x = own.solve().name.removeprefix("PIQP_"), own.result.x
        out["iterations"] = own.result.info.iter
    elif name == "OSQP":
        own, eps = osqp.OSQP(), float(variant)
        own.setup(
            upper,
            d.q,
            *with_bounds(d),
            verbose=False,
            eps_abs=eps,
            eps_rel=eps,
            time_limit=limit,
            max_iter=10**7,
        )
        result = own.solve(raise_error=False)
        x, status = result.x, result.info.status
    else:
        A, lower, upper_ends = with_bounds(d)
        A, equal = A.tocsr(), lower == upper_ends
        above, below = ~equal & np.isfinite(upper_ends), ~equal & np.isfinite(lower)
        A, b = (
            sp.vstack([A[equal], A[above], -A[below]], "csc"),
            np.r_[upper_ends[equal], upper_ends[above], -lower[below]],
        )
        zeros = int(equal.sum())
        if name == "SCS":
            eps, data = float(variant), {"P": upper, "A": A, "b": b, "c": d.q}
            result = scs.solve(
                data,
                {"z": zeros, "l": b.size - zeros},
                verbose=False,
                eps_abs=eps,
                eps_rel=eps,
                time_limit_secs=limit,
                max_iters=10**7,
            )
            x, status = result["x"], result["info"]["status"]
        else:
            settings = clarabel.DefaultSettings()
            settings.verbose, settings.time_limit = False, limit
            cones = [clarabel.ZeroConeT(zeros), clarabel.NonnegativeConeT(b.size - zeros)]
            result = clarabel.DefaultSolver(upper, d.q, A, b, cones, settings).solve()
            x, status, out["iterations"] = np.array(result.x), str(result.status), result.iterations
    out |= {"time": time.perf_counter() - began, "status": re.sub(r"^primal.?", "", status.lower())}
    if x is not None and np.size(x) == n and np.asarray(x).dtype == float:
        out["value"], out["violation"] = check_qp(d, np.asarray(x))
        out["constant"] = d.r
    return out


def run(problem: Any, solver: str, limit: float, **more: Any) -> Run:
    with np.errstate(all="ignore"):
        return (direct if isinstance(problem, files.QP) else through_cvxpy)(
            problem, solver, limit, **more
        )


def peers_of(problem: Any) -> list[str]:
    if isinstance(problem, files.QP):
        linear, quadratic, dense = problem.P is None, True, False
    else:
        quadratic = problem.is_dcp() and problem.is_qp()
        linear, dense = (
            quadratic and problem.objective.expr.is_pwl(),
            problem.size_metrics.num_scalar_variables <= 1000,
        )
    return (
        ["HIGHS:simplex"] * linear
        + ["PIQP"] * quadratic
        + ["CLARABEL"]
        + ["HIGHS:ipm"] * linear
        + ["PIQP:dense"] * (quadratic and dense)
        + ["OSQP:1e-5"] * quadratic
        + ["SCS:1e-5"]
    )
