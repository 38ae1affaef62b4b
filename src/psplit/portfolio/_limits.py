"""The limits on a portfolio, as named constraints."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import psplit as ps
from psplit import inputs

from ._assets import Assets, Vector
from ._errors import InfeasibleError
from ._stacks import by_day, numbers


class Limit(NamedTuple):
    """`lower <= measure(weights) <= upper`, where a measure is a vector or a convex term."""

    term: ps.Term
    measure: Any = None
    lower: Any = -np.inf
    upper: Any = np.inf


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list | np.ndarray) and len(value) == 2


def _holds_sides(bounds: Any, assets: Assets) -> bool:
    """Two assets' own pairs look like `(lower, upper)`, but read so they leave one no room."""
    if not _is_pair(bounds) or (isinstance(bounds, np.ndarray) and bounds.ndim == 2):
        return False
    if assets.n != 2 or not all(isinstance(own, tuple) and _is_pair(own) for own in bounds):
        return True
    ends = np.array(bounds, float)  # None becomes NaN, which leaves room
    return bool(not (ends[0] >= ends[1]).any() or (ends[:, 0] >= ends[:, 1]).any())


def _sides(bounds: Any, assets: Assets) -> tuple[Any, Any]:
    """Return the lower and the upper, from those two or from a pair for each asset."""
    if bounds is None:
        return None, None
    if hasattr(bounds, "columns") and bounds.shape[1] == 2:
        return bounds.iloc[:, 0].fillna(-np.inf), bounds.iloc[:, 1].fillna(np.inf)
    if isinstance(bounds, Mapping) or hasattr(bounds, "iloc"):
        pairs = [(0.0, None)] * assets.n
        for at, pair in zip(
            assets.places(list(bounds.keys()), "bounds"), dict(bounds).values(), strict=True
        ):
            pairs[at] = pair
    elif _holds_sides(bounds, assets):
        return bounds[0], bounds[1]
    else:
        pairs = list(bounds) if isinstance(bounds, tuple | list | np.ndarray) else []
    if len(pairs) != assets.n or not all(map(_is_pair, pairs)):
        raise TypeError(
            f"bounds must be a pair (lower, upper), or a pair for each of the {assets.n} assets"
        )
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]


def _crossed(low: Any, high: Any) -> Any:
    return not (isinstance(low, ps.Each) or isinstance(high, ps.Each)) and np.greater(low, high)


def _triple(what: str, given: Any, first: str) -> tuple[Any, Any, Any]:
    if not (isinstance(given, tuple | list) and len(given) == 3):
        raise TypeError(f"{what} must be ({first}, lower, upper), with None for an absent bound")
    return given[0], given[1], given[2]


def _entries(given: Any, what: str) -> Mapping[Any, Any]:
    if not (given is None or isinstance(given, Mapping)):
        raise TypeError(f"{what} must be a dict of names and limits, not {type(given).__name__}")
    return given or {}


