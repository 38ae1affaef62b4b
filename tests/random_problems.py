"""Random problems from the whole catalogue, each graded against Clarabel."""

import dataclasses
import math
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse
from hypothesis import strategies as st
from numpy.linalg import norm
from scipy.sparse.linalg import aslinearoperator

import psplit as ps
from tests import catalogue, grading
from tests.cone_violation import violation_of

STORAGE = {
    "dense": np.array,
    "fortran": np.asfortranarray,
    "single": np.float32,
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_matrix,
    "coo": scipy.sparse.coo_array,
    "operator": aslinearoperator,
}
FLAWS = ("none", "none", "none", "uneven", "dependent", "zeros", "repeat", "clash")
_FAR = 1e3  # a solution of Clarabel's with an entry beyond this is confirmed by a second solve


@dataclasses.dataclass(frozen=True)
class Recipe:
    terms: tuple  # of (row of the catalogue, storage of its map or None)
    n: int
    flaw: str
    factor: float  # of the objective
    unit: float  # of the variable
    seed: int

    @classmethod
    def draw(cls, seed):
        """Return a recipe with every choice equally likely, which Hypothesis's are not."""
        rng = np.random.default_rng(seed)

        def pick(choices):
            return choices[rng.integers(len(choices))]

        names = [pick(catalogue.LOSSES)]
        names += [pick(pick(_KINDS)) for _ in range(rng.integers(1, 4))]
        terms = tuple((catalogue.in_turn(name, seed), pick(_MAPS)) for name in names)
        return cls(terms, pick(_SIZES), pick(FLAWS), pick(_FACTORS), pick(_UNITS), seed)


_KINDS = (catalogue.PENALTIES, catalogue.SETS, list(catalogue.ROWS))
_MAPS = (*[None] * 9, *STORAGE)
_SIZES, _FACTORS, _UNITS = (4, 9, 16, 36), (1, 1, 1e-6, 1e6), (1, 1, 2.0**-20, 2.0**20)
recipes = st.builds(
    Recipe,
    st.lists(
        st.tuples(st.sampled_from(list(catalogue.ROWS)), st.sampled_from(_MAPS)),
        min_size=1,
        max_size=4,
    ).map(tuple),
    *map(st.sampled_from, (_SIZES, FLAWS, _FACTORS, _UNITS)),
    st.integers(0, 10**6),
)


def _matrix(rng, rows, cols, flaw):
    G = rng.standard_normal((rows, cols)) / np.sqrt(cols)
    if flaw == "uneven":
        G *= 10 ** rng.uniform(-1, 1, cols)
    elif flaw == "dependent":
        G[-1], G[:, -1] = G[0], G[:, 0]
    elif flaw == "zeros":
        G *= rng.random(G.shape) < 0.5
        G[-1] = G[:, -1] = 0
    return G.astype(np.float32).astype(float)


