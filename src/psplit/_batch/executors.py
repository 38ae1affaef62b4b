"""Cutting a batch into chunks for a Dask cluster or a `concurrent.futures.Executor`."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

from psplit._batch.clusters import run_on_dask
from psplit._batch.jobs import Job, JobChunk, Report, Slots
from psplit._batch.pools import run_on_pool
from psplit._batch.worker import Chunk, Finished
from psplit._options import Options
from psplit._threads import default_threads

CHUNKS_PER_WORKER = 4  # enough to even out the load
_LARGEST_CHUNK = 512
_UNSTARTED_WORKERS = (
    16  # planned for on a cluster that has none yet, and may grow to meet the tasks
)


def check_executor(executor: Any) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            "executor must be a Dask Client or a concurrent.futures.Executor, "
            f"not {type(executor).__name__}"
        )


def _client_of(executor: Any) -> Any:
    """Return the Dask client that this is, or that it came from by `get_executor()`."""
    distributed = sys.modules.get("distributed")
    client = getattr(executor, "_client", executor)
    return client if distributed is not None and isinstance(client, distributed.Client) else None


def workers_of(executor: Any) -> int:
    if (client := _client_of(executor)) is not None:
        return sum(client.nthreads().values()) or _UNSTARTED_WORKERS
    return getattr(executor, "_max_workers", 0) or default_threads()


def run_chunks(executor: Any, chunks: Sequence[Chunk], options: Options) -> Finished:
    if (client := _client_of(executor)) is not None:
        return run_on_dask(client, chunks, options, getattr(executor, "_kwargs", {}))
    return run_on_pool(executor, chunks, options, workers_of(executor))


def run_on_executor(
    executor: Any, jobs: Sequence[Job], options: Options, slots: Slots, report: Report
) -> None:
    """Solve the jobs in chunks, and fill `slots` as they come back."""
    if not jobs:
        return
    size = min(_LARGEST_CHUNK, -(-len(jobs) // (CHUNKS_PER_WORKER * workers_of(executor))))
    chunks = [JobChunk(jobs[first : first + size]) for first in range(0, len(jobs), size)]
    done = 0
    for k, results in run_chunks(executor, chunks, options):
        slots[k * size : k * size + len(results)] = results
        done += len(results)
        if report:
            report(done)
