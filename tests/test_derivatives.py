"""Derivatives of solutions, held to differences of tight solves, and vjp to jvp."""

import warnings

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

import psplit as ps
from psplit import linops
from tests.test_stacks import BASE, SIGNS, TERMS, A, B, K, M, N, P, S, U

SPARSE = scipy.sparse.csr_array(A[:3])
CATALOGUE = TERMS | {
    "SquaredHinge weights": lambda e: ps.SquaredHinge(SIGNS[0], e(U)),
    "Poisson identity weights": lambda e: ps.Poisson(U[0], e(U), link="identity"),
    "Monomial powers": lambda e: ps.Monomial(e(np.array([-1, 0.5, 2, 3, -0.3, 0.8])), e(U)),
    "Monotone": lambda e: ps.Monotone(e(M[:, :N] / 9 + np.eye(N)), offset=e(B)),
    "weights of zero": lambda e: (
        ps.L1(e(0 * U)) + ps.L2(e(0 * S)) + ps.NuclearNorm((3, 3), e(0 * S)) + e(0 * S) * ps.LInf()
    ),
    "L1Ball of one point": lambda e: ps.L1Ball(e(0 * S)),
    "L2Ball of one point": lambda e: ps.L2Ball(e(0 * S)),
    "Simplex of one point": lambda e: ps.Simplex(e(0 * S)),
    "equal bounds": lambda e: ps.Box(*[e(B[:, :3])] * 2) @ A[:3],
    "kink at a bound": lambda e: ps.AbsoluteError(B[0] / 9, e(U)) + ps.Box(B[0] / 9 - 1, e(U + 1)),
    "sparse AffineSet": lambda e: ps.AffineSet(SPARSE, e(B[:, :3])),
    "Conjugate of a ball": lambda e: ps.Conjugate(ps.L2Ball(e(S), e(B))),
    "Conjugate of a norm": lambda e: ps.Conjugate(e(S / 4) * ps.Shifted(ps.L2(), e(B))),
    "Conjugate of a quadratic": lambda e: ps.Conjugate(ps.Quadratic(P[0], e(B))),
    "parts behind maps": lambda e: ps.SeparableSum(
        [(slice(0, 6), ps.L1(e(S)) @ e(M[:, :3, :6])), ([4, 5, 8], ps.L2Ball(e(S / 9)))]
    ),
    "Kronecker": lambda e: ps.Huber(1.0) @ linops.Kronecker(e(M[:, :2, :3]), e(M[:, 2:6, :3])),
    "adjoint": lambda e: ps.L2() @ linops.Kronecker(e(M[:, :3, :2]), A[:3, :4]).T,
    "HStack": lambda e: ps.Huber(1.0) @ linops.HStack([A[:, :4], e(M[:, :, :5])]),
    "BlockDiagonal": lambda e: ps.Huber(1.0) @ linops.BlockDiagonal([e(M[:, :2, :4]), A[:, :5]]),
    **{
        f"convolution, {mode}, {boundary}": lambda e, own=(mode, boundary): (
            ps.SquaredError(1.0) @ linops.Convolution(e(M[:, :2, :3]), (3, 3), *own)
        )
        for mode, boundary in (("same", "wrap"), ("full", "reflect"), ("valid", "zero"))
    },
}
STEP = 1e-5


def as_function(make):
    """Return the arrays that an entry of the catalogue varies, and it as a function of them."""
    arrays = []
    make(lambda array: arrays.append(np.array(array)) or ps.Each(array))

    def function(*given):
        each = iter(given)
        return BASE + make(lambda _: next(each))

    return arrays, function


def direction(rng, array):
    """Return one that keeps a matrix symmetric, and a value at the edge of its range within it."""
    d = rng.standard_normal(array.shape) * np.isfinite(array)
    if array.ndim == 3 and np.array_equal(array, array.swapaxes(1, 2)):
        return d + d.swapaxes(1, 2)
    return np.where((array == 0) | (array == 1), abs(d), d)


def rate_by_solves(solution):
    """One-sided, and of second order."""
    x = [solution(k * STEP) for k in range(3)]
    return (4 * x[1] - 3 * x[0] - x[2]) / (2 * STEP)


