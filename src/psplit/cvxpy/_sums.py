"""Sparse matrices whose entries are sums, each kept with the size of what was added up.

A coefficient that cancels to rounding is zero. Left in, it would be scaled up into a real one.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Sparse: TypeAlias = Any  # a CSR array
Sized: TypeAlias = NDArray[np.float64]  # two rows: values, and the sizes of their parts

_ROUNDING = 64 * np.finfo(float).eps
_MOST_EXPANSION = 4  # of the entries of both factors, up to which a product is merely listed


def sized(values: Any) -> Sized:
    return np.array((values, abs(values)), np.float64).reshape(2, -1)


def cleaned(values: Any, sizes: Any, rounding: float = _ROUNDING) -> Any:
    """Return the values, with zeros for those that are no more than rounding."""
    return np.where((abs(values) <= rounding * sizes) & (sizes < np.inf), 0.0, values)


class Sums:
    """A list of entries in any order, where those in one place add up."""

    def __init__(
        self, rows: Any, columns: Any, data: Sized, shape: tuple[int, int], one_each: bool = False
    ) -> None:
        self.rows, self.columns, self.data, self.shape = rows, columns, data, shape
        self.one_each = one_each  # entry k is known to be the only one in row k

    @classmethod
    def picking(cls, columns: Any, n: int) -> Sums:
        """Return the matrix with a one in each row, or nothing where the column is negative."""
        (rows,) = (columns >= 0).nonzero()
        shape = (columns.size, n)
        return cls(rows, columns[rows], np.ones((2, rows.size)), shape, rows.size == columns.size)

    @classmethod
    def empty(cls, size: int, n: int) -> Sums:
        return cls(np.zeros(0, int), np.zeros(0, int), np.zeros((2, 0)), (size, n))

    @classmethod
    def of(cls, M: Any) -> Sums:
        """List a dense matrix, or a sparse one that is held by rows or by columns."""
        if isinstance(M, np.ndarray):
            rows, columns = M.nonzero()
            return cls(rows, columns, sized(M[rows, columns]), M.shape)
        lines = np.arange(M.indptr.size - 1).repeat(M.indptr[1:] - M.indptr[:-1])
        rows, columns = (lines, M.indices) if M.format == "csr" else (M.indices, lines)
        return cls(rows, columns, sized(M.data), M.shape)

    @classmethod
    def stacked(cls, parts: Sequence[Sums]) -> Sums:
        """Return them one above another."""
        sizes = [part.shape[0] for part in parts]
        firsts = (np.cumsum(sizes) - sizes).repeat([part.count for part in parts])
        return cls(
            np.concatenate([part.rows for part in parts]) + firsts,
            np.concatenate([part.columns for part in parts]),
            np.concatenate([part.data for part in parts], 1),
            (sum(sizes), parts[0].shape[1]),
            all(part.one_each for part in parts),
        )

    @classmethod
    def total(cls, parts: Sequence[Sums]) -> Sums:
        kept = [part for part in parts if part.count] or parts[:1]
        if len(kept) == 1:
            return kept[0]
        return cls(
            np.concatenate([part.rows for part in kept]),
            np.concatenate([part.columns for part in kept]),
            np.concatenate([part.data for part in kept], 1),
            kept[0].shape,
        )

    @property
    def count(self) -> int:
        return len(self.rows)

    def placed(self, first: int, size: int) -> Sums:
        """Return these rows, from `first` on among so many."""
        return Sums(self.rows + first, self.columns, self.data, (size, self.shape[1]))

    def scaled(self, factors: Sized) -> Sums:
        """`factors` has one column, or one for each row."""
        own = factors if factors.shape[1] == 1 else factors[:, self.rows]
        return Sums(self.rows, self.columns, self.data * own, self.shape, self.one_each)

    @functools.cached_property
    def _by_rows(self) -> tuple[Any, Any]:
        """The entries in the order of their rows, and where each row starts there."""
        starts = np.zeros(self.shape[0] + 2, int)
        np.cumsum(np.bincount(self.rows, minlength=self.shape[0] + 1), out=starts[1:])
        return np.argsort(self.rows, kind="stable"), starts

    def picked(self, rows: Any) -> Sums:
        """Return these rows. The one after the last is empty."""
        if self.one_each and rows.max(initial=0) < self.count:
            shape = (rows.size, self.shape[1])
            return Sums(np.arange(rows.size), self.columns[rows], self.data[:, rows], shape, True)
        order, starts = self._by_rows
        firsts = starts[rows]
        counts = starts[rows + 1] - firsts
        new_rows = np.repeat(np.arange(rows.size), counts)
        places = order[np.arange(new_rows.size) + (firsts + counts - counts.cumsum())[new_rows]]
        return Sums(
            new_rows, self.columns[places], self.data[:, places], (rows.size, self.shape[1])
        )

    def behind(self, M: Sums) -> Sums:
        """Return `M @ self`."""
        shape = (M.shape[0], self.shape[1])
        if self.one_each:
            data = self.data[:, M.columns] * M.data
            return Sums(M.rows, self.columns[M.columns], data, shape, M.one_each)
        starts = self._by_rows[1]
        listed = (starts[M.columns + 1] - starts[M.columns]).sum()
        if listed <= _MOST_EXPANSION * (M.count + self.count):
            each = self.picked(M.columns)
            return Sums(M.rows[each.rows], each.columns, each.data * M.data[:, each.rows], shape)
        left, right = M._added, self._added
        both = (left.real @ right.real + 1j * (left.imag @ right.imag)).tocoo()
        return Sums(both.row, both.col, np.array([both.data.real, both.data.imag]), shape)

    @functools.cached_property
    def _added(self) -> Sparse:
        """With the sizes as imaginary parts, so that one pass adds up both."""
        data = np.ascontiguousarray(self.data.T).view(np.complex128).ravel()
        return scipy.sparse.csr_array((data, (self.rows, self.columns)), self.shape)

    @functools.cached_property
    def matrix(self) -> Sparse:
        both = self._added
        values = cleaned(both.data.real, both.data.imag)
        matrix = scipy.sparse.csr_array(
            (values, both.indices.copy(), both.indptr.copy()), self.shape
        )
        matrix.eliminate_zeros()
        return matrix

    @property
    def sizes(self) -> Sparse:
        return self._added.imag

    @functools.cached_property
    def picks(self) -> tuple[Any, Vector] | None:
        """The column and the value in each row, if each has one that is not zero."""
        size = self.shape[0]
        if self.count < size:
            return None
        if self.one_each or (self.count == size and (self.rows == np.arange(size)).all()):
            values = cleaned(*self.data)
            return (self.columns, values) if values.all() else None
        S = self.matrix
        return (S.indices, S.data) if (np.diff(S.indptr) == 1).all() else None

    def dense(self) -> Vector:
        places, size = self.rows * self.shape[1] + self.columns, self.shape[0] * self.shape[1]
        values, sizes = (np.bincount(places, own, size) for own in self.data)
        total: Vector = cleaned(values, sizes)
        return total.reshape(self.shape)

    def times(self, x: Sized) -> Sized:
        products = self.data * x[:, self.columns]
        return np.array([np.bincount(self.rows, own, self.shape[0]) for own in products], float)

    def transposed(self) -> Sums:
        return Sums(self.columns, self.rows, self.data, (self.shape[1], self.shape[0]))
