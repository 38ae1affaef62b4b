"""Dask carries each call to its shard, and the answer back."""

from __future__ import annotations

import itertools
import math
import time
import uuid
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

BATCH = 32  # answers that are fetched together, and so held at once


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


class Task:
    """Dask looks for its own objects inside tuples, but not in here."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._function, self._arguments = function, arguments

    def __call__(self, *chunks: Any) -> Any:
        return self._function(*self._arguments, *chunks)


def _run(place: Place, function: Any, arguments: Any, shared: Any, matrix: Any, loss: _Loss) -> Any:
    with BlasLimit(), np.errstate(all="ignore"):
        leading = () if shared is None else (shared,)
        return function(Shard(place, matrix, loss.term), *leading, *arguments)


def new_key() -> str:
    return f"psplit-{uuid.uuid4().hex}"


def same(value: Any) -> Any:
    return value


class Carrier:
    """Dask's threads, or whatever its configuration names, which read each chunk for each call."""

    def __init__(self, terms: Sequence[TallTerm], threads: int) -> None:
        import dask

        self._dask, self._threads = dask, threads
        shards = [shard for term in terms for shard in term.shards()]
        self.places = [place for place, *_ in shards]
        self._sources = [(matrix, vectors) for _, matrix, vectors in shards]
        self._chunks = [self._chunks_of(i, self.share) for i in range(len(shards))]
        self._waiting: dict[int, Any] = {}
        self.deadline = math.inf
        self.rounds = self.calls = self.bytes = 0

    def share(self, value: Any) -> Any:
        """Return a handle by which many calls can use one copy of the value."""
        return value

    def send(self, calls: Mapping[int, Call]) -> None:
        self._count(calls.values())
        if calls:
            self._start(calls)

    def receive(self, needed: Collection[int]) -> Answers:
        """Yield the answers that are needed, and any others that come in time."""
        for i, answer in self._answers(set(needed)):
            self.bytes += _bytes(answer)
            yield i, answer

    def ask(self, calls: Sequence[Call]) -> Answers:
        """Drop what is under way, and yield every shard's answer to its call."""
        for i in list(self._waiting):
            self._drop(i)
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
        return self._delayed(i, call, self._chunks_of(i, same))

    def close(self) -> None:
        for held in (self._waiting, self._chunks, self._sources):
            held.clear()

    def _drop(self, i: int) -> None:
        del self._waiting[i]

    def _count(self, calls: Collection[Call]) -> None:
        self.rounds, self.calls = self.rounds + bool(calls), self.calls + len(calls)
        self.bytes += _bytes([call.arguments for call in calls])

    def _later(self, task: Task, *chunks: Any) -> Any:
        function = self._dask.delayed(task, name="psplit", traverse=False)
        return function(*chunks, dask_key_name=new_key())

    def _chunks_of(self, i: int, place: Callable[[Any], Any]) -> tuple[Any, Any]:
        """Return the matrix and the loss. A vector of the client's own is given to `place`."""
        matrix, vectors = self._sources[i]
        placed = (own if hasattr(own, "dask") else place(own) for own in vectors)
        return matrix, self._later(Task(_Loss, self.places[i]), *placed)

    def _delayed(self, i: int, call: Call, chunks: tuple[Any, Any]) -> Any:
        return self._later(Task(_run, self.places[i], *call[:2]), call.shared, *chunks)

    def _check_time(self, *_: Any) -> None:
        if time.monotonic() > self.deadline:
            raise OutOfTimeError

    def _start(self, tasks: Mapping[int, Call]) -> None:
        self._waiting.update(
            {i: self._delayed(i, own, self._chunks[i]) for i, own in tasks.items()}
        )

    def _answers(self, needed: set[int]) -> Answers:
        while batch := list(itertools.islice(self._waiting, max(BATCH, 4 * self._threads))):
            self._check_time()
            answers = self._dask.compute(
                *map(self._waiting.pop, batch),
                num_workers=self._threads,
                callbacks=[(None, None, self._check_time, None, None)],  # before each task
            )
            yield from zip(batch, answers, strict=True)
