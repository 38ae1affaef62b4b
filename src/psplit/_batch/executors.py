"""Running a batch on a Dask cluster or a `concurrent.futures.Executor`."""

from __future__ import annotations

import collections
import concurrent.futures
import contextlib
import pickle
import sys
import uuid
from collections.abc import Iterator, Sequence
from typing import Any

from psplit._batch.jobs import Job, Report, Slots, plan_each, run_here
from psplit._batch.pickling import find_shared, pack, unpack
from psplit._options import Options
from psplit._threads import allowance, default_threads

_CHUNKS_PER_WORKER = 4  # enough to even out the load
_LARGEST_CHUNK = 512
_ATTEMPTS = 4  # for a chunk whose workers or data are lost

Finished = Iterator[tuple[int, Slots]]  # chunks, by their position

# On a pool's worker: what the latest batches share, by their tokens.
_received: dict[str, list[Any]] = {}


def check_executor(executor: Any) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            "executor must be a Dask Client or a concurrent.futures.Executor, "
            f"not {type(executor).__name__}"
        )


def _solve_chunk(jobs: Sequence[Job], options: Options, threads: int) -> Slots:
    slots: Slots = [None] * len(jobs)
    outer = allowance.set(threads)
    try:
        run_here(plan_each(jobs, options), options, slots)
    finally:
        allowance.reset(outer)
    return slots


def _solve_parcel(parcel: bytes, shared: Sequence[Any]) -> Slots:
    slots = _solve_chunk(*unpack(parcel, shared))
    for result in slots:
        if result is not None and result.error is not None:
            try:
                pickle.loads(pickle.dumps(result.error))
            except Exception:  # one odd exception must not cost the chunk its answers
                result.error = RuntimeError(repr(result.error))
    return slots


def _on_pool_worker(parcel: bytes, token: str, payload: bytes | None) -> Slots | None:
    """Return None to ask for the shared data."""
    shared = _received.get(token)
    if shared is None:
        if payload is None:
            return None
        for stale in list(_received)[:-1]:
            _received.pop(stale, None)
        shared = _received[token] = unpack(payload)
    return _solve_parcel(parcel, shared)


def _on_pool(pool: Any, chunks: list[Sequence[Job]], options: Options, workers: int) -> Finished:
    """Keep one chunk in flight per worker, so that one that asks for data is the one to get it."""
    threads = max(1, default_threads() // workers)
    local = isinstance(pool, concurrent.futures.ThreadPoolExecutor)
    shared = [] if local else find_shared(chunks)
    token, payload = uuid.uuid4().hex, pack(shared)
    waiting = collections.deque((k, k < workers or not shared) for k in range(len(chunks)))
    flying: dict[Any, int] = {}
    try:
        while waiting or flying:
            while waiting and len(flying) < workers:
                k, loaded = waiting.popleft()
                task = (chunks[k], options, threads)
                if local:
                    flying[pool.submit(_solve_chunk, *task)] = k
                else:
                    sent = (pack(task, shared), token, payload if loaded else None)
                    flying[pool.submit(_on_pool_worker, *sent)] = k
            for future in concurrent.futures.wait(flying, return_when="FIRST_COMPLETED").done:
                k = flying.pop(future)
                if (slots := future.result()) is None:
                    waiting.appendleft((k, True))
                else:
                    yield k, slots
    finally:
        for future in flying:
            future.cancel()


class _Cargo:
    """Shared data for Dask, which unpacks it once on each worker and frees it after the batch."""

    def __init__(self, payload: bytes | list[Any]) -> None:
        self.parts = unpack(payload) if isinstance(payload, bytes) else payload

    def __reduce__(self) -> tuple[Any, ...]:
        return _Cargo, (pack(self.parts),)


def _on_dask_worker(parcel: bytes, cargo: _Cargo) -> Slots:
    return _solve_parcel(parcel, cargo.parts)


def _on_dask(client: Any, chunks: list[Sequence[Job]], options: Options) -> Finished:
    """Dask reruns a dead worker's tasks but cannot remake scattered data, so that is sent again."""
    import distributed

    shared = find_shared(chunks)
    left = set(range(len(chunks)))
    lost = (concurrent.futures.CancelledError, distributed.KilledWorker, OSError)
    for attempt in range(1, _ATTEMPTS + 1):
        # A worker runs as many tasks at once as it has threads, so each task takes one.
        parcels = [pack((chunks[k], options, 1), shared) for k in sorted(left)]
        cargo, *sent = client.scatter([_Cargo(shared), *parcels], hash=False)
        flying = {
            client.submit(_on_dask_worker, parcel, cargo, pure=False): k
            for parcel, k in zip(sent, sorted(left), strict=True)
        }
        try:
            for future in distributed.as_completed(flying, loop=client.loop):
                with contextlib.suppress(*(lost if attempt < _ATTEMPTS else ())):
                    slots = future.result()
                    left.remove(flying[future])
                    yield flying[future], slots
        finally:
            client.cancel(list(flying))
        if not left:
            return


def run_on_executor(
    executor: Any, jobs: Sequence[Job], options: Options, slots: Slots, report: Report
) -> None:
    """Solve the jobs in chunks, and fill `slots` as they come back."""
    if not jobs:
        return
    distributed = sys.modules.get("distributed")
    dask = distributed is not None and isinstance(executor, distributed.Client)
    stated = sum(executor.nthreads().values()) if dask else getattr(executor, "_max_workers", 0)
    workers = stated or default_threads()
    size = min(_LARGEST_CHUNK, -(-len(jobs) // (_CHUNKS_PER_WORKER * workers)))
    chunks = [jobs[first : first + size] for first in range(0, len(jobs), size)]
    done = 0
    for k, results in (
        _on_dask(executor, chunks, options)
        if dask
        else _on_pool(executor, chunks, options, workers)
    ):
        slots[k * size : k * size + len(results)] = results
        done += len(results)
        if report:
            report(done)
