"""The inputs of `psplit.portfolio`: matched by label, turned into terms, and explained."""

from __future__ import annotations

import inspect
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

import psplit as ps
from psplit._inputs import arrays
from psplit._inputs.arrays import Values, Vector
from psplit._inputs.labels import labels_of, order_to_match

from ._factor_model import FactorModel

_TARGET = "target_return"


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


class Market:
    def __init__(
        self,
        covariance: Any,
        mean: Any,
        *,
        bounds: tuple[Any, Any] | None = (0.0, None),
        budget: float = 1.0,
        groups: Mapping[str, tuple[Any, float | None, float | None]] | None = None,
        current: Any = None,
        max_turnover: float | None = None,
        costs: Any = None,
        **options: Any,
    ) -> None:
        known = [*inspect.signature(Market).parameters, *inspect.signature(ps.solve).parameters]
        for name in options.keys() - known:
            raise TypeError(f"unknown limit or option {name!r}: {arrays.suggestion(name, known)}")
        self.options = options
        source = covariance.loadings if isinstance(covariance, FactorModel) else covariance
        pandas = sys.modules.get("pandas")
        framed = [
            v for v in (source, mean) if pandas and isinstance(v, pandas.Series | pandas.DataFrame)
        ]
        self._index: Any = next(
            (v.index for v in framed if labels_of(v) is not None),
            framed[0].index if framed else None,
        )
        self._labelled = any(labels_of(v) is not None for v in framed)
        self.n = np.shape(source)[0] if np.ndim(source) == 2 else 0
        if isinstance(covariance, FactorModel):
            specific = self._per_asset(covariance.specific_variance, "specific_variance", least=0)
            covariance = ps.linops.LowRankPlusDiagonal(covariance._root(), specific)
        self.risk = ps.Quadratic(covariance)
        self.mean = None if mean is None else np.broadcast_to(self._per_asset(mean, "mean"), self.n)

        if current is None and (max_turnover is not None or costs is not None):
            raise ValueError("max_turnover and costs need current, the weights held now")
        held = 0.0 if current is None else self._per_asset(current, "current")
        fees = (
            []
            if costs is None
            else [ps.AbsoluteError(held, self._per_asset(costs, "costs", least=0))]
        )
        self.costs = ps.Problem(fees)

        if not (bounds is None or (isinstance(bounds, tuple | list) and len(bounds) == 2)):
            raise TypeError("bounds must be a pair (lower, upper)")
        lower, upper = bounds or (None, None)
        self._limits: dict[str, ps.Term] = {
            "bounds": self._box(lower, upper, "bounds"),
            "budget": ps.Hyperplane(np.ones(self.n), arrays.number(budget, "budget")),
        }
        if max_turnover is not None:
            radius = arrays.number(max_turnover, "max_turnover", least=0)
            self._limits["max_turnover"] = ps.Shifted(ps.L1Ball(radius), held)
        self._groups = {
            f"group {name!r}": self._group(f"group {name!r}", spec)
            for name, spec in (groups or {}).items()
        }
        self._all = self._terms([*self._limits, *self._groups])

    def _per_asset(self, value: Any, what: str, **checks: Any) -> Values:
        if isinstance(value, Mapping) and self._index is not None:
            value = sys.modules["pandas"].Series(value)
        result = arrays.values(value, what, **checks)
        if isinstance(result, float):
            return result
        order = order_to_match(labels_of(value), self._index if self._labelled else None, what)
        if result.size != self.n:
            raise ValueError(f"{what} has length {result.size}, but there are {self.n} assets")
        return result if order is None else result[order]

    def _box(self, lower: Any, upper: Any, what: str) -> ps.Box:
        low = -np.inf if lower is None else self._per_asset(lower, f"{what}: lower", infinite=True)
        high = np.inf if upper is None else self._per_asset(upper, f"{what}: upper", infinite=True)
        if np.any(low > high):
            raise InfeasibleError(f"in {what}, lower is above upper", (what,))
        return ps.Box(low, high)

    def _group(self, what: str, spec: Any) -> tuple[Any, ps.Box]:
        if not (isinstance(spec, tuple | list) and len(spec) == 3) or any(map(np.ndim, spec[1:])):
            raise TypeError(
                f"{what} must be (assets, lower, upper), with a number or None for each bound"
            )
        members = [spec[0]] if isinstance(spec[0], str) else spec[0]
        members = list(members) if isinstance(members, set | frozenset) else members
        if np.asarray(members).dtype == bool:
            at = np.flatnonzero(self._per_asset(members, what))
        elif self._labelled:
            at = self._index.get_indexer(members)
            if (at < 0).any():
                raise ValueError(f"{what} has the unknown label {list(members)[at.argmin()]!r}")
        else:
            at = arrays.integers(members, what)
            if at.max(initial=0) >= self.n:
                raise ValueError(f"{what} holds {at.max()}, but there are {self.n} assets")
        at = np.unique(at)
        row = scipy.sparse.csr_array((np.ones(at.size), at, [0, at.size]), shape=(1, self.n))
        return row, self._box(spec[1], spec[2], what)

    def _terms(self, names: list[str]) -> ps.Problem:
        terms = [term for name, term in self._limits.items() if name in names]
        if groups := [group for name, group in self._groups.items() if name in names]:
            box = ps.Box([box.lower for _, box in groups], [box.upper for _, box in groups])
            terms.append(box @ scipy.sparse.vstack([row for row, _ in groups], format="csr"))
        return ps.Problem(terms)

    def needed_mean(self) -> Vector:
        if self.mean is None:
            raise ValueError("mean is needed")
        return self.mean

    def constraints(self, target: float | None, names: list[str] | None = None) -> ps.Problem:
        total = self._all if names is None else self._terms(names)
        return total if target is None else total + ps.Halfspace(-self.needed_mean(), -target)

    def variance(self, weights: Vector) -> float:
        return max(2 * self.risk(weights), 0.0)

    def labelled(self, weights: Vector) -> Any:
        if self._index is None:
            return weights.copy()
        pandas = sys.modules["pandas"]
        if weights.ndim == 1:
            return pandas.Series(weights, index=self._index, name="weight", copy=True)
        return pandas.DataFrame(weights, columns=self._index)

    def _quietly(self, problem: ps.Problem) -> ps.Result:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ps.ConvergenceWarning)
            return ps.solve(
                problem, x0=np.zeros(self.n), tol=1e-9, threads=self.options.get("threads")
            )

    def extreme_return(self, sign: int) -> float:
        result = self._quietly(ps.Linear(-sign * self.needed_mean()) + self._all)
        return (
            sign * np.inf if result.status == "unbounded" else float(self.needed_mean() @ result.x)
        )

    def explain(self, target: float | None) -> InfeasibleError:
        """Leave out each limit in turn, for good if the others still clash without it."""
        names = [_TARGET] * (target is not None) + [*self._groups, *reversed(self._limits)]
        for name in list(names):
            rest = [other for other in names if other != name]
            trial = self.constraints(target if _TARGET in rest else None, rest)
            if self._quietly(ps.SquaredError() + trial).status == "infeasible":
                names = rest
        message = f"no portfolio meets these limits together: {', '.join(reversed(names))}"
        span = (self.extreme_return(-1), self.extreme_return(+1)) if _TARGET in names else None
        if span:
            message += f"; the target return is {target:.6g}, "
            message += f"but returns range from {span[0]:.6g} to {span[1]:.6g}"
        return InfeasibleError(message, tuple(reversed(names)), span)
