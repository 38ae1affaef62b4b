"""Every way of storing numbers, at every place that takes a matrix."""

import functools
import gc
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import psplit as ps

A = np.array([[2.0, 1.0], [1.0, 3.0]])
B = A @ [1, 1]

# Each is solved by x = (1, 1).
USES = {
    "map": lambda M: ps.solve(ps.SquaredError(B) @ M),
    "constraint": lambda M: ps.solve(ps.SquaredError() + ps.Box(B, B) @ M),
    "quadratic": lambda M: ps.solve(ps.Quadratic(M, -B)),
    "affine set": lambda M: ps.solve(ps.L1() + ps.AffineSet(M, B)),
    "monotone": lambda M: ps.solve(ps.Monotone(M, offset=-B)),
    "block": lambda M: ps.solve([ps.Block(ps.SquaredError(B), G=M)], method="ps1f", tol=1e-8),
    "stack": lambda M: ps.solve(ps.SquaredError(B) @ ps.linops.VStack([M])),
    "qp": lambda M: ps.solve_qp(M, None, M, B, B),
}


def _read_only(M):
    M = M.copy()
    M.setflags(write=False)
    return M


def _wide_indices(M):
    S = scipy.sparse.csr_array(M)
    S.indices, S.indptr = S.indices.astype(np.int64), S.indptr.astype(np.int64)
    return S


def _unaligned(M):
    return np.frombuffer(b"x" + M.tobytes(), M.dtype, offset=1).reshape(M.shape)


FORMS = {
    "list": np.ndarray.tolist,
    "integer": lambda M: M.astype(np.int8),
    "half": np.float16,
    "single": np.float32,
    "long double": np.longdouble,
    "read-only": _read_only,
    "fortran": np.asfortranarray,
    "strided": lambda M: np.repeat(np.repeat(M, 2, 0), 3, 1)[::2, ::3],
    "reversed": lambda M: M[::-1, ::-1].copy()[::-1, ::-1],
    "big-endian": lambda M: M.astype(">f8"),
    "unaligned": _unaligned,
    "np.matrix": lambda M: M.view(np.matrix),
    "frame": lambda M: pytest.importorskip("pandas").DataFrame(M),
    "sparse integer": lambda M: scipy.sparse.csr_array(M.astype(int)),
    "sparse single": lambda M: scipy.sparse.csc_array(np.float32(M)),
    "wide indices": _wide_indices,
    "operator": aslinearoperator,
    "pylops": lambda M: pytest.importorskip("pylops").MatrixMult(M),
} | {
    f"{kind}_{flavour}": getattr(scipy.sparse, f"{kind}_{flavour}")
    for kind in ("csr", "csc", "coo", "dia", "lil", "dok", "bsr")
    for flavour in ("matrix", "array")
}


@pytest.mark.parametrize("form", FORMS)
def test_storage(form):
    for use in USES.values():
        assert_allclose(use(FORMS[form](A)).x, [1, 1], atol=2e-5)


def test_unaligned_vectors_and_indices():
    """It is `make sanitize` that would see them read in place."""
    B, M = _unaligned(np.array([[3.0, 1], [1, 0]])), scipy.sparse.csr_array([[1.0, 2], [0, 1]])
    M.indices, M.indptr = _unaligned(M.indices), _unaligned(M.indptr)
    for rows in (B, B.T.copy().T, _unaligned(B.T.copy()).T):
        results = ps.solve_batch(ps.SquaredError(ps.Each(rows)) @ M, x0=B[0])
        assert_allclose(results.x, [[1, 1], [1, 0]], atol=1e-5)
    assert (ps.L1() @ M)(B[0]) == 6


@pytest.mark.parametrize("form", list(FORMS)[:13])
def test_a_triangle_and_a_column(form):
    M, b = FORMS[form](np.array([[1.0, 2], [0, 1]])), FORMS[form](np.array([[3.0], [1.0]]))
    assert_allclose(ps.solve(ps.SquaredError(b) @ M).x, [1, 1], atol=1e-5)


