"""The inequalities of a cone program that have one entry, as bounds on its variable.

CVXPY would pass bounds by itself, but then also infers some for its own variables, and some of
those are wrong.
"""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ._sums import Vector


class BoundRows(NamedTuple):
    """The way back from the duals of the other rows, and of the bounds, to those of all rows."""

    is_kept: Any
    rows: Any  # for each bound, the row that is the tightest
    columns: Any
    entries: Vector

    def duals(self, of_rows: Vector, of_bounds: list[Vector]) -> Vector:
        y = np.zeros(self.is_kept.size)
        y[self.is_kept] = of_rows
        for own in of_bounds:
            y[self.rows] += np.maximum(own[self.columns] / self.entries, 0)
        return y


def with_bounds(data: dict[str, Any]) -> dict[str, Any]:
    """Return the cone data without those rows. `bound_rows` is the way back."""
    A, b, dims = scipy.sparse.csr_array(data["A"]), np.ravel(data["b"]), copy.copy(data["dims"])
    inequalities = np.arange(dims.zero, dims.zero + dims.nonneg)
    rows = inequalities[np.diff(A.indptr)[inequalities] == 1]
    rows = rows[A.data[A.indptr[rows]] != 0]
    columns, entries = A.indices[A.indptr[rows]], A.data[A.indptr[rows]]
    is_upper = entries > 0
    order = np.argsort(b[rows] / abs(entries), kind="stable")
    tightest = order[np.unique((2 * columns + is_upper)[order], return_index=True)[1]]
    bounds = np.full((2, A.shape[1]), [[-np.inf], [np.inf]])
    bounds[is_upper[tightest].astype(int), columns[tightest]] = (b[rows] / entries)[tightest]
    is_kept = np.ones(b.size, bool)
    is_kept[rows] = False
    dims.nonneg -= rows.size
    return data | {
        "A": A[np.flatnonzero(is_kept)],
        "b": b[is_kept],
        "dims": dims,
        "n_ineq": dims.nonneg,
        "lower_bounds": bounds[0],
        "upper_bounds": bounds[1],
        "bound_rows": BoundRows(is_kept, rows[tightest], columns[tightest], entries[tightest]),
    }
