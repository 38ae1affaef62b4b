"""The greatest Sharpe ratio, as a point on the frontier of any limits.

With t the inverse of the risk aversion, the tangent portfolio has `t * excess = variance`. Between
changes of the active limits both sides differ by a linear function of t, so secants find it in a
few solves, each from the last.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import psplit as ps

from ._assets import Vector
from ._errors import InfeasibleError, NoSolutionError
from ._solving import Solved, report, solve
from ._specification import Specification, takes_limits
from ._stacks import by_day, numbers

_MOST_SOLVES = 40
_TANGENT = 1e-6  # of the variance: the ratio is then off by about the square of this
_RISKLESS = 1e-6  # of the variance of equal weights
_FARTHEST, _GROWTH = 1e6, 8  # of t, beside its first guess, and in a step with no root in sight


class _Search:
    """The root of a function that is negative at zero, for each day at once."""

    def __init__(self, at_zero: Vector, guess: Vector) -> None:
        self.t, self._limit = guess, _FARTHEST * guess
        self._last = np.zeros_like(guess), at_zero
        self._low, self._high = np.zeros_like(guess), np.full_like(guess, np.inf)

    def is_lost(self) -> Any:
        return self.t > self._limit

    def step(self, value: Vector, done: Any) -> None:
        t, (before, earlier) = self.t, self._last
        self._low, self._high = (
            np.where(value < 0, t, self._low),
            np.where(value > 0, t, self._high),
        )
        with np.errstate(all="ignore"):
            secant = t - value * (t - before) / (value - earlier)
        inside = (secant > self._low) & (secant < np.minimum(self._high, _GROWTH**2 * t))
        otherwise = np.where(self._high < np.inf, (self._low + self._high) / 2, _GROWTH * t)
        self._last, self.t = (t, value), np.where(done, t, np.where(inside, secant, otherwise))


@takes_limits
def max_sharpe(covariance: Any, mean: ArrayLike, risk_free: float = 0.0, **limits: Any) -> Any:
    """Return the portfolio that maximises `(return - costs - risk_free * budget) / volatility`.

    With `active=True` the volatility is the tracking error, and further `terms` count as costs.

    Args:
        covariance: an array, a DataFrame or a `FactorModel`; or a matrix for each day.
        mean: the expected return of each asset, or a row of them for each day.
        risk_free: the return of cash, in the units of the mean.

    Raises:
        InfeasibleError: also if no portfolio within the limits returns more than `risk_free`.
    """
    spec = Specification(covariance, mean, **limits)
    rate, loss = numbers(risk_free, "risk_free"), spec.costs - ps.Linear(spec.needed_mean())
    base = spec.half_variance + spec.limits.terms()
    stacked = (base + loss).is_stack or isinstance(rate, ps.Each)

    variances = spec.active_variances if spec.is_active else spec.risk.variances

    def measure(solved: Solved, t: Vector | None) -> tuple[Vector, Vector]:
        """The objective is half the variance, and t times the costs less the return."""
        result, weights, days = solved
        variance, riskless = variances(weights, days), (by_day(rate, days) * weights).sum(axis=1)
        if t is None or not spec.costs:
            return spec.returns(weights, days) - riskless, variance
        if result.objective is None:
            raise ValueError("max_sharpe needs a value for each of terms")
        return (variance / 2 - np.asarray(result.objective)) / t - riskless, variance

    # A factor of zero keeps constraints, and gives the first solve every day of a stack.
    solved = solve(spec, base + 0 * (loss + ps.Linear(rate)), tol=1e-9)
    excess, variance = measure(solved, None)
    spread = np.ptp(np.atleast_2d(by_day(spec.mean, solved.days)), axis=1) + abs(excess)
    # Beside cash, the least variance says nothing of the risk that is worth taking.
    usual = spec.risk.variances(np.ones_like(solved.weights) / solved.weights.shape[1], solved.days)
    is_tracked = spec.is_active & (variance <= _RISKLESS * usual) & (excess > 0)
    if not stacked and is_tracked[0]:
        raise NoSolutionError(
            "with active=True the ratio has no greatest value, as the benchmark itself is within "
            "the limits. Use max_return with max_tracking_error."
        )
    risk = np.where(variance > _RISKLESS * usual, variance, usual)
    guess = np.nan_to_num(risk / np.where(excess > 0, excess, spread + (spread == 0)), nan=1.0)
    search = _Search(-variance, np.where(guess > 0, guess, 1.0))
    for _ in range(_MOST_SOLVES):
        t = ps.Each(search.t, solved.days) if stacked else float(search.t[0])
        start = {} if "x0" in spec.options else {"warm_start": solved.result}
        solved = solve(spec, base + t * loss, tol=1e-9, **start)
        excess, variance = measure(solved, last := search.t)
        gap = search.t * excess - variance
        if (done := ~(abs(gap) > _TANGENT * variance) | search.is_lost()).all():
            break
        search.step(gap, done)
    failed = search.is_lost() | ~(excess > 0) | is_tracked
    if not stacked and failed[0]:
        _explain_failure(float(excess[0]), rate, solved.result)
    solved.weights[failed] = np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        volatility = np.where(failed, np.nan, np.sqrt(variance))
        # At the tangent, a change of the objective is one of the ratio, times t and the volatility.
        prices = dict(solved.result.prices)
        prices["budget"] = prices["budget"] + _for_each(
            last * np.ravel(by_day(rate, solved.days)), prices["budget"]
        )
        prices = {name: own / _for_each(last * volatility, own) for name, own in prices.items()}
        return report(spec, solved, prices, sharpe_ratio=excess / volatility)


def _for_each(values: Vector, prices: Any) -> Any:
    """Return one number for each day, in the shape that goes with these prices."""
    return (
        float(values[0]) if values.size == 1 else values.reshape(-1, *[1] * (np.ndim(prices) - 1))
    )


def _explain_failure(excess: float, rate: float, result: ps.Result) -> None:
    if excess <= 0:
        message = f"no portfolio within the limits returns more than risk_free = {rate:.6g}"
        raise InfeasibleError(
            f"{message}: the most is {rate + excess:.6g}",
            ("risk_free",),
            None,
            {"risk_free": rate + excess},
        )
    raise NoSolutionError(
        "the Sharpe ratio rises for ever with the leverage, as the least-variance portfolio "
        "returns less than risk_free. Add bounds or max_leverage.",
        result,
    )
