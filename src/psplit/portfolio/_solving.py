"""Solving a model, or a stack of them, and reading the portfolios from the results."""

from __future__ import annotations

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np

import psplit as ps

from ._assets import Vector
from ._errors import NOT_SEMIDEFINITE, NoSolutionError
from ._feasibility import explain
from ._prices import prices_of
from ._results import Portfolio, Portfolios
from ._specification import Specification

_MOST_NAMED = 6
_ADVICE = {
    "not convex": NOT_SEMIDEFINITE,
    "unbounded": (
        "Some mix of long and short positions gains without limit, as when it has no risk because "
        "there are fewer days than assets. Add bounds, or shrink the covariance"
    ),
    "": "The covariance may be nearly singular, or indefinite. Add bounds, or shrink it",
}


class Solved(NamedTuple):
    result: Any  # a `Result`, or a stack's `BatchResult`
    weights: Vector  # a row for each day, or just one
    days: Any = None


def check(spec: Specification, result: ps.Result) -> None:
    """Raise unless the solve ended well, or at a limit that the user set."""
    if result.status == "infeasible":
        raise explain(spec)
    limited = result.status in ("max_iter", "time_limit") and result.status.name in spec.options
    if result.status not in ("solved", "stopped") and not limited:
        advice = next(text for sign, text in _ADVICE.items() if sign in result.message)
        raise NoSolutionError(f"no portfolio was found ({result.message}). {advice}.", result)


def _name_of(k: int, days: Any) -> str:
    if days is None:
        return f"number {k}"
    return repr(days[k]) if isinstance(days[k], str) else str(days[k]).removesuffix(" 00:00:00")


def warn_of(spec: Specification, results: Any, stacklevel: int) -> None:
    batch = ps.BatchResult([results]) if isinstance(results, ps.Result) else results
    unsolved = np.flatnonzero(~np.isin(np.asarray(batch.status), ("solved", "stopped")))
    if unsolved.size and spec.warns and spec.options.get("tol") != 0:
        first, days = int(unsolved[0]), batch.labels
        message = batch[first].message
        if batch is results:
            names = [_name_of(k, days) for k in unsolved[:_MOST_NAMED].tolist()]
            others = ", ".join(names[1:] + ["..."] * (unsolved.size > _MOST_NAMED))
            fault = spec.assets.fault_of(days, first) if batch[first].error else ""
            message = (
                f"{unsolved.size} of {len(batch)} portfolios were not solved; "
                f"the first, {names[0]}: {fault or message}"
            ) + f". The others are {others}" * bool(others)
        warnings.warn(message, ps.ConvergenceWarning, stacklevel + 1)


def solve(spec: Specification, problem: ps.Problem, **defaults: Any) -> Solved:
    """The weights are the first entries of the variable."""
    options, n = {**defaults, **spec.options, "warn": False}, spec.assets.n
    if problem.is_stack:
        results = ps.solve_batch(problem, **options)
        weights = np.where(
            np.asarray(results.success)[:, None], np.asarray(results.x)[:, :n], np.nan
        )
        return Solved(results, weights, results.labels)
    result = ps.solve(problem, **options)
    check(spec, result)
    return Solved(result, result.x[None, :n])


def report(
    spec: Specification, solved: Solved, prices: dict[str, Any] | None = None, **fields: Vector
) -> Any:
    """Return a `Portfolio`, or for a stack `Portfolios`, with these further fields."""
    result, weights, days = solved
    warn_of(spec, result, stacklevel=3)
    fields["variance"] = spec.risk.variances(weights, days)
    if spec.mean is not None:
        fields["expected_return"] = spec.returns(weights, days)
    if spec.benchmark is not None:
        fields["tracking_error"] = np.sqrt(spec.active_variances(weights, days))
    prices = prices_of(spec, result.prices if prices is None else prices, days)
    values: dict[str, Any] = {"expected_return": None, "result": result, "prices": prices}
    if isinstance(result, ps.Result):
        values |= {name: float(own[0]) for name, own in fields.items()}
        return Portfolio(spec.assets.labelled(weights[0]), **values)
    series = sys.modules["pandas"].Series if days is not None else lambda own, _: own
    values |= {name: series(own, days) for name, own in fields.items()}
    return Portfolios(spec.assets.labelled(weights, days), **values)
