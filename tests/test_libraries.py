"""Libraries that pass CVXPY only the name of a solver, held to their answers with Clarabel."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bench.workloads import daily_returns

pytest.importorskip("psplit.cvxpy", exc_type=ImportError)
pd = pytest.importorskip("pandas")

SOLVERS = ("PSPLIT", "CLARABEL")
RETURNS = daily_returns(np.random.default_rng(0), 200, 12)


@pytest.mark.parametrize("goal", ["MINIMIZE_RISK", "MAXIMIZE_RATIO"])
@pytest.mark.parametrize(
    "risk", ["variance", "semi_variance", "mean_absolute_deviation", "cvar", "evar", "cdar", "edar"]
)
def test_skfolio(risk, goal):
    skfolio = pytest.importorskip("skfolio")
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    found, wanted = (
        MeanRisk(ObjectiveFunction[goal], skfolio.RiskMeasure(risk), solver=name).fit(RETURNS)
        for name in SOLVERS
    )
    assert_allclose(*(own.problem_values_["objective"] for own in (found, wanted)), rtol=1e-4)
    assert_allclose(found.weights_, wanted.weights_, atol=1e-2)


def test_skfolio_may_be_imported_first():
    pytest.importorskip("skfolio")
    code = (
        "from skfolio.optimization import MeanRisk; import numpy, psplit.cvxpy;"
        "print(MeanRisk(solver='PSPLIT').fit(numpy.eye(4)[:, :2]).weights_.round(3))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "[0.5 0.5]\n", done.stderr


@pytest.mark.parametrize("risk", ["MV", "MAD", "CVaR", "EVaR", "CDaR", "RLVaR", "KT"])
def test_riskfolio(risk):
    riskfolio, weights = pytest.importorskip("riskfolio"), []
    for name in SOLVERS:
        book = riskfolio.Portfolio(RETURNS.iloc[:, :6])
        book.assets_stats(method_kurt="hist")
        book.solvers = [name]
        weights.append(book.optimization(rm=risk, obj="MinRisk"))
    assert_allclose(*weights, atol=1e-2)


@pytest.mark.parametrize("periods", [1, 3])
def test_cvxportfolio(periods, tmp_path):
    cvx = pytest.importorskip("cvxportfolio")
    data = cvx.UserProvidedMarketData(
        RETURNS.assign(USDOLLAR=0.0), min_history=pd.Timedelta(0), base_location=tmp_path
    )
    goal = cvx.ReturnsForecast() - 5 * cvx.FullCovariance() - cvx.TransactionCost(a=1e-4, b=None)
    found, wanted = (
        cvx.MultiPeriodOptimization(
            goal,
            [cvx.LeverageLimit(2)],
            planning_horizon=periods,
            solver=name,
            fallback_solver=None,
        ).execute(pd.Series(1.0, data.returns.columns), data)[0]
        for name in SOLVERS
    )
    assert_allclose(found, wanted, atol=1e-2)


@pytest.mark.parametrize("way", [{"solver": "PSPLIT"}, {"solver_options": {"method": "psplit"}}])
@pytest.mark.parametrize("model", ["min_volatility", "max_sharpe", "max_quadratic_utility"])
def test_pyportfolioopt(model, way):
    pypfopt, moments = pytest.importorskip("pypfopt"), (252 * RETURNS.mean(), 252 * RETURNS.cov())
    found, wanted = (
        list(getattr(pypfopt.EfficientFrontier(*moments, **options), model)().values())
        for options in (way, {"solver": "CLARABEL"})
    )
    assert_allclose(found, wanted, atol=1e-4)
