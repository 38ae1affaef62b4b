"""Dask carries each call to its shard, and the answer back."""

from __future__ import annotations

import contextlib
import itertools
import math
import queue
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from psplit._cluster.reading import Place, TallTerm
from psplit._cluster.shard import Call, Task

Answers = Iterator[tuple[int, Any]]  # by the shard's number

_MOST_PERSISTED = 0.45  # of the workers' memory, which leaves room below the 60% where they spill
_BATCH = 32  # answers that are fetched together, and so held at once
# Once half of the shards have answered, the others get this many times as long as that took.
_GRACE = 1.5


class OutOfTimeError(Exception):
    pass


def _bytes(value: Any) -> int:
    if isinstance(value, tuple | list):
        return sum(map(_bytes, value))
    if scipy.sparse.issparse(value):
        return int(value.data.nbytes + value.indices.nbytes)
    return int(getattr(value, "nbytes", 8))


def _same(value: Any) -> Any:
    return value


class Carrier:
    """Dask's threads, or whatever its configuration names, which read each chunk for each call."""

    def __init__(self, terms: Mapping[int, tuple[str, TallTerm]], threads: int) -> None:
        import dask

        self._dask, self._threads = dask, threads
        shards = [own for k, (name, tall) in terms.items() for own in tall.shards(k, name)]
        self.places: list[Place] = [place for place, _ in shards]
        self._chunks = self._sources = [chunks for _, chunks in shards]
        self._waiting: dict[int, Any] = {}
        self.deadline = math.inf
        self.rounds = self.calls = self.bytes = 0

    def share(self, value: Any) -> Any:
        """Return a handle by which many calls can use one copy of the value."""
        return value

    def send(self, calls: Mapping[int, Call]) -> None:
        self.rounds += bool(calls)
        self.calls += len(calls)
        self.bytes += _bytes([call.arguments for call in calls.values()])
        if calls:
            self._start(
                {
                    i: (Task(self.places[i], call), call.shared, *self._chunks[i])
                    for i, call in calls.items()
                }
            )

    def receive(self, needed: Sequence[int] | None = None) -> Answers:
        """Yield answers: by default all, or else the `needed` and any others that come in time."""
        for i, answer in self._answers(needed):
            self.bytes += _bytes(answer)
            yield i, answer

    def ask(self, calls: Mapping[int, Call]) -> Answers:
        """Drop what is under way, and yield the answers to all these."""
        self.drop()
        self.send(calls)
        return self.receive()

    def drop(self) -> None:
        self._waiting.clear()

    def close(self) -> None:
        self.drop()
        self._chunks = self._sources = []

    def lazily(self, i: int, call: Call, anew: bool = False) -> Any:
        """With `anew`, it reads the user's arrays, and so holds nothing on the cluster."""
        chunks = self._sources if anew else self._chunks
        return self._delayed(Task(self.places[i], call), None, *chunks[i])

    def compute(self, lazy: Sequence[Any]) -> Sequence[Any]:
        self.calls += len(lazy)
        return self._dask.compute(*lazy, num_workers=self._threads)

    def _delayed(self, task: Task, *arguments: Any) -> Any:
        return self._dask.delayed(task, name="psplit", pure=False, traverse=False)(*arguments)

    def _start(self, tasks: dict[int, tuple[Any, ...]]) -> None:
        self._waiting.update({i: self._delayed(*task) for i, task in tasks.items()})

    def _check_time(self, *_: Any) -> None:
        if time.monotonic() > self.deadline:
            raise OutOfTimeError

    def _answers(self, needed: Sequence[int] | None) -> Answers:
        while batch := list(itertools.islice(self._waiting, max(_BATCH, 4 * self._threads))):
            answers = self._dask.compute(
                *map(self._waiting.pop, batch),
                num_workers=self._threads,
                callbacks=[(None, None, self._check_time, None, None)],
            )
            yield from zip(batch, answers, strict=True)


