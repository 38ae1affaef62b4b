"""Stacks of accounts: separable costs and limits, but for a risk model, some rows and L1 balls.

Each member is graded by Clarabel, in units of about one. psplit gets it in any units.
"""

import cvxpy as cp
import numpy as np

import psplit as ps
from tests import dcp_grading, grading

SIZE = 6
RISKS = ("factors", "dense", "sample", "exposures", "factor covariance")
HABITS = ("cash", "short", "lots", "sectors", "soft sectors", "borrow", "turnover", "leverage")
CURVES = (None, None, "impact", "power", "huber")


class Account(grading.Known):
    def __init__(self, book, k):
        self.book, self.x = book, cp.Variable(book.n)
        self.value, self.limits = book.twin(self.x, k)
        held = [v <= high for v, _, high in self.limits]
        held += [v >= low for v, low, _ in self.limits if v.is_affine()]
        twin = cp.Problem(cp.Minimize(self.value), held)
        for tol in (1e-10, 1e-8):
            if twin.status not in ("optimal", "infeasible"):
                dcp_grading.clarabel(twin, tol)
        status = twin.status if twin.status in ("optimal", "infeasible") else "unknown"
        optimum = book.money * twin.value if status == "optimal" else np.inf
        self.truth = grading.Truth(status, optimum, blur=1e-7 * book.money)

    def measure(self, x):
        self.x.value = x / self.book.unit
        worst = max(np.max([low - v.value, v.value - high]) for v, low, high in self.limits)
        return self.book.money * self.value.value, worst / max(1, np.abs(self.x.value).sum())

    def grade(self, result):
        return "unknown" if self.truth.status == "unknown" else super().grade(result)