def test_memory_mapped(tmp_path):
    np.save(tmp_path / "A.npy", A)
    for use in USES.values():
        assert_allclose(use(np.load(tmp_path / "A.npy", mmap_mode="r")).x, [1, 1], atol=2e-5)


def test_repeated_and_unsorted_entries():
    S = scipy.sparse.csc_matrix((np.ones(3), np.array([1, 0, 0]), np.array([0, 3])), shape=(2, 1))
    assert ps.solve(ps.SquaredError((2, 1)) @ S).x[0] == pytest.approx(1)
    assert ps.solve(ps.AbsoluteError((2, 1)) @ S).x[0] == pytest.approx(1)
    assert (S.data.tolist(), S.indices.tolist(), S.indptr.tolist()) == (
        [1, 1, 1],
        [1, 0, 0],
        [0, 3],
    )


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    ("kind", "part", "value"),
    [
        *[(kind, "indices", value) for kind in ("csr", "csc", "bsr") for value in (2, -1, 10**9)],
        *[("csr", "indptr", value) for value in (99, -1, 0)],
        *[("coo", part, value) for part in ("row", "col") for value in (2, -1)],
    ],
)
def test_broken_sparse_storage(use, kind, part, value):
    S = scipy.sparse.csr_array(A).asformat(kind)
    getattr(S, part)[-1] = value
    with pytest.raises(ValueError, match="broken sparse matrix"):
        USES[use](S)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        (np.where(A == 3, np.nan, A), ValueError, "finite"),
        (np.where(A == 1, np.inf, A), ValueError, "finite"),
        (scipy.sparse.csr_array(np.where(A == 1, np.nan, A)), ValueError, "finite"),
        (A + 0j, TypeError, "complex"),
        (scipy.sparse.csr_array(A + 1j), TypeError, "complex"),
        (aslinearoperator(A + 1j), TypeError, "complex"),
        (A.astype(str), TypeError, "text"),
        (np.ma.array(A, mask=A == 1), TypeError, "masked"),
        ([[1, 2], [3]], ValueError, "rectangular"),
        ([[1, None], [None, 1]], TypeError, "NoneType"),
        (np.ones((2, 2, 2)), ValueError, "must be a matrix"),
    ],
)
def test_bad_matrices(use, bad, error, message):
    with pytest.raises(error, match=message):
        USES[use](bad)


def test_a_wrong_adjoint_is_caught(rng):
    M = rng.standard_normal((5, 5))
    with pytest.raises(ValueError, match="not its adjoint"):
        ps.L1() @ LinearOperator((5, 5), matvec=M.dot, rmatvec=M.dot)
    with pytest.raises(TypeError, match="needs an adjoint"):
        ps.L1() @ LinearOperator((5, 5), matvec=M.dot)


def test_arrays_are_left_alone_and_outlive_their_owner(rng):
    M, b, x0 = rng.standard_normal((300, 300)), rng.standard_normal(300), np.ones(300)
    copies = M.copy(), b.copy(), x0.copy()
    problem = ps.SquaredError(b) @ M + ps.L1(20.0)
    expected = ps.solve(problem, x0=x0).x
    for array, copy in zip((M, b, x0), copies, strict=True):
        assert_array_equal(array, copy)
        assert array.flags.writeable
    b[:] = np.nan
    del M, b
    gc.collect()
    np.full((300, 300), np.nan)
    assert_array_equal(ps.solve(problem, x0=x0).x, expected)


def test_indices_changed_later_cannot_reach_the_solver():
    S = scipy.sparse.csr_array(A)
    problem = ps.SquaredError(B) @ S
    S.indices[:] = 10**9
    assert_allclose(ps.solve(problem).x, [1, 1], atol=1e-5)


@pytest.mark.parametrize("n", [7, 300])
def test_a_matrix_refilled_in_place_is_read_afresh(n):
    P = np.eye(n)
    first = ps.Quadratic(P, -np.ones(n))
    assert_allclose(ps.solve(first).x, 1)
    P[1, 1] = 4
    assert ps.solve(ps.Quadratic(P, -np.ones(n))).x[1] == pytest.approx(0.25, rel=1e-4)
    P[2, 3] = np.nan
    with pytest.raises(ValueError, match="finite"):
        ps.Quadratic(P)


