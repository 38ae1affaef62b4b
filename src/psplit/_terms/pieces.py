"""Pieces: what terms are broken into for the planner."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from psplit import _core
from psplit._inputs.arrays import Vector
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


class Piece(NamedTuple):
    """One C++ operator behind one map."""

    op: _core.Operator
    role: int
    map: LinearMap | None = None
    # Turns this piece's dual into its share of the term's.
    to_dual: Callable[[Vector], Vector] | None = None
    # The same constraint behind a map, for when it cannot be fused.
    unfused: Callable[[], Piece] | None = None

    def converted(self, outer: Callable[[Vector], Vector]) -> Piece:
        """Return this piece with one more conversion of its dual."""
        inner, unfused = self.to_dual, self.unfused
        return self._replace(
            to_dual=outer if inner is None else lambda y: outer(inner(y)),
            unfused=unfused and (lambda: unfused().converted(outer)),
        )
