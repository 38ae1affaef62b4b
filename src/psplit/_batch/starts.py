"""Where the problems of a stack start."""

from __future__ import annotations

from collections.abc import Iterable, Sized
from typing import Any, NamedTuple

import numpy as np

from psplit._batch.result import BatchResult
from psplit._batch.table import Table, record_of
from psplit._inputs import arrays
from psplit._inputs.arrays import Vector
from psplit._inputs.each import Each, aligned
from psplit._inputs.labels import Labels, order_to_match
from psplit._solving.start import read_start
from psplit._solving.status import RUNAWAY

_NOTHING = np.zeros(0)


class Starts(NamedTuple):
    """One start for all, one for each, or none, as `csrc/driver/stack_batch.hpp` reads them."""

    x: Vector = np.zeros((0, 0))
    records: Vector = _NOTHING
    places: Vector = _NOTHING

    def part(self, first: int, end: int) -> Starts:
        if len(self.x) <= 1:
            return self
        places = self.places[first:end]
        if not (places >= 0).any():
            return Starts(self.x[first:end])
        begin = places[places >= 0].min()
        stop = self.places[self.places > places.max()].min(initial=self.records.size)
        return Starts(self.x[first:end], self.records[int(begin) : int(stop)], places - begin)

    def point(self, k: int) -> Vector | None:
        x = self.x[k if len(self.x) > 1 else 0] if len(self.x) else None
        return None if x is None or np.isnan(x[0]) else x


def is_one_vector(x0: Any) -> bool:
    if isinstance(x0, list | tuple):
        return all(entry is not None and not isinstance(entry, Sized) for entry in x0)
    return not isinstance(x0, Each) and np.ndim(x0) < 2


def check_count(found: int, what: str, count: int) -> None:
    if found != count:
        raise ValueError(f"{what} has {found} entries, but there are {count} problems")


def _from_list(given: list[Any], warm: bool) -> Starts:
    read = {
        k: read_start(*((None, own) if warm else (own, None)))
        for k, own in enumerate(given)
        if own is not None
    }
    sizes = {size for size, _ in read.values()}
    if len(sizes) > 1:
        raise ValueError(f"the starts differ in length: {sorted(sizes)}")
    if not sizes:
        return Starts()
    x, places = np.full((len(given), sizes.pop()), np.nan), np.full(len(given), -1.0)
    records, end = [_NOTHING], 0
    for k, (_, start) in read.items():
        if start is not None:
            x[k] = start[0]
        if start is not None and warm:
            records.append(record_of(given[k].state))
            places[k], end = end, end + records[-1].size
    return Starts(x, np.concatenate(records), places)


def read_starts(x0: Any, warm_start: Any, count: int, labels: Labels, variables: Labels) -> Starts:
    if x0 is not None and warm_start is not None:
        raise ValueError("pass x0 or warm_start, not both")
    if isinstance(warm_start, BatchResult) and isinstance(table := warm_start._results, Table):
        check_count(len(table), "warm_start", count)
        order = order_to_match(warm_start.labels, labels, "warm_start")
        rows = slice(None) if order is None else order
        lost = np.isin(np.asarray(warm_start.status), [status.name for status in RUNAWAY])
        x = np.where(lost[:, None], np.nan, table.x) if lost.any() else table.x
        places = table.places()
        places[list(table.others)] = -1
        columns = order_to_match(warm_start._variables, variables, "warm_start")
        if columns is not None:
            return Starts(x[rows][:, columns])
        return Starts(x[rows], table.records, places[rows])
    if isinstance(warm_start, Iterable):
        check_count(len(earlier := list(warm_start)), "warm_start", count)
        return _from_list(earlier, warm=True)
    if is_one_vector(x0):
        x0 = aligned(x0, variables, "x0")
        return _from_list([x0 if warm_start is None else warm_start], warm_start is not None)
    check_count(len(x0), "x0", count)
    if isinstance(x0, list | tuple):
        return _from_list([aligned(own, variables, "x0") for own in x0], warm=False)
    points = (x0 if isinstance(x0, Each) else Each(x0))._matching(labels, "x0")
    points = aligned(points, variables, "x0")
    if len(points.shape) != 2:
        raise ValueError(f"x0 must have a row for each problem, not the shape {points.shape}")
    return Starts(arrays.vector(np.ravel(points.array), "x0").reshape(points.shape))
