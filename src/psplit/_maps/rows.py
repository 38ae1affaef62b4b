"""Copying the rows of many small maps into one matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from psplit._inputs.arrays import IndexArray, Vector
from psplit._maps.linear_map import LinearMap, Matrix, Product

# Entries. A larger map costs more to apply than to call, so it stays borrowed.
_MOST_COPIED = 1 << 14
# Of the entries: below this share of nonzeros, a sparse product is the faster.
_MOST_SPARSE = 0.25


class SparseRows(NamedTuple):
    """Compressed rows. SciPy's own take far longer to make than a small term does."""

    lengths: Any  # of each row
    columns: IndexArray
    values: Vector


Rows: TypeAlias = Vector | SparseRows  # dense ones are flattened in C order


def _picking(picked: IndexArray) -> SparseRows:
    return SparseRows(np.ones(picked.size, np.int64), picked, np.ones(picked.size))


def rows_of(G: LinearMap) -> Rows | None:
    """Return the entries of a map, if they are at hand and few."""
    count = G.shape[0]
    if G._picked is not None:
        return _picking(G._picked) if count <= _MOST_COPIED else None
    if isinstance(G, Matrix):
        stored: Any = G._stored
        if stored.size > _MOST_COPIED and count > 1:
            return None
        if isinstance(stored, np.ndarray):
            return stored.ravel()
        stored = stored.tocsr()
        ends = stored.indptr
        return SparseRows(ends[1:] - ends[:-1], stored.indices[: ends[-1]], stored.data[: ends[-1]])
    if isinstance(G, Product) and (picked := G._arguments["inner"]._picked) is not None:
        outer = rows_of(G._arguments["outer"])
        if isinstance(outer, SparseRows):
            return outer._replace(columns=picked[outer.columns])
        if outer is not None:
            return SparseRows(np.full(count, picked.size), np.tile(picked, count), outer)
    return None


def row_behind(normal: Vector, G: LinearMap | None) -> Rows | None:
    """Return the one row `normal' G`, unless it overflows."""
    if G is None:
        return normal
    if G._picked is not None:
        return SparseRows((normal.size,), G._picked, normal)
    row = G.rmatvec(normal)
    return row if np.isfinite(row).all() else None


def _compress(dense: Vector, n: int) -> SparseRows:
    at = np.flatnonzero(dense != 0)
    return SparseRows(np.bincount(at // n, minlength=dense.size // n), at % n, dense[at])


def join(dense: Sequence[Vector], sparse: Sequence[SparseRows], n: int) -> Any:
    """Return the dense rows above the sparse ones, in whichever storage suits their zeros."""
    if dense:
        top = np.concatenate(dense, dtype=np.float64)
        if not sparse and np.count_nonzero(top != 0) > _MOST_SPARSE * top.size:
            return top.reshape(-1, n)
        sparse = [_compress(top, n), *sparse]
    lengths, columns, values = (np.concatenate(parts) for parts in zip(*sparse, strict=True))
    matrix = scipy.sparse.csr_array(
        (values.astype(np.float64, copy=False), columns, np.append(0, np.cumsum(lengths))),
        shape=(lengths.size, n),
    )
    matrix.sum_duplicates()  # a selection may repeat a coordinate
    return matrix.toarray() if matrix.nnz > _MOST_SPARSE * lengths.size * n else matrix


def row_norms(matrix: Any) -> Vector:
    """Return the sum of the absolute values in each row, which no square can overflow."""
    return np.asarray(abs(matrix).sum(axis=1)).ravel()
