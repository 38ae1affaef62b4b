"""The last pass of a solve, which brings the objective and the duals of the rows."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from psplit._cluster.carrier import Call, OutOfTimeError
from psplit._cluster.local import LocalProblem
from psplit._cluster.proof import Attempt
from psplit._cluster.shard import Shard
from psplit._cluster.shards import Shards
from psplit._inputs.arrays import Vector
from psplit._solving.result import Result
from psplit._terms.problem import Problem

MOST_GATHERED = 10**8  # rows, from which a term's duals stay a Dask array


class Source(NamedTuple):
    """Where the duals come from."""

    solved: Result | None  # has those of the client's terms, and of the rows that it held
    attempt: Attempt | None  # has those of a proof
    is_certificate: bool  # of infeasibility, in which no loss has a part


def _calls(
    shards: Shards, local: LocalProblem, x: Vector, source: Source, terms: int
) -> list[Call]:
    solved, attempt, _ = source
    calls, kinks = [], itertools.count(terms)  # the rows near kinks follow the user's terms
    for term, group in itertools.groupby(enumerate(shards.carrier.places), lambda own: own[1].term):
        held, prices = local.held_duals(solved, term)
        for i, place in group:
            is_own = (place.first <= held) & (held < place.first + place.height)
            rows, added = held[is_own] - place.first, prices[is_own]
            move = attempt.checked.move(i, attempt.step, attempt.factor) if attempt else None
            if attempt and move and move.kinks.size:
                rows = np.concatenate([rows, move.kinks])
                added = np.concatenate([added, attempt.solved.duals[next(kinks)]])
            calls.append(
                Call(Shard.duals, (x, 0.0 if source.is_certificate else move, rows, added))
            )
    return calls


def _joined(chunks: list[tuple[Any, int]]) -> Any:
    import dask.array

    arrays = [dask.array.from_delayed(own, (count,), float) for own, count in chunks]
    return dask.array.concatenate(arrays)


def final_pass(
    shards: Shards, local: LocalProblem, problem: Problem, x: Vector, source: Source
) -> tuple[float, list[Any]]:
    """Out of time, the objective and the rows' duals are NaN."""
    carrier, sizes = shards.carrier, [term._dual_size(x.size) for term in problem]
    tall = {place.term for place in carrier.places}
    duals: list[Any] = [
        np.broadcast_to(math.nan, size)
        if k in tall or not source.solved
        else source.solved.duals[k]
        for k, size in enumerate(sizes)
    ]
    calls = _calls(shards, local, x, source, len(sizes))
    gathered = {k: np.empty(sizes[k]) for k in tall if sizes[k] < MOST_GATHERED}
    lazy: dict[int, list[Any]] = {k: [] for k in tall - gathered.keys()}
    for i, place in enumerate(carrier.places):
        if place.term in lazy:
            lazy[place.term].append((carrier.lazily(i, calls[i])[1], place.height))
            calls[i] = Call(Shard.value, (x,))
    values = np.zeros(len(calls))
    try:
        for i, answer in carrier.ask(calls):
            term, _, first, count, *_ = carrier.places[i]
            if term in gathered:
                answer, gathered[term][first : first + count] = answer
            values[i] = answer
    except OutOfTimeError:
        return math.nan, duals
    for k in tall:
        duals[k] = gathered[k] if k in gathered else _joined(lazy[k])
    return float(values.sum()) + local.objective(x), duals
