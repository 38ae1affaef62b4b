"""An L1 logistic fit of 2,000,000 x 50 in a Dask array, on two workers, beside dask-glm."""

from __future__ import annotations

import contextlib
import functools
import logging
from typing import Any

import numpy as np

import psplit as ps
from bench.harness import Case, at_each, solution
from bench.workloads import Array

_COLUMNS, _SHARDS, _WEIGHT = 50, 16, 1e-3  # the last for each row


def _case(tied: float, iterations: tuple[int, ...], rng: Any, tiny: bool) -> Case:
    """With `tied`, neighbouring columns are correlated by that much, and in uneven units."""
    import dask.array as da
    import distributed
    from dask_glm.algorithms import proximal_grad

    rows, resources = 16_000 if tiny else 2_000_000, contextlib.ExitStack()
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, silence_logs=logging.CRITICAL, **places
    )
    client = resources.enter_context(distributed.Client(resources.enter_context(cluster)))
    truth = 0.5 * rng.standard_normal(_COLUMNS) * (rng.random(_COLUMNS) < 0.3)
    ties = tied ** np.abs(np.subtract.outer(np.arange(_COLUMNS), np.arange(_COLUMNS)))
    units = 10 ** rng.uniform(-tied, tied, _COLUMNS)
    here = rng.standard_normal((rows, _COLUMNS)) @ (np.linalg.cholesky(ties).T * units)
    signs, weight = np.sign(here @ (truth / units) + rng.logistic(size=rows)), _WEIGHT * rows

    def spread(array: Array) -> Any:
        parts = np.split(array, _SHARDS)
        futures = client.scatter(parts, hash=False)
        return da.concatenate(
            [da.from_delayed(own, parts[0].shape, float) for own in futures]
        ).persist()

    X, y, classes = map(spread, (here, signs, (signs > 0).astype(float)))

    def dask_glm(most: int) -> Array:
        options = {"regularizer": "l1", "lamduh": weight, "normalize": False, "tol": 0}
        return np.asarray(proximal_grad(X, classes, max_iter=most, **options))

    return Case(
        lambda: solution(ps.Logistic(y) @ X + ps.L1(weight)),
        lambda x: np.logaddexp(0, -signs * (here @ x)).sum() + weight * np.abs(x).sum(),
        at_each("dask-glm, {} steps", dask_glm, *iterations),
        # A cluster sets OMP_NUM_THREADS to 1 in this process too.
        variants={
            "in one process": lambda: (
                ps.solve(ps.Logistic(signs) @ here + ps.L1(weight), threads=2).x
            )
        },
        resources=resources,
    )


CASES = {
    "independent": functools.partial(_case, 0.0, (4, 6, 8, 11)),
    "correlated": functools.partial(_case, 0.5, (32,)),
}
