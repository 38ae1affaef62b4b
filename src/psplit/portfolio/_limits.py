"""The limits on a portfolio as named constraints, and the error for limits that clash."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

import psplit as ps

from ._assets import Assets, Values
from ._stacks import numbers


class InfeasibleError(ValueError):
    """No portfolio meets the limits.

    Attributes:
        limits: the names of limits that clash, none of which could be left out.
        return_range: the least and greatest return within the other limits, if it is the target
            return that cannot be met; otherwise None.
    """

    def __init__(
        self,
        message: str,
        limits: tuple[str, ...] = (),
        return_range: tuple[float, float] | None = None,
    ) -> None:
        super().__init__(message)
        self.limits, self.return_range = limits, return_range


class NoSolutionError(ValueError):
    """The solve broke down, stalled or found no limit to the objective.

    Attributes:
        result: its `Result`, whose `x` is no portfolio to trade on.
    """

    def __init__(self, message: str, result: ps.Result | None = None) -> None:
        super().__init__(message)
        self.result = result


class Limits:
    """Every limit under the name that an `InfeasibleError` gives it."""

    def __init__(
        self,
        assets: Assets,
        bounds: tuple[Any, Any] | None,
        budget: float,
        groups: Mapping[str, Any] | None,
        held: Values,
        max_turnover: float | None,
    ) -> None:
        self._assets = assets
        if not (bounds is None or (isinstance(bounds, tuple | list) and len(bounds) == 2)):
            raise TypeError("bounds must be a pair (lower, upper)")
        lower, upper = bounds or (None, None)
        self._direct: dict[str, ps.Term] = {
            "bounds": self._box(lower, upper, "bounds"),
            "budget": ps.Hyperplane(np.ones(assets.n), numbers(budget, "budget")),
        }
        if max_turnover is not None:
            radius = numbers(max_turnover, "max_turnover", least=0)
            self._direct["max_turnover"] = ps.Shifted(ps.L1Ball(radius), held)
        self._groups = {
            f"group {name!r}": self._group(f"group {name!r}", spec)
            for name, spec in (groups or {}).items()
        }
        # In the order in which to try leaving them out: the bounds are the last to go.
        self.names = [*self._groups, *reversed(self._direct)]

    def _box(self, lower: Any, upper: Any, what: str) -> ps.Box:
        low = (
            -np.inf if lower is None else self._assets.read(lower, f"{what}: lower", infinite=True)
        )
        high = (
            np.inf if upper is None else self._assets.read(upper, f"{what}: upper", infinite=True)
        )
        if not (isinstance(low, ps.Each) or isinstance(high, ps.Each)) and np.any(low > high):
            raise InfeasibleError(f"in {what}, lower is above upper", (what,))
        return ps.Box(low, high)

    def _group(self, what: str, spec: Any) -> tuple[Any, ps.Box]:
        if not (isinstance(spec, tuple | list) and len(spec) == 3) or any(map(np.ndim, spec[1:])):
            raise TypeError(
                f"{what} must be (assets, lower, upper), with a number or None for each bound"
            )
        at = self._assets.positions(spec[0], what)
        row = scipy.sparse.csr_array(
            (np.ones(at.size), at, [0, at.size]), shape=(1, self._assets.n)
        )
        return row, self._box(spec[1], spec[2], what)

    def terms(self, names: list[str]) -> ps.Problem:
        """Return the named limits as a sum, with the groups as the rows of one term."""
        terms = [term for name, term in self._direct.items() if name in names]
        if groups := [group for name, group in self._groups.items() if name in names]:
            box = ps.Box([box.lower for _, box in groups], [box.upper for _, box in groups])
            terms.append(box @ scipy.sparse.vstack([row for row, _ in groups], format="csr"))
        return ps.Problem(terms)