class RandomAccounts:
    def __init__(self, seed):
        rng = np.random.default_rng([seed, 23])
        self.n = n = rng.choice([12, 40, 150])
        self.risk, self.curve = RISKS[rng.integers(5)], CURVES[rng.integers(5)]
        self.has = {name for name in HABITS if rng.random() < 0.4}
        self.unit, self.money = 10.0 ** (rng.integers(-3, 7, 2) * rng.integers(2))
        self.way = ("stack", "path", "alone")[seed % 3]
        self.recipe = f"{self.way}: n={n}, {self.risk}, {self.curve}, {sorted(self.has)}"

        factors = 2 * n if self.risk == "sample" else rng.choice([1, 3, n // 5])
        self.F = rng.standard_normal((n, factors)) * rng.uniform(0.05, 1, factors) / factors**0.5
        self.F[:, 0] += rng.choice([0, 1])
        self.d = rng.uniform(0.2, 1, n) * (self.risk != "sample") * 10 ** rng.uniform(-3, 0.5)
        if "cash" in self.has:
            self.F[0] = self.d[0] = 0
        self.mixing = np.eye(factors) + np.triu(rng.random((factors, factors)), 1) / factors
        self.index = rng.dirichlet(np.ones(n))
        self.held = self.index * rng.lognormal(0, 0.5, (SIZE, n)) * (rng.random((SIZE, n)) < 0.8)
        self.held /= self.held.sum(1, keepdims=True)
        fees = 10 ** rng.uniform(-3, 0) / n
        self.alpha = rng.standard_normal((SIZE, n)) * 10 ** rng.uniform(-1, 1) / n
        self.spread, self.impact = fees * rng.random(n), fees * rng.random(n) * n**0.5
        self.knots = self.held[:, :, None] * np.sort(rng.random((SIZE, n, 3)).round(1))
        self.slopes = np.sort(-fees * rng.random((SIZE, n, 4)))
        self.lower = np.where(rng.random((SIZE, n)) < 0.05, self.held, -("short" in self.has) / n)
        self.upper = np.where(rng.random((SIZE, n)) < 0.05, self.held, rng.choice([4 / n, 1]))
        self.upper = np.maximum(self.upper, self.lower)
        self.E = np.arange(n) % 3 == np.arange(3)[:, None] if n > 12 else np.ones((1, n))
        self.room = rng.choice([0, 0.01, 0.1], (SIZE, len(self.E)))
        self.turnover, self.leverage = rng.uniform(0.02, 0.6, SIZE), rng.uniform(1, 1.5, SIZE)
        self.some = np.flatnonzero(rng.random(n) < 0.5)
        self.members = [Account(self, k) for k in range(SIZE)]

    def twin(self, x, k):
        """Return the objective, and each expression that has limits with them."""
        F = self.F @ self.mixing.T if self.risk == "factor covariance" else self.F
        active, trade = x - self.index, x - self.held[k]
        value = (cp.sum_squares(F.T @ active) + self.d @ cp.square(active)) / 2 - self.alpha[k] @ x
        value += self.spread @ cp.abs(trade)
        limits = [(x, self.lower[k], self.upper[k]), (cp.sum(x), 1, 1)]
        if "lots" in self.has:
            value += self.slopes[k, :, 0] @ x
            for knot, rise in zip(self.knots[k].T, np.diff(self.slopes[k]).T, strict=True):
                value += rise @ (cp.pos(x - knot) - np.maximum(-knot, 0))
        if "sectors" in self.has:
            limits.append((self.E @ active, -self.room[k], self.room[k]))
        if "soft sectors" in self.has:
            value += self.spread.mean() * cp.norm1(self.E @ active)
        if "borrow" in self.has:
            value += self.spread[self.some] @ cp.neg(x[self.some])
        if self.curve == "huber":
            value += self.impact @ cp.huber(trade, 0.3 / self.n) / 2
        elif self.curve:
            power = 1.5 if self.curve == "impact" else 2.5
            value += self.impact @ cp.power(cp.abs(trade), power) / power
        for v, most, name in ((trade, self.turnover, "turnover"), (x, self.leverage, "leverage")):
            limits += [(cp.norm1(v), 0, most[k])] * (name in self.has)
        return value, limits

    def problem(self, own):
        """`own` gives the value that stands for an array with a row for each account."""
        n, unit, price = self.n, self.unit, self.money / self.unit
        F, held, E = self.F, own(unit * self.held), self.E.astype(float)
        if self.risk in ("dense", "sample"):
            risk = [ps.Quadratic(F @ F.T + np.diag(self.d))]
        elif self.risk == "factors":
            risk = [ps.Quadratic(ps.linops.LowRankPlusDiagonal(F, self.d))]
        else:
            P = self.mixing.T @ self.mixing
            common = ps.SquaredError() if self.risk == "exposures" else ps.Quadratic(P)
            risk = [ps.SquaredError(0, self.d), common @ F.T]
        level = unit * E @ self.index
        terms = [price / unit * ps.Shifted(term, unit * self.index) for term in risk]
        terms += [
            ps.Linear(own(-price * self.alpha)),
            ps.AbsoluteError(held, price * self.spread),
            ps.Box(own(unit * self.lower), own(unit * self.upper)),
            ps.Hyperplane(np.ones(n), unit),
        ]
        some = ps.linops.Selection(self.some, n)
        optional = {
            "lots": ps.PiecewiseLinear(own(unit * self.knots), own(price * self.slopes)),
            "sectors": ps.Box(own(level - unit * self.room), own(level + unit * self.room)) @ E,
            "soft sectors": ps.AbsoluteError(level, price * self.spread.mean()) @ E,
            "borrow": ps.Quantile(0, 1, price * self.spread[self.some]) @ some,
            "turnover": ps.Shifted(ps.L1Ball(own(unit * self.turnover)), held),
            "leverage": ps.L1Ball(own(unit * self.leverage)),
        }
        terms += [term for name, term in optional.items() if name in self.has]
        if self.curve == "huber":
            terms.append(ps.Huber(held, 0.3 * unit / n, price / unit * self.impact))
        elif self.curve:
            power = 1.5 if self.curve == "impact" else 2.5
            terms.append(ps.Power(power, held, self.money / unit**power * self.impact))
        return ps.Problem(terms)

    def solve(self, **options):
        """Return a result for each member."""
        options["warn"] = False
        if self.way == "alone":
            return [ps.solve(self.problem(lambda a, k=k: a[k]), **options) for k in range(SIZE)]
        solve = ps.solve_path if self.way == "path" else ps.solve_batch
        return solve(self.problem(ps.Each), **options)
