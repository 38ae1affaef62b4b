"""One value for each problem of a stack."""

from __future__ import annotations

import importlib
import math
import numbers
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from psplit import _core
from psplit._inputs import arrays, deferred
from psplit._inputs.arrays import IndexArray, Values
from psplit._inputs.labels import (
    Labels,
    index_of,
    is_default,
    leading,
    order_to_match,
    vector_index,
)
from psplit._storage import Stored
from psplit._threads import threads_for

_LARGEST = sys.float_info.max


class PerProblem(np.ndarray):
    """The loaded values of some problems, along the leading axis.

    Numbers are held as one column, so that arithmetic with vectors broadcasts and keeps the class.
    """


def is_uniform(values: Values) -> bool:
    """Return whether every coordinate has the same value."""
    return isinstance(values, float) or (type(values) is PerProblem and values.shape[1] == 1)


def _joined(items: Any) -> tuple[Any, tuple[Labels, ...]]:
    """Return a list of pandas objects in the order of the first with labels, and those."""
    axes = range(items[0].ndim)
    wanted = tuple(
        leading(index_of(item, axis) for item in items if np.ndim(item) > axis) for axis in axes
    )
    rows = []
    for k, item in enumerate(items):
        rows.append(row := np.asarray(item))
        for axis in range(len(wanted) * (row.ndim == len(wanted))):
            order = order_to_match(index_of(item, axis), wanted[axis], f"Each: item {k}")
            rows[k] = rows[k] if order is None else rows[k].take(order, axis)
    return rows, wanted


def _as_index(labels: Any) -> Labels:
    pandas = importlib.import_module("pandas")
    return labels if isinstance(labels, pandas.Index) else pandas.Index(labels)


