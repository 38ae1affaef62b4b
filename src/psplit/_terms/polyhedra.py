"""Bounds and linear constraints."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psplit import _core
from psplit._inputs.arrays import Values, Vector
from psplit._inputs.each import by_problem, is_uniform, varies
from psplit._maps.linear_map import LinearMap, Matrix
from psplit._terms.pieces import Formula, Outline, Piece, Role
from psplit._terms.term import Pricing, Term

_BOX = Role.SET | Role.BOX
_BOX_ROLES = {  # by whether the bounds are (uniform, only signs)
    (False, False): _BOX,
    (False, True): _BOX | Role.CONIC,
    (True, False): _BOX | Role.UNIFORM,
    (True, True): _BOX | Role.UNIFORM | Role.CONIC,
}
_ROW = Role.SET | Role.ROW
_SIMPLEX = _BOX | Role.ROW


def _row(normal: Any, low: Values, high: Values) -> Piece:
    """Return `low <= normal'v <= high`, whose dual is a multiple of the normal."""

    def unfused() -> Piece:
        row = Matrix(normal[..., None, :], checked=True)
        return Piece(_core.make_operator("box", low, high), _BOX, row, lambda y: y * normal)

    slab = _core.make_operator("slab", normal, low, high)
    formula = Formula("slab", (normal, low, high))
    return Piece(slab, _ROW, None, None, None if is_uniform(normal) else unfused, formula)


def _row_behind(G: LinearMap, a: Vector, low: Values, high: Values) -> Piece | None:
    """Return `low <= a'Gx <= high` as a row in x, whose dual is a multiple of `a`."""
    if G._varies or varies(a):
        return None
    normal = G.rmatvec(a)
    size = float(normal @ normal)
    if not 0 < size < math.inf:
        return None
    return _row(normal, low, high).converted(lambda y: a * (y @ normal / size)[..., None])


def _multiple(y: Vector, a: Vector) -> Vector:
    """Return c, where y = c a."""
    squares = (a * a).sum(-1, keepdims=True)
    multiple: Vector = (y * a).sum(-1, keepdims=True) / np.where(squares > 0, squares, 1)
    return multiple


def _entry(bounds: Vector, j: int) -> Values:
    return bounds[:, j : j + 1] if varies(bounds) else float(bounds[j])


def _filled(bound: Any, absent: float) -> Any:
    if isinstance(bound, list | tuple):
        return [absent if entry is None else entry for entry in bound]
    return absent if bound is None else bound


def _are_signs(bounds: Any, absent: float) -> bool:
    """The first problem of a stack mostly settles it."""
    parts = (bounds[:1], bounds) if varies(bounds) else (bounds,)
    return all(np.all((own == 0) | (own == absent)) for own in parts)


class Box(Term):
    """The constraint `lower <= v <= upper`. Behind a matrix, it limits each of its rows.

    Args:
        lower: one number, or one for each entry. Minus infinity or None is no bound.
        upper: likewise, with plus infinity or None for no bound.

    Example:
        >>> import psplit as ps
        >>> rows = ps.Box(upper=[1.0, 5.0]) @ [[1.0, 1.0], [1.0, -1.0]]
        >>> print(ps.solve(ps.SquaredError([2.0, 1.0]) + ps.Box(0) + rows).x.round(3))
        [1. 0.]
    """

    _separable = _has_rows = True

    def __init__(
        self, lower: ArrayLike | None = -math.inf, upper: ArrayLike | None = math.inf
    ) -> None:
        super().__init__()
        low = self._values("lower", _filled(lower, -math.inf), infinite=True)
        high = self._values("upper", _filled(upper, math.inf), infinite=True)
        if isinstance(low, float) and isinstance(high, float):
            empty: Any = low > high or low == math.inf or high == -math.inf
            role = _BOX_ROLES[True, low in (0, -math.inf) and high in (0, math.inf)]
        else:
            empty = (low > high) | (low == math.inf) | (high == -math.inf)
            signs = _are_signs(low, -math.inf) and _are_signs(high, math.inf)
            role = _BOX_ROLES[is_uniform(low) and is_uniform(high), signs]
        self._refuse(empty, "Box: lower is above upper, or a bound is infinite on the wrong side")
        self._define(role, "box", low, high)

    def _pricing(self) -> Pricing:
        return np.negative

    def _rewritten_behind(self, G: LinearMap) -> tuple[Piece, ...] | None:
        """One or two rows may be fused with other constraints."""
        count = G.shape[0]
        if count > 2 or G._picked is not None:
            return None
        low, high = (bound * np.ones(count) for bound in (self.lower, self.upper))
        rows = [
            _row_behind(G, unit, _entry(low, j), _entry(high, j))
            for j, unit in enumerate(np.eye(count))
        ]
        return None if None in rows else tuple(row for row in rows if row)


class Simplex(Term):
    """The constraint `v >= 0`, `sum v = total`.

    Args:
        total: the sum, which must not be negative.

    Example:
        >>> import psplit as ps
        >>> print(ps.Simplex().prox([1.0, 0.5, -1.0]))
        [0.75 0.25 0.  ]
    """

    def __init__(self, total: float = 1.0) -> None:
        super().__init__()
        self._define(_SIMPLEX, "simplex", self._number("total", total, least=0))

    def _pricing(self) -> Pricing:
        return lambda y: -y.max(-1, keepdims=True)


class _LinearConstraint(Term):
    _pieces: tuple[Piece, ...] = ()  # made on first use, as rows often come in thousands

    def _define_row(self, a: ArrayLike, b: float, equality: bool) -> None:
        normal, level = self._values("a", a), self._number("b", b)
        low = level if equality else -math.inf
        if self._varies:
            zero = ~np.any(np.atleast_1d(normal), axis=-1, keepdims=True)
            self._set_aside(zero & ((low > 0) | (level < 0)))
        elif not low <= 0 <= level and not np.count_nonzero(normal):
            raise ValueError(f"{self._name}: a is zero, so no point can satisfy b = {level:g}")
        self.__dict__["_slab"] = normal, low, level

    def _expand(self, n: int, rewrite: bool) -> tuple[Piece, ...]:
        if not self._pieces:
            self.__dict__["_pieces"] = (_row(*self._slab),)
        return self._pieces

    def _pricing(self) -> Pricing:
        a = by_problem(self.a)
        return lambda y: -_multiple(y, np.broadcast_to(a, y.shape))

    def _outline(self, n: int) -> tuple[Piece | Outline, ...]:
        return (Outline(_ROW, Formula("slab", self._slab)),)

    def _rewritten_behind(self, G: LinearMap) -> tuple[Piece, ...] | None:
        normal, low, high = self._slab
        row = _row_behind(G, normal * np.ones(G.shape[0]), low, high)
        return row and (row,)


class Halfspace(_LinearConstraint):
    """The constraint `a'v <= b`.

    Args:
        a: the coefficients: one for each entry, or one number for all.
        b: the limit.
    """

    def __init__(self, a: ArrayLike, b: float) -> None:
        super().__init__()
        self._define_row(a, b, equality=False)


class Hyperplane(_LinearConstraint):
    """The constraint `a'v = b`.

    Args:
        a: the coefficients: one for each entry, or one number for all.
        b: the level.
    """

    def __init__(self, a: ArrayLike, b: float) -> None:
        super().__init__()
        self._define_row(a, b, equality=True)
