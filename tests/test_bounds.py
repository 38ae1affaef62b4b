"""`lower_bound` and `message`, as a user of `solve` sees them."""

import functools
import pickle
import re

import numpy as np
import pytest

import psplit as ps
from tests import catalogue
from tests.test_storage import stored

cp = pytest.importorskip("cvxpy")

LOSSES = {
    "squares": (ps.SquaredError, lambda v, b: cp.sum_squares(v - b) / 2),
    "huber": (ps.Huber, lambda v, b: cp.sum(cp.huber(v - b)) / 2),
    "absolute": (ps.AbsoluteError, lambda v, b: cp.norm1(v - b)),
    "logistic": (
        lambda b: ps.Logistic(np.sign(b)),
        lambda v, b: cp.sum(cp.logistic(-cp.multiply(np.sign(b), v))),
    ),
}
# Each takes ones for the features and a zero for any intercept.
EXTRAS = {
    "bounded_set": (
        lambda on: ps.Box(np.where(on, -0.2, -np.inf), np.where(on, 0.2, np.inf)),
        lambda w: [cp.abs(w) <= 0.2],
    ),
    "l1": (lambda on: ps.L1(2 * on), lambda w: 2 * cp.norm1(w)),
    "l2": (lambda on: ps.GroupL2(on.astype(int) - 1, 2.0), lambda w: 2 * cp.norm(w)),
    "strongly_convex": (lambda on: ps.SquaredError(0, on), lambda w: cp.sum_squares(w) / 2),
    "full_rank": (lambda on: 0, lambda w: []),
}


def ordinary(test):
    for name, values in (("loss", LOSSES), ("extra", EXTRAS), ("intercept", (False, True))):
        test = pytest.mark.parametrize(name, values)(test)
    return test


@functools.cache
def model(loss, extra, intercept):
    """Return a problem and Clarabel's optimum. It is wide, unless it relies on its rank."""
    rng = np.random.default_rng(0)
    m, n = (120, 10) if extra == "full_rank" else (30, 40)
    X = rng.standard_normal((m, n)) + 0.5
    b = X[:, :3] @ [1, -2, 1] + 2 * rng.standard_normal(m) + 1
    A, on = (np.c_[X, np.ones(m)], np.r_[np.ones(n), 0]) if intercept else (X, np.ones(n))
    x = cp.Variable(len(on))
    value, constraints = catalogue.split(EXTRAS[extra][1](x[:n]))
    status, optimum = catalogue.clarabel(LOSSES[loss][1](A @ x, b) + value, constraints)
    assert status == "optimal"
    return LOSSES[loss][0](b) @ A + EXTRAS[extra][0](on), optimum


def users_problem():
    return ps.SquaredError([3, 0.5, -2]) + ps.Prox(
        lambda t, rho: t - np.clip(t, -rho, rho), lambda v: np.abs(v).sum()
    )


@ordinary
def test_the_bound_ends_near_the_optimum(loss, extra, intercept):
    problem, optimum = model(loss, extra, intercept)
    result = ps.solve(problem)
    assert result.objective == pytest.approx(optimum, rel=1e-4)
    assert -1e-8 <= (optimum - result.lower_bound) / optimum <= 1e-4
    assert re.fullmatch(r"solved in \d+ iterations, by a duality gap of \S+", result.message)


@ordinary
@pytest.mark.filterwarnings("ignore::psplit.ConvergenceWarning")
def test_the_bound_holds_when_cut_short(loss, extra, intercept):
    problem, optimum = model(loss, extra, intercept)
    for max_iter in (1, 15):
        assert ps.solve(problem, max_iter=max_iter).lower_bound <= optimum * (1 + 1e-8)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("tol", [1e-4, 1e-6, 1e-8, 1e-10])
def test_the_gap_tightens_with_tol(loss, tol):
    result = ps.solve(model(loss, "l1", True)[0], tol=tol)
    assert 0 <= result.objective - result.lower_bound <= 100 * tol * result.objective


def test_the_bound_includes_the_constant():
    problem, optimum = model("squares", "l1", False)
    assert ps.solve(problem + 1000).lower_bound == pytest.approx(optimum + 1000, rel=1e-4)


def test_a_users_operator_has_an_estimate_and_no_bound():
    result = ps.solve(users_problem())
    assert result.objective == pytest.approx(4.125, rel=1e-4)
    assert result.lower_bound is None
    assert "by an estimated error of" in result.message


def test_a_monotone_operator_has_no_bound():
    turn = ps.Monotone(np.array([[1.0, 2], [-2, 1]]), offset=[1, -1])
    result = ps.solve(turn + ps.Box(-1, 1))
    assert (result.status, result.lower_bound) == ("solved", None)
    assert "duality gap" not in result.message


def test_an_unbounded_problem_has_no_bound():
    with pytest.warns(ps.ConvergenceWarning):
        result = ps.solve(ps.Linear([1, -1]) + ps.Box(0))
    assert (result.status, result.lower_bound) == ("unbounded", None)


def test_a_stall_names_rounding_as_its_cause():
    with pytest.warns(ps.ConvergenceWarning, match="stalled.*rounding in double precision"):
        ps.solve(model("squares", "l1", True)[0], tol=1e-19)


def test_a_batch_has_nan_for_no_bound():
    problem, optimum = model("squares", "l1", False)
    batch = ps.solve_batch([problem, users_problem()])
    for results in (batch, pickle.loads(pickle.dumps(batch))):
        np.testing.assert_allclose(results.lower_bound, [optimum, np.nan], rtol=1e-4)


def test_the_bound_survives_pickling():
    for problem in (model("squares", "l1", False)[0], users_problem()):
        result = ps.solve(problem)
        assert pickle.loads(pickle.dumps(result)).lower_bound == result.lower_bound


def test_version_1_results_have_no_bound():
    data = stored("results")
    assert data["result"].lower_bound is None
    assert np.isnan(data["batch"].lower_bound).all()
