"""Piecewise linear losses on tall data with ties, dummies and rare classes, graded by HiGHS."""

import numpy as np
import scipy.sparse
from scipy.optimize import linprog

import psplit as ps
from tests import grading


def _design(rng, rows):
    """Return columns of several kinds, and their names."""
    levels = rng.integers(2, 12)
    shares = rng.dirichlet(np.full(levels, rng.choice([0.3, 10])))
    dummies = np.eye(levels)[rng.choice(levels, rows, p=shares)]
    kinds = {
        "intercept": np.ones((rows, 1)),
        "dummies": dummies,
        "ties": rng.integers(-1, 3, (rows, 3)).astype(float),
        "normal": rng.standard_normal((rows, 4)),
        "rare": 1.0 * (rng.random((rows, 2)) < 2e-3),
        "empty": np.zeros((rows, 1)),
    }
    names = [name for name in kinds if rng.random() < 0.55] or ["intercept", "dummies"]
    return np.hstack([kinds[name] for name in names]), names


class TallFit(grading.Known):
    """The sum of `max(lower r, upper r)` over `r = X x - center`, with a penalty or signs."""

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 4])
        rows = rng.choice([4000, 6000])
        self.X, names = _design(rng, rows)
        self.n = n = self.X.shape[1]
        score = self.X @ rng.standard_normal(n) + rng.choice([0.1, 1]) * rng.standard_normal(rows)
        w = np.exp(rng.choice([0, 0, 1, 4]) * rng.standard_normal(rows))
        kind = rng.choice(["hinge", "absolute", "quantile"])
        if kind == "hinge":
            y = np.where(score > np.quantile(score, rng.choice([0.5, 0.9, 0.995])), 1.0, -1.0)
            loss, self.center = ps.Hinge(y, w), y
            self.lower, self.upper = -w * (y > 0), w * (y < 0)
        else:
            self.center = np.round(score) if rng.random() < 0.5 else score
            tau = 0.5 if kind == "absolute" else rng.choice([0.02, 0.3, 0.9])
            loss = ps.Quantile(self.center, tau, w)
            self.lower, self.upper = -tau * w, (1 - tau) * w
        self.penalty, self.is_signed = rng.choice([0, 0, 1, 30]), rng.random() < 0.25
        G = scipy.sparse.csr_array(self.X) if rng.random() < 0.3 else self.X
        others = [ps.L1(self.penalty)] * bool(self.penalty) + [ps.Box(0)] * self.is_signed
        self.problem = ps.Problem([loss @ G, *others])
        self.recipe = f"{kind} on {rows} rows of {names}"
        self.truth = self._by_highs()

    def _by_highs(self):
        """The dual has a row for each column. Its multipliers are a solution, which is measured."""
        A = scipy.sparse.csr_array(self.X.T)
        A = -A if self.is_signed else scipy.sparse.vstack([-A, A])
        limits = np.full(A.shape[0], float(self.penalty))
        found = linprog(self.center, A, limits, bounds=np.c_[self.lower, self.upper])
        if found.status != 0:
            return grading.Truth("unknown", np.nan)
        duals = -found.ineqlin.marginals
        value = self.measure(duals if self.is_signed else duals[: self.n] - duals[self.n :])[0]
        if not abs(value + found.fun) <= 1e-7 * abs(value) + 1e-9:
            return grading.Truth("unknown", np.nan)
        # A perfect fit has an optimum of zero, which counts beside the loss with nothing fitted.
        return grading.Truth("optimal", value, blur=1e-9 * self.measure(np.zeros(self.n))[0])

    def measure(self, x):
        r = self.X @ x - self.center
        value = np.maximum(self.lower * r, self.upper * r).sum() + self.penalty * abs(x).sum()
        return value, max(-x.min(), 0) * self.is_signed

    def grade(self, result):
        return "unknown" if self.truth.status == "unknown" else super().grade(result)
