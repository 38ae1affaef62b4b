"""The models: each states an objective, and solves it within the limits."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import psplit as ps
from psplit._inputs import arrays

from ._results import Frontier, Portfolio
from ._specification import Market


@contextlib.contextmanager
def _explaining_infeasibility() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*infeasible", ps.ConvergenceWarning)
        yield


def _solve(market: Market, objective: ps.Problem, target: float | None = None) -> Portfolio:
    with _explaining_infeasibility():
        result = ps.solve(objective + market.costs + market.constraints(target), **market.options)
    if result.status == "infeasible":
        raise market.explain(target)
    mean = None if market.mean is None else float(market.mean @ result.x)
    return Portfolio(market.labelled(result.x), mean, market.variance(result.x), result)


def min_variance(
    covariance: Any,
    mean: ArrayLike | None = None,
    target_return: float | None = None,
    **limits: Any,
) -> Portfolio:
    """Return the portfolio of least variance whose expected return is at least `target_return`.

    Raises:
        InfeasibleError: naming the limits that clash, and the returns that can be had.
    """
    if target_return is not None and mean is None:
        raise ValueError("target_return needs mean")
    market = Market(covariance, mean, **limits)
    target = None if target_return is None else arrays.number(target_return, "target_return")
    return _solve(market, ps.Problem([2 * market.risk]), target)


def mean_variance(
    covariance: Any, mean: ArrayLike, risk_aversion: float = 1.0, **limits: Any
) -> Portfolio:
    """Return the portfolio that maximises `return - risk_aversion * variance / 2 - costs`."""
    market = Market(covariance, mean, **limits)
    aversion = arrays.number(risk_aversion, "risk_aversion", least=0)
    return _solve(market, aversion * market.risk + ps.Linear(-market.needed_mean()))


def efficient_frontier(
    covariance: Any, mean: ArrayLike, points: int | ArrayLike = 50, **limits: Any
) -> Frontier:
    """Return the portfolios of least variance for a range of returns.

    `points` is the target returns, or how many to space evenly from the return of the
    least-variance portfolio up to the highest that can be had.
    """
    market = Market(covariance, mean, **limits)
    objective = 2 * market.risk + market.costs
    if np.ndim(points):
        targets = arrays.vector(points, "points")
    else:
        lowest = _solve(market, ps.Problem([2 * market.risk])).expected_return or 0.0
        highest = market.extreme_return(+1)
        if highest == np.inf:
            raise ValueError(
                "these limits put no ceiling on the return: pass the targets as points"
            )
        # The highest return is known only to the solver's tolerance, and must not be overshot.
        targets = np.linspace(
            lowest, highest - 1e-7 * (highest - lowest), arrays.count(points, "points", least=1)
        )
    if not targets.size:
        raise ValueError("points is empty")
    with _explaining_infeasibility():
        results = ps.solve_path(
            (objective + market.constraints(r) for r in targets), **market.options
        )
    if (impossible := results.status == "infeasible").any():
        raise market.explain(float(targets[impossible].min()))
    weights = results.x
    variances = np.array([market.variance(row) for row in weights])
    return Frontier(market.labelled(weights), weights @ market.needed_mean(), variances, results)
