"""The same calls through a `Client`, whose workers may die or lag."""

from __future__ import annotations

import math
import queue
import sys
import time
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from psplit._cluster.carrier import BATCH, Answers, Call, Carrier, Task, new_key, same
from psplit._cluster.reading import TallTerm

_MOST_PERSISTED = 0.45  # of the workers' memory, which leaves room below the 60% where they spill
# Once half of the shards have answered, the others get this many times as long as that took.
_GRACE = 1.5
# A worker is slow if a pass waits for it alone for this many times as long as a call should take.
_SILENCE, _SHORTEST_CALL = 2, 0.05  # the latter in seconds, below which Dask's own delays count
_MOST_SLOW = 1 / 3  # of the workers


class ClusterCarrier(Carrier):
    """A `Client`. Matrices that fit are persisted, and Dask makes again what a dead worker had."""

    def __init__(self, terms: Sequence[TallTerm], client: Any) -> None:
        self._client = client
        self._futures: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        super().__init__(terms, sum(client.nthreads().values()) or 1)
        self._finished: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._sent: dict[int, Call] = {}
        self._numbers: dict[str, int] = {}  # of the shards that are still out, by their keys
        self._slow: set[str] = set()
        self._allowed: set[str] = set()  # the workers of the last calls, if not all
        matrices, losses = zip(*self._chunks, strict=True)
        if self._fits([term.matrix for term in terms]):
            matrices = self._persisted(matrices)
        self._chunks = list(zip(matrices, self._persisted(losses), strict=True))

    def share(self, value: Any) -> Any:
        # Unlike scattered data, the result of a task can be made again.
        return self._owned([self._client.submit(Task(same, value), key=new_key())])[0]

    def close(self) -> None:
        """A task's error refers to its futures, and the client to the error, so they are never
        collected."""
        super().close()
        for future in list(self._futures.values()):
            future.release()

    def _drop(self, i: int) -> None:
        """Its callback would keep the future, and so the task, until it is done."""
        self._waiting.pop(i).release()

    def _owned(self, futures: list[Any]) -> list[Any]:
        self._futures.update({id(future): future for future in futures})
        return futures

    def _persisted(self, chunks: Sequence[Any]) -> Any:
        distinct = {chunk.key: chunk for chunk in chunks}
        futures = dict(
            zip(distinct, self._owned(self._client.compute(list(distinct.values()))), strict=True)
        )
        return [futures[chunk.key] for chunk in chunks]

    def _fits(self, matrices: list[Any]) -> bool:
        # An adaptive cluster may have no worker yet, and then grows to fit.
        limits = [own["memory_limit"] or math.inf for own in _workers(self._client)] or [math.inf]
        room, distinct = _MOST_PERSISTED * sum(limits), {own.name: own for own in matrices}.values()
        return sum(own.nbytes for own in distinct) <= room or sum(map(self._size, distinct)) <= room

    def _size(self, matrix: Any) -> float:
        """That of a sparse array shows only in its chunks, so the tallest is read."""
        heights = matrix.chunks[0]
        tallest = matrix.to_delayed()[int(np.argmax(heights)), 0]
        size = self._client.compute(self._dask.delayed(self._dask.sizeof.sizeof)(tallest)).result()
        return float(size * sum(heights) / max(heights))

    def _start(self, tasks: Mapping[int, Call]) -> None:
        """Only where a worker has proved slow is Dask told where a call may run."""
        self._allowed = set(self._client.nthreads()) - self._slow if self._slow else set()
        calls = [self._delayed(i, call, self._chunks[i]) for i, call in tasks.items()]
        futures = self._client.compute(
            calls, optimize_graph=False, workers=[*self._allowed] or None
        )
        self._waiting.update(zip(tasks, self._owned(futures), strict=True))
        self._sent.update(tasks)
        self._numbers.update(zip((future.key for future in futures), tasks, strict=True))
        put = self._finished.put
        for future in futures:
            future.add_done_callback(lambda done: put(done.key))

    def _answers(self, needed: set[int]) -> Answers:
        self._numbers = numbers = {future.key: i for i, future in self._waiting.items()}
        ready: list[int] = []
        count, is_pass = len(numbers), len(needed) == len(self.places)
        began, patience, silence, suspicion = time.monotonic(), math.inf, math.inf, math.inf
        while numbers and (needed or time.monotonic() < patience or not self._finished.empty()):
            self._check_time()
            until = min(self.deadline, suspicion if needed else patience)
            try:
                key = self._finished.get(timeout=min(max(until - time.monotonic(), 0), 1))
            except queue.Empty:
                if time.monotonic() > suspicion:
                    self._avoid_slow_workers()
                    silence = suspicion = math.inf
                elif self._allowed and self._allowed.isdisjoint(self._client.nthreads()):
                    self._send_again(list(numbers))  # all that could run them have died
                continue
            if key not in numbers:  # its call was dropped
                continue
            ready.append(i := numbers.pop(key))
            needed.discard(i)
            now = time.monotonic()
            if patience == math.inf and 2 * len(numbers) <= count:
                patience = now + _GRACE * (now - began)
                silence = _SILENCE * self._time_of_call(now - began) if is_pass else math.inf
            suspicion = now + silence
            if len(ready) == BATCH or self._waiting[i].status != "finished":
                yield from self._fetched(ready)
        yield from self._fetched(ready)

    def _time_of_call(self, elapsed: float) -> float:
        """Return how long the tallest shard that is out should take, if the others took this."""
        heights = np.array([place.height for place in self.places])
        out = list(self._numbers.values())
        share = heights[out].max(initial=0) / (heights.sum() - heights[out].sum())
        return max(
            elapsed * float(share) * min(self._threads, len(heights) - len(out)), _SHORTEST_CALL
        )

    def _avoid_slow_workers(self) -> None:
        """A pass needs every shard. So send the late calls again, and Dask moves their chunks."""
        processing = self._client.processing()
        late = {
            own: [key for key in keys if key in self._numbers] for own, keys in processing.items()
        }
        slow = self._slow | {own for own, keys in late.items() if keys}
        if len(slow) <= _MOST_SLOW * len(processing):
            self._slow = slow
            self._send_again([key for keys in late.values() for key in keys])

    def _send_again(self, keys: list[str]) -> None:
        again = [self._numbers.pop(key) for key in keys]
        for i in again:
            self._drop(i)
        self.send({i: self._sent[i] for i in again})

    def _fetched(self, ready: list[int]) -> Answers:
        answers = self._client.gather([self._waiting[i] for i in ready])
        for i, answer in zip(ready, answers, strict=True):
            del self._waiting[i]
            yield i, answer
        ready.clear()


def _workers(client: Any) -> list[dict[str, Any]]:
    try:
        return list(client.scheduler_info(n_workers=-1)["workers"].values())
    except TypeError:  # an older Dask lists them all anyway
        return list(client.scheduler_info()["workers"].values())


def carrier_for(terms: Sequence[TallTerm], threads: int) -> Carrier:
    """Return the current `Client`'s, if there is one."""
    try:
        client = sys.modules["distributed"].Client.current()
    except (KeyError, ValueError):
        return Carrier(terms, threads)
    return ClusterCarrier(terms, client)
