"""Running chunks on a Dask cluster."""

from __future__ import annotations

import concurrent.futures
import contextlib
from collections.abc import Sequence
from typing import Any

from psplit._batch.jobs import Job, Slots
from psplit._batch.pickling import find_shared, pack, unpack
from psplit._batch.worker import Finished, solve_pickled
from psplit._options import Options

_ATTEMPTS = 4  # for a chunk whose workers or data are lost


class _Cargo:
    """Shared data for Dask, which unpacks it once on each worker and frees it after the batch."""

    def __init__(self, payload: bytes | list[Any]) -> None:
        self.parts = unpack(payload) if isinstance(payload, bytes) else payload

    def __reduce__(self) -> tuple[Any, ...]:
        return _Cargo, (pack(self.parts),)


def _on_dask_worker(pickled: bytes, cargo: _Cargo) -> Slots:
    return solve_pickled(pickled, cargo.parts)


def run_on_dask(client: Any, chunks: list[Sequence[Job]], options: Options) -> Finished:
    """Dask reruns a dead worker's tasks but cannot remake scattered data, so that is sent again."""
    import distributed

    shared = find_shared(chunks)
    left = set(range(len(chunks)))
    lost = (concurrent.futures.CancelledError, distributed.KilledWorker, OSError)
    for attempt in range(1, _ATTEMPTS + 1):
        # A worker runs as many tasks at once as it has threads, so each task takes one.
        pickles = [pack((chunks[k], options, 1), shared) for k in sorted(left)]
        cargo, *sent = client.scatter([_Cargo(shared), *pickles], hash=False)
        flying = {
            client.submit(_on_dask_worker, pickled, cargo, pure=False): k
            for pickled, k in zip(sent, sorted(left), strict=True)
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
