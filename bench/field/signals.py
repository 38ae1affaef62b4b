"""Series, spectra, images and signals on graphs."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.spatial
from scipy.fft import irfft2, rfft2
from scipy.sparse.linalg import splu
from scipy.special import kl_div, xlogy

import psplit as ps
from bench.field.case import Rng, conic, half_square, solving
from bench.harness import Case, at_each
from bench.workloads import Array, prices


def _banded_barrier(b: Array, D: Array, order: int, lam: float) -> Array:
    """Mehrotra's predictor and corrector on the dual of a trend filter, whose system is banded."""
    Q, Db, y = D @ D.T, D @ b, np.zeros(D.shape[0])
    band = np.array([np.r_[Q.diagonal(k), np.zeros(k)] for k in range(order + 1)])
    m1, m2 = np.maximum(Db, 0) + abs(Db).mean(), np.maximum(-Db, 0) + abs(Db).mean()

    def step(c1: Array, c2: Array) -> tuple[Array, Array, Array, float]:
        dy = scipy.linalg.cho_solve_banded((factor, True), Dx - c1 / s1 + c2 / s2)
        d1, d2 = (c1 + m1 * dy) / s1 - m1, (c2 - m2 * dy) / s2 - m2
        most = max(1, (dy / s1).max(), (-dy / s2).max(), (-d1 / m1).max(), (-d2 / m2).max())
        return dy, d1, d2, 0.99 / most

    while True:
        x = b - D.T @ y
        Dx, s1, s2 = D @ x, lam - y, lam + y
        if lam * abs(Dx).sum() - y @ Dx < 1e-5 * (half_square(x - b) + lam * abs(Dx).sum()):
            return x
        system = np.r_[band[:1] + m1 / s1 + m2 / s2, band[1:]]
        factor = scipy.linalg.cholesky_banded(system, lower=True)
        dy, d1, d2, a = step(0, 0)
        mu = m1 @ s1 + m2 @ s2
        predicted = (m1 + a * d1) @ (s1 - a * dy) + (m2 + a * d2) @ (s2 + a * dy)
        c = mu / (2 * len(y)) * (predicted / mu) ** 3
        dy, d1, d2, a = step(c + d1 * dy, c - d2 * dy)
        y, m1, m2 = y + a * dy, m1 + a * d1, m2 + a * d2


