"""One problem whose rows are in a Dask array, on worker processes of this machine."""

from __future__ import annotations

import contextlib
import logging
import os
import signal
import statistics
import tempfile
import threading
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import psplit as ps
from bench.timing import Table, in_turns, show, timed

ROWS, COLUMNS, SHARDS, WEIGHT = 2_000_000, 50, 16, 2000.0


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


def _persisted(client: Any, rows: int = ROWS, shards: int = SHARDS) -> tuple[Any, Any, Any]:
    """Return X, signs and a real target. The columns are correlated, and in uneven units."""
    import dask.array as da
    import distributed

    rng, lazy = np.random.default_rng(0), da.random.default_rng(0)
    mixing = np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(*[np.arange(COLUMNS)] * 2))).T
    units = 10 ** rng.uniform(-0.5, 0.5, COLUMNS)
    truth = 0.5 * rng.standard_normal(COLUMNS) * (rng.random(COLUMNS) < 0.3) / units
    Z = lazy.standard_normal((rows, COLUMNS), chunks=(rows // shards, -1))
    X = Z.map_blocks(np.matmul, mixing * units, dtype=float)
    target = X.map_blocks(np.matmul, truth, drop_axis=1, dtype=float) + lazy.logistic(
        size=rows, chunks=rows // shards
    )
    arrays = client.persist([X, da.sign(target), target])
    distributed.wait(arrays)
    return tuple(arrays)


def passes() -> None:
    """Two penalties and a constraint, on 64,000 x 60. The error is beside a solve in one process."""
    import dask.array as da

    from tests.sharded_fits import LOSSES, fit_data, penalties, traffic

    table = Table(
        ("loss", "rows", "passes, 16 shards", "passes, 256 shards", "worst error", "worst gap")
    )
    with _cluster(2):
        for kind, loss in LOSSES.items():
            for order in ("shuffled", "sorted"):
                X, y = fit_data(kind, 64_000, 60, order, seed=1)
                optimum = ps.solve(loss(y) @ X + penalties(X), tol=1e-9).objective
                chunks = (
                    da.from_array(X, (len(X) // count, -1), name=False) for count in (16, 256)
                )
                results = [ps.solve(loss(y) @ G + penalties(X)) for G in chunks]
                error = max(abs(own.objective - optimum) for own in results) / abs(optimum)
                gap = max(own.objective - own.lower_bound for own in results) / abs(optimum)
                table.row(
                    kind,
                    order,
                    *(f"{traffic(own)[0]:.0f}" for own in results),
                    f"{error:.0e}",
                    f"{gap:.0e}",
                )


def _dask_glm(X: Any, signs: Any, right: Any) -> tuple[str, float] | None:
    """Return its fastest method that takes an L1 penalty, at the fewest iterations that serve."""
    from dask_glm import algorithms

    y, found = (signs > 0).astype(float).persist(), []
    for name in ("admm", "proximal_grad", "lbfgs"):
        for most in (2, 3, 4, 6, 8, 11, 16, 23, 32, 45, 64, 90, 128, 181, 256):
            options = {"regularizer": "l1", "lamduh": WEIGHT, "max_iter": most, "normalize": False}
            options |= {"abstol": 0, "reltol": 0} if name == "admm" else {"tol": 0}
            seconds, x = timed(lambda: np.asarray(getattr(algorithms, name)(X, y, **options)))  # noqa: B023
            if right(x):
                found.append((seconds, f"dask-glm, {name} ({most})"))
            if right(x) or seconds > min(found, default=(60,))[0]:
                break
    return min(found)[::-1] if found else None


def beside_others() -> None:
    """An L1 logistic fit of 2,000,000 x 50, on two workers."""
    from tests.sharded_fits import traffic

    with _cluster(2) as client:
        X, y, _ = _persisted(client)
        problem = ps.Logistic(y) @ X + ps.L1(WEIGHT)
        tracemalloc.start()
        result = ps.solve(problem)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        here, signs = X.compute(), y.compute()

        def objective(x: Any) -> float:
            return float(np.logaddexp(0, -signs * (here @ x)).sum() + WEIGHT * np.abs(x).sum())

        ours, local = in_turns(
            lambda: ps.solve(ps.Logistic(y) @ X + ps.L1(WEIGHT)),
            lambda: ps.solve(ps.Logistic(signs) @ here + ps.L1(WEIGHT)),
            rounds=5,
        )
        optimum = ps.solve(ps.Logistic(signs) @ here + ps.L1(WEIGHT), tol=1e-9).lower_bound
        assert objective(result.x) <= optimum * (1 + 1e-4)
        table = Table()
        table.versus("two workers", ours, "psplit in one process", local)
        peer = _dask_glm(X, y, lambda x: objective(x) <= optimum * (1 + 1e-4))
        table.versus("two workers", ours, *(peer or ("dask-glm", None)))
    count, rounds, moved = traffic(result)
    print(f"\n{count:.0f} passes in {rounds} rounds, {moved - 8 * ROWS} bytes and the duals")
    print(f"memory in the client: {peak / X.nbytes:.1%} of the data")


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
            runs = [timed(lambda: ps.solve(problem)) for _ in range(3)]  # noqa: B023
            usual, first = statistics.median(seconds for seconds, _ in runs), runs[0][1]
            held = client.has_what()
            pids = [pid for worker, pid in client.run(os.getpid).items() if held[worker]]
            with _slowed(pids[0]):
                slow, result = timed(lambda: ps.solve(problem))  # noqa: B023
            assert result.success

            def kill(info: ps.Info) -> None:
                if info.iteration == first.iterations // 2:  # noqa: B023
                    os.kill(pids[-1], signal.SIGKILL)  # noqa: B023

            seconds, result = timed(lambda: ps.solve(problem, callback=kill))  # noqa: B023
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