class Case:
    def __init__(self, recipe):
        self.recipe, self.x = recipe, cp.Variable(recipe.n)
        self.terms, self.parts = [], []  # a part is (f in plain units, G, the twin's two halves)
        self.implied = []  # constraints that change no answer, but help Clarabel to find it
        rng, n, unit = np.random.default_rng(recipe.seed), recipe.n, recipe.unit
        self.listed = [(*term, rng.integers(2**32)) for term in recipe.terms]
        self.listed += self.listed[-1:] * (recipe.flaw == "repeat")
        for name, storage, seed in self.listed:
            own = np.random.default_rng([seed, 1])
            G = np.eye(n) if storage is None else _matrix(own, own.choice(_SIZES), n, recipe.flaw)
            plain, twin = catalogue.ALL[name](np.random.default_rng(seed), len(G), 1)
            if storage is None:
                term, twin = catalogue.ALL[name](np.random.default_rng(seed), n, unit)
            else:
                term = plain @ STORAGE[storage](G / unit)
            self.add(term, plain, G, twin, mapped=hasattr(term, "G"))
            if name == "second_order_cone" and (G[0] == G[-1]).all():
                # Nothing is strictly inside, so a breach of e would gain the root of e.
                self.implied.append(G[1:-1] @ self.x == 0)
            if name == "psd_cone":  # likewise, a zero on the diagonal clears its row
                entries = G.reshape(*[math.isqrt(len(G))] * 2, n)
                cleared = entries[~entries.diagonal().any(axis=0)].reshape(-1, n)
                self.implied += [cleared @ self.x == 0] if cleared.size else []
        for sign in (1, -1) * (recipe.flaw == "clash"):
            a = sign * np.random.default_rng(recipe.seed).standard_normal(n)
            half, plain = ps.Halfspace(a, -0.1 * unit), ps.Halfspace(a, -0.1)
            self.add(half, plain, np.eye(n), lambda v, a=a: [a @ v <= -0.1], mapped=False)

    def add(self, term, plain, G, twin, mapped):
        self.terms.append(self.recipe.factor * term)
        self.parts.append((plain, G, mapped, *catalogue.split(twin(G @ self.x))))

    def solve(self, reverse=False, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ps.ConvergenceWarning)
            terms = self.terms[::-1] if reverse else self.terms
            return grading.solve_cold(terms, self.recipe.n, **options)

    def clarabel(self):
        """Return the status, optimum and solution. It is "unknown" where Clarabel has no answer."""
        objective = sum(part[3] for part in self.parts) + 0 * self.x[0]
        constraints = [c for part in self.parts for c in part[4]] + self.implied
        status, optimum = catalogue.clarabel(objective, constraints)
        if status in ("infeasible", "unbounded"):
            # Given an objective, it may mistake one for the other, or a steep problem for either.
            domain = [c for c in objective.domain if c.is_dcp()]
            alone = catalogue.clarabel(cp.sum_squares(self.x), constraints + domain)[0]
            # An entropy that sees all of x outgrows any slope, if only beyond Clarabel's reach.
            is_held = any(
                name == "neg_entropy" and np.linalg.matrix_rank(part[1]) == self.recipe.n
                for (name, *_), part in zip(self.listed, self.parts, strict=False)
            )
            agrees = status == "unbounded" and alone == "optimal" and not is_held
            status = status if agrees else alone if alone == "infeasible" else "unknown"
        if status != "optimal":
            return status, optimum, None
        best = self.x.value.copy()
        # Its point may be outside a domain or, beside vast duals, far outside a cone.
        sound = np.isfinite(optimum) and self.measure(best)[1] < 1e-2
        if sound:  # It also stops short of an infimum of zero, which twice its point then shows.
            value, violation = self.measure(2 * best)
            sound = not (violation < 1e-9 and value < optimum - 1e-4 * abs(optimum) - 1e-7)
        if sound and (far := np.abs(best).max()) > _FAR:
            # It also stops far out on an objective that falls for ever, like a logarithm. A true
            # optimum is found again in another unit of x, inside a box that leaves it much room.
            z = cp.Variable(self.recipe.n)
            inside = [*constraints, self.x == far * z, cp.abs(z) <= 100]
            again, value = catalogue.clarabel(objective, inside)
            sound = again == "optimal" and abs(value - optimum) <= 1e-6 * abs(optimum) + 1e-8
        return status if sound else "unknown", optimum, best

    def truth(self, answer):
        """Return Clarabel's answer in the problem's own units, blurred by its tolerance."""
        status, optimum, _ = answer
        if status != "optimal":
            return grading.Truth(status, -np.inf if status == "unbounded" else np.inf)
        factor = self.recipe.factor
        return grading.Truth(status, factor * optimum, blur=factor * (1e-6 * abs(optimum) + 1e-7))

    def measure(self, x):
        """Return the objective, and the worst violation relative to x, as CVXPY evaluates them."""
        self.x.value = x
        with np.errstate(all="ignore"):
            value = sum(float(part[3].value) for part in self.parts)
        excess = [
            violation_of(c) / max(norm(part[1] @ x), norm(x), 1e-3)
            for part in self.parts
            for c in part[4]
        ]
        return value, max(excess, default=0)

    def dual_error(self, result, best):
        """The duals must cancel, and each must be a subgradient at Clarabel's solution."""
        factor, unit = self.recipe.factor, self.recipe.unit
        pulls, worst = [], 0
        for (plain, G, mapped, *_), dual in zip(self.parts, result.duals, strict=True):
            y, v = dual / factor * (1 if mapped else unit), G @ best
            pulls.append(G.T @ y)
            rho = max(norm(v), 1) / max(norm(y), 1)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ps.ConvergenceWarning)
                worst = max(worst, norm(plain.prox(v + rho * y, rho) - v) / max(norm(v), 1))
        return max(worst, norm(sum(pulls)) / max(1, *map(norm, pulls)))

    def _refutes(self, result, answer):
        """Whether x, or halfway to it, is feasible to rounding and well below the optimum."""
        (status, optimum, best), x = answer, result.x
        if status != "optimal" or not np.isfinite(x).all():
            return False
        own, halfway = (
            self.measure(best + way * (x / self.recipe.unit - best)) for way in (1, 0.5)
        )
        if np.isnan(own[0]):  # as of 0 * inf
            own = result.objective / self.recipe.factor, own[1]
        below = optimum - 1e-4 * abs(optimum) - 1e-7 - self._blur(x)
        return any(violation <= 1e-12 and value < below for value, violation in (own, halfway))

    def _blur(self, x):
        """CVXPY's value of a loss can be a difference of numbers as large as x."""
        return 1e-15 * np.abs(x / self.recipe.unit).max()

    def grade(self, result, answer, duals=True, rows=True):
        """Return "solved", "unsolved: <status>", "false: <why>", or Clarabel's "unknown"."""
        status, optimum, best = answer
        if status == "unknown" or self._refutes(result, answer):
            return "unknown"
        if fault := grading.false_bound(self.truth(answer), result):
            return f"false: {fault}"
        if result.status in ("infeasible", "unbounded"):
            return "solved" if result.status == status else f"false: it is {status}"
        if not result.success:
            return f"unsolved: {result.status}"
        if status != "optimal":
            return f"false: it is {status}"
        value, violation = self.measure(result.x / self.recipe.unit)
        if not np.isfinite(value):  # rounding may leave G x just outside a logarithm's domain
            value = result.objective / self.recipe.factor
        # Clarabel's own absolute tolerance is the floor under an optimum of zero.
        allowed = 1e-4 * abs(optimum) + 1e-7
        for found, blur in (
            (value, self._blur(result.x)),
            (result.objective / self.recipe.factor, 0),
        ):
            if not abs(found - optimum) <= allowed + blur:
                return f"false: the objective is {found:.9g}, not {optimum:.9g}"
        if rows and violation > 1e-5:
            return f"false: a constraint is off by {violation:.1e}"
        error = self.dual_error(result, best) if duals else 0
        return "solved" if error < 1e-2 else f"false: the duals are off by {error:.1e}"
