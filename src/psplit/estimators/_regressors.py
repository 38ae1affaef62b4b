"""Penalised least squares."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin

import psplit as ps
from psplit import inputs

from ._chunks import is_chunked, lazy, times
from ._cross_validation import CrossValidated, Folds, strength_grid
from ._design import Design, Vector
from ._help import with_arguments
from ._linear_model import GroupModel, LinearModel, paired


class _Regressor(RegressorMixin, LinearModel):
    def _loss(self, y: Any, weights: Vector) -> ps.Term:
        return ps.SquaredError(y, weights / float(weights.sum()))

    @with_arguments
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Fit the model, and return it."""
        X, y, weights = self._read(X, y, sample_weight, y_numeric=True)
        self.coef_, self.intercept_ = self._solve(X, y, weights, self._strength(X, y, weights))
        return self

    def _strength(self, X: Any, y: Vector, weights: Vector) -> float:
        return inputs.number(self.alpha, "alpha", least=0)

    @lazy
    @with_arguments
    def predict(self, X: Any) -> Any:
        """Return `X coef_ + intercept_`."""
        return self._scores(X)

    @with_arguments
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Return the coefficient of determination, with the rows paired as in `fit`."""
        return super().score(X, *paired(X, y, sample_weight))


class _MultiTarget(_Regressor):
    @with_arguments
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Fit the model, and return it. With a column of `y` for each target, `coef_` has a row."""
        shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
        if len(shape) != 2 or shape[1] == 1:
            return super().fit(X, y, sample_weight)
        X, Y, weights = self._read(X, y, sample_weight, y_numeric=True, multi_output=True)
        design = Design(X, weights, self.fit_intercept)
        loss = (
            self._loss(ps.Each((Y if is_chunked(Y) else inputs.real_array(Y, "y")).T), weights)
            @ design.matrix
        )
        results = ps.solve_batch(
            loss + self._strength(X, Y, weights) * self._penalty(design) + self._signs(design),
            **self._options(),
        )
        self.n_iter_ = self._heed(results).iterations
        self.coef_, self.intercept_ = design.split(results.x)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


@with_arguments
class SparseGroupLasso(_MultiTarget, GroupModel):
    """Minimises `mean((y - X w - b)^2) / 2 + alpha * penalty(w)`, scaled as `Lasso` is.

    The penalty is `l1_ratio * |w|_1 + (1 - l1_ratio) * sum_g weight_g * |w_g|_2`. After `fit` it
    has `coef_`, `intercept_` and `n_iter_`.

    Example:
        >>> import numpy as np
        >>> from psplit.estimators import SparseGroupLasso
        >>> X = np.random.default_rng(0).standard_normal((50, 4))
        >>> model = SparseGroupLasso(groups=[0, 0, 1, 1], alpha=0.1).fit(X, X[:, 0] - X[:, 1])
        >>> np.flatnonzero(model.coef_).tolist()
        [0, 1]
    """

    def __init__(
        self,
        groups: Any = None,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        group_weights: Any = None,
        fit_intercept: bool = True,
        tol: float = 1e-8,
        max_iter: int = 50_000,
        n_jobs: int | None = None,
        positive: bool = False,
    ) -> None:
        self.groups = groups
        self.alpha = alpha
        self.group_weights = group_weights
        self._configure(l1_ratio, fit_intercept, tol, max_iter, n_jobs, positive)


@with_arguments
class FusedLasso(_MultiTarget):
    """Least squares, scaled as `Lasso` is, with a penalty that makes neighbouring columns agree.

    The penalty is `alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) * sum_j |w_{j+1} - w_j|)`.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        tol: float = 1e-8,
        max_iter: int = 50_000,
        n_jobs: int | None = None,
        positive: bool = False,
    ) -> None:
        self.alpha = alpha
        self._configure(l1_ratio, fit_intercept, tol, max_iter, n_jobs, positive)

    def _penalty(self, design: Design) -> ps.Problem:
        edges = (1 - self.l1_ratio) * (np.arange(design.size) < design.features - 1)
        return ps.TotalVariation(design.size, edges) + ps.L1(design.padded(self.l1_ratio))


@with_arguments
class SparseGroupLassoCV(_Regressor, CrossValidated):
    """`SparseGroupLasso`, with `alpha` chosen by cross-validation.

    After `fit` it also has `alpha_`, `alphas_` and `mse_path_` (alphas by folds).
    """

    def __init__(
        self,
        groups: Any = None,
        *,
        alphas: Any = 100,
        eps: float = 1e-3,
        cv: Any = None,
        l1_ratio: float = 0.5,
        group_weights: Any = None,
        fit_intercept: bool = True,
        tol: float = 1e-8,
        max_iter: int = 50_000,
        n_jobs: int | None = None,
        positive: bool = False,
    ) -> None:
        self.groups = groups
        self.alphas = alphas
        self.eps = eps
        self.cv = cv
        self.group_weights = group_weights
        self._configure(l1_ratio, fit_intercept, tol, max_iter, n_jobs, positive)

    @with_arguments
    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Any:
        """Fit the model, and return it."""
        X, y, weights = self._read(X, y, sample_weight, y_numeric=True)
        y, weights = np.asarray(y), np.asarray(weights)
        alpha = self._choose(X, y, weights, self._folds(X, y, weights, params))
        self.coef_, self.intercept_ = self._solve(X, y, weights, alpha)
        return self

    def _choose(self, X: Any, y: Vector, weights: Vector, folds: Folds) -> float:
        self.alphas_ = strength_grid(
            self.alphas, "alphas", self._strongest(X, y, weights), self.eps
        )
        trains, tests = folds
        errors = [
            np.average((times(X[test], coef.T) + intercept - y[test, None]) ** 2, 0, weights[test])
            for test, (coef, intercept) in zip(
                tests, self._fit_folds(X, y, weights, trains, self.alphas_), strict=True
            )
        ]
        self.mse_path_ = np.transpose(errors)
        self.alpha_ = float(self.alphas_[self.mse_path_.mean(axis=1).argmin()])
        return self.alpha_
