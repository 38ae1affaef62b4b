"""Dask carries each call to its shard, and the answer back."""

from __future__ import annotations

import contextlib
import itertools
import math
import queue
import sys
import time
import uuid
import weakref
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from psplit._blas import BlasLimit
from psplit._cluster.reading import Place, TallTerm
from psplit._cluster.shard import Shard
from psplit._maps.linear_map import Matrix
from psplit._terms.term import Term

Answers = Iterator[tuple[int, Any]]  # by the shard's number

_MOST_PERSISTED = 0.45  # of the workers' memory, which leaves room below the 60% where they spill
_BATCH = 32  # answers that are fetched together, and so held at once
# Once half of the shards have answered, the others get this many times as long as that took.
_GRACE = 1.5


class OutOfTimeError(Exception):
    pass


class Call(NamedTuple):
    """A method of `Shard`. What is `shared` comes before its arguments."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    shared: Any = None


def _bytes(value: Any) -> int:
    if isinstance(value, tuple | list):
        return sum(map(_bytes, value))
    if isinstance(value, Term | Matrix):
        return _bytes(list(value._arguments.values()))
    if scipy.sparse.issparse(value):
        return int(value.data.nbytes + value.indices.nbytes)
    return int(getattr(value, "nbytes", 8))


class _Loss:
    """A shard's term, made once. Dask asks for its size, to know when to spill."""

    def __init__(self, place: Place, *vectors: Any) -> None:
        self.term = place.term_of(vectors)

    def __sizeof__(self) -> int:
        return 2 * _bytes(self.term)  # the core has a copy


class _Task:
    """Dask looks for its own objects inside tuples, but not in here."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._function, self._arguments = function, arguments

    def __call__(self, *chunks: Any) -> Any:
        return self._function(*self._arguments, *chunks)


def _run(place: Place, function: Any, arguments: Any, shared: Any, matrix: Any, loss: _Loss) -> Any:
    with BlasLimit(), np.errstate(all="ignore"):
        leading = () if shared is None else (shared,)
        return function(Shard(place, matrix, loss.term), *leading, *arguments)


def _new_key() -> str:
    return f"psplit-{uuid.uuid4().hex}"


def _same(value: Any) -> Any:
    return value


class Carrier:
    """Dask's threads, or whatever its configuration names, which read each chunk for each call."""

    def __init__(self, terms: Sequence[TallTerm], threads: int) -> None:
        import dask

        self._dask, self._threads = dask, threads
        shards = [shard for term in terms for shard in term.shards()]
        self.places = [place for place, *_ in shards]
        self._sources = [(matrix, vectors) for _, matrix, vectors in shards]
        self._chunks = [self._chunks_of(i, _same) for i in range(len(shards))]
        self._waiting: dict[int, Any] = {}
        self.deadline = math.inf
        self.rounds = self.calls = self.bytes = 0

    def share(self, value: Any) -> Any:
        """Return a handle by which many calls can use one copy of the value."""
        return value

    def send(self, calls: Mapping[int, Call]) -> None:
        self._count(calls.values())
        if calls:
            self._start({i: self._delayed(i, call, self._chunks[i]) for i, call in calls.items()})

    def receive(self, needed: Collection[int]) -> Answers:
        """Yield the answers that are needed, and any others that come in time."""
        for i, answer in self._answers(set(needed)):
            self.bytes += _bytes(answer)
            yield i, answer

    def ask(self, calls: Sequence[Call]) -> Answers:
        """Drop what is under way, and yield every shard's answer to its call."""
        self._waiting.clear()
        self.send(dict(enumerate(calls)))
        return self.receive(self._waiting)

    def aside(self, call: Call) -> Sequence[Any]:
        """Return every shard's answer to one call, and leave what is under way alone."""
        self._count([call] * len(self.places))
        tasks = (self._delayed(i, call, chunks) for i, chunks in enumerate(self._chunks))
        answers: Sequence[Any] = self._dask.compute(*tasks, num_workers=self._threads)
        return answers

    def lazily(self, i: int, call: Call) -> Any:
        """Return the answer as a `Delayed`, which reads the user's own arrays."""
        return self._delayed(i, call, self._chunks_of(i, _same))

    def close(self) -> None:
        for held in (self._waiting, self._chunks, self._sources):
            held.clear()

    def _count(self, calls: Collection[Call]) -> None:
        self.rounds, self.calls = self.rounds + bool(calls), self.calls + len(calls)
        self.bytes += _bytes([call.arguments for call in calls])

    def _later(self, task: _Task, *chunks: Any) -> Any:
        function = self._dask.delayed(task, name="psplit", traverse=False)
        return function(*chunks, dask_key_name=_new_key())

    def _chunks_of(self, i: int, place: Callable[[Any], Any]) -> tuple[Any, Any]:
        """Return the matrix and the loss. A vector of the client's own is given to `place`."""
        matrix, vectors = self._sources[i]
        placed = (own if hasattr(own, "dask") else place(own) for own in vectors)
        return matrix, self._later(_Task(_Loss, self.places[i]), *placed)

    def _delayed(self, i: int, call: Call, chunks: tuple[Any, Any]) -> Any:
        return self._later(_Task(_run, self.places[i], *call[:2]), call.shared, *chunks)

    def _check_time(self, *_: Any) -> None:
        if time.monotonic() > self.deadline:
            raise OutOfTimeError

    def _start(self, tasks: dict[int, Any]) -> None:
        self._waiting.update(tasks)

    def _answers(self, needed: set[int]) -> Answers:
        while batch := list(itertools.islice(self._waiting, max(_BATCH, 4 * self._threads))):
            self._check_time()
            answers = self._dask.compute(
                *map(self._waiting.pop, batch),
                num_workers=self._threads,
                callbacks=[(None, None, self._check_time, None, None)],  # before each task
            )
            yield from zip(batch, answers, strict=True)


