"""Far more threads than cores, which cut the work in ways that two do not."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import psplit as ps


def sparse(rng):
    where = rng.integers(20_000, size=300_000), rng.integers(60_000, size=300_000)
    A = scipy.sparse.csr_array((rng.standard_normal(300_000), where), (20_000, 60_000))
    return ps.SquaredError(rng.random(20_000)) @ A + ps.L2(3.0)


def dense(rng):
    F = rng.standard_normal((800, 800))
    return ps.Quadratic(F @ F.T, rng.standard_normal(800)) + ps.Box(-1, 1) @ F[:50]


def tall(rng):
    return ps.Logistic(rng.choice([-1, 1], 20_000)) @ rng.standard_normal((20_000, 30))


def image(rng):
    return ps.SquaredError(rng.random(300 * 300)) + ps.TotalVariation((300, 300), 0.1)


def spectral(rng):
    return ps.SquaredError(rng.random(400 * 450)) + ps.NuclearNorm((400, 450), 5.0)


def test_a_sparse_factor_repeats_to_the_bit(rng):
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(90, 90))
    grid = scipy.sparse.kronsum(line, line, "csr")
    problem = ps.Linear(-rng.random(8100)) + ps.Box(0) + ps.Box(upper=1) @ grid
    first, *rest = (ps.solve(problem, threads=threads) for threads in (1, 2, 64))
    assert first.status == "solved"
    assert "interior point" in first.plan
    for result in rest:
        assert_array_equal(result.x, first.x)


@pytest.mark.parametrize("build", [sparse, dense, tall, image, spectral])
def test_one_solve_repeats_to_the_bit(build, rng):
    problem, steps = build(rng), 2 if build is spectral else 12
    first, *rest = (
        ps.solve(problem, threads=threads, tol=0, max_iter=steps).x for threads in (1, 64, 256)
    )
    for x in rest:
        assert_array_equal(x, first)


@pytest.mark.parametrize("n", [383, 384, 450])
def test_the_shared_reduction_finds_the_eigenvectors(n, rng):
    M = rng.standard_normal((n, n))
    values, vectors = np.linalg.eigh(M + M.T)
    nearest = vectors * np.maximum(values, 0) @ vectors.T
    assert_allclose(ps.PSDCone(n).prox((M + M.T).ravel()), nearest.ravel(), atol=1e-11)
