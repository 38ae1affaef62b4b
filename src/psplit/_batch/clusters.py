"""Running chunks on a Dask cluster."""

from __future__ import annotations

import collections
import concurrent.futures
from collections.abc import Sequence
from typing import Any

from psplit._batch.pickling import find_shared, pack, unpack
from psplit._batch.worker import Chunk, Finished, solve_pickled
from psplit._options import Options

_ATTEMPTS = 4  # for a chunk whose workers or data are lost
_IN_FLIGHT = 3  # chunks for each thread of the cluster, which bounds the memory of a large stack
_LARGEST_INLINE = 1 << 19  # bytes of a task; more go round the scheduler


class _Cargo:
    """Shared data for Dask, which unpacks it once on each worker and frees it after the batch."""

    def __init__(self, payload: bytes | list[Any]) -> None:
        self.parts = unpack(payload) if isinstance(payload, bytes) else payload

    def __reduce__(self) -> tuple[Any, ...]:
        return _Cargo, (pack(self.parts),)


def _on_dask_worker(pickled: bytes, cargo: _Cargo, *blocks: Any) -> Any:
    return solve_pickled(pickled, [*cargo.parts, *blocks])


def _placed(client: Any, value: Any, placement: dict[str, Any]) -> Any:
    """Return a future of the value. An adaptive cluster starts workers only for tasks."""
    if client.nthreads() and not placement:
        return client.scatter([value], hash=False)[0]
    return client.submit(unpack, pack(value), pure=False, **placement)


def run_on_dask(
    client: Any, chunks: Sequence[Chunk], options: Options, given: dict[str, Any]
) -> Finished:
    """`given` are an executor's keywords for `submit`.

    Dask reruns a dead worker's tasks but cannot remake scattered data, so that is sent again.
    """
    import distributed

    shared, placement = find_shared(chunks), {k: v for k, v in given.items() if k != "pure"}
    elsewhere: list[list[Any]] = [getattr(chunk, "arrays_elsewhere", list)() for chunk in chunks]
    waiting, attempts = collections.deque(range(len(chunks))), collections.Counter[int]()
    lost = (concurrent.futures.CancelledError, distributed.KilledWorker, OSError)
    flying: dict[Any, int] = {}
    arrivals, cargo = distributed.as_completed(loop=client.loop), None

    def submit(k: int) -> Any:
        # The blocks of Dask arrays stay in the cluster, and draw the task to where they lie.
        blocks = [array for array in elsewhere[k] if hasattr(array, "dask")]
        # A worker runs as many tasks at once as it has threads, so each task takes one.
        sent = pack((chunks[k], options, 1), [*shared, *blocks])
        sent = _placed(client, sent, placement) if len(sent) > _LARGEST_INLINE else sent
        return client.submit(
            _on_dask_worker, sent, cargo, *client.compute(blocks), pure=False, **placement
        )

    try:
        while waiting or flying:
            if cargo is None:
                cargo = _placed(client, _Cargo(shared), placement)
            most = (
                _IN_FLIGHT * (sum(client.nthreads().values()) + 1) if elsewhere[0] else len(chunks)
            )
            while waiting and len(flying) < most:
                future = submit(k := waiting.popleft())
                flying[future] = k
                arrivals.add(future)
            k = flying.pop(future := next(arrivals))
            try:
                results = future.result()
            except lost:
                attempts[k] += 1
                if attempts[k] == _ATTEMPTS:
                    raise
                waiting.appendleft(k)
                cargo = None
            else:
                yield k, results
    finally:
        client.cancel(list(flying))
