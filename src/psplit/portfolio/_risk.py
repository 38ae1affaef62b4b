"""The covariance: its quadratic, its square root, and the variance of given weights."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

import psplit as ps
from psplit import inputs

from ._assets import Assets, Vector
from ._errors import NOT_SEMIDEFINITE, NoSolutionError
from ._factor_model import FactorModel, root
from ._stacks import by_day, stacked_covariance

_SLACK = 1e-6  # a negative eigenvalue of the correlations down to this is rounding


def _roots(matrices: Vector) -> Vector:
    """Return R with R'R equal to each; NaN for one that is not finite, or not semidefinite."""
    try:
        return np.swapaxes(np.linalg.cholesky(matrices), -1, -2)
    except np.linalg.LinAlgError:
        sound = np.isfinite(matrices).all(axis=(-1, -2), keepdims=True)
    matrices = np.where(sound, matrices, 0)
    scales = np.sqrt(np.abs(np.diagonal(matrices, 0, -1, -2)))[..., None, :]
    scales[scales == 0] = 1
    values, vectors = np.linalg.eigh(matrices / scales / np.swapaxes(scales, -1, -2))
    roots = np.swapaxes(vectors * np.sqrt(np.maximum(values, 0))[..., None, :], -1, -2) * scales
    return np.where(sound & (values[..., :1, None] >= -_SLACK), roots, np.nan)


class Risk:
    """`term` is half the variance."""

    def __init__(self, covariance: Any, mean: Any) -> None:
        covariance, labels = stacked_covariance(covariance) or (covariance, None)
        source = covariance.loadings if isinstance(covariance, FactorModel) else covariance
        shape = source.shape[1:] if isinstance(source, ps.Each) else np.shape(source)
        # The columns of loadings name factors, not assets.
        columns = inputs.index_of(source, 1) if source is covariance else None
        indexes = labels, inputs.index_of(source), columns, inputs.vector_index(mean)
        self.assets = Assets(shape[0] if len(shape) == 2 else 0, *indexes)
        self._factors = None
        if isinstance(covariance, FactorModel):
            specific = self.assets.read(covariance.specific_variance, "specific_variance", least=0)
            self._factors = root(covariance), specific
            covariance = ps.linops.LowRankPlusDiagonal(*self._factors)
        self._covariance, self.term = covariance, ps.Quadratic(covariance)

    @functools.cached_property
    def root(self) -> Any:
        """A map whose norm is the volatility."""
        if self._factors is not None:
            F, specific = self._factors
            own = ps.linops.Diagonal(np.sqrt(specific) * np.ones(self.assets.n))
            return ps.linops.VStack([F.T if hasattr(F, "T") else np.transpose(F), own])
        if isinstance(self._covariance, ps.Each):
            return ps.Each(
                _roots(np.asarray(self._covariance.array, float)), self._covariance.labels
            )
        if np.isnan(R := _roots(self.term.P.toarray())).any():
            raise NoSolutionError(f"{NOT_SEMIDEFINITE}.")
        return R

    def variances(self, weights: Vector, days: Any = None) -> Vector:
        """Return that of each row, or NaN where the row is."""
        if isinstance(self._covariance, ps.Each):
            products = np.asarray((by_day(self._covariance, days) @ weights[..., None])[..., 0])
        elif isinstance(self._covariance, np.ndarray):
            products = weights @ np.asarray(self._covariance)  # a numpy.matrix has another `*`
        else:
            products = np.array([self.term.grad(row) for row in np.nan_to_num(weights)])
        variances: Vector = np.maximum((products * weights).sum(axis=1), 0)
        return variances
