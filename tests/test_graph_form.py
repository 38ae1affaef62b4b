"""Projective splitting in graph form, against planted optima, closed forms and Clarabel."""

import re
import time

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import psplit as ps
from tests.grading import assert_optimal


def solve(problem, disable=("polish",), **options):
    result = ps.solve(problem, disable=disable, **options)
    assert result.status == "solved", result.message
    assert re.search(r"iterations: (.*, )?(Douglas-Rachford|projective splitting) ", result.plan)
    assert "polish" not in result.plan
    return result


def conditioned(rng, rows, columns, condition):
    """A rotated matrix, so that no scaling of rows or columns mends it."""
    U = np.linalg.qr(rng.standard_normal((rows, columns)))[0]
    V = np.linalg.qr(rng.standard_normal((columns, columns)))[0]
    return U * np.geomspace(1, 1 / condition, columns) @ V.T


def sparse_with_subgradient(rng, n):
    v = rng.standard_normal(n) * (rng.random(n) < 0.4)
    return v, np.where(v == 0, rng.uniform(-0.8, 0.8, n), np.sign(v))


def logistic(y, v):
    """The loss and its gradient."""
    return np.logaddexp(0, -y * v).sum(), -y * scipy.special.expit(-y * v)


def planted_analysis_lasso(rng):
    """|A x - b|^2 / 2 + |G x|_1, with b such that x is optimal."""
    A, G = rng.standard_normal((60, 30)), rng.standard_normal((20, 30))
    v, slope = sparse_with_subgradient(rng, 20)
    x = np.linalg.pinv(G) @ v
    b = A @ x + np.linalg.pinv(A.T) @ G.T @ slope
    return A, b, G, x, lambda z: np.sum((A @ z - b) ** 2) / 2 + np.abs(G @ z).sum()


def test_iterations_hardly_depend_on_the_conditioning():
    counts = []
    for condition in (1, 1e2, 1e4):
        rng = np.random.default_rng(0)
        A, b, G, x, value = planted_analysis_lasso(rng)
        T = conditioned(rng, 30, 30, condition)  # a change of variable keeps the optimum
        result = solve(ps.SquaredError(b) @ (A @ T) + ps.L1(1) @ (G @ T))
        assert "factorisation" in result.plan
        assert_optimal(result, value(T @ result.x), value(x))
        counts.append(result.iterations)
    assert max(counts) <= 3 * min(counts), counts


@pytest.mark.parametrize("disable", [["polish"], ["polish", "acceleration"]])
def test_a_lifted_logistic_loss(disable):
    rng = np.random.default_rng(1)
    X, G = 10 * conditioned(rng, 120, 15, 1e3), rng.standard_normal((10, 15))
    y = rng.choice([-1.0, 1.0], 120)
    v, slope = sparse_with_subgradient(rng, 10)
    G = G @ (X[:15] / 2)
    x = np.linalg.pinv(G) @ v
    c = -X.T @ logistic(y, X @ x)[1] - G.T @ slope

    def value(z):
        return logistic(y, X @ z)[0] + np.abs(G @ z).sum() + c @ z

    result = solve(ps.Logistic(y) @ X + ps.L1(1) @ G + ps.Linear(c), disable)
    assert "factorisation" in result.plan
    assert result.iterations < 1000
    assert_optimal(result, value(result.x), value(x))


