"""Handing a dense or sparse matrix to C++, without a copy where its layout allows."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from psplit import _core
from psplit._inputs import arrays
from psplit._inputs.each import Each, PerProblem, kept, loaded, own_shape


def _as_floats(array: NDArray[Any]) -> NDArray[Any]:
    if array.dtype.char in "fd" and array.dtype.isnative and array.flags.aligned:
        return array
    return array.astype(np.float32 if array.dtype.char in "ef" else np.float64)


def borrow_dense(matrix: Any, what: str) -> tuple[NDArray[Any], _core.Map]:
    array = _as_floats(arrays.real_array(matrix, what))
    if array.ndim != 2:
        raise ValueError(f"{what} must be a matrix, not of shape {array.shape}")
    native = _core.dense_map(array)
    return borrow_dense(array.copy(), what) if native is None else (array, native)


def borrow_each(matrices: Each | PerProblem, what: str) -> tuple[Any, _core.Map]:
    if len(own_shape(matrices)) != 2:
        raise ValueError(
            f"{what} must be a matrix for each problem, not of shape {own_shape(matrices)}"
        )
    array = _as_floats(loaded(matrices))
    native = _core.dense_map(array) or _core.dense_map(array := array.copy())
    assert native is not None
    return kept(matrices, array), native


def _compressed(matrix: Any) -> Any:
    """Convert to CSR, checking first: SciPy's own conversions trust the indices."""
    if matrix.format in ("csr", "csc"):
        return matrix
    if matrix.format == "bsr":
        matrix = matrix.copy()
        matrix.check_format(full_check=True)
    elif matrix.format == "dia":
        matrix = scipy.sparse.dia_array((matrix.data, matrix.offsets), shape=matrix.shape)
    elif matrix.format == "lil" and (
        len(matrix.rows) != matrix.shape[0] or [*map(len, matrix.rows)] != [*map(len, matrix.data)]
    ):
        raise ValueError("its rows and data differ in length")
    entries = matrix.tocoo()
    indices = (entries.row, entries.col)
    return scipy.sparse.coo_array((_as_floats(entries.data), indices), shape=entries.shape).tocsr()


def borrow_sparse(matrix: Any, what: str) -> tuple[Any, _core.Map]:
    arrays.check_real(matrix.dtype, what)
    if matrix.ndim != 2:
        raise ValueError(f"{what} must be a matrix, not of shape {matrix.shape}")
    try:
        matrix = _compressed(matrix)
        by_columns = matrix.format == "csc"
        data = np.ascontiguousarray(_as_floats(matrix.data))
        lines, width = matrix.shape[::-1] if by_columns else matrix.shape
        native = _core.sparse_map(data, matrix.indices, matrix.indptr, lines, width, by_columns)
    except ValueError as error:
        raise ValueError(f"{what} is a broken sparse matrix: {error}") from None
    if data is not matrix.data:  # sorting the caller's matrix would part these from their values
        matrix = type(matrix)(
            (data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape
        )
    return matrix, native
