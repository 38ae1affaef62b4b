"""The models: each states an objective, and solves it within the limits."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import psplit as ps
from psplit import inputs

from ._feasibility import least
from ._results import Frontier
from ._solving import check, report, solve, warn_of
from ._specification import Specification, takes_limits
from ._stacks import numbers


@takes_limits
def min_variance(
    covariance: Any,
    mean: ArrayLike | None = None,
    target_return: float | None = None,
    **limits: Any,
) -> Any:
    """Return the portfolio of least variance whose expected return is at least `target_return`.

    Costs are added to the variance.

    Args:
        covariance: an array, a DataFrame or a `FactorModel`; or a matrix for each day.
        mean: the expected return of each asset, or a row of them for each day.
        target_return: the least expected return, or None.

    Raises:
        InfeasibleError: naming the limits that clash, and the nearest values that do not.
        NoSolutionError: if the solve broke down, as it does on an indefinite covariance.

    Example:
        >>> from psplit import portfolio
        >>> found = portfolio.min_variance([[0.04, 0.0], [0.0, 0.01]], bounds=(0, 0.7))
        >>> print(found.weights.round(4), found.prices["bounds"].round(4))
        [0.3 0.7] [ 0.   -0.01]
    """
    spec = Specification(covariance, mean, **limits)
    if target_return is not None:
        spec.aim_at(target_return)
    return report(spec, solve(spec, 2 * spec.half_variance + spec.costs + spec.limits.terms()))


@takes_limits
def mean_variance(
    covariance: Any, mean: ArrayLike, risk_aversion: float = 1.0, **limits: Any
) -> Any:
    """Return the portfolio that maximises `return - risk_aversion * variance / 2 - costs`.

    Args:
        covariance: an array, a DataFrame or a `FactorModel`; or a matrix for each day.
        mean: the expected return of each asset, or a row of them for each day.
        risk_aversion: the weight of half the variance.

    Raises:
        InfeasibleError: naming the limits that clash, and the nearest values that do not.
        NoSolutionError: if the solve broke down, as it does on an indefinite covariance.

    Example:
        >>> from psplit import portfolio
        >>> found = portfolio.mean_variance(
        ...     [[0.04, 0.0], [0.0, 0.01]], [0.10, 0.02], current=[0.5, 0.5], max_turnover=0.2
        ... )
        >>> print(found.weights.round(4), round(found.prices["max_turnover"], 4))
        [0.6 0.4] -0.03
    """
    spec = Specification(covariance, mean, **limits)
    utility = numbers(risk_aversion, "risk_aversion", least=0) * spec.half_variance - ps.Linear(
        spec.needed_mean()
    )
    return report(spec, solve(spec, utility + spec.costs + spec.limits.terms()))


@takes_limits
def max_return(covariance: Any, mean: ArrayLike, **limits: Any) -> Any:
    """Return the portfolio that maximises `return - costs`, as within `max_volatility`.

    Args:
        covariance: an array, a DataFrame or a `FactorModel`; or a matrix for each day.
        mean: the expected return of each asset, or a row of them for each day.

    Raises:
        InfeasibleError: naming the limits that clash, and the nearest values that do not.
        NoSolutionError: if the solve broke down, as it does on an indefinite covariance.
    """
    spec = Specification(covariance, mean, **limits)
    # The covariance gives the days of a stack, even where no limit uses it.
    objective = 0 * spec.half_variance - ps.Linear(spec.needed_mean())
    return report(spec, solve(spec, objective + spec.costs + spec.limits.terms()))


@takes_limits
def efficient_frontier(
    covariance: Any, mean: ArrayLike, points: int | ArrayLike = 50, **limits: Any
) -> Frontier:
    """Return the portfolios of least variance for a range of returns.

    Args:
        covariance: an array, a DataFrame or a `FactorModel`.
        mean: the expected return of each asset.
        points: the target returns, or how many to space evenly from the return of the
            least-variance portfolio up to the highest that can be had.

    Raises:
        InfeasibleError: naming the limits that clash, and the nearest values that do not.
        NoSolutionError: if the solve broke down, as it does on an indefinite covariance.
    """
    spec = Specification(covariance, mean, **limits)
    objective, gain = 2 * spec.half_variance + spec.costs, ps.Linear(spec.needed_mean())
    if (objective + gain + spec.limits.terms()).is_stack:
        raise ValueError("efficient_frontier takes one covariance and one mean, not a stack")
    if np.ndim(points):
        targets = inputs.vector(points, "points")
    else:
        lowest, highest = (
            gain(solve(spec, objective + spec.limits.terms()).weights[0]),
            -least(spec, -gain, spec.limits.all),
        )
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
    spec.aim_at(ps.Each(targets))
    results = ps.solve_path(objective + spec.limits.terms(), warn=False, **spec.options)
    unsolved = np.flatnonzero(~results.success)
    for k in unsolved[np.argsort(targets[unsolved])].tolist():
        spec.aim_at(targets[k])
        check(spec, results[k])
    warn_of(spec, results, stacklevel=2)
    weights = results.x
    return Frontier(
        spec.assets.labelled(weights), spec.returns(weights), spec.risk.variances(weights), results
    )
