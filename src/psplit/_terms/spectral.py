"""Functions of a matrix, which is `v` read as a C-ordered array."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from psplit._inputs.arrays import Vector
from psplit._terms.pieces import Role
from psplit._terms.term import Pricing, Term


class NuclearNorm(Term):
    """`weight` times the sum of the singular values.

    Args:
        shape: `(rows, columns)` of the matrix that `v` holds in C order.
        weight: one number that is not negative.

    Example:
        >>> import psplit as ps
        >>> print(ps.NuclearNorm((2, 2)).prox([3.0, 0.0, 0.0, 0.5]).round(3) + 0)
        [2. 0. 0. 0.]
    """

    def __init__(self, shape: Any, weight: float = 1.0) -> None:
        super().__init__()
        self._define(
            Role.PROX,
            "nuclear_norm",
            *self._shape(shape, 2),
            self._number("weight", weight, least=0),
        )


class NuclearBall(Term):
    """The constraint that the singular values add up to at most `radius`.

    Args:
        shape: `(rows, columns)` of the matrix that `v` holds in C order.
        radius: one number that is not negative.
    """

    def __init__(self, shape: Any, radius: float = 1.0) -> None:
        super().__init__()
        extents = self._shape(shape, 2)
        self._define(Role.SET, "nuclear_ball", *extents, self._number("radius", radius, least=0))

    def _pricing(self) -> Pricing:
        shape = self.shape

        def prices(y: Vector) -> Vector:
            matrices = np.where(np.isfinite(y), y, 0).reshape(*y.shape[:-1], *shape)
            return -np.linalg.svd(matrices, compute_uv=False)[..., :1]

        return prices


class _Symmetric(Term):
    def _order(self, shape: Any) -> int:
        rows, cols = self._shape((shape, shape) if isinstance(shape, numbers.Real) else shape, 2)
        if rows != cols:
            raise ValueError(f"{self._name}: shape must be square, not {rows} x {cols}")
        return rows


class PSDCone(_Symmetric):
    """The constraint that a matrix is symmetric and positive semidefinite.

    Args:
        shape: `n` or `(n, n)`, for the matrix that `v` holds in C order.
    """

    def __init__(self, shape: Any) -> None:
        super().__init__()
        self._define(Role.SET, "psd_cone", self._order(shape))


class NegLogDet(_Symmetric):
    """`-weight log det`, on symmetric positive definite matrices.

    Args:
        shape: `n` or `(n, n)`, for the matrix that `v` holds in C order.
        weight: one number that is not negative.
    """

    def __init__(self, shape: Any, weight: float = 1.0) -> None:
        super().__init__()
        self._define(
            Role.PROX, "log_det", self._order(shape), self._number("weight", weight, least=0)
        )