class Each(Stored):
    """One value for each problem, along the leading axis of `array`.

    It stands for any data, weight, bound, scale factor or dense matrix of a term, and makes the
    problem a stack for `solve_batch` or `solve_path`. An `Each` can be negated, and combined with a
    number or another by `+ - * /`.

    Args:
        array: an array, a list, a pandas object, or a memory-mapped or Dask array. It is borrowed,
            and read only by the solve: the last two a chunk at a time.
        labels: a label for each problem; by default the index of a pandas object.

    Example:
        >>> import psplit as ps
        >>> targets = ps.Each([[3.0, 0.5], [-2.0, 4.0]])
        >>> ps.solve_batch(ps.SquaredError(targets) + ps.L1(1.0)).x.round(6).tolist()
        [[2.0, 0.0], [-1.0, 3.0]]
    """

    __array_ufunc__ = None  # makes `numpy_scalar * each` come here

    array: Any

    def __init__(self, array: Any, labels: Any = None) -> None:
        self._index = index_of(array) if labels is None else _as_index(labels)
        self._own_labels: tuple[Labels, ...] = ()  # along the axes of one problem's value
        if isinstance(array, list | tuple) and array and hasattr(array[0], "iloc"):
            array, self._own_labels = _joined(array)
        elif hasattr(array, "columns"):
            self._own_labels = (index_of(array, 1),)
        if hasattr(array, "requires_grad") and array.is_floating_point():
            array = deferred.Tensor(array)
        self._lazy = deferred.is_stored_elsewhere(array)
        self.array = array if self._lazy else arrays.real_array(array, "Each: array")
        arrays.check_real(np.dtype(self.array.dtype), "Each: array")
        if not self.shape:
            raise ValueError("Each: array needs a leading axis, with an entry for each problem")
        if not all(isinstance(extent, numbers.Integral) for extent in self.shape):
            raise ValueError("Each: array has an unknown shape: call its compute_chunk_sizes()")

        if labels is not None and len(labels) != len(self):
            raise ValueError(f"Each: there are {len(labels)} labels for {len(self)} problems")

    @property
    def labels(self) -> Labels:
        """The labels of the problems, or None."""
        return None if is_default(self._index) else self._index

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array, whose first entry counts the problems."""
        return tuple(self.array.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"Each(<{' x '.join(map(str, self.shape))}>)"

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("it must be the same for all problems, so it cannot be an Each")

    def _holding(self, array: Any, labels: Labels = None) -> Each:
        other = Each(array, labels)
        other._own_labels = self._own_labels
        return other

    def _matching(self, labels: Labels, what: str) -> Each:
        """Return the problems in the order of these labels."""
        order = order_to_match(self._index, labels, what)
        return self if order is None else self._holding(self.array[order], labels)

    def _taken(self, order: IndexArray, axis: int) -> Each:
        """Return each value with one of its axes in another order."""
        other = self._holding(self.array[(slice(None),) * (axis + 1) + (order,)], self._index)
        other._own_labels = labels_taken(self._own_labels, order, axis)
        return other

    def _flattened(self) -> Each:
        rows = self.array.reshape(len(self), math.prod(self.shape[1:]))
        return self._holding(rows, self._index)

    def _load(self) -> PerProblem:
        return deferred.read(self.array).view(PerProblem)

    def _release(self) -> None:
        deferred.release(self.array)

    def _combined(self, combine: Callable[[Any, Any], Any], other: Any) -> Each:
        if isinstance(other, numbers.Real):
            return self._holding(deferred.combined(combine, self.array, float(other)), self._index)
        if not isinstance(other, Each):
            return NotImplemented  # type: ignore[no-any-return]
        if other.shape != self.shape:
            raise ValueError(f"{self!r} and {other!r} differ in shape, so they cannot be combined")
        other = other._matching(self._index, "the second Each")
        for axis, wanted in enumerate(self._own_labels):
            other = aligned(other, wanted, "the second Each", axis)
        named = self if any(own is not None for own in self._own_labels) else other
        labels = other._index if self._index is None else self._index
        return named._holding(deferred.combined(combine, self.array, other.array), labels)

    def __add__(self, other: Each | float) -> Each:
        return self._combined(operator.add, other)

    def __sub__(self, other: Each | float) -> Each:
        return self._combined(operator.sub, other)

    def __rsub__(self, other: float) -> Each:
        return self._combined(lambda own, given: given - own, other)

    def __mul__(self, other: Any) -> Any:
        return self._combined(operator.mul, other)

    def __truediv__(self, other: Each | float) -> Each:
        return self._combined(operator.truediv, other)

    def __rtruediv__(self, other: float) -> Each:
        return self._combined(lambda own, given: given / own, other)

    def __neg__(self) -> Each:
        return self._combined(operator.mul, -1)

    __radd__, __rmul__ = __add__, __mul__

    def _data(self) -> dict[str, Any]:
        return {"array": self.array, "labels": self._index, "own_labels": self._own_labels}

    @classmethod
    def _restore(cls, data: dict[str, Any]) -> Each:
        self = cls(data["array"])
        self._index, self._own_labels = data["labels"], data["own_labels"]
        return self


_VARYING = (Each, PerProblem)


def varies(value: Any) -> bool:
    return isinstance(value, _VARYING)


def own_shape(value: Any) -> tuple[int, ...]:
    """Return the shape of an array, or of each problem's."""
    return tuple((value.array if isinstance(value, Each) else value).shape[varies(value) :])


def loaded(value: Each | PerProblem) -> PerProblem:
    """Return the values that are at hand: of an `Each`, those of no problem."""
    if isinstance(value, PerProblem):
        return value
    return np.zeros((0, *own_shape(value)), value.array.dtype).view(PerProblem)


def by_problem(value: Any) -> Any:
    """Return an `Each` as a copy with a row for each problem, and any other value as it is."""
    if not isinstance(value, Each):
        return value
    return np.array(value._load(), np.float64).reshape(len(value), math.prod(own_shape(value)))


def taken(value: Any, order: IndexArray, axis: int = 0) -> Any:
    """Return a vector, matrix or map, or each problem's, with one axis in another order."""
    if hasattr(type(value), "_taken"):
        return value._taken(order, axis) if own_shape(value) else value
    if isinstance(value, PerProblem):
        return value.take(order, axis + 1) if value.shape[axis + 1] == order.size else value
    return np.asarray(value).take(order, axis) if np.ndim(value) else value


