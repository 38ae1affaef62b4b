"""The losses near one point, added up from the shards' models."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from psplit._cluster.messages import Model, Move, Tangent
from psplit._cluster.metric import Metric
from psplit._inputs.arrays import IndexArray, Vector
from psplit._terms.term import Term

# At full caution, a column whose rows happen to be flat gets this share of the usual curvature.
_LEAST_CURVATURE = 0.5
_UNSEEN_CURVATURE = 1e-10  # of the others', for a column that no loss has
_CONSTANT = 1e-8  # of its square, which a column keeps when its mean is taken out
_UNKNOWN_TIES = 10  # times the diagonal, at full caution
_SPREAD_EVENLY = 0.05  # of the metric, so that no shard's share is zero


def total_of(tangents: Iterable[Tangent], n: int) -> Tangent:
    levels, slopes, sizes = zip(Tangent(0.0, np.zeros(n), 0.0), *tangents, strict=True)
    return Tangent(float(np.sum(levels)), np.sum(slopes, axis=0), math.hypot(*sizes))


@dataclasses.dataclass
class Checked:
    x: Vector
    cold: bool
    columns: IndexArray  # of the Gram matrices
    values: Vector  # of each shard
    models: dict[int, Model]  # of the shards that are losses
    grams: Any  # the sum of all `Grams`
    squares: list[Vector]  # of each shard's columns
    _metrics: dict[float, Metric | None] = dataclasses.field(default_factory=dict, init=False)

    @functools.cached_property
    def tangent(self) -> Tangent:
        return total_of((model.tangent for model in self.models.values()), self.x.size)

    @functools.cached_property
    def rest(self) -> Tangent:
        return total_of((model.rest for model in self.models.values()), self.x.size)

    @property
    def curvature(self) -> Metric:
        """That of the rest."""
        return Metric(self.columns, self.grams.rest, np.zeros(self.x.size))

    @functools.cached_property
    def whole(self) -> Metric:
        """The curvature of all rows, which is flat only along collinear columns."""
        return Metric(self.columns, self._gram(1), np.zeros(self.x.size))

    @property
    def held(self) -> list[Term]:
        return [model.held for model in self.models.values() if model.held is not None]

    def is_finite(self) -> bool:
        parts: list[Any] = [*self.tangent, *self.grams, self._diagonals(1)]
        return all(np.isfinite(part).all() for part in parts)

    def smoothing_error(self) -> float:
        """Return how far the tangent is below the losses, or its size where they are infinite."""
        error = abs(float(self.values.sum()) - self.tangent.level)
        return error if math.isfinite(error) else abs(self.tangent.level)

    def is_sampled(self) -> bool:
        return any(model.is_sampled for model in self.models.values())

    def _gram(self, caution: float) -> Any:
        return self.grams.rest + self.grams.kinks + caution * self.grams.secants

    def _diagonals(self, caution: float) -> Vector:
        return np.array(
            [
                own.diagonal + (0 if own.smoothing is None else caution * own.smoothing.secants)
                for own in self.models.values()
            ]
        )

    def metric(self, caution: float) -> Metric | None:
        """Return the curvature with this much of the secants', or None if the losses have none."""
        if caution not in self._metrics:
            self._metrics[caution] = self._metric(caution)
        return self._metrics[caution]

    def _metric(self, caution: float) -> Metric | None:
        least = np.zeros(self.x.size)
        for i, model in self.models.items():
            if model.smoothing is None:
                least += _LEAST_CURVATURE * caution * model.mean_rate * self.squares[i]
            else:
                least += _UNSEEN_CURVATURE * model.smoothing.secants
        least[least == 0] = _UNSEEN_CURVATURE * least.mean()
        if not least.all():
            return None
        columns, gram, diagonal = (
            self.columns,
            self._gram(caution),
            self._diagonals(caution).sum(axis=0),
        )
        if columns.size == least.size:
            return Metric(columns, gram, diagonal).definite(least)
        # Most of what ties the other columns together is their mean. Caution covers the rest.
        sums = self.grams.sums + caution * self.grams.secant_sums
        mean = sums[:-1] / math.sqrt(sums[-1] or 1)
        gram = (
            gram - np.outer(mean[columns], mean[columns]) + np.diag(_CONSTANT * diagonal[columns])
        )
        centred = np.maximum(diagonal - mean**2, _CONSTANT * diagonal) * (
            1 + _UNKNOWN_TIES * caution
        )
        return Metric(columns, gram, centred, mean).definite(
            np.minimum(least, centred + _CONSTANT * least)
        )

    def shares(self, caution: float) -> Vector:
        """Return each loss's share of the metric, in each column."""
        diagonals = self._diagonals(caution)
        total, columns = diagonals.sum(axis=0), self.columns
        shares = np.divide(diagonals, total, out=np.zeros_like(diagonals), where=total > 0)
        if columns.size:
            shares[:, columns] = shares[:, columns].mean(axis=1, keepdims=True)
        shares += _SPREAD_EVENLY / len(shares)
        normalised: Vector = shares / shares.sum(axis=0)
        return normalised

    def budgets(self, total: float, heights: Vector) -> Vector:
        """Share a budget for smoothing among the losses, half by their rows and half by value."""
        is_loss = np.isin(np.arange(heights.size), list(self.models))
        parts = [own * is_loss for own in (heights, np.abs(np.nan_to_num(self.values, posinf=0)))]
        budgets: Vector = total * np.mean([own / (own.sum() or 1) for own in parts], axis=0)
        return budgets

    def least_budget(self, heights: Vector) -> float:
        """Return the least that any shard had, if all rows had as much."""
        smoothed = {i: own.smoothing for i, own in self.models.items() if own.smoothing}
        least = min((own.budget / heights[i] for i, own in smoothed.items()), default=math.inf)
        return float(least * heights.sum())

    def width(self, i: int) -> float:
        model = self.models.get(i)
        return model.smoothing.width if model and model.smoothing else 0.0

    def move(self, i: int, step: Vector, factor: float) -> Move | None:
        model = self.models.get(i)
        return model and Move(self.x, self.cold, self.width(i), model.kinks, step, factor)
