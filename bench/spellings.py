"""The same model with slacks and without, and other libraries' own models beside Clarabel.

python -m bench.spellings [--libraries]

Times are of `problem.solve`, with the translation. `--libraries` needs skfolio and cvxportfolio.
"""

from __future__ import annotations

import argparse
import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse

import psplit.cvxpy  # noqa: F401  (registers the method)

Pair = tuple[Any, Any]  # with slacks, and without


def _least(cost: Any, *constraints: Any) -> Any:
    return cp.Problem(cp.Minimize(cost), list(constraints))


def _data(rng: Any, m: int, n: int) -> tuple[Any, Any, Any]:
    A = scipy.sparse.csr_array(rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.15))
    return (
        A,
        A @ (rng.standard_normal(n) * (rng.random(n) < 0.5)) + rng.standard_normal(m),
        cp.Variable(n),
    )


def lasso(rng: Any) -> Pair:
    A, b, x = _data(rng, 10_000, 100)
    r, t, weight = cp.Variable(b.size), cp.Variable(x.size), abs(A.T @ b).max() / 5
    slack = _least(cp.sum_squares(r) + weight * cp.sum(t), r == A @ x - b, -t <= x, x <= t)
    return slack, _least(cp.sum_squares(A @ x - b) + weight * cp.norm1(x))


def svm(rng: Any) -> Pair:
    A, b, x = _data(rng, 8000, 80)
    margins, s = cp.multiply(np.sign(b), A @ x), cp.Variable(b.size)
    slack = _least(cp.sum_squares(x) + cp.sum(s), s >= 1 - margins, s >= 0)
    return slack, _least(cp.sum_squares(x) + cp.sum(cp.pos(1 - margins)))


def huber(rng: Any) -> Pair:
    A, b, x = _data(rng, 10_000, 100)
    u, r, s = (cp.Variable(b.size) for _ in range(3))
    slack = _least(cp.sum_squares(u) + 2 * cp.sum(r + s), A @ x - b - u == r - s, r >= 0, s >= 0)
    return slack, _least(cp.sum(cp.huber(A @ x - b)))


def group_lasso(rng: Any) -> Pair:
    A, x = rng.standard_normal((500, 2000)), cp.Variable(2000)
    b, r = A[:, :40] @ rng.standard_normal(40), cp.Variable(500)
    penalty = 200 * cp.sum(cp.norm(cp.reshape(x, (200, 10), "C"), axis=1))
    slack = _least(cp.sum_squares(r) + penalty, r == A @ x - b)
    return slack, _least(cp.sum_squares(A @ x - b) + penalty)


def least_deviations(rng: Any) -> Pair:
    A, x, t = rng.standard_normal((4000, 50)), cp.Variable(50), cp.Variable(4000)
    b = A @ rng.standard_normal(50) + rng.standard_t(3, 4000)
    return _least(cp.sum(t), A @ x - b <= t, b - A @ x <= t), _least(cp.norm1(A @ x - b))


def logistic(rng: Any) -> Pair:
    A, b, x = _data(rng, 10_000, 100)
    z, signs = cp.Variable(b.size), -np.sign(b)
    slack = _least(cp.sum(cp.logistic(z)) + cp.norm1(x), z == cp.multiply(signs, A @ x))
    return slack, _least(cp.sum(cp.logistic(cp.multiply(signs, A @ x))) + cp.norm1(x))


def lasso_in_a_ball(rng: Any) -> Pair:
    A, x, t = rng.standard_normal((200, 2000)), cp.Variable(2000), cp.Variable(2000)
    fit = cp.sum_squares(A @ x - A[:, :20] @ rng.standard_normal(20) - rng.standard_normal(200))
    return _least(fit, -t <= x, x <= t, cp.sum(t) <= 10), _least(fit, cp.norm1(x) <= 10)


def minimax(rng: Any) -> Pair:
    A, x, t = rng.standard_normal((2000, 100)), cp.Variable(100), cp.Variable()
    r = A @ x - A @ rng.standard_normal(100) - rng.standard_normal(2000)
    return _least(t, r <= t, -t <= r), _least(cp.norm_inf(r))


