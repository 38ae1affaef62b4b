"""Data with many more rows than columns: the Gram matrix, and the rows near their kinks."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import psplit as ps
from tests.grading import assert_optimal

ROWS = 6000


def regression(rows=12_000, columns=30):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, columns))
    return rng, A, A @ rng.standard_normal(columns) + rng.standard_normal(rows)


@pytest.mark.parametrize("form", ["plain", "weights", "float32", "fortran", "sparse"])
def test_nonnegative_least_squares_and_its_duals(form):
    rng, A, b = regression()
    weight = np.ones(b.size)
    if form == "weights":
        weight = rng.exponential(size=b.size) * (rng.random(b.size) < 0.8)
    if form == "sparse":
        A *= rng.random(A.shape) < 0.4
    if form == "float32":
        A = A.astype(np.float32).astype(float)
    store = {"float32": np.float32, "fortran": np.asfortranarray, "sparse": scipy.sparse.csr_array}
    result = ps.solve(ps.SquaredError(b, weight) @ store.get(form, np.array)(A) + ps.Box(0))

    R = np.linalg.cholesky(np.einsum("i,ij,ik->jk", weight, A, A))
    x = scipy.optimize.nnls(R.T, np.linalg.solve(R, A.T @ (weight * b)))[0]
    values = [weight @ (A @ z - b) ** 2 / 2 for z in (result.x, x)]
    assert_optimal(result, *values, "gram_matrix")
    assert result.x.min() == 0
    assert_allclose(result.x, x, atol=1e-4)
    slopes = weight * (A @ x - b)
    assert_allclose(result.duals[0], slopes, atol=1e-3)
    assert_allclose(result.duals[1], -A.T @ slopes, atol=1e-4 * np.abs(A.T @ slopes).max())


@pytest.mark.parametrize("weights", ["one", "by row", "by entry"])
def test_several_outputs_behind_one_matrix(weights):
    rng, A, _ = regression(3000, 40)
    B = A @ rng.standard_normal((40, 12)) + rng.standard_normal((3000, 12))
    shape = {"one": (1, 1), "by row": (3000, 1), "by entry": B.shape}[weights]
    W = np.broadcast_to(rng.exponential(size=shape), B.shape)
    outputs = ps.linops.Kronecker(A, ps.linops.Identity(12))
    result = ps.solve(ps.SquaredError(B.ravel(), W.ravel()) @ outputs + ps.Box(0))

    roots = np.sqrt(W.T)
    fits = [scipy.optimize.nnls(r[:, None] * A, r * b) for r, b in zip(roots, B.T, strict=True)]
    value = (W * (A @ result.x.reshape(40, 12) - B) ** 2).sum() / 2
    assert_optimal(result, value, sum(misfit**2 for _, misfit in fits) / 2, "gram_matrix")


@pytest.mark.parametrize("span", [3e7, 1e3, 10])
def test_a_timestamp_beside_an_intercept(span):
    _, A, b = regression()
    A[:, 0], A[:, 1] = 1, 1.7e9 + np.linspace(0, span, b.size)
    centred = A.copy()
    centred[:, 1] = (A[:, 1] - 1.7e9) / span
    b = b + 5 * centred[:, 1]
    optimum = np.linalg.lstsq(centred, b, rcond=None)[1][0] / 2
    result = ps.solve(ps.SquaredError(b) @ A)
    assert_optimal(result, np.sum((A @ result.x - b) ** 2) / 2, optimum, "gram_matrix")


def kinked(loss, case="plain"):
    """A loss sum max(lower r, upper r) in r = A x - center, as a term and as those arrays."""
    rng, A, b = regression(ROWS, 5)
    A[:, 0], weight = 1, np.ones(ROWS)
    if case == "sorted":
        order = np.argsort(b)
        A, b = A[order], b[order]
    if case == "ties":
        A, b = A.round(), b.round()
    if case == "zero weights":
        weight = rng.exponential(size=ROWS) * (rng.random(ROWS) < 0.3)
    if case == "rare dummy":
        A[:, -1] = np.isin(np.arange(ROWS), [17, 2500, 5998])
        b += 50 * A[:, -1]
    if case == "sparse":
        A[:, 1:] *= rng.random((ROWS, 4)) < 0.4
    G = scipy.sparse.csr_array(A) if case == "sparse" else A
    if loss == "quantile":
        return ps.Quantile(b, 0.8, weight) @ G, (A, b, -0.8 * weight, 0.2 * weight)
    y = np.where(b > 0, 1.0, -1.0)
    return ps.Hinge(y, weight) @ G, (A, y, -weight * (y > 0), weight * (y < 0))


def value_of(x, A, center, lower, upper):
    r = A @ x - center
    return np.maximum(lower * r, upper * r).sum()


def optimum_of(A, center, lower, upper, C=None, d=()):
    """Under C x <= d, by HiGHS on the dual, which has a row for each column of A."""
    found = scipy.optimize.linprog(
        np.r_[center, d],
        A_eq=(A if C is None else np.vstack([A, C])).T,
        b_eq=np.zeros(A.shape[1]),
        bounds=np.vstack([np.c_[lower, upper], np.tile([0, np.inf], (len(d), 1))]),
        method="highs-ipm",
        options={"presolve": False},
    )
    assert found.success
    return -found.fun


@pytest.mark.parametrize("loss", ["hinge", "quantile"])
@pytest.mark.parametrize(
    "case", ["plain", "sorted", "ties", "zero weights", "rare dummy", "sparse"]
)
def test_rows_near_kinks(loss, case):
    term, data = kinked(loss, case)
    result = ps.solve(term)
    assert_optimal(result, value_of(result.x, *data), optimum_of(*data), "working_set")
    A, center, lower, upper = data
    y = result.duals[0]
    assert np.all((lower - 1e-6 <= y) & (y <= upper + 1e-6))
    assert_allclose(A.T @ y, 0, atol=1e-5 * ROWS)
    assert -center @ y == pytest.approx(result.objective, rel=1e-4)


@pytest.mark.parametrize("loss", ["hinge", "quantile"])
def test_rows_near_kinks_with_constraints(loss):
    term, data = kinked(loss)
    result = ps.solve(term + ps.Box(-0.5, 0.5) + ps.Halfspace(np.ones(5), -1))
    C, d = np.vstack([np.eye(5), -np.eye(5), np.ones(5)]), np.r_[np.full(10, 0.5), -1]
    assert_optimal(result, value_of(result.x, *data), optimum_of(*data, C, d), "working_set")
    assert np.all(C @ result.x <= d + 1e-5)


@pytest.mark.parametrize("loss", ["hinge", "quantile"])
def test_rows_near_kinks_with_clashing_constraints(loss):
    term, _ = kinked(loss)
    sums = np.eye(5) + np.roll(np.eye(5), 1, axis=1)
    with pytest.warns(ps.ConvergenceWarning):
        result = ps.solve(term + ps.Box(0, 1) + ps.Box(3, 4) @ sums)
    assert "working_set" in result.plan
    assert result.status == "infeasible"


@pytest.mark.parametrize("loss", ["hinge", "quantile"])
@pytest.mark.parametrize(("limit", "amount"), [("max_iter", 3), ("time_limit", 0)])
def test_a_solve_cut_short_on_a_sample_reports_on_all_rows(loss, limit, amount):
    term, data = kinked(loss)
    with pytest.warns(ps.ConvergenceWarning):
        result = ps.solve(term, **{limit: amount})
    assert "working_set" in result.plan
    assert result.status == limit
    assert result.iterations <= 3
    assert result.objective == pytest.approx(value_of(result.x, *data))
    assert result.duals[0].shape == (ROWS,)
    assert 0 <= result.lower_bound <= optimum_of(*data)


def test_the_plan_names_a_reduction_only_where_it_ran():
    _, A, b = regression(40)
    assert "gram_matrix" not in ps.solve(ps.SquaredError(b) @ A).plan
    assert "working_set" not in ps.solve(ps.Quantile(b, 0.8) @ A).plan


def test_the_time_limit_holds_on_a_gram_matrix():
    _, A, b = regression()
    with pytest.warns(ps.ConvergenceWarning):
        result = ps.solve(ps.SquaredError(b) @ A + ps.Box(0), time_limit=0)
    assert result.status == "time_limit"
    assert result.iterations <= 1
    assert result.objective == pytest.approx(np.sum((A @ result.x - b) ** 2) / 2)