def labels_taken(labels: tuple[Labels, ...], order: IndexArray, axis: int) -> tuple[Labels, ...]:
    return tuple(own if own is None or k != axis else own[order] for k, own in enumerate(labels))


def aligned(value: Any, wanted: Labels, what: str, axis: int | None = None) -> Any:
    """Return a vector, or with `axis` a matrix, in the order of the wanted labels.

    One without labels stays as it is. A label that is missing, unknown or repeated is an error.

    Args:
        value: a vector, a matrix, an `Each` of either, a linear map, a term or a sum of terms.
        wanted: a pandas index, or None to leave it as it is.
        what: its name in an error.
        axis: the axis of a matrix that is to be ordered.
    """
    if hasattr(value, "_aligned_to"):
        return value._aligned_to(wanted, what)
    order = order_to_match(
        vector_index(value) if axis is None else index_of(value, axis), wanted, what
    )
    if order is None:
        return value
    if hasattr(value, "iloc"):  # pandas keeps the labels of the other axis
        return value.take(order, axis=int(len(value) != order.size) if axis is None else axis)
    return taken(value, order, axis or 0)


class MayVary(Stored):
    """A term or map that may hold an `Each`.

    Its constructor then runs twice. Given the `Each`, it checks the shapes. Given the loaded
    values, it makes the operators, and lists the problems that it cannot serve, such as those with
    a bad value. Each of those is then built by itself, and so gets its own error.
    """

    _varies = False
    _irregular: tuple[IndexArray, ...] = ()

    def _set_aside(self, faults: Any) -> None:
        self._irregular += (np.flatnonzero(np.asarray(faults).any(axis=1)),)

    def _refuse(self, faults: Any, message: str) -> None:
        if isinstance(faults, PerProblem):
            self._set_aside(faults)
        elif faults if isinstance(faults, bool) else faults.any():
            raise ValueError(message)

    def _checked(
        self, value: Any, what: str, least: float = -math.inf, infinite: bool = False
    ) -> Values:
        """Return a number, a vector, or a row for each problem."""
        if not varies(value):
            return arrays.values(value, what, least=least, infinite=infinite)
        self._varies = True
        count, *shape = loaded(value).shape
        if sum(extent != 1 for extent in shape) > 1:
            raise ValueError(
                f"{what} must be a number or a vector for each problem, "
                f"not of shape {tuple(shape)}: reshape the array to two axes"
            )
        rows = np.asarray(loaded(value), np.float64).reshape(count, math.prod(shape))
        if not rows.flags.c_contiguous:
            rows = _core.by_rows(rows, threads_for(rows.size))
        most = math.inf if infinite else _LARGEST
        self._irregular += (
            _core.rows_outside(rows, max(least, -most), most, threads_for(rows.size)),
        )
        return rows.view(PerProblem)

    def _checked_number(
        self, value: Any, what: str, least: float = -math.inf, infinite: bool = False
    ) -> Any:
        if not varies(value):
            return arrays.number(value, what, least=least, infinite=infinite)
        rows = self._checked(value, what, least, infinite)
        if not is_uniform(rows):
            raise ValueError(
                f"{what} must be a single number for each problem, not {width(rows)} of them"
            )
        return rows


def width(values: Values) -> int:
    """Return the length of a vector, or of each problem's."""
    return int(np.shape(values)[-1])


def is_vector(given: Any) -> bool:
    """Return whether a value, as it was given, has an entry for each coordinate."""
    return (
        bool(own_shape(given))
        if isinstance(given, Each)
        else isinstance(given, np.ndarray) and not is_uniform(given)
    )


def kept(given: Any, checked: Any) -> Any:
    """Return what a term remembers of an argument."""
    return given if isinstance(given, Each) else checked


def varying_in(value: Any, name: str = "") -> Iterator[tuple[str, Each | PerProblem]]:
    """Yield all that varies within a problem, term or map, each with the name of its argument."""
    if varies(value):
        yield name, value
    elif isinstance(value, Stored) and getattr(value, "_varies", True):
        own = getattr(value, "_name", None)
        data = value._data()
        for key, item in data.get("arguments", data).items():
            yield from varying_in(item, f"{own}: {key}" if own else name or key)
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from varying_in(item, name)
