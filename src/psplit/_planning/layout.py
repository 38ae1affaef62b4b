"""Assigning pieces to blocks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from psplit import _core
from psplit._planning.fusion import Recipe, fuse, single
from psplit._terms.pieces import Piece, Role

GROWTH = 1.1  # of a backtracked step, from one iteration's step to the next one's first trial


class BlockSpec(NamedTuple):
    """One block, as `csrc/problem/problem.hpp` reads it. Pieces are named by their index."""

    prox: Recipe = Recipe()
    smooth: tuple[int, ...] = ()
    carrier: int = -1  # the piece whose map is the block's G
    map: _core.Map | None = None
    inner: tuple[_core.Map | None, ...] = ()
    alpha: float | None = None
    rho: float | None = None
    growth: float = GROWTH
    backtrack: bool = True


def _last_prox(pieces: Sequence[Piece], backward: list[int], n: int, fusing: bool) -> Recipe:
    """Choose for the last block, whose point is returned and so has its features exactly."""
    if fusing:
        return fuse(pieces, backward, n)
    direct = [i for i in backward if pieces[i].map is None]
    exact = [i for i in direct if pieces[i].role & (Role.BOX | Role.L1)]
    return single((exact + direct)[0]) if direct else Recipe()


def lay_out(
    pieces: Sequence[Piece], n: int, *, fusing: bool, by_kind: bool
) -> tuple[list[BlockSpec], list[int]]:
    """Return the blocks, and the pieces that are to take their unfused form.

    Forward steps go in the last block. With `by_kind`, operators that need two of them get
    blocks of their own, unless there are no others.
    """
    forward = [i for i, piece in enumerate(pieces) if piece.role & Role.FORWARD]
    backward = [i for i, piece in enumerate(pieces) if not piece.role & Role.FORWARD]
    apart = [i for i in forward if by_kind and pieces[i].role & Role.TWO_STEPS]
    if len(apart) == len(forward):
        apart = []
    last = _last_prox(pieces, backward, n, fusing)
    placed = {*last.members(), *apart}

    rest = [i for i in backward if i not in placed]
    unfused = [i for i in rest if fusing and pieces[i].unfused]
    blocks = [BlockSpec(smooth=(i,)) for i in apart]
    if fusing:
        second = fuse(pieces, [i for i in rest if not (pieces[i].map or pieces[i].unfused)], n)
        if len(second.members()) > 1:
            blocks.append(BlockSpec(second))
            placed.update(second.members())
    blocks += [
        BlockSpec(single(i), carrier=_carrier(pieces[i], i, fusing))
        for i in rest
        if i not in placed
    ]
    blocks.append(BlockSpec(last, tuple(i for i in forward if i not in placed)))
    return blocks, unfused


def _carrier(piece: Piece, index: int, fusing: bool) -> int:
    return index if piece.map or (fusing and piece.unfused) else -1