@pytest.mark.parametrize("rows", [40, 600])
def test_a_loss_that_shares_its_inner_map_with_a_penalty(rows):
    rng = np.random.default_rng(2)
    leaves = 256
    H = scipy.sparse.hstack(
        [scipy.sparse.kron(scipy.sparse.eye(leaves // k), np.ones((k, 1))) for k in (1, 4, 16)]
    ).tocsr()
    X, y = rng.standard_normal((rows, leaves)) / 8, rng.choice([-1.0, 1.0], rows)
    x, own = sparse_with_subgradient(rng, H.shape[1])
    x[leaves:] = 0
    c = -H.T @ (X.T @ logistic(y, X @ (H @ x))[1] + 0.3 * np.sign(H @ x))
    c -= 0.5 * np.where(x == 0, 0.8 * own, own)

    def value(z):
        penalties = 0.5 * np.abs(z).sum() + 0.3 * np.abs(H @ z).sum()
        return logistic(y, X @ (H @ z))[0] + penalties + c @ z

    result = solve(ps.Logistic(y) @ X @ H + ps.L1(0.5) + ps.L1(0.3) @ H + ps.Linear(c))
    assert_optimal(result, value(result.x), value(x))


@pytest.mark.parametrize(
    ("boundary", "mode"), [("zero", "constant"), ("wrap", "wrap"), ("reflect", "reflect")]
)
def test_deblurring(boundary, mode):
    cp = pytest.importorskip("cvxpy")
    rng = np.random.default_rng(3)
    shape, kernel = (12, 14), np.outer([1, 2, 1], [1, 3, 4, 2, 1]) / 44
    basis = np.eye(12 * 14).reshape(-1, *shape)
    K = np.array([scipy.ndimage.convolve(e, kernel, mode=mode).ravel() for e in basis]).T
    down, across = (
        np.diff(basis, axis=axis, append=basis.take([-1], axis)).reshape(K.shape).T
        for axis in (1, 2)
    )
    image = np.zeros(shape)
    image[3:9, :8] = 1
    b = K @ image.ravel() + 0.05 * rng.standard_normal(image.size)
    x = cp.Variable(image.size)
    variation = cp.sum(cp.norm(cp.vstack([down @ x, across @ x]), axis=0))
    objective = cp.sum_squares(K @ x - b) / 2 + 0.02 * variation
    optimum = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")

    blur = ps.linops.Convolution(kernel, shape, boundary=boundary)
    result = solve(ps.SquaredError(b) @ blur + ps.TotalVariation(shape, 0.02))
    assert "factorisation" not in result.plan  # an image is left to a transform
    x.value = result.x
    assert_optimal(result, objective.value, optimum)


def test_a_matrix_free_map():
    A, b, G, x, value = planted_analysis_lasso(np.random.default_rng(4))
    A, G = (LinearOperator(M.shape, M.dot, M.T.dot, dtype=float) for M in (A, G))
    result = solve(ps.SquaredError(b) @ A + ps.L1(1) @ G)
    assert_optimal(result, value(result.x), value(x))


@pytest.mark.parametrize("cocoercive", [False, True])
def test_a_monotone_inclusion(cocoercive):
    rng = np.random.default_rng(5)
    S, G = rng.standard_normal((20, 20)), rng.standard_normal((12, 20))
    M = np.eye(20) + (S - S.T) / 4
    v, slope = sparse_with_subgradient(rng, 12)
    x = np.linalg.pinv(G) @ v
    operator = ps.Monotone(M, cocoercive, offset=-M @ x - G.T @ slope)
    result = solve(operator + ps.L1(1) @ G)
    assert_allclose(result.x, x, atol=1e-4)
    assert_allclose(result.duals[1], slope, atol=1e-3)


def test_a_warm_start():
    A, b, G, x, value = planted_analysis_lasso(np.random.default_rng(6))
    problem = ps.SquaredError(b) @ A + ps.L1(1) @ G
    cold = solve(problem)
    warm = solve(problem, warm_start=cold)
    assert_optimal(warm, value(warm.x), value(x))
    assert warm.iterations <= cold.iterations / 3


def test_the_time_limit_ends_a_solve_that_would_not_end():
    shape = (64, 64)
    b = np.random.default_rng(7).standard_normal(64 * 64)
    blur = ps.linops.Convolution(np.ones((5, 5)) / 25, shape)
    problem = ps.SquaredError(b) @ blur + ps.TotalVariation(shape, 0.01)
    result = ps.solve(problem, disable=["polish"], tol=0, max_iter=10**5, time_limit=0.1)
    assert result.status == "time_limit"
    assert "Douglas-Rachford (" in result.plan
    assert np.isfinite(result.x).all()


def test_the_time_limit_abandons_a_step_halfway():
    rng = np.random.default_rng(8)
    A, G = rng.standard_normal((2, 400, 400))
    naps, limit = [], 0.3

    def product(v):
        if naps:
            time.sleep(naps.pop())
        return G @ v

    def stall_the_second_step(info):
        if info.iteration == 1:
            naps.append(limit + 0.2)

    slow = LinearOperator(G.shape, product, G.T.dot, dtype=float)
    problem = ps.Logistic(np.ones(400)) @ A + ps.L1(0.1) @ slow
    with pytest.warns(ps.ConvergenceWarning):
        result = ps.solve(
            problem, disable=["polish"], time_limit=limit, callback=stall_the_second_step
        )
    assert result.status == "time_limit"
    assert result.iterations <= 1  # a busy machine may not finish even the first
    assert result.iterations == 0 or "Douglas-Rachford (" in result.plan
    assert np.isfinite(result.x).all()


def test_the_time_limit_may_fall_inside_the_move_to_graph_form(rng):
    A = (
        rng.standard_normal((300, 200))
        * np.geomspace(1, 1e-3, 200)
        @ rng.standard_normal((200, 200))
    )
    naps, limit = [], 0.5

    def product(v):
        if naps:
            time.sleep(naps.pop())
        return A @ v

    def stall_the_move(info):
        if info.iteration == last:
            naps.append(limit + 0.2)

    slow = LinearOperator(A.shape, product, A.T.dot, dtype=float)
    problem = ps.AbsoluteError(rng.standard_normal(300)) @ slow + ps.L1(0.01)
    plan = ps.solve(problem, disable="polish", max_iter=2000, warn=False).plan
    last = int(re.search(r"Chambolle-Pock \((\d+)\), Douglas-Rachford", plan)[1])
    result = ps.solve(
        problem, disable="polish", time_limit=limit, callback=stall_the_move, warn=False
    )
    assert result.status == "time_limit"
    assert result.objective == pytest.approx(problem(result.x))
