"""Linear maps: the base class, and the matrices and operators that users bring."""

from __future__ import annotations

import functools
import itertools
import sys
import traceback
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from psplit import _core
from psplit._inputs import arrays, deferred
from psplit._inputs.arrays import IndexArray, Vector
from psplit._inputs.each import (
    MayVary,
    PerProblem,
    aligned,
    labels_taken,
    own_shape,
    taken,
    varies,
    varying_in,
)
from psplit._inputs.labels import Labels, index_of, is_default, vector_index
from psplit._maps.adjoint_check import is_adjoint
from psplit._maps.borrowing import borrow_dense, borrow_each, borrow_sparse
from psplit._threads import threads_for

_DEEPEST = 2000


class LinearMap(MayVary):
    """A linear map that the solver applies in C++.

    `G @ x`, `G.T @ y` and `G @ H` work as for a matrix, and SciPy takes it as a LinearOperator.
    """

    __array_ufunc__ = None  # makes `array @ map` come here
    dtype = np.dtype(np.float64)

    shape: tuple[int, int]
    _native: _core.Map
    _arguments: dict[str, Any]
    _depth = 0  # of the maps inside it
    _symmetric = False  # known to be so
    _picked: IndexArray | None = None  # set if the map only picks coordinates
    _own_labels: tuple[Labels, ...] = ()  # of its rows and its columns

    def _define(self, native: _core.Map, rows: int, cols: int, /, **arguments: Any) -> None:
        self._native, self.shape, self._arguments = native, (rows, cols), arguments
        self._varies = native.varies()
        parts = arguments.get("maps") or arguments.values()
        inner = max((part._depth for part in parts if isinstance(part, LinearMap)), default=-1)
        self._depth = arrays.depth(inner, "this linear map", _DEEPEST)

    def matvec(self, x: Any) -> Vector:
        """Return `G x`.

        Args:
            x: a vector with an entry for each column.
        """
        what = f"{type(self).__name__}: x"
        x = arrays.vector(aligned(x, index_of(self, 1), what), what, self.shape[1])
        return self._native.apply(x, threads_for(self.shape[0] * self.shape[1]))

    def rmatvec(self, y: Any) -> Vector:
        """Return `G' y`.

        Args:
            y: a vector with an entry for each row.
        """
        what = f"{type(self).__name__}: y"
        y = arrays.vector(aligned(y, index_of(self), what), what, self.shape[0])
        return self._native.adjoint(y, threads_for(self.shape[0] * self.shape[1]))

    def _push(self, x: Any, adjoint: bool = False) -> Vector:
        """Return `G x`, with a row for each problem if either of them varies."""
        if not (self._varies or isinstance(x, PerProblem)):
            return self.rmatvec(x) if adjoint else self.matvec(x)
        count = len(x if isinstance(x, PerProblem) else next(varying_in(self))[1])
        outputs, inputs = self.shape[::-1] if adjoint else self.shape
        threads = threads_for(count * inputs * outputs)
        rows = np.broadcast_to(x, (count, inputs))
        return self._native.products(rows, outputs, adjoint, threads).view(PerProblem)

    def _pull(self, y: Any) -> Vector:
        return self._push(y, adjoint=True)

    def toarray(self) -> NDArray[np.float64]:
        """Return the map as a dense matrix."""
        columns = [self.matvec(unit) for unit in np.eye(self.shape[1])]
        return np.array(columns).reshape(self.shape[::-1]).T

    @property
    def T(self) -> LinearMap:  # noqa: N802
        """The adjoint."""
        return Adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        is_map = hasattr(other, "matvec") or varies(other) or np.ndim(other) == 2
        return Product(self, other) if is_map else self.matvec(other)

    def __rmatmul__(self, other: Any) -> Any:
        return Product(other, self) if varies(other) or np.ndim(other) == 2 else self.rmatvec(other)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.shape[0]}x{self.shape[1]}>"

    def _data(self) -> dict[str, Any]:
        labelled = any(own is not None for own in self._own_labels)
        return {**self._arguments, "_labels": self._own_labels} if labelled else self._arguments

    @classmethod
    def _restore(cls, data: dict[str, Any]) -> LinearMap:
        G = cls(**{name: value for name, value in data.items() if name != "_labels"})
        G._own_labels = data.get("_labels", ())
        return G

    def _taken(self, order: IndexArray, axis: int) -> LinearMap:
        """Return this map with its rows or its columns in another order."""
        G = self._permuted(order, axis)
        G._own_labels = labels_taken(self._own_labels, order, axis)
        return G

    def _permuted(self, order: IndexArray, axis: int) -> LinearMap:
        if axis == 0:
            return Product(Selection(order, order.size), self)
        return Product(self, Selection(np.argsort(order), order.size))

    def _difference_weights(self) -> Vector | None:
        """Return c if row i is c[i] (x[i + 1] - x[i]) for every i."""
        return None


