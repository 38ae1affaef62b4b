"""Models of other measures of risk than the variance."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import psplit as ps
from psplit import inputs

from ._errors import InfeasibleError
from ._solving import report, solve
from ._specification import Specification, takes_limits
from ._stacks import by_day

_BREACH = 1e-7  # of the weights: a limit that is further off than this does not hold


def _tail_mean(losses: Any, share: float) -> Any:
    count = share * losses.shape[-1]
    weights = np.clip(count - np.arange(losses.shape[-1]), 0, 1)
    return -np.sort(-losses) @ weights / count


def _with_a_zero(weights: Any, n: int) -> Any:
    if not isinstance(weights, ps.Each):
        return np.append(weights * np.ones(n), 0.0)
    rows = by_day(weights, weights.labels) * np.ones(n)
    return ps.Each(np.pad(rows, ((0, 0), (0, 1))), weights.labels)


@takes_limits
def min_cvar(
    returns: Any,
    level: float = 0.95,
    mean: ArrayLike | None = None,
    target_return: float | None = None,
    **limits: Any,
) -> Any:
    """Return the portfolio with the least mean loss in the worst `1 - level` of the scenarios.

    The scenarios' own covariance serves the limits and the result, in their units. Costs are added
    to the loss.

    Args:
        returns: a row for each scenario, and a column for each asset.
        level: between 0 and 1.
        mean: the expected return of each asset; by default the mean of the scenarios.
        target_return: the least expected return, or None.

    Raises:
        InfeasibleError: naming the limits that clash, and the nearest values that do not.
        NoSolutionError: if the solve broke down, as it does on an indefinite covariance.
    """
    share = 1 - inputs.positive(level, "level", below=1)
    R = np.asarray(inputs.real_array(returns, "returns"), np.float64)
    if R.ndim != 2 or len(R) < 2 or not np.isfinite(R).all():
        raise ValueError(
            "returns must be a finite matrix with a row for each of two or more scenarios: "
            "drop any rows with gaps"
        )
    m, n = R.shape
    covariance: Any = np.cov(R, rowvar=False).reshape(n, n)
    if (names := inputs.index_of(returns, 1)) is not None:
        covariance = sys.modules["pandas"].DataFrame(covariance, names, names)
    spec = Specification(covariance, R.mean(axis=0) if mean is None else mean, **limits)
    if target_return is not None:
        spec.aim_at(target_return)
    # The last variable is the value at risk, as in Rockafellar and Uryasev.
    shortfall = ps.Quantile(0.0, 1.0, 1 / (share * m)) @ np.column_stack([R, np.ones(m)])
    if spec.is_active:
        shortfall = ps.Shifted(shortfall, _with_a_zero(spec.benchmark, n))
    rest = (spec.costs + spec.limits.terms()) @ ps.linops.Selection(slice(n), n + 1)
    solved = solve(spec, shortfall + ps.Linear(np.append(np.zeros(n), 1.0)) + rest)
    at_risk = solved.weights - (by_day(spec.benchmark, solved.days) if spec.is_active else 0)
    return report(spec, solved, cvar=_tail_mean(-at_risk @ R.T, share))


@takes_limits
def risk_parity(
    covariance: Any, mean: ArrayLike | None = None, risk_budgets: Any = None, **limits: Any
) -> Any:
    """Return the long portfolio in which each asset adds the same share of the variance.

    The portfolio is unique. Neither limits nor costs can move it, so it has no prices.

    Args:
        covariance: an array, a DataFrame or a `FactorModel`; or a matrix for each day.
        mean: the expected returns, which serve only the result.
        risk_budgets: other shares than equal ones, in any units.

    Raises:
        InfeasibleError: naming the limits that it breaks.
    """
    spec = Specification(covariance, mean, **limits)
    if spec.is_active:
        raise ValueError("risk_parity cannot take active=True: that problem is not convex")
    n = spec.assets.n
    shares = (
        1.0 if risk_budgets is None else spec.assets.read(risk_budgets, "risk_budgets", least=0)
    )
    if isinstance(shares, ps.Each) or not np.all(shares):
        raise ValueError("risk_budgets must be positive, and the same for every day")
    # The least of y'Sy / 2 - shares' log y has these shares, at some scale.
    barrier = ps.Poisson(
        np.full(n, shares / np.sum(shares * np.ones(n))), link="identity"
    ) - ps.Linear(1.0)
    solved = solve(spec, spec.risk.term + barrier, tol=1e-10)
    scale = by_day(spec.limits.budget, solved.days) / solved.weights.sum(axis=1, keepdims=True)
    solved = solved._replace(weights=scale * solved.weights)
    _hold_to_limits(spec, solved.weights, solved.days, isinstance(solved.result, ps.Result))
    return report(spec, solved, prices={})


def _hold_to_limits(spec: Specification, weights: Any, days: Any, single: bool) -> None:
    """A day that breaks a limit gets NaN, and a single portfolio raises."""
    target, broken = ps.SquaredError(ps.Each(np.nan_to_num(weights), days)), []
    for name, limit in spec.limits.all.items():
        nearest = np.asarray(ps.solve_batch(target + limit.term, tol=1e-9, warn=False).x)
        off = abs(nearest - weights).max(axis=1) > _BREACH * abs(weights).max(axis=1)
        broken += [name] * bool(off.any())
        if not single:
            weights[off] = np.nan
    if single and broken:
        measures = {name: spec.limits.all[name].measure for name in broken}
        values = {
            name: float(own(weights[0]) if callable(own) else own @ weights[0])
            for name, own in measures.items()
            if own is not None
        }
        message = f"the one portfolio of risk parity breaks these limits: {', '.join(broken)}"
        message += "".join(
            f"; the nearest {name} that can hold is {value:.6g}" for name, value in values.items()
        )
        raise InfeasibleError(message, tuple(broken), None, values)
