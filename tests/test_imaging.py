"""Inverse problems of real size, whose data are made to fit a chosen solution."""

import functools

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse

import psplit as ps
from tests import grading

assert_optimal = functools.partial(grading.assert_optimal, slack=1e-9)


@pytest.mark.parametrize("boundary", ["zero", "wrap", "reflect"])
@pytest.mark.parametrize(("shape", "taps"), [((20_000,), (41,)), ((120, 150), (7, 9))])
def test_spikes_behind_a_convolution_keep_a_working_set(shape, taps, boundary, rng):
    kernel, mode = rng.standard_normal(taps), {"zero": "constant"}.get(boundary, boundary)
    best = rng.uniform(1, 2, shape) * (rng.random(shape) < 0.002)
    best.flat[[0, -1]] = 1  # at the edges, where the boundary counts
    b = scipy.ndimage.convolve(best, kernel, mode=mode)
    # The fit is exact at `best`, so the slope there is that of the linear term, which L1 cancels.
    c = np.where(best > 0, -1, rng.uniform(-0.9, 0.9, shape))
    blur = ps.linops.Convolution(kernel, shape, boundary=boundary)
    result = ps.solve(ps.SquaredError(b.ravel()) @ blur + ps.Linear(c.ravel()) + ps.L1() + 1.0)
    x = result.x.reshape(shape)
    misfit = scipy.ndimage.convolve(x, kernel, mode=mode) - b
    assert "working_set" in result.plan
    assert result.lower_bound is not None
    assert_optimal(result, (misfit**2).sum() / 2 + (c * x + abs(x)).sum() + 1, 1)


def projections(side, angles):
    """Each pixel is shared between the two nearest of each angle's parallel rays."""
    i, j = np.mgrid[:side, :side].reshape(2, -1) - (side - 1) / 2
    pixels, views = np.tile(np.arange(side**2), 2), []
    for angle in np.linspace(0, np.pi, angles, endpoint=False):
        ray, share = np.divmod(i * np.cos(angle) + j * np.sin(angle) + side, 1)
        entries = np.r_[1 - share, share], (np.r_[ray, ray + 1].astype(int), pixels)
        views.append(scipy.sparse.csr_array(entries, (2 * side, side**2)))
    return scipy.sparse.vstack(views).tocsr()


SIDE = 96


def differences(x):
    image = x.reshape(SIDE, SIDE)
    return np.array([np.diff(image, axis=k, append=image.take([-1], k)) for k in (0, 1)])


def discs():
    radius = np.hypot(*(np.mgrid[:SIDE, :SIDE] - SIDE / 2))
    return (1.0 * (radius < 35) + (radius < 12)).ravel()


def test_tomography_with_a_dark_background(rng):
    A, best = projections(SIDE, 24), discs()
    duals = differences(best) / np.maximum(np.hypot(*differences(best)), 1e-300)
    pull = -(np.diff(duals[0], axis=0, prepend=0) + np.diff(duals[1], axis=1, prepend=0)).ravel()
    # Duals of all sizes hold the background at zero.
    c = (best == 0) * 10 ** rng.uniform(-6, 0, best.size) - pull
    b = A @ best
    fit = ps.SquaredError(b) @ A + ps.Linear(c) + 500.0
    result = ps.solve(fit + ps.TotalVariation((SIDE, SIDE)) + ps.Box(0), max_iter=400)
    x = result.x
    value = ((A @ x - b) ** 2).sum() / 2 + c @ x + np.hypot(*differences(x)).sum() + 500
    assert x.min() >= 0
    assert_optimal(result, value, 500, bounded=False)


def test_noisy_tomography_is_bounded_from_below(rng):
    A = projections(SIDE, 40)
    b = A @ discs() + 0.3 * rng.standard_normal(A.shape[0])
    problem = ps.SquaredError(b) @ A + ps.TotalVariation((SIDE, SIDE)) + ps.Box(0)
    result = ps.solve(problem, max_iter=150)
    value = ((A @ result.x - b) ** 2).sum() / 2 + np.hypot(*differences(result.x)).sum()
    assert result.status == "solved", result.message
    assert 0.975 * value <= result.lower_bound <= value
