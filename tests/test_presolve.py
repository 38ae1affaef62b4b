"""Presolve, held to the same solve without it, and to Clarabel."""

import pickle
import re

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import psplit as ps

pytest.importorskip("cvxpy")
from tests.slack_models import HABITS, SlackModel

ADDING_COLUMNS = ("forcing rows", "fixed columns", "dominated columns", "slacks", "epigraphs")


def sizes_of(result):
    """Return the variables and rows before presolve, the same after it, and the blocks."""
    found = re.search(r"^presolve: (.*)$", result.plan, re.MULTILINE)
    assert found, result.plan
    return [int(number) for number in re.findall(r"\d+", found[1])]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("habit", HABITS)
def test_a_rule_keeps_the_answer(habit, seed):
    model = SlackModel(seed, [habit])
    result, plain = model.solve(tol=1e-8), model.solve(tol=1e-8, disable="presolve")
    assert "presolve" not in plain.plan
    assert model.grade(result) == "solved"
    assert result.objective == pytest.approx(plain.objective, rel=2e-6, abs=1e-8)
    assert_allclose(result.x[model.free], plain.x[model.free], atol=2e-3)
    assert model.dual_error(result) < 1e-4
    variables = sizes_of(result)[2]
    if habit in (*ADDING_COLUMNS, "budgets", "definitions", "copies", "cones"):
        assert variables <= len(model.free)


@pytest.mark.parametrize("seed", range(100, 160))
def test_rules_keep_the_answer_together(seed):
    model = SlackModel(seed)
    result = model.solve()
    assert model.grade(result) == "solved"
    assert "presolve" in result.plan


def flat_lasso(rng, m=60, n=12):
    """With x, the residuals and the sizes of x as its variables."""
    A, b, one = sp.csr_array(rng.standard_normal((m, n))), rng.standard_normal(m), sp.eye_array(n)
    rows = sp.block_array([[A, -sp.eye_array(m), None], [one, None, -one], [one, None, one]])
    P = sp.diags_array(np.repeat([0.0, 1, 0], [n, m, n]))
    low, high = np.r_[b, [-np.inf] * n, [0] * n], np.r_[b, [0] * n, [np.inf] * n]
    flat = P, np.repeat([0.0, 0, 6], [n, m, n]), rows.tocsr(), low, high
    return flat, ps.SquaredError(b) @ A + ps.L1(6)


def test_a_flat_lasso_becomes_a_lasso(rng):
    (P, q, A, low, high), native = flat_lasso(rng)
    result, best = ps.solve_qp(P, q, A, low, high), ps.solve(native)
    assert sizes_of(result) == [84, 84, 12, 60, 1]
    assert_allclose(result.x[:12], best.x, atol=1e-6)
    assert_array_equal(result.x[:12] == 0, best.x == 0)
    assert (best.x == 0).any()
    assert_allclose(P @ result.x + q + A.T @ result.y, 0, atol=1e-5)


