"""Stacks of small QPs on whole numbers, where many members are degenerate or have no solution.

Each member is graded by Clarabel, whether it was solved in the stack, in a shuffled one, or alone.
"""

import clarabel
import numpy as np
import scipy.sparse

import psplit as ps
from tests import grading

SIZE = 40
_STATUSES = {"Solved": "optimal", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}


def _by_clarabel(P, q, A, b, equalities):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(b) - equalities)]
    P, A = scipy.sparse.csc_matrix(np.triu(P)), scipy.sparse.csc_matrix(A)
    found = clarabel.DefaultSolver(P, q, A, b, cones, settings).solve()
    return _STATUSES.get(str(found.status), "unknown"), np.array(found.x)


def _has_ray(P, q, A, equalities):
    unit = np.eye(len(q))
    rows = np.vstack([P, A, unit, -unit])
    limits = np.r_[np.zeros(len(P) + len(A)), np.ones(2 * len(q))]
    status, ray = _by_clarabel(0 * P, q, rows, limits, len(P) + equalities)
    return status == "optimal" and q @ ray < -1e-6


class Member(grading.Known):
    """`x'Px / 2 + q'x + weight |x|`, with bounds on x and on the rows of G."""

    def __init__(self, P, q, weight, lower, upper, G, low, high):
        self.P, self.q, self.weight, n = P, q, weight, len(q)
        self.rows = np.vstack([np.eye(n), G])
        self.low, self.high = np.r_[lower, low], np.r_[upper, high]
        equal = self.low == self.high
        below, above = ~equal & (self.high < np.inf), ~equal & (self.low > -np.inf)
        A = np.vstack([self.rows[equal], self.rows[below], -self.rows[above]])
        b = np.r_[self.high[equal], self.high[below], -self.low[above]]
        if weight:
            unit = np.eye(n)
            A = np.block([[A, np.zeros_like(A)], [unit, -unit], [-unit, -unit]])
            P, q, b = np.pad(P, (0, n)), np.r_[q, np.full(n, weight)], np.r_[b, np.zeros(2 * n)]
        status, x = _by_clarabel(P, q, A, b, equal.sum())
        optimum = self.measure(x[:n])[0]  # its own value can be off along a flat ray
        # Where there is a ray, its status cannot be trusted, so each question is asked by itself.
        if _has_ray(P, q, A, equal.sum()):
            alone = _by_clarabel(np.eye(len(q)), 0 * q, A, b, equal.sum())[0]
            status = "unbounded" if alone == "optimal" else alone
        optimum = {"infeasible": np.inf, "unbounded": -np.inf}.get(status, optimum)
        blur = 1e-8 * (1 + abs(optimum)) if status == "optimal" else 0
        self.truth = grading.Truth(status, optimum, blur=blur)

    def measure(self, x):
        levels = self.rows @ x
        near = np.clip(levels, self.low, self.high)
        scales = np.maximum(np.maximum(abs(near), abs(self.rows) @ abs(x)), 1)
        value = x @ self.P @ x / 2 + self.q @ x + self.weight * abs(x).sum()
        return value, (abs(levels - near) / scales).max()

    def grade(self, result):
        return "unknown" if self.truth.status == "unknown" else super().grade(result)


class RandomStack:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([seed, 3])
        n, m = rng.choice([2, 3, 5, 8, 12]), rng.choice([1, 2, 4])
        rank = rng.choice([0, 1, n // 2, 2 * n, 2 * n])

        def whole(shape, most=2):
            """Return numbers for all the members, or one set that they share."""
            count = rng.choice([1, SIZE])
            values = rng.integers(-most, most + 1, (count, *shape)).astype(float)
            return values * (rng.random((count, *shape[:-1], 1)) > 0.1)

        def limits(size, open_share):
            low, width = -abs(whole((size,), 1)), abs(whole((size,)))
            low, high = np.broadcast_arrays(low, low + width + (rng.random() < 0.6))
            absent = rng.random((2, *low.shape)) < open_share
            return np.where(absent[0], -np.inf, low), np.where(absent[1], np.inf, high)

        F = whole((rank, n))
        q = rng.integers(-2, 3, (SIZE, n)).astype(float)
        weight = abs(whole((1,))[:, 0]) * (rng.random() < 0.3)
        bounds = limits(n, rng.choice([0, 0, 0.3, 1]))
        self.data = F.swapaxes(1, 2) @ F, q, weight, *bounds, whole((m, n)), *limits(m, 0.4)
        self.has_matrix, self.has_penalty = rank > 0, weight.any()
        self.way = ("stack", "stack", "shuffled", "path", "alone")[seed % 5]
        self.recipe = f"{self.way}: n={n}, m={m}, rank={rank}"
        self.members = [Member(*self._of(k)) for k in range(SIZE)]

    def _of(self, k):
        return [own[k % len(own)] for own in self.data]

    def _problem(self, P, q, weight, lower, upper, G, low, high):
        smooth = ps.Quadratic(P, q) if self.has_matrix else ps.Linear(q)
        penalty = [weight * ps.L1()] * bool(self.has_penalty)
        return ps.Problem([smooth, *penalty, ps.Box(lower, upper), ps.Box(low, high) @ G])

    def solve(self, **options):
        """Return a result for each member."""
        options["warn"] = False
        if self.way == "alone":
            return [ps.solve(self._problem(*self._of(k)), **options) for k in range(SIZE)]
        order = self.rng.permutation(SIZE) if self.way == "shuffled" else np.arange(SIZE)
        stack = self._problem(
            *(ps.Each(own[order]) if len(own) > 1 else own[0] for own in self.data)
        )
        results = (ps.solve_path if self.way == "path" else ps.solve_batch)(stack, **options)
        return [results[int(k)] for k in np.argsort(order)]
