import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import psplit as ps


@pytest.mark.parametrize("rows", [1, 2, 15])
@pytest.mark.parametrize("form", [np.array, np.triu, lambda P: scipy.sparse.triu(P, format="csc")])
def test_a_planted_solution_and_its_duals(rows, form, rng):
    F, A, x = (
        rng.standard_normal((20, 20)),
        rng.standard_normal((rows, 20)),
        rng.standard_normal(20),
    )
    y = np.resize([1.0, -1, 0], rows) * rng.uniform(0.5, 2, rows)
    lower, upper = np.where(y < 0, A @ x, -1e30), np.where(y > 0, A @ x, np.inf)
    P = F @ F.T + np.eye(20)
    result = ps.solve_qp(form(P), -P @ x - A.T @ y, A, lower, upper, tol=1e-9)
    assert_allclose(result.x, x, atol=1e-6)
    assert_allclose(result.y, y, atol=1e-6)


def test_parts_may_be_missing():
    assert_allclose(ps.solve_qp(np.eye(2), [1, -2]).x, [-1, 2])
    assert_allclose(ps.solve_qp(None, [1, 1], np.eye(2), [1, 2]).y, [-1, -1], atol=1e-6)
    with pytest.raises(ValueError, match="need A"):
        ps.solve_qp(np.eye(2), None, None, [0, 0])


def test_infeasible_and_unbounded():
    with pytest.warns(ps.ConvergenceWarning, match="infeasible"):
        ps.solve_qp(np.eye(2), None, [[1, 1], [1, 0], [0, 1]], [3, 0, 0], [4, 1, 1])
    with pytest.warns(ps.ConvergenceWarning, match="unbounded"):
        ps.solve_qp(np.diag([1, 0]), [0, -1], [[1, 1], [1, 0], [0, 1]], [0, 0, 0])