class Limits:
    """Every limit under the name that an `InfeasibleError` gives it."""

    def __init__(self, assets: Assets, bounds: Any, budget: Any, groups: Any) -> None:
        self._assets = assets
        self.budget = budget = numbers(budget, "budget")
        self.all: dict[str, Limit] = {}  # in the reverse of the order in which to leave them out
        self.exposures: dict[Any, tuple[str, bool]] = {}  # their names, and which are one row
        self._in_objective: set[str] = set()
        ones = np.ones(assets.n)
        self.add("bounds", self._box(*_sides(bounds, assets), "bounds"))
        self.add("budget", ps.Hyperplane(ones, budget), ones, budget, budget)
        self.groups = {key: f"group {key!r}" for key in _entries(groups, "groups")}
        for key, name in self.groups.items():
            row, box = self._group(name, groups[key])
            self.add(name, box @ row[None, :], row, box.lower, box.upper)

    def add(self, name: str, term: ps.Term, *measured: Any, **ends: Any) -> None:
        self.all[name] = Limit(term.named(name), *measured, **ends)

    def add_ball(
        self, name: str, radius: Any, order: int, G: Any = None, center: Any = None
    ) -> None:
        """Limit the norm of `G @ (weights - center)`."""
        radius = numbers(radius, name, least=0)
        pair = (ps.L1Ball(radius), ps.L1()) if order == 1 else (ps.L2Ball(radius), ps.L2())
        mapped = (term if G is None else term @ G for term in pair)
        ball, norm = (term if center is None else ps.Shifted(term, center) for term in mapped)
        self.add(name, ball, norm, upper=radius)

    def add_exposures(self, exposures: Any) -> None:
        for key, given in _entries(exposures, "exposures").items():
            name = f"exposure {key!r}"
            loadings, *ends = _triple(name, given, "loadings")
            is_row = isinstance(loadings, ps.Each | Mapping) or np.shape(loadings)[1:] in ((), (1,))
            self.exposures[key] = name, is_row
            (self._add_row if is_row else self._add_rows)(name, loadings, *ends)

    def _add_row(self, name: str, loadings: Any, lower: Any, upper: Any) -> None:
        n, row = self._assets.n, self._assets.read_holdings(loadings, f"{name}: loadings")
        low, high = (
            absent if end is None else numbers(end, f"{name}: {side}", infinite=True)
            for end, side, absent in ((lower, "lower", -np.inf), (upper, "upper", np.inf))
        )
        if _crossed(low, high):
            raise InfeasibleError(f"in {name}, lower is above upper", (name,))
        if isinstance(row, ps.Each):
            G: Any = ps.Each((by_day(row, row.labels) * np.ones(n))[:, None], row.labels)
        else:
            G = (row := row * np.ones(n))[None]
        self.add(name, ps.Box(low, high) @ G, row, low, high)

    def _add_rows(self, name: str, loadings: Any, lower: Any, upper: Any) -> None:
        """The loadings have a column for each factor."""
        what = f"{name}: loadings"
        matrix = inputs.real_array(self._assets.in_order(loadings, what, 0), what)
        if matrix.ndim != 2 or len(matrix) != self._assets.n:
            raise ValueError(f"{what} must have a row for each of the {self._assets.n} assets")
        factors = inputs.labels_of(loadings, 1)
        G = matrix.T if factors is None else sys.modules["pandas"].DataFrame(matrix.T, factors)
        self.add(name, ps.Box(lower, upper).named(name) @ G)

    def add_terms(self, terms: ps.Problem) -> None:
        """The objective holds these. A factor of zero leaves only what they constrain."""
        for k, term in enumerate(terms):
            name = term.name if term.name not in (None, *self.all) else f"terms[{k}]"
            self.add(name, 0 * term)
            self._in_objective.add(name)

    def _box(self, lower: Any, upper: Any, what: str) -> ps.Box:
        def read(bound: Any, side: str, absent: float) -> Any:
            if isinstance(bound, list | tuple):
                bound = [absent if entry is None else entry for entry in bound]
            return (
                absent
                if bound is None
                else self._assets.read(bound, f"{what}: {side}", infinite=True)
            )

        low, high = read(lower, "lower", -np.inf), read(upper, "upper", np.inf)
        if np.any(crossed := _crossed(low, high)):
            asset = f" for {self._assets.name(int(crossed.argmax()))}" if np.ndim(crossed) else ""
            raise InfeasibleError(f"in {what}, lower is above upper{asset}", (what,))
        return ps.Box(low, high)

    def _group(self, what: str, given: Any) -> tuple[Vector, ps.Box]:
        members, *ends = _triple(what, given, "assets")
        if any(isinstance(end, ps.Each) or np.ndim(end) for end in ends):
            raise TypeError(
                f"{what} must be (assets, lower, upper), with a number or None for each bound"
            )
        row = np.zeros(self._assets.n)
        row[self._assets.positions(members, what)] = 1
        return row, self._box(ends[0], ends[1], what)

    def terms(self, names: Any = None) -> ps.Problem:
        """Return the named limits, or all that the objective lacks. The groups are one term."""
        names = self.all.keys() - self._in_objective if names is None else names
        chosen = {name: limit for name, limit in self.all.items() if name in names}
        groups = {key: chosen.pop(name) for key, name in self.groups.items() if name in chosen}
        terms = [limit.term for limit in chosen.values()]
        if groups:
            _, rows, lower, upper = zip(*groups.values(), strict=True)
            if pandas := sys.modules.get("pandas"):  # so that a message names the group
                lower = pandas.Series(lower, pandas.Index(list(groups), tupleize_cols=False))
            box = ps.Box(lower, upper).named("groups")
            terms.append(box @ scipy.sparse.csr_array(np.array(rows)))
        return ps.Problem(terms)