@pytest.mark.parametrize("groups", [[[0, -1]], [[0, 0]], [[0.5]], [0, -2], [[2**63]]])
def test_bad_groups(groups):
    with pytest.raises(ValueError, match="GroupL2: groups"):
        ps.GroupL2(groups)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64])
@pytest.mark.parametrize("form", [scipy.sparse.csr_array, scipy.sparse.csc_matrix])
@pytest.mark.parametrize("tidy", ["max", "sort_indices", "sum_duplicates", "eliminate_zeros"])
@pytest.mark.parametrize(
    "entries",
    [
        ([2, 1, 5, 3], [1, 0, 1, 0], [0, 2, 4]),
        ([1, 1, 3, 5], [0, 0, 0, 1], [0, 2, 4]),
        ([0, 1, 3, 5], [0, 1, 0, 1], [0, 2, 4]),
    ],
    ids=["unsorted", "repeated", "zero"],
)
def test_tidying_a_sparse_matrix_in_place_changes_no_answer(entries, tidy, form, dtype):
    A = form((np.array(entries[0], dtype), *entries[1:]), shape=(2, 2))
    problem = ps.SquaredError(A.toarray() @ [1.0, 2.0]) @ A
    getattr(A, tidy)()
    for own in (problem, pickle.loads(pickle.dumps(problem))):
        assert np.allclose(ps.solve(own, tol=1e-10).x, [1, 2], atol=1e-6)


def test_what_a_new_user_types():
    b, c = np.array([1.0, -2.0]), np.array([0.5, 0.25])
    assert np.allclose(ps.solve(ps.SquaredError(b) + ps.Box(0, None)).x, [1, 0])
    for gain in (ps.Linear(c), 2 * ps.Linear(c / 4) @ (2 * np.eye(2)), ps.Linear(c) + 3):
        for problem in (
            ps.SquaredError(b) - gain,
            -gain + ps.SquaredError(b) - 1,
            -1 * gain + ps.SquaredError(b),
        ):
            assert np.allclose(ps.solve(problem).x, b + c)
    assert (5 - ps.Linear(c))(b) == 5
    with pytest.raises(ValueError, match="negative of L1 is not convex"):
        ps.SquaredError(b) - ps.L1()


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("isotropic", [True, False])
def test_each_channel_of_an_image_is_denoised_by_itself(axis, isotropic, rng):
    channels = rng.random((3, 7, 5))
    image = np.moveaxis(channels, 0, axis)
    variation = ps.TotalVariation(image.shape, 0.1, isotropic, channel_axis=axis)
    found = ps.solve(ps.SquaredError(image.ravel()) + variation, tol=1e-9).x.reshape(image.shape)
    for own, channel in zip(np.moveaxis(found, axis, 0), channels, strict=True):
        wanted = ps.solve(
            ps.SquaredError(channel.ravel()) + ps.TotalVariation((7, 5), 0.1, isotropic), tol=1e-9
        )
        assert np.allclose(own.ravel(), wanted.x, atol=1e-4)


def test_masked_rows_are_refused():
    rows = list(np.ma.masked_less(np.array([[1.0, -9], [2, 3]]), 0))
    with pytest.raises((TypeError, ValueError), match="masked"):
        ps.solve_batch(ps.SquaredError(ps.Each(rows)))


def test_arithmetic_on_a_stored_each_reads_nothing(tmp_path):
    np.save(tmp_path / "targets.npy", np.ones((50_000, 8)))
    stored = ps.Each(np.load(tmp_path / "targets.npy", mmap_mode="r"))
    tracemalloc.start()
    doubled = -2 * stored
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e5
    assert_allclose(ps.solve_batch(ps.SquaredError(doubled)).x, -2)


def test_deep_nesting_is_refused_at_once():
    term = ps.L1()
    for _ in range(400):
        term = ps.Shifted(term, 1e-3)
    assert_allclose(ps.solve(term + ps.SquaredError([0.5])).x, 0.4)
    with pytest.raises(ValueError, match="deep"):
        functools.reduce(ps.Shifted, [1e-3] * 200, term)