class Selection(LinearMap):
    """Picks `x[indices]`.

    Args:
        indices: a slice, a mask or a list of indices, which may repeat.
        n: the length of `x`.
    """

    def __init__(self, indices: Any, n: int) -> None:
        n = arrays.count(n, "Selection: n")
        if isinstance(indices, slice):
            indices = np.arange(*indices.indices(n))
        elif (mask := arrays.real_array(indices, "Selection: indices")).dtype == bool:
            if mask.size != n:
                raise ValueError(f"Selection: the mask has {mask.size} entries, but n is {n}")
            labels, indices = vector_index(indices), np.flatnonzero(mask)
            if labels is not None:
                self._own_labels = (None if is_default(labels) else labels[indices], labels)
        self._picked = picked = arrays.integers(indices, "Selection: indices")
        if picked.max(initial=-1) >= n:
            raise ValueError(f"Selection: indices holds {picked.max()}, but n is {n}")
        self._define(_core.make_map("selection", picked, n), picked.size, n, indices=picked, n=n)


class Product(LinearMap):
    """`outer @ inner`, applied in turn and never multiplied out.

    Args:
        outer: the matrix or linear map that is applied second.
        inner: the one that is applied first.
    """

    def __init__(self, outer: Any, inner: Any) -> None:
        outer, inner = as_map(outer, "Product: outer"), as_map(inner, "Product: inner")
        if outer._own_labels or inner._own_labels:
            inner = aligned(inner, index_of(outer, 1), "Product: inner", 0)
            self._own_labels = index_of(outer), index_of(inner, 1)
        if outer.shape[1] != inner.shape[0]:
            raise ValueError(f"Product: the shapes {outer.shape} and {inner.shape} do not match")
        if outer._picked is not None and inner._picked is not None:
            self._picked = inner._picked[outer._picked]
            native = _core.make_map("selection", self._picked, inner.shape[1])
        else:
            native = _core.make_map("product", outer._native, inner._native)
        self._define(native, outer.shape[0], inner.shape[1], outer=outer, inner=inner)


class Adjoint(LinearMap):
    """The transpose of a map."""

    def __init__(self, G: Any) -> None:
        G = as_map(G, "Adjoint: G")
        self._own_labels = G._own_labels[::-1]
        self._define(_core.make_map("adjoint", G._native), G.shape[1], G.shape[0], G=G)


