"""What the limits allow: the range of returns, and which of them clash."""

from __future__ import annotations

import warnings

import numpy as np

import psplit as ps

from ._limits import InfeasibleError, NoSolutionError
from ._specification import Specification

_TARGET = "target_return"


def _solve_quietly(spec: Specification, problem: ps.Problem) -> ps.Result:
    return ps.solve(
        problem,
        x0=np.zeros(spec.assets.n),
        tol=1e-9,
        threads=spec.options.get("threads"),
        warn=False,
    )


def extreme_return(spec: Specification, sign: int) -> float:
    """Return the greatest return within the limits or, with a sign of -1, the least."""
    mean = spec.needed_mean()
    result = _solve_quietly(spec, ps.Linear(-sign * mean) + spec.constraints(None))
    return sign * np.inf if result.status == "unbounded" else float(mean @ result.x)


def explain(spec: Specification, target: float | None) -> InfeasibleError:
    """Leave out each limit in turn, for good if the others still clash without it."""
    names = [_TARGET] * (target is not None) + spec.limits.names
    for name in list(names):
        rest = [other for other in names if other != name]
        trial = spec.constraints(target if _TARGET in rest else None, rest)
        if _solve_quietly(spec, ps.SquaredError() + trial).status == "infeasible":
            names = rest
    message = f"no portfolio meets these limits together: {', '.join(reversed(names))}"
    span = (extreme_return(spec, -1), extreme_return(spec, +1)) if _TARGET in names else None
    if span:
        message += f"; the target return is {target:.6g}, "
        message += f"but returns range from {span[0]:.6g} to {span[1]:.6g}"
    return InfeasibleError(message, tuple(reversed(names)), span)


_ADVICE = {
    "not convex": (
        "The covariance is not positive semidefinite, as one estimated pairwise from returns with "
        "gaps often is. Estimate it from complete rows, shrink it, or clip its negative eigenvalues"
    ),
    "unbounded": (
        "Some mix of long and short positions has a return and no risk, as when there are fewer "
        "days than assets. Add bounds, or shrink the covariance"
    ),
    "": "The covariance may be nearly singular, or indefinite. Add bounds, or shrink it",
}


def check(spec: Specification, result: ps.Result, target: float | None, stacklevel: int) -> None:
    """Raise unless the solve ended well or at a limit that the user set, of which it warns."""
    if result.status == "infeasible":
        raise explain(spec, target)
    if result.status in ("max_iter", "time_limit") and result.status.name in spec.options:
        if spec.warns and spec.options.get("tol") != 0:
            warnings.warn(result.message, ps.ConvergenceWarning, stacklevel + 1)
    elif result.status not in ("solved", "stopped"):
        advice = next(text for sign, text in _ADVICE.items() if sign in result.message)
        raise NoSolutionError(f"no portfolio was found ({result.message}). {advice}.", result)
