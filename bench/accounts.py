"""Client accounts with their own holdings, restrictions and tax lots, and a back-test."""

from __future__ import annotations

import functools
import time
from typing import Any

import numpy as np
import scipy.sparse as sp

import psplit as ps
from bench.timing import Table, in_turns, loosest, show, timed
from bench.workloads import Array, sectors

_AVERSION, _SPREAD, _ROOM, _LOTS, _SECTORS = 100.0, 5e-4, 0.04, 3, 11


class Book:
    """Each account tracks one index, and pays tax on what it sells, the cheapest lot first."""

    def __init__(
        self, rng: Any, assets: int, accounts: int, factors: int, dense: bool = False
    ) -> None:
        shape, self.dense, self.sectors = (accounts, assets), dense, sectors(assets, _SECTORS)
        self.F = rng.standard_normal((assets, factors)) * np.r_[0.16, np.full(factors - 1, 0.04)]
        self.d = rng.uniform(0.16, 0.48, assets) ** 2
        self.index = rng.lognormal(0, 1, assets)
        self.index /= self.index.sum()
        self.held = self.index * rng.lognormal(0, 0.4, shape) * (rng.random(shape) < 0.8)
        self.held /= self.held.sum(1, keepdims=True)
        self.lots = self.held * rng.dirichlet(np.ones(_LOTS), shape).transpose(2, 0, 1)
        self.rates = np.sort(rng.uniform(0, 0.05, (_LOTS, *shape)), axis=0)
        self.knots = self.held - np.cumsum(self.lots, 0) + self.lots
        self.rises = np.diff(self.rates, axis=0, prepend=0)
        self.lower = np.where(rng.random(shape) < 0.02, np.minimum(self.held, self.index), 0)
        self.upper = np.where(rng.random(shape) < 0.03, self.held, 1.0)
        self.C = self.F @ self.F.T + np.diag(self.d) if dense else None

    def problem(self, account: int | None = None) -> ps.Problem:
        """Return one account, or the stack of all."""
        own = ps.Each if account is None else lambda rows: rows[account]
        risk = ps.Quadratic(self.C if self.dense else ps.linops.LowRankPlusDiagonal(self.F, self.d))
        weights = self.sectors @ self.index
        return ps.Problem(
            [
                _AVERSION * ps.Shifted(risk, self.index),
                ps.AbsoluteError(own(self.held), _SPREAD),
                *(
                    ps.Quantile(own(at), 1.0, own(rise))
                    for at, rise in zip(self.knots, self.rises, strict=True)
                ),
                ps.Box(own(self.lower), own(self.upper)),
                ps.Hyperplane(np.ones(self.d.size), 1),
                ps.Box(weights - _ROOM, weights + _ROOM) @ self.sectors,
            ]
        )

    def cost(self, k: int, w: Array) -> float:
        active = w - self.index
        risk = np.sum((active @ self.F) ** 2) + self.d @ active**2
        taxes = np.sum(self.rises[:, k] * np.maximum(self.knots[:, k] - w, 0))
        return float(_AVERSION / 2 * risk + _SPREAD * abs(w - self.held[k]).sum() + taxes)

    def by_piqp(self, count: int) -> list[Array]:
        """Its variables are the active weights, the exposures, the buys and each lot's sale."""
        import piqp

        n, F = self.d.size, self.F[:, :0] if self.dense else self.F
        k, one, trades = F.shape[1], sp.eye(n), n * (_LOTS + 1)
        risk = self.C if self.dense else sp.diags(np.r_[self.d, np.ones(k)])
        P = _AVERSION * sp.block_diag([risk, sp.csc_matrix((trades, trades))], "csc")

        def padded(M: Array) -> Any:
            return sp.hstack([M, sp.csc_matrix((len(M), P.shape[0] - M.shape[1]))], "csc")

        moves = sp.hstack([one, sp.csc_matrix((n, k)), -one] + [one] * _LOTS)
        A = sp.vstack([moves, padded(np.ones((1, n))), padded(np.c_[F.T, -np.eye(k)])], "csc")
        room, solver, answers = np.full(_SECTORS, _ROOM), piqp.SparseSolver(), []
        for i in range(count):
            data = {
                "c": np.r_[
                    np.zeros(n + k), np.full(n, _SPREAD), (_SPREAD + self.rates[:, i]).ravel()
                ],
                "b": np.r_[self.held[i] - self.index, np.zeros(1 + k)],
                "x_l": np.r_[self.lower[i] - self.index, np.full(k, -np.inf), np.zeros(trades)],
                "x_u": np.r_[
                    self.upper[i] - self.index, np.full(k + n, np.inf), self.lots[:, i].ravel()
                ],
            }
            if i == 0:
                solver.setup(P=P, A=A, G=padded(self.sectors), h_l=-room, h_u=room, **data)
            else:
                solver.update(**data)
            solver.solve()
            answers.append(solver.result.x[:n] + self.index)
        return answers


