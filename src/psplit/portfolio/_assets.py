"""The assets: how many there are, their labels, and reading one value for each."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

import psplit as ps
from psplit import inputs

Vector: TypeAlias = NDArray[np.float64]
IndexArray: TypeAlias = NDArray[np.int64]
Values: TypeAlias = float | Vector  # one number, or one for each asset


class Assets:
    """The rows of `matrix`, named by its labels or else by those of `mean`."""

    def __init__(self, matrix: Any, mean: Any, labels: Any = None) -> None:
        pandas = sys.modules.get("pandas")
        framed = [
            v for v in (matrix, mean) if pandas and isinstance(v, pandas.Series | pandas.DataFrame)
        ]
        found = (labels, inputs.labels_of(matrix), inputs.labels_of(mean))
        self._index: Any = next((own for own in found if own is not None), None)
        self._labelled = self._index is not None
        if framed and not self._labelled:
            self._index = framed[0].index
        shape = matrix.shape[1:] if isinstance(matrix, ps.Each) else np.shape(matrix)
        self.n = shape[0] if len(shape) == 2 else 0

    def read(self, value: Any, what: str, **checks: Any) -> Any:
        """Return one number, or one for each asset in their order; or an `Each` of either."""
        if isinstance(value, ps.Each):
            return self._read_each(value, what)
        if isinstance(value, Mapping) and self._index is not None:
            value = sys.modules["pandas"].Series(value)
        result = inputs.values(value, what, **checks)
        if isinstance(result, float):
            return result
        order = inputs.order_to_match(
            inputs.labels_of(value), self._index if self._labelled else None, what
        )
        if result.size != self.n:
            raise ValueError(f"{what} has length {result.size}, but there are {self.n} assets")
        return result if order is None else result[order]

    def _read_each(self, each: ps.Each, what: str) -> ps.Each:
        if each.shape[1:] not in ((), (self.n,)):
            raise ValueError(f"{what} has the shape {each.shape}, but there are {self.n} assets")
        order = inputs.order_to_match(
            inputs.labels_of(each), self._index if self._labelled else None, what
        )
        return ps.Each(each.array if order is None else each.array[:, order], each.labels)

    def positions(self, members: Any, what: str) -> IndexArray:
        """Return where some assets are, given as a mask, by label or by position."""
        members = [members] if isinstance(members, str) else members
        members = list(members) if isinstance(members, set | frozenset) else members
        if np.asarray(members).dtype == bool:
            at = np.flatnonzero(self.read(members, what))
        elif self._labelled:
            at = self._index.get_indexer(members)
            if (at < 0).any():
                raise ValueError(f"{what} has the unknown label {list(members)[at.argmin()]!r}")
        else:
            at = inputs.integers(members, what)
            if at.max(initial=0) >= self.n:
                raise ValueError(f"{what} holds {at.max()}, but there are {self.n} assets")
        return np.unique(at)

    def labelled(self, weights: Vector, days: Any = None) -> Any:
        if self._index is None and days is None:
            return weights.copy()
        pandas = sys.modules["pandas"]
        if weights.ndim == 1:
            return pandas.Series(weights, index=self._index, name="weight", copy=True)
        return pandas.DataFrame(weights, days, self._index)
