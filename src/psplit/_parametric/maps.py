"""How a linear map changes with the arguments inside it.

Vectors come as an array of problems by vectors by entries.
"""

from __future__ import annotations

import functools
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from psplit._inputs.arrays import Vector
from psplit._inputs.each import PerProblem
from psplit._maps.convolution import Convolution
from psplit._maps.linear_map import Adjoint, LinearMap, Matrix, Product
from psplit._maps.structured import Kronecker, LowRankPlusDiagonal
from psplit._parametric.arguments import Argument, Values, summed_to

_PADDINGS: dict[str, Any] = {"zero": "constant", "wrap": "wrap", "reflect": "symmetric"}


class Tape(NamedTuple):
    """The values of the arguments, with their changes or else the gradients found so far."""

    values: Values
    moves: list[Any]
    wanted: Collection[int] = ()  # the arguments whose gradients are asked for

    def wants(self, argument: Any) -> bool:
        return isinstance(argument, Argument) and not argument.uses.isdisjoint(self.wanted)

    def change_of(self, argument: Any) -> Vector | None:
        return argument.push(self.values, self.moves) if isinstance(argument, Argument) else None

    def add(self, argument: Any, gradient: Vector) -> None:
        argument.pull(self.values, gradient.reshape(len(gradient), *argument.shape), self.moves)

    def add_by_entry(self, argument: Any, rows: Vector) -> None:
        """The argument may be one number for all the entries."""
        self.add(argument, summed_to(rows, (len(rows), argument.size)))

    def is_shared(self, argument: Argument) -> bool:
        return all(len(self.values[k]) == 1 for k in argument.uses)


def products(G: LinearMap | None, X: Vector, adjoint: bool = False) -> Vector:
    """Apply a map to the last axis. If it varies, the first counts the problems."""
    if G is None:
        return X
    if isinstance(G, Matrix) and type(G._stored) is np.ndarray and G._stored.dtype.char == "d":
        return X @ (G._stored if adjoint else G._stored.T)
    if G._varies and X.ndim == 3:
        return np.stack([products(G, own, adjoint) for own in X.swapaxes(0, 1)], axis=1)
    rows = np.ascontiguousarray(X).reshape(-1, X.shape[-1]).view(PerProblem)
    return np.asarray(G._push(rows, adjoint)).reshape(*X.shape[:-1], -1)


