"""Penalised logistic regression, for two classes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.special
from sklearn.base import ClassifierMixin
from sklearn.metrics import check_scoring
from sklearn.utils.multiclass import check_classification_targets

import psplit as ps
from psplit import inputs

from ._chunks import is_chunked, lazy, times
from ._cross_validation import CrossValidated, strength_grid
from ._design import Vector
from ._help import with_arguments
from ._linear_model import GroupModel, LinearModel, paired


class _Classifier(ClassifierMixin, LinearModel):
    class_weight: Any = None  # for estimators that were stored without it

    def _loss(self, y: Vector, weights: Vector) -> ps.Term:
        return ps.Logistic(y, weights)

    @with_arguments
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Fit the model to two classes with any labels, and return it."""
        X, signs, weights, _ = self._read_classes(X, y, sample_weight)
        self._set_coefficients(*self._solve(X, signs, weights, 1 / inputs.positive(self.C, "C")))
        return self

    def _read_classes(
        self, X: Any, y: Any, sample_weight: Any
    ) -> tuple[Any, Vector, Vector, Vector]:
        """Return X, the signs, and the weights with those of the classes and without."""
        X, y, given = self._read(X, y, sample_weight)
        check_classification_targets(labels := np.asarray(np.unique(y)) if is_chunked(y) else y)
        self.classes_ = np.unique(labels)
        if len(self.classes_) > 2:
            raise ValueError(
                f"Only binary classification is supported. y has {len(self.classes_)} classes."
            )
        totals = np.array([float((given * (y == label)).sum()) for label in self.classes_])
        factors, is_second = self._class_weights(totals), y == self.classes_[-1]
        if np.count_nonzero(totals * factors) < 2:
            raise ValueError("y needs two classes, but has only one class with any weight")
        return X, 2.0 * is_second - 1, given * np.where(is_second, factors[1], factors[0]), given

    def _class_weights(self, totals: Vector) -> Vector:
        given, classes = self.class_weight, self.classes_.tolist()
        if isinstance(given, str):
            inputs.choice(given, "class_weight", ("balanced",))
            return np.asarray(totals.mean() / np.where(totals > 0, totals, 1))
        if not (given is None or isinstance(given, Mapping)):
            raise TypeError('class_weight must be None, "balanced" or a dict by class')
        given = given or {}
        if (unknown := [label for label in given if label not in classes]) and not all(
            label in given for label in classes
        ):
            raise ValueError(f"class_weight has the label {unknown[0]!r}, which y does not")
        return np.atleast_1d(
            inputs.values([given.get(label, 1.0) for label in classes], "class_weight", least=0)
        )

    def _set_coefficients(self, coef: Vector, intercept: float) -> None:
        self.coef_, self.intercept_ = coef[None, :], np.array([intercept])

    @lazy
    @with_arguments
    def decision_function(self, X: Any) -> Any:
        """Return the log-odds of `classes_[1]`."""
        return self._scores(X)

    @lazy
    @with_arguments
    def predict(self, X: Any) -> Any:
        """Return the likelier class."""
        likelier = self._scores(X) > 0
        return self.classes_[likelier.astype(int)]

    @with_arguments
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Return the accuracy, with the rows paired as in `fit`."""
        return super().score(X, *paired(X, y, sample_weight))

    @lazy
    @with_arguments
    def predict_log_proba(self, X: Any) -> Any:
        """Return the log of each class's probability."""
        return scipy.special.log_expit(np.outer(self._scores(X), [-1, 1]))

    @lazy
    @with_arguments
    def predict_proba(self, X: Any) -> Any:
        """Return each class's probability."""
        return np.exp(self.predict_log_proba(X))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


@with_arguments
class SparseGroupLogisticRegression(_Classifier, GroupModel):
    """Minimises `C * sum(logistic loss) + penalty(w)`, scaled as `LogisticRegression` is.

    The penalty is `l1_ratio * |w|_1 + (1 - l1_ratio) * sum_g weight_g * |w_g|_2`. After `fit` it
    has `coef_`, `intercept_` and `n_iter_`.
    """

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
        positive: bool = False,
        class_weight: Any = None,
    ) -> None:
        self.groups = groups
        self.C = C
        self.group_weights = group_weights
        self._configure(l1_ratio, fit_intercept, tol, max_iter, n_jobs, positive)
        self.class_weight = class_weight


@with_arguments
class SparseGroupLogisticRegressionCV(_Classifier, CrossValidated):
    """`SparseGroupLogisticRegression`, with `C` chosen by cross-validation.

    After `fit` it also has `C_`, `Cs_` and `scores_` (folds by Cs).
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
        positive: bool = False,
        class_weight: Any = None,
    ) -> None:
        self.groups = groups
        self.Cs = Cs
        self.eps = eps
        self.cv = cv
        self.scoring = scoring
        self.group_weights = group_weights
        self._configure(l1_ratio, fit_intercept, tol, max_iter, n_jobs, positive)
        self.class_weight = class_weight

    @with_arguments
    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Any:
        """Fit the model, and return it."""
        X, *vectors = self._read_classes(X, y, sample_weight)
        signs, weights, given = map(np.asarray, vectors)
        self._set_coefficients(
            *self._solve(X, signs, weights, self._choose(X, signs, weights, given, params))
        )
        return self

    def _choose(
        self, X: Any, y: Vector, weights: Vector, given: Vector, params: dict[str, Any]
    ) -> float:
        """The fits have the classes' weights too, and the scores only those that were given."""
        grid = strength_grid(self.Cs, "Cs", self._strongest(X, y, weights), self.eps)
        self.Cs_ = grid[::-1] if np.ndim(self.Cs) else 1 / grid
        labels = self.classes_[(y > 0).astype(int)]
        trains, tests = self._folds(X, labels, weights, params)
        fitted = SparseGroupLogisticRegression()
        fitted.classes_ = self.classes_
        scorer = check_scoring(fitted, self.scoring)

        def score(test: Any, coef: Vector, intercept: float) -> Any:
            if self.scoring == "neg_log_loss":  # scikit-learn's fails on a fold of one class
                return (
                    -self._loss(y[test], given[test])(times(X[test], coef) + intercept)
                    / given[test].sum()
                )
            fitted._set_coefficients(coef, intercept)
            weighted = {"sample_weight": given[test]} if np.ptp(given) else {}
            return scorer(fitted, X[test], labels[test], **weighted)

        paths = self._fit_folds(X, y, weights, trains, 1 / self.Cs_)
        self.scores_ = np.array(
            [
                [score(test, *fit) for fit in zip(*path, strict=True)]
                for test, path in zip(tests, paths, strict=True)
            ]
        )
        scored = np.isfinite(self.scores_).all(axis=1)  # a fold of one class may have no score
        if not scored.any():
            raise ValueError(f"scoring={self.scoring!r} is not finite on any fold: use fewer folds")
        self.C_ = float(self.Cs_[self.scores_[scored].mean(axis=0).argmax()])
        return 1 / self.C_
