"""Sparse linear models for scikit-learn.

The group models penalise `l1_ratio * |w|_1 + (1 - l1_ratio) * sum_g weight_g * |w_g|_2`. These
arguments are shared:

    groups: one label per column (-1 or None: no group), or a list or dict of lists of columns, by
        position or name, which may overlap. With None, the model is the lasso.
    group_weights: in the order of the sorted labels, or of the list. By default, the square root
        of each group's size.
    fit_intercept: whether to fit an intercept, which is never penalised.
    tol, max_iter: as in `psplit.solve`.
    n_jobs: the most threads; by default all cores.

After `fit`, each has `coef_`, `intercept_` and `n_iter_`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.special

try:
    from sklearn.base import ClassifierMixin, RegressorMixin
    from sklearn.metrics import check_scoring
    from sklearn.model_selection import check_cv
    from sklearn.utils.multiclass import check_classification_targets
except ImportError as error:
    raise ImportError(
        "psplit.estimators needs scikit-learn: install psplit's extra 'sklearn'"
    ) from error

import psplit as ps
from psplit._inputs import arrays
from psplit._inputs.arrays import Vector

from ._linear_model import CrossValidated, Design, GroupModel, LinearModel

__all__ = [
    "FusedLasso",
    "SparseGroupLasso",
    "SparseGroupLassoCV",
    "SparseGroupLogisticRegression",
    "SparseGroupLogisticRegressionCV",
]


class _Regressor(RegressorMixin, LinearModel):
    def _loss(self, y: Vector, weights: Vector) -> ps.Term:
        return ps.SquaredError(y, weights / weights.sum())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Fit the model, and return it."""
        X, y, weights = self._read(X, y, sample_weight, y_numeric=True)
        self.coef_, self.intercept_ = self._solve(X, y, weights, self._strength(X, y, weights))
        return self

    def _strength(self, X: Any, y: Vector, weights: Vector) -> float:
        return arrays.number(self.alpha, "alpha", least=0)

    def predict(self, X: Any) -> Any:
        """Return `X coef_ + intercept_`."""
        return self._scores(X)


class _Classifier(ClassifierMixin, LinearModel):
    def _loss(self, y: Vector, weights: Vector) -> ps.Term:
        return ps.Logistic(y, weights)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Fit the model to two classes with any labels, and return it."""
        X, y, weights = self._read(X, y, sample_weight)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) > 2:
            raise ValueError(
                f"Only binary classification is supported. y has {len(self.classes_)} classes."
            )
        if np.unique(codes[weights > 0]).size < 2:
            raise ValueError("y needs two classes, but has only one class with any weight")
        signs = 2.0 * codes - 1
        self._keep(*self._solve(X, signs, weights, self._strength(X, signs, weights)))
        return self

    def _strength(self, X: Any, y: Vector, weights: Vector) -> float:
        return 1 / arrays.positive(self.C, "C")

    def _keep(self, coef: Vector, intercept: float) -> None:
        self.coef_, self.intercept_ = coef[None, :], np.array([intercept])

    def decision_function(self, X: Any) -> Any:
        """Return the log-odds of `classes_[1]`."""
        return self._scores(X)

    def predict(self, X: Any) -> Any:
        """Return the likelier class."""
        likelier = self._scores(X) > 0
        return self.classes_[likelier.astype(int)]

    def predict_log_proba(self, X: Any) -> Any:
        """Return the log of each class's probability."""
        return scipy.special.log_expit(np.outer(self._scores(X), [-1, 1]))

    def predict_proba(self, X: Any) -> Any:
        """Return each class's probability."""
        return np.exp(self.predict_log_proba(X))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class SparseGroupLasso(_Regressor, GroupModel):
    """Minimises `mean((y - X w - b)^2) / 2 + alpha * penalty(w)`, scaled as `Lasso` is."""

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
    ) -> None:
        self.groups = groups
        self.alpha = alpha
        self.group_weights = group_weights
        self._configure(l1_ratio, fit_intercept, tol, max_iter, n_jobs)


class SparseGroupLogisticRegression(_Classifier, GroupModel):
    """Minimises `C * sum(logistic loss) + penalty(w)`, scaled as `LogisticRegression` is."""

    def __init__(
        self,
        groups: Any = None,
        C: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        group_weights: Any = None,
        fit_intercept: bool = True,
        tol: float = 1e-8,
        max_iter: int = 50_000,
        n_jobs: int | None = None,
    ) -> None:
        self.groups = groups
        self.C = C
        self.group_weights = group_weights
        self._configure(l1_ratio, fit_intercept, tol, max_iter, n_jobs)


