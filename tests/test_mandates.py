"""Exposures, costs, active risk, further terms and prices, held to Clarabel."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psplit as ps
from bench.workloads import daily_returns
from psplit import portfolio

cp, pd = pytest.importorskip("cvxpy"), pytest.importorskip("pandas")

N = 15
R = np.random.default_rng(1)
RETURNS = daily_returns(R, 300, N)
NAMES, S, MEAN = RETURNS.columns, 252 * RETURNS.cov(), 252 * RETURNS.mean()
HELD, INDEX = R.dirichlet(np.ones(N), 2)
BETA, FEES, TILT = R.uniform(0.5, 1.5, N), R.uniform(0, 0.03, N), R.normal(0, 0.02, N)
STYLES = R.standard_normal((N, 3))
ROOT = np.linalg.cholesky(S).T
TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}


def shuffled(values):
    return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, NAMES).iloc[::-1]


MANDATE = {
    "bounds": (-0.1, 0.3),
    "current": HELD,
    "benchmark": INDEX,
    "costs": 0.002,
    "sell_costs": shuffled(FEES / 3),
    "impact": 0.02,
    "borrow": shuffled(FEES),
    "exposures": {"beta": (shuffled(BETA), 1.1, None), "styles": (shuffled(STYLES), -0.05, 0.05)},
    "groups": {"first": (list(NAMES[:4]), None, 0.1)},
    "max_turnover": 0.9,
    "terms": [ps.L2(0.01), ps.Linear(shuffled(TILT)), ps.L2Ball(0.4).named("spread")],
}


def twin(w):
    """Return the mandate's costs, and its limits by name."""
    trade = w - HELD
    costs = 0.002 * cp.sum(cp.pos(trade)) + FEES / 3 @ cp.neg(trade) + FEES @ cp.neg(w)
    costs += 0.02 * cp.sum(cp.power(cp.abs(trade), 1.5)) + 0.01 * cp.norm(w) + TILT @ w
    return costs, {
        "budget": cp.sum(w) == 1,
        "lower": w >= -0.1,
        "upper": w <= 0.3,
        "beta": BETA @ w >= 1.1,
        "styles": cp.abs(STYLES.T @ w) <= 0.05,
        "first": cp.sum(w[:4]) <= 0.1,
        "max_turnover": cp.norm1(trade) <= 0.9,
        "spread": cp.norm(w) <= 0.4,
    }


MODELS = {  # and what each minimises without costs, where d is what is at risk
    "min_variance": (portfolio.min_variance, (S,), lambda w, d: cp.sum_squares(ROOT @ d)),
    "mean_variance": (
        portfolio.mean_variance,
        (S.to_numpy(), MEAN, 4),
        lambda w, d: 2 * cp.sum_squares(ROOT @ d) - MEAN.to_numpy() @ w,
    ),
    "max_return": (portfolio.max_return, (S, MEAN), lambda w, d: -MEAN.to_numpy() @ w),
    "min_cvar": (
        portfolio.min_cvar,
        (RETURNS, 0.9),
        lambda w, d: cp.sum_largest(-RETURNS.to_numpy() @ d, 30) / 30,
    ),
}


