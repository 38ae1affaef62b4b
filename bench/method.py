"""The published method in C++, beside the same iterations in NumPy."""

from __future__ import annotations

import functools
from time import sleep

import numpy as np

import psplit as ps
from bench import peers, workloads
from bench.timing import Table, in_turns, median_time


def _same_iterations(table: Table, name: str, model: object, gamma: float, x0: object) -> None:
    count = peers.numpy_iterations(model, gamma)

    def ours() -> object:
        options = {"gamma": gamma, "x0": x0, "tol": 0, "max_iter": count}
        return ps.solve(model.blocks(), method="ps1f", **options).state.x[0]

    median_time(ours, lambda x: model.error(x) < 2 * peers.ACCURACY, budget=0)
    # The pauses let the idle threads of the other side stop spinning.
    theirs, pause = peers.numpy_run(model, gamma, count), functools.partial(sleep, 0.2)
    time, _, numpy, _ = in_turns(ours, pause, theirs, pause, rounds=5)
    table.versus(f"{name}, {count} iterations", time, "NumPy", numpy)


def published() -> None:
    table = Table()
    model = workloads.large_portfolio(0.5)
    _same_iterations(table, "portfolio, d = 10,000", model, 0.01, np.full(10_000, 1e-4))
    for lam in (0.5, 0.85):
        _same_iterations(
            table, f"breast cancer, {lam}", workloads.SparseGroup.breast_cancer(lam), 10.0, None
        )


def blocks() -> None:
    table, rng = Table(), np.random.default_rng(0)
    for n in (100, 150, 200, 300):
        data = zip(rng.standard_normal((8, n, n)), rng.standard_normal((8, n)), strict=True)
        eight = [ps.Block(ps.L1(), ps.SquaredError(b) @ A) for A, b in data]
        run = functools.partial(ps.solve, eight, method="ps1f", tol=0, max_iter=1000)
        one, two = in_turns(*(functools.partial(run, threads=k) for k in (1, 2)))
        table.versus(f"eight equal blocks of {n} x {n}", two, "one thread", one)
