"""What a worker of any executor does with a chunk of a batch."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

from psplit._batch.jobs import Report
from psplit._batch.pickling import unpack
from psplit._batch.table import Table
from psplit._options import Options
from psplit._threads import allowance


class Chunk(Protocol):
    def problems(self) -> list[Any]: ...
    def solve(self, options: Options, report: Report = None) -> Any: ...


Finished = Iterator[tuple[int, Any]]  # the results of chunks, by their position


def solve_chunk(chunk: Chunk, options: Options, threads: int, report: Report = None) -> Any:
    outer = allowance.set(threads)
    try:
        return chunk.solve(options, report)
    finally:
        allowance.reset(outer)


def _portable(error: BaseException) -> BaseException:
    """One odd exception must not cost the chunk its answers."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(repr(error))
    return error


def solve_pickled(pickled: bytes, shared: Sequence[Any]) -> Any:
    results = solve_chunk(*unpack(pickled, shared))
    if isinstance(results, Table):
        results.errors = {k: _portable(error) for k, error in results.errors.items()}
    for result in results.others.values() if isinstance(results, Table) else results:
        if result is not None and result.error is not None:
            result.error = _portable(result.error)
    return results
