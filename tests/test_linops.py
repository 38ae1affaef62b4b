import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
import scipy.signal
import scipy.sparse
from numpy.testing import assert_allclose

import psplit as ps
from psplit import linops

RNG = np.random.default_rng(0)
A, B, C = (RNG.standard_normal(shape) for shape in ((4, 6), (5, 6), (4, 3)))
D = RNG.uniform(0.5, 1, 4)
KERNEL, OUTER = RNG.standard_normal((3, 2)), np.outer(np.hanning(7)[1:-1], np.hanning(8)[1:-1])
LONG = RNG.standard_normal(1100)


def matrix_of(function, shape):
    return np.array([function(e.reshape(shape)).ravel() for e in np.eye(np.prod(shape))]).T


def gradient(x):
    return np.array([np.diff(x, axis=k, append=x.take([-1], k)) for k in range(x.ndim)])


def convolution(kernel, shape, mode):
    expected = matrix_of(lambda x: scipy.signal.convolve(x, kernel, mode), shape)
    return linops.Convolution(kernel, shape, mode), expected


SQUARE = RNG.standard_normal((3, 3))
MAPS = {
    "selection": lambda: (linops.Selection([4, 0, 4], 6), np.eye(6)[[4, 0, 4]]),
    "slice": lambda: (linops.Selection(slice(1, None, 2), 6), np.eye(6)[1::2]),
    "identity": lambda: (linops.Identity(3), np.eye(3)),
    "diagonal": lambda: (linops.Diagonal(D), np.diag(D)),
    "difference": lambda: (
        linops.Difference((5, 3), axis=0, order=2),
        matrix_of(lambda x: np.diff(x, 2, 0), (5, 3)),
    ),
    "gradient": lambda: (linops.Gradient((3, 4, 2)), matrix_of(gradient, (3, 4, 2))),
    "same": lambda: convolution(KERNEL, (5, 40), "same"),
    "full": lambda: convolution(KERNEL, (5, 4), "full"),
    "valid": lambda: convolution(KERNEL, (5, 4), "valid"),
    "separable": lambda: convolution(OUTER, (7, 8), "same"),
    "fft": lambda: convolution(LONG, (5,), "full"),
    **{
        boundary: lambda boundary=boundary: (
            linops.Convolution(SQUARE, (5, 4), boundary=boundary),
            matrix_of(lambda x: scipy.ndimage.convolve(x, SQUARE, mode=boundary), (5, 4)),
        )
        for boundary in ("wrap", "reflect")
    },
    "kronecker": lambda: (linops.Kronecker(A, scipy.sparse.csr_array(C)), np.kron(A, C)),
    "dense kronecker": lambda: (linops.Kronecker(B.T, np.float32(A)), np.kron(B.T, np.float32(A))),
    "vstack": lambda: (linops.VStack([A, B]), np.vstack([A, B])),
    "hstack": lambda: (linops.HStack([A, C]), np.hstack([A, C])),
    "block diagonal": lambda: (linops.BlockDiagonal([A, C]), scipy.linalg.block_diag(A, C)),
    "product": lambda: (linops.Diagonal(D) @ A @ B.T, np.diag(D) @ A @ B.T),
    "from the left": lambda: (A.T @ linops.Diagonal(D), A.T * D),
    "adjoint": lambda: (linops.VStack([A, B]).T, np.vstack([A, B]).T),
    "low rank": lambda: (linops.LowRankPlusDiagonal(C, D), C @ C.T + np.diag(D)),
}


@pytest.mark.parametrize("name", MAPS)
def test_products_match_the_matrix(name, rng):
    G, M = MAPS[name]()
    x, y = rng.standard_normal(M.shape[1]), rng.standard_normal(M.shape[0])
    assert G.shape == M.shape
    assert_allclose(G @ x, M @ x, atol=1e-11)
    assert_allclose(G.T @ y, M.T @ y, atol=1e-11)
    assert_allclose(pickle.loads(pickle.dumps(G)).toarray(), M, atol=1e-11)


