import numpy as np
import pytest
from numpy.testing import assert_allclose

import psplit as ps
from bench import workloads
from psplit import portfolio

N = 12


@pytest.fixture
def market(rng):
    B, s = rng.standard_normal((N, 3)) / 10, rng.uniform(0.01, 0.05, N)
    return B @ B.T + np.diag(s), rng.uniform(0.02, 0.12, N), B, s


@pytest.mark.parametrize("number", [1, 2, 5])
def test_published_frontiers(number):
    mean, C, points = workloads.frontier(number)
    frontier = portfolio.efficient_frontier(C, mean, points[::10, 0])
    assert_allclose(frontier.variances, points[::10, 1], rtol=1e-5)
    spaced = portfolio.efficient_frontier(C, mean, 30)
    assert_allclose(spaced.variances[[0, -1]], points[[-1, 0], 1], rtol=1e-4)


def test_stock_prices():
    pd = pytest.importorskip("pandas")
    prices = pd.read_csv(workloads.data_path("stock_prices.csv"), index_col=0)
    best = portfolio.min_variance(prices.pct_change(fill_method=None).cov() * 252)
    assert best.volatility == pytest.approx(0.15915085, abs=1e-7)
    assert list(best.weights.index) == list(prices.columns)


def test_closed_form_without_bounds(market):
    C, mean, _, _ = market
    ones, tilt = np.linalg.solve(C, np.ones(N)), np.linalg.solve(C, mean) / 3
    expected = tilt + (1 - tilt.sum()) * ones / ones.sum()
    assert_allclose(portfolio.mean_variance(C, mean, 3, bounds=None).weights, expected, atol=1e-5)


@pytest.mark.parametrize("factors", [False, True])
def test_every_limit_at_once(market, factors):
    cp = pytest.importorskip("cvxpy")
    C, mean, B, s = market
    held, x = np.full(N, 1 / N), cp.Variable(N)
    limits = [cp.sum(x) == 1, x >= -0.02, x <= 0.2, cp.norm1(x - held) <= 0.5]
    limits += [cp.sum(x[:4]) <= 0.25, cp.sum(x[3:6]) >= 0.3]
    utility = mean @ x - cp.quad_form(x, C) - 0.002 * cp.norm1(x - held)
    cp.Problem(cp.Maximize(utility), limits).solve(
        cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11
    )
    best = portfolio.mean_variance(
        portfolio.FactorModel(B / 2, s, 4 * np.eye(3)) if factors else C,
        mean,
        risk_aversion=2,
        bounds=(-0.02, 0.2),
        groups={"a": (range(4), None, 0.25), "b": ([3, 4, 5], 0.3, None)},
        current=held,
        max_turnover=0.5,
        costs=0.002,
    )
    assert_allclose(best.weights, x.value, atol=2e-5)
    assert best.variance == pytest.approx(best.weights @ C @ best.weights)


def test_labels(market):
    pd = pytest.importorskip("pandas")
    C, mean, _, _ = market
    names = list("abcdefghijkl")
    frame, series = pd.DataFrame(C, names, names).iloc[:, ::-1], pd.Series(mean, names)[::-1]
    best = portfolio.min_variance(frame, series, 0.09, groups={"g": (["a", "c"], 0.3, None)})
    plain = portfolio.min_variance(C, mean, 0.09, groups={"g": ([0, 2], 0.3, None)})
    assert_allclose(best.weights[names], plain.weights, atol=1e-6)
    assert list(portfolio.efficient_frontier(frame, series, 3).weights.columns) == names
    with pytest.raises(ValueError, match="mean is missing the label 'c'"):
        portfolio.min_variance(frame, series.drop("c"), 0.09)


def test_infeasible_requests_explain_themselves(market):
    C, mean, _, _ = market
    with pytest.raises(portfolio.InfeasibleError, match="returns range from") as caught:
        portfolio.min_variance(C, mean, 0.5, groups={"loose": ([0, 1], None, 2.0)})
    assert_allclose(caught.value.return_range, [mean.min(), mean.max()], rtol=1e-6)
    assert set(caught.value.limits) == {"bounds", "budget", "target_return"}
    groups = {"a": ([0, 1], 0.6, None), "b": ([2], 0.6, None), "c": ([5], None, 0.9)}
    with pytest.raises(portfolio.InfeasibleError) as caught:
        portfolio.efficient_frontier(C, mean, groups=groups)
    assert set(caught.value.limits) == {"bounds", "budget", "group 'a'", "group 'b'"}


