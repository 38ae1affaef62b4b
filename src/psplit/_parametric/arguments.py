"""What a parametric function is given in place of its arguments, and the arithmetic on those.

A value here has a leading axis, whose length is one if the problems of a stack share it.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from psplit._inputs import arrays
from psplit._inputs.arrays import IndexArray, Vector
from psplit._inputs.each import Each, aligned, labels_taken
from psplit._inputs.labels import Labels

Values = Sequence[Any]  # one for each argument of the function

# Each operation, with its derivatives in its two operands.
_OPERATIONS: dict[str, tuple[Callable[[Any, Any], Any], Callable[[Any, Any], tuple[Any, Any]]]] = {
    "+": (np.add, lambda a, b: (1, 1)),
    "-": (np.subtract, lambda a, b: (1, -1)),
    "*": (np.multiply, lambda a, b: (b, a)),
    "/": (np.divide, lambda a, b: (1 / b, -a / b**2)),
}


class _Unread(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any


def summed_to(array: Vector, shape: tuple[int, ...]) -> Vector:
    """Undo broadcasting between arrays with as many axes."""
    axes = tuple(k for k, extent in enumerate(shape) if extent == 1 != array.shape[k])
    return array.sum(axes, keepdims=True) if axes else array


class Argument(Each):
    """An array whose values are not known yet. Terms take it as they take an `Each`."""

    uses: frozenset[int]  # the numbers of the function's arguments that it is made from

    def __init__(self, shape: tuple[int, ...], dtype: Any, labels: tuple[Labels, ...] = ()) -> None:
        self.array, self._own_labels = _Unread((1, *shape), np.dtype(dtype)), labels
        self._index, self._lazy = None, True

    def value(self, values: Values) -> Vector:
        raise NotImplementedError

    def push(self, values: Values, changes: Values) -> Vector | None:
        """Return its change, or None if it has none."""
        raise NotImplementedError

    def pull(self, values: Values, gradient: Vector, gradients: list[Any]) -> None:
        """Add a gradient in its entries, with a row for each problem or one, to the arguments'."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape[1:])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return len(self._places())

    def __repr__(self) -> str:
        return f"<argument of shape {self.shape}>"

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError(
            "the values of a Parametric's argument are not known yet: it may only be indexed, "
            "combined by + - * /, and given to a term where an Each may stand"
        )

    __bool__ = __float__ = __index__ = __abs__ = __pow__ = __rpow__ = __rmatmul__ = __array__
    __lt__ = __le__ = __gt__ = __ge__ = __array__

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **keywords: Any) -> Any:  # type: ignore[override]
        for sign, (compute, _) in _OPERATIONS.items():
            if ufunc is compute and method == "__call__" and not keywords:
                is_first = operands[0] is self
                return self._with(sign, operands[is_first], is_first)
        return self.__array__()

    def _places(self) -> IndexArray:
        return np.arange(self.size).reshape(self.shape)

    def __getitem__(self, key: Any) -> Argument:
        return _Picked(self, self._places()[key])

    def reshape(self, *shape: Any) -> Argument:
        return _Picked(self, self._places().reshape(*shape))

    @property
    def T(self) -> Argument:  # noqa: N802
        return _Picked(self, self._places().T, self._own_labels[::-1])

    def _flattened(self) -> Argument:
        return self.reshape(-1)

    def _taken(self, order: IndexArray, axis: int) -> Argument:
        labels = labels_taken(self._own_labels, order, axis)
        return _Picked(self, self._places().take(order, axis), labels)

    def _with(self, operation: str, other: Any, is_first: bool = True) -> Any:
        if not isinstance(other, Argument | numbers.Real | np.ndarray) and not hasattr(
            other, "iloc"
        ):
            return NotImplemented
        for axis, wanted in enumerate(self._own_labels * (getattr(other, "ndim", 0) == self.ndim)):
            other = aligned(other, wanted, f"the other operand of {operation}", axis)
        own = other if isinstance(other, Argument) else _Constant(other)
        return _Combined(operation, *((self, own) if is_first else (own, self)))

    def __add__(self, other: Any) -> Any:
        return self._with("+", other)

    def __sub__(self, other: Any) -> Any:
        return self._with("-", other)

    def __rsub__(self, other: Any) -> Any:
        return self._with("-", other, is_first=False)

    def __mul__(self, other: Any) -> Any:
        return self._with("*", other)

    def __truediv__(self, other: Any) -> Any:
        return self._with("/", other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._with("/", other, is_first=False)

    def __neg__(self) -> Any:
        return self * -1

    __radd__, __rmul__ = __add__, __mul__
    __pandas_priority__ = 5000  # makes `series * argument` come here


class Given(Argument):
    """One of the function's own arguments."""

    def __init__(self, number: int, like: Vector, labels: tuple[Labels, ...]) -> None:
        super().__init__(like.shape[1:], like.dtype, labels)
        self._number, self.uses = number, frozenset([number])

    def value(self, values: Values) -> Vector:
        return values[self._number]  # type: ignore[no-any-return]

    def push(self, values: Values, changes: Values) -> Vector | None:
        return changes[self._number]  # type: ignore[no-any-return]

    def pull(self, values: Values, gradient: Vector, gradients: list[Any]) -> None:
        own, before = summed_to(gradient, self.value(values).shape), gradients[self._number]
        gradients[self._number] = own if before is None else before + own


class _Constant(Argument):
    def __init__(self, given: Any) -> None:
        self._value = np.array(arrays.real_array(given, "an operand"), np.float64)[None]
        super().__init__(self._value.shape[1:], np.float64, tuple(getattr(given, "axes", ())))
        self.uses = frozenset()

    def value(self, values: Values) -> Vector:
        return self._value

    def push(self, values: Values, changes: Values) -> None:
        return None


class _Picked(Argument):
    def __init__(self, source: Argument, places: Any, labels: tuple[Labels, ...] = ()) -> None:
        super().__init__(np.shape(places), source.array.dtype, labels)
        self._source, self._at, self.uses = source, np.ravel(places), source.uses

    def _of(self, rows: Vector) -> Vector:
        return rows.reshape(len(rows), -1).take(self._at, 1).reshape(len(rows), *self.shape)

    def value(self, values: Values) -> Vector:
        return self._of(self._source.value(values))

    def push(self, values: Values, changes: Values) -> Vector | None:
        change = self._source.push(values, changes)
        return None if change is None else self._of(change)

    def pull(self, values: Values, gradient: Vector, gradients: list[Any]) -> None:
        rows = added_at(self._at, gradient.reshape(len(gradient), -1), self._source.size)
        self._source.pull(values, rows.reshape(len(rows), *self._source.shape), gradients)


def added_at(places: IndexArray, rows: Vector, size: int) -> Vector:
    """Return, for each row, the sum of its entries that have each place."""
    flat = np.broadcast_to(places + size * np.arange(len(rows))[:, None], rows.shape)
    sums = np.bincount(flat.ravel(), rows.ravel(), size * len(rows))
    return sums.reshape(len(rows), size).astype(np.float64, copy=False)


class _Combined(Argument):
    def __init__(self, operation: str, first: Argument, second: Argument) -> None:
        shape = np.broadcast_shapes(first.shape, second.shape)
        whole = [own for own in (first, second) if own.shape == shape and own._own_labels]
        single = first.array.dtype.char == "f" or second.array.dtype.char == "f"
        super().__init__(
            shape, "f" if single and len(shape) == 2 else "d", whole[0]._own_labels if whole else ()
        )
        self._operands, self.uses = (first, second), first.uses | second.uses
        self._combine, self._slopes = _OPERATIONS[operation]

    def _widened(self, rows: Vector) -> Vector:
        return rows.reshape(len(rows), *[1] * (self.ndim + 1 - rows.ndim), *rows.shape[1:])

    def _inputs(self, values: Values) -> list[Vector]:
        return [
            self._widened(own.value(values)).astype(np.float64, copy=False)
            for own in self._operands
        ]

    def value(self, values: Values) -> Vector:
        with np.errstate(all="ignore"):  # the term that takes it checks it
            found: Vector = self._combine(*self._inputs(values))
            return found.astype(self.array.dtype, copy=False)

    def push(self, values: Values, changes: Values) -> Vector | None:
        slopes = zip(self._operands, self._slopes(*self._inputs(values)), strict=True)
        moves = [
            slope * self._widened(change)
            for own, slope in slopes
            if (change := own.push(values, changes)) is not None
        ]
        return sum(moves, np.zeros((1, *self.shape))) if moves else None

    def pull(self, values: Values, gradient: Vector, gradients: list[Any]) -> None:
        inputs = self._inputs(values)
        for own, given, slope in zip(self._operands, inputs, self._slopes(*inputs), strict=True):
            if own.uses:
                share = summed_to(np.nan_to_num(slope) * gradient, given.shape)
                own.pull(values, share.reshape(len(share), *own.shape), gradients)
