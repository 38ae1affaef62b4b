"""Running chunks on a `concurrent.futures.Executor`."""

from __future__ import annotations

import collections
import concurrent.futures
import threading
import uuid
from collections.abc import Sequence
from typing import Any

from psplit._batch.pickling import find_shared, pack, unpack
from psplit._batch.worker import Chunk, Finished, solve_chunk, solve_pickled
from psplit._options import Options
from psplit._threads import default_threads

# On a pool's worker: what the latest batches share, by their tokens.
_received: dict[str, list[Any]] = {}


def _on_pool_worker(pickled: bytes, token: str, payload: bytes | None) -> Any:
    """Return None to ask for the shared data."""
    shared = _received.get(token)
    if shared is None:
        if payload is None:
            return None
        for stale in list(_received)[:-1]:
            _received.pop(stale, None)
        shared = _received[token] = unpack(payload)
    return solve_pickled(pickled, shared)


def run_on_pool(pool: Any, chunks: Sequence[Chunk], options: Options, workers: int) -> Finished:
    """Keep one chunk in flight per worker, so that one that asks for data is the one to get it."""
    threads = max(1, default_threads() // workers)
    local = isinstance(pool, concurrent.futures.ThreadPoolExecutor)
    shared = [] if local else find_shared(chunks)
    token, payload = uuid.uuid4().hex, pack(shared)
    waiting = collections.deque((k, k < workers or not shared) for k in range(len(chunks)))
    flying: dict[Any, int] = {}
    abandoned = threading.Event()

    def go_on(_: int) -> None:
        if abandoned.is_set():
            raise concurrent.futures.CancelledError

    try:
        while waiting or flying:
            while waiting and len(flying) < workers:
                k, loaded = waiting.popleft()
                task = (chunks[k], options, threads)
                if local:
                    flying[pool.submit(solve_chunk, *task, go_on)] = k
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
        abandoned.set()
        for future in flying:
            future.cancel()
