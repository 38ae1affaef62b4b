"""Regressions on columns as users bring them: `RawRegression(seed)`.

The truth is the same fit on tidy columns. Gram-Schmidt in long double gives a triangular W for
which `X W` is centred and orthonormal. Clarabel finds g, where the coefficients are `W g` plus the
target's level, and the optimum is the objective of the raw float64 data there, in long double.

For least squares written as a `Quadratic`, the truth is that of the rounded Gram matrix as given,
not of the X behind it. Where float64 cannot determine that fit (`MOST_BLUR`), as with a cubic in
the year, the case is not generated: the same columns get another model.
"""

import dataclasses

import cvxpy as cp
import numpy as np
import scipy.sparse
import scipy.special

import psplit as ps
from tests import catalogue
from tests.grading import EPS, WIDE, Known, Truth

MOST_BLUR = 1e-5  # of the optimum; a target near 1.7e9 with noise of 0.3 comes to half of this
REFERENCE_ERROR = 1e-7  # what Clarabel's answer may be off, relative to the optimum
_SEPARATED = 20  # a tidy coefficient beyond this means that the optimum may not be attained
_ATTEMPTS = 50
COLUMNS = ("timestamps", "years", "column_level", "target_level", "mixed")
LOSSES = ("squares", "huber", "quantile", "logistic", "poisson", "gram")
PENALTIES = ("none", "l1", "ridge", "groups")
CONSTRAINTS = ("none", "signs", "bounds", "predictions")
_DELTA, _TAU = 0.4, 0.7


def _pick(rng, choices):
    return choices[rng.integers(len(choices))]


@dataclasses.dataclass(frozen=True)
class Recipe:
    seed: int
    columns: str
    shape: tuple
    sparse: bool
    condition: float  # of X, once its columns have one length
    loss: str
    level: float  # of the target
    penalty: str
    constraint: str

    def __str__(self):
        rows, cols = self.shape
        return (
            f"{self.loss} on {self.columns}, {rows} x {cols}{' sparse' * self.sparse}, "
            f"condition={self.condition:.0e} level={self.level:g} penalty={self.penalty} "
            f"constraint={self.constraint}"
        )


def design(seed):
    """Return the kind of columns, X with an intercept first, and whether to store it sparse."""
    rng = np.random.default_rng([seed, 0])
    kind, m, sparse = _pick(rng, COLUMNS), _pick(rng, (60, 100, 200, 400)), rng.random() < 0.3
    k = _pick(rng, (0, 1, 3, 8) if kind in ("timestamps", "years") else (2, 4, 8))
    plain = rng.standard_normal((m, k)) @ (np.eye(k) + _pick(rng, (0, 0.5)))
    columns = [np.ones((m, 1)), plain]
    if kind in ("timestamps", "mixed"):
        span = _pick(rng, (600, 3600, 4 * 3600, 86400, 30 * 86400, 365 * 86400))
        columns.append(np.round((1.7e9 + rng.uniform(0, span, (m, 1))) * _pick(rng, (1, 1, 1000))))
    if kind in ("years", "mixed"):
        years = rng.integers(_pick(rng, (1950, 2000, 2000)), 2025, (m, 1)).astype(float)
        columns.append(years ** np.arange(1, _pick(rng, (2, 3, 3, 4, 4))))
    if kind in ("column_level", "mixed"):
        plain[:, :2] += 10.0 ** rng.integers(2, 9, 2) * [1, rng.random() < 0.5]
        plain *= 10.0 ** rng.integers(-3, 4, k)
    if sparse:
        columns.append(np.eye(5)[rng.permutation(m) % 5, 1:])
    return kind, np.hstack(columns), sparse


def condition(X):
    return float(np.linalg.cond(X / np.linalg.norm(X, axis=0)))


def _tidying(X):
    """Return W, and `X W`, whose columns are orthogonal with a mean square of 1."""
    (m, n), Z = X.shape, X.astype(WIDE)
    W = np.eye(n, dtype=WIDE)
    for j in range(1, n):
        for _ in range(2):
            shares = Z[:, j] @ Z[:, :j] / m
            Z[:, j] -= Z[:, :j] @ shares
            W[:, j] -= W[:, :j] @ shares
        length = np.sqrt(np.mean(Z[:, j] ** 2))
        Z[:, j] /= length
        W[:, j] /= length
    return W, (X @ W).astype(float)