def _trend(b: Array, order: int, lam: float) -> Case:
    D = scipy.sparse.eye(len(b), format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return solving(
        lambda: ps.SquaredError(b) + ps.L1(lam) @ ps.linops.Difference(len(b), order=order),
        lambda x: half_square(x - b) + lam * abs(D @ x).sum(),
        {"NumPy barrier": lambda: _banded_barrier(b, D, order, lam)},
    )


def index_trend(rng: Rng, tiny: bool) -> Case:
    levels = np.log(prices("sp500_index").to_numpy().ravel())
    return _trend(levels[:300] if tiny else levels, 2, 100.0)


def long_trend(rng: Rng, tiny: bool) -> Case:
    t = np.linspace(0, 1, 300 if tiny else 100_000)
    return _trend(np.sin(9 * t) + abs(t - 0.4) + 0.2 * rng.standard_normal(len(t)), 2, 500.0)


def nnls(rng: Rng, tiny: bool) -> Case:
    """A spectrum as a sum of overlapping peaks."""
    m, n = (150, 60) if tiny else (2000, 600)
    A = np.exp(-(((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) / 0.02) ** 2))
    b = A @ (rng.random(n) * (rng.random(n) < 0.05)) + 0.01 * rng.standard_normal(m)
    return solving(
        lambda: ps.SquaredError(b) @ A + ps.Box(0),
        lambda x: half_square(A @ x - b),
        {"SciPy nnls": lambda: scipy.optimize.nnls(A, b, maxiter=10**5)[0]},
        lambda x: -x.min(),
    )


def graph_variation(rng: Rng, tiny: bool) -> Case:
    """Denoising a map of regions, sampled at scattered sites, each joined to its neighbours."""
    n, neighbours, lam = 80 if tiny else 20_000, 5, 0.3
    sites = rng.random((n, 2))
    nearest = scipy.spatial.KDTree(sites).query(sites, neighbours + 1)[1][:, 1:]
    pairs = np.c_[np.repeat(np.arange(n), neighbours), nearest.ravel()]
    tails, heads = np.unique(np.sort(pairs), axis=0).T
    identity = scipy.sparse.eye(n, format="csr")
    D = identity[heads] - identity[tails]
    region = scipy.spatial.KDTree(rng.random((30, 2))).query(sites)[1]
    b = rng.standard_normal(30)[region] + 0.5 * rng.standard_normal(n)

    def admm(steps: int, rho: float = 3.0) -> Array:
        Dt = D.T.tocsr()
        system = (identity + rho * Dt @ D).tocsc()
        factor = splu(system, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        z = u = np.zeros(len(heads))
        for _ in range(steps):
            x = factor.solve(b + rho * (Dt @ (z - u)))
            t = 1.8 * (D @ x) - 0.8 * z + u
            u = np.clip(t, -lam / rho, lam / rho)
            z = t - u
        return x

    def model(cp: Any) -> tuple[Any, list[Any], Any]:
        x = cp.Variable(n)
        return cp.sum_squares(x - b) / 2 + lam * cp.norm1(D @ x), [], x

    return solving(
        lambda: ps.SquaredError(b) + ps.L1(lam) @ D,
        lambda x: half_square(x - b) + lam * abs(D @ x).sum(),
        at_each("SciPy ADMM, {} steps", admm, 50, 100, 200, 400) | conic(model, "CLARABEL"),
    )


class _Picture:
    """The camera man, with the blur and the differences that a Fourier transform makes diagonal.

    Differences wrap around, and those that do carry no weight.
    """

    def __init__(self, tiny: bool) -> None:
        from skimage import data

        stride = 32 if tiny else 2
        self.image = data.camera()[::stride, ::stride] / 255
        self.shape = shape = self.image.shape
        bell = np.exp(-(np.arange(-6, 7) ** 2) / 8)
        self.kernel = np.outer(bell, bell) / bell.sum() ** 2
        padded = np.zeros(shape)
        padded[:13, :13] = self.kernel
        self.K = rfft2(np.roll(padded, (-6, -6), (0, 1)))
        down, across = (2 - 2 * np.cos(2 * np.pi * np.arange(k) / k) for k in shape)
        self.laplacian = down[:, None] + across[: self.K.shape[1]]
        self.inside = np.ones((2, *shape))
        self.inside[0, -1] = self.inside[1, :, -1] = 0

    def blur(self, x: Array) -> Array:
        return irfft2(self.K * rfft2(x.reshape(self.shape)), self.shape)

    def convolution(self) -> ps.linops.Convolution:
        return ps.linops.Convolution(self.kernel, self.shape, boundary="wrap")

    def gradient(self, x: Array) -> Array:
        return np.array([np.roll(x, -1, 0) - x, np.roll(x, -1, 1) - x])

    def adjoint(self, d: Array) -> Array:
        return np.roll(d[0], 1, 0) - d[0] + np.roll(d[1], 1, 1) - d[1]

    def variation(self, x: Array) -> float:
        return np.sqrt((self.inside * self.gradient(x.reshape(self.shape)) ** 2).sum(0)).sum()

    def into_balls(self, t: Array, radius: float) -> Array:
        lengths = np.sqrt((t * t * self.inside).sum(0))
        return t * self.inside * np.minimum(1, radius / np.maximum(lengths, 1e-300))


def deblur(rng: Rng, tiny: bool) -> Case:
    p, lam = _Picture(tiny), 5e-4
    b = p.blur(p.image) + 0.01 * rng.standard_normal(p.shape)

    def admm(steps: int, rho: float = 0.01) -> Array:
        inverse, Kb = 1 / (abs(p.K) ** 2 + rho * p.laplacian), p.K.conj() * rfft2(b)
        z = u = 0 * p.inside
        for _ in range(steps):
            x = irfft2(inverse * (Kb + rho * rfft2(p.adjoint(z - u))), p.shape)
            t = 1.8 * p.gradient(x) - 0.8 * z + u
            u = p.into_balls(t, lam / rho)
            z = t - u
        return x.ravel()

    return solving(
        lambda: ps.SquaredError(b.ravel()) @ p.convolution() + ps.TotalVariation(p.shape, lam),
        lambda x: half_square(p.blur(x) - b) + lam * p.variation(x),
        at_each("NumPy ADMM, {} steps", admm, 120, 400),
    )


def inpainting(rng: Rng, tiny: bool) -> Case:
    """The image of least total variation through three pixels in ten."""
    p = _Picture(tiny)
    known = rng.random(p.shape) < 0.3
    lower, upper = (np.where(known, p.image, bound) for bound in (0.0, 1.0))

    def chambolle_pock(steps: int, tau: float = 0.02) -> Array:
        x, y = np.where(known, p.image, p.image[known].mean()), 0 * p.inside
        for _ in range(steps):
            new_x = np.clip(x - tau * p.adjoint(y), lower, upper)
            new_y = p.into_balls(y + p.gradient(2 * new_x - x) / (8 * tau), 1)
            x, y = x + 1.9 * (new_x - x), y + 1.9 * (new_y - y)
        return new_x.ravel()

    return solving(
        lambda: ps.TotalVariation(p.shape) + ps.Box(lower.ravel(), upper.ravel()),
        p.variation,
        at_each("NumPy Chambolle-Pock, {} steps", chambolle_pock, 250, 500, 1000, 2000),
        lambda x: np.maximum(lower.ravel() - x, x - upper.ravel()).max(),
    )


def photon_deblur(rng: Rng, tiny: bool) -> Case:
    """Deblurring counts of photons. The objective is the deviance, which is 0 for a perfect fit."""
    p, lam = _Picture(tiny), 0.02
    counts = rng.poisson(p.blur(10 + 200 * p.image)).astype(float)
    saturated = (counts - xlogy(counts, counts)).sum()

    def problem() -> ps.Problem:
        fit = ps.Poisson(counts.ravel(), link="identity") @ p.convolution()
        return fit + ps.TotalVariation(p.shape, lam) + ps.Box(0) + -saturated

    def admm(steps: int, fit: float = 0.01, edge: float = 0.003, sign: float = 1e-4) -> Array:
        """Splits off the blurred image, the differences and the image, each with its own weight."""
        inverse = 1 / (fit * abs(p.K) ** 2 + edge * p.laplacian + sign)
        mean = positive = counts
        u_mean = u_positive = 0 * counts
        z = u = 0 * p.inside
        for _ in range(steps):
            rest = edge * p.adjoint(z - u) + sign * (positive - u_positive)
            spectrum = inverse * (fit * p.K.conj() * rfft2(mean - u_mean) + rfft2(rest))
            x = irfft2(spectrum, p.shape)
            t = 1.8 * irfft2(p.K * spectrum, p.shape) - 0.8 * mean + u_mean
            mean = (t - 1 / fit + np.sqrt((t - 1 / fit) ** 2 + 4 * counts / fit)) / 2
            u_mean = t - mean
            t = 1.8 * p.gradient(x) - 0.8 * z + u
            u = p.into_balls(t, lam / edge)
            z = t - u
            t = 1.8 * x - 0.8 * positive + u_positive
            positive, u_positive = np.maximum(t, 0), np.minimum(t, 0)
        return np.maximum(x, 0).ravel()

    return solving(
        problem,
        lambda x: kl_div(counts, p.blur(x)).sum() + lam * p.variation(x),
        at_each("NumPy ADMM, {} steps", admm, 75, 150, 300, 600, 1200),
        lambda x: -x.min(),
    )
