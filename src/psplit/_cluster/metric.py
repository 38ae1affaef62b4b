"""The curvature of the shards' sum, as a metric: a matrix on some columns, and a diagonal."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import scipy.linalg

from psplit._inputs.arrays import IndexArray, Vector
from psplit._maps.linear_map import Selection
from psplit._terms.calculus import Shifted
from psplit._terms.losses import SquaredError
from psplit._terms.problem import Problem
from psplit._terms.quadratic import Linear, Quadratic
from psplit._terms.term import Term

_ROUNDING = 1e-15  # of an entry of a Gram matrix, beside its diagonal
_DAMPING = 1e-12  # of the diagonal, so that collinear columns have a factor


class Metric:
    """`gram` on the `columns` and `diagonal` on all others, plus the outer product of `mean`."""

    def __init__(
        self, columns: IndexArray, gram: Vector, diagonal: Vector, mean: Vector | None = None
    ) -> None:
        self.columns, self.gram, self.diagonal = columns, gram, diagonal.copy()
        self.diagonal[columns], self.mean = 0, mean

    def definite(self, least: Vector) -> Metric:
        """Return it with a diagonal of at least `least`, which must be positive."""
        own = self.gram.diagonal()
        added = np.maximum(least[self.columns] - own, _DAMPING * own.size * own)
        return Metric(
            self.columns, self.gram + np.diag(added), np.maximum(self.diagonal, least), self.mean
        )

    @functools.cached_property
    def _spectrum(self) -> tuple[Vector, Vector, Vector]:
        """The columns' sizes, and with those at one the eigenvectors and their eigenvalues, less
        what rounding may have added."""
        sizes = np.sqrt(self.gram.diagonal())
        sizes = np.where(sizes > 0, sizes, 1)
        values, vectors = np.linalg.eigh(self.gram / np.outer(sizes, sizes))
        return sizes, vectors, np.maximum(values - _ROUNDING * values.size, 0)

    def with_collinear(self, slope: Vector, rounding: Vector) -> Vector:
        """Return the Gram matrix, with curvature along collinear columns too, unless their slope is
        more than rounding."""
        sizes, vectors, values = self._spectrum
        flat, own = vectors[:, values == 0], slope[self.columns] / sizes
        most = (
            rounding[self.columns] / sizes @ np.abs(flat) + _ROUNDING * own.size * np.abs(own).sum()
        )
        rows = flat.T[np.abs(own @ flat) <= most] * np.sqrt(self.gram.diagonal())
        gram: Vector = self.gram + rows.T @ rows
        return gram

    def squares(self, centre: Vector, slope: Vector, level: float) -> Problem:
        """Return `level + quadratic` as a sum of squares, which a duality gap serves best. It has
        no more curvature than is sure."""
        n, columns, (sizes, vectors, values) = centre.size, self.columns, self._spectrum
        along = slope[columns] / sizes @ vectors
        # Completing a square must not leave a constant that swamps the objective.
        is_completed = (along**2 <= values * abs(level)) & (values > 0)
        shift = np.divide(along, np.sqrt(values), out=np.zeros(values.size), where=is_completed)
        left = slope.copy()
        left[columns] = (
            sizes * (vectors @ (along * ~is_completed)) if shift.any() else left[columns]
        )
        terms: list[Term] = [Shifted(Linear(left), centre)] if left.any() else []
        if self.diagonal.any():
            terms.append(SquaredError(centre, self.diagonal))
        if values.any():
            root = (vectors * np.sqrt(values)).T[values > 0] * sizes
            fit = SquaredError(root @ centre[columns] - shift[values > 0]) @ root
            terms.append(fit if columns.size == n else fit @ Selection(columns, n))
        return Problem(terms, level - float(shift @ shift) / 2)

    def scaled(self, factor: float) -> Metric:
        mean = None if self.mean is None else math.sqrt(factor) * self.mean
        return Metric(self.columns, factor * self.gram, factor * self.diagonal, mean)

    def energy(self, v: Vector) -> float:
        """Return half the squared norm."""
        own, along = v[self.columns], 0 if self.mean is None else self.mean @ v
        return abs(float(own @ self.gram @ own + v @ (self.diagonal * v) + along**2)) / 2

    def quadratic(self, centre: Vector, slope: Vector) -> Problem:
        """Return `slope'(x - centre) + |x - centre|^2 / 2`, in this norm."""
        n, columns = centre.size, self.columns
        if columns.size == n:
            return Problem([Shifted(Quadratic(self.gram, slope), centre)])
        terms: list[Term] = [Shifted(Linear(slope), centre)]
        if self.diagonal.any():
            terms.append(SquaredError(centre, self.diagonal))
        if self.mean is not None:
            terms.append(SquaredError(self.mean @ centre) @ self.mean[None])
        if self.gram.any():
            terms.append(Shifted(Quadratic(self.gram), centre[columns]) @ Selection(columns, n))
        return Problem(terms)

    @functools.cached_property
    def _factor(self) -> tuple[Vector, Vector]:
        R = scipy.linalg.cholesky(self.gram) if self.gram.size else self.gram
        return np.sqrt(self.diagonal), R

    @functools.cached_property
    def _stretch(self) -> tuple[Vector, float]:
        """After the root of the rest, the mean stretches one direction by this factor."""
        along = self._divided(self.mean, True)
        length = float(np.linalg.norm(along))
        return along / (length or 1), math.hypot(1, length)

    def _stretched(self, v: Vector, power: int) -> Vector:
        if self.mean is None:
            return v
        along, factor = self._stretch
        return v + (factor**power - 1) * np.multiply.outer(v @ along, along)

    def _divided(self, v: Any, transposed: bool) -> Vector:
        roots, R = self._factor
        product: Vector = np.divide(v, roots, out=np.zeros(np.shape(v)), where=roots > 0)
        if R.size:
            product[..., self.columns] = scipy.linalg.solve_triangular(
                R, v[..., self.columns].T, trans=int(transposed), check_finite=False
            ).T
        return product

    def root(self, v: Vector, transposed: bool = False) -> Vector:
        """Return `R v`, where `R'R` is the metric."""
        (roots, R), v = self._factor, self._stretched(v, 1) if transposed else v
        product = v * roots
        product[self.columns] = v[self.columns] @ (R if transposed else R.T)
        return product if transposed else self._stretched(product, 1)

    def inverse_root(self, v: Vector, transposed: bool = False) -> Vector:
        """Also for each row of a matrix."""
        if transposed:
            return self._stretched(self._divided(v, True), -1)
        return self._divided(self._stretched(v, -1), False)
