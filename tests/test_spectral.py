"""The functions of a spectrum against NumPy, on every path by which they are computed."""

import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

import psplit as ps

SHAPES = [(1, 1), (1, 300), (300, 1), (5, 3), (3, 9), (40, 40), (45, 60), (400, 70), (70, 400)]
SPECTRA = {
    "even": lambda k: np.linspace(1, 0.1, k),
    "equal": np.ones,
    "low rank": lambda k: 1.0 * (np.arange(k) < 3),
    "half rank": lambda k: np.linspace(1, 0.5, k) * (np.arange(k) <= k // 2),
    "deficient": lambda k: np.linspace(1, 0.5, k) * (np.arange(k) < max(k - 2, 1)),
    "noisy": lambda k: np.linspace(1, 0.3, k) * np.where(np.arange(k) < 4, 1, 1e-5),
    "spread": lambda k: np.geomspace(1, 1e-15, k),
    "zero": np.zeros,
}
every_spectrum = pytest.mark.parametrize("spectrum", SPECTRA)
every_shape = pytest.mark.parametrize("shape", SHAPES, ids=str)


@pytest.fixture(autouse=True, scope="module")
def _one_blas_thread():
    """As in a solve: BLAS's own threads would spin against the core's."""
    with threadpool_limits(1, "blas"):
        yield


def factors(shape, spectrum):
    rng, k = np.random.default_rng(0), min(shape)
    U, V = (np.linalg.qr(rng.standard_normal((extent, k)))[0] for extent in shape)
    return U, SPECTRA[spectrum](k), V


def matrix(U, s, V):
    return ((U * s) @ V.T).ravel()


@every_shape
@every_spectrum
def test_nuclear_norm(shape, spectrum):
    U, s, V = factors(shape, spectrum)
    term, t = ps.NuclearNorm(shape), matrix(U, s, V)
    for unit in (1, 1e-170, 1e-90, 1e90, 1e170):
        assert term(unit * t) / unit == pytest.approx(s.sum(), rel=1e-12)
        for step in (2, 0.95, 0.4, 2e-3, 6e-6, 1e-9, 1e-20):
            x = term.prox(unit * t, unit * step) / unit
            assert norm(x - matrix(U, np.maximum(s - step, 0), V)) <= 2e-12


@every_shape
@every_spectrum
def test_nuclear_ball(shape, spectrum):
    U, s, V = factors(shape, spectrum)
    for step in (2, 1 - 1e-9, 0.4, 2e-3, 6e-6, 1e-9, 0):
        kept = np.maximum(s - step, 0)
        term = ps.NuclearBall(shape, kept.sum() + (step == 0))
        x = term.prox(matrix(U, s, V))
        assert norm(x - matrix(U, kept, V)) <= 1e-11
        assert term(x) == 0


@pytest.mark.parametrize("n", [1, 2, 9, 70])
@every_spectrum
def test_eigenvalue_functions(n, spectrum):
    V, s, _ = factors((n, n), spectrum)
    skew = np.subtract.outer(np.arange(n), np.arange(n)).ravel() / n
    for shift in (-0.5, 0, 0.15, 0.5, 0.95, 2):
        for e in (s - shift, shift - s):
            t = matrix(V, e, V) + skew
            x = ps.PSDCone(n).prox(t)
            assert norm(x - matrix(V, np.maximum(e, 0), V)) <= 1e-12
            assert_array_equal(x, x.reshape(n, n).T.ravel())
            lifted = (e + np.sqrt(e * e + 4 * 0.6)) / 2
            term = ps.NegLogDet(n, 2)
            x = term.prox(t, 0.3)
            assert norm(x - matrix(V, lifted, V)) <= 1e-12
            assert term(x) == pytest.approx(-2 * np.log(lifted).sum(), rel=1e-12, abs=1e-12)
    assert ps.NegLogDet(n)(matrix(V, s - s[-1] - 1e-6, V)) == np.inf


def test_log_det_is_accurate_in_uneven_units():
    C = np.corrcoef(np.random.default_rng(0).standard_normal((8, 50)))
    s = np.geomspace(1e-8, 1e6, 8)
    expected = -np.linalg.slogdet(C)[1] - 2 * np.log(s).sum()
    assert ps.NegLogDet(8)((C * np.outer(s, s)).ravel()) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    "term", [ps.NuclearNorm((320, 80), 15), ps.NuclearBall((80, 320), 40), ps.NegLogDet(160)]
)
def test_threads_change_no_bit(term):
    t = np.random.default_rng(0).standard_normal(160 * 160)
    with threadpool_limits(1, "openmp"):
        alone = term.prox(t)
    assert_array_equal(term.prox(t), alone)


@pytest.mark.parametrize(
    "term",
    [ps.NuclearNorm((12, 27), 4), ps.NuclearBall((27, 12), 9), ps.NegLogDet(18), ps.PSDCone(18)],
)
def test_bound_is_tight_and_below_the_optimum(term):
    t = np.random.default_rng(0).standard_normal(18 * 18)
    x = term.prox(t)
    best = term(x) + norm(x - t) ** 2 / 2
    result = ps.solve(ps.SquaredError(t) + term, tol=1e-9)
    assert_allclose(result.x, x, atol=1e-6)
    assert best - 1e-6 * abs(best) <= result.lower_bound <= best + 1e-13 * abs(best)


def test_the_nearest_correlation_matrix_needs_few_decompositions(rng):
    n = 120
    F = rng.standard_normal((n, 30))
    F /= np.linalg.norm(F, axis=1, keepdims=True)
    outside = scipy.linalg.null_space(F.T)
    # Less a semidefinite matrix that is orthogonal to it, and any diagonal, F F' is still nearest.
    given = F @ F.T - (outside * rng.random(n - 30)) @ outside.T + np.diag(rng.standard_normal(n))
    free = np.where(np.eye(n) > 0, 0, np.inf).ravel()
    problem = ps.SquaredError(given.ravel()) + ps.PSDCone(n) + ps.Box(1 - free, 1 + free)
    fast, plain = ps.solve(problem), ps.solve(problem, disable="acceleration")
    assert fast.objective == pytest.approx(np.sum((F @ F.T - given) ** 2) / 2, rel=1e-4)
    assert fast.iterations < plain.iterations
