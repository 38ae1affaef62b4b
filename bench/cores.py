"""Projections to more cores than this machine has, from a census of the work on one.

The census runs every task on one thread, and times the tasks by how many of them could have run at
once. The rest of the time is serial.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

import psplit as ps
from bench import batches, workloads
from bench.timing import Table, show, timed
from psplit import _core

CORES = (16, 64)
REGION_SECONDS = 4e-6  # assumed, to wake a large team and wait for it
BANDWIDTH = 200e9  # assumed, in bytes a second: one socket with eight channels of DDR4
CACHE = 256e6  # assumed, in bytes: what fits is read from memory only once


@dataclasses.dataclass
class Workload:
    run: Callable[..., Any]  # takes the threads
    size: float  # the bytes that are read or written
    passes: Callable[[Any], float] = lambda result: 1  # over them, given the result


def _solving(problem: Callable[[], Any], size: float, passes: float) -> Workload:
    """With so many passes in each iteration."""
    return Workload(
        lambda threads: ps.solve(problem(), threads=threads),
        size,
        lambda result: passes * (result.iterations + 2),
    )


def unmixing(rng: np.random.Generator) -> Workload:
    A, B = workloads.unmixing()
    return Workload(
        lambda threads: ps.solve_batch(ps.SquaredError(ps.Each(B)) @ A + ps.Simplex(), threads),
        3.7 * B.nbytes,
    )


def portfolios(rng: np.random.Generator) -> Workload:
    P, q = map(np.array, zip(*workloads.independent_batch(), strict=True))
    return Workload(
        lambda threads: ps.solve_batch(batches.bounded(ps.Each(P), ps.Each(q)), threads), P.nbytes
    )


def dense(rng: np.random.Generator) -> Workload:
    F, q = rng.standard_normal((6000, 600)), rng.standard_normal(6000)
    P = F @ F.T / 600 + np.eye(6000) / 10
    return _solving(lambda: ps.Quadratic(P, q) + ps.Box(-1, 1), P.nbytes, 1 / 16)


def sparse(rng: np.random.Generator) -> Workload:
    m, n, entries = 200_000, 400_000, 4_000_000
    where = rng.integers(m, size=entries), rng.integers(n, size=entries)
    A, b = scipy.sparse.csr_array((rng.standard_normal(entries), where), (m, n)), rng.random(m)
    return _solving(
        lambda: ps.SquaredError(b) @ A + ps.SquaredError() + ps.GroupL2(np.arange(n) // 4, 3.0),
        12 * entries,
        2,
    )


def tall(rng: np.random.Generator) -> Workload:
    X = rng.standard_normal((400_000, 100))
    y = np.sign(X @ rng.standard_normal(100) + 10 * rng.standard_normal(len(X)))
    return _solving(lambda: ps.Logistic(y) @ X + ps.SquaredError(), X.nbytes, 3)


def image(rng: np.random.Generator) -> Workload:
    b = np.kron(rng.random((8, 8)), np.ones((128, 128))) + 0.1 * rng.standard_normal((1024, 1024))
    return _solving(
        lambda: ps.SquaredError(b.ravel()) + ps.TotalVariation(b.shape, 0.1), 20 * b.nbytes, 1
    )


def spectral(rng: np.random.Generator) -> Workload:
    M = rng.standard_normal((1500, 20)) @ rng.standard_normal((20, 1000))
    seen = (rng.random(M.size) < 0.5).astype(float)
    return _solving(
        lambda: ps.SquaredError(M.ravel(), seen) + ps.NuclearNorm(M.shape, 30), 10 * M.nbytes, 1
    )


def _census(workload: Workload) -> tuple[float, dict[int, tuple[float, int]], Any]:
    runs: list[tuple[float, Any]] = []
    regions = _core.census(lambda: runs.append(timed(functools.partial(workload.run, max(CORES)))))
    return runs[0][0], regions, runs[0][1]


def projections() -> None:
    table = Table(
        (
            "workload",
            "one core",
            "serial",
            "usual shards",
            *(f"{c} cores" for c in CORES),
            "bandwidth allows",
        )
    )
    for build in (unmixing, portfolios, dense, sparse, tall, image, spectral):
        workload = build(np.random.default_rng(0))
        total, regions, result = min((_census(workload) for _ in range(2)), key=lambda run: run[0])
        serial = total - sum(seconds for seconds, _ in regions.values())
        passes = workload.passes(result) if workload.size > CACHE else 1
        ceiling = total * BANDWIDTH / (workload.size * passes)
        times = [
            serial
            + sum(
                seconds * math.ceil(tasks / cores) / tasks + count * REGION_SECONDS
                for tasks, (seconds, count) in regions.items()
            )
            for cores in CORES
        ]
        share = f"{serial / total:.1%}"
        if isinstance(result, ps.BatchResult):
            share += f", {1e6 * serial / len(result):.2f} us each"
        usual = max(regions, key=lambda tasks: regions[tasks][0])
        gains = (f"{min(total / time, ceiling):.0f} x" for time in times)
        table.row(build.__name__, show(total), share, usual, *gains, f"{ceiling:.0f} x")
