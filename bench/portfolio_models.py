"""The models of `psplit.portfolio` on the FTSE 100, beside PyPortfolioOpt with its best solver."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from bench.field.case import prices
from bench.field.race import ERROR, VIOLATION
from bench.timing import Table, median_time
from bench.workloads import Array
from psplit import portfolio

SOLVERS = ("CLARABEL", "OSQP", "PIQP", "SCS", "HIGHS")
CAP, RISK_FREE, LEVEL, TRACKING, VOLATILITY, LEVERAGE = 0.1, 0.02, 0.95, 0.03, 0.18, 1.6


@dataclasses.dataclass
class Model:
    ours: Callable[[], Any]
    theirs: Callable[[str], Any]  # takes a solver of CVXPY, and returns the weights by name
    objective: Callable[[Array], float]  # in NumPy alone, as are the limits
    excesses: Callable[[Array], list[float]]

    def is_right(self, weights: Any, optimum: float) -> bool:
        x = np.array([weight for _, weight in weights.items()])
        return (
            abs(self.objective(x) - optimum) <= ERROR * abs(optimum)
            and max(abs(x.sum() - 1), *self.excesses(x)) <= VIOLATION
        )


def models(returns: Any) -> dict[str, Model]:
    import cvxpy as cp
    import pypfopt

    S, m = 252 * returns.cov(), 252 * returns.mean()
    R, P, mean, index = returns.to_numpy(), S.to_numpy(), m.to_numpy(), np.full(len(m), 1 / len(m))

    def volatility(x: Array) -> float:
        return float(np.sqrt(x @ P @ x))

    def cvar(x: Array) -> float:
        losses = -R @ x
        level = np.quantile(losses, LEVEL, method="inverted_cdf")
        return level + np.maximum(losses - level, 0).mean() / (1 - LEVEL)

    def frontier(solver: str, lower: float, *limits: Any) -> Any:
        made = pypfopt.EfficientFrontier(m, S, (lower, CAP), solver)
        for limit in limits:
            made.add_constraint(limit)
        return made

    def capped(x: Array) -> list[float]:
        return [-x.min(), x.max() - CAP]

    return {
        "greatest Sharpe ratio": Model(
            lambda: portfolio.max_sharpe(S, m, RISK_FREE, bounds=(0, CAP)),
            lambda solver: frontier(solver, 0).max_sharpe(RISK_FREE),
            lambda x: (mean @ x - RISK_FREE) / volatility(x),
            capped,
        ),
        "greatest return, with a tracking limit": Model(
            lambda: portfolio.max_return(
                S, m, bounds=(0, CAP), benchmark=index, max_tracking_error=TRACKING
            ),
            lambda solver: frontier(
                solver, 0, lambda w: cp.quad_form(w - index, cp.psd_wrap(P)) <= TRACKING**2
            ).convex_objective(lambda w: -mean @ w),
            lambda x: mean @ x,
            lambda x: [*capped(x), volatility(x - index) - TRACKING],
        ),
        "greatest return, with volatility and leverage limits": Model(
            lambda: portfolio.max_return(
                S, m, bounds=(-CAP, CAP), max_volatility=VOLATILITY, max_leverage=LEVERAGE
            ),
            lambda solver: frontier(solver, -CAP, lambda w: cp.norm1(w) <= LEVERAGE).efficient_risk(
                VOLATILITY
            ),
            lambda x: mean @ x,
            lambda x: [abs(x).max() - CAP, volatility(x) - VOLATILITY, abs(x).sum() - LEVERAGE],
        ),
        "least CVaR": Model(
            lambda: portfolio.min_cvar(returns, LEVEL, bounds=(0, CAP)),
            lambda solver: pypfopt.EfficientCVaR(m, returns, LEVEL, (0, CAP), solver).min_cvar(),
            cvar,
            capped,
        ),
        "least variance": Model(
            lambda: portfolio.min_variance(S, bounds=(0, CAP)),
            lambda solver: frontier(solver, 0).min_volatility(),
            volatility,
            capped,
        ),
    }


def _peer_time(model: Model, solver: str, optimum: float) -> float:
    import cvxpy as cp
    import pypfopt

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            right = functools.partial(model.is_right, optimum=optimum)
            return median_time(functools.partial(model.theirs, solver), right, budget=0.5)
    except (cp.SolverError, pypfopt.exceptions.OptimizationError, RuntimeError):
        return np.inf  # it does not take the model, or its answer is wrong


def portfolio_models(days: int = 1260) -> None:
    table = Table()
    for name, model in models(prices("ftse100").pct_change().dropna().iloc[-days:]).items():
        optimum = model.objective(np.array([*model.theirs("CLARABEL").values()]))
        ours = median_time(
            lambda model=model: model.ours().weights,
            functools.partial(model.is_right, optimum=optimum),
        )
        theirs, solver = min((_peer_time(model, solver, optimum), solver) for solver in SOLVERS)
        table.versus(name, ours, f"PyPortfolioOpt with {solver}", theirs)
