"""Changes that keep the meaning of a random problem, and so must keep its answer and its status."""

import dataclasses
import types
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse

import psplit as ps
from tests import catalogue, grading, random_problems

UNITS = 1e8
_WITH_LOGARITHMS = ("poisson_identity", "neg_log_det")  # whose unit adds a constant


def _second_order(rng):
    size = rng.integers(3, 6)

    def boost(k):  # beyond 1e4, rounding would change the cone
        k, T = np.clip(k, 1e-4, 1e4), np.eye(size)
        T[:2, :2] = np.array([[k + 1 / k, k - 1 / k], [k - 1 / k, k + 1 / k]]) / 2
        return T

    return ps.SecondOrderCone(), np.eye(size)[0], lambda v: [cp.norm(v[1:]) <= v[0]], boost


def _exponential(rng):
    def stretch(k):
        return np.array([[1, np.log(k), 0], [0, 1, 0], [0, 0, k]])

    return ps.ExponentialCone(), np.array([-1.0, 1, 1]), lambda v: [cp.ExpCone(*v)], stretch


def _power(rng):
    a = rng.uniform(0.2, 0.8)

    def stretch(k):
        return np.diag([k ** (2 - 2 * a), k ** (-2 * a), 1])

    return ps.PowerCone(a), np.array([1.0, 1, 0]), lambda v: [cp.PowCone3D(*v, a)], stretch


def _semidefinite(rng):
    def stretch(k):
        return np.diag(np.outer(*[[k**0.5, 1, k**-0.5]] * 2).ravel())

    def twin(v):
        return [cp.reshape(v, (3, 3), "C") >> 0]

    return ps.PSDCone(3), np.eye(3).ravel(), twin, stretch


class Rewritten:
    """A random problem in plain units, with one change. `case` is the problem without it."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([seed, 2])
        self.change = list(CHANGES)[seed % len(CHANGES)]
        recipe = dataclasses.replace(random_problems.Recipe.draw(seed), factor=1, unit=1)
        self.recipe, self.n = f"{self.change} of {recipe}", recipe.n
        self.case = random_problems.Case(recipe)
        self.parts = [(plain, G) for plain, G, *_ in self.case.parts]
        self.terms, self.options = list(self.case.terms), {}
        self.back = lambda x: x[: recipe.n]
        self.is_warm, self.keeps_rows = False, True
        self.stretched = self._add_cone() if rng.random() < 0.3 or self.change == "cone" else None
        self.answer = self.case.clarabel()
        CHANGES[self.change](self)

    def _add_cone(self):
        """The origin is just inside. Return the same cone with its entries scaled apart."""
        rng = self.rng
        cone, inside, twin, stretch = rng.choice(_CONES)(rng)
        G, center = rng.standard_normal((len(inside), self.n)) / self.n**0.5, -0.3 * inside
        if len(inside) == 9:
            G = (G + G.reshape(3, 3, -1).swapaxes(0, 1).reshape(9, -1)) / 2
        plain = ps.Shifted(cone, center)
        self.case.add(plain @ G, plain, G, lambda v: twin(v - center), mapped=True)
        self.parts.append((plain, G)), self.terms.append(plain @ G)
        T = stretch(10 ** (rng.choice([-1, 1]) * rng.uniform(2, 6)))
        return ps.Shifted(cone, T @ center) @ (T @ G)

    def factor(self):
        return UNITS ** self.rng.choice([-1, 1])

    def stored(self, G):
        return scipy.sparse.csr_array(G) if self.rng.random() < 0.5 else G

    def solve(self, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ps.ConvergenceWarning)
            if self.is_warm:
                nearby = [*self.terms, ps.SquaredError(self.rng.standard_normal(self.n), 0.1)]
                self.options, self.is_warm = {"x0": ps.solve(nearby, **options).x}, False
            if self.options:
                return ps.solve(self.terms, **self.options, **options)
            return grading.solve_cold(self.terms, self.n, **options)

    def grade(self, result):
        names = ("status", "success", "objective", "lower_bound")
        seen = types.SimpleNamespace(**{name: getattr(result, name) for name in names})
        seen.x = self.back(result.x)
        return self.case.grade(seen, self.answer, duals=False, rows=self.keeps_rows)


def _rescale_variables(own):
    units = np.ones(own.n)
    units[own.rng.choice(own.n, own.rng.choice([1, own.n // 2]), replace=False)] = own.factor()
    own.terms = [plain @ own.stored(G * units) for plain, G in own.parts]
    own.back = lambda x: x * units


def _rescale_rows(own):
    """Those of a box each have their own unit, and those of any other term share one."""
    terms, listed = [], own.case.listed
    for plain, G in own.parts:
        if isinstance(plain, ps.Box):
            units = UNITS ** own.rng.choice([-1.0, 0, 1], len(G))
            terms.append(ps.Box(plain.lower * units, plain.upper * units) @ (units[:, None] * G))
        elif isinstance(plain, ps.Halfspace | ps.Hyperplane):
            k = own.factor()
            low = k * plain.b if isinstance(plain, ps.Hyperplane) else -np.inf
            terms.append(ps.Box(low, k * plain.b) @ own.stored(k * (plain.a @ G)[None]))
        elif len(terms) < len(listed) and listed[len(terms)][0] not in _WITH_LOGARITHMS:
            (name, _, seed), k = listed[len(terms)], own.factor()
            terms.append(catalogue.ALL[name](np.random.default_rng(seed), len(G), k)[0] @ (k * G))
        else:
            terms.append(plain @ G)
    own.terms = terms


def _add_zero_rows(own):
    zeros = own.stored(np.zeros((3, own.n)))
    own.terms.append(ps.Box([-np.inf, 0, -1], [1, 0, np.inf]) @ zeros)


def _repeat_terms(own):
    """A constraint is the same twice over, and any other term is two halves."""
    own.terms = [0.5 * term for term in own.terms for _ in range(2)]


def _add_slack_rows(own):
    status, _, best = own.answer
    A = own.rng.standard_normal((3, own.n))
    if status == "optimal":
        own.terms.append(ps.Box(upper=A @ best + [0.1, 1e3, UNITS]) @ own.stored(A))
    elif status == "infeasible":
        own.terms.append(ps.Box(upper=[0.1, 1e3, UNITS]) @ own.stored(A))


def _write_slacks(own):
    """One term gets a variable of its own, which an equality ties to its argument."""
    k, n = own.rng.integers(len(own.parts)), own.n
    plain, G = own.parts[k]
    own.n += len(G)
    first, last = (ps.linops.Selection(part, own.n) for part in (slice(n), slice(n, None)))
    own.terms = [plain @ last if i == k else term @ first for i, term in enumerate(own.terms)]
    own.terms.append(ps.Box(0, 0) @ own.stored(np.c_[G, -np.eye(len(G))]))


def _start_warm(own):
    own.is_warm = True


def _start_far(own):
    own.options = {"x0": 10 ** own.rng.uniform(2, 8) * own.rng.standard_normal(own.n)}


def _stretch_cone(own):
    # The promise is beside the cone's largest entry, so only the objective tells.
    own.terms[-1], own.keeps_rows = own.stretched, False


_CONES = (_second_order, _exponential, _power, _semidefinite)
CHANGES = {
    "variables": _rescale_variables,
    "rows": _rescale_rows,
    "zeros": _add_zero_rows,
    "repeats": _repeat_terms,
    "slack rows": _add_slack_rows,
    "slacks": _write_slacks,
    "warm": _start_warm,
    "far": _start_far,
    "cone": _stretch_cone,
}