class Matrix(LinearMap):
    """A dense or sparse matrix. Floats are borrowed; anything else is converted once."""

    _stored: Any
    _seen: tuple[Any, ...]  # its fingerprint, once it is shared

    def __init__(self, matrix: Any, what: str = "Matrix: matrix", *, checked: bool = False) -> None:
        if type(matrix) is not np.ndarray and (
            index_of(matrix) is not None or index_of(matrix, 1) is not None
        ):
            self._own_labels = index_of(matrix), index_of(matrix, 1)
        if varies(matrix):
            self._stored, native = borrow_each(matrix, what)
            self._define(
                native if checked else native.checked_on_use(0),
                *own_shape(matrix),
                matrix=self._stored,
            )
            return
        sparse = type(matrix) is not np.ndarray and scipy.sparse.issparse(matrix)
        stored, native = (borrow_sparse if sparse else borrow_dense)(matrix, what)
        self._stored = stored
        self._define(native, *stored.shape, matrix=stored)
        if not checked and not native.is_finite(threads_for(stored.size)):
            raise ValueError(f"{what} {_FLAWS[1]}{_place_of_nan(matrix, stored)}")

    def toarray(self) -> NDArray[np.float64]:
        stored = self._stored
        dense = stored.toarray() if scipy.sparse.issparse(stored) else stored
        return np.array(dense, dtype=np.float64, subok=self._varies)

    def _permuted(self, order: IndexArray, axis: int) -> LinearMap:
        stored = self._stored
        if scipy.sparse.issparse(stored):
            return Matrix(stored[:, order] if axis else stored[order], checked=True)
        return Matrix(taken(stored, order, axis), checked=not self._varies)

    def _difference_weights(self) -> Vector | None:
        rows, cols = self.shape
        if cols != rows + 1 or self._varies:
            return None
        stored = self._stored
        weights = np.array(stored.diagonal(1), dtype=np.float64)
        nonzeros = np.count_nonzero(stored.data if scipy.sparse.issparse(stored) else stored)
        opposed = np.array_equal(weights, -stored.diagonal())
        return weights if opposed and nonzeros == 2 * np.count_nonzero(weights) else None


def _place_of_nan(given: Any, stored: Any) -> str:
    if not scipy.sparse.issparse(stored):
        return arrays.place(given, ~np.isfinite(stored))
    entries = stored.tocoo()
    first = np.argmin(np.isfinite(entries.data))
    return f" in row {entries.row[first]}, column {entries.col[first]}"


def _depth_of_caller() -> int:
    """Return the `stacklevel` at which a warning points to the user's own line."""
    modules = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe(1))
    )
    inside = itertools.takewhile(
        lambda name: name.split(".")[0] in ("psplit", "functools"), modules
    )
    return len(list(inside)) + 1


