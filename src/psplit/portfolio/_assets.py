"""The assets: how many there are, their labels, and reading one value for each."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

import psplit as ps
from psplit import inputs

from ._stacks import by_day

Vector: TypeAlias = NDArray[np.float64]
IndexArray: TypeAlias = NDArray[np.int64]
Values: TypeAlias = float | Vector  # one number, or one for each asset


class Assets:
    """So many assets, named by the first of these indexes that has labels."""

    def __init__(self, n: int, *indexes: Any) -> None:
        self.n, self._index = n, inputs.leading(indexes)
        self._labelled = self._index is not None and inputs.labels_of(self._series(0.0)) is not None
        self._order = self._index  # or else that of the first argument that has labels
        self._stacked: list[tuple[ps.Each, str, dict[str, Any]]] = []  # with what each must pass

    def _series(self, values: Any, name: str = "weight") -> Any:
        return sys.modules["pandas"].Series(values, index=self._index, name=name, copy=True)

    def read(self, value: Any, what: str, **checks: Any) -> Any:
        """Return one number, or one for each asset in their order; or an `Each` of either."""
        if isinstance(value, Mapping) and self._index is not None:
            value = sys.modules["pandas"].Series(value)
        self._order = inputs.leading((self._order, inputs.vector_index(value)))
        value = inputs.aligned(value, self._order, what)
        if isinstance(value, ps.Each):
            if value.shape[1:] not in ((), (self.n,)):
                raise ValueError(
                    f"{what} has the shape {value.shape}, but there are {self.n} assets"
                )
            self._stacked.append((plain := ps.Each(value.array, value.labels), what, checks))
            return plain
        result = inputs.values(value, what, **checks)
        if not isinstance(result, float) and result.size != self.n:
            raise ValueError(f"{what} has length {result.size}, but there are {self.n} assets")
        return result

    def fault_of(self, days: Any, k: int) -> str:
        """Return what is wrong with an input of day k, which the solver knows only by its term."""
        for each, what, checks in self._stacked:
            row = by_day(each, days)[k]
            try:
                inputs.values(self.labelled(row) if row.size == self.n else row[0], what, **checks)
            except ValueError as error:
                return str(error)
        return ""

    def name(self, k: int) -> str:
        return repr(self._index[k : k + 1].tolist()[0] if self._labelled else k)

    def in_order(self, value: Any, what: str, axis: int | None = None) -> Any:
        return inputs.aligned(value, self._order, what, axis)

    def read_holdings(self, value: Any, what: str) -> Any:
        """As `read`, but a dict or a labelled Series need list only what is held."""
        named = (
            self._labelled
            and getattr(value, "ndim", 0) == 1
            and inputs.labels_of(value) is not None
        )
        if not (named or isinstance(value, Mapping)) or (named and value.index.equals(self._index)):
            return self.read(value, what)
        names, amounts = (
            list(value.keys()),
            list(value.values()) if isinstance(value, Mapping) else value,
        )
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"{what} repeats the label {twice!r}")
        weights = np.zeros(self.n)
        weights[self.places(names, what)] = inputs.vector(amounts, what)
        return weights

    def places(self, names: list[Any], what: str) -> IndexArray:
        """Return where these are, by label or else by position."""
        if not self._labelled:
            if any(isinstance(name, str) for name in names):
                raise ValueError(f"{what} names assets, but the covariance has no labels")
            at = inputs.integers(names, what)
            if at.max(initial=0) >= self.n:
                raise ValueError(f"{what} holds {at.max()}, but there are {self.n} assets")
            return at
        if not self._index.is_unique:
            twice = self._index[self._index.duplicated()][0]
            raise ValueError(f"{what} names assets, but they repeat the label {twice!r}")
        at = self._index.get_indexer(names)
        if (at < 0).any():
            raise ValueError(f"{what} has the unknown label {names[at.argmin()]!r}")
        return np.asarray(at)

    def _is_mask(self, members: Any) -> bool:
        """Two assets marked 0 and 1 are listed, as any numbers are that do not repeat."""
        values = list(members)
        if values and all(isinstance(value, bool | np.bool_) for value in values):
            return True
        marks = all(
            isinstance(value, int | float | np.number) and value in (0, 1) for value in values
        )
        is_keyed = inputs.labels_of(members) is not None
        return marks and (is_keyed or len(values) == self.n > len(set(values)))

    def positions(self, members: Any, what: str) -> IndexArray:
        """Return where some assets are: by label or position, as a mask, or as `{asset: bool}`."""
        if isinstance(members, slice):
            return np.arange(self.n)[members]
        if isinstance(members, str) or not isinstance(members, Iterable):
            members = [members]
        if isinstance(members, Mapping):
            marks, at = (
                inputs.vector(list(members.values()), what),
                self.places(list(members), what),
            )
        elif self._is_mask(members := members if hasattr(members, "iloc") else list(members)):
            marks, at = np.broadcast_to(self.read(members, what), self.n), np.arange(self.n)
        else:
            return np.unique(self.places(list(members), what))
        if not np.isin(marks, (0, 1)).all():
            raise ValueError(f"{what} must mark each asset as in or out, with True or False")
        return np.unique(at[marks == 1])

    def labelled(self, weights: Vector, days: Any = None, name: str = "weight") -> Any:
        if self._index is None and days is None:
            return weights.copy()
        if weights.ndim == 1:
            return self._series(weights, name)
        return sys.modules["pandas"].DataFrame(weights, days, self._index)
