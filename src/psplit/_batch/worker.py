"""What a worker of any executor does with a chunk of a batch."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Sequence
from typing import Any

from psplit._batch.jobs import Job, Slots, plan_each, run_here
from psplit._batch.pickling import unpack
from psplit._options import Options
from psplit._threads import allowance

Finished = Iterator[tuple[int, Slots]]  # chunks, by their position


def solve_chunk(jobs: Sequence[Job], options: Options, threads: int) -> Slots:
    slots: Slots = [None] * len(jobs)
    outer = allowance.set(threads)
    try:
        run_here(plan_each(jobs, options), options, slots)
    finally:
        allowance.reset(outer)
    return slots


def solve_pickled(pickled: bytes, shared: Sequence[Any]) -> Slots:
    slots = solve_chunk(*unpack(pickled, shared))
    for result in slots:
        if result is not None and result.error is not None:
            try:
                pickle.loads(pickle.dumps(result.error))
            except Exception:  # one odd exception must not cost the chunk its answers
                result.error = RuntimeError(repr(result.error))
    return slots
