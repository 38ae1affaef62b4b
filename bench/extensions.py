"""A compiled user operator beside the built-in one, and a large factor model beside QP solvers."""

from __future__ import annotations

import numpy as np
import scipy.sparse

import psplit as ps
from bench.timing import Table, loosest, median_time
from bench.workloads import Array
from psplit import portfolio


def cython() -> None:
    from examples.cython_operator import SoftThreshold

    table, rng = Table(), np.random.default_rng(0)
    for m, n in ((20, 50), (200, 2000)):
        loss = ps.SquaredError(rng.standard_normal(m)) @ rng.standard_normal((m, n))

        def run(penalty: ps.Term, loss: ps.Term = loss) -> float:
            problems = [[ps.Block(penalty, loss)]] * 8
            return median_time(lambda: ps.solve_batch(problems, method="ps1f", tol=0, max_iter=300))

        table.versus(
            f"8 lassos of {m} x {n}, with a Cython prox",
            run(SoftThreshold(2.0)),
            "`L1`",
            run(ps.L1(2.0)),
        )


def factor_model(n: int = 100_000, k: int = 100) -> None:
    """The peers get the usual lifted form, with a variable for each factor's exposure."""
    import clarabel
    import osqp

    rng = np.random.default_rng(0)
    B, s, mean = rng.standard_normal((n, k)) / 10, rng.uniform(0.01, 0.1, n), rng.uniform(0, 0.1, n)
    sparse, aversion = scipy.sparse, 100.0

    def lifted() -> tuple[Array, ...]:
        rows = [
            [sparse.csc_matrix(B.T), -sparse.eye(k)],
            [np.ones((1, n)), None],
            [-sparse.eye(n), None],
        ]
        P = sparse.diags(aversion * np.append(s, np.ones(k)), format="csc")
        return (
            P,
            np.append(-mean, np.zeros(k)),
            sparse.bmat(rows, "csc"),
            np.r_[np.zeros(k), 1, np.zeros(n)],
        )

    def with_clarabel(tol: float) -> Array:
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = (
            False,
            tol,
            tol,
            tol,
        )
        cones = [clarabel.ZeroConeT(k + 1), clarabel.NonnegativeConeT(n)]
        return np.array(clarabel.DefaultSolver(*lifted(), cones, settings).solve().x[:n])

    def with_osqp(tol: float) -> Array:
        (P, q, A, b), solver = lifted(), osqp.OSQP()
        limits = {
            "eps_abs": tol,
            "eps_rel": tol,
            "time_limit": 60,
            "max_iter": 10**6,
            "polishing": True,
        }
        solver.setup(
            P, q, A, np.append(b[: k + 1], np.full(n, -np.inf)), b, verbose=False, **limits
        )
        result = solver.solve(raise_error=False)
        if "limit" in result.info.status:
            raise TimeoutError
        return result.x[:n]

    def value(x: Array) -> float:
        return aversion * (np.sum((x @ B) ** 2) + s @ x**2) / 2 - mean @ x

    optimum = value(with_clarabel(1e-10))

    def right(x: Array) -> bool:
        return abs(value(x) / optimum - 1) < 1e-5 and abs(x.sum() - 1) - x[x < 0].sum() < 1e-5

    ours = median_time(
        lambda: portfolio.mean_variance(portfolio.FactorModel(B, s), mean, aversion).weights, right
    )
    table = Table()
    for name, peer in {"Clarabel": with_clarabel, "OSQP, given 60 s": with_osqp}.items():
        try:
            best = loosest(peer, right)
        except TimeoutError:
            best = None
        table.versus(f"{n:,} assets, {k} factors", ours, name, best and median_time(best))
