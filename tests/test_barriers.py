"""The interior-point method on matrices, on powers, and in other units."""

import re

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


def test_the_least_eigenvalue_over_a_packed_triangle(rng):
    """Every variable is an entry of the matrix, so only the multiplier of the trace is left."""
    order = 70
    rows, columns = np.tril_indices(order)
    packed = np.zeros((order, order), int)
    packed[rows, columns] = packed[columns, rows] = np.arange(len(rows))
    whole = scipy.sparse.eye(len(rows), format="csr")[packed.ravel()]
    C = rng.standard_normal((order, order))
    trace = scipy.sparse.csr_array(np.eye(order).reshape(1, -1)) @ whole
    cone = ps.PSDCone((order, order)) @ whole
    result = ps.solve(ps.Linear(whole.T @ C.ravel()) + cone + ps.Box(1, 1) @ trace)
    assert "interior point" in result.plan
    assert result.objective == pytest.approx(np.linalg.eigvalsh(C + C.T)[0] / 2, rel=1e-4)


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


@pytest.mark.parametrize("p", [-3.0, -1.0, 0, 0.1, 0.5, 1.5, 3.0])
def test_the_prox_of_a_monomial_meets_its_condition(p, rng):
    t = rng.standard_normal(200) * 10 ** rng.uniform(-6, 6, 200)
    w = 10 ** rng.uniform(-6, 6, 200)
    x = ps.Monomial(p, w).prox(t, 1.0)
    inside = x > 0
    assert (inside == ((t > 0) | (p < 1))).all()
    slope = (np.sign(p - 1) * abs(p or 1) * w)[inside] * x[inside] ** (p - 1)
    x, t = x[inside], t[inside]
    assert (abs(x + slope - t) <= 1e-12 * (x + abs(slope))).all()


def test_a_monomial_that_is_linear_is_refused():
    with pytest.raises(ValueError, match="p must not be 1"):
        ps.Monomial(1)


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


@pytest.mark.parametrize("seed", range(6))
def test_a_degenerate_clash_is_proven_in_any_units(seed):
    """Sources hold less than the sinks need, and most rows have nothing to do with it."""
    rng, k = np.random.default_rng(seed), 30
    sums = scipy.sparse.vstack(
        [scipy.sparse.kron(np.eye(k), np.ones(k)), -scipy.sparse.kron(np.ones(k), np.eye(k))]
    )
    A = scipy.sparse.vstack([sums, scipy.sparse.random(100, k * k, 0.01, random_state=seed)])
    b = np.r_[np.ones(k), np.full(k, -1.001), np.full(100, 50.0)]
    rows, columns = 10 ** rng.uniform(-4, 4, len(b)), 10 ** rng.uniform(-4, 4, k * k)
    A = scipy.sparse.diags(rows) @ A @ scipy.sparse.diags(columns)
    problem = ps.Linear(rng.random(k * k) * columns) + ps.Box(0) + ps.Box(upper=rows * b) @ A
    result = ps.solve(problem, warn=False, max_iter=100)
    assert result.status == "infeasible"
    assert (rows * b) @ result.duals[2] < 0


def test_a_feasible_point_is_enough_for_a_level_objective():
    A, P = np.array([[0, 1], [-4, -1.0]]), cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Minimize(0), [P >> np.eye(2), A.T @ P + P @ A << -np.eye(2)])
    assert steps_of(problem) < 30
    assert np.linalg.eigvalsh(A.T @ P.value + P.value @ A).max() < -1 + 1e-5


def test_cones_with_no_height_at_the_origin_start_well(rng):
    points, x, t = rng.random((200, 2)), cp.Variable((200, 2)), cp.Variable(200)
    links = cp.Variable(199)
    cones = [cp.SOC(t, (x - points).T), cp.SOC(links, (x[1:] - x[:-1]).T)]
    problem = cp.Problem(cp.Minimize(cp.sum(t) + cp.sum(links)), cones)
    reference = problem.solve(solver="CLARABEL", canon_backend="SCIPY")
    theirs = problem.solver_stats.num_iters
    problem.solve(method="psplit")
    plan = problem.solver_stats.extra_stats.plan
    assert problem.value == pytest.approx(reference, rel=1e-4)
    assert int(re.search(r"interior point \((\d+)", plan)[1]) <= 1.5 * theirs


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


def test_a_variable_that_stands_alone_in_many_cones():
    """A fit in the 3-norm, as conic files write it: a power cone for each row, all sharing t."""
    m, rng = 300, np.random.default_rng(0)
    A, b = rng.standard_normal((m, 10)), rng.standard_normal(m)
    rows, each = scipy.sparse.csr_array(np.eye(11 + 2 * m)), np.arange(m)
    x, t, shares, w = rows[:10], rows[[10]], rows[11 : 11 + m], rows[11 + m :]
    cones = rows[np.c_[11 + each, np.full(m, 10), 11 + m + each].ravel()]
    problem = ps.Linear(t.sum(axis=0)) + ps.PowerCone(1 / 3) @ cones
    problem += ps.Hyperplane(shares.sum(axis=0) - t.sum(axis=0), 0)
    problem += ps.Box(lower=-b) @ (w - scipy.sparse.csr_array(A) @ x)
    result = ps.solve(problem + ps.Box(3, 3) @ x.sum(axis=0)[None], max_iter=60)
    v = cp.Variable(10)
    twin = cp.Problem(cp.Minimize(cp.norm(cp.pos(A @ v - b), 3)), [cp.sum(v) == 3])
    assert result.success
    assert result.objective == pytest.approx(twin.solve(solver="CLARABEL"), rel=1e-4)