class FusedLasso(_Regressor):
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
    ) -> None:
        self.alpha = alpha
        self._configure(l1_ratio, fit_intercept, tol, max_iter, n_jobs)

    def _penalty(self, design: Design) -> ps.Problem:
        edges = (1 - self.l1_ratio) * (np.arange(design.size) < design.features - 1)
        return ps.TotalVariation(design.size, edges) + ps.L1(design.padded(self.l1_ratio))


def _grid(given: Any, what: str, strongest: float, eps: float) -> Vector:
    if np.ndim(given):
        values = np.unique(arrays.vector(given, what))
        if not values.size or values[0] <= 0:
            raise ValueError(f"{what} must hold positive numbers")
        return values[::-1]
    return strongest * np.geomspace(
        1, arrays.positive(eps, "eps", below=1), arrays.count(given, what, least=1)
    )


class SparseGroupLassoCV(_Regressor, CrossValidated):
    """`SparseGroupLasso`, with `alpha` chosen by cross-validation.

    `alphas` is the values to try, or how many, from one that leaves no coefficient down to `eps`
    times that. After `fit` it also has `alpha_`, `alphas_` and `mse_path_` (alphas by folds).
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
    ) -> None:
        self.groups = groups
        self.alphas = alphas
        self.eps = eps
        self.cv = cv
        self.group_weights = group_weights
        self._configure(l1_ratio, fit_intercept, tol, max_iter, n_jobs)

    def _strength(self, X: Any, y: Vector, weights: Vector) -> float:
        self.alphas_ = _grid(self.alphas, "alphas", self._strongest(X, y, weights), self.eps)
        trains, tests = zip(*check_cv(self.cv).split(X, y), strict=True)
        errors = [
            np.average((X[test] @ coef.T + intercept - y[test, None]) ** 2, 0, weights[test])
            for test, (coef, intercept) in zip(
                tests, self._fit_folds(X, y, weights, list(trains), self.alphas_), strict=True
            )
        ]
        self.mse_path_ = np.transpose(errors)
        self.alpha_ = float(self.alphas_[self.mse_path_.mean(axis=1).argmin()])
        return self.alpha_


class SparseGroupLogisticRegressionCV(_Classifier, CrossValidated):
    """`SparseGroupLogisticRegression`, with `C` chosen by cross-validation.

    `Cs` is the values to try, or how many, from one that leaves no coefficient up to `1 / eps`
    times that. `scoring` is any of scikit-learn's. After `fit` it also has `C_`, `Cs_` and
    `scores_` (folds by Cs).
    """

    def __init__(
        self,
        groups: Any = None,
        *,
        Cs: Any = 30,
        eps: float = 1e-2,
        cv: Any = None,
        scoring: Any = "neg_log_loss",
        l1_ratio: float = 0.5,
        group_weights: Any = None,
        fit_intercept: bool = True,
        tol: float = 1e-8,
        max_iter: int = 50_000,
        n_jobs: int | None = None,
    ) -> None:
        self.groups = groups
        self.Cs = Cs
        self.eps = eps
        self.cv = cv
        self.scoring = scoring
        self.group_weights = group_weights
        self._configure(l1_ratio, fit_intercept, tol, max_iter, n_jobs)

    def _strength(self, X: Any, y: Vector, weights: Vector) -> float:
        grid = _grid(self.Cs, "Cs", self._strongest(X, y, weights), self.eps)
        self.Cs_ = grid[::-1] if np.ndim(self.Cs) else 1 / grid
        labels = self.classes_[(y > 0).astype(int)]
        trains, tests = zip(
            *check_cv(self.cv, labels, classifier=True).split(X, labels), strict=True
        )
        fitted = SparseGroupLogisticRegression()
        fitted.classes_ = self.classes_
        scorer = check_scoring(fitted, self.scoring)

        def score(test: Any, coef: Vector, intercept: float) -> Any:
            if self.scoring == "neg_log_loss":  # scikit-learn's fails on a fold of one class
                return (
                    -self._loss(y[test], weights[test])(X[test] @ coef + intercept)
                    / weights[test].sum()
                )
            fitted._keep(coef, intercept)
            weighted = {"sample_weight": weights[test]} if np.ptp(weights) else {}
            return scorer(fitted, X[test], labels[test], **weighted)

        paths = self._fit_folds(X, y, weights, list(trains), 1 / self.Cs_)
        self.scores_ = np.array(
            [
                [score(test, *fit) for fit in zip(*path, strict=True)]
                for test, path in zip(tests, paths, strict=True)
            ]
        )
        self.C_ = float(self.Cs_[self.scores_.mean(axis=0).argmax()])
        return 1 / self.C_
