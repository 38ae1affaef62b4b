"""The arguments that every model takes, checked and turned into terms."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

import psplit as ps
from psplit import inputs

from ._assets import Vector
from ._costs import costs_of, further_terms
from ._limits import Limits
from ._risk import Risk
from ._stacks import by_day, numbers, stacked_vectors

TARGET = "target_return"

_LIMITS = """
Keyword Args:
    bounds: `(lower, upper)` on each weight, as numbers, vectors or None; or a pair for each
        asset. By default long-only.
    budget: the sum of the weights, by default 1.
    groups: `{name: (assets, lower, upper)}`, which bounds the total weight of some assets.
    exposures: `{name: (loadings, lower, upper)}`, which bounds `loadings'w`. Either side may be
        None. The loadings are a vector, or have a column for each of several factors.
    current: the weights held now, from which turnover and costs are measured.
    max_turnover: a limit on `sum |w - current|`.
    max_leverage: a limit on `sum |w|`.
    max_volatility: a limit on the standard deviation.
    benchmark: the weights to track.
    max_tracking_error: a limit on the volatility of `w - benchmark`.
    active: whether the objective's risk is that of `w - benchmark`.
    costs: the cost of each unit traded. Like the next three, it is one number or one for each
        asset, and is added to the objective.
    sell_costs: the cost of each unit sold, if that differs from `costs`.
    impact: the factor of `|w - current|^1.5`.
    borrow: the cost of each unit held short.
    terms: a list of any further terms on the weights, to be added to what is minimised.
"""
_Model = TypeVar("_Model", bound=Callable[..., Any])


def takes_limits(model: _Model) -> _Model:
    """Spell out `**limits` in a model's docstring."""
    text, heading, rest = inspect.cleandoc(model.__doc__ or "").partition("\n\nRaises:")
    options = "\n    limits: any of the keywords below, and the options of `psplit.solve`.\n"
    model.__doc__ = text + options + _LIMITS.rstrip() + heading + rest
    return model


class Specification:
    """The risk, returns, costs and limits of a portfolio, and the options of its solve."""

    def __init__(
        self,
        covariance: Any,
        mean: Any,
        *,
        bounds: Any = (0.0, None),
        budget: float = 1.0,
        groups: Mapping[str, tuple[Any, float | None, float | None]] | None = None,
        current: Any = None,
        max_turnover: float | None = None,
        costs: Any = None,
        benchmark: Any = None,
        max_tracking_error: float | None = None,
        max_volatility: float | None = None,
        max_leverage: float | None = None,
        exposures: Mapping[str, tuple[Any, Any, Any]] | None = None,
        sell_costs: Any = None,
        impact: Any = None,
        borrow: Any = None,
        active: bool = False,
        terms: Any = None,
        **options: Any,
    ) -> None:
        inputs.keywords(options, "limit or option", _KEYWORDS)
        self.warns = inputs.flag(options.pop("warn", True), "warn")
        self.options = options
        mean = stacked_vectors(mean)
        self.risk = risk = Risk(covariance, mean)
        self.assets = assets = risk.assets
        self.mean: Any = None if mean is None else assets.read(mean, "mean")
        if isinstance(self.mean, float):
            self.mean = np.full(assets.n, self.mean)

        traded = {"costs": costs, "sell_costs": sell_costs, "impact": impact}
        if current is None and any(own is not None for own in (max_turnover, *traded.values())):
            raise ValueError(
                "max_turnover, costs, sell_costs and impact need current, the weights held now"
            )
        self.is_active = inputs.flag(active, "active")
        if benchmark is None and (max_tracking_error is not None or self.is_active):
            name = "active=True" if self.is_active else "max_tracking_error"
            raise ValueError(f"{name} needs benchmark, the weights to track")
        held = 0.0 if current is None else assets.read_holdings(current, "current")
        index: Any = None if benchmark is None else assets.read_holdings(benchmark, "benchmark")
        self.benchmark = index
        self.half_variance = ps.Shifted(risk.term, index) if self.is_active else risk.term

        self.limits = limits = Limits(assets, bounds, budget, groups)
        if max_leverage is not None:
            limits.add_ball("max_leverage", max_leverage, 1)
        if max_turnover is not None:
            limits.add_ball("max_turnover", max_turnover, 1, center=held)
        if max_volatility is not None:
            limits.add_ball("max_volatility", max_volatility, 2, risk.root)
        if max_tracking_error is not None:
            limits.add_ball("max_tracking_error", max_tracking_error, 2, risk.root, self.benchmark)
        limits.add_exposures(exposures)
        self.costs = costs_of(assets, held, **traded, borrow=borrow)
        limits.add_terms(own := further_terms(assets, terms))
        self.costs += own

    def needed_mean(self) -> Any:
        if self.mean is None:
            raise ValueError("mean is needed")
        return self.mean

    def aim_at(self, target: Any) -> None:
        """Add a least return to the limits, in place of any before it."""
        if self.mean is None:
            raise ValueError("target_return needs mean")
        target = numbers(target, TARGET)
        self.limits.add(TARGET, ps.Halfspace(-self.mean, -target), self.mean, target)

    def returns(self, weights: Vector, days: Any = None) -> Vector:
        returns: Vector = (by_day(self.needed_mean(), days) * weights).sum(axis=1)
        return returns

    def active_variances(self, weights: Vector, days: Any = None) -> Vector:
        return self.risk.variances(weights - by_day(self.benchmark, days), days)


_KEYWORDS = [
    *inspect.signature(Specification).parameters,
    *inspect.signature(ps.solve).parameters,
    "executor",
    "progress",
]
