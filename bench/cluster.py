"""One problem whose rows are in a Dask array, on worker processes of this machine."""

from __future__ import annotations

import contextlib
import functools
import itertools
import logging
import os
import signal
import tempfile
import threading
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import psplit as ps
from bench.timing import Table, in_turns, median_time, show, timed

ROWS, COLUMNS, SHARDS, WEIGHT = 2_000_000, 50, 16, 2000.0
PATIENCE = 40  # seconds: after a longer run, a method of the peer is given up


@contextlib.contextmanager
def _cluster(workers: int, **options: Any) -> Iterator[Any]:
    import distributed

    cluster = distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
        **options,
    )
    with cluster, distributed.Client(cluster) as client:
        client.run(_load)
        yield client


def _load() -> None:
    __import__("psplit")


def _persisted(
    client: Any, rows: int = ROWS, shards: int = SHARDS, tied: float = 0.0
) -> tuple[Any, Any, Any]:
    """Return X, signs and a real target. With `tied`, neighbouring columns are correlated by that
    much, and in uneven units."""
    import dask.array as da
    import distributed

    rng, lazy = np.random.default_rng(0), da.random.default_rng(0)
    truth = 0.5 * rng.standard_normal(COLUMNS) * (rng.random(COLUMNS) < 0.3)
    X = lazy.standard_normal((rows, COLUMNS), chunks=(rows // shards, -1))
    if tied:
        ties = tied ** np.abs(np.subtract.outer(np.arange(COLUMNS), np.arange(COLUMNS)))
        units = 10 ** rng.uniform(-0.5, 0.5, COLUMNS)
        X, truth = (
            X.map_blocks(np.matmul, np.linalg.cholesky(ties).T * units, dtype=float),
            truth / units,
        )
    target = X @ truth + lazy.logistic(size=rows, chunks=rows // shards)
    arrays = client.persist([X, da.sign(target), target])
    distributed.wait(arrays)
    return tuple(arrays)


def passes() -> None:
    """Two penalties and a constraint, on 60 columns. The error is beside a local solve."""
    import dask.array as da

    from tests.sharded_fits import LOSSES, fit_data, penalties, traffic

    table = Table(("loss", "order", "rows", "16 chunks", "256 chunks", "worst error", "worst gap"))
    cases = itertools.product(LOSSES.items(), ("shuffled", "sorted"), (64_000, 512_000))
    for (kind, loss), order, rows in cases:
        X, y = fit_data(kind, rows, 60, order, seed=1)
        optimum = ps.solve(loss(y) @ X + penalties(X), tol=1e-9).objective
        chunks = (da.from_array(X, (rows // count, -1), name=False) for count in (16, 256))
        results = [ps.solve(loss(y) @ G + penalties(X)) for G in chunks]
        error = max(abs(own.objective - optimum) for own in results) / abs(optimum)
        gap = max(own.objective - own.lower_bound for own in results) / abs(optimum)
        counts = (f"{traffic(own)[0]:.0f}" for own in results)
        table.row(kind, order, rows, *counts, f"{error:.0e}", f"{gap:.0e}")


def _dask_glm(X: Any, signs: Any, right: Any) -> tuple[str, float] | None:
    """Return its fastest method that takes an L1 penalty, at the fewest iterations that serve."""
    from dask_glm import algorithms

    y, found = (signs > 0).astype(float).persist(), []
    for name in ("proximal_grad", "admm"):
        for most in (2, 3, 4, 6, 8, 11, 16, 23, 32, 45, 64, 90, 128):
            options = {"regularizer": "l1", "lamduh": WEIGHT, "max_iter": most, "normalize": False}
            options |= {"abstol": 0, "reltol": 0} if name == "admm" else {"tol": 0}
            seconds, x = timed(lambda: np.asarray(getattr(algorithms, name)(X, y, **options)))  # noqa: B023
            if right(x):
                found.append((seconds, f"dask-glm, {name} ({most})"))
            if right(x) or seconds > min(found, default=(PATIENCE,))[0]:
                break
    return min(found)[::-1] if found else None


def _race(client: Any, table: Table, name: str, tied: float) -> None:
    X, y, _ = _persisted(client, tied=tied)
    here, signs = X.compute(), y.compute()

    def fit(G: Any, target: Any, **options: Any) -> ps.Result:
        return ps.solve(ps.Logistic(target) @ G + ps.L1(WEIGHT), **options)

    bound = fit(here, signs, tol=1e-9).lower_bound

    def right(x: Any) -> bool:
        value = np.logaddexp(0, -signs * (here @ x)).sum() + WEIGHT * np.abs(x).sum()
        return bool(value <= bound * (1 + 1e-4))

    assert right(fit(X, y).x)
    # A cluster sets OMP_NUM_THREADS to 1 in this process too.
    ours, local = in_turns(lambda: fit(X, y), lambda: fit(here, signs, threads=2), rounds=5)
    table.versus(name, ours, "psplit in one process", local)
    table.versus(name, ours, *(_dask_glm(X, y, right) or (f"dask-glm, in {PATIENCE} s", None)))


def beside_others() -> None:
    """An L1 logistic fit of 2,000,000 x 50, on two workers."""
    table = Table()
    with _cluster(2) as client:
        _race(client, table, "independent columns", 0.0)
        _race(client, table, "correlated columns in uneven units", 0.5)


def traffic_and_projection() -> None:
    """What that fit moves and holds, and from that a guess at 1e9 rows on 100 workers."""
    from tests.sharded_fits import traffic

    def run(client: Any, rows: int, shards: int) -> tuple[float, ps.Result, Any]:
        X, y, _ = _persisted(client, rows, shards, 0.5)
        solve = functools.partial(ps.solve, ps.Logistic(y) @ X + ps.L1(WEIGHT * rows / ROWS))
        return median_time(solve), solve(), solve

    with _cluster(2) as client:
        seconds, result, solve = run(client, ROWS, SHARDS)
        tracemalloc.start()
        solve()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        # Shards this short cost next to nothing but their calls.
        short, many, _ = run(client, 256 * 1600, 256)
    count, rounds, moved = traffic(result)
    moved, per_call = moved - 8 * ROWS, short / (256 * traffic(many)[0])
    sample, factor = 8 * 100 * COLUMNS**2, 1e9 / ROWS
    table = Table(("", "shards", "rounds", "bytes, without the duals", "workers", "calls"))
    calls, held = count * SHARDS * per_call, peak / (8 * ROWS * COLUMNS)
    table.row("measured", SHARDS, rounds, f"{moved / 1e6:.1f} MB", show(seconds), show(calls))
    projected = f"{(sample + factor * (moved - sample)) / 1e6:.0f} MB"
    table.row(
        "projected",
        int(factor * SHARDS),
        rounds,
        projected,
        show(seconds * factor * 2 / 100),
        show(factor * calls),
    )
    print(f"\nA call takes {show(per_call)}. The client holds {held:.1%} of the data.")


@contextlib.contextmanager
def _slowed(pid: int) -> Iterator[None]:
    """Let a process run for a tenth of the time."""
    done = threading.Event()

    def throttle() -> None:
        while not done.is_set():
            os.kill(pid, signal.SIGSTOP)
            time.sleep(0.018)
            os.kill(pid, signal.SIGCONT)
            time.sleep(0.002)

    thread = threading.Thread(target=throttle)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def faults() -> None:
    """One of four workers is slowed tenfold, or killed halfway."""
    table = Table(
        ("fit", "all well", "one slowed", "ratio", "one killed", "change in the objective")
    )
    for name, rows in (("logistic", ROWS), ("quantile", ROWS // 4)):
        with _cluster(4) as client:
            X, signs, target = _persisted(client, rows)
            loss = ps.Logistic(signs) if name == "logistic" else ps.Quantile(target, 0.8)
            problem = loss @ X + ps.L1(WEIGHT)
            run = functools.partial(ps.solve, problem)
            first, usual = run(), median_time(run, budget=0)
            held = client.has_what()
            pids = [pid for worker, pid in client.run(os.getpid).items() if held[worker]]
            with _slowed(pids[0]):
                slow = median_time(run, lambda result: result.success, budget=0)

            def kill(info: ps.Info) -> None:
                if info.iteration == first.iterations // 2:  # noqa: B023
                    os.kill(pids[-1], signal.SIGKILL)  # noqa: B023

            seconds, result = timed(functools.partial(run, callback=kill))
            change = abs(result.objective / first.objective - 1)
            table.row(
                name, show(usual), show(slow), f"{slow / usual:.1f}", show(seconds), f"{change:.0e}"
            )


def from_disk() -> None:
    """Data of three times the memory limit of two workers together, in NumPy files."""
    import dask
    import dask.array as da

    rows, files, limit = 50_000, 120, 400e6
    rng = np.random.default_rng(0)
    truth = rng.standard_normal(COLUMNS) * (rng.random(COLUMNS) < 0.3)
    with tempfile.TemporaryDirectory() as folder:
        paths, signs = [Path(folder, f"{k}.npy") for k in range(files)], []
        for path in paths:
            np.save(path, chunk := rng.standard_normal((rows, COLUMNS)))
            signs.append(np.sign(chunk @ truth + rng.logistic(size=rows)))
        X = da.concatenate(
            [da.from_delayed(dask.delayed(np.load)(path), (rows, COLUMNS), float) for path in paths]
        )
        problem = ps.Logistic(np.concatenate(signs)) @ X + ps.L1(WEIGHT)
        table = Table(("read by", "data", "status", "time"))
        with _cluster(2, memory_limit=limit) as client:
            pids = client.run(os.getpid)
            seconds, result = timed(lambda: ps.solve(problem))
            assert client.run(os.getpid) == pids
        table.row(
            f"two workers of {limit / 1e6:.0f} MB",
            f"{X.nbytes / 1e6:.0f} MB",
            result.status,
            show(seconds),
        )
        seconds, result = timed(lambda: ps.solve(problem))
        table.row("Dask's threads", f"{X.nbytes / 1e6:.0f} MB", result.status, show(seconds))
