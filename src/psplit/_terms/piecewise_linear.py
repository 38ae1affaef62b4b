"""Convex piecewise linear costs."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psplit._inputs import arrays
from psplit._inputs.arrays import IndexArray
from psplit._inputs.each import PerProblem, aligned, kept, loaded, own_shape, taken, varies
from psplit._inputs.labels import index_of, leading
from psplit._terms.pieces import Role
from psplit._terms.term import Term


def _has_rows(given: Any) -> bool:
    """Return whether an argument has a row for each coordinate."""
    shape = own_shape(given)
    return len(shape) == 2 and shape[0] != 1


def _column(table: Any, k: int) -> Any:
    column = np.ascontiguousarray(table[..., k])
    if isinstance(table, PerProblem):
        return column.view(PerProblem)
    return float(column[0]) if column.size == 1 else column


class PiecewiseLinear(Term):
    """`sum f_j(v_j)`, where each `f_j` is convex, piecewise linear, and zero at zero.

    Args:
        knots: the K points at which the slope changes, in rising order: one list for all the
            coordinates, or a row for each. A shorter row is filled up with infinite knots.
        slopes: the K + 1 slopes, from the one before the first knot to the one after the last,
            in rising order: one list, or a row for each coordinate.

    Example:
        A fee of 1% on what is bought, and of 2% on what is sold beyond the first 10:

        >>> import psplit as ps
        >>> float(ps.PiecewiseLinear([-10, 0], [-0.02, 0, 0.01])([100, -60]))
        2.0
    """

    _separable = True

    def __init__(self, knots: ArrayLike, slopes: ArrayLike) -> None:
        super().__init__()
        at, rates = self._table("knots", knots), self._table("slopes", slopes)
        count = at.shape[-1]
        if rates.shape[-1] != count + 1:
            raise ValueError(
                f"PiecewiseLinear: with {count} knots there must be {count + 1} slopes, "
                f"not {rates.shape[-1]}"
            )
        self._check(np.isinf(rates), "slopes must be finite: for bounds, add a Box")
        self._check(at[..., 1:] < at[..., :-1], "knots must not decrease")
        if np.isinf(at).any():
            at, rates = self._without_far_knots(at, rates)
        self._check(
            rates[..., 1:] < rates[..., :-1], "slopes must not decrease, or the term is not convex"
        )
        if count == 0:
            self._define(Role.FORWARD, "linear", _column(rates, 0))
            return
        columns = [_column(at if k % 2 else rates, k // 2) for k in range(2 * count + 1)]
        self._define(Role.PROX, "piecewise_linear", 1.0, *columns)

    def _table(self, name: str, given: Any) -> Any:
        """Return an array of coordinates by pieces, or one for each problem."""
        what = f"PiecewiseLinear: {name}"
        if not varies(given) and not hasattr(given, "columns"):
            given = arrays.real_array(given, what)
        if len(own_shape(given)) > 2:
            raise ValueError(f"{what} must be a list or have a row for each coordinate, not 3 axes")
        if _has_rows(given):
            self._labels = leading([self._labels, index_of(given)])
            given = aligned(given, self._labels, what, 0)
            self._fix_size(own_shape(given)[0], name)
        self._varies |= varies(given)
        table = np.array(loaded(given) if varies(given) else arrays.real_array(given, what), float)
        table.setflags(write=False)
        self._arguments[name] = kept(given, table.view(PerProblem) if varies(given) else table)
        while table.ndim < 2 + varies(given):
            table = np.expand_dims(table, int(varies(given)))
        table = table.view(PerProblem) if varies(given) else table
        self._check(np.isnan(table), f"{name} holds NaN")
        return table

    def _check(self, faults: Any, message: str) -> None:
        self._refuse(faults.any(axis=-1), f"PiecewiseLinear: {message}")

    @staticmethod
    def _without_far_knots(at: Any, rates: Any) -> tuple[Any, Any]:
        """The pieces beyond an infinite knot take the slope of the last piece that exists."""
        first, last = (at == -np.inf).sum(-1, keepdims=True), (at < np.inf).sum(-1, keepdims=True)
        pieces = np.clip(np.arange(rates.shape[-1]), first, last)
        rates, pieces = np.broadcast_arrays(rates, pieces)
        kept_rates = np.take_along_axis(rates, pieces, -1)
        near = np.where(np.isinf(at), 0.0, at)
        near = np.where(at == np.inf, near.max(-1, keepdims=True), near)
        near = np.where(at == -np.inf, near.min(-1, keepdims=True), near)
        return near.view(type(at)), kept_rates.view(
            PerProblem if kept_rates.ndim > 2 else np.ndarray
        )

    def _reordered(self, order: IndexArray) -> Term:
        given = self._arguments.values()
        return PiecewiseLinear(*(taken(own, order) if _has_rows(own) else own for own in given))
