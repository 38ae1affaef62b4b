"""The last pass of a solve, which brings the objective and the duals of the rows."""

from __future__ import annotations

import itertools
import math
from typing import Any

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


def _calls(
    shards: Shards,
    local: LocalProblem,
    x: Vector,
    attempt: Attempt | None,
    source: Result | None,
    is_certificate: bool,
    first_kinks: int,
) -> list[Call]:
    calls, kinks = [], itertools.count(first_kinks)
    for term, group in itertools.groupby(enumerate(shards.carrier.places), lambda own: own[1].term):
        held, prices = (
            (np.zeros(0, np.int64), np.zeros(0))
            if source is None
            else local.held_duals(source, term)
        )
        for i, place in group:
            is_own = (place.first <= held) & (held < place.first + place.count)
            rows, added = held[is_own] - place.first, prices[is_own]
            move = attempt.checked.move(i, attempt.step, attempt.factor) if attempt else None
            if attempt and move and move.kinks.size:
                rows = np.concatenate([rows, move.kinks])
                added = np.concatenate([added, attempt.solved.duals[next(kinks)]])
            calls.append(Call(Shard.duals, (x, 0.0 if is_certificate else move, rows, added)))
    return calls


def final_pass(
    shards: Shards,
    local: LocalProblem,
    problem: Problem,
    x: Vector,
    attempt: Attempt | None,
    source: Result | None,
    is_certificate: bool,
) -> tuple[float, list[Any]]:
    """`source` is the client's solve that has the duals of its own terms. Out of time, the objective
    and the rows' duals are NaN."""
    carrier, sizes = shards.carrier, [term._dual_size(x.size) for term in problem]
    duals: list[Any] = [np.broadcast_to(math.nan, size) for size in sizes]
    tall = {place.term for place in carrier.places}
    for k in set(range(len(duals))) - tall if source else ():
        duals[k] = source.duals[k]
    calls = _calls(shards, local, x, attempt, source, is_certificate, len(duals))
    gathered = {k: np.empty(sizes[k]) for k in tall if sizes[k] < MOST_GATHERED}
    lazy: dict[int, list[Any]] = {k: [] for k in tall - gathered.keys()}
    for i, place in enumerate(carrier.places):
        if place.term in lazy:
            lazy[place.term].append((carrier.lazily(i, calls[i])[1], place.count))
            calls[i] = Call(Shard.value, (x,))
    value = 0.0
    try:
        for i, answer in carrier.ask(calls):
            place = carrier.places[i]
            if place.term in gathered:
                answer, gathered[place.term][place.first : place.first + place.count] = answer
            value += answer
    except OutOfTimeError:
        return math.nan, duals
    for k in tall:
        duals[k] = gathered[k] if k in gathered else _joined(lazy[k])
    return value + local.objective(x), duals


def _joined(chunks: list[tuple[Any, int]]) -> Any:
    import dask.array

    return dask.array.concatenate(
        [dask.array.from_delayed(own, (count,), float) for own, count in chunks]
    )
