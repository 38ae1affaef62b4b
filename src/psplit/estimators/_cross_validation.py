"""Choosing the strength of the penalty, along a path for each fold."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import is_classifier, is_regressor
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

import psplit as ps
from psplit import inputs

from ._chunks import adjoint
from ._design import Design, Vector
from ._linear_model import GroupModel

Folds = tuple[list[Any], list[Any]]  # the rows to fit, and those to test

_MOST_PIVOTED = 512  # columns, up to which a stack follows a lasso's path by pivots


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
    def get_metadata_routing(self) -> Any:
        """Return the routing, by which `fit` passes metadata such as `groups` to the splitter."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(
            splitter=check_cv(self.cv),
            method_mapping=MethodMapping().add(caller="fit", callee="split"),
        )

    def _final_tol(self) -> float:
        """The refit is one solve among hundreds, so it can afford two more digits."""
        return min(self.tol, max(self.tol / 100, 1e-10))

    def _folds(self, X: Any, y: Any, weights: Vector, params: dict[str, Any]) -> Folds:
        """Return the folds, but for any with no weight to fit or to test."""
        if params and not get_config()["enable_metadata_routing"]:
            raise ValueError(
                f"fit takes {', '.join(params)} only with "
                "sklearn.set_config(enable_metadata_routing=True)"
            )
        routed = process_routing(self, "fit", **params).splitter.split if params else {}
        splits = check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y, **routed)
        folds = [fold for fold in splits if all(weights[rows].any() for rows in fold)]
        if is_classifier(self):
            folds = [
                (train, test)
                for train, test in folds
                if np.unique(y[train][weights[train] > 0]).size > 1
            ]
        if not folds:
            raise ValueError(
                "no fold of cv has rows to fit, of every class, and rows to test: "
                "check sample_weight"
            )
        return [train for train, _ in folds], [test for _, test in folds]

    def _strongest(self, X: Any, y: Vector, weights: Vector) -> float:
        """Return a strength at which every penalised coefficient is zero."""
        loss, ones = self._loss(y, weights), np.ones((len(y), 1))
        level = (
            ps.solve(loss @ ones, tol=1e-10, threads=self._threads(), warn=False).x
            if self.fit_intercept
            else np.zeros(1)
        )
        slopes = adjoint(X, -loss.grad(ones @ level))
        slopes = np.maximum(slopes, 0) if self.positive else np.abs(slopes)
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
        losses = [
            self._loss(y[train], weights[train]) @ design.matrix + self._signs(design)
            for train, design in zip(trains, designs, strict=True)
        ]
        options = self._options()
        if self._l1_share() == 1 and is_regressor(self) and designs[0].size <= _MOST_PIVOTED:
            paths = [
                self._heed(ps.solve_path(loss + ps.Each(strengths) * penalty, **options)).x
                for loss in losses
            ]
        else:
            penalties = [strength * penalty for strength in strengths]
            # Every other fold runs backwards, so that one path of near neighbours covers them all.
            problems = [
                loss + own for k, loss in enumerate(losses) for own in penalties[:: (-1) ** k]
            ]
            folds = np.split(self._heed(ps.solve_path(problems, **options)).x, len(trains))
            paths = [fold[:: (-1) ** k] for k, fold in enumerate(folds)]
        return [design.split(path) for design, path in zip(designs, paths, strict=True)]
