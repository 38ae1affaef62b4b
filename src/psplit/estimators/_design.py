"""The design matrix, and the place of the intercept in it."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ._chunks import each_chunk, is_chunked, with_ones

Vector: TypeAlias = NDArray[np.float64]
IndexArray: TypeAlias = NDArray[np.int64]


class Design:
    """`X`, with a last column of ones if there is an intercept.

    A dense `X` in memory is centred, which changes only the meaning of the intercept but speeds up
    the fit.
    """

    def __init__(self, X: Any, weights: Vector, intercept: bool) -> None:
        self.features, self.size = X.shape[1], X.shape[1] + intercept
        self._means = np.zeros(self.features)
        self.matrix = X
        if intercept and (scipy.sparse.issparse(X) or is_chunked(X)):
            self.matrix = each_chunk(with_ones, X)
        elif intercept:
            self._means = (weights @ X / weights.sum()).astype(X.dtype)
            self.matrix = np.ones((len(X), self.size), X.dtype)
            np.subtract(X, self._means, out=self.matrix[:, :-1])

    def padded(self, value: float) -> Vector:
        """Return `value` for each feature, and zero for the intercept."""
        return np.where(np.arange(self.size) < self.features, float(value), 0.0)

    def split(self, x: Vector) -> tuple[Vector, Any]:
        """Return the coefficients and the intercept of a solution, or of each row of several."""
        coef = x[..., : self.features]
        return coef, x[..., self.features :].sum(axis=-1) - coef @ self._means