@pytest.mark.parametrize("name", MAPS)
def test_solves_like_the_matrix(name, rng):
    G, M = MAPS[name]()
    b, c = rng.standard_normal(M.shape[0]), rng.standard_normal(M.shape[1])
    ridge = ps.SquaredError(c)
    expected = np.linalg.solve(M.T @ M + np.eye(c.size), M.T @ b + c)
    assert_allclose(ps.solve(ps.SquaredError(b) @ G + ridge, tol=1e-9).x, expected, atol=1e-6)
    free, stored = (ps.solve(ps.AbsoluteError(b) @ H + ridge, tol=1e-9) for H in (G, M))
    assert_allclose(free.x, stored.x, atol=1e-5)


@pytest.mark.parametrize(
    ("shape", "extent", "separable"),
    [
        ((150, 131), (3, 4), False),  # these slide, in several bands
        ((150, 131), (13, 9), True),
        ((40_000,), (9,), False),
        ((64, 60), (21, 20), False),  # and these are cheaper by FFT
        ((67, 49), (30, 25), False),
        ((4001,), (900,), False),
        ((20, 18, 15), (9, 8, 7), False),
    ],
)
@pytest.mark.parametrize("mode", ["same", "full", "valid"])
@pytest.mark.parametrize("boundary", ["zero", "wrap", "reflect"])
def test_large_convolutions(shape, extent, separable, mode, boundary, rng):
    kernel = np.outer(*map(rng.random, extent)) if separable else rng.standard_normal(extent)
    G, x = linops.Convolution(kernel, shape, mode, boundary), rng.standard_normal(shape)
    widths = [
        {"same": (k // 2, (k - 1) // 2), "full": (k - 1, k - 1)}.get(mode, (0, 0)) for k in extent
    ]
    padded = np.pad(
        x, widths, {"zero": "constant", "wrap": "wrap", "reflect": "symmetric"}[boundary]
    )
    expected = scipy.signal.fftconvolve(padded, kernel, "valid").ravel()
    assert_allclose(G @ x.ravel(), expected, atol=1e-11)
    y = rng.standard_normal(expected.size)
    assert_allclose((G.T @ y) @ x.ravel(), y @ expected, atol=1e-8)


@pytest.mark.parametrize("shape", [(1, 1), (3, 700), (701, 5), (517, 517)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "form", [np.array, np.asfortranarray, scipy.sparse.csr_array, scipy.sparse.csc_array]
)
def test_matrix_kernels(shape, dtype, form, rng):
    M = rng.standard_normal(shape).astype(dtype)
    P = (M.T @ M + (M.T @ M).T).astype(dtype)
    for density in (1, 0.02):
        x = rng.standard_normal(shape[1]) * (rng.random(shape[1]) < density)
        expected = M.T.astype(float) @ (M.astype(float) @ x)
        assert_allclose((ps.SquaredError() @ form(M)).grad(x), expected, atol=1e-9)
        assert_allclose(ps.Quadratic(form(P)).grad(x), P.astype(float) @ x, atol=1e-9)


@pytest.mark.parametrize(
    "build",
    [
        lambda: linops.Selection([6], 6),
        lambda: linops.Selection([-1], 6),
        lambda: linops.Selection([True], 6),
        lambda: linops.Diagonal([1, np.nan]),
        lambda: linops.Difference(3, order=5),
        lambda: linops.Gradient((0, 2)),
        lambda: linops.Gradient((2**30, 2**30)),
        lambda: linops.Convolution(KERNEL, 5),
        lambda: linops.Convolution(KERNEL, (2, 2), "valid"),
        lambda: linops.VStack([A, C]),
        lambda: linops.HStack([]),
        lambda: linops.Product(A, C),
        lambda: linops.LowRankPlusDiagonal(C, -D),
        lambda: linops.Identity(3) @ np.ones(4),
    ],
)
def test_bad_maps(build):
    with pytest.raises(ValueError, match=r"^[A-Z]\w+: "):
        build()