@pytest.mark.parametrize("name", CATALOGUE)
def test_the_catalogue(name, rng):
    arrays, function = as_function(CATALOGUE[name])
    model, g = ps.Parametric(function), rng.standard_normal((K, N))
    stack, single = model.solve(*map(ps.Each, arrays)), model.solve(*(own[2] for own in arrays))
    gradients, alone = model.vjp(stack, g), model.vjp(single, g[2])
    for k, array in enumerate(arrays):
        assert_allclose(alone[k], gradients[k][2], atol=1e-7)
        if array.dtype.kind == "i":  # labels
            assert not gradients[k].any()
            continue
        d = direction(rng, array)
        dx = model.jvp(stack, *(d if own is array else None for own in arrays))
        assert_allclose((gradients[k] * d).reshape(K, -1).sum(1), (g * dx).sum(1), atol=1e-7)

        def solution(t, array=array, d=d):
            moved = (own + t * d if own is array else own for own in arrays)
            return ps.solve_batch(function(*map(ps.Each, moved)), tol=1e-13, warn=False).x

        assert_allclose(dx, rate_by_solves(solution), atol=2e-3 * (1e-2 + abs(dx).max()))


def check_one(function, value, rng, tolerance=1e-3, **options):
    model, d = ps.Parametric(function), rng.standard_normal(value.shape)
    result = model.solve(value, **options)
    dx, g = model.jvp(result, d), rng.standard_normal(result.x.size)
    known = rate_by_solves(lambda t: ps.solve(function(value + t * d), tol=1e-13, warn=False).x)
    assert np.linalg.norm(dx - known) <= tolerance * np.linalg.norm(known)
    assert np.vdot(model.vjp(result, g)[0], d) == pytest.approx(g @ dx, rel=tolerance / 100)


