"""Dask arrays of samples, which stay where they are."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from psplit import inputs


def is_chunked(X: Any) -> bool:
    return hasattr(X, "numblocks")


def by_rows(X: Any) -> Any:
    """Return a Dask matrix with known sizes, and whole rows in each chunk."""
    if X.ndim != 2:
        raise ValueError(f"X must be a matrix, not of shape {X.shape}")
    return inputs.by_rows(X)


def beside(X: Any, values: Any, what: str) -> Any:
    """Return a number, or an array with an entry for each sample, as a Dask array cut like X."""
    import dask.array

    if not is_chunked(values) and np.ndim(values) == 0:
        return dask.array.full(len(X), values, chunks=X.chunks[:1])
    values = (
        inputs.by_rows(values)
        if is_chunked(values)
        else dask.array.from_array(np.asarray(values), name=False)
    )
    if len(values) != len(X):
        raise ValueError(f"{what} has {len(values)} samples, but X has {len(X)}")
    return values.rechunk({0: X.chunks[0]})


def _applied(function: Callable[[Any], Any], empty: Any, chunk: Any) -> Any:
    return function(inputs.from_chunk(chunk)) if chunk.shape[0] else empty


def each_chunk(function: Callable[[Any], Any], X: Any) -> Any:
    """Return `function(X)`, for one that takes each row by itself: lazily, if X is a Dask array."""
    if not is_chunked(X):
        return function(X)
    X = X if X.numblocks[1:] == (1,) else by_rows(X)
    empty = function(np.zeros((1, X.shape[1])))[:0]
    chunks, dropped = (X.chunks[0], *((size,) for size in empty.shape[1:])), [1] * (empty.ndim == 1)
    applied = functools.partial(_applied, function, empty)
    return X.map_blocks(applied, chunks=chunks, drop_axis=dropped, meta=empty)


def lazy(method: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Make a method that predicts return a Dask array for one. A later fit does not change it."""

    @functools.wraps(method)
    def predict(self: Any, X: Any) -> Any:
        if not is_chunked(X):
            return method(self, X)
        return each_chunk(getattr(copy.copy(self), method.__name__), X)

    return predict


def with_ones(X: Any) -> Any:
    ones = np.ones((X.shape[0], 1), X.dtype)
    if scipy.sparse.issparse(X):
        return scipy.sparse.hstack([X, ones], format="csc" if X.format == "csc" else "csr")
    return np.hstack([X, ones])


def _product(matrix: Any, chunk: Any) -> Any:
    return chunk @ matrix


def times(X: Any, matrix: Any) -> Any:
    """Return `X matrix` in this process."""
    return np.asarray(each_chunk(functools.partial(_product, matrix), X))


def _weighted_sum(chunk: Any, weights: Any) -> Any:
    return _applied(lambda own: own.T @ weights, np.zeros(chunk.shape[1]), chunk)


def adjoint(X: Any, weights: Any) -> Any:
    """Return `X' weights` in this process."""
    if not is_chunked(X):
        return X.T @ weights
    import dask

    pairs = zip(X.to_delayed().ravel(), beside(X, weights, "y").to_delayed(), strict=True)
    return sum(dask.compute(*(dask.delayed(_weighted_sum)(*pair) for pair in pairs)))