@pytest.mark.parametrize("stored", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("loss", ["residual", "epigraph", "held", "scaled", "mixed"])
def test_a_large_matrix_beside_slacks_is_read_in_place(loss, stored, rng):
    import cvxpy as cp

    import psplit.cvxpy  # noqa: F401

    A, b = stored(rng.standard_normal((1200, 30))), rng.standard_normal(1200)
    x, r = cp.Variable(30), cp.Variable(1200)
    cost, rows = {
        "residual": (cp.sum_squares(r) + cp.sum(r), [r == A @ x - b]),
        "epigraph": (cp.sum(r), [A @ x - b <= r, b - A @ x <= r]),
        "held": (cp.norm(r), [r == A @ x - b]),
        "scaled": (cp.sum(cp.logistic(r)), [r == cp.multiply(b, A @ x)]),
        "mixed": (cp.sum(r[:900]) + cp.sum_squares(r[900:]), [r >= A @ x - b + x[0], r >= 0]),
    }[loss]
    problem = cp.Problem(cp.Minimize(cost + cp.norm1(x)), rows)
    optimum = problem.solve(solver="CLARABEL")
    known = rows[0].dual_value
    assert problem.solve(method="psplit", tol=1e-8) == pytest.approx(optimum, rel=1e-6)
    assert sizes_of(problem.solver_stats.extra_stats)[2:4] == [30, 1200]
    assert_allclose(rows[0].dual_value, known, atol=5e-3)


def test_what_watches_a_solve_sees_the_given_variables(rng):
    flat, _ = flat_lasso(rng)
    seen = []
    result = ps.solve_qp(*flat, callback=lambda step: seen.append(step.x.copy()), history=True)
    assert "presolve" in result.plan
    assert_allclose(seen[-1], result.x, atol=1e-4)
    assert result.history.objective[-1] == pytest.approx(result.objective, rel=1e-5)
    assert result.history.rho.shape == (result.iterations, 2)
    assert pickle.loads(pickle.dumps(result)).plan == result.plan


@pytest.mark.parametrize("habit", ["parallel columns", "slacks", "cones"])
def test_a_start_is_carried_through(habit):
    model = SlackModel(3, [habit])
    cold = model.solve(disable="polish")
    warm = model.solve(disable="polish", warm_start=cold)
    assert warm.success
    assert warm.iterations < cold.iterations / 2


def test_a_solve_that_is_cut_short_has_a_point_and_a_true_bound():
    model = SlackModel(5, ["slacks", "epigraphs"])
    result = model.solve(max_iter=2, disable="polish")
    assert (result.status, result.iterations) == ("max_iter", 2)
    assert result.x.shape == (model.n,)
    assert model.grade(result) == "unsolved: max_iter"


def test_a_clash_is_named_by_the_given_rows():
    A = sp.csr_array([[1.0, 0, 0], [0, 2, 0], [1, 1, 0], [0, 1, 1]])
    result = ps.solve_qp(None, [1, 1, 1], A, [1, 2, -np.inf, 0], [1, 2, 1.5, 0], warn=False)
    assert result.status == "infeasible"
    assert "rows 0, 1, 2" in result.message


def test_a_problem_may_vanish():
    A = sp.csr_array([[2.0, 0], [1, 1], [1, -1]])
    result = ps.solve_qp(sp.eye_array(2), [1, 0], A, [2, 4, -9], [2, 4, 9])
    assert sizes_of(result)[2] == 0
    assert_array_equal(result.x, [1, 3])
    assert_allclose(result.y, [0.5, -3, 0])


def test_a_row_that_is_met_but_for_rounding_fixes_its_columns():
    A = sp.vstack([sp.csr_array([[1.0, 1, 1, 1, 0, 0], [0, 0, 1, -1, 1, 2]]), sp.eye_array(6)])
    low, high = [0.8, 1, 0.1, 0.7, 0, 0, 0, 0], [0.8, 2, 0.1, 0.7, 9, 9, 9, 9]
    result = ps.solve_qp(sp.eye_array(6), -np.ones(6), A.tocsr(), low, high)
    assert sizes_of(result)[2] == 2
    assert_array_equal(result.x[2:4], 0)
    assert not np.signbit(result.x).any()


def test_far_bounds_cost_no_digits():
    A = sp.csr_array([[1.0, 0], [0, 1], [1, -1]])
    problem = ps.SquaredError([0.3, 1e-3]) + ps.Box([-1e19, -1e19, -1], [1e19, 1e19, 1]) @ A
    result = ps.solve(problem + ps.L1(1e-4))
    assert "presolve" in result.plan
    assert_allclose(result.x, [0.3 - 1e-4, 1e-3 - 1e-4], rtol=1e-6)


def test_each_problem_of_a_stack_is_presolved(rng):
    (P, q, A, low, high), _ = flat_lasso(rng, m=400, n=200)
    weights = np.array([0.5, 1, 2])
    batch = ps.solve_batch(ps.Quadratic(P, ps.Each(np.outer(weights, q))) + ps.Box(low, high) @ A)
    for result, weight in zip(batch, weights, strict=True):
        assert sizes_of(result)[2] == 200
        plain = ps.solve_qp(P, weight * q, A, low, high, disable="presolve")
        assert result.objective == pytest.approx(plain.objective, rel=1e-5)


@pytest.mark.parametrize("habit", ["slices", "epigraphs"])
def test_the_grader_sees_a_broken_row(habit):
    model = SlackModel(0, [habit])
    x = model.solve().x
    assert model.violation(x) < 1e-5 < model.violation(x + 10)
