"""What the estimators share: reading the data, the solve, the group penalty and pickling."""

from __future__ import annotations

import warnings
from typing import Any

import joblib
import numpy as np
import sklearn.exceptions
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

import psplit as ps
from psplit import inputs, storage

from ._chunks import beside, by_rows, is_chunked
from ._design import Design, IndexArray, Vector
from ._groups import read_groups, read_weights

_FORMS = {"accept_sparse": ("csr", "csc"), "dtype": (np.float64, np.float32)}


class ConvergenceWarning(ps.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """Filters on either library's warning catch it."""


def _by_row(values: Any, X: Any, what: str) -> Any:
    """Match the same labels in another order.

    Any others go by position, as in scikit-learn, and so do all beside the default index in X.
    """
    index, rows = inputs.index_of(values), inputs.index_of(X)
    if index is None or rows is None or index.equals(rows) or len(index) != len(rows):
        return values
    same = set(index) == set(rows) and not np.array_equal(rows, np.arange(len(rows)))
    return inputs.aligned(values, rows, what, 0) if same else values


def paired(X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any]:
    return _by_row(y, X, "y"), _by_row(sample_weight, X, "sample_weight")


def _with_some_weight(weights: Any) -> Any:
    if not weights.any():
        raise ValueError("sample_weight must hold at least one weight that is not zero")
    return weights


class LinearModel(BaseEstimator):
    positive = False  # for estimators that were stored without it

    def _configure(
        self,
        l1_ratio: float,
        fit_intercept: bool,
        tol: float,
        max_iter: int,
        n_jobs: int | None,
        positive: bool,
    ) -> None:
        self.positive = positive
        self.l1_ratio, self.fit_intercept = l1_ratio, fit_intercept
        self.tol, self.max_iter, self.n_jobs = tol, max_iter, n_jobs

    def _loss(self, y: Vector, weights: Vector) -> ps.Term:
        raise NotImplementedError

    def _penalty(self, design: Design) -> ps.Problem:
        raise NotImplementedError

    def _signs(self, design: Design) -> ps.Problem:
        lower = np.where(design.padded(1), 0, -np.inf)
        return ps.Problem([ps.Box(lower)] * inputs.flag(self.positive, "positive"))

    def _read(self, X: Any, y: Any, sample_weight: Any, **checks: Any) -> tuple[Any, Any, Vector]:
        if not 0 <= inputs.number(self.l1_ratio, "l1_ratio") <= 1:
            raise ValueError(f"l1_ratio must be between 0 and 1, not {self.l1_ratio}")
        inputs.flag(self.fit_intercept, "fit_intercept")
        y, sample_weight = paired(X, y, sample_weight)
        self._columns = inputs.index_of(X, 1)
        if is_chunked(X):
            return self._read_chunks(by_rows(X), y, sample_weight, **checks)
        X, y = validate_data(self, X, y, **_FORMS, **checks)
        given = 1.0 if sample_weight is None else inputs.real_array(sample_weight, "sample_weight")
        if np.shape(given) not in ((), y.shape[:1]):
            raise ValueError(f"sample_weight has shape {np.shape(given)}, but y has {y.shape}")
        weights = np.broadcast_to(inputs.values(given, "sample_weight", least=0), y.shape[:1])
        return X, y, _with_some_weight(weights)

    def _read_chunks(
        self, X: Any, y: Any, sample_weight: Any, **checks: Any
    ) -> tuple[Any, Any, Vector]:
        """The solve checks the entries, where they are."""
        y = None if y is None else beside(X, y, "y")
        first = None if y is None else np.zeros((1, *y.shape[1:]))
        _, shaped = validate_data(self, np.zeros((1, X.shape[1]), X.dtype), first, **checks)
        weights = beside(X, 1.0 if sample_weight is None else sample_weight, "sample_weight")
        if weights.ndim != 1:
            raise ValueError(f"sample_weight must be a vector, not of shape {weights.shape}")
        return X, y if shaped.ndim == y.ndim else y[:, 0], _with_some_weight(weights)

    def _options(self) -> dict[str, Any]:
        return {
            "tol": self.tol,
            "max_iter": self.max_iter,
            "threads": self._threads(),
            "warn": False,
        }

    def _final_tol(self) -> float:
        return self.tol

    def _threads(self) -> int | None:
        """As in joblib, except that all cores are used where nothing says how many."""
        jobs = joblib.parallel.get_active_backend()[1] if self.n_jobs is None else self.n_jobs
        if jobs is None or jobs == -1:
            return None
        if jobs == 0:
            raise ValueError("n_jobs must not be 0")
        return (
            max(1, int(joblib.cpu_count()) + 1 + jobs) if jobs < 0 else inputs.count(jobs, "n_jobs")
        )

    def _heed(self, results: Any) -> Any:
        """Return the results, with one warning if any is unsolved."""
        batch = ps.BatchResult([results]) if isinstance(results, ps.Result) else results
        unsolved = np.flatnonzero(~batch.success)
        if unsolved.size and self.tol != 0:
            share = f"{unsolved.size} of {len(batch)} fits did not converge; one " * (
                len(batch) > 1
            )
            warnings.warn(share + batch[unsolved[0]].message, ConvergenceWarning, stacklevel=2)
        return results

    def _solve(self, X: Any, y: Vector, weights: Vector, strength: float) -> tuple[Vector, float]:
        design = Design(X, weights, self.fit_intercept)
        result = ps.solve(
            self._loss(y, weights) @ design.matrix
            + strength * self._penalty(design)
            + self._signs(design),
            **{**self._options(), "tol": self._final_tol()},
        )
        self.n_iter_ = self._heed(result).iterations
        coef, intercept = design.split(result.x)
        return coef, float(intercept)

    def _scores(self, X: Any) -> Any:
        check_is_fitted(self)
        coef = self.coef_[0] if np.shape(self.coef_)[:-1] == (1,) else self.coef_
        return validate_data(self, X, reset=False, **_FORMS) @ coef.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), "_psplit_format": storage.FORMAT}
        state.pop("_columns", None)  # only a fit reads it
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        storage.check_format(state.pop("_psplit_format"))
        super().__setstate__(state)


class GroupModel(LinearModel):
    groups: Any
    group_weights: Any

    def _groups(self) -> tuple[list[IndexArray], Vector]:
        groups = read_groups(
            self.groups,
            self.n_features_in_,
            getattr(self, "feature_names_in_", None),
            self._columns,
        )
        return list(groups.values()), read_weights(self.group_weights, groups)

    def _l1_share(self) -> float:
        """Without groups each column is its own, and both penalties are the lasso's."""
        return 1.0 if self.groups is None else self.l1_ratio

    def _penalty(self, design: Design) -> ps.Problem:
        (groups, weights), share = self._groups(), self._l1_share()
        grouped = [ps.GroupL2(groups, (1 - share) * weights)] if share < 1 else []
        return ps.Problem([ps.L1(design.padded(share)), *grouped])
