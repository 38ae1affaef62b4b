"""Many small pieces of one kind, as one piece behind a map that has all their rows."""

from __future__ import annotations

import functools
import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from psplit import _core
from psplit._inputs.arrays import IndexArray, Values, Vector
from psplit._maps.linear_map import LinearMap, Matrix, Selection
from psplit._maps.rows import Rows, SparseRows, join, row_behind, row_norms, rows_of
from psplit._terms.pieces import Formula, Outline, Piece, Role, make_piece
from psplit._terms.term import Term

MANY = 8  # pieces of one kind: fewer cost little as they are, and may fuse with others
_LONGEST_PICK = 1024  # coordinates: on more, a piece's own work outweighs the cost of calling it
_FUSED_ROWS = 2  # as many as have a joint prox with bounds
_SHARE_OF_BLAME = 0.1  # of the largest dual in a merged term, from which a term is a suspect

# The operators that are sums over coordinates, each with the arguments that a factor multiplies.
_SEPARABLE = {
    "box": (),
    "l1": (0,),
    "kink": (1, 2),
    "pinball": (2,),
    "elastic_net": (0, 1),
    "squared_error": (1,),
    "huber": (2,),
    "power": (2,),
    "logistic": (1,),
    "squared_hinge": (1,),
    "poisson": (1,),
    "poisson_mean": (1,),
    "entropy": (0,),
    "tweedie": (2,),
}
_WITH_EXPONENT = ("power", "tweedie")  # as their first argument, which is one number

Conversion = Callable[[Vector], Vector] | None


class _Member(NamedTuple):
    owner: int
    place: int  # among the pieces of its term
    piece: Piece | Outline
    formula: Formula
    size: int  # its rows in the merged term
    rows: Any  # `Rows`; where selections are merged, the indices
    normal: Vector | None = None  # set if its one row is this times its map


class Merged(NamedTuple):
    """Which term each row of a merged piece came from."""

    owners: list[int]
    edges: IndexArray  # member k has the rows from edges[k] to edges[k + 1]
    normals: list[Vector | None]
    conversions: list[Conversion]
    to_rows: Callable[[Vector], Vector] | None  # from the piece's dual to one for each row
    row_norms: Values

    def split(self, y: Vector) -> Iterator[tuple[int, Conversion, Vector]]:
        """Yield each member's owner, and the conversion and dual that it would have had alone."""
        y, edges = self.to_rows(y) if self.to_rows else y, self.edges.tolist()
        for k, normal in enumerate(self.normals):
            own = y[..., edges[k] : edges[k + 1]]
            if normal is not None:
                own = np.nan_to_num(own, nan=np.nan, posinf=np.nan, neginf=np.nan) * normal
            yield self.owners[k], self.conversions[k], own

    def suspects(self, y: Vector) -> list[int]:
        """Return the terms with large duals: those of rows at odds grow without limit."""
        y = self.to_rows(y) if self.to_rows else y
        if not np.isfinite(y).all():
            return []
        pulls = np.maximum.reduceat(np.abs(y) * self.row_norms, self.edges[:-1])
        return [self.owners[k] for k in np.flatnonzero(pulls > _SHARE_OF_BLAME * pulls.max())]


def _kind(piece: Piece | Outline, n: int) -> tuple[Any, ...] | None:
    """Return what pieces must share to be merged: the operator, and the sort of map.

    Selections are kept apart from matrices, since only they can be fused into the last block.
    """
    formula, G = piece.formula, piece.map
    if formula is None:
        return None
    name = formula.name
    if name == "slab":
        return "box", "matrix"
    if name == "linear":  # a shift would add a constant
        return None if np.any(formula.offset) else (name, "matrix")
    if name not in _SEPARABLE and name != "group_l2":
        return None
    exponent = formula.arguments[:1] if name in _WITH_EXPONENT else ()
    if G is None:  # any number of plain bounds fuse
        return None if piece.role & Role.BOX or n > _LONGEST_PICK else (name, "none", *exponent)
    if G._picked is None:
        return name, "matrix", *exponent
    return None if G.shape[0] > _LONGEST_PICK else (name, "selection", *exponent)


def _member(owner: int, place: int, piece: Piece | Outline, sort: str, n: int) -> _Member | None:
    formula, G = piece.formula, piece.map
    assert formula is not None
    size = n if G is None else G.shape[0]
    if formula.name == "l1" and G and size >= MANY and G._difference_weights() is not None:
        return None  # total variation, whose direct prox is worth a block
    rows: Rows | IndexArray | None
    if formula.name not in ("slab", "linear"):
        rows = np.arange(n) if G is None else rows_of(G) if sort == "matrix" else G._picked
        return None if rows is None else _Member(owner, place, piece, formula, size, rows)
    normal = formula.arguments[0]
    if isinstance(normal, float):
        normal = np.full(size, normal)
    if formula.factor != 1:
        normal = formula.factor * normal
    rows = row_behind(normal, G)
    return None if rows is None else _Member(owner, place, piece, formula, 1, rows, normal)


def _is_budget(normal: Values, low: float, high: float) -> bool:
    return low == high or isinstance(normal, float)


def _without_fusible(members: list[_Member], sort: str) -> list[_Member]:
    """Leave out what the last block would take, so that the answer keeps its exact features."""
    if sort == "none":
        return members[1:]
    budgets = {
        k
        for k, m in enumerate(members)
        if m.piece.role & Role.ROW and m.piece.map is None and _is_budget(*m.formula.arguments)
    }
    if 0 < len(budgets) <= _FUSED_ROWS:
        return [m for k, m in enumerate(members) if k not in budgets]
    return members