def _timed(build: Callable[[], Any], **options: Any) -> tuple[float, float]:
    """Return the least of three times, and the value."""
    seconds = []
    for _ in range(3):
        problem, began = build(), time.perf_counter()
        with contextlib.suppress(cp.SolverError):
            problem.solve(**options)
        seconds.append(time.perf_counter() - began)
    return min(seconds), problem.value if problem.status == "optimal" else np.nan


def _row(name: str, first: tuple[float, float], second: tuple[float, float], ratio: float) -> None:
    error = abs(first[1] - second[1]) / abs(second[1])
    times = " | ".join(f"{1e3 * run[0]:.1f} ms" for run in (first, second))
    print(f"| {name} | {times} | {ratio:.1f} | {error:.0e} |")


def race_slacks() -> None:
    print("| model | with slacks | without | times slower | difference |\n" + "| --- " * 5 + "|")
    models = lasso, svm, huber, group_lasso, least_deviations, logistic, lasso_in_a_ball, minimax
    for model in models:
        slack, plain = (
            _timed(lambda k=k, model=model: model(np.random.default_rng(0))[k], method="psplit")  # type: ignore[misc]
            for k in range(2)
        )
        _row(model.__name__, slack, plain, slack[0] / plain[0])


@contextlib.contextmanager
def _caught(found: list[Any]) -> Iterator[None]:
    """Keep each problem that a library solves."""
    solve = cp.Problem.solve

    def keep(problem: Any, *arguments: Any, **options: Any) -> Any:
        found.append(problem)
        return solve(problem, *arguments, **options)

    cp.Problem.solve = keep
    try:
        yield
    finally:
        cp.Problem.solve = solve


def _returns(days: int, assets: int) -> Any:
    rng = np.random.default_rng(0)
    common = rng.standard_t(4, (days, 5)) @ rng.uniform(0, 0.006, (5, assets))
    values = rng.normal(4e-4, 3e-4, assets) + common + 0.01 * rng.standard_t(4, (days, assets))
    return pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=days, tz="UTC")).add_prefix(
        "s"
    )


def library_models() -> Iterator[tuple[str, Any]]:
    import cvxportfolio as cvx
    import skfolio.exceptions
    import skfolio.optimization

    returns, found = _returns(1000, 100), list[Any]()
    for name in (
        "variance",
        "semi_variance",
        "mean_absolute_deviation",
        "cvar",
        "evar",
        "cdar",
        "edar",
        "worst_realization",
    ):
        with _caught(found), contextlib.suppress(skfolio.exceptions.ConvexOptimizationError):
            skfolio.optimization.MeanRisk(risk_measure=skfolio.RiskMeasure(name)).fit(returns)
        yield f"skfolio, {name}", found[-1]
    data = cvx.UserProvidedMarketData(returns.assign(USDOLLAR=0.0), min_history=pd.Timedelta(0))
    for periods in (1, 5):
        goal = (
            cvx.ReturnsForecast()
            - 5 * cvx.FactorModelCovariance(num_factors=10)
            - cvx.TransactionCost(a=1e-4, b=None)
        )
        limits = [cvx.LeverageLimit(2), cvx.MaxWeights(0.05)]
        policy = cvx.MultiPeriodOptimization(
            goal, limits, planning_horizon=periods, solver="CLARABEL"
        )
        with _caught(found):
            policy.execute(pd.Series(1e4, data.returns.columns), data)
        yield f"cvxportfolio, {periods} periods", found[-1]


def race_libraries() -> None:
    print("| model | psplit | Clarabel | times faster | difference |\n" + "| --- " * 5 + "|")
    for name, given in library_models():

        def build(given: Any = given) -> Any:
            return cp.Problem(given.objective, given.constraints)

        ours, theirs = (
            _timed(build, method="psplit"),
            _timed(build, solver="CLARABEL", ignore_dpp=True),
        )
        _row(name, ours, theirs, theirs[0] / ours[0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--libraries", action="store_true")
    warnings.simplefilter("ignore")
    race_libraries() if parser.parse_args().libraries else race_slacks()
