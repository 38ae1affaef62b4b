"""The arguments that every model takes, checked and turned into terms."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

import psplit as ps
from psplit import inputs

from ._assets import Vector
from ._limits import Limit, Limits
from ._risk import Risk
from ._stacks import by_day, numbers, stacked_vectors

TARGET = "target_return"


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

        if current is None and (max_turnover is not None or costs is not None):
            raise ValueError("max_turnover and costs need current, the weights held now")
        if benchmark is None and max_tracking_error is not None:
            raise ValueError("max_tracking_error needs benchmark, the weights to track")
        self._held = 0.0 if current is None else assets.read_holdings(current, "current")
        self._fees = None if costs is None else assets.read(costs, "costs", least=0)
        fees = [] if self._fees is None else [ps.AbsoluteError(self._held, self._fees)]
        self.costs = ps.Problem(fees)
        self.benchmark = None if benchmark is None else assets.read_holdings(benchmark, "benchmark")

        self.limits = limits = Limits(risk, bounds, budget, groups)
        if max_leverage is not None:
            limits.add_ball("max_leverage", max_leverage, 1)
        if max_turnover is not None:
            limits.add_ball("max_turnover", max_turnover, 1, center=self._held)
        if max_volatility is not None:
            limits.add_ball("max_volatility", max_volatility, 2, risk.root)
        if max_tracking_error is not None:
            limits.add_ball("max_tracking_error", max_tracking_error, 2, risk.root, self.benchmark)

    def needed_mean(self) -> Any:
        if self.mean is None:
            raise ValueError("mean is needed")
        return self.mean

    def aim_at(self, target: Any) -> None:
        """Add a least return to the limits, in place of any before it."""
        if self.mean is None:
            raise ValueError("target_return needs mean")
        target = numbers(target, TARGET)
        self.limits.all[TARGET] = Limit(ps.Halfspace(-self.mean, -target), self.mean, target)

    def returns(self, weights: Vector, days: Any = None) -> Vector:
        returns: Vector = (by_day(self.needed_mean(), days) * weights).sum(axis=1)
        return returns

    def fees(self, weights: Vector, days: Any = None) -> Any:
        if self._fees is None:
            return 0.0
        return (by_day(self._fees, days) * abs(weights - by_day(self._held, days))).sum(axis=1)


_KEYWORDS = [
    *inspect.signature(Specification).parameters,
    *inspect.signature(ps.solve).parameters,
    "executor",
    "progress",
]
