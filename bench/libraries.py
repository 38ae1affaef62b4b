"""Portfolio libraries, on daily returns of stocks of the FTSE 100.

skfolio runs with `solver="PSPLIT"` beside Clarabel, and `psplit.portfolio` beside PyPortfolioOpt.
"""

from __future__ import annotations

import contextlib
import functools
from typing import Any

import cvxpy as cp
import numpy as np

import psplit.cvxpy  # noqa: F401
from bench.harness import Case, at_each
from bench.workloads import Array, daily_returns, prices
from psplit import portfolio

_RISKS = ("cvar", "evar", "cdar", "edar", "semi_variance", "mean_absolute_deviation")
_CAP, _RISK_FREE, _LEVEL, _TRACKING, _VOLATILITY, _LEVERAGE = 0.1, 0.02, 0.95, 0.03, 0.18, 1.6


def _returns(rng: Any, tiny: bool) -> Any:
    if tiny:
        return daily_returns(rng, 300, 20) / 2
    return prices("ftse100").pct_change().dropna().iloc[-1260:]


def _skfolio(risk: str, assets: int, rng: Any, tiny: bool) -> Case:
    import skfolio.exceptions
    from skfolio.optimization import MeanRisk

    returns = _returns(rng, tiny).iloc[:, :assets]

    def fit(solver: str, options: Any = None) -> Array:
        model = MeanRisk(
            risk_measure=skfolio.RiskMeasure(risk), solver=solver, solver_params=options
        )
        with contextlib.suppress(skfolio.exceptions.ConvexOptimizationError):
            return model.fit(returns).weights_

    return Case(
        lambda: fit("PSPLIT"),
        lambda w: getattr(skfolio.Portfolio(returns, w), risk),
        {
            "Clarabel": lambda: fit("CLARABEL"),
            "Clarabel at its own defaults": lambda: fit("CLARABEL", {}),
        },
        lambda w: max(-w.min(), abs(w.sum() - 1)),
        family=f"skfolio, {assets} assets",
    )


def _model(name: str, rng: Any, tiny: bool) -> Case:
    import pypfopt

    returns = _returns(rng, tiny)
    S, m = 252 * returns.cov(), 252 * returns.mean()
    R, P, mean, index = returns.to_numpy(), S.to_numpy(), m.to_numpy(), np.full(len(m), 1 / len(m))
    lower = -_CAP if name == "leverage_limit" else 0

    def volatility(x: Array) -> float:
        return float(np.sqrt(x @ P @ x))

    def cvar(x: Array) -> float:
        level = np.quantile(-R @ x, _LEVEL, method="inverted_cdf")
        return level + np.maximum(-R @ x - level, 0).mean() / (1 - _LEVEL)

    def frontier(solver: str, *limits: Any) -> Any:
        made = pypfopt.EfficientFrontier(m, S, (lower, _CAP), solver)
        for limit in limits:
            made.add_constraint(limit)
        return made

    def tracking(w: Any) -> Any:
        return cp.quad_form(w - index, cp.psd_wrap(P)) <= _TRACKING**2

    ours, theirs, objective, *excesses = {
        "max_sharpe": (
            functools.partial(portfolio.max_sharpe, S, m, _RISK_FREE),
            lambda solver: frontier(solver).max_sharpe(_RISK_FREE),
            lambda x: (_RISK_FREE - mean @ x) / volatility(x),
        ),
        "tracking_limit": (
            functools.partial(
                portfolio.max_return, S, m, benchmark=index, max_tracking_error=_TRACKING
            ),
            lambda solver: frontier(solver, tracking).convex_objective(lambda w: -mean @ w),
            lambda x: -mean @ x,
            lambda x: volatility(x - index) - _TRACKING,
        ),
        "leverage_limit": (
            functools.partial(
                portfolio.max_return, S, m, max_volatility=_VOLATILITY, max_leverage=_LEVERAGE
            ),
            lambda solver: frontier(solver, lambda w: cp.norm1(w) <= _LEVERAGE).efficient_risk(
                _VOLATILITY
            ),
            lambda x: -mean @ x,
            lambda x: max(volatility(x) - _VOLATILITY, abs(x).sum() - _LEVERAGE),
        ),
        "min_cvar": (
            functools.partial(portfolio.min_cvar, returns, _LEVEL),
            lambda solver: pypfopt.EfficientCVaR(m, returns, _LEVEL, (0, _CAP), solver).min_cvar(),
            cvar,
        ),
        "min_variance": (
            functools.partial(portfolio.min_variance, S),
            lambda solver: frontier(solver).min_volatility(),
            volatility,
        ),
    }[name]

    def peer(solver: str) -> Array:
        with contextlib.suppress(cp.SolverError, pypfopt.exceptions.OptimizationError):
            return np.array([*theirs(solver).values()])

    return Case(
        lambda: ours(bounds=(lower, _CAP)).weights.to_numpy(),
        objective,
        at_each("PyPortfolioOpt with {}", peer, "CLARABEL", "PIQP", "OSQP", "SCS", "HIGHS"),
        lambda x: max(abs(x.sum() - 1), lower - x.min(), x.max() - _CAP, *(f(x) for f in excesses)),
        family="psplit.portfolio",
    )


CASES = {
    f"{risk}_{assets}": functools.partial(_skfolio, risk, assets)
    for assets in (64, 20)
    for risk in _RISKS
} | {
    name: functools.partial(_model, name)
    for name in ("max_sharpe", "tracking_limit", "leverage_limit", "min_cvar", "min_variance")
}
