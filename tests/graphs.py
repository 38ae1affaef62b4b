"""For each row of the catalogue, a point (v, y) on the graph of its subdifferential.

A row takes a generator and a point v. It chooses the data of a function f, and returns a `Piece`
with a subgradient y of f at v. All is in closed form: psplit only receives the data. `point` draws
a v that has the row's structure: zeros, ties, a low rank. The rows in `FITTED` can also be given y,
and then choose their targets and weights to suit it.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse
from numpy.linalg import norm

import psplit as ps
from tests.catalogue import half_deviance
from tests.grading import EPS

ROWS, _POINTS = {}, {}
FITTED = []  # take any y; their first `firm` entries of y lie inside the conjugate's domain
PICKY = []  # hold only at a v of their own drawing
FREEING = ("l1", "elastic_net", "group_l2", "box")  # can leave the last coordinate `free`
TILTED = ("linear", "quadratic", "neg_log_det")  # may have no lower bound
SYMMETRIC = ("neg_log_det", "psd_cone")
_ZERO = 1e-12  # a singular value or a slack below this was planted as zero


@dataclasses.dataclass
class Piece:
    y: np.ndarray
    value: Callable  # f(v), without its constraints
    make: Callable  # s -> the term f(u / s); if it `shifts`, (s, o) -> the term f(u / s - o)
    units: str = "each"  # s may be a vector; "one": only a number; "none": only 1
    shifts: bool = False
    excess: Callable | None = None  # (v, the scale of each entry) -> the relative violations
    level_free: bool = False  # adding one number to all of v changes nothing
    noise: float = 0.0  # the rounding error of f(v) in float64, where its own sums cancel


def row(point=None, kind=None):
    def add(build):
        ROWS[build.__name__] = build
        _POINTS[build.__name__] = point or _gaussian
        if kind is not None:
            kind.append(build.__name__)
        return build

    return add


def point(name, rng, n):
    return _POINTS[name](rng, n)


def has_own_point(name):
    return _POINTS[name] is not _gaussian


def _gaussian(rng, n):
    return rng.standard_normal(n)


def _positive(rng, n):
    return np.exp(rng.standard_normal(n) / 2)


def _sparse(rng, n):
    return rng.standard_normal(n) * (rng.random(n) < rng.uniform(0.1, 0.8))


def _sparse_positive(rng, n):
    return np.abs(_sparse(rng, n)) + (np.arange(n) == rng.integers(n))


def _runs_of_zeros(rng, n):
    return rng.standard_normal(n) * np.repeat(rng.random(n) < 0.5, 4)[:n]


def _maybe_zero(rng, n):
    return rng.standard_normal(n) * (rng.random() < 0.8)


def _clipped(rng, n):
    return np.clip(rng.standard_normal(n), rng.choice([0, -0.5]), 1)


def _tied(rng, n):
    v = np.round(2 * rng.standard_normal(n)) / 2
    return v if v.any() else v + 1


def _steps(rng, n):
    return rng.standard_normal(n)[np.cumsum(rng.random(n) < 0.25) % n]


def _patches(rng, n):
    k = math.isqrt(n)
    down, across = np.cumsum(rng.random((2, k)) < 0.35, axis=1) % k
    return rng.standard_normal((k, k))[np.ix_(down, across)].ravel()


def _factor(rng, n):
    k = math.isqrt(n)
    F = rng.standard_normal((k, rng.integers(1, k + 1)))
    return F / F.shape[1] ** 0.25


def _low_rank(rng, n):
    F = _factor(rng, n)
    return (F @ rng.permuted(F, axis=0).T).ravel()


def _semidefinite(rng, n):
    F = _factor(rng, n)
    return _symmetric_part(F @ F.T).ravel()


def _definite(rng, n):
    return _semidefinite(rng, n) + rng.uniform(0.1, 1) * np.eye(math.isqrt(n)).ravel()


def _margins(rng, n):
    """Over a third lie exactly on the hinge's margin, from the first on."""
    v = 1.5 * rng.standard_normal(n)
    v[: n // 3 + 1] = np.sign(v[: n // 3 + 1])
    return v


def _in_cone(rng, n):
    v = rng.standard_normal(n)
    v[0] = norm(v[1:]) * rng.choice([1, 1, 1, 1.5])
    return v * (rng.random() < 0.85)


def _monotone(rng, n):
    return np.sort(_steps(rng, n)) * rng.choice([-1, 1])


def _square(v):
    return np.asarray(v, float).reshape((math.isqrt(v.size),) * 2)


def _symmetric_part(V):
    return (V + V.T) / 2


def _length(v):
    return np.sqrt(np.sum(v * v))


def _weights(rng, n):
    return rng.uniform(0.2, 2) if rng.random() < 0.5 else rng.uniform(0.2, 2, n)


def _dual(rng, v, y):
    return rng.standard_normal(v.size) if y is None else y


def _sign(rng, v):
    """A subgradient of |v|. At a zero, one in twenty is degenerate: at the end of its range."""
    return np.where(v == 0, np.clip(rng.uniform(-1.05, 1.05, v.shape), -1, 1), np.sign(v))


def _direction(rng, V):
    """A subgradient of the norm of each column."""
    lengths, other = norm(V, axis=0), rng.standard_normal(V.shape)
    other *= _sign(rng, 0 * lengths) / norm(other, axis=0)
    return np.where(lengths > 0, V / np.where(lengths > 0, lengths, 1), other)


def _multipliers(rng, active):
    """Positive where a constraint is active, but for one in twenty."""
    return active * rng.uniform(0.1, 2, np.shape(active)) * (rng.random(np.shape(active)) < 0.95)


def _slack(rng):
    """Return the slack of one constraint, and its multiplier."""
    slack = rng.uniform(0.1, 1) * (rng.random() < 0.2)
    return slack, float(_multipliers(rng, slack == 0))


def _undiff(flow, axis=0):
    """The adjoint of `np.diff`."""
    return -np.diff(flow, axis=axis, prepend=0, append=0)


# Losses


@row()
def quadratic(rng, v, y=None, P=None):
    n, y = v.size, _dual(rng, v, y)
    if P is None:  # on a grid, so that a singular P is exactly semidefinite
        k = rng.choice([n // 2, 2 * n])
        if n <= 100:
            F = rng.integers(-8, 9, (k, n)) / 2.0 ** (2 + n.bit_length() // 2)
        else:
            bands = rng.integers(-8, 9, (2, n)) / 8
            F = scipy.sparse.dia_array((bands, [0, 1]), shape=(k, n)).tocsr()
        P = F.T @ F
    q = (y - P @ v.astype(np.longdouble)).astype(float)

    def make(s):
        inverse = np.ones(n) / s
        scaled = P * inverse * inverse[:, None]
        return ps.Quadratic(scaled.tocsr() if scipy.sparse.issparse(P) else scaled, q / s)

    noise = EPS * (abs(v) @ (abs(P) @ abs(v) + abs(q)))
    return Piece(y, lambda u: u @ (P @ u) / 2 + q @ u, make, noise=noise)


@row()
def factor_model(rng, v, y=None, condition=1.0):
    y, F = _dual(rng, v, y), rng.standard_normal((v.size, 2)) / np.sqrt(v.size)
    d = rng.uniform(0.5, 1, v.size) / condition
    q = y - F @ (F.T @ v) - d * v

    def make(s):
        return ps.Quadratic(ps.linops.LowRankPlusDiagonal((F.T / s).T, d / s**2), q / s)

    return Piece(y, lambda u: (np.sum((u @ F) ** 2) + d @ u**2) / 2 + q @ u, make)


@row()
def linear(rng, v, y=None):
    c = _dual(rng, v, y)
    return Piece(c, lambda u: c @ u, lambda s: ps.Linear(c / s))


@row(kind=FITTED)
def squared_error(rng, v, y=None, firm=0):
    y, w = _dual(rng, v, y), _weights(rng, v.size)
    b = v - y / w
    return Piece(
        y,
        lambda u: np.sum(w * (u - b) ** 2) / 2,
        lambda s, o: ps.SquaredError((b + o) * s, w / s**2),
        shifts=True,
    )


@row(kind=FITTED)
def huber(rng, v, y=None, firm=0):
    y, delta = _dual(rng, v, y), rng.uniform(0.5, 1.5)
    outlier = (abs(y) > delta) & (np.arange(v.size) >= firm)
    w = np.where(outlier, abs(y) / delta, np.maximum(1, 1.2 * abs(y) / delta))
    b = v - y / w * (1 + outlier * rng.exponential(2, v.size))

    def value(u):
        inner = np.minimum(abs(u - b), delta)
        return w @ (inner * (abs(u - b) - inner / 2))

    return Piece(y, value, lambda s, o: ps.Huber((b + o) * s, delta * s, w / s**2), shifts=True)


def _pinball(rng, v, y, firm, tau):
    """Return weights and targets. The first `firm` residuals are zero, and a few others."""
    index = np.arange(v.size)
    kink = (index < firm) | (rng.random(v.size) < (0.02 if firm else 0.3))
    least = np.where(y > 0, y / (1 - tau), -y / tau)
    w = np.where(kink, np.maximum(1, 1.2 * least), least)
    return w, v - np.sign(y) * ~kink * rng.exponential(1, v.size)


@row(kind=FITTED)
def absolute_error(rng, v, y=None, firm=0):
    y = _dual(rng, v, y)
    w, b = _pinball(rng, v, y / 2, firm, 0.5)
    return Piece(
        y, lambda u: w @ abs(u - b), lambda s, o: ps.AbsoluteError((b + o) * s, w / s), shifts=True
    )


@row(kind=FITTED)
def quantile(rng, v, y=None, firm=0):
    y, tau = _dual(rng, v, y), rng.uniform(0.1, 0.9)
    w, b = _pinball(rng, v, y, firm, tau)
    return Piece(
        y,
        lambda u: w @ np.maximum(tau * (b - u), (tau - 1) * (b - u)),
        lambda s, o: ps.Quantile((b + o) * s, tau, w / s),
        shifts=True,
    )


@row(kind=FITTED)
def power(rng, v, y=None, firm=0):
    y, p = _dual(rng, v, y), rng.choice([1.25, 1.5, 3, 4])
    r = np.sign(y) * rng.uniform(0.3, 2, v.size)
    w, b = np.where(y == 0, 1, abs(y) / np.maximum(abs(r), 0.3) ** (p - 1)), v - r
    return Piece(
        y,
        lambda u: w @ abs(np.asarray(u - b, float)) ** p / p,
        lambda s, o: ps.Power(p, (b + o) * s, w / s**p),
        shifts=True,
    )


@row(kind=FITTED)
def logistic(rng, v, y=None, firm=0):
    y = _dual(rng, v, None) / (1 + np.exp(abs(v))) if y is None else y
    signs = np.where(y > 0, -1.0, 1.0)
    w = abs(y) * (1 + np.exp(signs * v))
    return Piece(
        y, lambda u: w @ np.logaddexp(0, -signs * u), lambda s: ps.Logistic(signs, w), "none"
    )


def _balanced(y):
    """Return class weights under which y sums to zero, as it does beside a free intercept."""
    up, down = y[y > 0].sum(), -y[y < 0].sum()
    return np.where(y > 0, down / up, 1.0) if up and down else np.ones(y.size)


@row(_margins)
def hinge(rng, v):
    signs = np.where(v > 0, 1.0, -1.0) * np.where((abs(v) != 1) & (rng.random(v.size) < 0.1), -1, 1)
    y = -signs * np.where(signs * v == 1, rng.uniform(0.1, 0.9, v.size), signs * v < 1)
    w = _balanced(y)
    return Piece(
        w * y, lambda u: w @ np.maximum(0, 1 - signs * u), lambda s: ps.Hinge(signs, w), "none"
    )


@row(lambda rng, n: np.where(np.arange(n) < n / 2, rng.uniform(-1, 1, n), rng.normal(0, 2, n)))
def squared_hinge(rng, v):
    signs = np.where(v > 0, 1.0, -1.0) * np.where(rng.random(v.size) < 0.05, -1, 1)
    y = -2 * signs * np.maximum(0, 1 - signs * v)
    w = _balanced(y)
    return Piece(
        w * y,
        lambda u: w @ np.maximum(0, 1 - signs * u) ** 2,
        lambda s: ps.SquaredHinge(signs, w),
        "none",
    )


@row(kind=FITTED)
def poisson(rng, v, y=None, firm=0):
    y, mean = _dual(rng, v, y), np.exp(v)
    fewer = np.floor(mean * rng.uniform(0, 0.7, v.size))
    counts = np.where(y > 0, fewer, np.ceil(1.3 * mean) + rng.poisson(1, v.size))
    w = y / (mean - counts)
    return Piece(y, lambda u: w @ (np.exp(u) - counts * u), lambda s: ps.Poisson(counts, w), "none")


@row(kind=FITTED)
def tweedie(rng, v, y=None, firm=0):
    y, p = _dual(rng, v, y), rng.choice([1, 1.2, 1.5, 2])
    less = rng.uniform(0.1, 0.7, v.size) * (p == 2 or rng.random(v.size) < 0.5)
    amounts = np.exp(v) * np.where(y > 0, less, rng.uniform(1.3, 4, v.size))
    w = y / (np.exp(v) - amounts) * np.exp((p - 1) * v)

    def value(u):
        return w @ half_deviance(amounts, p, u)

    return Piece(y, value, lambda s: ps.Tweedie(amounts, p, w), "none")


@row(_positive, FITTED)
def poisson_identity(rng, v, y=None, firm=0):
    y = _dual(rng, v, y)
    ratio = np.where(y > 0, rng.uniform(0.1, 0.7, v.size), rng.uniform(1.4, 3, v.size))
    counts, w = ratio * v, y / (1 - ratio)
    return Piece(
        y,
        lambda u: w @ (u - counts * np.log(u)),
        lambda s: ps.Poisson(counts, w, link="identity"),
        "none",
    )


PICKY.append("poisson_identity")


@row()
def multinomial(rng, v):
    k = next(k for k in (3, 4, 5, 7, 2, v.size) if v.size % k == 0)
    V = v.reshape(-1, k)
    labels, w = np.argmax(2 * V + rng.gumbel(size=V.shape), axis=1), rng.uniform(0.2, 2, len(V))
    chosen = np.eye(k)[labels]
    y = w[:, None] * (np.exp(V - np.logaddexp.reduce(V, axis=1, keepdims=True)) - chosen)

    def value(u):
        U = u.reshape(-1, k)
        return w @ (np.logaddexp.reduce(U, axis=1) - np.sum(chosen * U, axis=1))

    return Piece(y.ravel(), value, lambda s: ps.Multinomial(labels, w, classes=k), "none")


# A user's operators


@row(kind=FITTED)
def user_smooth(rng, v, y=None, firm=0):
    """The loss sum w log cosh(v - b)."""
    y = _dual(rng, v, y)
    w = np.maximum(2, 1.2 * abs(y))
    b = v - np.arctanh(y / w)

    def value(u):
        return w @ (np.logaddexp(u - b, b - u) - np.log(2))

    return Piece(y, value, lambda s: ps.Smooth(lambda u: w * np.tanh(u - b), value), "none")


@row(kind=FITTED)
def user_prox(rng, v, y=None, firm=0):
    """The loss sum w |v - b| + (v - b)^2 / 2."""
    y, w = _dual(rng, v, y), rng.uniform(0.1, 0.5)

    def shrink(t, by):
        return np.sign(t) * np.maximum(abs(t) - by, 0)

    b = v - shrink(y, w)

    def value(u):
        return np.sum(w * abs(u - b) + (u - b) ** 2 / 2)

    def prox(t, rho):
        return b + shrink(t - b, rho * w) / (1 + rho)

    return Piece(y, value, lambda s: ps.Prox(prox, value), "none")


# Penalties


def _sparing(w, n, free):
    return w * (np.arange(n) < n - 1) if free else w


@row(_sparse)
def l1(rng, v, free=False):
    w = _sparing(_weights(rng, v.size), v.size, free)
    return Piece(w * _sign(rng, v), lambda u: np.sum(w * abs(u)), lambda s: ps.L1(w / s))


@row(_maybe_zero)
def l2(rng, v):
    w = rng.uniform(0.2, 2) * np.sqrt(v.size)
    y = w * _direction(rng, v[:, None])[:, 0]
    return Piece(y, lambda u: w * _length(u), lambda s: ps.L2(w / s), "one")


@row(lambda rng, n: np.clip(rng.standard_normal(n), -1, 1))
def l_inf(rng, v):
    w = rng.uniform(0.1, 1) * v.size
    shares = (abs(v) == abs(v).max()) * rng.uniform(0.1, 1, v.size)
    y = w * np.sign(v) * shares / shares.sum()
    return Piece(y, lambda u: w * abs(u).max(), lambda s: ps.LInf(w / s), "one")


@row(_sparse)
def elastic_net(rng, v, free=False):
    a, b = (_sparing(_weights(rng, v.size), v.size, free) for _ in range(2))
    return Piece(
        a * _sign(rng, v) + b * v,
        lambda u: np.sum(a * abs(u) + b * u**2 / 2),
        lambda s: ps.ElasticNet(a / s, b / s**2),
    )


@row(_tied)
def sorted_l1(rng, v):
    w, shares = np.sort(rng.uniform(0.1, 1.5, v.size))[::-1], np.zeros(v.size)
    for _ in range(3):  # the mean over some ways to break the ties
        shares[np.lexsort((rng.random(v.size), -abs(v)))] += w / 3
    return Piece(
        shares * _sign(rng, v),
        lambda u: w @ np.sort(abs(u))[::-1],
        lambda s: ps.SortedL1(w / s),
        "one",
    )


def _groups(rng, v, members, w, make):
    """`members` has a column of indices per group, padded with the length of v."""
    pulls = w * _direction(rng, np.append(v, 0)[members])
    y = np.bincount(members.ravel(), pulls.ravel(), v.size + 1)[:-1]

    def value(u):
        return np.sum(w * np.sqrt(np.sum(np.append(u, 0)[members] ** 2, axis=0)))

    return Piece(y, value, make, "one")


@row(_runs_of_zeros)
def group_l2(rng, v, free=False):
    n = v.size - free
    members = np.arange(0, n, 4) + np.arange(4)[:, None]
    labels, w = np.append(np.arange(n) // 4, [-1] * free), rng.uniform(0.4, 3, members.shape[1])
    members[members >= n] = v.size
    return _groups(rng, v, members, w, lambda s: ps.GroupL2(labels.astype(int), w / s))


@row(_runs_of_zeros)
def overlapping_groups(rng, v):
    members = np.minimum(np.arange(0, v.size - 1, 2) + np.arange(3)[:, None], v.size)
    groups, w = [[j for j in g if j < v.size] for g in members.T.tolist()], rng.uniform(0.2, 1)
    return _groups(rng, v, members, w, lambda s: ps.GroupL2(groups, w / s))


@row(_steps)
def variation_1d(rng, v):
    w = rng.uniform(0.1, 2)
    return Piece(
        w * _undiff(_sign(rng, np.diff(v))),
        lambda u: w * np.sum(abs(np.diff(u))),
        lambda s: ps.TotalVariation(v.size, w / s),
        "one",
        level_free=True,
    )


def _variation(rng, v, isotropic):
    w, k = rng.uniform(0.1, 1), math.isqrt(v.size)

    def gradient(u):
        U = u.reshape(k, k)
        down, across = np.diff(U, axis=0, append=U[-1:]), np.diff(U, axis=1, append=U[:, -1:])
        return np.array([down.ravel(), across.ravel()])

    def value(u):
        D = gradient(u)
        return w * np.sum(np.hypot(*D) if isotropic else abs(D))

    down, across = (_direction if isotropic else _sign)(rng, gradient(v)).reshape(2, k, k)
    y = w * (_undiff(down[:-1], 0) + _undiff(across[:, :-1], 1)).ravel()
    return Piece(
        y, value, lambda s: ps.TotalVariation((k, k), w / s, isotropic), "one", level_free=True
    )


@row(_patches)
def variation_2d(rng, v):
    return _variation(rng, v, True)


@row(_patches)
def anisotropic_variation(rng, v):
    return _variation(rng, v, False)


def _nuclear(u):
    return norm(_square(u), "nuc")


def _nuclear_direction(rng, v):
    U, sigma, Vt = np.linalg.svd(_square(v))
    return (U * abs(_sign(rng, sigma * (sigma > _ZERO))) @ Vt).ravel()


@row(_low_rank)
def nuclear_norm(rng, v):
    w, shape = rng.uniform(0.2, 2) * v.size**0.25, _square(v).shape
    y = w * _nuclear_direction(rng, v)
    return Piece(y, lambda u: w * _nuclear(u), lambda s: ps.NuclearNorm(shape, w / s), "one")


@row(_positive, PICKY)
def neg_entropy(rng, v):
    w = _weights(rng, v.size)
    return Piece(
        w * (1 + np.log(v)),
        lambda u: np.sum(w * np.maximum(u, 0) * np.log(np.where(u > 0, u, 1))),
        lambda s: ps.NegEntropy(w),
        "none",
        excess=lambda u, scale: -u / scale,
    )


def _asymmetry(u, scale):
    return (abs(_square(u) - _square(u).T) / (_square(scale) + _square(scale).T)).ravel()


@row(_definite, PICKY)
def neg_log_det(rng, v):
    w, V = rng.uniform(0.2, 2), _square(v)

    def value(u):
        spectrum = np.linalg.eigvalsh(_symmetric_part(_square(u)))
        return -w * np.log(spectrum).sum() if spectrum[0] > 0 else np.inf

    y = -w * np.linalg.inv(V).ravel()
    return Piece(y, value, lambda s: ps.NegLogDet(len(V), w), "none", excess=_asymmetry)


@row()
def shifted(rng, v):
    c = v - _maybe_zero(rng, v.size)
    w = rng.uniform(0.2, 2) * np.sqrt(v.size)
    return Piece(
        w * _direction(rng, (v - c)[:, None])[:, 0],
        lambda u: w * _length(u - c),
        lambda s, o: ps.Shifted(ps.L2(w / s), (c + o) * s),
        "one",
        shifts=True,
    )


@row(_sparse)
def support_function(rng, v):
    low, high = -rng.uniform(0.1, 1, v.size), rng.uniform(0.1, 1, v.size)
    return Piece(
        (low + high + (high - low) * _sign(rng, v)) / 2,
        lambda u: np.sum(np.maximum(low * u, high * u)),
        lambda s: ps.Conjugate(ps.Box(low / s, high / s)),
    )


@row(kind=FITTED)
def conjugate_of_smooth(rng, v, y=None, firm=0):
    y, w = _dual(rng, v, y), rng.uniform(0.5, 2, v.size)
    b = y - v / w
    return Piece(
        y,
        lambda u: b @ u + np.sum(u**2 / w) / 2,
        lambda s: ps.Conjugate(ps.SquaredError(b / s, w * s**2)),
    )


@row(_sparse)
def separable_sum(rng, v):
    k = v.size // 2
    head, tail = l1(rng, v[:k]), l2(rng, v[k:])
    return Piece(
        np.append(head.y, tail.y),
        lambda u: head.value(u[:k]) + tail.value(u[k:]),
        lambda s: ps.SeparableSum(
            [(slice(k), head.make(s)), (slice(k, v.size), tail.make(s))], v.size
        ),
        "one",
    )


@row(_sparse)
def scaled(rng, v):
    c = rng.uniform(0.1, 2)
    return Piece(c * _sign(rng, v), lambda u: c * np.sum(abs(u)), lambda s: c / s * ps.L1(), "one")


# Sets. The scale of a row is the sum of the sizes of what it adds up, its bound included.


def _set(y, make, excess, units="one", **flags):
    return Piece(y, lambda u: 0.0, make, units, excess=excess, **flags)


def between(y, low, high):
    """The piece for `low <= v <= high`."""

    def excess(u, scale):
        nearest = np.clip(u, low, high)
        return abs(u - nearest) / (scale + abs(nearest))

    return _set(y, lambda s, o: ps.Box((low + o) * s, (high + o) * s), excess, "each", shifts=True)


@row(_clipped)
def box(rng, v, free=False, finite=False):
    far = 2.0 if finite else np.inf
    if rng.random() < 0.5:
        kept = v[: v.size - free]
        low, high = kept.min(), kept.max() + rng.choice([0, far])
    else:
        low, high = v + [[-1], [1]] * rng.choice([0, 0.5, 1, far], (2, v.size))
    if free:
        last = np.arange(v.size) == v.size - 1
        low, high = np.where(last, -np.inf, low), np.where(last, np.inf, high)
    return between(_multipliers(rng, v == high) - _multipliers(rng, v == low), low, high)


@row(_clipped)
def finite_box(rng, v):
    return box(rng, v, finite=True)


@row(_sparse_positive, PICKY)
def simplex(rng, v):
    total = v.sum()
    return _set(
        rng.standard_normal() - _multipliers(rng, v == 0),
        lambda s: ps.Simplex(total * s),
        lambda u, scale: np.append(-u / scale, abs(u.sum() - total) / (scale.sum() + total)),
    )


def below(a, b, multiplier):
    """The piece for `a'v <= b`."""
    return _set(
        multiplier * a,
        lambda s, o: ps.Halfspace(a / s, b + np.sum(a * o)),
        lambda u, scale: (a @ u - b) / (abs(a) @ scale + abs(b)),
        "each",
        shifts=True,
    )


@row()
def halfspace(rng, v):
    a, (slack, multiplier) = rng.standard_normal(v.size), _slack(rng)
    return below(a, a @ v + slack, multiplier)


@row()
def hyperplane(rng, v):
    a = rng.standard_normal(v.size)
    b = a @ v
    return _set(
        rng.standard_normal() * a,
        lambda s, o: ps.Hyperplane(a / s, b + np.sum(a * o)),
        lambda u, scale: abs(a @ u - b) / (abs(a) @ scale + abs(b)),
        "each",
        shifts=True,
    )


@row()
def affine_set(rng, v):
    A = rng.standard_normal((math.isqrt(v.size), v.size))
    A = np.vstack([A, 2 * A[0]])
    b = np.sum(A * v, axis=1)
    return _set(
        rng.standard_normal(len(A)) @ A / np.sqrt(len(A)),
        lambda s, o: ps.AffineSet(A / s, b + np.sum(A * o, axis=1)),
        lambda u, scale: abs(A @ u - b) / (abs(A) @ scale + abs(b)),
        "each",
        shifts=True,
    )


@row(lambda rng, n: _sparse_positive(rng, n) * rng.choice([-1, 1], n))
def l1_ball(rng, v):
    slack, multiplier = _slack(rng)
    radius = abs(v).sum() * (1 + slack)
    return _set(
        multiplier * _sign(rng, v),
        lambda s: ps.L1Ball(radius * s),
        lambda u, scale: (abs(u).sum() - radius) / (scale.sum() + radius),
    )


def ball(center, radius, y):
    return _set(
        y,
        lambda s, o: ps.L2Ball(radius * s, (center + o) * s),
        lambda u, scale: (_length(u - center) - radius) / (_length(scale) + radius),
        shifts=True,
    )


@row()
def l2_ball(rng, v):
    slack, multiplier = _slack(rng)
    center = rng.choice([0, 0.3]) * rng.standard_normal(v.size)
    return ball(center, norm(v - center) * (1 + slack), multiplier * (v - center))


@row(_low_rank)
def nuclear_ball(rng, v):
    slack, multiplier = _slack(rng)
    radius, shape = _nuclear(v) * (1 + slack), _square(v).shape
    return _set(
        multiplier * v.size**0.25 * _nuclear_direction(rng, v),
        lambda s: ps.NuclearBall(shape, radius * s),
        lambda u, scale: (_nuclear(u) - radius) / (_length(scale) + radius),
    )


@row(_in_cone, PICKY)
def second_order_cone(rng, v):
    multiplier = _multipliers(rng, v[0] - norm(v[1:]) < _ZERO)
    return _set(
        multiplier * np.append(-1, _direction(rng, v[1:, None])),
        lambda s: ps.SecondOrderCone(),
        lambda u, scale: (_length(u[1:]) - u[0]) / (_length(scale[1:]) + scale[0]),
    )


@row(_semidefinite, PICKY)
def psd_cone(rng, v):
    spectrum, Q = np.linalg.eigh(_square(v))

    def excess(u, scale):
        least = np.linalg.eigvalsh(_symmetric_part(_square(u)))[0]
        return np.append(_asymmetry(u, scale), -least / _length(scale))

    y = -(Q * _multipliers(rng, spectrum < _ZERO) @ Q.T).ravel()
    return _set(y, lambda s: ps.PSDCone(len(Q)), excess)


@row(_monotone, PICKY)
def isotonic(rng, v):
    sign = 1 if v[-1] >= v[0] else -1
    return _set(
        -sign * _undiff(_multipliers(rng, np.diff(v) == 0)),
        lambda s: ps.Isotonic(sign > 0),
        lambda u, scale: -sign * np.diff(u) / (scale[1:] + scale[:-1]),
        level_free=True,
    )
