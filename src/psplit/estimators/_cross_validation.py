"""Choosing the strength of the penalty, with all folds solved as one path."""

from __future__ import annotations

from typing import Any

import numpy as np

import psplit as ps
from psplit import inputs

from ._design import Design, Vector
from ._linear_model import GroupModel


def strength_grid(given: Any, what: str, strongest: float, eps: float) -> Vector:
    if np.ndim(given):
        values = np.unique(inputs.vector(given, what))
        if not values.size or values[0] <= 0:
            raise ValueError(f"{what} must hold positive numbers")
        return values[::-1]
    return strongest * np.geomspace(
        1, inputs.positive(eps, "eps", below=1), inputs.count(given, what, least=1)
    )


class CrossValidated(GroupModel):
    def _strongest(self, X: Any, y: Vector, weights: Vector) -> float:
        """Return a strength at which every penalised coefficient is zero."""
        loss, ones = self._loss(y, weights), np.ones((len(y), 1))
        level = ps.solve(loss @ ones, tol=1e-10).x if self.fit_intercept else np.zeros(1)
        slopes = np.abs(X.T @ loss.grad(ones @ level))
        share = self._l1_share()
        needed = slopes / share if share else np.full(slopes.size, np.inf)
        for group, weight in zip(*self._groups(), strict=True):
            if (1 - share) * weight > 0:
                needed[group] = np.minimum(
                    needed[group], np.linalg.norm(slopes[group]) / ((1 - share) * weight)
                )
        return float(needed[np.isfinite(needed)].max(initial=0)) or 1.0

    def _fit_folds(
        self, X: Any, y: Vector, weights: Vector, trains: list[Any], strengths: Vector
    ) -> list[tuple[Vector, Vector]]:
        """Return each fold's coefficients and intercepts, with a row for each strength."""
        designs = [Design(X[train], weights[train], self.fit_intercept) for train in trains]
        penalty = self._penalty(designs[0])
        penalties = [strength * penalty for strength in strengths]
        problems = []
        # Every other fold runs backwards, so that one path of near neighbours covers them all.
        for k, (train, design) in enumerate(zip(trains, designs, strict=True)):
            loss = self._loss(y[train], weights[train]) @ design.matrix
            problems += [loss + scaled for scaled in penalties[:: (-1) ** k]]
        paths = np.split(ps.solve_path(problems, **self._options()).x, len(trains))
        return [design.split(paths[k][:: (-1) ** k]) for k, design in enumerate(designs)]