class Change(NamedTuple):
    """A map as the function made it, and the same with the values filled in."""

    form: Any
    G: Any
    is_adjoint: bool = False

    @property
    def T(self) -> Change:  # noqa: N802
        return self._replace(is_adjoint=not self.is_adjoint)

    def part(self, name: str) -> Change:
        return Change(self.form._arguments[name], self.G._arguments[name], self.is_adjoint)

    def times(self, X: Vector) -> Vector:
        return products(self.G, X, self.is_adjoint)

    def _factors(self) -> tuple[Change, Change]:
        """Return those of a product, the outer first."""
        if isinstance(self.form, LowRankPlusDiagonal):
            F = self.part("F")._replace(is_adjoint=False)
            return F, F.T
        outer, inner = self.part("outer"), self.part("inner")
        return (inner, outer) if self.is_adjoint else (outer, inner)

    def _tiles(self) -> list[tuple[Change, slice, slice]]:
        """Return each map of a stack of maps, with its outputs and its inputs."""
        tiles, starts = [], [0, 0]
        for form, G in zip(self.form._arguments["maps"], self.G._arguments["maps"], strict=True):
            places = [
                slice(first, first + size) for first, size in zip(starts, G.shape, strict=True)
            ]
            starts = [
                own.stop * advances for own, advances in zip(places, self.G._advances, strict=True)
            ]
            tiles.append(
                (
                    Change(form, G, self.is_adjoint),
                    places[self.is_adjoint],
                    places[not self.is_adjoint],
                )
            )
        return tiles

    def _grid(self, X: Vector, is_output: bool = False) -> Vector:
        """Read the vectors of a Kronecker product as matrices."""
        axis = int(is_output == self.is_adjoint)
        return X.reshape(*X.shape[:2], *(self.part(name).G.shape[axis] for name in "AB"))

    def forward(self, tape: Tape, X: Vector) -> Vector:
        """Return `dG X`."""
        form, shape = self.form, (*X.shape[:2], self.G.shape[self.is_adjoint])
        if not form._varies:
            return np.zeros(shape)
        if isinstance(form, Matrix):
            change = tape.change_of(form._stored)
            return (
                np.zeros(shape)
                if change is None
                else X @ (change if self.is_adjoint else change.swapaxes(1, 2))
            )
        if isinstance(form, Adjoint):
            return self.part("G").T.forward(tape, X)
        if isinstance(form, Convolution):
            if (change := tape.change_of(form._arguments["kernel"])) is None:
                return np.zeros(shape)
            kernels = np.broadcast_to(change, (len(X), *change.shape[1:])).view(PerProblem)
            dG = Convolution._restore(form._arguments | {"kernel": kernels})
            return products(dG, X, self.is_adjoint)
        if isinstance(form, Kronecker):
            A, B, grid = self.part("A"), self.part("B"), self._grid(X)
            dA, dB = (functools.partial(own.forward, tape) for own in (A, B))
            found = _down(dA, _across(B.times, grid)) + _down(A.times, _across(dB, grid))
            return found.reshape(shape)
        total = np.zeros(shape)
        if isinstance(form, Product | LowRankPlusDiagonal):
            outer, inner = self._factors()
            total += outer.forward(tape, inner.times(X)) + outer.times(inner.forward(tape, X))
            if (change := tape.change_of(form._arguments.get("d"))) is not None:
                total += change.reshape(len(change), 1, -1) * X
            return total
        for tile, outputs, inputs in self._tiles():
            total[..., outputs] += tile.forward(tape, X[..., inputs])
        return total

    def reverse(self, tape: Tape, W: Vector, X: Vector) -> None:
        """Add the gradient of the sum of `w'G x` over these pairs."""
        form = self.form
        if not form._varies:
            return
        if self.is_adjoint:
            self.T.reverse(tape, X, W)
        elif isinstance(form, Matrix):
            if not tape.wants(form._stored):
                return
            if tape.is_shared(form._stored):
                W, X = (own.reshape(1, -1, own.shape[2]) for own in (W, X))
            tape.add(form._stored, W.swapaxes(1, 2) @ X)
        elif isinstance(form, Adjoint):
            self.part("G").reverse(tape, X, W)
        elif isinstance(form, Convolution):
            tape.add(form._arguments["kernel"], _correlations(form, W, X))
        elif isinstance(form, Kronecker):
            A, B, W, X = self.part("A"), self.part("B"), self._grid(W, True), self._grid(X)
            A.reverse(tape, _lines(W.swapaxes(2, 3)), _lines(_across(B.times, X).swapaxes(2, 3)))
            B.reverse(tape, _lines(W), _lines(_down(A.times, X)))
        elif isinstance(form, Product | LowRankPlusDiagonal):
            outer, inner = self._factors()
            if outer.form._varies:
                outer.reverse(tape, W, inner.times(X))
            if inner.form._varies:
                inner.reverse(tape, outer.T.times(W), X)
            if tape.wants(d := form._arguments.get("d")):
                tape.add_by_entry(d, (W * X).sum(1))
        else:
            for tile, outputs, inputs in self._tiles():
                tile.reverse(tape, W[..., outputs], X[..., inputs])


def _lines(grid: Vector) -> Vector:
    return grid.reshape(len(grid), -1, grid.shape[3])


def _across(apply: Any, grid: Vector) -> Vector:
    return np.reshape(apply(_lines(grid)), (*grid.shape[:3], -1))


def _down(apply: Any, grid: Vector) -> Vector:
    return _across(apply, grid.swapaxes(2, 3)).swapaxes(2, 3)


def _correlations(G: Convolution, W: Vector, X: Vector) -> Vector:
    import scipy.signal  # which is slow to load

    given = G._arguments
    axes = tuple(range(2, 2 + len(given["shape"])))
    images = X.reshape(*X.shape[:2], *given["shape"])
    padded = np.pad(images, [(0, 0), (0, 0), *G._widths], _PADDINGS[given["boundary"]])
    outputs = W.reshape(*W.shape[:2], *(np.subtract(padded.shape[2:], given["kernel"].shape) + 1))
    found: Vector = scipy.signal.fftconvolve(np.flip(padded, axes), outputs, "valid", axes).sum(1)
    return found
