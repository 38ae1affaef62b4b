"""The published method in C++, beside the same iterations in NumPy."""

from __future__ import annotations

import functools
import subprocess
import sys
from time import sleep

import numpy as np

import psplit as ps
from bench import peers, workloads
from bench.timing import Table, in_turns, median_time

_MEMORY = """
import numpy as np, psplit as ps
from bench.workloads import Portfolio
def kib(field):
    return int(open("/proc/self/status").read().split(field + ":")[1].split()[0])
model = Portfolio.random(10_000)
open("/proc/self/clear_refs", "w").write("5")  # resets the peak
before = kib("VmRSS")
ps.solve(model.blocks(), method="ps1f", gamma=0.01, tol=0, max_iter=100)
ps.solve(model.problem())
print(1024 * (kib("VmHWM") - before) / model.Q.nbytes)
"""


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
    rng = np.random.default_rng(0)
    data = zip(rng.standard_normal((8, 150, 150)), rng.standard_normal((8, 150)), strict=True)
    eight = [ps.Block(ps.L1(), ps.SquaredError(b) @ A) for A, b in data]
    run = functools.partial(ps.solve, eight, method="ps1f", tol=0, max_iter=5000)
    one, two = in_turns(lambda: run(threads=1), lambda: run(threads=2))
    Table().versus("eight equal blocks of 150 x 150", two, "one thread", one)


def memory() -> None:
    share = float(subprocess.check_output([sys.executable, "-c", _MEMORY]))
    print(f"\nPeak memory above the caller's, on the d = 10,000 portfolio: {share:.1%} of Q")
