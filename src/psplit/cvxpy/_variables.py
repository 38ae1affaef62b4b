"""Where each of CVXPY's variables lies in psplit's one vector, and what its attributes ask."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse

import psplit as ps

from ._affine import Affine
from ._placing import bounded
from ._sums import Vector


def _entries(variable: Any) -> Any:
    """Return the flat places of the entries that are stored; None for all."""
    if variable.attributes["diag"]:
        return np.arange(variable.shape[0]) * (variable.shape[0] + 1)
    if variable.attributes.get("sparsity"):
        return np.unique(np.ravel_multi_index(tuple(variable.sparse_idx), variable.shape))
    return None


def is_symmetric(variable: Any) -> bool:
    return any(variable.attributes[name] for name in ("symmetric", "PSD", "NSD"))


def _bound(value: Any, variable: Any, absent: float) -> Vector:
    value = absent if value is None else getattr(value, "value", value)
    value = value.toarray() if scipy.sparse.issparse(value) else value
    return np.broadcast_to(np.asarray(value, np.float64), variable.shape).ravel()


class Variables:
    """Matrices are in C order, and a symmetric one is held whole, as psplit's own terms hold it."""

    def __init__(self, variables: Iterable[Any]) -> None:
        self.all = list({variable.id: variable for variable in variables}.values())
        self._places: dict[int, Any] = {}  # of each entry, or -1 for one that is always zero
        self.n = 0
        for variable in self.all:
            stored = _entries(variable)
            count = variable.size if stored is None else stored.size
            self._places[variable.id] = places = np.full(variable.size, -1)
            places[slice(None) if stored is None else stored] = np.arange(self.n, self.n + count)
            self.n += count

    def affine(self, variable: Any) -> Affine:
        return Affine.picking(self._places[variable.id], self.n)

    def value(self, variable: Any, x: Vector) -> Any:
        value = np.append(x, 0.0)[self._places[variable.id]].reshape(variable.shape)
        if variable.attributes["diag"]:
            return scipy.sparse.diags_array(np.diag(value), format="csc")
        return (value + np.swapaxes(value, -1, -2)) / 2 if is_symmetric(variable) else value

    def bounds(self) -> list[ps.Term]:
        lower, upper = np.full(self.n + 1, -np.inf), np.full(self.n + 1, np.inf)
        for variable in self.all:
            attributes, places = variable.attributes, self._places[variable.id]
            if attributes.get("bounds") is not None:
                low, high = variable.bounds
                lower[places], upper[places] = (
                    _bound(low, variable, -np.inf),
                    _bound(high, variable, np.inf),
                )
            if attributes["nonneg"] or attributes["pos"]:
                lower[places] = np.maximum(lower[places], 0)
            if attributes["nonpos"] or attributes["neg"]:
                upper[places] = np.minimum(upper[places], 0)
        return bounded(lower[:-1], upper[:-1])

    def symmetry(self, variable: Any) -> list[ps.Term]:
        places = self._places[variable.id].reshape(variable.shape)
        rows, columns = np.triu_indices(variable.shape[-1], 1)
        above, below = places[..., rows, columns].ravel(), places[..., columns, rows].ravel()
        skew = Affine.picking(above, self.n) + Affine.picking(below, self.n).scaled(-1.0)
        return [ps.Box(0, 0) @ skew.matrix()] if above.size else []

    def symmetric_part(self, u: Affine, shape: tuple[int, ...]) -> Affine:
        """A symmetric variable stays as it is, so that a term can be on it directly."""
        turned = np.swapaxes(np.arange(u.size).reshape(shape), -1, -2).ravel()
        if picks := u.picks():
            columns, factors = picks
            across = (columns[turned] == columns) | (columns[turned] == self._mirrors[columns])
            if across.all() and (factors[turned] == factors).all():
                return u.with_level((u.level + u.level[:, turned]) / 2)
        return (u + u.rearranged(turned)).scaled(0.5)

    @functools.cached_property
    def _mirrors(self) -> Any:
        mirrors = np.arange(self.n)
        for variable in filter(is_symmetric, self.all):
            places = self._places[variable.id].reshape(variable.shape)
            mirrors[places] = np.swapaxes(places, -1, -2)
        return mirrors
