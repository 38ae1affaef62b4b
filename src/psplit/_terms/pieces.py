"""Pieces: what terms are broken into for the planner."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from psplit import _core
from psplit._inputs.arrays import Values, Vector
from psplit._maps.linear_map import LinearMap


class Role:
    """Bits that tell the planner about an operator. Plain integers: enum's are far slower."""

    PROX = 0
    FORWARD = 1 << 0  # takes forward steps
    TWO_STEPS = 1 << 1  # ... two of them, as it is not cocoercive
    SLOPED = 1 << 2  # has a gradient, but one too steep for forward steps
    SET = 1 << 3  # a constraint
    BOX = 1 << 4
    ROW = 1 << 5  # one linear equality or inequality
    L1 = 1 << 6
    GROUPS = 1 << 7
    VARIATION = 1 << 8  # depends on the steps between neighbours, and its prox pools them
    UNIFORM = 1 << 9  # treats every coordinate alike
    CONIC = 1 << 10  # its subgradients at x also hold at c x, for every c >= 0


class Formula(NamedTuple):
    """What an operator was made from: it is `factor * name(*arguments)` at `v - offset`."""

    name: str
    arguments: tuple[Any, ...]
    factor: float = 1.0
    offset: Values = 0.0

    def scaled(self, factor: float) -> Formula:
        return Formula(self.name, self.arguments, factor * self.factor, self.offset)

    def shifted(self, offset: Values) -> Formula:
        return Formula(self.name, self.arguments, self.factor, self.offset + offset)


class Piece(NamedTuple):
    """One C++ operator behind one map."""

    op: _core.Operator
    role: int
    map: LinearMap | None = None
    # Turns this piece's dual into its share of the term's.
    to_dual: Callable[[Vector], Vector] | None = None
    # The same constraint behind a map, for when it cannot be fused.
    unfused: Callable[[], Piece] | None = None
    formula: Formula | None = None  # without one, a piece is never merged

    def converted(self, outer: Callable[[Vector], Vector]) -> Piece:
        """Return this piece with one more conversion of its dual."""
        inner, unfused = self.to_dual, self.unfused
        return self._replace(
            to_dual=outer if inner is None else lambda y: outer(inner(y)),
            unfused=unfused and (lambda: unfused().converted(outer)),
        )


class Outline(NamedTuple):
    """A piece without its operator, which need never be made if the piece is merged."""

    role: int
    formula: Formula
    map: None = None
    to_dual: None = None


def make_piece(role: int, operator: str, *arguments: Any) -> Piece:
    """Return a built-in operator, with no map."""
    op = _core.make_operator(operator, *arguments)
    return Piece(op, role, None, None, None, Formula(operator, arguments))
