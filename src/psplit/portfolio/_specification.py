"""The arguments that every model takes, checked and turned into terms."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

import psplit as ps
from psplit import inputs

from ._assets import Assets, Vector
from ._factor_model import FactorModel, root
from ._limits import Limits
from ._stacks import by_day, stacked_covariance, stacked_vectors


class Specification:
    """The risk, returns, costs and limits of a portfolio, and the options of its solve."""

    def __init__(
        self,
        covariance: Any,
        mean: Any,
        *,
        bounds: tuple[Any, Any] | None = (0.0, None),
        budget: float = 1.0,
        groups: Mapping[str, tuple[Any, float | None, float | None]] | None = None,
        current: Any = None,
        max_turnover: float | None = None,
        costs: Any = None,
        **options: Any,
    ) -> None:
        known = [
            *inspect.signature(Specification).parameters,
            *inspect.signature(ps.solve).parameters,
            *("executor", "progress"),
        ]
        inputs.keywords(options, "limit or option", known)
        self.warns = inputs.flag(options.pop("warn", True), "warn")
        self.options = options
        covariance, labels = stacked_covariance(covariance) or (covariance, None)
        mean = stacked_vectors(mean)
        source = covariance.loadings if isinstance(covariance, FactorModel) else covariance
        shape = source.shape[1:] if isinstance(source, ps.Each) else np.shape(source)
        indexes = labels, inputs.index_of(source), inputs.vector_index(mean)
        self.assets = assets = Assets(shape[0] if len(shape) == 2 else 0, *indexes)
        self._covariance = covariance
        if isinstance(covariance, FactorModel):
            specific = assets.read(covariance.specific_variance, "specific_variance", least=0)
            covariance = ps.linops.LowRankPlusDiagonal(root(covariance), specific)
        self.risk = ps.Quadratic(covariance)
        self.mean: Any = None if mean is None else assets.read(mean, "mean")
        if isinstance(self.mean, float):
            self.mean = np.full(assets.n, self.mean)

        if current is None and (max_turnover is not None or costs is not None):
            raise ValueError("max_turnover and costs need current, the weights held now")
        held = 0.0 if current is None else assets.read(current, "current")
        fees = (
            [] if costs is None else [ps.AbsoluteError(held, assets.read(costs, "costs", least=0))]
        )
        self.costs = ps.Problem(fees)

        self.limits = Limits(assets, bounds, budget, groups, held, max_turnover)
        self._all = self.limits.terms(self.limits.names)

    def needed_mean(self) -> Any:
        if self.mean is None:
            raise ValueError("mean is needed")
        return self.mean

    def constraints(self, target: Any, names: list[str] | None = None) -> ps.Problem:
        total = self._all if names is None else self.limits.terms(names)
        return total if target is None else total + ps.Halfspace(-self.needed_mean(), -target)

    def variance(self, weights: Vector) -> float:
        return max(2 * self.risk(weights), 0.0)

    def variances(self, weights: Vector, days: Any = None) -> Vector:
        """Return that of each row, or NaN where the row is."""
        if isinstance(self._covariance, ps.Each):
            pulls = np.asarray((by_day(self._covariance, days) @ weights[..., None])[..., 0])
        elif isinstance(self._covariance, np.ndarray):
            pulls = weights @ self._covariance
        else:
            pulls = np.array([self.risk.grad(row) for row in np.nan_to_num(weights)])
        variances: Vector = np.maximum((pulls * weights).sum(axis=1), 0)
        return variances

    def returns(self, weights: Vector, days: Any = None) -> Vector:
        mean = self.needed_mean()
        mean = (
            np.asarray(by_day(mean, days)).reshape(len(mean), -1)
            if isinstance(mean, ps.Each)
            else mean
        )
        returns: Vector = (mean * weights).sum(axis=1)
        return returns