class ClusterCarrier(Carrier):
    """A `Client`. Matrices that fit are persisted, and Dask makes again what a dead worker had."""

    def __init__(self, terms: Sequence[TallTerm], client: Any) -> None:
        super().__init__(terms, 1)
        self._client = client
        self._futures: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        self._finished: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._began = 0.0
        matrices, losses = zip(
            *(self._chunks_of(i, self.share) for i in range(len(self.places))), strict=True
        )
        if self._fits([term.matrix for term in terms]):
            matrices = self._persisted(matrices)
        self._chunks = list(zip(matrices, self._persisted(losses), strict=True))

    def share(self, value: Any) -> Any:
        # Unlike scattered data, the result of a task can be made again.
        return self._owned([self._client.submit(_Task(_same, value), key=_new_key())])[0]

    def close(self) -> None:
        """A task's error refers to its futures, and the client to the error, so they are never
        collected."""
        super().close()
        for future in list(self._futures.values()):
            future.release()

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

    def _start(self, tasks: dict[int, Any]) -> None:
        futures = self._owned(self._client.compute(list(tasks.values()), optimize_graph=False))
        self._waiting.update(zip(tasks, futures, strict=True))
        self._began, put = time.monotonic(), self._finished.put
        for future in futures:
            future.add_done_callback(lambda done: put(done.key))

    def _answers(self, needed: set[int]) -> Answers:
        numbers = {future.key: i for i, future in self._waiting.items()}
        ready: list[int] = []
        count, patience = len(numbers), math.inf
        while numbers and (needed or time.monotonic() < patience or not self._finished.empty()):
            self._check_time()
            until = self.deadline if needed else min(self.deadline, patience)
            with contextlib.suppress(
                queue.Empty, KeyError
            ):  # the latter for a call that was dropped
                key = self._finished.get(timeout=min(max(until - time.monotonic(), 0), 1))
                ready.append(numbers.pop(key))
                needed.discard(ready[-1])
            if patience == math.inf and 2 * len(numbers) <= count:
                patience = time.monotonic() + _GRACE * (time.monotonic() - self._began)
            if len(ready) == _BATCH or (ready and self._waiting[ready[-1]].status != "finished"):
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
    except TypeError:  # an older Dask lists them all anyway
        return list(client.scheduler_info()["workers"].values())


def carrier_for(terms: Sequence[TallTerm], threads: int) -> Carrier:
    """Return the current `Client`'s, if there is one."""
    try:
        client = sys.modules["distributed"].Client.current()
    except (KeyError, ValueError):
        return Carrier(terms, threads)
    return ClusterCarrier(terms, client)