def books() -> None:
    """PIQP is set up once, timed on a sample, and credited with both cores."""
    table = Table(("book", "an account", "PIQP", "ratio", "two threads beside one"))
    for assets, count, factors, sample in (
        (64, 10_000, 10, 200),
        (500, 4000, 30, 60),
        (3000, 400, 60, 10),
    ):
        book = Book(np.random.default_rng(0), assets, count, factors, dense=assets == 64)
        theirs, answers = timed(functools.partial(book.by_piqp, sample))
        results = ps.solve_batch(book.problem())
        errors = [book.cost(k, results.x[k]) / book.cost(k, w) - 1 for k, w in enumerate(answers)]
        if not (results.success.all() and np.abs(errors).max() < 1e-5):
            raise RuntimeError("an answer missed the accuracy")
        del results
        runs = (
            lambda threads=threads, book=book: ps.solve_batch(book.problem(), threads)
            for threads in (1, 2)
        )
        one, two = in_turns(*runs, rounds=5)
        ours, theirs = two / count, theirs / sample / 2
        name = f"{count:,} of {assets:,} assets, {'dense' if book.dense else f'{factors} factors'}"
        table.row(name, show(ours), show(theirs), f"{theirs / ours:.0f}", f"{one / two:.2f}")


class BackTest:
    """A 130/30 fund with a factor model, fees, impact, and limits on exposures and turnover."""

    def __init__(self, rng: Any, n: int) -> None:
        self.rng, industries = rng, sectors(n, _SECTORS)
        styles = rng.standard_normal((n, 19))
        styles[:, 0] = 1 + 0.3 * styles[:, 0]
        self.F = np.hstack([styles * np.r_[0.01, np.full(18, 0.002)], 0.005 * industries.T])
        self.vol, self.index = rng.uniform(0.01, 0.03, n), rng.lognormal(0, 1, n)
        self.index /= self.index.sum()
        self.E = np.vstack([industries, styles[:, 1:9].T])
        self.room = np.r_[np.full(_SECTORS, 0.02), np.full(8, 0.1)]
        self.spread, self.borrow = rng.uniform(2e-4, 1e-3, n), rng.uniform(0.003, 0.05, n) / 252
        self.impact = 0.15 * self.vol * np.sqrt(0.02 / self.index)

    def problem(self, alpha: Any, held: Any) -> ps.Problem:
        levels = self.E @ self.index
        return ps.Problem(
            [
                10 * ps.Quadratic(ps.linops.LowRankPlusDiagonal(self.F, self.vol**2)),
                ps.Linear(-alpha) + ps.Quantile(0, 1, self.borrow),
                ps.AbsoluteError(held, self.spread) + ps.Power(1.5, held, self.impact),
                ps.Box(-0.01, self.index + 0.02) + ps.Hyperplane(np.ones(self.vol.size), 1),
                ps.L1Ball(1.6) + ps.Shifted(ps.L1Ball(0.1), held),
                ps.Box(levels - self.room, levels + self.room) @ self.E,
            ]
        )

    def by_clarabel(self, alpha: Array, held: Array, tol: float) -> Array:
        """In units of a typical weight, and with the cost scaled up, which Clarabel needs."""
        import cvxpy as cp

        n = self.vol.size
        trade = (w := cp.Variable(n)) - n * held
        risk = 5 / n * (cp.sum_squares(self.F.T @ w) + cp.sum_squares(cp.multiply(self.vol, w)))
        fees = self.spread @ cp.abs(trade) + self.borrow @ cp.neg(w)
        impact = self.impact @ cp.power(cp.abs(trade), 1.5) / (1.5 * n**0.5)
        exposures = self.E @ (w / n - self.index)
        limits = [w >= -0.01 * n, w <= n * (self.index + 0.02), cp.sum(w) == n]
        limits += [cp.norm1(w) <= 1.6 * n, cp.norm1(trade) <= 0.1 * n]
        limits += [exposures <= self.room, exposures >= -self.room]
        cost = 1e3 * (risk + fees + impact - alpha @ w)
        options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
        cp.Problem(cp.Minimize(cost), limits).solve(
            "CLARABEL", direct_solve_method="faer", **options
        )
        return np.asarray(w.value / n)

    def next_day(self, alpha: Array, w: Array) -> tuple[Array, Array]:
        normal = self.rng.standard_normal
        returns = self.F @ normal(self.F.shape[1]) + self.vol * normal(w.size)
        news = 0.001 * np.sqrt(1 - 0.95**2) * normal(w.size)
        return 0.95 * alpha + news, w * (1 + returns) / (1 + w @ returns)


def _one_day(fund: BackTest, model: ps.Parametric, alpha: Array, held: Array) -> tuple[Any, ...]:
    time.sleep(0.2)  # the peer's threads stop spinning
    cold = timed(lambda: ps.solve(fund.problem(alpha, held)))[0]
    again, w = timed(lambda: model.solve(alpha, held).x)
    peer = functools.partial(fund.by_clarabel, alpha, held)
    known = peer(1e-9)

    def error(own: Array) -> float:
        return float(abs(own - known).sum() / abs(known - held).sum())

    run = loosest(peer, lambda own: error(own) < 0.005)
    return w, again, cold, timed(run)[0] if run else np.nan, error(w)


def back_test(n: int = 3000, days: int = 8) -> None:
    """The trades are held to those of Clarabel at 1e-9, to 0.5% of the volume."""
    fund = BackTest(np.random.default_rng(0), n)
    model, alpha = ps.Parametric(fund.problem), 0.001 * fund.rng.standard_normal(n)
    w, rows = model.solve(alpha, fund.index).x, []
    for _ in range(days):
        alpha, held = fund.next_day(alpha, w)
        w, *row = _one_day(fund, model, alpha, held)
        rows.append(row)
    (again, cold, theirs, _), table = np.mean(rows, axis=0), Table()
    table.versus(f"a day at {n:,} assets, by `Parametric`", again, "Clarabel through CVXPY", theirs)
    table.versus("the same, by `solve`", cold, "Clarabel through CVXPY", theirs)
    print(f"\nThe trades are within {np.max(rows, axis=0)[3]:.0e} of the volume.")
