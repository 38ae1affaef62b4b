"""The curvature of the shards' sum, as a metric: a matrix on some columns, and a diagonal."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import scipy.linalg

from psplit._inputs.arrays import IndexArray, Vector
from psplit._maps.linear_map import Selection
from psplit._terms.calculus import Shifted
from psplit._terms.losses import SquaredError
from psplit._terms.problem import Problem
from psplit._terms.quadratic import Linear, Quadratic

_ROUNDING = 1e-15  # of an entry of a Gram matrix, beside its diagonal
_DAMPING = 1e-12  # of the diagonal, so that collinear columns have a factor


class Metric:
    """`gram` on the `columns`, and `diagonal` on all others."""

    def __init__(self, columns: IndexArray, gram: Vector, diagonal: Vector) -> None:
        self.columns, self.gram, self.diagonal = columns, gram, diagonal.copy()
        self.diagonal[columns] = 0

    def definite(self, least: Vector) -> Metric:
        """Return it with a diagonal of at least `least`, which must be positive."""
        own = self.gram.diagonal()
        added = np.maximum(least[self.columns] - own, _DAMPING * own.size * own)
        return Metric(self.columns, self.gram + np.diag(added), np.maximum(self.diagonal, least))

    def certain(self) -> Metric:
        """Return it without as much as rounding may have added."""
        sizes = np.sqrt(self.gram.diagonal())
        sizes = np.outer(sizes, sizes)
        values, vectors = np.linalg.eigh(self.gram / np.where(sizes > 0, sizes, 1))
        root = vectors * np.sqrt(np.maximum(values - _ROUNDING * values.size, 0))
        return Metric(self.columns, root @ root.T * sizes, self.diagonal)

    def shared(self, share: Vector) -> Metric:
        """The share must be the same on all the columns of the matrix."""
        return Metric(self.columns, self.gram * share[self.columns[:1]], self.diagonal * share)

    def times(self, v: Vector) -> Vector:
        product = self.diagonal * v
        product[self.columns] = self.gram @ v[self.columns]
        return product

    def quadratic(self, centre: Vector, slope: Vector) -> Problem:
        """Return `slope'(x - centre) + |x - centre|^2 / 2`, in this norm."""
        n, columns = centre.size, self.columns
        if columns.size == n:
            return Problem([Shifted(Quadratic(self.gram, slope), centre)])
        terms = [Shifted(Linear(slope), centre)]
        if self.diagonal.any():
            terms.append(SquaredError(centre, self.diagonal))
        if self.gram.any():
            terms.append(Shifted(Quadratic(self.gram), centre[columns]) @ Selection(columns, n))
        return Problem(terms)

    @functools.cached_property
    def _factor(self) -> tuple[Vector, Vector]:
        return np.sqrt(self.diagonal), scipy.linalg.cholesky(
            self.gram
        ) if self.gram.size else self.gram

    def root(self, v: Any, transposed: bool = False) -> Vector:
        """Return `R v`, where `R'R` is the metric, for a vector or for each row of a matrix."""
        roots, R = self._factor
        product: Vector = v * roots
        product[..., self.columns] = v[..., self.columns] @ (R if transposed else R.T)
        return product

    def inverse_root(self, v: Any, transposed: bool = False) -> Vector:
        roots, R = self._factor
        product: Vector = np.divide(v, roots, out=np.zeros(np.shape(v)), where=roots > 0)
        if R.size:
            product[..., self.columns] = scipy.linalg.solve_triangular(
                R, v[..., self.columns].T, trans=int(transposed), check_finite=False
            ).T
        return product
