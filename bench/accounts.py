"""Client accounts with their own holdings, restrictions and tax lots, and a back-test."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

import psplit as ps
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

    def violation(self, k: int, w: Array) -> float:
        tilt = abs(self.sectors @ (w - self.index)).max()
        return max(
            (self.lower[k] - w).max(), (w - self.upper[k]).max(), abs(w.sum() - 1), tilt - _ROOM
        )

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

    def cost(self, alpha: Array, held: Array, w: Array) -> float:
        risk, trade = np.sum((w @ self.F) ** 2) + np.sum((self.vol * w) ** 2), abs(w - held)
        fees = (
            self.spread @ trade + self.borrow @ np.maximum(-w, 0) + self.impact @ trade**1.5 / 1.5
        )
        return float(5 * risk + fees - alpha @ w)

    def violation(self, held: Array, w: Array) -> float:
        active = w - self.index
        limits = -0.01 - w.min(), active.max() - 0.02, abs(w).sum() - 1.6, abs(w - held).sum() - 0.1
        return max(*limits, abs(w.sum() - 1), (abs(self.E @ active) - self.room).max())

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
