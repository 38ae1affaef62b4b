"""Balls, monotone sequences and affine sets."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from numpy.typing import ArrayLike

from psplit import _core
from psplit._inputs import arrays
from psplit._inputs.arrays import IndexArray, Vector
from psplit._inputs.each import aligned, by_problem, is_vector, kept, taken, width
from psplit._inputs.labels import Labels, index_of, leading, vector_index
from psplit._maps.linear_map import LinearMap, Matrix, as_map
from psplit._terms.pieces import Piece, Role
from psplit._terms.polyhedra import Box
from psplit._terms.term import Pricing, Term

_MOST_FACTOR_FLOPS = 1e10
_LONG_ROWS = 50  # columns for each row
_LEAST_SQUARED_SPREAD = 1e-8

# For sets that differ only in their levels.
_row_spaces: weakref.WeakKeyDictionary[LinearMap, tuple[Vector, Vector, Vector, Matrix]] = (
    weakref.WeakKeyDictionary()
)


class L1Ball(Term):
    """The constraint `sum |v_j| <= radius`.

    Args:
        radius: one number that is not negative.
    """

    def __init__(self, radius: float = 1.0) -> None:
        super().__init__()
        self._define(Role.SET, "l1_ball", self._number("radius", radius, least=0))

    def _pricing(self) -> Pricing:
        return lambda y: -abs(y).max(-1, keepdims=True)


class L2Ball(Term):
    """The constraint `norm(v - center) <= radius`.

    Args:
        radius: one number that is not negative.
        center: one number, or one for each entry.
    """

    def __init__(self, radius: float = 1.0, center: ArrayLike = 0.0) -> None:
        super().__init__()
        self._define(
            Role.SET,
            "l2_ball",
            self._number("radius", radius, least=0),
            self._values("center", center),
        )

    def _pricing(self) -> Pricing:
        return lambda y: -np.linalg.norm(y, axis=-1, keepdims=True)


class Isotonic(Term):
    """The constraint that `v` never falls or, with `increasing=False`, never rises.

    Args:
        increasing: whether each entry is at least the one before it, and not at most.
    """

    def __init__(self, increasing: bool = True) -> None:
        super().__init__()
        self._arguments["increasing"] = rising = arrays.flag(increasing, "Isotonic: increasing")
        self._define(Role.SET | Role.VARIATION, "isotonic", 1.0 if rising else -1.0)


class AffineSet(Term):
    """The constraint `A v = b`.

    A dense `A` of moderate size is factored once, so that the constraint holds to rounding. Any
    other `A` is only multiplied by, as in `Box(b, b) @ A`.

    Args:
        A: a dense or sparse matrix, or a linear map.
        b: one number, or one for each row.
    """

    _has_rows = True

    def __init__(self, A: Any, b: ArrayLike = 0.0) -> None:
        super().__init__()
        self._labels, b = index_of(A, 1), aligned(b, index_of(A), "AffineSet: b")
        self._rows = leading([index_of(A), vector_index(b)])
        G, levels = as_map(A, "AffineSet: A"), self._checked(b, "AffineSet: b")
        rows, cols = G.shape
        if is_vector(kept(b, levels)) and width(levels) != rows:
            raise ValueError(f"AffineSet: b has length {width(levels)}, but A has {rows} rows")
        self._arguments.update(A=G, b=kept(b, levels))
        self._varies = self._varies or G._varies
        self._fix_size(cols, "A")
        self._as_rows = Box(levels, levels) @ G
        dense = isinstance(G, Matrix) and isinstance(G._stored, np.ndarray) and not G._varies
        cheap = dense and 0 < rows * cols * min(rows, cols) <= _MOST_FACTOR_FLOPS
        self._pieces = self._projection(G, levels * np.ones(rows)) if cheap else ()

    def _projection(self, A: LinearMap, b: Vector) -> tuple[Piece, ...]:
        """Return nothing if the equations disagree, which the solver then finds and reports."""
        norms, U, s, basis = _row_space(A)
        levels = (b / norms) @ U
        misfit, size = (
            np.linalg.norm(v, axis=-1, keepdims=True) for v in (levels @ U.T - b / norms, levels)
        )
        disagree = misfit > 1e-9 * size
        if not s.size or (not self._varies and disagree):
            return ()
        if self._varies:
            self._set_aside(disagree)
        return (Piece(_core.make_operator("affine_set", basis._native, levels / s), Role.SET),)

    def _expand(self, n: int, rewrite: bool) -> tuple[Piece, ...]:
        if self._pieces and not (rewrite and self.A.shape[0] <= 2):
            return self._pieces
        return tuple(piece.converted(self.A._pull) for piece in self._as_rows._expand(n, rewrite))

    def _least_solution(self, b: Vector, adjoint: bool = False) -> Vector:
        """Apply the pseudoinverse of a factored `A`, or its transpose, to each row."""
        norms, U, s, basis = _row_space(self.A)
        found: Vector = (
            (b @ basis._stored.T / s) @ U.T / norms
            if adjoint
            else (b / norms) @ U / s @ basis._stored
        )
        return found

    def _innermost(self, labels: Labels) -> tuple[Term, Labels]:
        return self, self._rows

    def _pricing(self) -> Pricing | None:
        """The dual is `A'` times the multipliers of the rows."""
        A, (rows, n) = self.A, self.A.shape
        if A._varies and not isinstance(A, Matrix):
            return None
        if self._pieces:
            return lambda y: -self._least_solution(y, adjoint=True)
        matrices = by_problem(A._stored).reshape(-1, rows, n) if A._varies else None

        def prices(y: Vector) -> Vector:
            found = np.full((y.size // n, rows), np.nan)
            for k, own in enumerate(y.reshape(-1, n)):
                if np.isfinite(own).all():
                    adjoint = A.T if matrices is None else matrices[k].T
                    found[k] = scipy.sparse.linalg.lsmr(adjoint, own, 0, 0, 0, 0, 10 * n)[0]
            return -found.reshape(*y.shape[:-1], rows)

        return prices

    def _reordered(self, order: IndexArray) -> Term:
        return AffineSet(taken(self.A, order, 1), self.b)


def _row_space(G: LinearMap) -> tuple[Vector, Vector, Vector, Matrix]:
    """Return the norms of the rows, and the SVD of the rows over those, cut to its rank."""
    if G not in _row_spaces:
        A = G.toarray()
        norms = np.linalg.norm(A, axis=1)
        norms[norms == 0] = 1
        U, s, Vt = _decomposition(A / norms[:, None])
        firm = s > max(A.shape) * np.finfo(float).eps * s[0]
        _row_spaces[G] = norms, U[:, firm], s[firm], Matrix(Vt[firm], checked=True)
    return _row_spaces[G]


def _decomposition(A: Vector) -> tuple[Vector, Vector, Vector]:
    """Return the thin SVD. A few long rows, far from dependent, take it from their Gram matrix."""
    if _LONG_ROWS * len(A) <= A.shape[1]:
        squares, U = np.linalg.eigh(A @ A.T)
        if squares[0] > _LEAST_SQUARED_SPREAD * squares[-1]:
            # Squaring left these rows not quite orthonormal; a second round is exact.
            near = (U / np.sqrt(squares)).T @ A
            L = np.linalg.cholesky(near @ near.T)
            U, s, turn = np.linalg.svd((U * np.sqrt(squares)) @ L)
            return U, s, (turn @ np.linalg.inv(L)) @ near
    U, s, Vt = scipy.linalg.svd(A, full_matrices=False)
    return U, s, Vt
