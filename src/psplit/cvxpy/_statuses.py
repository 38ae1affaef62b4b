"""psplit's statuses as CVXPY's."""

from __future__ import annotations

import cvxpy as cp

import psplit as ps

_STATUSES = {
    "solved": cp.OPTIMAL,
    "infeasible": cp.INFEASIBLE,
    "unbounded": cp.UNBOUNDED,
    **dict.fromkeys(("max_iter", "time_limit", "stopped"), cp.USER_LIMIT),
}
_NEARLY_SOLVED = 1e-4  # the residuals up to which a stall is inaccurate, and no failure


def status_of(result: ps.Result) -> str:
    """Raise `SolverError` for an ending that CVXPY has no status for."""
    if (
        result.status == "stalled"
        and max(result.primal_residual, result.dual_residual) <= _NEARLY_SOLVED
    ):
        return str(cp.OPTIMAL_INACCURATE)
    if result.status not in _STATUSES:
        raise cp.SolverError(f"psplit failed: {result.message}")
    return str(_STATUSES[result.status])
