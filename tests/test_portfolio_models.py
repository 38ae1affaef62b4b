"""Each model of a portfolio under each limit, held to Clarabel on made and on FTSE returns."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bench.workloads import prices
from psplit import portfolio

cp, pd = pytest.importorskip("cvxpy"), pytest.importorskip("pandas")


@functools.cache
def market(source):
    if source == "ftse100":
        returns = prices("ftse100").pct_change().dropna().iloc[-750:]
    else:
        rng = np.random.default_rng(0)
        noise = rng.normal(5e-4, 0.015, (300, 20)) + rng.normal(0, 0.01, (300, 1))
        returns = pd.DataFrame(noise).add_prefix("asset ")
    return returns, 252 * returns.cov(), 252 * returns.mean()


def limits_of(name, S, x, scale=1.0):
    """Return the keywords, and the same for CVXPY on x, whose sum is `scale`."""
    n, root = len(S), np.linalg.cholesky(S).T
    index = np.full(n, 1 / n)
    volatility = np.linalg.norm(root @ index)
    return {
        "capped": ({"bounds": (0, 0.1)}, [x >= 0, x <= 0.1 * scale]),
        "tracking": (
            {"benchmark": index, "max_tracking_error": volatility / 6},
            [x >= 0, cp.norm(root @ (x - scale * index)) <= scale * volatility / 6],
        ),
        "levered": (
            {"bounds": (-0.1, 0.2), "max_leverage": 1.6, "max_volatility": volatility},
            [
                x >= -0.1 * scale,
                x <= 0.2 * scale,
                cp.norm1(x) <= 1.6 * scale,
                cp.norm(root @ x) <= volatility * scale,
            ],
        ),
    }[name]


def optimum(objective, constraints):
    return cp.Problem(objective, constraints).solve(solver="CLARABEL")


def assert_within(found, x, constraints):
    x.value = found.weights.to_numpy()
    assert max(np.max(own.violation()) for own in [*constraints, cp.sum(x) == 1]) < 1e-5


@pytest.mark.parametrize("name", ["capped", "tracking", "levered"])
@pytest.mark.parametrize("source", ["made", "ftse100"])
class TestModels:
    def test_greatest_return(self, source, name):
        _, S, m = market(source)
        limits, constraints = limits_of(name, S, x := cp.Variable(len(S)))
        found = portfolio.max_return(S, m, **limits)
        assert found.expected_return == pytest.approx(
            optimum(cp.Maximize(m.to_numpy() @ x), [*constraints, cp.sum(x) == 1]), rel=1e-4
        )
        assert_within(found, x, constraints)

    def test_greatest_sharpe_ratio(self, source, name):
        _, S, m = market(source)
        y, scale = cp.Variable(len(S)), cp.Variable()
        limits, constraints = limits_of(name, S, y, scale)
        found = portfolio.max_sharpe(S, m, 0.02, **limits)
        variance = optimum(
            cp.Minimize(cp.quad_form(y, S.to_numpy())),
            [*constraints, cp.sum(y) == scale, (m.to_numpy() - 0.02) @ y == 1],
        )
        assert found.sharpe_ratio == pytest.approx(variance**-0.5, rel=1e-5)
        assert found.sharpe_ratio == pytest.approx(
            (found.expected_return - 0.02) / found.volatility
        )
        assert_within(found, y, limits_of(name, S, y)[1])

    def test_least_cvar(self, source, name):
        R = market(source)[0]
        limits, constraints = limits_of(name, R.cov(), x := cp.Variable(R.shape[1]))
        found, level = portfolio.min_cvar(R, 0.9, **limits), cp.Variable()
        cvar = level + cp.sum(cp.pos(-R.to_numpy() @ x - level)) / (0.1 * len(R))
        assert found.cvar == pytest.approx(
            optimum(cp.Minimize(cvar), [*constraints, cp.sum(x) == 1]), rel=1e-4
        )
        assert_within(found, x, constraints)


@pytest.mark.parametrize("source", ["made", "ftse100"])
@pytest.mark.parametrize("scale", [1, 1e-6, 1e4])
def test_risk_parity_has_the_shares_asked_for(source, scale):
    S = scale * market(source)[1]
    for budgets in (None, pd.Series(np.arange(1.0, len(S) + 1), S.index)):
        x = portfolio.risk_parity(S, risk_budgets=budgets).weights
        shares = x * (S @ x) / (1 if budgets is None else budgets)
        assert_allclose(shares, shares.mean(), rtol=1e-5)
        assert x.sum() == pytest.approx(1)
    with pytest.raises(portfolio.InfeasibleError, match="bounds"):
        portfolio.risk_parity(S, bounds=(0, 1 / len(S)))


def test_limits_that_clash_come_with_the_nearest_value():
    _, S, m = market("made")
    lowest = portfolio.min_variance(S).volatility
    for limits, name, nearest in (
        ({"max_volatility": 0.01}, "max_volatility", lowest),
        ({"max_leverage": 0.5}, "max_leverage", 1),
        ({"bounds": (0, 0.01)}, "budget", 0.2),
        ({"bounds": (0, 0.1), "groups": {"g": (S.index[:3], 0.5, None)}}, "group 'g'", 0.3),
        ({"bounds": (0, 0.5), "current": {"asset 0": 1}, "max_turnover": 0.1}, "max_turnover", 1),
    ):
        with pytest.raises(portfolio.InfeasibleError, match=f"nearest {name}") as caught:
            portfolio.max_return(S, m, **limits)
        assert caught.value.nearest[name] == pytest.approx(nearest, rel=1e-5)
    with pytest.raises(portfolio.InfeasibleError, match="risk_free") as caught:
        portfolio.max_sharpe(S, m, risk_free=5)
    assert caught.value.nearest["risk_free"] == pytest.approx(m.max(), rel=1e-4)
    with pytest.raises(portfolio.NoSolutionError, match="leverage"):
        portfolio.max_sharpe(S, m, risk_free=5, bounds=None)


def test_bounds_by_asset_and_partial_holdings():
    names = list("abc")
    S, pairs = pd.DataFrame(np.eye(3), names, names), [(0, 0.1), (0.5, None), (None, 1)]
    frame = pd.DataFrame(pairs, names).iloc[::-1]
    for bounds in (
        pairs,
        np.array([(0, 0.1), (0.5, 1), (0, 1)]),
        {"b": pairs[1], "a": pairs[0]},
        frame,
        ([0, 0.5, None], [0.1, None, 1]),
    ):
        assert_allclose(
            portfolio.min_variance(S, bounds=bounds).weights, [0.1, 0.5, 0.4], atol=1e-6
        )
    for held in ({"b": 1.0}, pd.Series({"b": 1.0})):
        assert_allclose(
            portfolio.min_variance(S, current=held, max_turnover=0.4).weights,
            [0.1, 0.8, 0.1],
            atol=1e-5,
        )
    with pytest.raises(ValueError, match="unknown label 'z'"):
        portfolio.min_variance(S, current={"z": 1.0}, costs=0.01)


@pytest.mark.parametrize(
    "model",
    [
        lambda S, m: portfolio.max_sharpe(S, m, 0.01, bounds=(0, 0.3), current=0.05, costs=0.01),
        lambda S, m: portfolio.max_return(S, m, max_volatility=0.2),
        lambda S, m: portfolio.max_return(S, m, bounds=(0, 0.1)),
        portfolio.risk_parity,
    ],
)
def test_stacks_and_factor_models(model):
    R = market("made")[0].to_numpy()
    windows = [R[k : k + 200] for k in (0, 50, 100)]
    covariances, means = (
        np.array([252 * np.cov(w.T) for w in windows]),
        np.array([252 * w.mean(0) for w in windows]),
    )
    assert_allclose(
        model(covariances, means).weights,
        [model(*day).weights for day in zip(covariances, means, strict=True)],
        atol=1e-3,
    )
    F = np.linalg.cholesky(covariances[0])[:, :2]
    assert_allclose(
        model(portfolio.FactorModel(F, 0.02), means[0]).weights,
        model(F @ F.T + 0.02 * np.eye(20), means[0]).weights,
        atol=1e-3,
    )


@pytest.mark.parametrize(
    "bounds", [[(0, 0.6), (0, 0.7)], ((0, 0), (0.6, 0.7)), [(0, 0.6), (0, None)]]
)
def test_the_bounds_of_two_assets(bounds):
    assert_allclose(portfolio.min_variance(np.diag([1.0, 4]), bounds=bounds).weights, [0.6, 0.4])


def test_a_numpy_matrix_is_a_covariance():
    assert portfolio.min_variance(np.eye(2).view(np.matrix)).variance == pytest.approx(0.5)
