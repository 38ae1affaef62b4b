"""What the limits allow: which of them clash, and the nearest values that do not."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

import psplit as ps

from ._errors import InfeasibleError
from ._specification import TARGET, Specification

Span = tuple[float, float]


def _solve_quietly(spec: Specification, problem: ps.Problem) -> ps.Result:
    threads = spec.options.get("threads")
    return ps.solve(problem, x0=np.zeros(spec.assets.n), tol=1e-9, threads=threads, warn=False)


def least(spec: Specification, measure: ps.Term, names: Collection[str]) -> float:
    """Return the least of a term within the named limits; infinity if they clash."""
    result = _solve_quietly(spec, measure + spec.limits.terms(names))
    if result.status in ("infeasible", "unbounded"):
        return np.inf if result.status == "infeasible" else -np.inf
    return measure(result.x)


def _span(spec: Specification, name: str, clash: list[str]) -> Span:
    """Return the values of a limit's measure within all the others, or failing that the clash's."""
    measure = spec.limits.all[name].measure
    for names in (spec.limits.all, clash):
        rest = [other for other in names if other != name]
        is_term = isinstance(measure, ps.Term)
        low = least(spec, measure if is_term else ps.Linear(measure), rest)
        if low < np.inf:
            break
    return low, np.inf if is_term else -least(spec, -ps.Linear(measure), rest)


def explain(spec: Specification) -> InfeasibleError:
    """Leave out each limit in turn, for good if the others still clash without it."""
    limits = spec.limits.all
    clash = list(limits)
    for name in reversed(limits):
        rest = [other for other in clash if other != name]
        if _solve_quietly(spec, ps.SquaredError() + spec.limits.terms(rest)).status == "infeasible":
            clash = rest
    spans = {name: _span(spec, name, clash) for name in clash if limits[name].measure is not None}
    nearest = {
        name: low if low > limits[name].upper else high for name, (low, high) in spans.items()
    }
    nearest = {name: value for name, value in nearest.items() if np.isfinite(value)}
    message = f"no portfolio meets these limits together: {', '.join(clash)}"
    if TARGET in spans:
        message += f"; the target return is {limits[TARGET].lower:.6g}, "
        message += "but returns range from {:.6g} to {:.6g}".format(*spans[TARGET])
    # The budget is seldom what is to give.
    shown = [name for name in nearest if name != TARGET and (name != "budget" or len(nearest) == 1)]
    message += "".join(
        f"; the nearest {name} that can hold is {nearest[name]:.6g}" for name in shown
    )
    return InfeasibleError(message, tuple(clash), spans.get(TARGET), nearest)
