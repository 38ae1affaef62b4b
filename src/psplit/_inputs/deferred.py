"""Arrays that are stored elsewhere, and arithmetic on them that waits until they are read."""

from __future__ import annotations

import math
import mmap
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

_MOST_GATHERED, _MOST_GATHERED_ROWS = 1 << 19, 1 << 10


def is_stored_elsewhere(array: Any) -> bool:
    if isinstance(array, np.ndarray):
        return isinstance(array, np.memmap)
    sliceable = hasattr(array, "shape") and hasattr(array, "__getitem__")
    has_dtype = isinstance(getattr(array, "dtype", None), np.dtype)
    return sliceable and has_dtype and not (hasattr(array, "iloc") or scipy.sparse.issparse(array))


def is_large_dask_array(array: Any) -> bool:
    """Return whether it is worth leaving where it is. A length that is unknown counts as large."""
    if not (hasattr(array, "dask") and hasattr(array, "numblocks") and array.ndim):
        return False
    return not (array.size <= _MOST_GATHERED or array.shape[0] <= _MOST_GATHERED_ROWS)


def with_known_shape(array: Any) -> Any:
    """Return a Dask array whose chunks have known sizes, which may take a pass over it."""
    return array.copy().compute_chunk_sizes() if math.isnan(array.size) else array


def by_rows(array: Any) -> Any:
    """Return a Dask array whose chunks have known sizes and whole rows.

    Args:
        array: a Dask vector or matrix. Finding unknown sizes takes a pass over it.
    """
    array = with_known_shape(array)
    return array if array.numblocks[1:] in ((), (1,)) else array.rechunk({0: "auto", 1: -1})


def from_chunk(chunk: Any) -> Any:
    """Return a chunk as a NumPy array or a SciPy sparse matrix.

    Args:
        chunk: what Dask has computed, which may be an array of the package `sparse`.
    """
    return chunk.to_scipy_sparse() if hasattr(chunk, "to_scipy_sparse") else chunk


def read(array: Any) -> NDArray[Any]:
    """Return it in memory. A masked entry becomes NaN, so that it is never taken for data."""
    if not isinstance(array, np.ndarray) and hasattr(array, "dask"):
        array = array.compute()
    return array.astype(float).filled(np.nan) if np.ma.is_masked(array) else np.asarray(array)


def release(array: Any) -> None:
    """Hand back the pages of a mapped file, which would otherwise count as this process's."""
    for operand in array.operands if isinstance(array, Deferred) else ():
        release(operand)
    while isinstance(array, np.memmap) and array.mode != "c":
        array = array.base
    if isinstance(array, mmap.mmap) and hasattr(array, "madvise"):
        array.madvise(mmap.MADV_DONTNEED)


def combined(combine: Callable[[Any, Any], Any], first: Any, second: Any) -> Any:
    """Combine entry by entry, in floating point. The second may be a number."""
    waiting = [own for own in (first, second) if is_stored_elsewhere(own)]
    if all(hasattr(own, "dask") for own in waiting):  # Dask defers by itself
        return combine(first if isinstance(second, float) else first * 1.0, second)
    return Deferred(combine, (first, second), tuple(first.shape))


def unread(array: Any) -> Any:
    """Return it as an array of the library that it came from, which can follow the arithmetic."""
    if isinstance(array, Deferred):
        return array._combine(*map(unread, array.operands))
    return array.tensor if isinstance(array, Tensor) else array


class Tensor:
    """A tensor of PyTorch, which is left unread so that a layer can still differentiate it."""

    def __init__(self, tensor: Any) -> None:
        self.tensor, self.shape = tensor, tuple(tensor.shape)
        self.dtype = np.dtype("f" if tensor.element_size() <= 4 else "d")

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getitem__(self, key: Any) -> Tensor:
        return Tensor(self.tensor[key])

    def reshape(self, *shape: int) -> Tensor:
        return Tensor(self.tensor.reshape(*shape))

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray[Any]:
        return np.asarray(self.tensor.detach().cpu(), dtype)

    def __reduce__(self) -> Any:
        return np.asarray, (np.asarray(self),)


class Deferred:
    """`combine(*operands)`, worked out for the part that is read."""

    dtype = np.dtype(np.float64)

    def __init__(
        self, combine: Callable[..., Any], operands: tuple[Any, ...], shape: tuple[int, ...]
    ) -> None:
        self._combine, self.operands, self.shape = combine, operands, shape

    def __len__(self) -> int:
        return self.shape[0]

    def _each(self, change: Callable[[Any], Any]) -> Deferred:
        parts: Any = tuple(own if isinstance(own, float) else change(own) for own in self.operands)
        return Deferred(self._combine, parts, tuple(parts[0].shape))

    def __getitem__(self, key: Any) -> Deferred:
        return self._each(lambda own: own[key])

    def reshape(self, *shape: int) -> Deferred:
        return self._each(lambda own: own.reshape(*shape))

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray[Any]:
        values = self._combine(*(read(own).astype(float, copy=False) for own in self.operands))
        return np.asarray(values, dtype)

    def __reduce__(self) -> Any:
        return np.asarray, (np.asarray(self),)