def _spread(values: Sequence[Values], sizes: IndexArray) -> Vector:
    """Concatenate parameters, of which each is one number or one for each of its rows."""
    if np.ndarray not in set(map(type, values)):
        return np.repeat(np.array(values, dtype=np.float64), sizes)
    given = [isinstance(v, np.ndarray) for v in values]
    spread = np.repeat([0.0 if isinstance(v, np.ndarray) else v for v in values], sizes)
    spread[np.repeat(given, sizes)] = np.concatenate([*itertools.compress(values, given)])
    return spread


def _offset(member: _Member) -> Values:
    offset = member.formula.offset
    if member.normal is None or (isinstance(offset, float) and offset == 0):
        return offset
    return float(np.sum(member.normal * offset))


def _group_arguments(members: Sequence[_Member], edges: IndexArray) -> list[Any]:
    starts, positions, weights = zip(*(m.formula.arguments for m in members), strict=True)
    counts = np.array([s.size - 1 for s in starts])
    lengths = np.array([p.size for p in positions])
    ends = np.concatenate([s[1:] for s in starts]) + np.repeat(np.cumsum(lengths) - lengths, counts)
    return [
        np.append(0, ends),
        np.concatenate(positions) + np.repeat(edges[:-1], lengths),
        _spread(weights, counts) * np.repeat([m.formula.factor for m in members], counts),
    ]


def _operator(
    name: str, members: Sequence[_Member], edges: IndexArray, moved: IndexArray | None
) -> Piece:
    """Return the members as one piece with no map. Row k goes to coordinate `moved[k]`."""
    sizes = np.diff(edges)
    order = slice(None) if moved is None else np.argsort(moved)

    def spread(values: Sequence[Values]) -> Vector:
        return _spread(values, sizes)[order]

    role = functools.reduce(operator.and_, {m.piece.role for m in members}) & ~Role.UNIFORM
    offset = spread([_offset(m) for m in members])
    if name == "box":  # a slab's arguments end with its bounds too
        low, high = (spread([m.formula.arguments[k] for m in members]) for k in (-2, -1))
        return make_piece(
            Role.SET | Role.BOX | role & Role.CONIC, name, low + offset, high + offset
        )
    if name == "group_l2":
        arguments = _group_arguments(members, edges)
        if moved is not None:
            arguments[1] = moved[arguments[1]]
    else:
        arguments = [spread(c) for c in zip(*(m.formula.arguments for m in members), strict=True)]
        factors = spread([m.formula.factor for m in members])
        for k in _SEPARABLE[name]:
            arguments[k] *= factors
        if name in _WITH_EXPONENT:
            arguments[0] = members[0].formula.arguments[0]
    piece = make_piece(role, name, *arguments)
    return Piece(_core.make_operator("shifted", offset, piece.op), role) if offset.any() else piece


def _merge(name: str, sort: str, members: list[_Member], n: int) -> tuple[Piece, Merged]:
    dense = [m for m in members if type(m.rows) is not SparseRows]
    sparse = [m for m in members if type(m.rows) is SparseRows]
    members = dense + sparse
    edges = np.cumsum([0, *(m.size for m in members)])
    owners, normals = [m.owner for m in members], [m.normal for m in members]
    merged = Merged(owners, edges, normals, [m.piece.to_dual for m in members], None, 1.0)
    G: LinearMap
    if sort == "matrix":
        matrix = join([m.rows for m in dense], [m.rows for m in sparse], n)
        if name == "linear":  # they add up, and each is its own gradient
            ones = np.ones(len(members))
            piece = make_piece(Role.FORWARD, name, matrix.T @ ones)
            return piece, merged._replace(to_rows=lambda _: ones)
        if name == "box":
            merged = merged._replace(row_norms=row_norms(matrix))
        G = Matrix(matrix, checked=True)
    else:
        picked = np.concatenate([m.rows for m in members])
        if picked.size == n == np.unique(picked).size:  # with no map, it fuses with more
            return _operator(name, members, edges, picked), merged._replace(
                to_rows=lambda y: y[..., picked]
            )
        G = Selection(picked, n)
    return _operator(name, members, edges, None)._replace(map=G), merged


def merge(
    terms: Sequence[Term], n: int
) -> tuple[list[tuple[Piece, ...]], list[Piece], list[Merged]]:
    """Return the pieces that each term keeps, the merged pieces, and the key to each of those.

    With nothing to merge, all three are empty.
    """
    counts, kinds = [], defaultdict(list)
    for owner, term in enumerate(terms):
        # Not yet rewritten, which would turn a row on a few coordinates into a dense one.
        pieces = term._outline(n)
        counts.append(len(pieces))
        for place, piece in enumerate(pieces):
            kinds[None if term._varies else _kind(piece, n)].append((owner, place, piece))
    merged, taken = [], []
    for kind, alike in kinds.items():
        if kind is None or len(alike) < MANY:
            continue
        name, sort = kind[:2]
        members = [m for k, place, piece in alike if (m := _member(k, place, piece, sort, n))]
        if len(members) >= MANY:
            members = _without_fusible(members, sort)
            merged.append(_merge(name, sort, members, n))
            taken += members
    if not merged:
        return [], [], []
    left = np.subtract(counts, np.bincount([m.owner for m in taken], minlength=len(terms)))
    gone = {(m.owner, m.place) for m in taken if counts[m.owner] > 1}
    kept: list[tuple[Piece, ...]] = [()] * len(terms)
    for k in np.flatnonzero(left).tolist():
        own = terms[k]._expand(n, bool(left[k] == counts[k]))  # only a whole term can be rewritten
        kept[k] = tuple(piece for place, piece in enumerate(own) if (k, place) not in gone)
    return kept, [piece for piece, _ in merged], [key for _, key in merged]
