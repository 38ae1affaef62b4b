"""Quadratic and linear terms."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psplit import _core
from psplit._inputs.arrays import IndexArray
from psplit._inputs.each import aligned, taken
from psplit._inputs.labels import index_of, leading
from psplit._maps.linear_map import as_symmetric
from psplit._maps.structured import LowRankPlusDiagonal
from psplit._terms.pieces import Piece, Role
from psplit._terms.term import Term


class Quadratic(Term):
    """`v'Pv / 2 + q'v`, for a symmetric positive semidefinite `P`.

    Args:
        P: a dense or sparse matrix, or a linear map such as `LowRankPlusDiagonal`. It must be
            whole, not a triangle.
        q: one number, one for each entry, or None for zero.

    Example:
        >>> import psplit as ps
        >>> print(ps.solve(ps.Quadratic([[1.0, 0.0], [0.0, 3.0]]) + ps.Simplex()).x.round(3))
        [0.75 0.25]
    """

    def __init__(self, P: Any, q: ArrayLike | None = None) -> None:
        super().__init__()
        if type(P) is not np.ndarray:
            self._labels = leading([index_of(P), index_of(P, 1)])
            P = aligned(P, self._labels, "Quadratic: P, in its columns,", 1)
        self._arguments["P"] = matrix = as_symmetric(P, "Quadratic: P")
        self._fix_size(matrix.shape[0], "P")
        if matrix._varies:
            self._varies = True
        slope = 0.0 if q is None else self._values("q", q)
        self._arguments.setdefault("q", None)
        self._define(Role.FORWARD, "quadratic", matrix._native, slope)

    def _expand(self, n: int, rewrite: bool) -> tuple[Piece, ...]:
        """A factor model splits into squares, on which Newton steps need no dense matrix."""
        P, q = self._arguments.values()
        if not (rewrite and type(P) is LowRankPlusDiagonal):
            return self._pieces
        exposures = P._exposures
        return (
            Piece(
                _core.make_operator("squared_error", 0.0, 1.0),
                Role.FORWARD,
                exposures,
                exposures._pull,
            ),
            Piece(_core.make_operator("squared_error", 0.0, P._diagonal), Role.FORWARD),
            *(() if q is None else Linear(q)._pieces),
        )

    def _reordered(self, order: IndexArray) -> Term:
        P, q = self.P, taken(self.q, order)
        if type(P) is LowRankPlusDiagonal:
            F, d = P._arguments.values()
            return Quadratic(LowRankPlusDiagonal(taken(F, order), taken(d, order)), q)
        return Quadratic(taken(taken(P, order), order, 1), q)


class Linear(Term):
    """`c'v`. It is the one term that can be subtracted.

    Args:
        c: the coefficients: one for each entry, or one number for all.
    """

    _separable = True

    def __init__(self, c: ArrayLike) -> None:
        super().__init__()
        self._define(Role.FORWARD, "linear", self._values("c", c))

    def _is_linear(self) -> bool:
        return True

    def _negated(self) -> Term:
        negated = Linear(-self.c)
        negated._labels = self._labels
        return self._lend_name(negated)