class RawRegression(Known):
    """The regression of this seed. `x` is its solution, in long double."""

    def __init__(self, seed):
        kind, self.X, sparse = design(seed)
        self.W, self.Z = _tidying(self.X)
        self.n = self.X.shape[1]
        self.stored = scipy.sparse.csr_array if sparse else np.array
        for attempt in range(1, _ATTEMPTS):
            rng = np.random.default_rng([seed, attempt])
            raised = kind == "target_level" or (kind == "mixed" and rng.random() < 0.3)
            loss = _pick(rng, ("squares", "huber", "quantile", "gram") if raised else LOSSES)
            levels = (1e2, 1e3, 1e4) if loss == "gram" else (1e4, 1e6, 1e8, 1.7e9)
            self.recipe = Recipe(
                *(seed, kind, self.X.shape, sparse, condition(self.X), loss),
                level=_pick(rng, levels) * raised,
                penalty=_pick(rng, ("none", *PENALTIES)),
                constraint=_pick(rng, ("none", "none", "none", *CONSTRAINTS)),
            )
            if self._build(rng):
                return
        raise RuntimeError(f"no model of seed {seed} has a sharp optimum")

    def _build(self, rng):
        """Draw the data and find the truth. Return whether it is sharp."""
        self.g = cp.Variable(self.n)
        self.origin = self.recipe.level * np.eye(self.n)[0]
        tidy = rng.standard_normal(self.n) * (rng.random(self.n) < 0.8) / np.sqrt(self.n)
        tidy[-1] = _pick(rng, (-0.5, 0.5))
        slopes = (self.W @ tidy).astype(float)[1:]
        self.terms, self.values, self.rows = [], [], None
        loss = self._add_loss(rng, self.Z @ tidy)
        if loss is None:
            return False
        objective = loss + self._add_penalty(rng, slopes)
        constraints = self._add_constraint(rng, tidy, slopes)
        self.problem = ps.Problem(self.terms)
        status, optimum = catalogue.clarabel(objective, constraints)
        if status != "optimal" or abs(self.g.value).max() > _SEPARATED:
            return False
        self.x = self.W @ self.g.value + self.origin
        value, violation = self.measure(self.x)
        parts = sum(abs(part(self.x)).sum() for part in self.values)
        blur = EPS * self._cancelling(self.x) + REFERENCE_ERROR * abs(value)
        self.truth = Truth("optimal", value, float(parts), float(blur))
        agrees = abs(value - optimum) <= REFERENCE_ERROR * abs(value) and violation < 1e-9
        return agrees and blur < MOST_BLUR * abs(value)

    def _cancelling(self, x):
        """Return the size of the sums that cancel within the loss, times its slope in them."""
        if self.recipe.loss == "gram":
            return np.sum((abs(self.X) @ abs(x) + abs(self.y)) ** 2) / 2
        return self.slope(self.X @ x) @ (abs(self.X) @ abs(x))

    def _add_loss(self, rng, signal):
        """Add the loss, and return its twin in the tidy variable."""
        name, X, fit, level = self.recipe.loss, self.X, self.Z @ self.g, self.recipe.level
        if name == "logistic":
            y = np.where(rng.random(len(X)) < scipy.special.expit(signal), 1.0, -1.0)
            term, twin = ps.Logistic(y), cp.sum(cp.logistic(-cp.multiply(y, fit)))
            each, slope = lambda v: np.logaddexp(0, -y * v), np.ones_like
        elif name == "poisson":
            y = rng.poisson(np.exp(1 + signal / 2)).astype(float)
            term, twin = ps.Poisson(y), cp.sum(cp.exp(fit)) - y @ fit
            each, slope = lambda v: np.exp(v) - y * v, lambda v: abs(np.exp(v) - y)
        else:
            noise = rng.standard_t(3 if name in ("huber", "quantile") else 100, len(X))
            y = level + signal + 0.3 * noise
            r, slope = y - level - fit, lambda v: np.minimum(abs(v - y), 1)
            if name == "huber":
                term, twin = ps.Huber(y, _DELTA), cp.sum(cp.huber(r, _DELTA)) / 2
                each = lambda v: scipy.special.huber(_DELTA, (v - y).astype(float))  # noqa: E731
            elif name == "quantile":
                term, twin = ps.Quantile(y, _TAU), cp.sum(cp.maximum(_TAU * r, (_TAU - 1) * r))
                each, slope = lambda v: (y - v) * (_TAU - (y < v)), lambda v: np.full(len(X), _TAU)
            else:
                term, twin = ps.SquaredError(y), cp.sum_squares(r) / 2
                each, slope = lambda v: (v - y) ** 2 / 2, lambda v: abs(v - y)
        self.y, self.slope = y, slope
        if name == "gram":
            return self._add_gram()
        self.terms.append(term @ self.stored(X))
        self.values.append(lambda x: each(X @ x))
        return twin

    def _add_gram(self):
        P, q, constant = self.X.T @ self.X, -self.X.T @ self.y, self.y @ self.y / 2
        self.terms.append(ps.Quadratic(self.stored(P), q) + constant)
        self.values.append(lambda x: np.array([x @ (P @ x) / 2 + q @ x, constant]))
        origin = self.origin.astype(WIDE)
        H, slope = (self.W.T @ P @ self.W).astype(float), self.W.T @ (P @ origin + q)
        if np.linalg.eigvalsh(H)[0] < len(self.X) / 2:  # but for rounding, H is m times I
            return None
        root, rest = np.linalg.cholesky(H).T, float(self.values[-1](origin).sum())
        return cp.sum_squares(root @ self.g) / 2 + slope.astype(float) @ self.g + rest

    def _add_penalty(self, rng, slopes):
        """The intercept is free. The weight is 1, or makes the penalty a part of the optimum."""
        name = self.recipe.penalty
        if name == "none":
            return 0
        labels = np.arange(self.n - 1) // 2
        members = labels == np.unique(labels)[:, None]
        standardised = name != "groups" and rng.random() < 0.5
        units = self.X[:, 1:].std(axis=0) if standardised else np.ones(self.n - 1)
        power = 2 if name == "ridge" else 1
        size = np.sum(abs(units * slopes) ** power)
        share = len(self.X) * 10 ** rng.uniform(-3, -1)
        w = 1.0 if rng.random() < 0.3 else share / size
        scales = w ** (1 / power) * units
        twin = (scales[:, None] * self.W[1:]).astype(float) @ self.g
        if name == "l1":
            self.terms.append(ps.L1(np.append(0, scales)))
            self.values.append(lambda x: scales * abs(x[1:]))
            return cp.norm1(twin)
        if name == "ridge":
            self.terms.append(ps.SquaredError(0, np.append(0, scales**2)))
            self.values.append(lambda x: scales**2 * x[1:] ** 2 / 2)
            return cp.sum_squares(twin) / 2
        self.terms.append(ps.GroupL2(np.append(-1, labels), w))
        self.values.append(lambda x: w * np.sqrt(members @ x[1:] ** 2))
        return sum(cp.norm(twin[group]) for group in members)

    def _add_constraint(self, rng, tidy, slopes):
        """Add `low <= A x <= high`, which a flat fit satisfies, and return its twin."""
        name, n = self.recipe.constraint, self.n
        if name == "none":
            return []
        if name == "predictions":
            chosen = rng.choice(len(self.X), 4, replace=False)
            A, middle = self.X[chosen], np.full(4, self.recipe.level + tidy[0])
            low, high = middle - 0.2, middle + 0.2
            self.terms.append(ps.Box(low, high) @ self.stored(A))
        else:
            A, limit = np.eye(n), np.append(np.inf, abs(slopes) * rng.uniform(0.5, 2, n - 1))
            signs = np.append(-np.inf, np.zeros(n - 1)), np.full(n, np.inf)
            low, high = signs if name == "signs" else (-limit, limit)
            self.terms.append(ps.Box(low, high))
        self.rows = A, low, high
        rows = (A @ self.W).astype(float)
        lengths, twins = np.linalg.norm(rows, axis=1), []
        for sign, bound in ((-1, low), (1, high)):
            if (kept := np.isfinite(bound)).any():
                limits = sign * (bound - A @ self.origin) / lengths
                twins.append(sign * (rows / lengths[:, None])[kept] @ self.g <= limits[kept])
        return twins

    def measure(self, x):
        """A coefficient's unit is what moves the fit by 1. In a row's scale it counts at the
        largest of that, |x| and |x*|.
        """
        x = np.asarray(x, WIDE)
        value = float(sum(part(x).sum() for part in self.values))
        if self.rows is None:
            return value, 0.0
        A, low, high = self.rows
        sizes = np.max([abs(x), abs(self.x), np.append(1, 1 / self.X[:, 1:].std(axis=0))], axis=0)
        nearest = np.clip(A @ x, low, high)
        return value, float(np.max(abs(A @ x - nearest) / (abs(A) @ sizes + abs(nearest))))
