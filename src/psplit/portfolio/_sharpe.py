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
from ._specification import Specification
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


def max_sharpe(covariance: Any, mean: ArrayLike, risk_free: float = 0.0, **limits: Any) -> Any:
    """Return the portfolio that maximises `(return - costs - risk_free * budget) / volatility`.

    Raises:
        InfeasibleError: also if no portfolio within the limits returns more than `risk_free`.
    """
    spec = Specification(covariance, mean, **limits)
    rate, loss = numbers(risk_free, "risk_free"), spec.costs - ps.Linear(spec.needed_mean())
    base = spec.risk.term + spec.limits.terms()
    stacked = (base + loss).is_stack or isinstance(rate, ps.Each)

    def measure(solved: Solved) -> tuple[Vector, Vector]:
        _, weights, days = solved
        riskless = (by_day(rate, days) * weights).sum(axis=1)
        return spec.returns(weights, days) - spec.fees(
            weights, days
        ) - riskless, spec.risk.variances(weights, days)

    # Terms that count for nothing give the first solve every day of a stack.
    idle = 0 * (loss + ps.Linear(rate)) if stacked else ps.Problem()
    solved = solve(spec, base + idle, tol=1e-9)
    excess, variance = measure(solved)
    spread = np.ptp(np.atleast_2d(by_day(spec.mean, solved.days)), axis=1) + abs(excess)
    # Beside cash, the least variance says nothing of the risk that is worth taking.
    usual = spec.risk.variances(np.ones_like(solved.weights) / solved.weights.shape[1], solved.days)
    risk = np.where(variance > _RISKLESS * usual, variance, usual)
    guess = np.nan_to_num(risk / np.where(excess > 0, excess, spread + (spread == 0)), nan=1.0)
    search = _Search(-variance, np.where(guess > 0, guess, 1.0))
    for _ in range(_MOST_SOLVES):
        t = ps.Each(search.t, solved.days) if stacked else float(search.t[0])
        start = {} if "x0" in spec.options else {"warm_start": solved.result}
        solved = solve(spec, base + t * loss, tol=1e-9, **start)
        excess, variance = measure(solved)
        gap = search.t * excess - variance
        if (done := ~(abs(gap) > _TANGENT * variance) | search.is_lost()).all():
            break
        search.step(gap, done)
    failed = search.is_lost() | ~(excess > 0)
    if not stacked and failed[0]:
        _explain_failure(float(excess[0]), rate, solved.result)
    solved.weights[failed] = np.nan
    with np.errstate(divide="ignore"):
        return report(
            spec, solved, sharpe_ratio=np.where(failed, np.nan, excess / np.sqrt(variance))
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
