"""Newton steps that exploit structure, each against an optimum planted or found elsewhere."""

import functools

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose

import psplit as ps
from bench import qps, workloads
from tests import grading

assert_optimal = functools.partial(grading.assert_optimal, part="polish")


def softplus(t):
    return np.logaddexp(0, t)


def with_repeats(A):
    """The same matrix, with each entry stored as two halves."""
    parts = np.repeat(A.data / 2, 2), np.repeat(A.indices, 2), 2 * A.indptr
    return scipy.sparse.csr_array(parts, shape=A.shape)


@pytest.mark.parametrize("store", [scipy.sparse.csr_array, scipy.sparse.csc_array, with_repeats])
@pytest.mark.parametrize("bounded", [False, True])
def test_sparse_logistic_regression_by_sweeps(store, bounded, rng):
    m, n = 3000, 4000
    A = scipy.sparse.csr_array(rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.005))
    y = rng.choice([-1.0, 1.0], m)
    x = rng.standard_normal(n) * (rng.random(n) < 0.02)
    x = np.abs(x) if bounded else x
    subgradient = np.where(x != 0, np.sign(x), rng.uniform(-0.9, 0.9, n))
    c = A.T @ (y * scipy.special.expit(-y * (A @ x))) - 2 * subgradient
    problem = ps.Logistic(y) @ store(A) + ps.Linear(c) + ps.L1(2.0)
    result = ps.solve(problem + ps.Box(0) if bounded else problem)
    values = [softplus(-y * (A @ z)).sum() + c @ z + 2 * np.abs(z).sum() for z in (result.x, x)]
    assert_optimal(result, *values)
    assert not result.x[x == 0].any()


@pytest.mark.parametrize("condition", [1, 1e4])
def test_bounded_least_squares_by_pivots(condition, rng):
    turn = np.linalg.qr(rng.standard_normal((60, 60)))[0]
    A = rng.standard_normal((4000, 60)) * np.geomspace(1, condition, 60) @ turn
    b = A @ rng.standard_normal(60) + rng.standard_normal(4000)
    result = ps.solve(ps.SquaredError(b) @ A + ps.Box(-0.5, 1))
    best = scipy.optimize.lsq_linear(A, b, (-0.5, 1), method="bvls", tol=1e-14)
    assert_optimal(result, np.sum((A @ result.x - b) ** 2) / 2, best.cost)
    assert (result.x.min(), result.x.max()) == (-0.5, 1)


def test_a_sample_of_rows_that_misses_a_rare_column(rng):
    A = rng.standard_normal((20_000, 20))
    A[3:, 0] = 0
    counts = 1 + rng.poisson(np.exp(0.2 * A.sum(1)))
    x = 0.2 * rng.standard_normal(20)
    c = A.T @ (counts - np.exp(A @ x))
    result = ps.solve(ps.Poisson(counts) @ A + ps.Linear(c), tol=1e-9)
    values = [np.exp(A @ z).sum() - counts @ A @ z + c @ z for z in (result.x, x)]
    assert_optimal(result, *values)
    assert_allclose(result.x, x, atol=1e-2)


def test_a_model_with_several_outputs(rng):
    m, d, k = 2000, 60, 8
    X = rng.standard_normal((m, d)) * np.geomspace(0.1, 10, d) + 1
    y, W = rng.integers(k, size=m), 0.05 * rng.standard_normal((d, k))
    C = X.T @ (np.eye(k)[y] - scipy.special.softmax(X @ W, axis=1)) - W

    def value(V):
        scores = X @ V
        loss = scipy.special.logsumexp(scores, axis=1).sum() - scores[np.arange(m), y].sum()
        return loss + np.vdot(C + V / 2, V)

    outputs = ps.linops.Kronecker(X, scipy.sparse.eye(k))
    result = ps.solve(ps.Multinomial(y) @ outputs + ps.SquaredError() + ps.Linear(C.ravel()))
    assert_optimal(result, value(result.x.reshape(d, k)), value(W))


@pytest.mark.parametrize("name", ["QSCFXM2", "QSCRS8"])
def test_a_barrier_whose_sparse_factor_loses_pivots(name):
    pytest.importorskip("piqp")
    qp = next(
        (qp for qp in workloads.maros_meszaros() if qp.name == name), None
    ) or workloads.large_qp(name)
    optimum = qp.objective(qps.piqp(qp, 1e-9))
    for k in range(8):  # rounding decides which pivots are lost
        result = ps.solve((1 + k * 1e-14) * qp.problem(), max_iter=300)
        assert_optimal(result, qp.objective(result.x), optimum, bounded=False)
