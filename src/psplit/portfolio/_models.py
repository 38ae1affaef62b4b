"""The models: each states an objective, and solves it within the limits."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import psplit as ps
from psplit import inputs

from ._feasibility import check, extreme_return
from ._results import Frontier, Portfolio, Portfolios
from ._specification import Specification
from ._stacks import numbers


def _solve_stack(spec: Specification, problem: ps.Problem) -> Portfolios:
    results = ps.solve_batch(problem, warn=spec.warns, **spec.options)
    days, weights = (
        results.labels,
        np.where(np.asarray(results.success)[:, None], results.x, np.nan),
    )

    def labelled(values: Any) -> Any:
        return values if days is None else sys.modules["pandas"].Series(values, days)

    mean = None if spec.mean is None else labelled(spec.returns(weights, days))
    return Portfolios(
        spec.assets.labelled(weights, days), mean, labelled(spec.variances(weights, days)), results
    )


def _solve(spec: Specification, objective: ps.Problem, target: Any = None) -> Any:
    problem = objective + spec.costs + spec.constraints(target)
    if problem.is_stack:
        return _solve_stack(spec, problem)
    result = ps.solve(problem, warn=False, **spec.options)
    check(spec, result, target, stacklevel=3)
    mean = None if spec.mean is None else float(spec.mean @ result.x)
    return Portfolio(spec.assets.labelled(result.x), mean, spec.variance(result.x), result)


def min_variance(
    covariance: Any,
    mean: ArrayLike | None = None,
    target_return: float | None = None,
    **limits: Any,
) -> Any:
    """Return the portfolio of least variance whose expected return is at least `target_return`.

    Raises:
        InfeasibleError: naming the limits that clash, and the returns that can be had.
        NoSolutionError: if the solve broke down, as it does on an indefinite covariance.
    """
    if target_return is not None and mean is None:
        raise ValueError("target_return needs mean")
    spec = Specification(covariance, mean, **limits)
    target = None if target_return is None else numbers(target_return, "target_return")
    return _solve(spec, ps.Problem([2 * spec.risk]), target)


def mean_variance(
    covariance: Any, mean: ArrayLike, risk_aversion: float = 1.0, **limits: Any
) -> Any:
    """Return the portfolio that maximises `return - risk_aversion * variance / 2 - costs`."""
    spec = Specification(covariance, mean, **limits)
    aversion = numbers(risk_aversion, "risk_aversion", least=0)
    return _solve(spec, aversion * spec.risk + ps.Linear(-spec.needed_mean()))


def efficient_frontier(
    covariance: Any, mean: ArrayLike, points: int | ArrayLike = 50, **limits: Any
) -> Frontier:
    """Return the portfolios of least variance for a range of returns.

    `points` is the target returns, or how many to space evenly from the return of the
    least-variance portfolio up to the highest that can be had.
    """
    spec = Specification(covariance, mean, **limits)
    objective = 2 * spec.risk + spec.costs
    if (objective + spec.constraints(0.0)).is_stack:
        raise ValueError("efficient_frontier takes one covariance and one mean, not a stack")
    if np.ndim(points):
        targets = inputs.vector(points, "points")
    else:
        lowest = _solve(spec, ps.Problem([2 * spec.risk])).expected_return or 0.0
        highest = extreme_return(spec, +1)
        if highest == np.inf:
            raise ValueError(
                "these limits put no ceiling on the return: pass the targets as points"
            )
        # The highest return is known only to the solver's tolerance, and must not be overshot.
        targets = np.linspace(
            lowest, highest - 1e-7 * (highest - lowest), inputs.count(points, "points", least=1)
        )
    if not targets.size:
        raise ValueError("points is empty")
    results = ps.solve_path(
        objective + spec.constraints(ps.Each(targets)), warn=False, **spec.options
    )
    unsolved = np.flatnonzero(~results.success)
    for k in unsolved[np.argsort(targets[unsolved])].tolist():
        check(spec, results[k], float(targets[k]), stacklevel=2)
    weights = results.x
    return Frontier(
        spec.assets.labelled(weights), spec.returns(weights), spec.variances(weights), results
    )
