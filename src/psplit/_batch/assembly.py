"""Joining the tables of a stack's chunks, in temporary files if they are large."""

from __future__ import annotations

import math
import tempfile
from typing import IO

import numpy as np

from psplit._batch.table import COLUMNS, NOTE, RECORD, Table
from psplit._inputs.arrays import Vector

_MOST_HELD = 1 << 22  # entries of one array, for a stack that is not in memory itself


class _Store:
    """An array that is written a part at a time. On file, it takes no memory until it is read."""

    def __init__(self, shape: tuple[int, ...], on_file: bool) -> None:
        self.shape = shape
        self._file: IO[bytes] | None = tempfile.TemporaryFile() if on_file else None  # noqa: SIM115
        self._parts: list[Vector] = []  # of one that grows in memory
        self._array = None if on_file else np.zeros(shape)

    def write(self, first: int, rows: Vector) -> None:
        if self._array is not None:
            self._array[first : first + len(rows)] = rows
        elif self._file is not None and rows.size:
            self._file.seek(8 * first * math.prod(self.shape[1:]))
            self._file.write(np.ascontiguousarray(rows).data)

    def append(self, entries: Vector) -> None:
        self._parts.append(entries) if self._file is None else self.write(self.shape[0], entries)
        self.shape = (self.shape[0] + entries.size,)

    def close(self) -> Vector:
        if self._array is not None:
            return np.concatenate(self._parts) if self._parts else self._array
        assert self._file is not None
        with self._file as file:
            if not file.truncate(8 * math.prod(self.shape)):
                return np.zeros(self.shape)
            return np.asarray(np.memmap(file, np.float64, "r+", shape=self.shape))


class Assembly:
    """Takes the tables of the chunks in any order."""

    def __init__(self, count: int, empty: Table, spills: bool) -> None:
        def store(width: int) -> _Store:
            return _Store((count, width), spills and count * width > _MOST_HELD)

        self._table = empty
        self._x, self._numbers = store(empty.x.shape[1]), store(len(COLUMNS))
        self._duals = [store(rows.shape[1]) for rows in empty.duals]
        self._records = _Store((0,), spills and count * empty.x.shape[1] > _MOST_HELD)

    def add(self, first: int, part: Table) -> None:
        table, numbers = self._table, np.array(part.numbers)
        numbers[:, NOTE] += len(table.notes)
        numbers[:, RECORD] += self._records.shape[0]
        table.notes += part.notes
        table.errors.update({first + k: error for k, error in part.errors.items()})
        table.others.update({first + k: result for k, result in part.others.items()})
        self._records.append(part.records)
        self._x.write(first, part.x)
        for store, rows in zip(self._duals, part.duals, strict=True):
            store.write(first, rows)
        self._numbers.write(first, numbers)

    def close(self) -> Table:
        table = self._table
        table.x, table.numbers, table.records = (
            s.close() for s in (self._x, self._numbers, self._records)
        )
        table.duals = [store.close() for store in self._duals]
        return table
