"""CVXPY models that are written as loops, or whose plain translation would be dense."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

cp = pytest.importorskip("cvxpy")
import psplit.cvxpy  # noqa: E402


def assert_agrees(problem, duals=True):
    optimum = problem.solve(solver="CLARABEL", canon_backend="SCIPY")
    theirs = [[np.array(y.value) for y in c.dual_variables] for c in problem.constraints]
    assert problem.solve(method="psplit", tol=1e-8) == pytest.approx(optimum, rel=1e-5)
    for constraint, known in zip(problem.constraints, theirs, strict=True) if duals else ():
        for ours, other in zip(constraint.dual_variables, known, strict=True):
            assert_allclose(np.ravel(ours.value), np.ravel(other), atol=2e-3)


def megabytes(problem):
    tracemalloc.start()
    psplit.cvxpy.translate(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def control(rng, start, steps=12):
    A, B, root = 0.4 * rng.standard_normal((3, 4, 4))
    x, u, size = cp.Variable((steps + 1, 4)), cp.Variable((steps, 4)), cp.Variable(steps)
    cost, rows = cp.sum_squares(size), [x[0] == start]
    for t in range(steps):
        cost += (1 + t) * cp.quad_form(x[t + 1], root.T @ root + np.eye(4)) + cp.norm1(u[t] - 0.01)
        rows += [x[t + 1] == A @ x[t] + B @ u[t] + 0.3, u[t, 0] >= 0.02, cp.abs(x[t + 1, 1]) <= 0.3]
        rows += [cp.norm(u[t]) <= size[t], cp.ExpCone(x[t + 1, 2], cp.Constant(1), 1.2 + size[t])]
    return cp.Problem(cp.Minimize(cost), rows)


def test_a_loop_becomes_a_few_terms_and_keeps_its_duals(rng):
    problem = control(rng, np.ones(4))
    assert len(psplit.cvxpy.translate(problem)[0].terms) <= 9
    assert_agrees(problem)


def test_only_what_a_parameter_is_in_is_rebuilt(rng):
    start, weight = cp.Parameter(4, value=np.ones(4)), cp.Parameter(nonneg=True, value=1.0)
    plain = control(rng, start)
    extra = weight * cp.norm1(plain.variables()[1] - 1)
    problem = cp.Problem(cp.Minimize(plain.objective.expr + extra), plain.constraints)
    before = psplit.cvxpy.translate(problem)[0].terms
    start.value = np.full(4, 0.5)
    after = psplit.cvxpy.translate(problem)[0].terms
    rebuilt = [new for new, old in zip(after, before, strict=True) if new is not old]
    assert [repr(term).split("(")[0] for term in rebuilt] == ["Box", "Linear"]
    assert_agrees(problem)


def test_joined_rows_follow_their_limits(rng):
    x, limits = cp.Variable(100), cp.Parameter(20, value=np.ones(20))
    rows = [x[i] + 2 * x[i + 1] <= limits[i] for i in range(20)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), rows)
    before = psplit.cvxpy.translate(problem)[0].terms[0]
    limits.value = rng.random(20)
    assert_agrees(problem)
    assert len(psplit.cvxpy.translate(problem)[0].terms) == 3
    assert (psplit.cvxpy.translate(problem)[0].terms[0].term.upper != before.term.upper).all()


@pytest.mark.parametrize("axis", [None, 0, 1, -1])
def test_a_running_sum(axis, rng):
    u, price = cp.Variable((20, 30)), rng.standard_normal((20, 30))
    charge = cp.cumsum(u, axis)
    if axis is None and charge.ndim > 1:
        pytest.skip("CVXPY 1.7 gives this the wrong shape")
    cost = cp.sum_squares(u - price) + cp.log_sum_exp(cp.cumsum(u[0]))
    assert_agrees(cp.Problem(cp.Minimize(cost), [charge >= -0.5, charge <= 1]))


def test_a_battery_over_many_hours():
    hours = np.arange(3000)
    price = 40 + 25 * np.sin(hours * np.pi / 12) + 10 * np.random.default_rng(0).normal(size=3000)
    u = cp.Variable(3000)
    rows = [cp.abs(u) <= 1, cp.cumsum(u) >= 0, cp.cumsum(u) <= 4]
    problem = cp.Problem(cp.Minimize(price @ u + cp.norm1(u)), rows)
    assert megabytes(problem) < 10
    assert_agrees(problem, duals=False)


@pytest.mark.parametrize("singular", [False, True])
def test_a_sparse_quadratic_limit(singular, rng):
    D = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(1999, 2001))
    P, x = sp.csc_array(D.T @ D + (not singular) * sp.eye_array(2001)), cp.Variable(2001)
    cost = cp.sum_squares(x - rng.standard_normal(2001))
    problem = cp.Problem(cp.Minimize(cost), [cp.quad_form(x, P, assume_PSD=True) <= 9])
    assert megabytes(problem) < 10
    limit = cp.sum_squares(D @ x) + (not singular) * cp.sum_squares(x) <= 9
    optimum = cp.Problem(cp.Minimize(cost), [limit]).solve(solver="CLARABEL")
    assert problem.solve(method="psplit") == pytest.approx(optimum, rel=1e-4)


def test_scalar_constraints_on_a_long_variable():
    x = cp.Variable(100_000)
    rows = [x[i] + x[i + 1] <= 1 for i in range(200)]
    assert megabytes(cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), rows)) < 30
