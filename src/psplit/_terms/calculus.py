"""Terms made from other terms."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psplit import _core
from psplit._inputs import arrays
from psplit._inputs.arrays import IndexArray, Vector
from psplit._inputs.each import taken
from psplit._inputs.labels import Labels, name_the_same, vector_index
from psplit._maps.linear_map import Selection, compose
from psplit._terms.pieces import Piece, Role
from psplit._terms.problem import Problem
from psplit._terms.term import Term

_SURVIVE_A_SHIFT = Role.FORWARD | Role.TWO_STEPS | Role.SLOPED | Role.SET


class _Derived(Term):
    def _wrap(self, term: Any) -> None:
        if not isinstance(term, Term):
            raise TypeError(f"{self._name}: term must be a single term, not {type(term).__name__}")
        self._enclose(term)
        self._arguments["term"] = term
        self._name = f"{self._name}({term._name})"
        self._size, self._least_size, self._labels = term._size, term._least_size, term._labels
        self._varies = term._varies

    def _reordered(self, order: IndexArray) -> Term:
        term, *rest = self._arguments.values()
        moved = [
            term._reordered(order),
            *(taken(value, order) for value in rest),
        ]
        return type(self)(*moved)


class Shifted(_Derived):
    """`term(v - offset)`.

    Args:
        term: any one term.
        offset: one number, or one for each entry.

    Example:
        >>> import psplit as ps
        >>> turnover = ps.Shifted(ps.L1Ball(0.2), [0.5, 0.5])
        >>> print(turnover.prox([1.0, 0.0]).round(3))
        [0.6 0.4]
    """

    def __init__(self, term: Term, offset: ArrayLike) -> None:
        super().__init__()
        self._wrap(term)
        self._separable = term._separable
        self._values("offset", offset)
        if self._size is not None:
            term._check_size(self._size, f"{self._name}: the length of offset")
        if term._has_caption:
            self._inherit_name(term)

    def _innermost(self, labels: Labels) -> tuple[Term, Labels]:
        term: Term = self.term
        return term._innermost(labels if self._labels is None else self._labels)

    def _expand(self, n: int, rewrite: bool) -> tuple[Piece, ...]:
        pieces = []
        for op, role, G, to_dual, _, formula in self.term._expand(n, rewrite):
            offset = self.offset if G is None else G._push(self.offset * np.ones(n))
            shifted = _core.make_operator("shifted", offset, op)
            moved = formula and formula.shifted(offset)
            pieces.append(Piece(shifted, role & _SURVIVE_A_SHIFT, G, to_dual, None, moved))
        return tuple(pieces)

    def _aligned_to(self, wanted: Labels, what: str) -> Term:
        """A SeparableSum without labels may still have parts with them."""
        own = super()._aligned_to(wanted, what)
        term = own.term._aligned_to(wanted, what) if own.term._labels is None else own.term
        if term is own.term:
            return own
        moved = self._lend_name(Shifted(term, own.offset))
        moved._labels = own._labels
        return moved

    def _dual_size(self, n: int) -> int:
        return int(self.term._dual_size(n))


class Conjugate(_Derived):
    """`sup_x v'x - term(x)`, for a term with a direct prox.

    For a constraint this is its support function; for a norm, the dual norm's ball.

    Args:
        term: a term with a direct prox, and so with no map.
    """

    def __init__(self, term: Term) -> None:
        super().__init__()
        self._wrap(term)
        if not self._varies:
            self._expand(self._size or max(self._least_size, 1), False)

    def _is_linear(self) -> bool:
        return False

    def _expand(self, n: int, rewrite: bool) -> tuple[Piece, ...]:
        pieces = self.term._expand(n, False)
        direct = len(pieces) == 1 and pieces[0].map is None
        if not direct or not (self._varies or pieces[0].op.has_prox()):
            raise TypeError(f"Conjugate: term needs a direct prox, and {self.term._name} has none")
        op = pieces[0].op
        # Its least value is -f(0).
        nonnegative = not self._varies and op.has_value() and op.value(np.zeros(n), 1) <= 0
        return (Piece(_core.make_operator("conjugate", op, nonnegative), Role.PROX),)


class SeparableSum(Term):
    """`sum_k term_k(v[where_k])`, which lets one vector hold several variables.

    Args:
        parts: pairs `(where, term)`. `where` is a slice, a mask or a list of indices, and `term`
            may be a sum.
        n: the length of `v`, if nothing else fixes it.
    """

    _per_coordinate = ()

    def __init__(self, parts: Iterable[tuple[Any, Term | Problem]], n: int | None = None) -> None:
        super().__init__()
        pairs = [pair for part in parts for pair in self._read(part)]
        for _, term in pairs:
            self._enclose(term)
        self._arguments.update(parts=pairs, n=n)
        self._varies = any(term._varies for _, term in pairs)
        if n is not None:
            self._fix_size(arrays.count(n, "SeparableSum: n"), "n")
            self._selections(self._size or 0)

    def _read(self, part: Any) -> list[tuple[Any, Term]]:
        if not (
            isinstance(part, tuple | list)
            and len(part) == 2
            and isinstance(part[1], Term | Problem)
        ):
            raise TypeError("SeparableSum: parts must be pairs of a slice or indices, and a term")
        where, total = part[0], Problem([part[1]])._aligned()
        if total.constant:
            raise ValueError("SeparableSum: add constants outside it")
        if isinstance(where, slice):
            inner = max([term._size or term._least_size for term in total], default=0)
            end = (
                where.stop
                if where.stop is not None
                else (where.start or 0) + inner * (where.step is None)
            )
        else:
            mask = arrays.real_array(where, "SeparableSum: indices")
            if mask.dtype == bool:
                mask = np.asarray(self._in_own_order(where, "SeparableSum: a mask"))
                self._fix_size(mask.size, "a mask")
            where = arrays.integers(
                np.flatnonzero(mask) if mask.dtype == bool else mask, "SeparableSum: indices"
            )
            end = int(where.max(initial=-1)) + 1
        self._least_size = max(self._least_size, end)
        return [(where, term) for term in total]

    def _stored_arguments(self) -> dict[str, Any]:
        return {"parts": self.parts, "n": self._size}

    def _reordered(self, order: IndexArray) -> Term:
        places = np.argsort(order)
        return SeparableSum([(places[where], term) for where, term in self.parts], order.size)

    def _aligned_to(self, wanted: Labels, what: str) -> Term:
        """A part with labels follows those of its coordinates, if it has any of them."""
        own = super()._aligned_to(wanted, what)
        if wanted is None or len(wanted) < self._least_size:
            return own
        parts = [
            (
                where,
                term._aligned_to(wanted[where], f"{what}, in part {k},")
                if name_the_same(term._labels, wanted[where])
                else term,
            )
            for k, (where, term) in enumerate(own.parts)
        ]
        moved = self._lend_name(SeparableSum(parts, self._size))
        moved._labels = own._labels
        return moved

    def _selections(self, n: int) -> list[tuple[Selection, Term]]:
        pairs = [(Selection(where, n), term) for where, term in self.parts]
        for k, (selection, term) in enumerate(pairs):
            term._check_size(selection.shape[0], f"SeparableSum: the length of part {k}")
        return [pair for pair in pairs if pair[0].shape[0]]

    def _expand(self, n: int, rewrite: bool) -> tuple[Piece, ...]:
        pieces = []
        for selection, term in self._selections(n):
            for piece in term._expand(selection.shape[0], False):
                G = compose(piece.map, selection)
                to_dual = None if G is None else G._pull
                pieces.append(Piece(piece.op, piece.role, G, to_dual, None, piece.formula))
        return tuple(pieces)

    def prox(self, t: Any, rho: float = 1.0) -> Vector:
        point, own = self._evaluate_at(t, "t")[0], self._aligned_to(vector_index(t), self._name)
        pairs = [(np.asarray(G._picked), term) for G, term in own._selections(point.size)]
        if any(sum(np.bincount(at, minlength=point.size) for at, _ in pairs) > np.ones(point.size)):
            return super().prox(t, rho)
        x = point.copy()
        for at, term in pairs:
            x[at] = term.prox(point[at], rho)
        return x

    def _shown(self) -> str:
        names = [term._name for _, term in self.parts]
        return f"SeparableSum({', '.join(names[:6] + ['...'] * (len(names) > 6))})"
