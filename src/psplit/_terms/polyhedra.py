"""Bounds and linear constraints."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from psplit import _core
from psplit._inputs.arrays import Values, Vector
from psplit._maps.linear_map import LinearMap, Matrix
from psplit._terms.pieces import Formula, Outline, Piece, Role
from psplit._terms.term import Term

_BOX = Role.SET | Role.BOX
_BOX_ROLES = {  # by whether the bounds are (uniform, only signs)
    (False, False): _BOX,
    (False, True): _BOX | Role.CONIC,
    (True, False): _BOX | Role.UNIFORM,
    (True, True): _BOX | Role.UNIFORM | Role.CONIC,
}
_ROW = Role.SET | Role.ROW
_SIMPLEX = _BOX | Role.ROW


def _row(normal: Values, low: float, high: float) -> Piece:
    """Return `low <= normal'v <= high`, whose dual is a multiple of the normal."""

    def unfused() -> Piece:
        row = Matrix(np.reshape(normal, (1, -1)), checked=True)
        return Piece(_core.make_operator("box", low, high), _BOX, row, lambda y: y * normal)

    slab = _core.make_operator("slab", normal, low, high)
    formula = Formula("slab", (normal, low, high))
    return Piece(slab, _ROW, None, None, None if isinstance(normal, float) else unfused, formula)


def _row_behind(G: LinearMap, a: Vector, low: float, high: float) -> Piece | None:
    """Return `low <= a'Gx <= high` as a row in x, whose dual is a multiple of `a`."""
    normal = G.rmatvec(a)
    size = float(normal @ normal)
    if not 0 < size < math.inf:
        return None
    return _row(normal, low, high).converted(lambda y: a * (float(y @ normal) / size))


class Box(Term):
    """The constraint `lower <= v <= upper`. Bounds may be infinite."""

    def __init__(self, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf) -> None:
        super().__init__()
        low = self._values("lower", lower, infinite=True)
        high = self._values("upper", upper, infinite=True)
        if isinstance(low, float) and isinstance(high, float):
            empty = low > high or low == math.inf or high == -math.inf
            role = _BOX_ROLES[True, low in (0, -math.inf) and high in (0, math.inf)]
        else:
            empty = bool(np.any((low > high) | (low == math.inf) | (high == -math.inf)))
            signs = ((low == 0) | (low == -math.inf)) & ((high == 0) | (high == math.inf))
            role = _BOX_ROLES[False, bool(np.all(signs))]
        if empty:
            raise ValueError("Box: lower is above upper, or a bound is infinite on the wrong side")
        self._define(role, "box", low, high)

    def _rewritten_behind(self, G: LinearMap) -> tuple[Piece, ...] | None:
        """One or two rows may be fused with other constraints."""
        count = G.shape[0]
        if count > 2 or G._picked is not None:
            return None
        bounds = zip(
            np.broadcast_to(self.lower, count), np.broadcast_to(self.upper, count), strict=True
        )
        rows = [
            _row_behind(G, unit, *pair) for unit, pair in zip(np.eye(count), bounds, strict=True)
        ]
        return None if None in rows else tuple(row for row in rows if row)


class Simplex(Term):
    """The constraint `v >= 0`, `sum v = total`."""

    def __init__(self, total: float = 1.0) -> None:
        super().__init__()
        self._define(_SIMPLEX, "simplex", self._number("total", total, least=0))


class _LinearConstraint(Term):
    _pieces: tuple[Piece, ...] = ()  # made on first use, as rows often come in thousands

    def _define_row(self, a: ArrayLike, b: float, equality: bool) -> None:
        normal, level = self._values("a", a), self._number("b", b)
        low = level if equality else -math.inf
        if not low <= 0 <= level and not np.count_nonzero(normal):
            raise ValueError(f"{self._name}: a is zero, so no point can satisfy b = {level:g}")
        self.__dict__["_slab"] = normal, low, level

    def _expand(self, n: int, rewrite: bool) -> tuple[Piece, ...]:
        if not self._pieces:
            self.__dict__["_pieces"] = (_row(*self._slab),)
        return self._pieces

    def _outline(self, n: int) -> tuple[Piece | Outline, ...]:
        return (Outline(_ROW, Formula("slab", self._slab)),)

    def _rewritten_behind(self, G: LinearMap) -> tuple[Piece, ...] | None:
        normal, low, high = self._slab
        row = _row_behind(G, np.broadcast_to(normal, G.shape[0]), low, high)
        return row and (row,)


class Halfspace(_LinearConstraint):
    """The constraint `a'v <= b`."""

    def __init__(self, a: ArrayLike, b: float) -> None:
        super().__init__()
        self._define_row(a, b, equality=False)


class Hyperplane(_LinearConstraint):
    """The constraint `a'v = b`."""

    def __init__(self, a: ArrayLike, b: float) -> None:
        super().__init__()
        self._define_row(a, b, equality=True)