class ClusterCarrier(Carrier):
    """A `Client`. Data that fits is persisted; Dask remakes what a dead worker had."""

    def __init__(self, terms: Mapping[int, tuple[str, TallTerm]], client: Any) -> None:
        super().__init__(terms, 1)
        self._client = client
        self._finished: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._began = 0.0
        flat = [chunk for chunks in self._chunks for chunk in chunks]
        lazy = {chunk.key: chunk for chunk in flat if hasattr(chunk, "dask")}
        if self._fits([tall.matrix for _, tall in terms.values()]):
            lazy = dict(zip(lazy, client.compute(list(lazy.values())), strict=True))
        self._chunks = [
            [lazy[chunk.key] if hasattr(chunk, "dask") else self.share(chunk) for chunk in chunks]
            for chunks in self._chunks
        ]

    def _fits(self, matrices: list[Any]) -> bool:
        limits = [own["memory_limit"] or math.inf for own in _workers(self._client)]
        room = _MOST_PERSISTED * sum(limits) if limits else math.inf
        matrices = list({matrix.name: matrix for matrix in matrices}.values())
        if sum(matrix.nbytes for matrix in matrices) <= room:
            return True
        return sum(map(self._estimated_bytes, matrices)) <= room

    def _estimated_bytes(self, matrix: Any) -> float:
        """The size of a sparse array shows only in its chunks, so the tallest is read."""
        if isinstance(matrix._meta, np.ndarray):
            return float(matrix.nbytes)
        tallest = int(np.argmax(matrix.chunks[0]))
        size = self._dask.delayed(self._dask.sizeof.sizeof)(matrix.to_delayed()[tallest, 0])
        return float(
            self._client.compute(size).result() * matrix.shape[0] / matrix.chunks[0][tallest]
        )

    def share(self, value: Any) -> Any:
        # Unlike scattered data, the result of a task can be made again.
        return self._client.submit(_same, value, pure=False)

    def _start(self, tasks: dict[int, tuple[Any, ...]]) -> None:
        futures = self._client.compute(
            [self._delayed(*task) for task in tasks.values()], optimize_graph=False
        )
        self._began = time.monotonic()
        for i, future in zip(tasks, futures, strict=True):
            self._waiting[i] = future
            future.add_done_callback(lambda done, put=self._finished.put: put(done.key))

    def _answers(self, needed: Sequence[int] | None) -> Answers:
        numbers = {future.key: i for i, future in self._waiting.items()}
        missing, count = set(self._waiting if needed is None else needed), len(numbers)
        ready: list[int] = []
        patience = math.inf
        while numbers and (missing or time.monotonic() < patience):
            self._check_time()
            until = self.deadline if missing else min(self.deadline, patience)
            with contextlib.suppress(
                queue.Empty, KeyError
            ):  # the answer to a call that was dropped
                key = self._finished.get(timeout=min(max(until - time.monotonic(), 0), 1))
                ready.append(numbers.pop(key))
                missing.discard(ready[-1])
            if patience == math.inf and 2 * len(numbers) <= count:
                patience = time.monotonic() + _GRACE * (time.monotonic() - self._began)
            if len(ready) == _BATCH:
                yield from self._fetched(ready)
        yield from self._fetched(ready)

    def _fetched(self, ready: list[int]) -> Answers:
        answers = self._client.gather([self._waiting[i] for i in ready])
        for i, answer in zip(ready, answers, strict=True):
            del self._waiting[i]
            yield i, answer
        ready.clear()


def _workers(client: Any) -> list[dict[str, Any]]:
    try:
        return list(client.scheduler_info(n_workers=-1)["workers"].values())
    except TypeError:  # before 2025, it lists them all
        return list(client.scheduler_info()["workers"].values())


def carrier_for(terms: Mapping[int, tuple[str, TallTerm]], threads: int) -> Carrier:
    with contextlib.suppress(KeyError, ValueError):
        client = sys.modules["distributed"].Client.current()
        return ClusterCarrier(terms, client)
    return Carrier(terms, threads)
