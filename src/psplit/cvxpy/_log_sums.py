"""The exponential cones that stand for a `logistic` or a `log_sum_exp` in the objective.

CVXPY writes `c log(sum exp(u_k))` as `c s`, with `exp(u_k - s) <= t_k` and `sum t_k <= 1`. Where
`s` and `t` are used nowhere else, they go with their rows, and the loss takes their place.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

import psplit as ps

from ._placing import compact, shifted
from ._sums import Vector


class LogSum(NamedTuple):
    """All the sums of one length. Each array has a row for each sum."""

    rows: Any
    cones: Any  # the first row of each
    totals: Any  # the column of s
    heads: Any  # the columns of t
    costs: Vector


class LogSums(NamedTuple):
    """The losses, and the way back to the whole cone program."""

    sums: list[LogSum]
    exponents: list[tuple[Any, Vector]]  # u, as a matrix on the kept columns and an offset
    has_row: Any
    has_column: Any

    def losses(self) -> Iterator[tuple[ps.Term, Any]]:
        """Yield each term with its matrix. Both kinds leave out the first exponent of a sum."""
        for own, (G, offset) in zip(self.sums, self.exponents, strict=True):
            (count, length), costs = own.cones.shape, compact(own.costs)
            loss: ps.Term
            if length == 2:
                loss, G, offset = ps.Logistic(-1.0, costs), G[1::2] - G[::2], np.diff(offset)[::2]
            else:
                loss = ps.Multinomial(np.zeros(count, int), costs, length)
            yield shifted(loss, -offset), G

    def point(self, kept: Vector) -> Vector:
        x = np.zeros(self.has_column.size)
        x[self.has_column] = kept
        for own, (G, offset) in zip(self.sums, self.exponents, strict=True):
            u = (G @ kept + offset).reshape(own.cones.shape)
            x[own.totals] = scipy.special.logsumexp(u, axis=1)
            x[own.heads] = scipy.special.softmax(u, axis=1)
        return x

    def duals(self, of_rows: Vector, of_losses: list[Vector]) -> Vector:
        """A certificate of infeasibility has no `of_losses`, and is zero on their rows."""
        y = np.zeros(self.has_row.size)
        y[self.has_row] = of_rows
        for own, dual in zip(self.sums, of_losses, strict=False):
            costs, length = own.costs[:, None], own.cones.shape[1]
            shares = np.column_stack([-dual, dual]) if length == 2 else dual.reshape(-1, length)
            shares = np.maximum(shares + costs * (np.arange(length) == 0), 0)
            y[own.rows], y[own.cones], y[own.cones + 2] = own.costs, -shares, costs
            y[own.cones + 1] = scipy.special.xlogy(shares, shares / costs) - shares
        return y


def _found(A: Any, b: Vector, c: Vector, P: Any, dims: Any) -> Iterator[LogSum]:
    lengths, uses = np.diff(A.indptr), np.bincount(A.indices, minlength=c.size)
    if P is not None:
        uses[np.concatenate(P.nonzero())] = 0  # which no s and no t has
    cones = b.size - 3 * (len(dims.p3d) + dims.exp) + 3 * np.arange(dims.exp)
    cones = cones[(lengths[cones + 1] == 0) & (b[cones + 1] == 1)]
    cones = cones[(lengths[cones + 2] == 1) & (b[cones + 2] == 0)]
    heads, entries = A.indices[A.indptr[cones + 2]], A.data[A.indptr[cones + 2]]
    cone_of = np.full(c.size, -1)
    cone_of[heads] = np.where((entries == -1) & (uses[heads] == 2) & (c[heads] == 0), cones, -1)
    rows = np.arange(dims.zero, dims.zero + dims.nonneg)
    is_sum = (A[rows] == 1) @ (cone_of >= 0).astype(float) == lengths[rows]
    rows = rows[is_sum & (lengths[rows] > 1) & (b[rows] == 1)]
    for length in np.unique(lengths[rows]):
        own = rows[lengths[rows] == length]
        heads = A.indices[A.indptr[own][:, None] + np.arange(length)]
        ones = (A[cone_of[heads].ravel()] == 1).tocoo()
        is_spare = ((uses == length) & (c > 0))[ones.col]
        pairs = (ones.row[is_spare] // length).astype(np.int64) * c.size + ones.col[is_spare]
        pairs, counts = np.unique(pairs, return_counts=True)
        owners, totals = np.divmod(pairs[counts == length], c.size)
        owners, firsts = np.unique(owners, return_index=True)
        if owners.size:
            heads, totals = heads[owners], totals[firsts]
            yield LogSum(own[owners], cone_of[heads], totals, heads, c[totals])


def without_log_sums(data: dict[str, Any]) -> dict[str, Any]:
    """Return the cone data without them. `log_sums` has the losses and the way back."""
    A, b, c = scipy.sparse.csr_array(data["A"]), np.ravel(data["b"]), np.ravel(data["c"])
    P, dims, constant = data.get("P"), copy.copy(data["dims"]), data["offset"]
    sums = list(_found(A, b, c, P, dims)) if dims.exp else []
    has_row, has_column = np.ones(b.size, bool), np.ones(c.size, bool)
    for own in sums:
        has_row[own.rows] = has_row[own.cones[..., None] + np.arange(3)] = False
        has_column[own.totals] = has_column[own.heads] = False
    if not sums or not has_column.any():
        return data | {"A": A, "log_sums": LogSums([], [], has_row | True, has_column | True)}
    A, c, exponents = A[:, has_column], c[has_column], []
    for own in sums:
        exponents.append((-A[own.cones.ravel()], b[own.cones.ravel()]))
        firsts = own.cones[:, 0]
        c, constant = c - own.costs @ A[firsts], constant + own.costs @ b[firsts]
        dims.nonneg, dims.exp = dims.nonneg - own.rows.size, dims.exp - own.cones.size
    return data | {
        "A": A[has_row],
        "b": b[has_row],
        "c": c,
        "P": None if P is None else scipy.sparse.csr_array(P)[has_column][:, has_column],
        "offset": constant,
        "dims": dims,
        "log_sums": LogSums(sums, exponents, has_row, has_column),
    }