LARGE = {
    "tall nuclear norm": ps.NuclearNorm((45, 28), 4.0),
    "wide nuclear ball": ps.NuclearBall((28, 45), 50.0),
    "semidefinite cone": ps.PSDCone(36),
    "log-determinant": ps.NegLogDet(36),
    "total variation": ps.TotalVariation(3000, 1.0),
    "groups": ps.GroupL2(np.arange(3000) // 5, 2.0),
}


@pytest.mark.parametrize("name", LARGE)
def test_large_terms(name, rng):
    term = LARGE[name]
    size = np.prod(getattr(term, "shape", 3000))
    check_one(lambda b: ps.SquaredError(b) + term, rng.standard_normal(size), rng)


@pytest.mark.parametrize("kind", ["sparse", "matrix-free"])
def test_a_large_system(kind, rng):
    G = scipy.sparse.random_array((1500, 1000), density=0.005, rng=rng, format="csr")
    rows = scipy.sparse.random_array((50, 1000), density=0.02, rng=rng, format="csr")
    if kind == "matrix-free":
        G, rows = map(scipy.sparse.linalg.aslinearoperator, (G, rows))
    rest = ps.ElasticNet(0.1, 0.5) + ps.Box(-np.inf, 0.1) @ rows
    check_one(lambda b: ps.SquaredError(b) @ G + rest, rng.standard_normal(1500), rng)


def test_a_rough_answer_is_finished_first(rng):
    X = rng.standard_normal((30, 60))
    lasso = ps.L1(2.0) + ps.Box(-0.5, 0.5)
    options = {"tol": 1e-4, "disable": "polish"}
    check_one(lambda b: ps.SquaredError(b) @ X + lasso, 3 * rng.standard_normal(30), rng, **options)


def test_a_vertex_of_a_linear_program(rng):
    G, cost = rng.standard_normal((30, 8)), ps.Linear(rng.standard_normal(8))
    check_one(lambda upper: cost + ps.Box(None, upper) @ G, rng.uniform(1, 2, 30), rng)


def test_rows_that_meet_at_a_narrow_angle():
    """They hold the first two coordinates, whatever the target."""
    rows = np.eye(2, 5)[[0, 0]] + 1e-4 * np.eye(2, 5)[[1, 1]] * [[1], [-1]]
    model, g = ps.Parametric(lambda b: ps.SquaredError(b) + ps.Box(0, 0) @ rows), B[1, :5]
    assert_allclose(model.vjp(model.solve(B[0, :5]), g)[0], [0, 0, *g[2:]], atol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit, rng):
    units, g = unit * 10 ** rng.uniform(-3, 3, N), rng.standard_normal(N)
    gradients = []
    for own in (np.ones(N), units):
        model = ps.Parametric(
            lambda b, own=own: ps.SquaredError(b) @ (A * own) + ps.L1(own) + ps.Hyperplane(own, 1)
        )
        gradients.append(model.vjp(model.solve(M[0, :, 0]), g * own)[0])
    assert_allclose(*gradients, atol=1e-8)


@pytest.mark.parametrize("seed", [1, 2, 4, 5, 16])
def test_accounts(seed, rng, monkeypatch):
    random_accounts = pytest.importorskip("tests.random_accounts")
    monkeypatch.setattr(random_accounts, "Account", lambda *_: None)
    book = random_accounts.RandomAccounts(seed)
    account, size = book.problem(lambda rows: rows[0]), book.money / book.unit / book.n
    check_one(lambda mean: account + ps.Linear(size * mean), rng.standard_normal(book.n) / 100, rng)


def test_a_shared_argument_gets_the_sum(rng):
    model = ps.Parametric(lambda G, b, cap: ps.SquaredError(b) @ G + ps.Box(-cap, cap))
    targets, g = M[:, :, 0], rng.standard_normal((K, N))
    d_G, d_b, d_cap = model.vjp(model.solve(A, ps.Each(targets), 0.3), g)
    each = [model.vjp(model.solve(A, b, 0.3), own) for b, own in zip(targets, g, strict=True)]
    d_Gs, d_bs, d_caps = map(np.array, zip(*each, strict=True))
    assert_allclose(d_G, d_Gs.sum(0), atol=1e-9)
    assert_allclose(d_b, d_bs, atol=1e-9)
    assert d_cap == pytest.approx(d_caps.sum())


def test_arithmetic_and_indexing(rng):
    def function(theta):
        target = (2 - theta[:N]) * theta[N] / (3 + theta[N + 1]) + U[0] * -theta[:N][::-1]
        return ps.SquaredError(target) + ps.Huber() @ theta[N + 2 :].reshape(N, 2).T

    check_one(function, rng.standard_normal(3 * N + 2), rng, 1e-5)


def test_an_unsolved_result_has_none():
    model = ps.Parametric(lambda b, cap: ps.SquaredError(b) + ps.Simplex() + ps.Box(0, cap))
    with pytest.raises(ValueError, match=r"only a solved problem .* infeasible"):
        model.vjp(model.solve(B[0], 0.01, warn=False), B[1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stack = model.solve(B[0], ps.Each([0.3, 0.01, np.nan, 0.4]))
    with pytest.warns(ps.ConvergenceWarning, match="2 of 4") as caught:
        d_b, d_cap = model.vjp(stack, B[1])
    assert len(caught) == 1
    assert_array_equal(np.isnan(d_cap), [False, True, True, False])
    assert_allclose(
        d_b, sum(model.vjp(model.solve(B[0], cap), B[1])[0] for cap in (0.3, 0.4)), atol=1e-9
    )
    with pytest.warns(ps.ConvergenceWarning, match="2 of 4"):
        assert_array_equal(np.isnan(model.jvp(stack, None, 1.0)).all(1), np.isnan(d_cap))


def test_an_operator_of_the_users_has_none():
    own = ps.Prox(lambda t, rho: np.maximum(t, 0), constraint=True)
    model = ps.Parametric(lambda b: ps.SquaredError(b) + own)
    with pytest.raises(TypeError, match=r"Prox \(term 1\) has no derivative"):
        model.vjp(model.solve(B[0]), B[1])


def test_threads_and_repeats_change_no_bit(rng):
    model = ps.Parametric(lambda b: ps.Huber(b, 0.5) @ A + ps.L2Ball(0.3))
    targets, g = rng.standard_normal((300, 12)), rng.standard_normal((300, N))
    one, two = (model.solve(ps.Each(targets), threads=threads) for threads in (1, 2))
    for result in (one, two):
        assert_array_equal(model.vjp(result, g)[0], model.vjp(one, g)[0])


def test_bad_directions_are_named():
    model = ps.Parametric(lambda b, weight: ps.SquaredError(b) + ps.L1(weight))
    result = model.solve(B[0], 0.5)
    with pytest.raises(ValueError, match=r"g must have the shape \(9,\), not \(8,\)"):
        model.vjp(result, B[0, :8])
    with pytest.raises(ValueError, match="the change of weight must have the shape"):
        model.jvp(result, None, B[0])
    with pytest.raises(TypeError, match="needs 2 changes"):
        model.jvp(result, B[0])
    with pytest.raises(ValueError, match="one that this model's solve returned"):
        model.vjp(ps.solve(ps.SquaredError(B[0])), B[0])
