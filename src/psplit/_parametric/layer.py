"""What the layers for PyTorch and JAX share, on NumPy's arrays.

Each array has the same number of leading axes that count problems, one for each `vmap` around the
call and one for an `Each`. Such an axis has a length of one where the array is shared along it.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from psplit._inputs import deferred
from psplit._inputs.arrays import Vector
from psplit._inputs.each import Each
from psplit._options import read_options
from psplit._parametric.arguments import summed_to
from psplit._parametric.model import Parametric
from psplit._parametric.solution import Solution
from psplit._parametric.template import is_array
from psplit._planning.variable import length_of_variable

Shape = tuple[int, ...]


def make_model(function: Callable[..., Any], options: dict[str, Any]) -> Parametric:
    read_options({name: own for name, own in options.items() if name != "x0"}, ("x0",))
    return Parametric(function)


def batch_of(shapes: Sequence[Shape], depth: int) -> Shape:
    """Return the leading axes that arrays of these shapes make together."""
    try:
        return np.broadcast_shapes(*(tuple(shape[:depth]) for shape in shapes), (1,) * depth)
    except ValueError:
        counts = sorted({shape[depth - 1] for shape in shapes} - {1})
        raise ValueError(f"the arguments differ in their numbers of problems: {counts}") from None


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """A call of a layer, without its arrays."""

    model: Parametric
    options: dict[str, Any]
    others: tuple[Any, ...]  # the arguments that are no arrays, in their places
    places: tuple[int, ...]  # of the arrays

    @classmethod
    def read(
        cls,
        model: Parametric,
        options: dict[str, Any],
        given: Sequence[Any],
        convert: Callable[[Any], Any],
    ) -> tuple[Call, int, list[Any]]:
        """Also return the number of leading axes, and the arrays as `convert` makes them."""
        places = tuple(k for k, own in enumerate(given) if is_array(own))
        depth = int(any(isinstance(own, Each) for own in given))
        arrays = [
            convert(deferred.unread(own.array))
            if isinstance(own, Each)
            else convert(own)[(None,) * depth]
            for own in (given[k] for k in places)
        ]
        others = tuple(None if k in places else own for k, own in enumerate(given))
        return cls(model, options, others, places), depth, arrays

    def _arguments(self, arrays: Sequence[Any]) -> list[Any]:
        own = dict(zip(self.places, arrays, strict=True))
        return [own.get(k, other) for k, other in enumerate(self.others)]

    def length(self, depth: int, arrays: Sequence[Any]) -> int:
        """Return that of x, from the shapes and types alone."""
        blanks = [np.zeros(own.shape[depth:], own.dtype) for own in arrays]
        terms, x0 = (
            self.model._prepare(self._arguments(blanks))[1].problem.terms,
            self.options.get("x0"),
        )
        return length_of_variable(terms, None if x0 is None else np.shape(x0)[-1], "x0")

    def solve(self, depth: int, arrays: Sequence[Vector]) -> tuple[Vector, Solution]:
        batch = batch_of([own.shape for own in arrays], depth)
        given = [_rows(own, batch) for own in arrays]
        # Even one problem is a stack, if it came as one, so that its failure raises nothing.
        is_each = [depth > 0 and (len(own) != 1 or math.prod(batch) == 1) for own in given]
        arguments = [
            Each(own) if each else own[0] for own, each in zip(given, is_each, strict=True)
        ]
        options = self.options if depth else self.options | {"warn": False}
        solution = self.model._solution_of(self.model.solve(*self._arguments(arguments), **options))
        return solution.finished().reshape(*batch, solution.shape[1]), solution

    def push(
        self, solution: Solution, depth: int, arrays: Sequence[Any], changes: Sequence[Any]
    ) -> Vector:
        """Return the change of x. A change may be None."""
        batch = batch_of([own.shape for own in arrays], depth)
        whole = batch_of([batch, *(own.shape for own in changes if own is not None)], depth)
        dx = np.empty((*whole, solution.shape[1]))
        for copy in _copies(batch, whole):
            moves: list[Any] = [None] * len(self.others)
            for k, own in zip(self.places, changes, strict=True):
                moves[k] = (
                    None
                    if own is None
                    else _rows(own[_within(copy, own.shape)], batch).astype(float)
                )
            dx[copy] = solution.jvp(moves).reshape(*batch, solution.shape[1])
        return dx

    def pull(
        self,
        solution: Solution,
        depth: int,
        arrays: Sequence[Any],
        g: Vector,
        shapes: Sequence[Shape | None],
    ) -> list[Any]:
        """Return a gradient of each shape, added up along its leading axes of length one."""
        batch = batch_of([own.shape for own in arrays], depth)
        whole = batch_of([batch, g.shape], depth)
        wanted = {
            k: shape for k, shape in zip(self.places, shapes, strict=True) if shape is not None
        }
        apart = {
            k for k, shape in wanted.items() if max(np.minimum(shape[:depth], batch), default=1) > 1
        }
        gradients: dict[int, Any] = {k: np.zeros(shape) for k, shape in wanted.items()}
        for copy in _copies(batch, whole):
            rows = np.broadcast_to(_rows(g[_within(copy, g.shape)], batch), solution.shape)
            found = solution.vjp(rows, wanted, apart)
            for k, total in gradients.items():
                part = total[(*_within(copy, total.shape), ...)]
                own = found[k].reshape(
                    (batch if k in apart else (1,) * depth) + total.shape[depth:]
                )
                part += summed_to(own, part.shape)
        return [gradients.get(k) for k in self.places]


def _rows(array: Vector, batch: Shape) -> Vector:
    """Return it with one leading axis, whose length is one if all the problems share it."""
    own, leading = array.shape[len(batch) :], array.shape[: len(batch)]
    if math.prod(leading) == 1:
        return array.reshape(1, *own)
    return np.broadcast_to(array, batch + own).reshape(math.prod(batch), *own)


def _copies(batch: Shape, whole: Shape) -> Iterator[tuple[slice, ...]]:
    """Along an axis that only the directions have, as for a Jacobian, the problems are the same."""
    counts = [total if own == 1 else 1 for own, total in zip(batch, whole, strict=True)]
    for at in np.ndindex(*counts):
        yield tuple(
            slice(k, k + 1) if count > 1 else slice(None)
            for k, count in zip(at, counts, strict=True)
        )


def _within(copy: tuple[slice, ...], shape: Shape) -> tuple[slice, ...]:
    return tuple(
        own if extent > 1 else slice(None) for own, extent in zip(copy, shape, strict=False)
    )
