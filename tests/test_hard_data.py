"""Data as users bring it: raw columns, large levels and uneven units. Each must end right."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import psplit as ps
from tests import catalogue

UNIX_TIME = 1.7e9


def assert_solves(problem, optimum):
    result = ps.solve(problem)
    assert result.status == "solved"
    assert result.objective == pytest.approx(optimum, rel=1e-4)
    assert result.lower_bound <= optimum + 1e-6 * abs(optimum)
    return result


def optimum_of(objective, constraints=()):
    status, optimum = catalogue.clarabel(objective, constraints)
    assert status == "optimal"
    return optimum


def status_of(problem):
    with pytest.warns(ps.ConvergenceWarning):
        return ps.solve(problem).status


def polynomial_fit(z, y, degree):
    return np.polyval(np.polyfit(z, y, degree), z)


def timestamps(rng):
    """Return four hours of Unix times, and the same standardised."""
    t = UNIX_TIME + rng.uniform(0, 4 * 3600, 200)
    return t, (t - t.mean()) / t.std()


def test_four_timestamps_on_a_line():
    A = np.c_[np.ones(4), UNIX_TIME + 600 * np.arange(4)]
    result = ps.solve(ps.SquaredError([1, 2, 3, 4]) @ A)
    assert result.status == "solved"
    assert_allclose(A @ result.x, [1, 2, 3, 4], atol=1e-6)


def test_a_timestamp_column(rng):
    t, z = timestamps(rng)
    y = 10 + z + 0.3 * rng.standard_normal(200)
    optimum = np.sum((polynomial_fit(z, y, 1) - y) ** 2) / 2
    result = assert_solves(ps.SquaredError(y) @ np.c_[np.ones(200), t], optimum)
    assert result.x[1] == pytest.approx(np.polyfit(z, y, 1)[0] / t.std(), rel=1e-3)


def test_a_fused_lasso_on_four_timestamps():
    """The intercept is not fused. The penalty adds its weight times the slope of 0.8 / 600."""
    A = np.c_[UNIX_TIME + 600 * np.arange(4), np.ones(4)]
    fusion = ps.L1([0.0]) @ ps.linops.Difference(2)
    assert_solves(ps.SquaredError([1, 3, 2, 4]) @ A + ps.L1([0.005, 0]) + fusion, 0.9 + 0.004 / 600)


def test_a_cubic_in_the_year(rng):
    year = rng.integers(2000, 2025, 200).astype(float)
    z = (year - 2012) / 7
    y = 10 + z + 0.5 * z**2 + 0.5 * z**3 + 0.3 * rng.standard_normal(200)
    optimum = np.sum((polynomial_fit(z, y, 3) - y) ** 2) / 2
    assert_solves(ps.SquaredError(y) @ np.vander(year, 4), optimum)


def test_a_large_level_in_the_target(rng):
    cp = pytest.importorskip("cvxpy")
    X = np.c_[np.ones(300), rng.standard_normal((300, 20)) @ (np.eye(20) + 0.5)]
    y = X[:, 1:4] @ [1, 2, -1.0] + 0.1 * rng.standard_normal(300)
    x = cp.Variable(21)
    optimum = optimum_of(cp.sum_squares(X @ x - y) / 2 + 3 * cp.norm1(x[1:]))
    penalty = ps.L1(np.r_[0, np.full(20, 3.0)])
    result = assert_solves(ps.SquaredError(y + UNIX_TIME) @ X + penalty, optimum)
    assert_allclose(result.x[1:], x.value[1:], atol=1e-2)


@pytest.mark.parametrize("level", [100, 700, 1e5])
def test_an_origin_far_up_an_exponential(level, rng):
    cp = pytest.importorskip("cvxpy")
    falling = ps.Shifted(ps.Poisson(np.zeros(3)), -level) @ -np.eye(3)
    assert_solves(falling + ps.Linear(np.ones(3)), 3 * (level + 1))
    X = np.c_[np.ones(200), rng.standard_normal((200, 5))]
    y, x = rng.poisson(np.exp(X @ rng.normal(0, 0.3, 6))), cp.Variable(6)
    optimum = optimum_of(cp.sum(cp.exp(X @ x)) - y @ X @ x, [cp.abs(x[1:]) <= 0.1])
    limit = np.r_[np.inf, np.full(5, 0.1)]
    assert_solves(ps.Shifted(ps.Poisson(y), -level) @ X + ps.Box(-limit, limit), optimum)


@pytest.mark.parametrize("level", [1e4, 1e5, 1e6])
def test_isotonic_regression_at_a_level(level, rng):
    cp = pytest.importorskip("cvxpy")
    y, x = np.linspace(0, 1, 50) + 0.3 * rng.standard_normal(50), cp.Variable(50)
    optimum = optimum_of(cp.norm1(x - y), [cp.diff(x) >= 0])
    result = assert_solves(ps.AbsoluteError(y + level) + ps.Isotonic(), optimum)
    assert np.diff(result.x).min() >= -1e-5


def test_a_shallow_cost():
    cost = ps.Linear([1, -1e-7])
    assert_solves(cost + ps.Box([1, 0], [2, 1e9]), -99)
    assert status_of(cost + ps.Box([1, 0], [2, np.inf])) == "unbounded"


def test_least_squares_as_a_quadratic_and_a_constant(rng):
    """The constant is 1e14 times the optimum, so the error is judged beside these parts."""
    A = rng.standard_normal((2000, 800)) + 3
    b = 100 * A @ rng.random(800) + 0.01 * rng.standard_normal(2000)
    result = ps.solve(ps.Quadratic(A.T @ A, -A.T @ b) + b @ b / 2)
    least = np.linalg.lstsq(A, b, rcond=None)[1][0] / 2
    assert result.status == "solved"
    assert np.sum((A @ result.x - b) ** 2) / 2 - least < 0.01


def test_a_chain_that_compounds_is_not_unbounded():
    """Maximise x[29], with x[0] <= 1 and 0 <= x[t] <= 2 x[t - 1]."""
    identity = np.eye(30)
    growth = ps.Box(upper=identity[0]) @ scipy.sparse.csr_array(identity - 2 * np.eye(30, k=-1))
    assert_solves(ps.Linear(-identity[-1]) + growth + ps.Box(0), -(2.0**29))


def test_infeasible_beside_a_large_variable():
    rows = np.array([[1.0, 0, 0], [0, 1, 1], [0, 1, 1]])
    clash = ps.Box([-np.inf, 1, -np.inf], [np.inf, np.inf, 0]) @ rows
    assert status_of(ps.SquaredError([1e7, 0, 0]) + clash) == "infeasible"


@pytest.mark.parametrize(("n", "order", "weight"), [(500, 2, 1000), (200, 3, 100)])
def test_a_trend_filter_on_log_prices(n, order, weight, rng):
    cp = pytest.importorskip("cvxpy")
    walk, x = np.cumsum(rng.normal(3e-4, 0.01, n)), cp.Variable(n)
    optimum = optimum_of(cp.sum_squares(x - walk) / 2 + weight * cp.norm1(cp.diff(x, order)))
    kinks = ps.L1(weight) @ ps.linops.Difference(n, order=order)
    assert_solves(ps.SquaredError(7 + walk) + kinks, optimum)


def correlation_of_returns(days, n):
    rng = np.random.default_rng(1)
    loadings = np.c_[rng.normal(1, 0.3, n), rng.normal(0, 0.5, (n, 4))]
    factors = rng.standard_t(5, (days, 5)) * [0.008, 0.004, 0.003, 0.003, 0.002]
    own = rng.standard_t(5, (days, n)) * rng.uniform(0.005, 0.025, n)
    return np.corrcoef((factors @ loadings.T + own).T)


def test_a_graphical_lasso_on_unscaled_features():
    cp = pytest.importorskip("cvxpy")
    deviations = np.geomspace(0.01, 1e3, 8)
    C, units = correlation_of_returns(300, 8), np.outer(deviations, deviations)
    W, K = 0.1 * (1 - np.eye(8)), cp.Variable((8, 8), symmetric=True)
    tidy = -cp.log_det(K) + cp.trace(C @ K) + cp.sum(cp.multiply(W / units, cp.abs(K)))
    optimum = optimum_of(tidy) + 2 * np.log(deviations).sum()
    assert_solves(ps.NegLogDet((8, 8)) + ps.Linear((C * units).ravel()) + ps.L1(W.ravel()), optimum)


@pytest.mark.parametrize("storage", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    "name", ["SparseGroupLasso", "FusedLasso", "SparseGroupLogisticRegression"]
)
def test_estimators_on_a_timestamp_column(name, storage, rng):
    """The intercept is free, so the level of a column must change no other coefficient."""
    estimators = pytest.importorskip("psplit.estimators", exc_type=ImportError)
    t, z = timestamps(rng)
    others = rng.standard_normal((200, 3))
    y = z + others[:, 0] + rng.standard_normal(200)
    y, options = (y > 0, {}) if "Logistic" in name else (y, {"alpha": 0.01})
    raw, centred = storage(np.c_[t, others]), np.c_[t - t.mean(), others]
    found, wanted = (getattr(estimators, name)(**options).fit(X, y) for X in (raw, centred))
    units = [t.std(), 1, 1, 1]
    assert np.ravel(wanted.coef_)[0] * t.std() > 0.5
    assert_allclose(found.coef_ * units, wanted.coef_ * units, atol=1e-3)
    scores = "decision_function" if "Logistic" in name else "predict"
    assert_allclose(getattr(found, scores)(raw), getattr(wanted, scores)(centred), atol=1e-2)
