"""Small problems of the kinds that break solvers, each with its known answer, at every entry."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import psplit as ps

ENTRIES = {
    "solve": ps.solve,
    "batch": lambda problem, **options: ps.solve_batch([problem] * 2, **options)[1],
    "path": lambda problem, **options: ps.solve_path([problem] * 2, **options)[1],
    "iter": lambda problem, **options: list(ps.solve_iter([problem], **options)).pop(),
}


@pytest.fixture(params=ENTRIES)
def solve(request):
    return ENTRIES[request.param]


def least_squares(A, b):
    return ps.SquaredError(b) @ A


def unsolved(solve, problem, **options):
    with pytest.warns(ps.ConvergenceWarning):
        return solve(problem, **options)


@pytest.mark.parametrize("a", 10.0 ** np.arange(-8, 9, 2))
def test_scale(solve, a):
    assert_allclose(solve(least_squares(a * np.diag([1, 2]), [a, a])).x, [1, 0.5], rtol=1e-6)


def test_bad_first_step(solve):
    loss = least_squares([[1000]], [1000])
    assert solve(loss + ps.L1()).x[0] == pytest.approx(1 - 1e-6, abs=1e-9)
    result = solve([ps.Block(ps.L1(), loss, rho=1.0)], method="ps1f", tol=1e-10)
    assert result.x[0] == pytest.approx(1 - 1e-6, abs=1e-9)


def test_one_large_entry(solve):
    assert_array_equal(
        solve(ps.Quadratic(np.eye(3), [-300, -0.1, -0.1]) + ps.Simplex()).x, [1, 0, 0]
    )


@pytest.mark.parametrize("method", ["auto", "ps1f"])
def test_zero_answer(solve, method, rng):
    A, b = rng.standard_normal((20, 100)), rng.standard_normal(20)
    result = solve(least_squares(A, b) + ps.L1(1.01 * np.abs(A.T @ b).max()), method=method)
    assert result.success
    assert not result.x.any()


@pytest.mark.parametrize("method", ["auto", "ps1f"])
def test_zero_objective(solve, method):
    result = solve(ps.Simplex() + ps.Halfspace((1, 0), 0.2), method=method)
    assert (result.success, result.objective) == (True, 0)
    assert result.x.sum() == pytest.approx(1)
    assert 0 <= result.x[0] <= 0.2 + 1e-6


@pytest.mark.parametrize("options", [{}, {"disable": "fusion"}, {"method": "ps1f"}])
def test_infeasible(solve, options):
    result = unsolved(solve, ps.Simplex() + ps.Box(0.2), x0=np.zeros(10), **options)
    assert result.status == "infeasible"
    assert "Simplex (term 0) and Box (term 1)" in result.message
    base = ps.Quadratic(np.eye(2)) + ps.Simplex()
    assert (
        unsolved(solve, base + ps.Halfspace([-0.1, -0.2], -0.3), **options).status == "infeasible"
    )
    assert_allclose(solve(base + ps.Halfspace([-0.1, -0.2], -0.2), **options).x, [0, 1], atol=1e-5)


@pytest.mark.parametrize("method", ["auto", "ps1f"])
def test_unbounded(solve, method):
    assert unsolved(solve, ps.Linear((-1, 0)) + ps.Box(0), method=method).status == "unbounded"


@pytest.mark.parametrize("n", [2, 1500])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_not_convex(solve, n, form):
    P = np.eye(n)
    P[0, 1] = P[1, 0] = 2
    result = unsolved(solve, ps.Quadratic(form(P)) + ps.Box(-1, 1))
    assert result.status == "numerical_error"
    assert "not convex" in result.message


def test_negative_factor():
    with pytest.raises(ValueError, match="not be convex"):
        -1 * ps.L1()


def test_barely_convex(solve, rng):
    assert solve(ps.Quadratic(2 * np.ones((95, 95))) + ps.Simplex()).objective == pytest.approx(1)
    C = np.cov(rng.standard_normal((30, 10)))
    assert solve(ps.Quadratic(C + 1e-16 * np.triu(np.ones((30, 30)))) + ps.Simplex()).success


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csc_array, np.float32])
def test_half_a_matrix(form):
    with pytest.raises(ValueError, match="not symmetric"):
        ps.Quadratic(form(np.triu(np.ones((5, 5)))))


def test_empty_parts(solve, rng):
    A, b = rng.standard_normal((8, 4)), rng.standard_normal(8)
    base = least_squares(A, b) + ps.L1(0.1)
    expected = solve(base, tol=1e-9).x
    for form in (np.array, scipy.sparse.csr_array):
        for rows in (0, 1, 3):
            result = solve(base + ps.Box(-1, 1) @ form(np.zeros((rows, 4))), tol=1e-9)
            assert_allclose(result.x, expected, atol=1e-6)
            assert result.duals[2].shape == (rows,)
    padded = least_squares(np.pad(A, (0, 1)), np.append(b, 0)) + ps.L1(0.1)
    assert_allclose(solve(padded, tol=1e-9).x, np.append(expected, 0), atol=1e-6)


@pytest.mark.parametrize("n", [50_000, 5_000_000])
def test_size(n):
    assert_allclose(ps.solve(ps.SquaredError() + ps.Simplex(), x0=np.zeros(n)).x, 1 / n, rtol=1e-9)


def test_known_answers(solve):
    known = [
        (ps.SquaredError((3, 3)) + ps.L1((0, 1)), [3, 2]),
        (ps.SquaredError((2, 3, 2)) + ps.GroupL2([[0, 1], [1, 2]]), [1.336009, 1.504519, 1.336009]),
        (ps.Logistic((1, -1), 0.5) @ [[1], [-1]] + ps.GroupL2([0], 0.25), [np.log(3)]),
        (ps.Logistic((1, -1), 0.5) @ [[1], [-1]] + ps.L1(0.25), [np.log(3)]),
        (ps.SquaredError(np.array([10, 0], np.uint8)) + ps.TotalVariation((2,)), [9, 1]),
    ]
    for problem, x in known:
        assert_allclose(solve(problem).x, x, atol=3e-6)


def test_huber():
    assert_allclose(ps.Huber().prox((0.5, 3), 1), [0.25, 2])


def test_large_margins():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        term, v = ps.Logistic([1, 1]), [1000, -1000]
        assert term(v) == 1000
        assert_array_equal(term.grad(v), [0, -1])
        assert ps.Multinomial([0], classes=2)([-1000, 1000]) == 2000


@pytest.mark.parametrize("loss", [ps.Logistic, ps.Hinge, ps.SquaredHinge])
def test_labels(loss):
    with pytest.raises(ValueError, match=r"pass 2 \* y - 1"):
        loss([0, 1])


def test_label_order(solve):
    pd = pytest.importorskip("pandas")
    risk = ps.Quadratic(pd.DataFrame([[1.0, 0], [0, 2]], index=["A", "B"], columns=["A", "B"]))
    assert_allclose(solve(risk + ps.Linear(pd.Series({"B": -2, "A": -3}))).x, [3, 1])
    with pytest.raises(ValueError, match="missing the label 'B'"):
        solve(risk + ps.Linear(pd.Series({"C": -2, "A": -3})))


def test_the_same_bits(solve, rng):
    A, b = rng.standard_normal((30, 80)), rng.standard_normal(30)
    problem = least_squares(A, b) + ps.L1(2.0) + ps.Box(-0.2, 0.2)
    assert len({solve(problem).x.tobytes() for _ in range(100)}) == 1


@pytest.mark.filterwarnings("ignore::psplit.ConvergenceWarning")
@pytest.mark.parametrize("method", ["auto", "ps1f"])
@pytest.mark.parametrize("far", [1e6, 1e12, 1e20, 1e60])
@pytest.mark.parametrize(
    ("problem", "x"),
    [
        (ps.Huber([1, 2]) + ps.L1(0.1), [0.9, 1.9]),
        (ps.Logistic([1, -1]) + ps.L1(0.25), [np.log(3), -np.log(3)]),
        (ps.Quadratic(np.eye(2), [-3, 1]) + ps.L1(2.0), [1, 0]),
        (ps.Quadratic(np.eye(2), [-3, 1]) + ps.L1() @ (2 * np.eye(2)), [1, 0]),
        (ps.Smooth(lambda v: v - [3, -1]) + ps.Prox(ps.L1(2.0).prox), [1, 0]),
    ],
)
def test_a_distant_start_is_not_taken_for_a_solution(problem, x, far, method):
    result = ps.solve(problem, x0=[far, far], max_iter=2000, method=method)
    assert not result.success or result.x == pytest.approx(x, abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "ps1f", "ps2f", "cp-bt", "tseng-pd"])
@pytest.mark.parametrize(
    "problem",
    [
        ps.SquaredError() @ [[1, 2], [3, 4]],
        ps.Smooth(lambda v: [1, 2] * v) + ps.Prox(ps.Box(-1, 1).prox),
        ps.Quadratic(np.eye(2), [1, -1]) + ps.L1() @ [[3, 1], [1, 4], [1, 1]],
        ps.SquaredError([1, 1]) + ps.GroupL2([[0], [0, 1], [1]], 2.0),
    ],
)
def test_a_solution_at_the_origin_ends_the_solve(problem, method):
    assert not ps.solve(problem, x0=[0.5, -0.7], method=method).x.any()


@pytest.mark.parametrize("n", [2, 7, 8, 9, 37, 256, 257])
def test_one_slightly_negative_eigenvalue_is_found(n, rng):
    V, values = np.linalg.qr(rng.standard_normal((n, n)))[0], rng.uniform(1, 2, n)
    values[0] = 0
    assert ps.solve(ps.Quadratic(V * values @ V.T) + ps.Simplex()).success
    values[0] = -1e-4
    with pytest.warns(ps.ConvergenceWarning, match="not convex"):
        ps.solve(ps.Quadratic(V * values @ V.T) + ps.Simplex())


@pytest.mark.parametrize("spread", [1, 1e-3, 1e-7])
def test_the_projection_on_a_few_long_rows(spread, rng):
    basis = np.linalg.qr(rng.standard_normal((1000, 4)))[0].T
    A = (np.ones((4, 4)) + spread * np.eye(4)) @ basis
    inside, t = rng.standard_normal((2, 1000))
    nearest = t - basis.T @ (basis @ (t - inside))
    assert_allclose(ps.AffineSet(A, A @ inside).prox(t), nearest, atol=1e-13 / spread)
