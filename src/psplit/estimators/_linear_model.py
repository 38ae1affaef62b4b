"""What the estimators share: reading groups and weights, and the place of the intercept."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

import psplit as ps
from psplit import _storage
from psplit._inputs import arrays
from psplit._inputs.arrays import IndexArray, Vector

_FORMS = {"accept_sparse": ("csr", "csc"), "dtype": (np.float64, np.float32)}


def read_groups(groups: Any, count: int, names: Any) -> list[IndexArray]:
    """Return the columns of each group, in the order that `group_weights` follows."""
    if groups is None:
        return []
    if isinstance(groups, str) or not hasattr(groups, "__iter__"):
        raise TypeError("groups must be one label per column, or lists of columns")
    positions = {name: j for j, name in enumerate(() if names is None else names)}
    by_name = hasattr(groups, "keys") and all(key in positions for key in groups.keys())  # noqa: SIM118
    items = list(groups.values() if isinstance(groups, Mapping) else groups)
    if all(np.iterable(item) and not isinstance(item, str) for item in items):
        return [_columns(item, count, positions) for item in items]
    if len(items) != count:
        raise ValueError(f"groups has {len(items)} labels, but X has {count} columns")
    members: dict[Any, list[int]] = {}
    for j, label in enumerate([groups[name] for name in positions] if by_name else items):
        if label is not None and label == label and label != -1:
            members.setdefault(label, []).append(j)
    return [np.array(members[label]) for label in sorted(members)]


def _columns(group: Any, count: int, positions: dict[str, int]) -> IndexArray:
    for entry in group:
        if isinstance(entry, str) and entry not in positions:
            hint = "X does not have" if positions else "needs X to be a DataFrame"
            raise ValueError(f"groups names the column {entry!r}, which {hint}")
    at = arrays.integers([positions.get(entry, entry) for entry in group], "groups")
    if at.max(initial=0) >= count:
        raise ValueError(f"groups holds {at.max()}, but X has {count} columns")
    return at


class Design:
    """`X`, with a last column of ones if there is an intercept.

    A dense `X` is centred, which changes only the meaning of the intercept but speeds up the fit.
    """

    def __init__(self, X: Any, weights: Vector, intercept: bool) -> None:
        self.features, self.size = X.shape[1], X.shape[1] + intercept
        self._means = np.zeros(self.features)
        self.matrix = X
        if intercept and scipy.sparse.issparse(X):
            self.matrix = scipy.sparse.hstack(
                [X, np.ones((X.shape[0], 1), X.dtype)], format=X.format
            )
        elif intercept:
            self._means = (weights @ X / weights.sum()).astype(X.dtype)
            self.matrix = np.ones((len(X), self.size), X.dtype)
            np.subtract(X, self._means, out=self.matrix[:, :-1])

    def padded(self, value: float) -> Vector:
        """Return `value` for each feature, and zero for the intercept."""
        return np.where(np.arange(self.size) < self.features, float(value), 0.0)

    def split(self, x: Vector) -> tuple[Vector, Any]:
        """Return the coefficients and the intercept of a solution, or of each row of several."""
        coef = x[..., : self.features]
        return coef, x[..., self.features :].sum(axis=-1) - coef @ self._means


class LinearModel(BaseEstimator):
    def _configure(
        self, l1_ratio: float, fit_intercept: bool, tol: float, max_iter: int, n_jobs: int | None
    ) -> None:
        self.l1_ratio, self.fit_intercept = l1_ratio, fit_intercept
        self.tol, self.max_iter, self.n_jobs = tol, max_iter, n_jobs

    def _loss(self, y: Vector, weights: Vector) -> ps.Term:
        raise NotImplementedError

    def _penalty(self, design: Design) -> ps.Problem:
        raise NotImplementedError

    def _read(self, X: Any, y: Any, sample_weight: Any, **checks: Any) -> tuple[Any, Any, Vector]:
        if not 0 <= arrays.number(self.l1_ratio, "l1_ratio") <= 1:
            raise ValueError(f"l1_ratio must be between 0 and 1, not {self.l1_ratio}")
        arrays.flag(self.fit_intercept, "fit_intercept")
        X, y = validate_data(self, X, y, **_FORMS, **checks)
        given = 1.0 if sample_weight is None else np.asarray(sample_weight)
        if np.shape(given) not in ((), y.shape):
            raise ValueError(f"sample_weight has shape {np.shape(given)}, but y has {y.shape}")
        weights = np.broadcast_to(arrays.values(given, "sample_weight", least=0), y.shape)
        if not weights.any():
            raise ValueError("sample_weight must hold at least one weight that is not zero")
        return X, y, weights

    def _options(self) -> dict[str, Any]:
        threads = None if self.n_jobs is None or self.n_jobs < 0 else self.n_jobs
        return {"tol": self.tol, "max_iter": self.max_iter, "threads": threads}

    def _solve(self, X: Any, y: Vector, weights: Vector, strength: float) -> tuple[Vector, float]:
        design = Design(X, weights, self.fit_intercept)
        result = ps.solve(
            self._loss(y, weights) @ design.matrix + strength * self._penalty(design),
            **self._options(),
        )
        self.n_iter_ = result.iterations
        coef, intercept = design.split(result.x)
        return coef, float(intercept)

    def _scores(self, X: Any) -> Any:
        check_is_fitted(self)
        return (
            validate_data(self, X, reset=False, **_FORMS) @ np.ravel(self.coef_) + self.intercept_
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_psplit_format": _storage.FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        _storage.check_format(state.pop("_psplit_format"))
        super().__setstate__(state)


class GroupModel(LinearModel):
    groups: Any
    group_weights: Any

    def _groups(self) -> tuple[list[IndexArray], Vector]:
        groups = read_groups(
            self.groups, self.n_features_in_, getattr(self, "feature_names_in_", None)
        )
        if self.group_weights is None:
            return groups, np.sqrt([len(group) for group in groups])
        weights = arrays.values(self.group_weights, "group_weights", least=0)
        if np.ndim(weights) and np.size(weights) != len(groups):
            raise ValueError(
                f"group_weights has length {np.size(weights)}, but there are {len(groups)} groups"
            )
        return groups, np.broadcast_to(weights, len(groups))

    def _l1_share(self) -> float:
        """Without groups each column is its own, and both penalties are the lasso's."""
        return 1.0 if self.groups is None else self.l1_ratio

    def _penalty(self, design: Design) -> ps.Problem:
        (groups, weights), share = self._groups(), self._l1_share()
        grouped = [ps.GroupL2(groups, (1 - share) * weights)] if share < 1 else []
        return ps.Problem([ps.L1(design.padded(share)), *grouped])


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
