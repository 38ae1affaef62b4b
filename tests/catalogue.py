"""One row per operator: how to make a random one, and the same function in CVXPY.

A row takes a generator, a length n that is a square, and a unit s. It returns the term f(v / s),
and the twin of f: a function of a CVXPY vector that gives an expression, or a list of constraints.
"""

import contextlib
import math
import warnings

import numpy as np

import psplit as ps

with contextlib.suppress(ImportError):  # only the twins need it
    import cvxpy as cp

ROWS = {}
LOSSES, PENALTIES, SETS = [], [], []
UNDRAWN = {}  # random problems leave these out, so that a seed keeps the problem that it had


def row(kind):
    def add(build):
        ROWS[build.__name__] = build
        kind.append(build.__name__)
        return build

    return add


def in_turn(name, seed):
    """Tweedie's loss takes the place of Poisson's in half of the problems."""
    return "tweedie" if name == "poisson" and seed % 4 < 2 else name


def _weights(rng, n):
    """One number, or a vector with some zeros."""
    return rng.uniform(0.2, 2) if rng.random() < 0.4 else rng.uniform(0.2, 2, n) * _most(rng, n)


def _most(rng, n):
    return (rng.random(n) < 0.9) | (np.arange(n) == 0)


def _signs(rng, n):
    return rng.choice([-1.0, 1.0], n)


def _total(w, terms):
    return cp.sum(cp.multiply(w, terms))


def _side(n):
    return math.isqrt(n)


def _square(v):
    return cp.reshape(v, (_side(v.size),) * 2, order="C")


def _in_units(term, n, s):
    return term if s == 1 else term @ ps.linops.Diagonal(np.full(n, 1 / s))