class DaskRows(Matrix):
    """A large Dask array. A solve leaves it where it is, and any other use gathers it."""

    def __init__(self, array: Any, what: str) -> None:
        self.array, self.shape, self._what = array, array.shape, what

    @functools.cached_property
    def _gathered(self) -> Matrix:
        warnings.warn(
            f"{self._what}, a Dask array of {self.shape[0]} x {self.shape[1]}, is gathered into "
            "this process. Rows stay where they are only for a separable term right behind them, "
            'with method "auto", "ps1f" or "ps2f". Pass its compute() to gather it silently',
            stacklevel=_depth_of_caller(),
        )
        return Matrix(deferred.from_chunk(self.array.compute()), self._what)

    def __getattr__(self, name: str) -> Any:
        if name not in ("_stored", "_native", "_arguments"):
            raise AttributeError(f"a linear map has no attribute {name!r}")
        return getattr(self._gathered, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._gathered.__reduce__()


class Foreign(LinearMap):
    """A SciPy or PyLops LinearOperator, which is called with the GIL."""

    def __init__(self, operator: Any, what: str = "G", *, symmetric: bool = False) -> None:
        rows, cols = (arrays.count(extent, f"{what}: its shape") for extent in operator.shape)
        arrays.check_real(np.dtype(getattr(operator, "dtype", None)), what)

        def checked(name: str, size: int) -> Callable[[Vector], Vector]:
            def product(x: Vector) -> Vector:
                if not np.isfinite(x).all():  # the solver's overflow is not the map's fault
                    return np.full(size, np.nan)
                return arrays.returned(getattr(operator, name)(x), f"{what}: {name}", size)

            return product

        apply, adjoint = (
            checked("matvec", rows),
            checked("matvec" if symmetric else "rmatvec", cols),
        )
        try:
            matches = is_adjoint(apply, adjoint, rows, cols, getattr(operator, "dtype", None))
        except (NotImplementedError, AttributeError) as error:
            raise TypeError(f"{what} needs an adjoint: give the operator an rmatvec") from error
        if not matches:
            fault = "is not symmetric" if symmetric else "has an rmatvec that is not its adjoint"
            raise ValueError(f"{what} {fault}: <G x, y> differs from <x, G' y>")
        native = _core.python_map(rows, cols, apply, adjoint)
        self._define(native, rows, cols, operator=operator, symmetric=symmetric)


# Large matrices by identity, so that every term that uses one shares its check and its set-up.
_shared: weakref.WeakValueDictionary[int, Matrix] = weakref.WeakValueDictionary()
_WORTH_SHARING = 1 << 16


def _fingerprint(matrix: Any) -> tuple[Any, ...]:
    """Sample a matrix, to notice one that was refilled in place since it was last seen."""
    data = matrix.data if scipy.sparse.issparse(matrix) else matrix
    spots = np.linspace(0, data.size - 1, 257).astype(np.int64)
    return matrix.shape, data.ctypes.data, data.flat[spots].tobytes()


def _shared_matrix(source: Any, what: str, checked: bool) -> Matrix:
    known = _shared.get(id(source)) if _shared else None
    if known is not None and known._seen == _fingerprint(source):
        return known
    matrix = Matrix(source, what, checked=checked)
    if matrix._stored is source and not matrix._varies and source.size >= _WORTH_SHARING:
        matrix._seen = _fingerprint(source)
        _shared[id(source)] = matrix
    return matrix


def forget_shared() -> None:
    """Have every matrix checked afresh from now on: after a solve, its owner may change it."""
    if _shared:
        _shared.clear()


def as_map(value: Any, what: str, *, symmetric: bool = False) -> LinearMap:
    """Return any supported form of linear map as a LinearMap.

    With `symmetric`, the caller checks the entries, in a pass that also tests their symmetry.
    """
    if type(value) is not np.ndarray:
        if isinstance(value, LinearMap):
            return value
        if hasattr(value, "matvec") and hasattr(value, "shape"):
            return Foreign(value, what, symmetric=symmetric)
        if hasattr(value, "numblocks") and value.ndim == 2:
            value = deferred.with_known_shape(value)
            if deferred.is_large_dask_array(value) and not symmetric:
                arrays.check_real(value.dtype, what)
                return DaskRows(value, what)
            value = deferred.from_chunk(value.compute())
    return _shared_matrix(value, what, checked=symmetric)


_FLAWS = (
    "",
    "must be finite, but holds NaN or an infinity",
    "is not symmetric: pass the whole matrix, not one triangle of it",
    "has a negative diagonal entry, so it is not positive semidefinite and the term is not convex",
)


def as_symmetric(value: Any, what: str) -> LinearMap:
    """Return a map that is square, finite and symmetric to within rounding."""
    P = as_map(value, what, symmetric=True)
    if P._symmetric:
        return P
    rows, cols = P.shape
    single = isinstance(P, Matrix) and getattr(P._stored, "array", P._stored).dtype.char == "f"
    tolerance = 1e-4 if single else 1e-7
    if rows != cols:
        fault = f"must be square, not {rows} x {cols}"
    elif P._varies:
        P._native, fault = P._native.checked_on_use(tolerance), ""
    else:
        fault = _FLAWS[flaw := P._native.find_flaw(tolerance, threads_for(rows * cols))]
        fault += _place_of_nan(value, P._stored) if flaw == 1 and isinstance(P, Matrix) else ""
    if fault:
        _shared.pop(id(value), None)
        raise ValueError(f"{what} {fault}")
    P._symmetric = True
    return P


def native_of(G: LinearMap | None) -> _core.Map | None:
    return None if G is None else G._native


def compose(outer: LinearMap | None, inner: LinearMap | None) -> LinearMap | None:
    """Multiply two maps, of which None is the identity."""
    return inner if outer is None else outer if inner is None else Product(outer, inner)
