"""The derivatives of the solutions that one call has found."""

from __future__ import annotations

import dataclasses
import threading
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from psplit import _core
from psplit._blas import BlasLimit
from psplit._inputs.arrays import Vector
from psplit._options import Options
from psplit._parametric.chain import Node, Port, node_of
from psplit._parametric.maps import Tape
from psplit._parametric.template import Call, Template
from psplit._terms.pieces import Piece
from psplit._terms.problem import Problem

_CLOSER_TOL, _CLOSER_ITERATIONS = 1e-11, 5000  # of a solve that has to find the active set


@dataclasses.dataclass
class Answers:
    """Solutions and duals, with a row for each problem."""

    x: Vector
    duals: Sequence[Vector]  # of the terms
    owners: Sequence[int] = ()  # the term of each piece that was solved, and its duals
    by_piece: Sequence[Vector] = ()

    def taken(self, rows: Any) -> Answers:
        duals, by_piece = ([y[rows] for y in own] for own in (self.duals, self.by_piece))
        return Answers(self.x[rows], duals, self.owners, by_piece)

    def duals_for(self, number: int, pieces: Sequence[Piece]) -> list[Vector]:
        """Return copies for the pieces of a term. Where they are lost, finishing finds them."""
        count, n = self.x.shape
        shapes = [(count, n if piece.map is None else piece.map.shape[0]) for piece in pieces]
        if len(pieces) == 1 and pieces[0].to_dual is None:
            found = [self.duals[number]]
        else:
            found = [self.by_piece[k] for k, owner in enumerate(self.owners) if owner == number]
        fits = [y.shape for y in found] == shapes
        return [np.array(y, order="C") for y in found] if fits else [*map(np.zeros, shapes)]


class Derivatives:
    """Of solved problems that have the same pieces. Those are the plain ones, never fused."""

    def __init__(
        self, template: Template, call: Call, filled: Problem, answers: Answers, options: Options
    ) -> None:
        self._call, self._x, self._lock = call, np.array(answers.x, order="C"), threading.Lock()
        count, n = self._x.shape
        self._nodes: list[Node] = []
        self._ports: list[Port] = []
        pieces: list[Piece] = []
        names = []
        for k, (form, term) in enumerate(zip(template.problem, filled, strict=True)):
            node = node_of(form, term, n)
            own = node.term._expand(n, False)
            for port, y in zip(node.ports, answers.duals_for(k, own), strict=True):
                port.y = y
            self._nodes += [node] * form._varies
            self._ports += node.ports
            pieces += own
            names += [f"{term._name} (term {k})"] * len(own)
        layout = _core.lay_out(pieces, n, False, True, False)[0]
        stack = _core.Stack(count, n, pieces, layout, np.zeros(1), False)
        self._native = _core.Derivatives(stack, self._x, [port.y for port in self._ports])
        if self._native.obstacle >= 0:
            raise TypeError(
                f"{names[self._native.obstacle]} has no derivative: "
                "psplit knows only those of its built-in terms"
            )
        closer = Options(tol=_CLOSER_TOL, max_iter=_CLOSER_ITERATIONS)
        self._settings, self._is_settled = closer.native(options.team()), False

    def finished(self) -> Vector:
        """Return the solutions, made exact on their active sets."""
        with self._lock, BlasLimit():
            self._native.finish(self._settings)
        return self._x.copy()

    def _solve(self, transposed: bool, load: Vector, shifts: list[Any]) -> Vector:
        dx, dy = np.empty(self._x.shape), [np.empty(port.y.shape) for port in self._ports]
        self._native.solve(
            self._settings, transposed, np.array(load, float, order="C"), shifts, dx, dy
        )
        for port, mu in zip(self._ports, dy, strict=True):
            port.mu = mu
        return dx

    def _settle(self) -> None:
        for node in () if self._is_settled else self._nodes:
            node.settle(self._x, 1.0)
        self._is_settled = True

    def vjp(self, g: Vector, wanted: Collection[int], apart: Collection[int]) -> list[Any]:
        """Return the gradient in each argument, or None for zero. Some have a row for each."""
        values = [
            np.broadcast_to(own, (len(g), *own.shape[1:])) if k in apart else own
            for k, own in enumerate(self._call.values)
        ]
        tape = Tape(values, [None] * len(values), wanted)
        with self._lock, BlasLimit(), np.errstate(all="ignore"):
            u = self._solve(True, g, [])
            self._settle()
            for node in self._nodes:
                node.reverse(tape, u)
        return tape.moves

    def jvp(self, changes: list[Any]) -> Vector:
        tape, load = Tape(self._call.values, changes), np.zeros(self._x.shape)
        with self._lock, BlasLimit(), np.errstate(all="ignore"):
            self._native.finish(self._settings)
            self._settle()
            for node in self._nodes:
                load -= node.forward(tape, 0.0)
            shifts = [port.shift for port in self._ports]
            return self._solve(
                False, load, [s if s is None else np.array(s, order="C") for s in shifts]
            )