@row(LOSSES)
def quadratic(rng, n, s):
    F, q = rng.standard_normal((rng.choice([n // 2, 2 * n]), n)), rng.standard_normal(n)
    return ps.Quadratic(F.T @ F / s**2, q / s), lambda v: cp.sum_squares(F @ v) / 2 + q @ v


@row(LOSSES)
def factor_model(rng, n, s):
    F, d, q = rng.standard_normal((n, 2)), rng.uniform(0.1, 1, n), rng.standard_normal(n)
    term = ps.Quadratic(ps.linops.LowRankPlusDiagonal(F / s, d / s**2), q / s)
    return term, lambda v: (cp.sum_squares(F.T @ v) + _total(d, cp.square(v))) / 2 + q @ v


@row(LOSSES)
def linear(rng, n, s):
    c = rng.standard_normal(n)
    return ps.Linear(c / s), lambda v: c @ v


@row(LOSSES)
def squared_error(rng, n, s):
    b, w = rng.standard_normal(n), _weights(rng, n)
    return ps.SquaredError(b * s, w / s**2), lambda v: _total(w, cp.square(v - b)) / 2


@row(LOSSES)
def huber(rng, n, s):
    b, w, delta = rng.standard_normal(n), _weights(rng, n), rng.uniform(0.1, 1)
    return ps.Huber(b * s, delta * s, w / s**2), lambda v: _total(w, cp.huber(v - b, delta)) / 2


@row(LOSSES)
def absolute_error(rng, n, s):
    b, w = rng.standard_normal(n), _weights(rng, n)
    return ps.AbsoluteError(b * s, w / s), lambda v: _total(w, cp.abs(v - b))


@row(LOSSES)
def quantile(rng, n, s):
    b, w, tau = rng.standard_normal(n), _weights(rng, n), rng.uniform(0.1, 0.9)
    term = ps.Quantile(b * s, tau, w / s)
    return term, lambda v: _total(w, cp.maximum(tau * (b - v), (tau - 1) * (b - v)))


@row(LOSSES)
def power(rng, n, s):
    b, w, p = rng.standard_normal(n), _weights(rng, n), rng.choice([1.25, 1.5, 3, 4])
    term = ps.Power(p, b * s, w / s**p)
    return term, lambda v: _total(w, cp.power(cp.abs(v - b), p)) / p


@row(LOSSES)
def logistic(rng, n, s):
    y, w = _signs(rng, n), _weights(rng, n)
    return _in_units(ps.Logistic(y, w), n, s), lambda v: _total(w, cp.logistic(-cp.multiply(y, v)))


@row(LOSSES)
def hinge(rng, n, s):
    y, w = _signs(rng, n), _weights(rng, n)
    return _in_units(ps.Hinge(y, w), n, s), lambda v: _total(w, cp.pos(1 - cp.multiply(y, v)))


@row(LOSSES)
def squared_hinge(rng, n, s):
    y, w = _signs(rng, n), _weights(rng, n)
    term = _in_units(ps.SquaredHinge(y, w), n, s)
    return term, lambda v: _total(w, cp.square(cp.pos(1 - cp.multiply(y, v))))


@row(LOSSES)
def poisson(rng, n, s):
    y, w = rng.poisson(3, n), _weights(rng, n)

    def twin(v):  # an exponential of no weight would still stop Clarabel on its way along a ray
        return _total(w, cp.exp(cp.multiply(w > 0, v)) - cp.multiply(y, v))

    return _in_units(ps.Poisson(y, w), n, s), twin


def half_deviance(y, p, v, library=np):
    """Tweedie's, for each entry, in NumPy or in CVXPY."""
    logs = np.log(np.where(y > 0, y, 1))
    rising = v - logs if p == 2 else (library.exp((2 - p) * v) - y ** (2 - p)) / (2 - p)
    shrunk = library.exp(library.multiply((1 - p) * (y > 0), v)) - np.exp((1 - p) * logs)
    return rising + library.multiply(y, logs - v if p == 1 else shrunk / (p - 1))


def tweedie(rng, n, s):
    p, w = rng.choice([1, 1.1, 1.5, 1.8, 2]), rng.uniform(0.2, 2, n)
    y = rng.gamma(2, size=n) * (p == 2 or rng.random(n) < 0.6)

    def twin(v):
        return _total(w, half_deviance(y, p, v, cp))

    return _in_units(ps.Tweedie(y, p, w), n, s), twin


@row(LOSSES)
def poisson_identity(rng, n, s):
    y, w = 1 + rng.poisson(2, n), rng.uniform(0.2, 2, n)
    term = ps.Poisson(y * s, w / s, link="identity")
    return term, lambda v: _total(w, v - cp.multiply(y, cp.log(v) + np.log(s)))


@row(LOSSES)
def multinomial(rng, n, s):
    k = _side(n)
    y, w = rng.integers(k, size=k), _weights(rng, k)
    term = _in_units(ps.Multinomial(y, w, classes=k), n, s)
    return term, lambda v: _total(w, cp.log_sum_exp(_square(v), axis=1) - v[k * np.arange(k) + y])


@row(PENALTIES)
def l1(rng, n, s):
    w = _weights(rng, n)
    return ps.L1(w / s), lambda v: _total(w, cp.abs(v))


@row(PENALTIES)
def l2(rng, n, s):
    w = rng.uniform(0.2, 3)
    return ps.L2(w / s), lambda v: w * cp.norm(v)


@row(PENALTIES)
def l_inf(rng, n, s):
    w = rng.uniform(0.2, 5)
    return ps.LInf(w / s), lambda v: w * cp.norm_inf(v)


@row(PENALTIES)
def elastic_net(rng, n, s):
    a, b = _weights(rng, n), _weights(rng, n)
    term = ps.ElasticNet(a / s, b / s**2)
    return term, lambda v: _total(a, cp.abs(v)) + _total(b, cp.square(v)) / 2


@row(PENALTIES)
def sorted_l1(rng, n, s):
    w = np.sort(rng.choice(rng.uniform(0, 1.5, 3), n))[::-1]
    drops = -np.diff(w, append=0)
    return ps.SortedL1(w / s), lambda v: sum(
        drops[k] * cp.sum_largest(cp.abs(v), k + 1) for k in np.flatnonzero(drops).tolist()
    )


@row(PENALTIES)
def group_l2(rng, n, s):
    labels = np.append(0, rng.integers(-1, _side(n), n - 1))
    kept = np.unique(labels[labels >= 0])
    w = rng.uniform(0.2, 2, kept.size)
    return ps.GroupL2(labels, w / s), lambda v: sum(
        wg * cp.norm(v[labels == g]) for wg, g in zip(w, kept, strict=True)
    )


@row(PENALTIES)
def overlapping_groups(rng, n, s):
    groups, w = [list(range(j, min(n, j + 3))) for j in range(0, n - 1, 2)], rng.uniform(0.2, 1)
    return ps.GroupL2(groups, w / s), lambda v: w * sum(cp.norm(v[g]) for g in groups)


@row(PENALTIES)
def variation_1d(rng, n, s):
    w = rng.uniform(0.1, 1)
    return ps.TotalVariation(n, w / s), lambda v: w * cp.norm1(cp.diff(v))


def _image_differences(v):
    k = _side(v.size)
    D = np.vstack([np.diff(np.eye(k), axis=0), np.zeros(k)])
    return cp.vstack([np.kron(D, np.eye(k)) @ v, np.kron(np.eye(k), D) @ v])


@row(PENALTIES)
def variation_2d(rng, n, s):
    w = rng.uniform(0.1, 1)
    term = ps.TotalVariation((_side(n),) * 2, w / s)
    return term, lambda v: w * cp.sum(cp.norm(_image_differences(v), axis=0))


@row(PENALTIES)
def anisotropic_variation(rng, n, s):
    w = rng.uniform(0.1, 1)
    term = ps.TotalVariation((_side(n),) * 2, w / s, isotropic=False)
    return term, lambda v: w * cp.sum(cp.abs(_image_differences(v)))


@row(PENALTIES)
def nuclear_norm(rng, n, s):
    w = rng.uniform(0.2, 2)
    return ps.NuclearNorm((_side(n),) * 2, w / s), lambda v: w * cp.normNuc(_square(v))


@row(PENALTIES)
def neg_entropy(rng, n, s):
    w = rng.uniform(0.2, 2, n)
    return _in_units(ps.NegEntropy(w), n, s), lambda v: -_total(w, cp.entr(v))


@row(PENALTIES)
def neg_log_det(rng, n, s):
    w, k = rng.uniform(0.2, 2), _side(n)

    def twin(v):
        V = _square(v)
        return [-w * (cp.log_det((V + V.T) / 2) + k * np.log(s)), V == V.T]

    return ps.NegLogDet(k, w), twin


@row(PENALTIES)
def shifted(rng, n, s):
    c, w = rng.standard_normal(n), rng.uniform(0.2, 2)
    return ps.Shifted(ps.L2(w / s), c * s), lambda v: w * cp.norm(v - c)


@row(PENALTIES)
def support_function(rng, n, s):
    low, high = -rng.uniform(0, 1, n), rng.uniform(0, 1, n)
    term = ps.Conjugate(ps.Box(low / s, high / s))
    return term, lambda v: cp.sum(cp.maximum(cp.multiply(low, v), cp.multiply(high, v)))


@row(PENALTIES)
def conjugate_of_smooth(rng, n, s):
    b, w = rng.standard_normal(n), rng.uniform(0.5, 2, n)
    term = ps.Conjugate(ps.SquaredError(b / s, w * s**2))
    return term, lambda v: b @ v + _total(1 / w, cp.square(v)) / 2


@row(PENALTIES)
def separable_sum(rng, n, s):
    k, w = n // 2, rng.uniform(0.2, 2)
    term = ps.SeparableSum([(slice(k), ps.L1(w / s)), (slice(k, n), ps.L2(w / s))], n)
    return term, lambda v: w * (cp.norm1(v[:k]) + cp.norm(v[k:]))


@row(PENALTIES)
def scaled(rng, n, s):
    c = rng.uniform(0.1, 2)
    return (c / s) * ps.L1(), lambda v: c * cp.norm1(v)


@row(SETS)
def box(rng, n, s):
    low = rng.choice([0, -0.5, -np.inf], n) if rng.random() < 0.5 else rng.choice([0, -0.5])
    high = rng.choice([0.7, 2, np.inf], n) if rng.random() < 0.5 else rng.choice([0.7, np.inf])

    def twin(v):
        sides = [(sign, np.broadcast_to(sign * bound, n)) for sign, bound in ((-1, low), (1, high))]
        return [sign * v[b < np.inf] <= b[b < np.inf] for sign, b in sides if (b < np.inf).any()]

    return ps.Box(low * s, high * s), twin


@row(SETS)
def simplex(rng, n, s):
    total = rng.uniform(0.5, 2)
    return ps.Simplex(total * s), lambda v: [v >= 0, cp.sum(v) == total]


@row(SETS)
def halfspace(rng, n, s):
    a, b = rng.standard_normal(n), rng.standard_normal()
    return ps.Halfspace(a, b * s), lambda v: [a @ v <= b]


@row(SETS)
def hyperplane(rng, n, s):
    a, b = rng.standard_normal(n), rng.standard_normal()
    return ps.Hyperplane(a, b * s), lambda v: [a @ v == b]


@row(SETS)
def affine_set(rng, n, s):
    A = rng.standard_normal((_side(n), n))
    A, inside = np.vstack([A, 2 * A[0]]), rng.uniform(0, 0.3, n)
    return ps.AffineSet(A, A @ inside * s), lambda v: [A @ v == A @ inside]


@row(SETS)
def l1_ball(rng, n, s):
    radius = rng.uniform(0.5, 4)
    return ps.L1Ball(radius * s), lambda v: [cp.norm1(v) <= radius]


@row(SETS)
def l2_ball(rng, n, s):
    radius, center = rng.uniform(0.5, 2), 0.3 * rng.standard_normal(n)
    return ps.L2Ball(radius * s, center * s), lambda v: [cp.norm(v - center) <= radius]


@row(SETS)
def nuclear_ball(rng, n, s):
    radius = rng.uniform(0.5, 3)
    return ps.NuclearBall((_side(n),) * 2, radius * s), lambda v: [cp.normNuc(_square(v)) <= radius]


@row(SETS)
def second_order_cone(rng, n, s):
    return ps.SecondOrderCone(), lambda v: [cp.norm(v[1:]) <= v[0]]


@row(SETS)
def psd_cone(rng, n, s):
    return ps.PSDCone(_side(n)), lambda v: [
        _square(v) == _square(v).T,
        cp.lambda_max(-(_square(v) + _square(v).T) / 2) <= 0,
    ]


@row(SETS)
def isotonic(rng, n, s):
    sign = rng.choice([-1, 1])
    return ps.Isotonic(sign > 0), lambda v: [sign * cp.diff(v) >= 0]


def split(twin):
    """Return what a twin gave as an expression and a list of constraints."""
    parts = twin if isinstance(twin, list) else [twin]
    constraints = [part for part in parts if isinstance(part, cp.Constraint)]
    return sum((p for p in parts if isinstance(p, cp.Expression)), cp.Constant(0)), constraints


def clarabel(objective, constraints=()):
    """Return CVXPY's status and value, at a tolerance well inside the one under test."""

    model = cp.Problem(cp.Minimize(objective), list(constraints))
    for variable in model.variables():
        variable.value = (
            None  # CVXPY fails on an old value under the sum of all the largest entries
        )
    for tol in (1e-10, 1e-8):
        with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
            warnings.simplefilter("ignore")
            model.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
            if model.status in ("optimal", "infeasible", "unbounded"):
                return model.status, model.value
    return "unknown", np.nan


def piecewise_linear(rng, n, s):
    count = rng.integers(1, 4)
    knots, slopes = (np.sort(rng.standard_normal((n, k))) for k in (count, count + 1))
    knots[0] = knots[0, 0]

    def twin(v):
        rises = [
            cp.multiply(rise, cp.pos(v - knot) - np.maximum(-knot, 0))
            for knot, rise in zip(knots.T, np.diff(slopes).T, strict=True)
        ]
        return slopes[:, 0] @ v + cp.sum(sum(rises))

    return ps.PiecewiseLinear(s * knots, slopes / s), twin


UNDRAWN |= {"piecewise_linear": piecewise_linear, "tweedie": tweedie}
ALL = ROWS | UNDRAWN
