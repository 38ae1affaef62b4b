"""Many small pieces of one kind, as a loop writes them, made into one term."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import psplit as ps

from ._affine import Affine
from ._sums import Sums, Vector

_MANY = 8  # fewer cost little as they are, and may fuse with other terms
_MOST_ROWS, _MOST_ENTRIES = 1024, 16_384  # of a small piece
_DENSE_SHARE = 0.25  # of the entries, from which rows are held as dense

Made = tuple[ps.Term, Callable[[Vector], Vector]]  # and from its dual to that of the rows


class Piece(NamedTuple):
    """`make(u, *data)`, which also takes several of its kind, one above another.

    Each datum is a number, one for each row, or a matrix with a row and a column for each.
    """

    make: Callable[..., Made]
    u: Affine
    data: tuple[Any, ...] = ()
    kind: Hashable = None  # what else those must share


class Joint(NamedTuple):
    term: ps.Term
    to_dual: Callable[[Vector], Vector]
    u: Affine
    pieces: Sequence[Piece]

    def duals(self, y: Vector) -> list[Vector]:
        """Return the dual of each piece's rows."""
        rows, ends = self.to_dual(y), np.cumsum([piece.u.size for piece in self.pieces]).tolist()
        return [
            rows[end - piece.u.size : end] for piece, end in zip(self.pieces, ends, strict=True)
        ]


def _sort_of(piece: Piece) -> Hashable:
    """Return what it must share with others to be joined, or None if it stays apart."""
    u = piece.u
    if u.size > _MOST_ROWS or not all(chain.is_stored for chain in u.chains):
        return None
    entries = u.sparse.count + sum(chain.core.size for chain in u.chains)
    if entries + sum(own.size for own in piece.data if np.ndim(own) == 2) > _MOST_ENTRIES:
        return None
    picks = u.sparse.one_each and not u.chains
    # A budget fuses with bounds, and a term on all of x with others.
    is_whole = u.size == u.n if picks else u.size == 1 and entries >= _DENSE_SHARE * u.n
    return None if is_whole and piece.kind is None else (piece.make, piece.kind, picks)


def groups_of(pieces: Sequence[Piece], apart: Sequence[Hashable]) -> list[list[int]]:
    """Return the pieces that make up each term. Those that differ in `apart` are not joined."""
    sorts = defaultdict(list)
    for k, (piece, side) in enumerate(zip(pieces, apart, strict=True)):
        sorts[_sort_of(piece), side].append(k)
    groups: list[list[int]] = []
    for (sort, _), members in sorts.items():
        groups += [members] if sort and len(members) >= _MANY else [[k] for k in members]
    return sorted(groups)


def _joined_rows(parts: Sequence[Affine]) -> Affine:
    linear = Sums.stacked([part.listed() for part in parts])
    u = Affine(np.concatenate([part.level for part in parts], 1), linear)
    if linear.one_each or linear.count < _DENSE_SHARE * u.size * u.n:
        return u
    return Affine.picking(np.arange(u.n), u.n).behind(linear.dense()).with_level(u.level)


def _joined_data(values: Sequence[Any], sizes: list[int]) -> Any:
    if np.ndim(values[0]) < 2:
        if all(type(own) is float for own in values):
            return np.repeat(values, sizes)
        return np.concatenate([np.broadcast_to(*pair) for pair in zip(values, sizes, strict=True)])
    whole = Sums.stacked([Sums.of(own) for own in values])
    columns = whole.columns + np.repeat(np.cumsum(sizes) - sizes, sizes)[whole.rows]
    return scipy.sparse.csr_array((whole.data[0], (whole.rows, columns)), (sum(sizes),) * 2)


def join(pieces: Sequence[Piece], last: Joint | None) -> Joint:
    """`last` is what stood in their place before, which is reused as far as it is the same."""
    before = list(zip(pieces, last.pieces, strict=True)) if last else []
    if last and all(new is old for new, old in before):
        return last
    first = pieces[0]
    if len(pieces) == 1:
        return Joint(*first.make(first.u, *first.data), first.u, pieces)
    if last and all(new.u.has_map_of(old.u) for new, old in before):
        u = last.u.with_level(np.concatenate([piece.u.level for piece in pieces], 1))
    else:
        u = _joined_rows([piece.u for piece in pieces])
    sizes = [piece.u.size for piece in pieces]
    data = (_joined_data(own, sizes) for own in zip(*(p.data for p in pieces), strict=True))
    return Joint(*first.make(u, *data), u, pieces)
