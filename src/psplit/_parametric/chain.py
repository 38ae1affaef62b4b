"""The chain rule from the arguments of a term to the pieces that C++ differentiates.

A node stands for a term at a solution, where its argument is `v` and its subgradient `y`.

Forward, it is told how `v` moves for other reasons than `x`. It sets how far the graph of each
piece is shifted, and returns how its subgradient is tilted. In reverse it is given the image `a` of
the adjoint solution, which has also given it a multiplier `mu`. The gradient along a move of its
graph is then `mu'primal - a'dual`.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from psplit._inputs.arrays import Vector
from psplit._inputs.each import varies
from psplit._maps.linear_map import LinearMap
from psplit._parametric.arguments import Argument, added_at
from psplit._parametric.effects import EFFECTS, Effect, site_of
from psplit._parametric.maps import Change, Tape, products
from psplit._terms.calculus import Conjugate, SeparableSum, Shifted
from psplit._terms.pieces import Role
from psplit._terms.polyhedra import Box
from psplit._terms.quadratic import Quadratic
from psplit._terms.sets import AffineSet
from psplit._terms.term import Composed, Scaled, Term
from psplit._terms.user import Monotone

_VANISHING = 1e-100  # stands for a factor of zero, with which a term would have no pieces
_SHORT_STEP = 1e-8  # of a point's size: a prox with it gives a subgradient nearby


@dataclasses.dataclass
class Port:
    """What passes between a piece and C++."""

    y: Any = None
    mu: Any = None
    shift: Any = None


class Node:
    term: Term  # with the values filled in
    ports: list[Port]

    def settle(self, v: Vector, factor: Any) -> None:
        """Take the argument at the solution, and the product of the factors around the term."""
        raise NotImplementedError

    def dual(self) -> Any:
        raise NotImplementedError

    def forward(self, tape: Tape, move: Any) -> Any:
        raise NotImplementedError

    def reverse(self, tape: Tape, a: Vector) -> None:
        raise NotImplementedError

    def multiplier(self) -> Any:
        raise NotImplementedError


def _pairs(*rows: Vector) -> Vector:
    return np.stack(rows, axis=1)


class _Leaf(Node):
    """A term of the catalogue, or any that holds no argument."""

    def __init__(self, form: Term, term: Term, size: int) -> None:
        self.form, self.term = form, term
        self._maps: list[LinearMap | None] = [piece.map for piece in term._expand(size, False)]
        self.ports = [Port() for _ in self._maps]

    def _gathered(self, name: str) -> Any:
        own = zip(self._maps, self.ports, strict=True)
        return sum(
            (products(G, getattr(port, name), True) for G, port in own), np.zeros(self.v.shape)
        )

    def settle(self, v: Vector, factor: Any) -> None:
        self.v, self._factor = v, factor
        holes = self.form._arguments.items() if self.form._varies else ()
        known = EFFECTS.get(type(self.form), {})
        wanted = [
            (own, known[name]) for name, own in holes if isinstance(own, Argument) and name in known
        ]
        site = site_of(self.term, v, self.dual()) if wanted else None
        self._effects: list[tuple[Argument, Effect]] = [
            (own, find(site)) for own, find in wanted if site
        ]

    def dual(self) -> Any:
        return self._gathered("y") / self._factor

    def multiplier(self) -> Any:
        return self._gathered("mu")

    def _own_move(self, tape: Tape) -> tuple[Any, Any]:
        primal, dual = np.zeros(self.v.shape), np.zeros(self.v.shape)
        for argument, effect in self._effects:
            if (change := tape.change_of(argument)) is None:
                continue
            change = change.reshape(len(change), -1)
            if effect.entries is not None and argument.size > 1:
                change = np.take_along_axis(change, np.atleast_2d(effect.entries), 1)
            if effect.primal is not None:
                primal += effect.primal * change
            if effect.outer:
                primal += effect.outer[0] * (effect.outer[1] * change).sum(1, keepdims=True)
            if effect.dual is not None:
                dual += products(effect.through, effect.dual * change, True)
        return primal, dual

    def forward(self, tape: Tape, move: Any) -> Any:
        primal, dual = self._own_move(tape)
        for G, port in zip(self._maps, self.ports, strict=True):
            port.shift = products(G, primal - move)
        return dual

    def reverse(self, tape: Tape, a: Vector) -> None:
        for argument, effect in self._effects:
            if not tape.wants(argument):
                continue
            rows: Any = 0 if effect.dual is None else -effect.dual * products(effect.through, a)
            if effect.primal is not None:
                rows = rows + effect.primal * self.multiplier()
            if effect.outer:
                rows = rows + effect.outer[1] * (effect.outer[0] * self.multiplier()).sum(
                    1, keepdims=True
                )
            if effect.entries is not None and argument.size > 1:
                rows = added_at(effect.entries, rows, argument.size)
            if np.ndim(rows):
                tape.add_by_entry(argument, rows)


class _WithMatrix(_Leaf):
    """`M v` plus a vector. The matrix of a quadratic changes symmetrically."""

    def _changes(self) -> list[Change]:
        name = "P" if type(self.form) is Quadratic else "apply"
        M = Change(self.form._arguments[name], self.term._arguments[name])
        return [M, M.T] if name == "P" else [M]

    def _own_move(self, tape: Tape) -> tuple[Any, Any]:
        primal, dual = super()._own_move(tape)
        tilts = [M.forward(tape, _pairs(self.v))[:, 0] for M in self._changes()]
        return primal, dual + np.mean(tilts, axis=0)

    def reverse(self, tape: Tape, a: Vector) -> None:
        super().reverse(tape, a)
        for M in (changes := self._changes()):
            M.reverse(tape, _pairs(a / -len(changes)), _pairs(self.v))


class _Factored(_Leaf):
    """An affine set that is held by its projection, and so has no duals for its rows."""

    term: AffineSet

    def _own_move(self, tape: Tape) -> tuple[Any, Any]:
        A, db = Change(self.form.A, self.term.A), tape.change_of(self.form.b)
        levels = -A.forward(tape, _pairs(self.v))[:, 0] + (
            0 if db is None else db.reshape(len(db), -1)
        )
        prices = self.term._least_solution(self.dual(), adjoint=True)
        return self.term._least_solution(levels), A.T.forward(tape, _pairs(prices))[:, 0]

    def reverse(self, tape: Tape, a: Vector) -> None:
        mu, prices = (
            self.term._least_solution(own, adjoint=True) for own in (self.multiplier(), self.dual())
        )
        Change(self.form.A, self.term.A).reverse(tape, -_pairs(mu, prices), _pairs(self.v, a))
        if tape.wants(self.form.b):
            tape.add_by_entry(self.form.b, mu)


class _Wrapper(Node):
    def __init__(self, form: Term, term: Term, size: int) -> None:
        self.form, self.inner = form, node_of(form.term, term.term, size)
        self.ports = self.inner.ports

    def dual(self) -> Any:
        return self.inner.dual()

    def multiplier(self) -> Any:
        return self.inner.multiplier()


def _as_rows(value: Any) -> Vector:
    return np.asarray(value) if varies(value) else np.reshape(value, (1, -1))


class _Shifted(_Wrapper):
    def __init__(self, form: Term, term: Term, size: int) -> None:
        super().__init__(form, term, size)
        self.term = term if self.inner.term is term.term else Shifted(self.inner.term, term.offset)

    def settle(self, v: Vector, factor: Any) -> None:
        self.inner.settle(v - _as_rows(self.term.offset), factor)

    def forward(self, tape: Tape, move: Any) -> Any:
        change = tape.change_of(self.form.offset)
        return self.inner.forward(
            tape, move if change is None else move - change.reshape(len(change), -1)
        )

    def reverse(self, tape: Tape, a: Vector) -> None:
        self.inner.reverse(tape, a)
        if tape.wants(self.form.offset):
            tape.add_by_entry(self.form.offset, self.multiplier())


class _Scaled(_Wrapper):
    def __init__(self, form: Term, term: Term, size: int) -> None:
        super().__init__(form, term, size)
        self._is_zero = isinstance(term.factor, float) and term.factor == 0
        is_same = self.inner.term is term.term and not self._is_zero
        self.term = (
            term
            if is_same
            else Scaled(_VANISHING if self._is_zero else term.factor, self.inner.term)
        )
        self._factor, self._size = _as_rows(_VANISHING if self._is_zero else term.factor), size

    def settle(self, v: Vector, factor: Any) -> None:
        self.inner.settle(v, factor * self._factor)
        if isinstance(self.form.factor, Argument):
            self._slope = self._slope_at(v) if self._is_zero else self.inner.dual()

    def _slope_at(self, v: Vector) -> Vector:
        """The dual of a term that has vanished says nothing of its slope."""
        total = np.zeros(v.shape)
        if self.inner.term._varies:
            return total + np.nan
        for piece in self.inner.term._expand(self._size, False):
            if piece.role & Role.SET:
                continue
            slopes = np.array(products(piece.map, v))
            for t in slopes:
                step = _SHORT_STEP * (np.abs(t).max() or 1)
                is_smooth = piece.role & Role.FORWARD
                t[:] = (
                    piece.op.gradient(t, 1) if is_smooth else (t - piece.op.prox(t, step, 1)) / step
                )
            total += products(piece.map, slopes, True)
        return total

    def dual(self) -> Any:
        return self._factor * self.inner.dual()

    def forward(self, tape: Tape, move: Any) -> Any:
        tilt, change = (
            self._factor * self.inner.forward(tape, move),
            tape.change_of(self.form.factor),
        )
        return tilt if change is None else tilt + change.reshape(-1, 1) * self._slope

    def reverse(self, tape: Tape, a: Vector) -> None:
        self.inner.reverse(tape, self._factor * a)
        if tape.wants(self.form.factor):
            tape.add(self.form.factor, -(a * self._slope).sum(1))


class _Composed(_Wrapper):
    def __init__(self, form: Term, term: Term, size: int) -> None:
        super().__init__(form, term, term.G.shape[0])
        self.term = term if self.inner.term is term.term else Composed(self.inner.term, term.G)
        self._G = Change(form.G, term.G)

    def settle(self, v: Vector, factor: Any) -> None:
        self.v = v
        self.inner.settle(self._G.times(v), factor)

    def dual(self) -> Any:
        return self._G.T.times(self.inner.dual())

    def multiplier(self) -> Any:
        return self._G.T.times(self.inner.multiplier())

    def forward(self, tape: Tape, move: Any) -> Any:
        G = self._G
        inside = G.forward(tape, _pairs(self.v))[:, 0] + G.times(move + np.zeros(self.v.shape))
        tilt = G.T.times(self.inner.forward(tape, inside))
        return tilt + G.T.forward(tape, _pairs(self.inner.dual()))[:, 0]

    def reverse(self, tape: Tape, a: Vector) -> None:
        self.inner.reverse(tape, self._G.times(a))
        if self._G.form._varies:
            self._G.reverse(
                tape, -_pairs(self.inner.multiplier(), self.inner.dual()), _pairs(self.v, a)
            )


class _Conjugate(_Wrapper):
    """Its graph is that of its term, with the point and the subgradient exchanged."""

    def __init__(self, form: Term, term: Term, size: int) -> None:
        super().__init__(form, term, size)
        self.term, self.ports = term, [Port()]

    def settle(self, v: Vector, factor: Any) -> None:
        self._y, self.inner.ports[0].y = self.ports[0].y / factor, v
        self.inner.settle(self._y, 1.0)

    def dual(self) -> Any:
        return self._y

    def multiplier(self) -> Any:
        return self.ports[0].mu

    def forward(self, tape: Tape, move: Any) -> Any:
        self.ports[0].shift = self.inner.forward(tape, 0.0) - move
        return self.inner.ports[0].shift

    def reverse(self, tape: Tape, a: Vector) -> None:
        self.inner.ports[0].mu = -a
        self.inner.reverse(tape, -self.ports[0].mu)


class _Parts(Node):
    def __init__(self, form: SeparableSum, term: SeparableSum, size: int) -> None:
        pairs = zip(form._selections(size), term._selections(size), strict=True)
        self._parts = [
            node_of(Composed(own, G), Composed(filled, G), size) for (G, own), (_, filled) in pairs
        ]
        self.term = SeparableSum(
            [(part.term.G._picked, part.term.term) for part in self._parts], size
        )
        self.ports = [port for part in self._parts for port in part.ports]

    def settle(self, v: Vector, factor: Any) -> None:
        for part in self._parts:
            part.settle(v, factor)

    def dual(self) -> Any:
        return sum(part.dual() for part in self._parts)

    def multiplier(self) -> Any:
        return sum(part.multiplier() for part in self._parts)

    def forward(self, tape: Tape, move: Any) -> Any:
        return sum(part.forward(tape, move) for part in self._parts)

    def reverse(self, tape: Tape, a: Vector) -> None:
        for part in self._parts:
            part.reverse(tape, a)


_NODES: dict[type, Any] = {
    Shifted: _Shifted,
    Scaled: _Scaled,
    Composed: _Composed,
    Conjugate: _Conjugate,
    SeparableSum: _Parts,
    Quadratic: _WithMatrix,
    Monotone: _WithMatrix,
    AffineSet: _Factored,
}


def node_of(form: Term, term: Term, size: int) -> Node:
    """Return the node of a term as the function made it, and the same with the values filled in."""
    if not form._varies or (type(form) is Composed and not form.G.shape[0]):
        return _Leaf(form, term, size)
    if isinstance(term, AffineSet) and not term._pieces:
        return _Composed(Box(form.b, form.b) @ form.A, term._as_rows, size)
    node: Node = _NODES.get(type(form), _Leaf)(form, term, size)
    return node