@pytest.mark.parametrize("active", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_a_whole_mandate(name, active):
    (model, arguments, objective), w = MODELS[name], cp.Variable(N)
    costs, limits = twin(w)
    total = objective(w, w - active * INDEX) + costs
    optimum = cp.Problem(cp.Minimize(total), list(limits.values())).solve(**TIGHT)
    duals = {key: own.dual_value for key, own in limits.items()}
    found = model(*arguments, **MANDATE, active=active)
    w.value = found.weights[NAMES].to_numpy()
    assert total.value == pytest.approx(optimum, rel=1e-4)
    assert max(np.max(own.violation()) for own in limits.values()) < 1e-5
    prices = pickle.loads(pickle.dumps(found)).prices
    assert_allclose(
        [prices[key] for key in ("budget", "max_turnover", "spread")],
        [-duals[key] for key in ("budget", "max_turnover", "spread")],
        1e-2,
        1e-5,
    )
    assert_allclose(prices["bounds"][NAMES], duals["lower"] - duals["upper"], 1e-2, 1e-4)
    assert_allclose(prices["exposures"]["beta"], duals["beta"], 1e-2, 1e-5)
    assert_allclose(abs(prices["exposures"]["styles"]), duals["styles"], 1e-2, 1e-5)
    assert_allclose(prices["groups"]["first"], -duals["first"], 1e-2, 1e-5)


@pytest.mark.parametrize("active", [False, True])
def test_no_portfolio_beats_the_sharpe_ratio(active):
    found, w = portfolio.max_sharpe(S, MEAN, 0.01, **MANDATE, active=active), cp.Variable(N)
    costs, limits = twin(w)
    risk = cp.norm(ROOT @ (w - active * INDEX))
    gain = MEAN.to_numpy() @ w - costs - 0.01 - found.sharpe_ratio * risk
    assert abs(cp.Problem(cp.Maximize(gain), list(limits.values())).solve(**TIGHT)) < 1e-6


@pytest.mark.parametrize("name", ["budget", "max_turnover"])
def test_the_prices_of_a_sharpe_ratio(name):
    def at(rise):
        limits = {"budget": 1.0, "max_turnover": 0.5}
        limits[name] += rise
        return portfolio.max_sharpe(S, MEAN, 0.02, current=HELD, costs=0.01, **limits)

    slope = (at(1e-3).sharpe_ratio - at(-1e-3).sharpe_ratio) / 2e-3
    assert at(0).prices[name] == pytest.approx(-slope, rel=1e-2)


def test_the_price_of_a_target():
    lower, found, upper = (portfolio.min_variance(S, MEAN, 0.3 + t) for t in (-1e-4, 0, 1e-4))
    slope = (upper.variance - lower.variance) / 2e-4
    assert found.prices["target_return"] == pytest.approx(slope, rel=1e-3)
    assert slope > 0


def test_a_frontier_within_a_mandate():
    frontier = portfolio.efficient_frontier(S, MEAN, 4, **MANDATE)
    found = portfolio.min_variance(S, MEAN, frontier.returns[2], **MANDATE)
    assert_allclose(frontier.weights.iloc[2], found.weights, atol=1e-3)


@pytest.mark.parametrize("name", [*MODELS, "max_sharpe"])
def test_every_argument_may_differ_by_account(name):
    model, arguments = MODELS.get(name, (portfolio.max_sharpe, (S, MEAN)))[:2]
    scales = pd.Series({"ann": 1.0, "bob": 1.1, "eve": 0.9})

    def mandate(e):
        return MANDATE | {
            "active": name != "max_sharpe",
            "benchmark": e(INDEX),
            "sell_costs": e(FEES),
            "impact": e(0.02),
            "borrow": e(FEES),
            "exposures": {"beta": (e(BETA), e(1.1), None), "styles": (STYLES, None, e(0.05))},
            "terms": [ps.L2(e(0.01))],
        }

    stack = model(
        *arguments,
        **mandate(lambda v: ps.Each(np.multiply.outer(scales.to_numpy(), v), scales.index)),
        tol=1e-8,
    )
    for account, scale in scales.items():
        own = model(*arguments, **mandate(lambda v, scale=scale: scale * v), tol=1e-8)
        assert_allclose(stack.weights.loc[account], own.weights, atol=1e-3)
        for key in ("budget", "max_turnover"):
            assert stack.prices[key][account] == pytest.approx(own.prices[key], 1e-2, 1e-5)
        beta = stack.prices["exposures"]["beta"][account]
        assert beta == pytest.approx(own.prices["exposures"]["beta"], 1e-2, 1e-5)


def test_a_clash_names_exposures_and_terms():
    with pytest.raises(portfolio.InfeasibleError, match="nearest exposure 'beta'") as caught:
        portfolio.min_variance(S, exposures={"beta": (BETA, 2, None)})
    assert caught.value.nearest["exposure 'beta'"] == pytest.approx(BETA.max())
    with pytest.raises(portfolio.InfeasibleError, match="together: budget, spread"):
        portfolio.min_variance(S, terms=[ps.L1(), ps.L2Ball(0.1).named("spread")])
    with pytest.raises(portfolio.InfeasibleError, match="exposure 'beta'"):
        portfolio.risk_parity(S, exposures={"beta": (BETA, 1.4, None)})
    with pytest.raises(portfolio.InfeasibleError, match="above upper for 's1'"):
        portfolio.min_variance(S, bounds={"s1": (0.2, 0.1)})


def test_messages_name_accounts_and_assets():
    held = pd.DataFrame([[0.5, 0.5], [1, 0], [0, 1]], ["ann", "bob", "eve"], ["a", "b"])
    with pytest.warns(ps.ConvergenceWarning, match="first, 'bob': .*max_turnover.*are 'eve'"):
        portfolio.min_variance(np.eye(2), current=ps.Each(held), max_turnover=0.1, bounds=(0, 0.6))
    means = pd.DataFrame([MEAN, MEAN.mask(NAMES == "s3")], pd.date_range("2024-01-01", periods=2))
    with pytest.warns(ps.ConvergenceWarning, match="2024-01-02: mean must be finite.* at 's3'"):
        portfolio.mean_variance(S, means)
    with pytest.raises(ValueError, match="mean must be finite, but holds NaN at 's3'"):
        portfolio.mean_variance(S, means.iloc[1])
    floors = {"few": (["s0"], 0.6, None), "any": (list(NAMES), 0, 2)}
    with pytest.warns(ps.ConvergenceWarning, match="in groups, row 'few'"):
        portfolio.min_variance(S, groups=floors, bounds=(0, ps.Each([1, 0.5])))


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"impact": 0.1}, "need current"),
        ({"active": True}, "active=True needs benchmark"),
        ({"borrow": -1}, "borrow must not be negative"),
        ({"exposures": {"beta": (BETA, 1)}}, r"must be \(loadings, lower, upper\)"),
        ({"exposures": {"beta": (BETA[1:], 0, 1)}}, "exposure 'beta': loadings has length 14"),
        ({"exposures": {"beta": (BETA, 1, 0)}}, "lower is above upper"),
        ({"exposures": [BETA]}, "exposures must be a dict"),
        ({"terms": [0.1]}, "terms must be a list"),
    ],
)
def test_bad_mandates(limits, words):
    with pytest.raises((TypeError, ValueError), match=words):
        portfolio.min_variance(S, **limits)


def test_models_with_no_active_form():
    with pytest.raises(ValueError, match="not convex"):
        portfolio.risk_parity(S, benchmark=INDEX, active=True)
    with pytest.raises(portfolio.NoSolutionError, match="benchmark itself"):
        portfolio.max_sharpe(S, MEAN, benchmark=INDEX, active=True)
