"""How time and memory grow with the data. Each size runs in a new process. Linux only."""

from __future__ import annotations

import concurrent.futures
import functools
import multiprocessing
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import psplit as ps
from bench import batches, scaled, workloads
from bench.timing import Table, median_time, show, timed


def _bytes(field: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split(field + ":")[1].split()[0])


def _with_peak(run: Callable[[], Any]) -> tuple[int, Any]:
    """Return how far the process grew during the run, and its answer."""
    ps.solve(ps.SquaredError([1.0]))  # imports and threads are not the problem's memory
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _bytes("VmRSS")
    answer = run()
    return _bytes("VmHWM") - before, answer


def _alone(function: Callable[..., Any], *arguments: Any) -> Any:
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _image(side: int) -> workloads.Array:
    b = workloads.Denoising.camera().b
    return np.pad(b, (0, side - len(b)), "symmetric")


# Each takes the factor on the number of entries.
_SIZED: dict[str, Callable[[float], Callable[[], ps.Problem]]] = {
    "portfolio, up to d = 10,000": lambda k: (
        workloads.Portfolio.random(round(10_000 * (k / 10) ** 0.5)).problem
    ),
    "sparse group, from 60 x 7,705": lambda k: (
        workloads.SparseGroup.synthetic(0.5, (60, 7705 * k), 324 * k).problem
    ),
    "total variation": lambda k: scaled.denoising(_image(round(512 * k**0.5))),
    "fused lasso": lambda k: scaled.fused_lasso(
        *workloads.fused_lasso_data(round(200 * k**0.5), 20 * round(50 * k**0.5))
    ),
    "hinge": lambda k: scaled.hinge(*workloads.hinge_data(500 * k, 100)),
    "one of the independent batch": lambda k: functools.partial(
        batches.bounded, *next(workloads.independent_batch(1, round(100 * k**0.5)))
    ),
}


def _measure(name: str, factor: int) -> tuple[int, float, int]:
    build = _SIZED[name](factor)
    memory, result = _with_peak(lambda: ps.solve(build()))
    time = median_time(lambda: ps.solve(build()), lambda r: r.success, budget=1)
    return result.iterations, time / result.iterations, memory


def tenfold() -> None:
    table = Table(("ten times the data", "iterations", "time of each", "memory, MB"))
    for name in _SIZED:
        (k, time, memory), (K, later, more) = (_alone(_measure, name, factor) for factor in (1, 10))
        table.row(
            name, f"{k} to {K}", f"{later / time:.1f} x", f"{memory / 1e6:.1f} to {more / 1e6:.1f}"
        )


def _portfolio_share() -> float:
    model = workloads.Portfolio.random(10_000)

    def run() -> None:
        ps.solve(model.blocks(), method="ps1f", gamma=0.01, tol=0, max_iter=100)
        ps.solve(model.problem())

    return _with_peak(run)[0] / model.Q.nbytes


def memory() -> None:
    share = _alone(_portfolio_share)
    print(f"\nPeak memory above the caller's, on the d = 10,000 portfolio: {share:.1%} of Q")


def _stream(solve_all: Callable[..., Any], count: int) -> tuple[float, int]:
    problems = (batches.bounded(P, q) for P, q in workloads.independent_batch(count, 30))
    time, solved = timed(lambda: sum(result.success for result in solve_all(problems)))
    if solved != count:
        raise RuntimeError(f"only {solved} of {count} problems were solved")
    return time / count, _bytes("VmHWM")


def stream() -> None:
    table = Table(("problems of 30 assets", "through", "time per problem", "peak memory"))
    ways = {"`solve_iter`": ps.solve_iter, "a loop of `solve`": functools.partial(map, ps.solve)}
    for name, solve_all in ways.items():
        for count in (10_000, 100_000):
            each, peak = _alone(_stream, solve_all, count)
            table.row(f"{count:,}", name, f"{1e6 * each:.0f} us", f"{peak / 1e6:.0f} MB")


def many_terms() -> None:
    table = Table(("terms in a sum", "building", "planning and one iteration"))
    for count in (1000, 10_000, 100_000):
        building, total = timed(lambda n=count: sum(ps.AbsoluteError([k]) for k in range(n)))
        planning, _ = timed(functools.partial(ps.solve, total, tol=0, max_iter=1))
        table.row(f"{count:,}", show(building), show(planning))


def huge_matrix(m: int = 2100, n: int = 1_050_000) -> None:
    """Recover a signal from the last columns, where a 32-bit offset would wrap. Needs 9 GB."""
    rng = np.random.default_rng(0)
    A = rng.random((m, n), dtype=np.float32)
    A -= np.float32(0.5)
    b = A[:, -3:].astype(float) @ [1.0, -2.0, 3.0]
    memory, result = _with_peak(lambda: ps.solve(ps.SquaredError(b) @ A + ps.L1(20.0)))
    kept = A[:, -3:].astype(float)
    expected = np.linalg.solve(kept.T @ kept, kept.T @ b - 20 * np.array([1, -1, 1]))
    error = np.abs(result.x - np.append(np.zeros(n - 3), expected)).max()
    print(f"\nA lasso with {A.size:,} float32 entries: {result.status} in {show(result.time)},")
    print(f"{error:.0e} from the closed form, with {memory / 1e6:.0f} MB above the caller's")
