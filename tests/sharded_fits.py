"""Problems whose rows are cut into the chunks of a Dask array: `ShardedFit(seed)`.

Most are drawn from the other families, and keep their truth. The rest are ordinary fits with every
kind of loss, held to the same fit in one process.
"""

import re
from unittest import mock

import dask
import dask.array as da
import numpy as np
import scipy.sparse

import psplit as ps
from psplit._cluster import solve
from psplit._maps.linear_map import DaskRows, Matrix
from psplit._terms.term import Composed, Scaled
from tests import grading, planted, raw_regressions, tall_data


def in_chunks(matrix, heights):
    """Return a map that stays in Dask, however small it is."""
    matrix = matrix.tocsr() if scipy.sparse.issparse(matrix) else matrix
    array = da.from_array(matrix, chunks=(tuple(heights), -1), name=False, asarray=False)
    return DaskRows(array, "G")


def fit_data(kind, rows=20_000, columns=30, order="shuffled", seed=0):
    """Return X, with correlated columns in uneven units, and a target for this kind of loss."""
    rng = np.random.default_rng(seed)
    Z = rng.standard_normal((rows, columns))
    for j in range(1, columns):
        Z[:, j] = 0.7 * Z[:, j - 1] + 0.7 * Z[:, j]
    runs = rng.standard_normal(columns // 5) * (np.arange(columns // 5) % 3 != 1)
    score = 0.3 * Z @ np.repeat(runs, 5)
    if kind in ("logistic", "hinge"):
        y = np.sign(score + rng.logistic(size=rows))
    elif kind == "poisson":
        y = rng.poisson(np.exp(score / score.std())).astype(float)
    else:
        y = score + rng.standard_t(3, rows)
    index = np.argsort(y, kind="stable") if order == "sorted" else np.arange(rows)
    return Z[index] * 10 ** rng.uniform(-1, 1, columns), y[index]


LOSSES = {
    "logistic": ps.Logistic,
    "poisson": ps.Poisson,
    "huber": ps.Huber,
    "quantile": lambda y: ps.Quantile(y, 0.8),
    "hinge": ps.Hinge,
}


def penalties(X):
    """Return two penalties and a constraint."""
    rows, columns = X.shape
    return ps.L1(rows / 600) + ps.TotalVariation(columns, rows / 1200) + ps.Box(-0.3, 0.3)


def traffic(result):
    """Return the passes, the rounds and the bytes of a solve."""
    found = re.search(r"traffic: (\S+) passes in (\d+) rounds, (\d+) bytes", result.plan)
    return float(found[1]), int(found[2]), int(found[3])


def spread(term, rng):
    if isinstance(term, Scaled):
        return term.factor * spread(term.term, rng)
    if not (isinstance(term, Composed) and type(term.G) is Matrix and term.term._separable):
        return term
    rows = term.G.shape[0]
    cuts = np.sort(rng.integers(0, rows + 1, rng.choice([0, 1, 3, 7])))
    return term.term @ in_chunks(term.G._stored, np.diff([0, *cuts, rows]))


def _loss(rng, score, w):
    noisy = score + rng.choice([0.1, 1]) * rng.standard_t(4, score.size)
    level = rng.choice([0, 0, 1000])
    signs = np.where(noisy > np.quantile(noisy, rng.choice([0.5, 0.95])), 1.0, -1.0)
    counts = rng.poisson(np.exp(np.clip(score, -3, 3)) * rng.choice([0.1, 1, 300])).astype(float)
    losses = [
        lambda: ps.SquaredError(noisy + level, w),
        lambda: ps.Huber(noisy + level, rng.choice([1e-3, 0.3, 2]), w),
        lambda: ps.Quantile(noisy + level, rng.choice([0.05, 0.5, 0.7]), w),
        lambda: ps.Shifted(ps.ElasticNet(w, 0.1), noisy),
        lambda: ps.Shifted(ps.PiecewiseLinear([-0.3, 0.3], [-1, 0, 2]), noisy),
        lambda: ps.Power(rng.choice([1.3, 3]), noisy, w),
        lambda: ps.Logistic(signs, w),
        lambda: ps.Hinge(signs, w),
        lambda: ps.SquaredHinge(signs, w),
        lambda: ps.Poisson(counts, w),
        lambda: ps.Tweedie(counts, 1.5, w),
        lambda: ps.Poisson(counts, w, link="identity"),
    ]
    return losses[rng.integers(len(losses))]()


class OrdinaryFit(grading.Known):
    def __init__(self, seed):
        rng = np.random.default_rng([seed, 8])
        m, self.n = rng.choice([1500, 6000, 20000]), rng.choice([4, 12, 30])
        n, density = self.n, rng.choice([1, 1, 0.1])
        X = rng.standard_normal((m, n)) @ (np.eye(n) + rng.choice([0, 0.5]))
        X *= rng.random((m, n)) < density
        X[:, 0] = 1
        X[:, -1] = X[:, -1] if rng.random() < 0.8 else X[:, 1] + X[:, 2]
        score = X @ (rng.standard_normal(n) * (rng.random(n) < 0.5))
        order = np.argsort([rng.random(m), score, X[:, 1]][rng.integers(3)])
        X, score = X[order] * 10 ** rng.uniform(-1, 1, n), score[order] / (score.std() or 1)
        X *= 10.0 ** rng.choice([0, 0, -4, 4])
        w = np.exp(rng.choice([0, 1]) * rng.standard_normal(m))
        G = scipy.sparse.csr_array(X) if density < 1 else X
        sizes = np.sqrt(np.mean(X**2, axis=0)) * (np.arange(n) > 0)
        strength = sizes * m * 10 ** rng.uniform(-4, -1)
        others = [
            ps.L1(strength),
            ps.ElasticNet(0, strength * sizes),
            ps.TotalVariation(n, strength.min(where=sizes > 0, initial=np.inf)),
            ps.GroupL2([[1, 2], [2, 3]], strength[2]),
            ps.Box(np.where(sizes > 0, 0, -np.inf)),
            ps.Hyperplane(sizes, 0.5),
            ps.Box(upper=np.quantile(score, 0.9) + 1) @ G,
            0.1 * ps.AbsoluteError(score[::2]) @ G[::2],
        ]
        terms = [_loss(rng, score, w) @ G, *(term for term in others if rng.random() < 0.25)]
        self.problem = ps.Problem(terms) * 10.0 ** rng.choice([0, 0, -5, 5])
        self.recipe = f"{m} x {n}: {' + '.join(term._name for term in terms)}"
        local = ps.solve(self.problem, tol=1e-8, warn=False, threads=1, time_limit=20)
        is_known = local.success and local.lower_bound is not None
        blur = 1e-6 * abs(local.objective) if is_known else 0
        # A perfect fit has an optimum of zero, which counts beside the loss with nothing fitted.
        nothing = 1e-10 * abs(self.problem.terms[0](np.zeros(n)))
        blur += nothing if is_known and abs(local.objective) < nothing < np.inf else 0
        self.truth = grading.Truth("optimal" if is_known else "unknown", local.objective, blur=blur)
        self._terms = self.problem.terms

    def measure(self, x):
        value, worst = 0.0, 0.0
        for term in self._terms:
            inner, G = term.term, None
            while isinstance(inner, Scaled | Composed):
                inner, G = inner.term, getattr(inner, "G", G)
            a = x if G is None else G @ x
            if (
                isinstance(inner, ps.Box | ps.Hyperplane)
                or getattr(inner, "link", "") == "identity"
            ):
                nearest = inner.prox(a, 1e-300)
                scales = abs(x) if G is None else abs(G._stored) @ abs(x)
                worst = max(worst, (abs(a - nearest) / np.maximum(scales, 1)).max())
                value += 0 if not isinstance(inner, ps.Poisson) else term.factor * inner(nearest)
            else:
                value += term(x)
        return value, worst

    def grade(self, result):
        return "unknown" if self.truth.status == "unknown" else super().grade(result)


class ShardedFit:
    def __init__(self, seed):
        rng = np.random.default_rng([seed, 9])
        families = [OrdinaryFit, OrdinaryFit, tall_data.TallFit, raw_regressions.RawRegression]
        self._case = case = [*families, planted.Planted][seed % 5](seed)
        terms = ps.Problem([case.problem])
        case.problem = ps.Problem([spread(term, rng) for term in terms], terms.constant)
        self.truth, self.grade, self.recipe = case.truth, case.grade, case.recipe

    def solve(self, **options):
        # A solve that stalls would otherwise be finished in this process.
        with dask.config.set(scheduler="synchronous"), mock.patch.object(solve, "MOST_RESCUED", 0):
            return self._case.solve(**options)
