"""The limits on a portfolio, as named constraints."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import psplit as ps

from ._assets import Assets, Vector
from ._errors import InfeasibleError
from ._risk import Risk
from ._stacks import numbers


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


class Limits:
    """Every limit under the name that an `InfeasibleError` gives it."""

    def __init__(
        self, risk: Risk, bounds: Any, budget: Any, groups: Mapping[str, Any] | None
    ) -> None:
        self._assets = assets = risk.assets
        self.budget = budget = numbers(budget, "budget")
        ones = np.ones(assets.n)
        # In the reverse of the order in which to try leaving them out.
        self.all = {
            "bounds": Limit(self._box(*_sides(bounds, assets), "bounds")),
            "budget": Limit(ps.Hyperplane(ones, budget), ones, budget, budget),
        }
        self._groups = {
            f"group {name!r}": self._group(f"group {name!r}", own)
            for name, own in (groups or {}).items()
        }
        for name, (row, box) in self._groups.items():
            self.all[name] = Limit(box @ row[None, :], row, box.lower, box.upper)

    def add_ball(
        self, name: str, radius: Any, order: int, G: Any = None, center: Any = None
    ) -> None:
        """Limit the norm of `G @ (weights - center)`."""
        radius = numbers(radius, name, least=0)
        pair = (ps.L1Ball(radius), ps.L1()) if order == 1 else (ps.L2Ball(radius), ps.L2())
        mapped = (term if G is None else term @ G for term in pair)
        ball, norm = (term if center is None else ps.Shifted(term, center) for term in mapped)
        self.all[name] = Limit(ball, norm, upper=radius)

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
        if not (isinstance(low, ps.Each) or isinstance(high, ps.Each)) and np.any(low > high):
            raise InfeasibleError(f"in {what}, lower is above upper", (what,))
        return ps.Box(low, high)

    def _group(self, what: str, spec: Any) -> tuple[Vector, ps.Box]:
        if not (isinstance(spec, tuple | list) and len(spec) == 3) or any(
            isinstance(b, ps.Each) or np.ndim(b) for b in spec[1:]
        ):
            raise TypeError(
                f"{what} must be (assets, lower, upper), with a number or None for each bound"
            )
        row = np.zeros(self._assets.n)
        row[self._assets.positions(spec[0], what)] = 1
        return row, self._box(spec[1], spec[2], what)

    def terms(self, names: Any = None) -> ps.Problem:
        """Return the named limits, or all, as a sum, with the groups as the rows of one term."""
        names = self.all if names is None else names
        terms = [
            limit.term
            for name, limit in self.all.items()
            if name in names and name not in self._groups
        ]
        if groups := [group for name, group in self._groups.items() if name in names]:
            box = ps.Box([box.lower for _, box in groups], [box.upper for _, box in groups])
            terms.append(box @ scipy.sparse.csr_array(np.array([row for row, _ in groups])))
        return ps.Problem(terms)
