"""The interior-point method on matrices, on powers, and in other units."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_lyapunov

import psplit as ps

cp = pytest.importorskip("cvxpy")
pytest.importorskip("psplit.cvxpy")


def steps_of(problem):
    problem.solve(method="psplit")
    result = problem.solver_stats.extra_stats
    assert problem.status == "optimal"
    assert "interior point" in result.plan
    return result.iterations


@pytest.mark.parametrize("order", [5, 41])
def test_lovasz_number_of_an_odd_cycle(order):
    """Lovasz (1979) gives it in closed form. The larger matrix has 1,681 entries."""
    edges, t = cp.Variable(order), cp.Variable()
    shift = np.roll(np.eye(order), 1, axis=1)
    weights = cp.diag(edges) @ shift
    problem = cp.Problem(cp.Minimize(t), [t * np.eye(order) - 1 - weights - weights.T >> 0])
    assert steps_of(problem) < 60
    cosine = np.cos(np.pi / order)
    assert problem.value == pytest.approx(order * cosine / (1 + cosine), rel=1e-4)


def test_lovasz_number_with_the_matrix_as_the_variable():
    """A system in its 22,801 entries would take hours. There are 152 multipliers."""
    order = 151
    X, nodes = cp.Variable((order, order), PSD=True), np.arange(order)
    rows = [cp.trace(X) == 1, X[nodes, np.roll(nodes, 1)] == 0]
    problem = cp.Problem(cp.Maximize(cp.sum(X)), rows)
    assert steps_of(problem) < 400
    cosine = np.cos(np.pi / order)
    assert problem.value == pytest.approx(order * cosine / (1 + cosine), rel=1e-4)


def relaxation(rng, n=14):
    """Matrix variables that are bordered, shifted, coupled and under a logarithm."""
    X, Y, Z = (cp.Variable((n, n), symmetric=True) for _ in range(3))
    x, t = cp.Variable((n, 1), bounds=[0, 1]), cp.Variable()
    C, D = rng.standard_normal((2, n, n))
    cost = cp.trace(C @ X) + cp.trace(D @ Y) - t + cp.trace(C @ C.T @ Z) - cp.log_det(Z)
    rows = [
        cp.bmat([[X, x], [x.T, np.ones((1, 1))]]) >> 0,
        cp.diag(X) <= x[:, 0],
        Y >> t * np.eye(n),
        cp.diag(Y) == 1 + cp.diag(X),
        t >= -1,
        cp.norm(Y[0, 1:4] - Z[1, :3]) <= 0.1,
    ]
    return cp.Problem(cp.Minimize(cost + cp.norm1(X[2] - Y[3])), rows)


def chain(rng, length=150):
    """Small matrix inequalities that each share variables with the next."""
    x, F = cp.Variable((length + 1, 3), bounds=[-5, 5]), rng.standard_normal((6, 16))
    blocks = [cp.reshape(cp.hstack([x[t], x[t + 1]]) @ F, (4, 4), "C") for t in range(length)]
    cost = cp.sum(cp.multiply(rng.standard_normal(x.shape), x))
    return cp.Problem(cp.Minimize(cost), [np.eye(4) + block >> 0 for block in blocks])


@pytest.mark.parametrize("model", [relaxation, chain])
def test_several_matrices_agree_with_clarabel(model, rng):
    problem = model(rng)
    reference = problem.solve(solver="CLARABEL", canon_backend="SCIPY")
    assert steps_of(problem) < 150
    assert problem.value == pytest.approx(reference, rel=1e-4)


def test_a_lyapunov_inequality_ends_at_the_equation(rng):
    n, units = 12, np.geomspace(1, 100, 12)
    A = (rng.standard_normal((n, n)) / n**0.5 - 1.5 * np.eye(n)) * units[:, None] / units
    P = cp.Variable((n, n), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.trace(P)), [A.T @ P + P @ A << -np.eye(n), P >> 0])
    assert steps_of(problem) < 150
    least = solve_continuous_lyapunov(A.T, -np.eye(n))
    assert problem.value == pytest.approx(np.trace(least), rel=1e-4)


def test_an_unstable_system_has_no_lyapunov_function():
    A, P = np.array([[0, 1], [2, -1.0]]), cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.trace(P)), [P >> np.eye(2), A.T @ P + P @ A << -np.eye(2)])
    problem.solve(method="psplit")
    assert problem.status == "infeasible"


def test_a_d_optimal_design_meets_kiefer_and_wolfowitz(rng):
    points = rng.standard_normal((60, 6)) * np.geomspace(1, 30, 6)
    w = cp.Variable(60, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.log_det(points.T @ cp.diag(w) @ points)), [cp.sum(w) == 1])
    problem.solve(method="psplit", tol=1e-8)
    variances = np.sum(points @ np.linalg.inv(points.T * w.value @ points) * points, axis=1)
    assert variances.max() == pytest.approx(6, rel=1e-3)


@pytest.mark.parametrize("p", [-3.0, -1.0, 0.1, 0.5, 1.5, 3.0])
def test_the_prox_of_a_monomial_meets_its_condition(p, rng):
    t = rng.standard_normal(200) * 10 ** rng.uniform(-6, 6, 200)
    w = 10 ** rng.uniform(-6, 6, 200)
    x = ps.Monomial(p, w).prox(t, 1.0)
    inside = x > 0
    assert (inside == ((t > 0) | (p < 1))).all()
    slope = (np.sign(p - 1) * abs(p) * w)[inside] * x[inside] ** (p - 1)
    x, t = x[inside], t[inside]
    assert (abs(x + slope - t) <= 1e-12 * (x + abs(slope))).all()


@pytest.mark.parametrize("p", [0, 1.0])
def test_a_monomial_that_is_linear_is_refused(p):
    with pytest.raises(ValueError, match="p must not be 0 or 1"):
        ps.Monomial(p)


@pytest.mark.parametrize("p", [-2.0, -1.0, 0.5, 1.5, 3.0])
@pytest.mark.parametrize("budget", [1e-4, 1.0, 1e6])
def test_powers_share_a_budget_at_equal_slopes(p, budget, rng):
    costs, x = np.exp(rng.standard_normal(50)), cp.Variable(50)
    sign = -1 if 0 < p < 1 else 1
    problem = cp.Problem(cp.Minimize(sign * costs @ cp.power(x, p)), [cp.sum(x) == budget])
    problem.solve(method="psplit")
    best = costs ** (1 / (1 - p))
    best *= budget / best.sum()
    assert problem.value == pytest.approx(sign * costs @ best**p, rel=1e-4)
    assert "Cone" not in problem.solver_stats.extra_stats.plan


def test_the_steps_on_a_linear_program_do_not_depend_on_its_units(rng):
    m, n = 300, 700
    A = scipy.sparse.random(m, n, 0.01, "csr", random_state=0) + scipy.sparse.eye(m, n)
    x, slack = np.maximum(rng.standard_normal(n), 0), rng.random(n)
    cost = A.T @ rng.standard_normal(m) + slack * (x == 0)

    def solve(rows, columns):
        scaled, b = scipy.sparse.diags(rows) @ A @ scipy.sparse.diags(columns), rows * (A @ x)
        result = ps.solve(ps.Linear(cost * columns) + ps.Box(0) + ps.Box(b, b) @ scaled)
        assert_allclose(result.objective, cost @ x, rtol=1e-4)
        return result.iterations

    plain = solve(np.ones(m), np.ones(n))
    assert solve(10 ** rng.uniform(-3, 3, m), 10 ** rng.uniform(-3, 3, n)) <= plain + 4 <= 40


def clashing_rows(rng, m=40, n=12):
    """Rows 3, 7 and 30 add up to 0 <= -1, and the others are slack."""
    A, b = rng.standard_normal((m, n)), np.full(m, 1e3)
    A[30], b[[3, 7, 30]] = -A[3] - 2 * A[7], [1, 1, -4]
    return A, b


@pytest.mark.parametrize("disable", [(), "polish"])
def test_an_infeasible_result_has_farkas_duals_and_names_its_rows(disable, rng):
    A, b = clashing_rows(rng)
    problem = ps.SquaredError(np.ones(12)) + ps.Box(upper=b) @ A
    result = ps.solve(problem, disable=disable, warn=False)
    y = result.duals[1]
    assert result.message.endswith("Box @ G (term 1); in term 1, rows 3, 7, 30")
    assert y.min() >= -1e-12 * y.max()
    assert abs(A.T @ y).max() <= 1e-12 * y.max()
    assert b @ y < 0


def test_cvxpy_gets_the_certificate_as_duals(rng):
    A, x = rng.uniform(0.1, 1, (5, 8)), cp.Variable(8)
    rows, signs = A @ x <= -np.ones(5), x >= 0
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [rows, signs])
    problem.solve(method="psplit")
    assert problem.status == "infeasible"
    y, z = rows.dual_value, signs.dual_value
    assert min(y.min(), z.min()) >= 0 < y.sum()
    assert_allclose(A.T @ y, z, atol=1e-12 * y.max())


def test_a_quadratic_for_each_step_of_a_control_problem():
    """The system has their entries, so the barrier is affordable however many there are."""
    steps, A = 150, np.array([[1, 0.05], [-0.05, 1.0]])
    Q = np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 0.01]])
    z = cp.Variable((steps, 3))
    rows = [
        z[0, :2] == np.array([5, 0]),
        z[1:, :2] == z[:-1, :2] @ A.T + 0.05 * z[:-1, 2:] @ np.eye(1, 2, 1),
    ]
    cost = sum(cp.quad_form(z[t], Q) for t in range(steps))
    problem = cp.Problem(cp.Minimize(cost), [*rows, cp.abs(z[:, 2]) <= 1])
    best = problem.solve(solver="CLARABEL", canon_backend="SCIPY")
    assert steps_of(problem) < 200
    assert problem.value == pytest.approx(best, rel=1e-4)