def test_bad_requests(market):
    C, mean, _, _ = market
    with pytest.raises(ValueError, match="need current"):
        portfolio.min_variance(C, costs=0.01)
    with pytest.raises(ValueError, match="mean has length 3"):
        portfolio.mean_variance(C, mean[:3])
    with pytest.raises(TypeError, match="did you mean 'max_turnover'"):
        portfolio.min_variance(C, turnover=0.1)


def test_a_back_test_is_each_days_portfolio(rng):
    pd = pytest.importorskip("pandas")
    returns = pd.DataFrame(
        rng.normal(0.001, 0.01, (40, 5)), pd.date_range("2020-01-01", periods=40), list("abcde")
    )
    covariances, means = returns.rolling(20).cov(), returns.rolling(20).mean()
    limits = {"bounds": (0, 0.4), "groups": {"first": (["a", "b"], 0.3, None)}}
    with pytest.warns(ps.ConvergenceWarning, match="19 of 40"):
        found = portfolio.mean_variance(covariances, means.iloc[::-1, ::-1], 50, **limits)
    assert found.weights.iloc[:19].isna().all(axis=None)
    for day in returns.index[19::5]:
        single = portfolio.mean_variance(covariances.loc[day], means.loc[day], 50, **limits)
        assert np.allclose(found.weights.loc[day], single.weights, atol=1e-5)
        assert found.volatility[day] == pytest.approx(single.volatility, rel=1e-5)
        assert found.expected_return[day] == pytest.approx(single.expected_return, rel=1e-4)
    plain = covariances.to_numpy().reshape(40, 5, 5)[19:]
    assert np.allclose(
        portfolio.min_variance(plain).weights[3],
        portfolio.min_variance(plain[3]).weights,
        atol=1e-5,
    )
    with pytest.raises(ValueError, match="not a stack"):
        portfolio.efficient_frontier(plain, means.iloc[-1].to_numpy())


def test_a_breakdown_or_a_ray_raises_and_says_what_to_do(rng):
    with pytest.raises(portfolio.NoSolutionError, match="pairwise") as caught:
        portfolio.min_variance([[1, 2], [2, 1]])
    assert caught.value.result.status == "numerical_error"
    with pytest.raises(portfolio.NoSolutionError, match="pairwise"):
        portfolio.efficient_frontier([[1, 2], [2, 1]], [0.1, 0.2], [0.12, 0.15])
    returns = rng.normal(0, 0.01, (10, 30))
    with pytest.raises(portfolio.NoSolutionError, match="Add bounds"):
        portfolio.mean_variance(np.cov(returns.T), returns.mean(axis=0), bounds=None)
    with pytest.warns(ps.ConvergenceWarning, match="max_iter"):
        portfolio.min_variance(np.cov(returns.T) + 1e-4 * np.eye(30), max_iter=1)


def test_group_members_in_any_usual_form():
    pd = pytest.importorskip("pandas")
    names, marks = list("abcd"), [0, 0, 1, 1]
    S, by_name = pd.DataFrame(np.eye(4), names, names), dict(zip(names, marks, strict=True))
    masks = [marks, np.array(marks, float), np.array(marks, bool), pd.array(marks, "boolean")]
    named = [["c", "d"], {"c", "d"}, ("d", "c"), iter("cd"), S.index[2:], pd.Series(["c", "d"])]
    keyed = [
        by_name,
        {"c": True, "d": True},
        pd.Series(by_name)[::-1],
        pd.Series(by_name, dtype="boolean"),
    ]
    placed = [[2, 3], range(2, 4), slice(2, None), {2: True, 3: True, 0: False}]
    for covariance, forms in ((S, masks + named + keyed), (np.eye(4), masks + placed)):
        for members in forms:
            weights = portfolio.min_variance(covariance, groups={"g": (members, 0.9, 1)}).weights
            assert np.allclose(weights, [0.05, 0.05, 0.45, 0.45], atol=1e-5), members
    for covariance, members, words in (
        (S, {"a": 0.5}, "True or False"),
        (np.eye(4), ["a"], "no labels"),
        (S.set_axis(list("aabc")).set_axis(list("aabc"), axis=1), ["b"], "repeat the label 'a'"),
    ):
        with pytest.raises(ValueError, match=words):
            portfolio.min_variance(covariance, groups={"g": (members, 0, 1)})


def test_the_greatest_sharpe_ratio_beside_cash():
    """Cash earns less than the risk-free rate, so the two risky assets go by mean over variance."""
    found = portfolio.max_sharpe(np.diag([0, 0.04, 0.01]), [0.01, 0.1, 0.04], risk_free=0.02)
    assert_allclose(found.weights, [0, 0.5, 0.5], atol=1e-5)
